"""How many stages, how much damping, and whether a step is accepted.

Start from `loop.py`. Imports from `_autodiff` and below.
"""
