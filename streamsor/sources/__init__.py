"""The `Source` interface, and what several formats share in order to implement it.

Start at `source.py`, and at `catalog.py`, in which a format lists its sources. `raw.py`,
`chunked.py` and `sliced.py` are ready-made sources, and `packing.py` decodes one's values.
"""
