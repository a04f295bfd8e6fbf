"""Requests to the server behind a URL, with retries and without quoting its secrets.

Start at `server.py`. `file.py` makes a seekable file of it.
"""
