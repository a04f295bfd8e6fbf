"""The algorithms, each written in passes over a stream. They know no file format and no Dask."""
