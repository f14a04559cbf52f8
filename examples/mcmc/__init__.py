"""What the sampling examples and benchmarks share."""
