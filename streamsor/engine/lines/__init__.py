"""The kept copy of a sparse matrix: its lines after the steps, without the columns left out.

`keeping.py` plans and fills it, and `copy.py` is the source that later sweeps read. `turning.py`
makes rows of columns, or columns of rows, where that makes the short basis much shorter.
"""
