"""MP4 and MKV, decoded by PyAV, with values recovered by the formula that is stated."""

import re
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest
from exporting import along, exported, matrix_in, noise, part_of

import streamsor
from streamsor.results.exports import video
from streamsor.results.labelled import labelled_part


def decoded(path, pixels=None):
    with av.open(path) as container:
        stream = container.streams.video[0]
        frames = list(container.decode(stream))
        return SimpleNamespace(
            levels=np.stack([frame.to_ndarray(format=pixels) for frame in frames]),
            times=[frame.time for frame in frames],
            codec=(stream.codec_context.name, stream.codec_context.pix_fmt),
            rate=stream.average_rate,
            comment={key.lower(): text for key, text in container.metadata.items()}["comment"],
        )


def recovered(said, levels):
    formula = re.search(r"value = (.*?)(, in |\. |\.$)", said)[1]
    return eval(formula, {"level": levels.astype(float)})


def smooth(frames=6, height=32, width=48):
    """Values from 0 to 1, which a lossy codec keeps well."""
    t, y, x = np.ogrid[:frames, :height, :width]
    return (x / (width - 1) + y / (height - 1) + t / (frames - 1)) / 3


@pytest.mark.parametrize(
    ("dtype", "shape", "pixels"),
    [
        ("u1", (3, 17, 19), "gray"),
        ("u1", (3, 1, 2), "gray"),
        (">u2", (3, 17, 19), "gray16le"),
        ("u1", (3, 17, 19, 3), "rgb24"),
        ("u1", (3, 17, 19, 4), "rgba"),
        ("u2", (3, 17, 19, 3), "rgb48le"),
        ("u2", (3, 5, 7, 4), "rgba64le"),
        ("i1", (3, 17, 19), "gray"),
        ("i2", (3, 17, 19), "gray16le"),
    ],
)
def test_mkv_gives_integers_back_bit_for_bit(dtype, shape, pixels, tmp_path):
    values = noise(shape, dtype)
    said = exported(part_of(values), tmp_path / "a.mkv")
    found = decoded(tmp_path / "a.mkv", pixels)
    assert found.codec[0] == "ffv1" and said.startswith(found.comment)
    np.testing.assert_array_equal(recovered(found.comment, found.levels), values)
    if values.dtype.kind == "u" and shape[-1] != 4:
        np.testing.assert_array_equal(matrix_in(tmp_path / "a.mkv"), values.reshape(3, -1))


@pytest.mark.parametrize(
    ("dtype", "first"), [("i8", 10**9), ("i4", -(10**6)), ("f4", 0), ("f2", 0)]
)
def test_whole_numbers_of_any_dtype_are_exact_if_they_fit(dtype, first, tmp_path):
    values = (first + np.arange(2000).reshape(2, 25, 40)).astype(dtype)
    said = exported(part_of(values), tmp_path / "a.mkv")
    np.testing.assert_array_equal(recovered(said, decoded(tmp_path / "a.mkv").levels), values)


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        *((0, 1, "f4"), (271.3, 305.1, "f4"), (-3, 7, "f4"), (-9e-12, -2e-12, "f4")),
        *((1e9, 1e9 + 1, "f8"), (-1e308, 1.7e308, "f8"), (0, 4e9, "u4"), (-6e4, 6e4, "f2")),
    ],
)
def test_the_stated_formula_gives_values_back_to_half_a_level(low, high, dtype, tmp_path):
    values = (low * (1 - smooth()) + high * smooth()).astype(dtype)
    if has_gaps := values.dtype.kind == "f":
        values[:, 5:8], values[2], values[3, 20, 20] = np.nan, np.nan, np.inf
    said = exported(part_of(values, "low_rank"), tmp_path / "a.mkv")
    levels, finite = decoded(tmp_path / "a.mkv").levels, np.isfinite(values)
    assert levels.dtype == "u2" and levels[finite].max() - levels[finite].min() > 40000
    step = float(re.search(r"\* ([^ ]*\d)", said)[1])
    assert np.abs(recovered(said, levels[finite]) - values[finite]).max() <= 0.51 * step
    if has_gaps:
        assert np.array_equal(levels == 0, ~finite) and f"{(~finite).sum()} missing" in said


@pytest.mark.parametrize("value", [0, 0.25, -7.5, np.nan])
def test_a_constant_film(value, tmp_path):
    said = exported(part_of(np.full((2, 16, 16), value), "low_rank"), tmp_path / "a.mkv")
    levels = decoded(tmp_path / "a.mkv").levels
    assert not levels.any() if np.isnan(value) else (recovered(said, levels) == value).all()


