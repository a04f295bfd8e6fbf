"""Which format an HDF5 file is in, and the labels that its conventions give a dataset.

`dialect` tells the format. `labels` makes the labeller, and picks the conventions that apply:
`named` covers NetCDF-4, NeXus and plain HDF5, and `nearby` the formats that keep labels in places
of their own. `datasets` describes a dataset as a possible coordinate.
"""
