"""Several arrays as one: whether they fit, their order, and their labels end to end.

Start at `join.py`. The source that reads them is `matrix/frames/joined.py`.
"""