def test_a_background_keeps_its_grey_levels_and_any_clipping_is_counted(tmp_path):
    values = (20 + 240 * smooth()).astype("f4")
    said = exported(part_of(values, "low_rank"), tmp_path / "a.mkv")
    levels = decoded(tmp_path / "a.mkv").levels
    assert levels.dtype == "u1" and np.abs(levels - values.clip(0, 255)).max() <= 0.5001
    assert f"to 260, so {(values >= 255.5).sum()} of them" in said
    # Values with units are measurements, and fractions that are converted are no fit to pictures.
    for part in (part_of(values, "low_rank", attrs={"units": "K"}), part_of(values)):
        assert "16 bits" in exported(part, tmp_path / "a.mkv")


def test_a_real_split(tmp_path):
    split = streamsor.rpca(np.asarray(streamsor.matrices.Scene(20, 24, 32)))
    said = exported(labelled_part(split, "sparse"), tmp_path / "a.mkv")
    levels = decoded(tmp_path / "a.mkv").levels
    assert (levels[split.sparse == 0] == 32768).all() and (split.sparse == 0).any()
    np.testing.assert_allclose(recovered(said, levels), split.sparse, atol=0.005)
    exported(labelled_part(split, "low_rank"), tmp_path / "a.mp4")
    assert np.abs(decoded(tmp_path / "a.mp4", "gray").levels - split.low_rank).mean() < 3


def test_each_component_fills_the_levels(tmp_path):
    result = streamsor.svd(noise((12, 17, 19), "f4"), 3)
    assert "subtract 32768" in exported(labelled_part(result, "components"), tmp_path / "a.mkv")
    found = decoded(tmp_path / "a.mkv")
    rows = found.levels.reshape(3, -1) - 32768.0
    assert (np.abs(rows).max(axis=1) == 32767).all() and found.times == [0, 1, 2]
    np.testing.assert_allclose(rows / np.linalg.norm(rows, axis=1)[:, None], result.Vt, atol=1e-5)


@pytest.mark.parametrize("colours", [(), (3,), (4,)])
def test_mp4_is_what_players_open(colours, tmp_path):
    grey = np.rint(255 * smooth(6, 31, 47))
    values = np.stack([grey, 255 - grey, grey / 2, grey][: colours[0]], -1) if colours else grey
    said = exported(part_of(values.astype("u1")), tmp_path / "a:b.mp4")
    found = decoded(tmp_path / "a:b.mp4", "rgb24" if colours else "gray")
    assert found.codec == ("h264", "yuv420p") and found.levels.shape[:3] == (6, 32, 48)
    assert "32 x 48" in said and ("alpha" in said) == (colours == (4,))
    wanted = values[..., :3] if colours else values
    assert np.abs(found.levels[:, :31, :47] - wanted).mean() < 3
    content = (tmp_path / "a:b.mp4").read_bytes()
    assert content.index(b"moov") < content.index(b"mdat")  # it plays while it downloads


def test_mp4_without_h264(tmp_path, monkeypatch):
    *better, last = video._ENCODERS["mp4"]
    absent = [replace(encoder, name="absent") for encoder in better]
    monkeypatch.setitem(video._ENCODERS, "mp4", [*absent, last])
    values = (255 * smooth()).astype("u1")
    assert "no H.264" in exported(part_of(values, frame_rate=119.88), tmp_path / "a.mp4")
    found = decoded(tmp_path / "a.mp4", "gray")
    assert found.codec == ("mpeg4", "yuv420p") and np.abs(found.levels - 1.0 * values).mean() < 3
    monkeypatch.setitem(video._ENCODERS, "mp4", absent)
    with pytest.raises(streamsor.InputError, match="no encoder"):
        exported(part_of(values), tmp_path / "a.mp4")


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize(
    ("given", "rate"),
    [(30000 / 1001, Fraction(30000, 1001)), (0.2, 0.2), (1000, 1000), (None, 25), (1e5, 25)],
)
def test_the_frame_rate(given, rate, suffix, tmp_path):
    said = exported(part_of(noise((5, 16, 16), "u1"), frame_rate=given), tmp_path / f"a{suffix}")
    assert ("25 frames a second" in said) == (rate == 25)
    times = decoded(tmp_path / f"a{suffix}").times
    np.testing.assert_allclose(times, np.arange(5) / float(rate), atol=6e-4)


def test_north_is_up_in_mp4_and_mkv_keeps_the_order(tmp_path):
    values = (255 * smooth()).astype("u1")[:, None]
    coords = {"row": along(2, np.arange(32.0), units="degrees_north")}
    part = part_of(values, dims=("time", "level", "row", "x"), coords=coords)
    assert "north is up" in exported(part, tmp_path / "a.mp4")
    assert np.abs(decoded(tmp_path / "a.mp4", "gray").levels - 1.0 * values[:, 0, ::-1]).mean() < 3
    exported(part, tmp_path / "a.mkv")
    np.testing.assert_array_equal(decoded(tmp_path / "a.mkv").levels, values[:, 0])
