"""Files that a call writes for the user.

`output.py` checks the path, and makes the file appear whole or not at all. `writer.py` fills it,
through the `sink.py` that `hdf5.py`, `netcdf.py` or `zarr.py` provides.
"""
