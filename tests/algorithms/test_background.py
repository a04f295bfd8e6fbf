"""What `background` finds, in films whose answer is planted and in labelled ones."""

import h5py
import numpy as np
import pytest
from films import film, lamp, parking, squares, texture
from helpers import distance, f_measure, planted, samples
from scipy import ndimage

import streamsor
from streamsor import InputWarning, background

pytestmark = pytest.mark.filterwarnings("error::streamsor.InputWarning")


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize(
    ("light", "rank"),
    [(None, 1), (np.linspace(0.6, 1.2, 90), 1), (np.repeat([1, 0.4], 45), 1), (lamp(90), 2)],
    ids=["steady", "drift", "switch", "lamp"],
)
def test_light_goes_into_the_background(colour, light, rank):
    made = film(90, colour=colour, light=light)
    split = background(made.frames)
    assert (split.rank, split.converged, split.notes) == (rank, True, [])
    assert f_measure(split.mask, made.truth) > 0.99
    assert np.std(split.low_rank - made.back) < 0.6  # the noise is 2
    assert split.options["stretches"][0]["noise"] == pytest.approx(2, rel=0.3)
    assert np.median(split.noise) == pytest.approx(2, rel=0.25)


def test_the_factors_are_an_svd_and_the_parts_add_up():
    frames = film(light=lamp(60)).frames
    split = background(frames, dtype="f8")
    low_rank = split.low_rank.reshape(60, -1)
    np.testing.assert_allclose(split.s, np.linalg.svdvals(low_rank)[:2], rtol=1e-10)
    np.testing.assert_allclose((split.U * split.s) @ split.Vt, low_rank, atol=1e-9)
    np.testing.assert_allclose(split.Vt @ split.Vt.T, np.eye(2), atol=1e-9)
    np.testing.assert_allclose(split.low_rank + split.sparse, frames, atol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "gain", "zero"),
    [
        ("u2", 16, 0),
        (">u2", 257, 0),
        ("u2", 1, 30000),
        ("i2", 10, -1200),
        ("i4", 1e6, 0),
        ("f2", 1, 0),
        ("f4", 1 / 255, 0),
        ("f4", 1e-20, 0),
        ("f8", 1e100, 0),
    ],
)
def test_the_threshold_follows_the_units(dtype, gain, zero):
    made = film(light=np.linspace(0.8, 1.1, 60))
    split = background((made.frames * float(gain) + zero).astype(dtype))
    if not zero:  # the brightness has a say too, and an unknown zero hides that
        assert split.threshold / gain == pytest.approx(background(made.frames).threshold, rel=0.1)
    assert f_measure(split.mask, made.truth) > 0.99


@pytest.mark.parametrize("stay", [slice(20, 55), slice(0, 70), slice(25, 100)], ids=str)
def test_who_stands_still_stays_in_the_mask(stay):
    truth = np.zeros((100, 64, 96), bool)
    truth[stay, 20:44, 30:50] = True
    made = film(100, 64, 96, truth=truth, light=np.linspace(0.8, 1, 100))
    made.frames[stay, 20:44, 30:50] = texture(24, 20, seed=3) + 80
    split = background(made.frames)
    assert split.rank == 1 and f_measure(split.mask, truth) > 0.97


def test_a_slow_mover_is_not_taken_in():
    made = film(100, 120, 160, truth=squares(100, 120, 160, side=30, speed=0.5))
    assert f_measure(np.abs(made.frames - np.median(made.frames, 0)) > 25, made.truth) < 0.6
    split = background(made.frames)
    assert split.rank == 1 and f_measure(split.mask, made.truth) > 0.95


