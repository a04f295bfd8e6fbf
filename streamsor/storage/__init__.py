"""Bytes, wherever they are stored: paths, URLs, buffers and codecs. This knows no file format."""
