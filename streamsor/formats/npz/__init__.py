"""NumPy's .npz archives. Start at `catalog.py`."""