@pytest.mark.parametrize("colour", [False, True])
def test_cleaning_takes_out_speckle_holes_and_shadows(colour):
    made = film(colour=colour, truth=squares(60, 96, 128, side=24, speed=3.3), height=96, width=128)
    frames, truth, rng = made.frames, made.truth, np.random.default_rng(0)
    shadow = np.roll(truth, 12, axis=1) & ~truth
    speckle = (rng.random(truth.shape) < 0.002) & ~ndimage.maximum_filter(truth | shadow, (1, 9, 9))
    hole = np.logical_and.reduce([np.roll(truth, by, axis) for by in (9, -9) for axis in (1, 2)])
    frames[shadow], frames[speckle], frames[hole] = frames[shadow] * 0.6, 255, made.back[hole]
    clean, raw = (background(frames, clean=each).mask for each in (True, False))
    assert raw[shadow].mean() > 0.8 and raw[speckle].all() and not raw[hole].any()
    assert clean[shadow].mean() < 0.05 and not clean[speckle].any() and clean[hole].all()
    assert f_measure(clean, truth) > 0.97


def test_a_given_threshold_without_cleaning_is_the_plain_rule():
    made = film(colour=True, light=lamp(60))
    split = background(made.frames, 2, threshold=6, clean=False, dtype="f8")
    assert split.threshold == 6
    np.testing.assert_array_equal(split.mask, (np.abs(split.sparse) > 6).any(axis=-1))


def test_a_given_rank_and_noise_are_used():
    made = film(light=lamp(60))
    assert [background(made.frames, rank).rank for rank in (1, 5)] == [1, 5]
    split = background(made.frames, 2, noise=10)
    assert split.rank == 2 and (split.noise == 10).all() and split.threshold >= 30
    assert f_measure(split.mask, made.truth) > 0.98


def test_hot_pixels_and_dead_regions_do_no_harm():
    made = film(90, light=lamp(90))
    frames, rng = made.frames.astype("f4"), np.random.default_rng(3)
    hot, flashes = rng.random((48, 64)) < 0.01, rng.random(frames.shape) < 0.001
    frames[:, hot], frames[flashes], frames[:, :, :8], frames[:, 42:] = 65535, 1e9, 0, 255
    made.truth[:, :, :8] = made.truth[:, 42:] = False
    split = background(frames)
    assert split.rank == 2 and f_measure(split.mask, made.truth) > 0.97
    assert not split.mask[:, 42:].any() and not split.mask[:, :, :8].any()


@pytest.mark.parametrize("noise", [0, 0.3, 2])
@pytest.mark.parametrize("plain", [False, True])
def test_a_light_over_a_part_of_the_scene(plain, noise):
    light = np.ones((90, 48, 64))
    light[45:, :30, :32] = 1.4
    made = film(90, light=light * (120 / texture(48, 64) if plain else 1), noise=noise)
    split = background(made.frames)
    assert split.rank == 2 and f_measure(split.mask, made.truth) > 0.98


@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("u2", 4095)])
def test_an_exposure_that_saturates(dtype, top):
    truth, rng = squares(90, 48, 64), np.random.default_rng(0)
    scene = (
        np.where(truth, 0.05, np.linspace(0.25, 0.7, 64))
        * np.repeat([1, 2], [60, 30])[:, None, None]
    )
    frames = (top * (scene + rng.normal(0, 0.008, truth.shape))).clip(0, top).astype(dtype)
    assert f_measure(background(frames).mask, truth) > 0.98


def test_a_sky_that_saturates_until_the_light_falls():
    scene = texture(48, 64) + 250 * (np.arange(48) < 8)[:, None]
    truth, light = squares(90, 48, 64), np.repeat([1, 0.5], [55, 35])[:, None, None]
    frames = np.where(truth, 20, scene) * light + np.random.default_rng(0).normal(0, 2, truth.shape)
    assert f_measure(background(frames.clip(0, 255).astype("u1"), 1).mask, truth) > 0.98


@pytest.mark.parametrize("dtype", ["f4", "u2"])
def test_a_lamp_in_a_film_without_any_noise(dtype):
    truth, light = squares(90, 48, 64), np.ones((90, 48, 64))
    light[50:, :, :28] = 0.6
    split = background((100 * np.where(truth, 230, texture(48, 64)) * light).astype(dtype))
    assert split.rank == 2 and f_measure(split.mask, truth) > 0.98


