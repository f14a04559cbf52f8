"""Measurements of a piece that more than one safeguard reads."""
