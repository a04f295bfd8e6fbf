"""A block and its products, and the feeds that deliver blocks to a task.

`block.py` and `feed.py` are the two interfaces. `dense.py` and `source_feed.py` implement them for
the user's data.
"""
