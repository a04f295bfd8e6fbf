"""Passes over a matrix, within a memory budget. This knows no algorithm."""
