"""Selected frames, masks and weights, in the forms in which users give them."""

import numpy as np
import pytest
import xarray as xr
from helpers import Counting, lapack, read_all, write_h5
from PIL import Image

import streamsor

MOVIE = np.random.default_rng(0).integers(0, 256, (50, 12, 14, 3), np.uint8)
MASK = np.random.default_rng(1).random((12, 14)) > 0.1
SELECTIONS = [
    slice(7, 40),
    slice(3, None, 5),
    slice(-1, None),
    [0, 1, 2, 9, 30, 31, -1],
    np.arange(50) % 7 > 3,
]
EXACT = {"tol": 1e-9, "dtype": "f8"}


@pytest.mark.parametrize("frames", SELECTIONS, ids=lambda frames: str(frames)[:20])
def test_frames_that_are_not_selected_are_not_read(frames):
    data = Counting(MOVIE)
    opened = streamsor.open(data)
    result = streamsor.svd(opened.select(frames=frames).grey(), 1, passes=2, **EXACT | {"tol": 0})
    assert (data.reads[frames] == result.passes).all()
    assert data.reads.sum() == result.passes * MOVIE[frames].size == opened.bytes_read
    assert opened.passes == result.passes
    np.testing.assert_array_equal(result.to_xarray().frame, np.arange(50)[frames])


@pytest.mark.parametrize("frames", SELECTIONS, ids=lambda frames: str(frames)[:20])
@pytest.mark.parametrize("axis", [0, 2])
def test_each_chunk_with_a_selected_frame_is_read_once(frames, axis):
    chunks = [12, 14, 3]
    chunks.insert(axis, 4)
    data = Counting(np.moveaxis(MOVIE, 0, axis), tuple(chunks))
    operator = streamsor.open(data, frame_axis=axis).select(frames=frames)
    result = streamsor.svd(operator, 1, method="sor", oversample=40, workers=1, dtype="f8")
    np.testing.assert_allclose(result.s, lapack(MOVIE[frames])[:1])
    spans = [np.index_exp[key][axis] for key in data.keys]
    touched = [chunk for span in spans for chunk in range(span.start // 4, (span.stop + 3) // 4)]
    assert touched == np.unique(np.arange(50)[frames] // 4).tolist()
    assert result.reconstruct().shape == np.moveaxis(MOVIE[frames], 0, axis).shape


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"frames": slice(None, None, -1)}, "forward slice"),
        ({"frames": slice(0, 5, 0)}, "forward slice"),
        ({"frames": slice(60, 70)}, "none of the 50"),
        ({"frames": []}, "none of the 50"),
        ({"frames": [3, 2]}, "must rise"),
        ({"frames": [50]}, "no frame 50"),
        ({"frames": 3}, "must be a slice"),
        ({"frames": [True, False]}, "50 booleans"),
        ({"columns": np.zeros((12, 14))}, "keeps no column"),
        ({"columns": MASK.T}, "12 x 14 x 3.*14 x 12"),
        ({"columns": [0, 3]}, "one value for each"),
    ],
)
def test_selections_that_are_refused(how, words):
    with pytest.raises(streamsor.InputError, match=words):
        streamsor.open(MOVIE).select(**how)


def test_a_mask_in_each_kind_of_file(tmp_path):
    np.save(tmp_path / "a:b.npy", MASK)
    Image.fromarray(MASK.astype("u1") * 255).save(tmp_path / "a.png")
    write_h5(write_h5(tmp_path / "a.h5", ~MASK, name="land"), MASK * 7, name="roi/sea")
    wanted = lapack(MOVIE[:, MASK])[:2]
    for name in ("a:b.npy", "a.png", "a.h5:roi/sea"):
        operator = streamsor.open(MOVIE).select(columns=f"{tmp_path}/{name}")
        result = streamsor.svd(operator, 2, **EXACT)
        np.testing.assert_allclose(result.s, wanted)
        assert (np.isnan(result.reconstruct()) == ~MASK[..., None]).all()
    with pytest.raises(streamsor.InputError, match="never written to"):
        streamsor.svd(operator, 2, output=tmp_path / "a.h5", overwrite=True)


