"""Scratch files and checkpoints: what a job keeps on disk."""
