"""A mistake in a new step is refused in that step's name, and is never blamed on the file."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import lapack, write_h5

import streamsor
from streamsor.matrix.operator import with_steps
from streamsor.matrix.steps.step import Step

MOVIE = np.random.default_rng(0).integers(0, 256, (64, 12, 10), np.uint8)


def own_step(**methods):
    return dataclass(frozen=True)(type("Own", (Step,), methods))()


def double_in_place(self, frames):
    frames *= 2
    return frames


def test_a_step_that_has_an_apply_is_applied():
    crop = own_step(frame_shape=lambda _, shape: (4, 5), apply=lambda _, x: x[:, 6:10, 3:8])
    found = streamsor.svd(with_steps(streamsor.open(MOVIE), [crop]), 3, tol=1e-6, dtype="f8").s
    np.testing.assert_allclose(found, lapack(MOVIE[:, 6:10, 3:8])[:3], rtol=1e-6)


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("apply", "words"),
    [
        (lambda _, x: x[:1], "one frame for each"),  # NumPy would broadcast these two
        (lambda _, x: x[:, :1], r"`frame_shape`"),
        (lambda _, x: x / 255, r"float64.*`dtype`.*uint8"),  # this would be cut to whole numbers
        (lambda _, x: None, "NoneType"),
        (lambda _, x: x[:, 99], "IndexError.*out of bounds"),
        (double_in_place, "read-only"),
    ],
)
def test_a_wrong_apply(tmp_path, in_file, apply, words):
    movie = MOVIE.copy()
    data = write_h5(tmp_path / "a.h5", movie) if in_file else movie
    stepped = with_steps(streamsor.open(data), [own_step(apply=apply)])
    with pytest.raises(streamsor.StreamsorError, match=rf"^the step Own\(\) .*{words}"):
        streamsor.svd(stepped, 2, workers=1)
    np.testing.assert_array_equal(movie, MOVIE)
    assert movie.flags.writeable


def test_a_step_may_refuse_the_values():
    def refuse(self, frames):
        raise streamsor.InputError("these are too dark")

    with pytest.raises(streamsor.InputError, match=r"^these are too dark$"):
        streamsor.svd(with_steps(streamsor.open(MOVIE), [own_step(apply=refuse)]), 2)
