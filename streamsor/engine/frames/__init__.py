"""Passes that hand whole frames to a visitor and multiply nothing. Start with `footage.py`.

Nothing of the input's size is kept for them. Masks are stored compressed (`marks.py`), and frames
that are wanted later are read again (`rereading.py`).
"""
