"""What the formats that hold sparse matrices have in common.

`arrays` makes the entry of a matrix that is streamed from its three arrays. `group` finds those in
a group of HDF5 or Zarr, and `tenx` knows 10x Genomics' groups. `loaded` is for the layouts that
cannot be streamed, and `pickled` refuses a pickle.
"""
