"""Block Krylov SVD, the default method.

`search.py` is the loop, which extends the bases in `space.py` until `stopping.py` is satisfied.
`target.py` finds the rank for a given error, and `resolution.py` says when to use double precision.
"""
