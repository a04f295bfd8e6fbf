"""Lazy steps, one file each.

`step.py` has the interface, and says how to add one. `stepped.py` applies them to a source.
"""
