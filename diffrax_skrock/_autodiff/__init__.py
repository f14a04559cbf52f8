"""Derivatives of the stage loop and of the step loop, for any method."""
