"""The matrix that the user means: a source with a frame axis, and lazy steps on it.

Start at `operator.py`, and at `view.py`, which it wraps. `stack.py` says how an array of many axes
becomes rows and columns.
"""
