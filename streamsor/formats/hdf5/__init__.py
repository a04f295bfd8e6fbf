"""HDF5, and the formats that are built on it: NetCDF-4, MATLAB 7.3, NWB, NeXus and AnnData."""
