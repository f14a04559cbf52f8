"""Diffrax's terms and paths, seen over one step as a drift and a noise."""
