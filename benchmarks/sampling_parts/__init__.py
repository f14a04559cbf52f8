"""Parts of `postprocessor.py` and `sampling.py`."""
