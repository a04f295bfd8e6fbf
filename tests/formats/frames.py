"""The comparison that the tests of TIFF, images and video share."""

import numpy as np
from helpers import read_all

import streamsor


def assert_reads(path, frames, **options):
    """The file gives these frames, in their shape and dtype, and raises no doubt."""
    frames, opened = np.asarray(frames), streamsor.open(path, **options)
    assert (opened.frame_shape, opened.dtype) == (frames.shape[1:], frames.dtype)
    assert not [note for note in opened.notes if "key frame" not in note]
    np.testing.assert_array_equal(read_all(opened), frames.reshape(len(frames), -1))
