"""What the formats share in reading labels.

A format describes each array that may label another as a `variable`, and offers it to a `draft`,
which keeps only what is sound. `cf` finds such arrays by the conventions of NetCDF and xarray.
"""
