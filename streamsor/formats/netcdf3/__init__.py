"""Classic NetCDF, whose `catalog` is made from its `header`. NetCDF-4 is read as HDF5."""
