"""A block and its products, and the feeds that deliver blocks to a task."""
