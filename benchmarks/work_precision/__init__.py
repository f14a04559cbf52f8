"""The problems, the contenders and the studies of `speed.py`."""
