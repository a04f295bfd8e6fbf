"""The two hot loops of `background`. Each is compiled, and has the same steps in NumPy.

`regression.py` fits despite outliers. `marking.py` turns frames into masks, with `cleaning.py`.
"""
