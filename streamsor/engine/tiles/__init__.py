"""A dense copy of the matrix and a dense state, for algorithms that iterate many times.

Both are cut into the same tiles (`tiling.py`), and each lies in memory or in scratch (`tiled.py`).
Robust PCA has both. An SVD may have the copy alone (`kept.py`).
"""
