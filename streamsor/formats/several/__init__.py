"""Finds the files that a list, a glob or a folder stands for. `matrix/joining/` joins them.

Start at `finding.py`.
"""
