"""Results as plain records, with their saving, loading and pictures beside them.

Nothing here reads the user's data. The public result classes in `api/` add the methods that do.
"""
