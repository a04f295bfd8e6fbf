"""The labels of an HDF5 dataset.

`reading` makes the labeller, and picks the conventions that apply. `named` covers NetCDF-4, NeXus
and plain HDF5, and `dialects` the formats that keep labels in places of their own. `datasets`
describes a dataset as a possible coordinate.
"""
