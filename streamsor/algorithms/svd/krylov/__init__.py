"""Block Krylov SVD, the default method.

`search.py` is the loop, which extends the bases in `space.py` until `stopping.py` is satisfied.
`target.py` finds the rank for a given error, and `resolution.py` says when to use double precision.

`start.py` chooses the first pass. `gram.py` is the start that may need no search at all. After a
learning pass, `latecomers.py` guards the search and `narrowing.py` shortens its end.
"""
