"""What `background` does once its arguments are checked. Start with `run.py`."""
