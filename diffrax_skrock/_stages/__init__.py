"""The one stage loop, its coefficients, and what a method must define."""
