"""The core of stage control: how many stages, and whether a piece is accepted.

Start from `loop.py`. Imports from `_autodiff` and below, and so no safeguard.
"""
