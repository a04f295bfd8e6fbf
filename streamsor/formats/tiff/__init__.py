"""Multi-page TIFF, with the series that microscopes write. It is read through tifffile.

Start at `catalog`, which lists the file's `contents`. Those are the `series` that `finding` gets
from tifffile and checks, with any `strays` added, and with what `ome` says of a set's other files.
A series that lies in one piece is read by `streamsor.sources.raw`, and any other by `pages`.
"""
