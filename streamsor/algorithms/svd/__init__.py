"""One file or folder for each SVD method, and the measures of accuracy that they share.

A method is a function from a `Stream` to `Factors`, in which each pass is one visible call.
`sor.py` is the model. `api/svd/methods.py` says how to offer a new one.
"""
