"""Markov chains on a solver."""