def test_repeated_frames_and_black_ones_do_no_harm():
    made = film(12, truth=squares(12, 48, 64, speed=9), noise=8)
    assert background(made.frames.repeat(4, axis=0), frame_axis=0).rank == 1
    made = film(100)
    frames = made.frames * np.uint16(200)
    frames[:60] = 0
    assert f_measure(background(frames).mask[60:], made.truth[60:]) > 0.98


def test_a_large_change_in_a_short_film_is_named():
    frames = film().frames
    frames[40:, 24:, :32] = texture(24, 32, seed=2) / 3
    with pytest.warns(InputWarning, match=r"changes for good.*a higher --rank"):
        background(frames)


def test_a_plain_object_on_a_rough_background_is_no_ghost():
    rough = np.random.default_rng(0).integers(0, 256, (48, 64))
    truth = squares(60, 48, 64, side=8, speed=0.9)
    split = background(np.where(truth, 200, rough).astype("u1"))
    np.testing.assert_allclose(split.low_rank[0], rough, atol=0.5)


def test_faint_objects_in_a_noisy_and_busy_film():
    truth = squares(60, 48, 64, side=14, speed=3)
    made = film(truth=truth & False, noise=8)
    assert f_measure(background(made.frames + np.uint8(56) * truth).mask, truth) > 0.9


@pytest.mark.parametrize("noise", [None, 1])
@pytest.mark.parametrize("day", [0.3, 0.9])
def test_the_threshold_follows_the_light_at_dusk(day, noise):
    made = film(300, noise=0)
    light = np.interp(np.linspace(0, 1, 300), (day - 0.1, day), (1, 0.12))[:, None, None]
    frames = np.rint(made.frames * light + np.random.default_rng(0).normal(0, 1, made.truth.shape))
    split = background(frames.astype("u1"), noise=noise)
    assert f_measure(split.mask[-20:], made.truth[-20:]) > 0.97
    np.testing.assert_array_equal(split.split(frames[-20:]).mask, split.mask[-20:])


def test_noisy_frames_do_not_blind_the_quiet_ones():
    truth, rng = squares(150, 48, 64), np.random.default_rng(0)
    noise = rng.standard_normal(truth.shape) * np.repeat([1, 10], [50, 100])[:, None, None]
    with pytest.warns(InputWarning, match="does not fit 100 frames"):
        mask = background((texture(48, 64) + 30 * truth + noise).astype("u1")).mask
    assert f_measure(mask[:50], truth[:50]) > 0.98 and (mask & ~truth).mean() < 0.002


@pytest.mark.parametrize(("dtype", "value"), [("u2", 4095), ("u2", 65535), ("f4", 1e20)])
def test_a_dazzling_frame_does_not_change_the_others(dtype, value):
    made = film()
    frames = made.frames.astype(dtype)
    frames[0] = value
    with pytest.warns(InputWarning, match="does not fit 1 frame"):
        split = background(frames)
    assert f_measure(split.mask[1:], made.truth[1:]) > 0.99


@pytest.mark.parametrize(
    ("scene", "shade", "side"), [(120, 80, 3), (120, 160, 3), (0, 1, 6), (False, True, 6)]
)
def test_a_drawing_of_small_squares(scene, shade, side):
    truth = squares(60, 32, 48, side=side)
    frames = np.where(truth, shade, scene).astype(bool if shade is True else "u1")
    assert f_measure(background(frames).mask, truth) > 0.98


@pytest.mark.parametrize("level", [None, 0, 77, 255])
def test_an_empty_scene_has_an_empty_mask(level):
    frames = film(truth=np.zeros((60, 48, 64), bool), light=lamp(60), noise=5).frames
    split = background(frames if level is None else np.full_like(frames, level))
    assert split.converged and not split.mask.any() and np.isfinite(split.low_rank).all()


def test_the_rounding_of_half_precision_is_no_foreground():
    frames = 1000 + film(truth=np.zeros((60, 48, 64), bool)).back
    frames += np.random.default_rng(0).normal(0, 0.1, frames.shape)
    assert not background(frames.astype("f2"), clean=False).mask.any()


