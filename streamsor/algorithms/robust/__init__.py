"""Robust PCA: the iteration, its choice of rank, and the mask's threshold."""
