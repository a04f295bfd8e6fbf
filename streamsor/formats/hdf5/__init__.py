"""HDF5, and the formats that are built on it: NetCDF-4, MATLAB 7.3, NWB, NeXus and AnnData.

Start at `catalog`, which lists the arrays of a file once `signature` has recognised it. It opens
the file with `file` and walks it with `nodes`. When an entry is chosen, `values` builds its source:
`dataset` picks a reader for the stored numbers, `axes` finds the time axis, and any packing or unit
conversion is applied on top. `conventions` tells the formats apart, and reads their labels.

`dataset` picks one of three readers. Contiguous data needs only `streamsor.sources.raw`. Chunked
data is read by `chunks`, at the offsets that `index` lists. Everything else is read through h5py
by `sliced`, after `links` has checked that any other files that hold the data are there.

`travel` stands apart: it sends the open h5py datasets in a caller's Dask array to a cluster.
"""