def test_a_mask_spoils_the_bins_that_it_touches(tmp_path):
    grey = np.where(MASK, MOVIE @ [0.299, 0.587, 0.114], np.nan)
    wanted = grey.reshape(50, 6, 2, 7, 2).mean(axis=(2, 4)).reshape(50, -1)
    masked = streamsor.open(MOVIE).select(columns=MASK)
    result = streamsor.svd(masked.grey().binned(2), 2, **EXACT)
    kept = ~np.isnan(wanted[0])
    assert (np.isnan(result.Vt) == ~kept).all()
    np.testing.assert_allclose(result.s, lapack(wanted[:, kept])[:2], rtol=1e-6)
    converted = streamsor.convert(masked, tmp_path / "a.h5", grey=True, bin=2)
    np.testing.assert_allclose(read_all(converted), wanted, rtol=1e-6)


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".nc"])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_saved_result_applies_its_steps_to_new_data(tmp_path, suffix, axis):
    movie = np.moveaxis(MOVIE, 0, axis)
    raw = streamsor.open(movie, frame_axis=axis)
    stepped = raw.select(frames=slice(10, 40), columns=MASK).grey().binned(2)
    weights = np.arange(1.0, 43).reshape(6, 7)
    fit = streamsor.svd(
        stepped, 3, scale=True, weights=weights, output=tmp_path / f"r{suffix}", **EXACT
    )
    loaded = streamsor.load(tmp_path / f"r{suffix}")
    assert [step["step"] for step in loaded.steps] == ["frames", "columns", "grey", "binned"]
    for data in (movie, raw, raw.grey(), read_all(raw.grey().binned(2))):
        np.testing.assert_allclose(loaded.transform(data)[10:40], fit.U * fit.s, atol=1e-3)
    np.testing.assert_allclose(
        loaded.measure_error(movie).relative_error, fit.relative_error, rtol=1e-5
    )
    with pytest.raises(streamsor.InputError, match=r"6 x 7 \(12 x 14 x 3 before its steps\)"):
        loaded.transform(MOVIE[:, 1:])


def test_a_split_applies_its_steps_to_new_frames():
    scene = np.asarray(streamsor.matrices.Scene(40, 24, 32))
    fit = streamsor.rpca(streamsor.open(scene).binned(2))
    assert (fit.split(scene).mask == fit.mask).mean() > 0.995


def grid(lat):
    values = np.random.default_rng(0).normal(size=(20, 6, 6))
    return xr.DataArray(values, {"time": np.arange(20), "lon": np.arange(6) * 60.0, "lat": lat})


def test_weights_by_latitude_and_by_name(tmp_path):
    data = grid(np.linspace(90, -60, 6, dtype="f4"))
    area = np.sqrt(np.cos(np.radians(data.lat.astype(float))).clip(0))
    area.rename("area").to_netcdf(tmp_path / "w.nc")
    wanted = lapack(((data - data.mean("time")) * area).values)[:3]
    whole = area.broadcast_like(data[0]).transpose("lat", "lon")
    for weights in ("coslat", area, whole, tmp_path / "w.nc", area.values[None]):
        result = streamsor.svd(data, 3, center=True, weights=weights, **EXACT)
        np.testing.assert_allclose(result.s, wanted)
        assert np.isfinite(result.reconstruct()).all()
    renamed = whole.transpose("lon", "lat").rename(lat="latitude", lon="longitude")
    assert streamsor.svd(data, 3, weights=renamed).weights.max() == 1
    for flipped in (area[::-1], renamed[:, ::-1]):
        with pytest.raises(streamsor.InputError, match=r"order of 'lat\w*' \(-60.0 at \[0\]"):
            streamsor.svd(data, 3, weights=flipped)
    with pytest.raises(streamsor.InputError, match="beyond 90"):
        streamsor.svd(grid(np.arange(6) * 30.0), 3, weights="coslat")


def test_binned_frames_have_binned_coordinates():
    data = grid(np.linspace(75, -75, 6))
    result = streamsor.svd(streamsor.open(data).binned(2), 2, weights="coslat", **EXACT)
    coarse = data.coarsen(lat=2, lon=2).mean()
    for name in ("lat", "lon"):
        np.testing.assert_allclose(result.to_xarray()[name], coarse[name])
    np.testing.assert_allclose(result.s, lapack(coarse * np.cos(np.radians(coarse.lat)) ** 0.5)[:2])
