"""`streamsor.svd`, and the methods of its result."""
