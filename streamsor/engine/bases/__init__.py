"""The bases that algorithms build.

`long.py` lies along the streamed side, and `short.py` across it. `inputs.py` has the long matrices
that no sweep made, and `learned.py` the short side of a learning pass.
"""
