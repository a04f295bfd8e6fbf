"""`streamsor.rpca`, and the methods of its result."""
