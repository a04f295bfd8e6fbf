"""`background` on films that are saturated, black, exact, or at the end of their type's range."""

import re

import numpy as np
import pytest
from films import film, squares, texture
from helpers import f_measure

from streamsor import InputWarning, background

pytestmark = pytest.mark.filterwarnings("error::streamsor.InputWarning")


def filmed(scene, noise=2):
    values = scene + np.random.default_rng(0).normal(0, noise, scene.shape)
    return np.rint(values).clip(0, 255).astype("u1")


def resting(frames, side=10):
    truth = np.zeros((100, 48, 64), bool)
    truth[frames, 12 : 12 + side, 22 : 22 + side] = True
    return truth


@pytest.mark.parametrize("white", [np.s_[6:28, 16:38], np.s_[:]], ids=["window", "all"])
@pytest.mark.parametrize("stop", [40, 75])
def test_an_object_that_rests_before_a_saturated_ground(white, stop):
    scene, truth = texture(48, 64), resting(slice(stop))
    scene[white] = 300
    split = background(filmed(np.where(truth, texture(48, 64, seed=3) / 2, scene)))
    assert f_measure(split.mask, truth) > 0.98
    np.testing.assert_allclose(split.low_rank[:, truth[0]], 255, atol=3)


@pytest.mark.parametrize("ground", [-50, 0])
@pytest.mark.parametrize("stop", [40, 80])
def test_an_object_that_rests_on_black_is_named_and_the_remedy_works(ground, stop):
    truth = resting(slice(stop), side=14)
    frames = filmed(np.where(truth, texture(48, 64), ground))
    with pytest.warns(InputWarning):  # some frames may be named as well
        notes = background(frames).notes
    assert re.search("scene is black but for .* add a constant", notes[0])
    assert f_measure(background(frames + 120.0).mask, truth) > 0.98


def test_values_that_cross_zero_are_not_black():
    pattern = np.zeros((48, 64))
    pattern[10:30, 20:50] = texture(20, 30) / 100
    waves = np.sin(np.arange(90) / 4)[:, None, None] * pattern
    frames = np.random.default_rng(0).normal(waves, 0.02)
    assert background(frames).split(frames).notes == []


def test_a_dish_in_a_black_surround_is_no_object():
    truth, dish = squares(90, 48, 64, side=6), np.zeros((48, 64), bool)
    dish[4:36, 16:48] = True
    scene = np.where(truth, 5, texture(48, 64)) * np.linspace(1, 0.5, 90)[:, None, None]
    assert f_measure(background(filmed(scene) * dish).mask, truth & dish) > 0.97


def test_a_dead_region_stays_dead_while_the_camera_stalls():
    made = film(90, noise=5)
    for each in (made.frames, made.truth):
        each[30:45], each[:, :, :19] = each[30], 0
    split = background(made.frames)
    assert split.rank == 1 and f_measure(split.mask, made.truth) > 0.99


@pytest.mark.parametrize(("dtype", "gain", "step"), [("u2", 300, 100), ("f4", 1, 0.3)])
def test_faint_objects_in_a_film_without_any_noise(dtype, gain, step):
    truth, scene = squares(90, 48, 64), gain * texture(48, 64)
    split = background((scene + step * truth).astype(dtype))
    assert split.rank == 1 and f_measure(split.mask, truth) > 0.99
    assert np.abs(split.low_rank - scene).max() < 0.05 * step


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_an_object_that_rests_on_a_flat_ground_without_any_noise(dtype, seed):
    truth = np.zeros((100, 120, 160), bool)
    for mask, x in zip(truth, np.repeat([7, 0, 7], [30, 40, 30]).cumsum() % 136, strict=True):
        mask[10:34, x : x + 24] = True
    split = background(np.where(truth, 190, 100).astype(dtype), seed=seed)
    assert split.rank == 1 and f_measure(split.mask, truth) > 0.99


def test_whole_counts_in_floating_point_are_known_to_be_rounded():
    truth = resting(slice(20), side=6)
    counts = filmed(np.where(truth, texture(48, 64), 0)) + np.uint16(120)
    floats = background(counts.astype("f4"))
    assert floats.threshold == pytest.approx(background(counts).threshold)
    assert f_measure(floats.mask, truth) > 0.98


def test_half_precision_that_saturates():
    made = film(90)
    frames = made.frames * 200.0
    frames[:, :8] = 65504 - 32 * (np.random.default_rng(0).random((90, 8, 64)) < 0.3)
    assert f_measure(background(frames.astype("f2")).mask, made.truth) > 0.99


@pytest.mark.parametrize(
    ("stay", "words"), [(slice(30, 60), "for a while"), (slice(70, 100), "for good")]
)
def test_the_linger_that_a_warning_names_does_make_a_change_background(stay, words):
    truth = resting(stay, side=20)
    frames = film(100, truth=truth).frames
    frames[truth] = filmed(np.tile(texture(20, 20, seed=3).ravel() + 80, 30))
    with pytest.warns(InputWarning, match=f"changes {words}"):
        (note,) = background(frames).notes
    below = int(re.search(r"below (\d+) frames", note)[1])
    assert background(frames, linger=below - 1).mask[truth].mean() < 0.05


def test_the_night_of_the_fitted_film_suits_its_background():
    made = film(300, noise=0)
    light = np.interp(np.arange(300), (60, 90), (1, 0.07))[:, None, None]
    frames = made.frames * light + np.random.default_rng(0).normal(0, 0.2, made.truth.shape)
    fitted = background(frames)
    for part in (slice(None), slice(100, None)):
        new = fitted.split(frames[part])
        assert new.converged and f_measure(new.mask, made.truth[part]) > 0.99


@pytest.mark.parametrize("dark", [50, 20])
def test_new_frames_of_which_some_are_too_dark_are_named(dark):
    frames = film().frames.astype("f4")
    fitted = background(frames)
    frames[-dark:] /= 255
    with pytest.warns(InputWarning, match=rf"2\d\d times as bright as {dark} of these frames"):
        assert not fitted.split(frames).converged


def test_a_night_that_the_threshold_cannot_follow_is_named_and_the_remedy_works():
    made = film(100, noise=0)
    light = np.repeat([1, 0.01], [80, 20])[:, None, None]
    frames = np.random.default_rng(0).normal(made.frames, 2) * light
    with pytest.warns(InputWarning, match=r"20 frames \(the first is frame 80\) are too dark"):
        assert not background(frames).mask[80:].any()
    assert f_measure(background(frames[80:]).mask, made.truth[80:]) > 0.98


def test_a_few_dark_frames_among_new_ones_pass():
    frames = film().frames.astype("f4")
    fitted = background(frames)
    frames[:2] /= 255  # as when a camera starts
    assert fitted.split(frames).converged


def test_a_given_threshold_has_to_suit_frames_in_other_units():
    made = film()
    fitted, frames = background(made.frames), made.frames / 255
    with pytest.warns(InputWarning, match="times as bright"):
        assert not fitted.split(frames, threshold=10).converged
    again = fitted.split(frames, threshold=0.08).split(frames)
    assert again.converged and again.threshold == 0.08
    assert f_measure(again.mask, made.truth) > 0.99
