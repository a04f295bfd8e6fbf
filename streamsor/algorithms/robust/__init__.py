"""Robust PCA: the iteration, its choice of rank, and the mask's threshold.

Start at `rpca.py`, the loop. `alm.py` is its element-wise half, and `rank.py` chooses the rank.
`scales.py`, `noise.py` and `threshold.py` work on a sample of the entries. `foreground.py` splits
new frames against a finished fit, and `earlier_version.py` takes over an old checkpoint.
"""
