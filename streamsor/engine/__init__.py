"""Passes over a matrix, within a memory budget. This knows no algorithm.

Start at `passes/stream.py`, which is all that an SVD method sees. docs/design.md lists the other
folders, and follows one pass through them.
"""
