"""Sparse matrices as sources.

`source.py` is the interface, whose reads return `lines.py`. `stored.py` implements it for the three
arrays in which every format keeps such a matrix, and `checks.py` refuses those that are damaged.
"""
