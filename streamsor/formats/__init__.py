"""One file or folder for each format. Each turns a file or an object into a `Source`.

Start at `detect.py`, which tries a file against the formats in `registry.py`. That file also says
how to add one. `objects/` opens what is already in memory, and `refusals.py` describes the rest.
"""
