"""Finds the background from the samples of the first pass. Start with `fit.py`."""
