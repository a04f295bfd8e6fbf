"""Passes over a matrix with scattered missing values, which are called gaps.

`census.py` finds them. `reading.py` delivers blocks that know which of their entries are present,
less any that `holes.py` holds out. `regression.py` is the sweep over such blocks, and `plan.py`
fits it into the budget. `walks.py` has the passes that robust PCA needs.
"""
