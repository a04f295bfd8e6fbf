"""Arrays, tables and lists of frames that the caller already holds."""
