"""`streamsor.rpca`, and the methods of its result.

`call.py` is the public function, and `run.py` carries it out. `result.py` is the public result, and
`reuse.py` has the pass behind its `split`.
"""
