"""One method a file, and what makes a method a Diffrax solver."""
