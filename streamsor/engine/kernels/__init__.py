"""Products and factorisations of arrays in memory.

Every large product goes through `products.py`, to the C file beside it or to BLAS. `running_qr.py`
is the QR that a sweep carries along, and `linalg.py` has the small factorisations.
"""
