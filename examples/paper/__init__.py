"""The experiments of the SK-ROCK paper. `paper_figures.py` runs them."""
