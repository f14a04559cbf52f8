"""PyTree arithmetic, closures, types and argument checks."""
