"""Models that several files test, each family compiled once for a solver."""
