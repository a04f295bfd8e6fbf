"""The matrix that the user means: a source with a frame axis, and lazy steps on it."""
