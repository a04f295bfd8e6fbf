"""ImageJ hyperstacks, read back by tifffile and by streamsor."""

import numpy as np
import pytest
import tifffile
from exporting import along, exported, matrix_in, noise, part_of

import streamsor
from streamsor.results.exports import tiff
from streamsor.results.labelled import labelled_part


def read(path):
    with tifffile.TiffFile(path) as file:
        assert file.is_imagej and not file.is_bigtiff
        return file.asarray(), file.series[0].axes, file.imagej_metadata


@pytest.mark.parametrize(
    ("shape", "frame_axes", "dtype", "axes", "stored"),
    [
        ((5, 7, 9), (0,), "u1", "TYX", "u1"),
        ((5, 7, 3), (0,), "u1", "TYX", "u1"),
        ((7, 9, 5), (2,), ">u2", "TYX", "u2"),
        ((7, 5, 9), (1,), "i1", "TYX", "i2"),
        ((5, 1, 7, 9), (0,), "f2", "TYX", "f4"),
        ((5, 7, 9, 1), (0,), "i2", "TYX", "i2"),
        ((2, 7, 9, 3), (3, 0), "f4", "TYX", "f4"),
        ((5, 7, 9, 3), (0,), "u1", "TYXS", "u1"),
        ((5, 7, 9, 4), (0,), "u1", "TYXS", "u1"),
        ((5, 6, 7, 9), (0,), "f4", "TZYX", "f4"),
        ((5, 6, 7, 9, 3), (0,), "u1", "TZYXS", "u1"),
        ((5, 6, 2, 7, 9), (0,), "u2", "TZCYX", "u2"),
        ((5, 70), (0,), "f4", "YX", "f4"),
        ((70, 5), (1,), "f4", "YX", "f4"),
    ],
)
def test_it_reads_back_as_the_same_matrix(shape, frame_axes, dtype, axes, stored, tmp_path):
    values = noise(shape, dtype)
    assert not exported(part_of(values, frame_axes=frame_axes), tmp_path / "a.tif")
    found, found_axes, _ = read(tmp_path / "a.tif")
    assert (found_axes, found.dtype) == (axes, stored)
    rows = np.prod([shape[axis] for axis in frame_axes])
    matrix = np.moveaxis(values, frame_axes, range(len(frame_axes))).reshape(rows, -1)
    np.testing.assert_array_equal(matrix_in(tmp_path / "a.tif"), matrix)


def test_colours_and_channels_go_where_imagej_wants_them(tmp_path):
    values = noise((5, 7, 9, 3), "f4")
    assert "colours are channels" in exported(part_of(values), tmp_path / "a.tif")
    found, axes, fields = read(tmp_path / "a.tif")
    assert (axes, fields["mode"]) == ("TCYX", "composite")
    np.testing.assert_array_equal(found, np.moveaxis(values, 3, 1))

    values = noise((5, 2, 6, 7, 9), "u2")
    part = part_of(values, dims=("t", "c", "z", "y", "x"))
    assert "ImageJ's order" in exported(part, tmp_path / "a.tif")
    found, axes, _ = read(tmp_path / "a.tif")
    assert axes == "TZCYX" and np.array_equal(found, values.swapaxes(1, 2))


def test_the_scores_of_a_spectrum_image_are_maps(tmp_path):
    values = noise((7, 9, 4), "f4")
    part = part_of(values, "scores", (0, 1), dims=("y", "x", ""))
    assert "over y and x" in exported(part, tmp_path / "a.tif")
    np.testing.assert_array_equal(read(tmp_path / "a.tif")[0], np.moveaxis(values, 2, 0))


def test_components_keep_their_nan_and_double_precision_is_narrowed(tmp_path):
    movie = noise((12, 7, 9), "f8")
    movie[:, :2] = np.nan
    result = streamsor.svd(movie, 3)
    said = exported(labelled_part(result, "components"), tmp_path / "a.tif")
    assert "no float64" in said and "7 digits" in said
    wanted = result.Vt.astype("f4").reshape(3, 7, 9)
    np.testing.assert_array_equal(read(tmp_path / "a.tif")[0], wanted)


def test_what_float32_does_to_other_values_is_said_or_refused(tmp_path):
    path, counts = tmp_path / "a.tif", np.arange(24).reshape(2, 3, 4)
    assert "exactly" in exported(part_of(counts), path)
    assert "rounds" in exported(part_of(counts - 2**25), path)
    for factor, word in ((1e300, "large"), (1e-300, "small")):
        with pytest.raises(streamsor.InputError, match=f"too {word}.*npy"):
            exported(part_of(counts * factor), path)
    exported(part_of(np.full((2, 3, 4), np.inf)), path)
    assert np.isinf(read(path)[0]).all()


def test_a_mask_is_small(tmp_path):
    mask = np.zeros((30, 240, 320), bool)
    for frame in range(30):
        mask[frame, 50:90, 5 * frame : 5 * frame + 40] = True
    exported(part_of(mask, "mask"), tmp_path / "a.tif")
    found, axes, _ = read(tmp_path / "a.tif")
    assert (axes, found.dtype) == ("TYX", "u1") and np.array_equal(found, 255 * mask)
    assert (tmp_path / "a.tif").stat().st_size < mask.size / 100


def test_the_calibration_comes_from_the_labels(tmp_path):
    values, dims = noise((5, 6, 7, 9), "u1"), ("t", "z", "y", "x")
    coords = {
        "t": along(0, 3 * np.arange(5), units="days since 2000-01-01"),
        "z": along(1, 2.0 * np.arange(6), units="\u00c5\nframes=1"),
        "y": along(2, -0.5 * np.arange(7), units="\u00b5m"),
        "x": along(3, 0.25 * np.arange(9), units="um"),
    }
    exported(part_of(values, dims=dims, coords=coords, frame_rate=1 / 259200), tmp_path / "a.tif")
    fields = read(tmp_path / "a.tif")[2]
    wanted = {"finterval": 3, "tunit": "days", "unit": "um", "spacing": 2, "frames": 5}
    assert fields.items() >= wanted.items() and fields["zunit"].startswith("\\u00C5")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.pages.first.resolution == (4, 2)

    coords["x"] = along(3, np.arange(9) ** 2, units="um")
    exported(part_of(values, dims=dims, coords=coords, frame_rate=20), tmp_path / "a.tif")
    fields = read(tmp_path / "a.tif")[2]
    assert fields["finterval"] == 0.05 and "unit" not in fields


def test_a_stack_beyond_the_reach_of_offsets_has_one_header(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "_ADDRESSABLE", 100)
    values = noise((5, 7, 9), "u2")
    assert "first page" in exported(part_of(values), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert len(file.pages) == 1 and np.array_equal(file.asarray(), values)
    np.testing.assert_array_equal(matrix_in(tmp_path / "a.tif"), values.reshape(5, -1))
