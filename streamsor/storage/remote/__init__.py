"""Requests to the server behind a URL, with retries and without quoting its secrets."""
