"""Sparse sources that are made from others, so that a view of a sparse matrix stays sparse.

Each is the counterpart of a file in `matrix/frames/` or `matrix/steps/`, and `matrix/view.py`
chooses between them. `dense.py` goes the other way, for what needs dense blocks.
"""
