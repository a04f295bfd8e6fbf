"""A result as named variables that share their axes, as xarray, NetCDF and Zarr have it.

Start at `collection.py`. `names.py` and `dates.py` make the user's labels fit those formats, and
`in_xarray.py` hands the variables to xarray. `single.py` is for an output of one array.
"""
