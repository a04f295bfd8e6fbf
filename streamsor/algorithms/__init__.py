"""The algorithms, each written in passes over a stream. They know no file format and no Dask.

`svd/` has the SVD methods, and `robust/` has robust PCA, which uses them.
"""
