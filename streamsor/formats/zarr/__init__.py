"""Zarr versions 2 and 3, in a folder, in a zip file or at a URL.

A `store` gives the bytes under a key, and a `tree` parses the store's metadata into groups and
arrays. Start at `catalog`, which lists a tree's arrays once `signature` has recognised the store.
When an entry is chosen, `array` builds its source and `axes` finds its time axis.

`array` decodes chunks itself, by what `encoding` reads from the metadata and `shards` from the
index of each shard. What it cannot decode is left to `sliced`, which calls zarr-python. That
library reaches a store only through `bridge`. It is slow to import, and `store` and `tree` do
without it, so that other formats do not pay for it.
"""
