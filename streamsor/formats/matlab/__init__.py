"""MATLAB files before version 7.3, with their arrays in the orientation that MATLAB shows.

`version5` and `version4` list the variables, each of which is read whole: a dense one by `dense`,
and a sparse one by `sparse`. A version 7.3 file is HDF5, and is read as such.
"""
