"""Centring, scaling, weights, and what is missing. No other folder decides anything about them.

"Column" here always means a column of the user's matrix. Streamed by rows, every block meets a
part of each column. Streamed by columns, a block holds a few whole ones.

`statistics.py` is what a stream knows about its columns between passes. For each pass it issues a
`Treatment`, which `treatment.py` carries out in every task. `centring.py` has the algebra of
centring, `missing.py` finds the missing rows and columns, and `survey.py` is the record that
comes back.
"""
