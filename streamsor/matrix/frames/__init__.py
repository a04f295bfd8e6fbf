"""Sources that make other frames from a source's: turned, merged, picked or joined.

All of them have their frames along axis 0. `pieces.py` has what they share.
"""
