"""Results as plain records, with their saving, loading and pictures beside them.

Start at `record.py`, which `svd.py` and `robust.py` extend.

Nothing here reads the user's data. The public result classes in `api/` add the methods that do.
"""
