"""Finds the cheapest solver and step that get a model's observables right."""
