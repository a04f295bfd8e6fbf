"""The stream that algorithms see, the plan for its passes, and the tasks that make them.

`plan.py` cuts the work to fit the budget, and `opening.py` opens a `Stream` on an operator. Each
pass of `stream.py` is a `sweep.py` or a `scan.py`, which `ledger.py` runs and counts.

The default method's own first passes are `learning.py`, with its `windows.py`, and `squaring.py`.
`once.py` has the stream over an iterator.
"""
