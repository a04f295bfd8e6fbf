"""`streamsor.svd`, and the methods of its result.

`call.py` is the public function. `options.py` turns its arguments into a `request.py`, which
`run.py` carries out by one of the `methods.py`, on the `route.py` that suits the data. `result.py`
is the public result, and `reuse.py` has the passes behind its methods.
"""
