"""A camera that moves is named, and a fixed one is not, whatever moves in front of it."""

import numpy as np
import pytest
from films import film, squares, texture
from helpers import f_measure
from scipy import ndimage

from streamsor import InputWarning, background

pytestmark = pytest.mark.filterwarnings("error::streamsor.InputWarning")
SHAPE, TIMES = (96, 128), np.linspace(0, 1, 40)


def walls():
    """Flat surfaces with sharp edges between them."""
    return 60 + 70.0 * (ndimage.gaussian_filter(texture(*SHAPE), 3) > 120)


def beads():
    """A few bright points, so that nearly all of the picture has no texture."""
    scene = np.zeros(SHAPE)
    scene[tuple(np.random.default_rng(0).integers(8, np.subtract(SHAPE, 8), (12, 2)).T)] = 1500
    return 20 + ndimage.gaussian_filter(scene, 1.2)


def seen(scene, *, shift=0.0, turn=0.0, zoom=0.0):
    """The scene after a shift in pixels, a turn in radians and a zoom, about its middle."""
    cos, sin, middle = np.cos(turn), np.sin(turn), np.divide(scene.shape, 2)
    matrix = np.array([[cos, -sin], [sin, cos]]) / (1 + zoom)
    offset = middle - matrix @ middle + (shift / 3, shift)
    return ndimage.affine_transform(scene, matrix, offset, order=1, mode="reflect")


def filmed(pictures):
    return np.rint(np.random.default_rng(0).normal(pictures, 2)).clip(0, 255).astype("u1")


@pytest.mark.parametrize("motion", ["pan", "shake"])
def test_a_moving_camera_is_named(motion):
    rng, wide = np.random.default_rng(0), texture(80, 200)
    shifts = [(0, t) for t in range(60)] if motion == "pan" else rng.integers(0, 6, (60, 2))
    frames = np.stack([wide[y : y + 64, x : x + 96] for y, x in shifts])
    with pytest.warns(InputWarning, match="camera"):
        split = background((frames + rng.normal(0, 2, frames.shape)).astype("u1"))
    assert not split.converged and "camera" in split.notes[0]


@pytest.mark.parametrize(
    ("scene", "motion", "amount"),
    [(walls, "shift", 3), (walls, "turn", 0.06), (walls, "zoom", 0.06), (beads, "shift", 4)],
)
def test_a_camera_that_creeps_is_named(scene, motion, amount):
    frames = filmed([seen(scene(), **{motion: amount * t}) for t in TIMES])
    with pytest.warns(InputWarning, match="the camera .* seems to shift a little.*stabilise"):
        split = background(frames, rank=1)
    assert split.mask[:].any() and len(split.notes) == 1


@pytest.mark.parametrize("form", ["colour", "deep", "dead", "missing"])
def test_a_creep_is_named_in_any_kind_of_film(form):
    frames = filmed([seen(walls(), shift=3 * t) for t in TIMES])
    if form == "colour":
        frames = frames[..., None].repeat(3, axis=-1)
    else:
        frames = frames * np.float32(1e20 if form == "deep" else 1)
        frames[:, :20, :30] = frames[:, ::7, ::5] = {"deep": 0, "dead": 1e9, "missing": np.nan}[
            form
        ]
    with pytest.warns(InputWarning) as caught:
        background(frames, rank=1)
    assert any("seems to shift a little" in str(each.message) for each in caught)


def test_a_shift_that_does_not_reach_the_mask_is_not_named():
    split = background(filmed([seen(walls(), shift=0.1 * t) for t in TIMES]))
    assert not split.mask[:].any() and split.notes == []


def test_an_object_that_sways_on_a_plain_ground_is_not_the_camera():
    scene = np.full(SHAPE, 90.0)
    scene[38:58, 50:76] = walls()[:20, :26] + 70
    split = background(filmed([seen(scene, shift=1.5 * np.sin(9 * t)) for t in TIMES]), rank=1)
    assert split.mask[:].any() and split.notes == []


def test_objects_that_all_move_alike_are_not_the_camera():
    made = film(40, *SHAPE, truth=np.tile(squares(40, 48, 64, side=8), (1, 2, 2)))
    split = background(made.frames)
    assert f_measure(split.mask, made.truth) > 0.98 and split.notes == []
