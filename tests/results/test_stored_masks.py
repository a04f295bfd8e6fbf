"""Masks are stored compressed, in chunks that several tasks write."""

import shutil
from collections import namedtuple

import h5py
import netCDF4
import numpy as np
import pytest

import streamsor
from streamsor.api.arguments import checked_settings
from streamsor.common.lazy_array import LazyArray
from streamsor.engine.runtime.start import start
from streamsor.matrices import Scene
from streamsor.results.outputs import deflated, writer
from streamsor.results.outputs.output import Output
from streamsor.results.outputs.sink import Dataset
from streamsor.results.saving import check_space_for_parts


def write(path, values, memory):
    lazy = LazyArray(values.shape, values.dtype, values.__getitem__)
    datasets = {"mask": Dataset(values=lazy, compressed=True)}
    with start(checked_settings(memory=memory, workers=2)) as job:
        writer.write(job, Output(path, overwrite=False, inputs=()), kind="stack", datasets=datasets)


def leave_free(monkeypatch, nbytes):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(nbytes))


@pytest.mark.parametrize("shape", [(301, 30, 41), (3, 401, 307), (2, 150_001)])
def test_chunks_of_any_shape_are_read_by_the_libraries(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(deflated, "_CHUNK_BYTES", 9000)
    mask = np.random.default_rng(0).random(shape) < 0.01
    for name in ("a.h5", "a.nc"):
        write(tmp_path / name, mask, "1MB")
    with h5py.File(tmp_path / "a.h5") as plain, netCDF4.Dataset(tmp_path / "a.nc") as netcdf:
        np.testing.assert_array_equal(plain["mask"][...], mask, strict=True)
        np.testing.assert_array_equal(netcdf["mask"][...], mask)
    assert (tmp_path / "a.h5").stat().st_size < mask.size / 8


def test_a_split_stores_its_mask_in_little_space(tmp_path):
    result = streamsor.rpca(Scene(40, 24, 32)[:], output=tmp_path / "a.h5", parts=["mask"])
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file["mask"][...], result.mask, strict=True)
        assert result.mask.any() and file["mask"].id.get_storage_size() < result.mask.size / 10


def test_a_mask_needs_only_the_space_that_it_takes(tmp_path, monkeypatch):
    leave_free(monkeypatch, 100_000)
    output, shape = Output(tmp_path / "a.h5", overwrite=False, inputs=()), (100, 100, 100)
    check_space_for_parts(output, ["mask"], shape, np.dtype("f4"))
    with pytest.raises(OSError, match="needs 4.*MB"):
        check_space_for_parts(output, ["mask", "sparse"], shape, np.dtype("f4"))
    with pytest.raises(OSError, match="has only 100KB free"):
        write(tmp_path / "a.h5", np.random.default_rng(0).random(shape) < 0.5, "100MB")
    assert not list(tmp_path.iterdir())
    write(tmp_path / "a.h5", np.zeros(shape, bool), "100MB")
    assert not h5py.File(tmp_path / "a.h5")["mask"][...].any()
