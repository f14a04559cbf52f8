"""The studies of `sampling.py`, the other samplers, and effective sample sizes."""
