"""Outputs that hold one part of a result, in a format that other programs open.

Start at `export.py`. The formats are `npy.py`, `tiff.py`, `video.py` and `table.py`, and all of
them take their values from `pieces.py`.
"""
