"""A film's background and mask, in two passes.

The first pass keeps samples (`samples.py`), on which `fitting/` finds the model (`model.py`). The
second subtracts that from each frame (`subtraction.py`). `kernels/` has the hot loops of both.
"""