def test_a_flickering_region_gets_its_own_threshold():
    made = film()
    leaves = np.random.default_rng(2).normal(0, 25, (60, 8, 64))
    made.frames[:, 40:] = (made.back[:, 40:] + leaves).clip(0, 255)
    assert f_measure(background(made.frames).mask, made.truth) > 0.99


def test_data_that_are_no_pictures_are_not_cleaned():
    rng = np.random.default_rng(0)
    low_rank = 100 * planted(300, 900, np.linspace(3, 1, 6))
    spikes = rng.random(low_rank.shape) < 0.03
    split = background(low_rank + 5 * spikes + 1e-3 * rng.standard_normal(spikes.shape))
    assert split.rank == 6 and not split.options["clean"]
    assert distance(split.low_rank, low_rank) < 2e-3
    np.testing.assert_array_equal(split.mask, spikes)


def test_a_lasting_change_starts_a_new_stretch():
    made = parking(900, arrives=433)
    split = background(made.frames, linger=150)
    assert [each["frames"] for each in split.options["stretches"]] == [[0, 433], [433, 900]]
    assert f_measure(split.mask, made.truth) > 0.95 and not split.mask[(..., *made.car)].any()
    np.testing.assert_allclose(split.low_rank + split.sparse, made.frames, atol=1e-3)
    new = split.split(made.frames[420:450])
    np.testing.assert_array_equal(new.mask, split.mask[420:450])


def test_a_lasting_change_in_a_short_film_is_named():
    with pytest.warns(InputWarning, match=r"changes for good.*--linger"):
        background(parking(900, arrives=500).frames)


@pytest.mark.parametrize("frames", [1, 2, 19])
def test_too_few_frames_are_named(frames):
    with pytest.warns(InputWarning, match=f"too few frames: with {frames},"):
        assert not background(film(frames).frames, frame_axis=0).converged


def test_a_frame_that_nothing_fits_is_named_and_does_not_flood():
    made = film()
    made.frames[31] = 3 * texture(48, 64, seed=9).clip(80, 160) - 240
    with pytest.warns(InputWarning, match=r"does not fit 1 frame \(the first is frame 31\)"):
        assert background(made.frames).mask[31].mean() < 0.1


def test_more_components_than_are_sought_are_named():
    noise = np.random.default_rng(0).normal(0, 1e-4, (100, 800))
    with pytest.warns(streamsor.ConvergenceWarning, match="more than 16 components"):
        assert not background(planted(100, 800, 30 * 0.8 ** np.arange(22)) + noise).converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rank": 0}, "rank"),
        ({"rank": 51}, "at most 50"),
        ({"threshold": -1}, "threshold"),
        ({"noise": 0}, "noise"),
        ({"noise": 1e60}, "beyond float32"),
        ({"linger": 0}, "linger"),
        ({"clean": "no"}, "clean must be"),
        ({"parts": ["edges"]}, "each part"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(streamsor.InputError, match=words):
        background(film().frames, **options)


def test_what_it_cannot_take():
    frames = film().frames.astype("f4")
    with pytest.raises(streamsor.InputError, match="only the masks of pictures"):
        background(frames.reshape(60, -1), clean=True)
    with pytest.raises(streamsor.InputError, match="needs real values"):
        background(frames * 1j)
    with pytest.raises(streamsor.InputError, match="too large for float32"):
        background(frames * 1e34)
    frames[7, 3, 3] = np.nan
    with pytest.raises(streamsor.InputError, match="NaN"):
        background(frames)


def scored(mask, path):
    with h5py.File(path) as file:
        labels = file["labels"][:]
    counted = ~np.isin(labels, (85, 170))
    return f_measure(mask & counted, labels == 255)


def test_the_labelled_clips():
    clips, scenes = samples("data"), samples("scenes")
    assert scored(background(clips / "highway.h5").mask, clips / "highway_truth.h5") > 0.92
    assert scored(background(scenes / "ibm2.mp4").mask, scenes / "ibm2_truth.h5") > 0.92
    assert background(clips / "lobby.h5").mask.mean(axis=(1, 2)).max() < 0.05
