"""Arrays, tables and lists of frames that the caller already holds. Start at `choose.py`."""
