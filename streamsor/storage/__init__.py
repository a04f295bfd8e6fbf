"""Bytes, wherever they are stored. This knows no file format.

Start at `location.py`, a path or a URL that can be opened. `buffers.py` is the memory that reads
fill, `codecs.py` decodes chunks, and `faults.py` turns a library's errors into ours.
"""
