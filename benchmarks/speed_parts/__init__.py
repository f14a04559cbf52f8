"""The parts of `speed.py`: problems, contenders, measurements, tables and plots."""
