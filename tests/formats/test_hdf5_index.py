"""Every kind of HDF5 chunk index, and what happens when an index or a fast reader is wrong."""

import math
import sys
import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest
from helpers import read_all, write_h5
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsor
from streamsor.common.types import box_shape, whole
from streamsor.formats.detect import open_source
from streamsor.formats.hdf5 import dataset as hdf5
from streamsor.formats.hdf5 import index as hdf5_index
from streamsor.formats.hdf5.sliced import Sliced
from streamsor.sources import spot_check
from streamsor.sources.sliced import ArraySource
from streamsor.storage import spans
from streamsor.storage.buffers import Buffers

MATRIX = np.arange(1, 24 * 30 + 1, dtype="f4").reshape(24, 30)


def values_of(source):
    return source.read(whole(source.shape), Buffers())


@st.composite
def histories(draw):
    """Chunks, the greatest shape, and each shape that a dataset takes with a part to write then."""
    chunks = draw(st.lists(st.integers(1, 3), min_size=2, max_size=4))
    bounds = [draw(st.integers(step, 4 * step)) for step in chunks]
    most = draw(st.sampled_from([0, 1, 1, len(chunks)]))
    unlimited = draw(st.permutations(range(len(chunks))))[:most]
    steps = []
    for _ in range(draw(st.integers(1, 3))):
        shape = [draw(st.just(n) | st.integers(1, n)) for n in bounds]
        starts = [draw(st.just(0) | st.integers(0, n - 1)) for n in shape]
        ends = [
            draw(st.just(n) | st.integers(a + 1, n)) for a, n in zip(starts, shape, strict=True)
        ]
        steps.append((tuple(shape), tuple(map(slice, starts, ends))))
    maxshape = [h5py.h5s.UNLIMITED if i in unlimited else n for i, n in enumerate(bounds)]
    return tuple(chunks), tuple(maxshape), steps


@settings(max_examples=250)
@given(
    histories(),
    st.sampled_from(["earliest", "v108", "v110", "latest", "swmr"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 512]),
)
def test_every_index_is_read_fast_and_right(tmp_path_factory, history, version, gzip, early, block):
    chunks, maxshape, steps = history
    path = tmp_path_factory.mktemp("index") / "a.h5"
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk(chunks)
    properties.set_fill_value(np.array(-1.0))
    if gzip:
        properties.set_deflate(1)
    if early:
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    libver = version.replace("swmr", "latest")
    with h5py.File(path, "w", libver=libver, userblock_size=block) as file:
        space = h5py.h5s.create_simple(steps[0][0], maxshape)
        h5py.h5d.create(file.id, b"x", h5py.h5t.IEEE_F64LE, space, properties)
        dataset = file["x"]
        if version == "swmr":
            file.swmr_mode = True
        for turn, (shape, part) in enumerate(steps):
            dataset.resize(shape)
            dataset[part] = np.random.default_rng(turn).integers(1, 10**6, box_shape(part))
    with h5py.File(path) as file:
        wanted = file["x"][...]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hdf5, "_SMALL_CHUNK_BYTES", 0)
        patch.setattr(spot_check, "agrees", lambda *_: True)  # the index must be right by itself
        source = open_source(path)
    np.testing.assert_array_equal(values_of(source), wanted)
    # A compressed edge chunk may happen to have its plain size, and is then left to h5py. So
    # is a file in which runs of the fill value hide whether the offsets count the user block.
    ragged = any(n % step for n, step in zip(wanted.shape, chunks, strict=True))
    assert not isinstance(source, Sliced) or (gzip and ragged) or block


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("part", [np.s_[:], np.s_[:, :10], np.s_[:8], np.s_[8:16, :10]], ids=str)
def test_growth_along_a_later_axis(tmp_path, libver, part):
    """Written in part, the wrongly listed coordinates are all distinct and in range."""
    with h5py.File(tmp_path / "a.h5", "w", libver=libver) as file:
        options = {"chunks": (8, 5), "maxshape": (24, None), "compression": "gzip"}
        file.create_dataset("x", MATRIX.shape, "f4", **options)[part] = MATRIX[part]
        wanted = file["x"][...]
    source = open_source(tmp_path / "a.h5")
    np.testing.assert_array_equal(values_of(source), wanted)
    assert not isinstance(source, Sliced)
    assert libver == "latest" or source.traits.revision == 0


class Misreported:
    """A dataset, or its identifier, whose list of chunks is changed on its way."""

    def __init__(self, inner, change):
        self.inner, self.change = inner, change

    def __getattr__(self, name):
        value = getattr(self.inner, name)
        return Misreported(value, self.change) if name == "id" else value

    def chunk_iter(self, visit):
        chunks = []
        self.inner.chunk_iter(chunks.append)
        for chunk in self.change(chunks):
            visit(chunk)


def altered(**fields):
    return lambda chunks: [*chunks[:4], chunks[4]._replace(**fields), *chunks[5:]]


FAULTS = {
    "out of range": altered(chunk_offset=(0, 30)),
    "unaligned": altered(chunk_offset=(1, 20)),
    "repeated": altered(chunk_offset=(0, 0)),
    "beyond the file": altered(byte_offset=10**9),
    "overlapping": altered(size=10**3),
    "miscounted": lambda chunks: chunks[:-1],
    "permuted": lambda chunks: [
        chunk._replace(chunk_offset=(number % 3 * 8, number // 3 * 5))
        for number, chunk in enumerate(chunks)
    ],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_index_sends_the_read_to_h5py(tmp_path, monkeypatch, fault):
    path = write_h5(tmp_path / "a.h5", MATRIX, chunks=(8, 5), compression="gzip")

    def read_index(dataset, *arguments):
        return hdf5_index.read_index(Misreported(dataset, FAULTS[fault]), *arguments)

    monkeypatch.setattr(hdf5, "read_index", read_index)
    source = open_source(path)
    assert isinstance(source, Sliced) and source.traits.revision == 1
    np.testing.assert_array_equal(values_of(source), MATRIX)


@pytest.mark.parametrize("chunks", [None, (64, 128)])
def test_a_plain_reader_that_disagrees_is_replaced(tmp_path, monkeypatch, chunks):
    matrix = np.random.default_rng(0).random((128, 256))
    path, right = write_h5(tmp_path / "a.h5", matrix, chunks=chunks), spans.read_spans
    monkeypatch.setattr(spans, "read_spans", lambda file, at, *rest: right(file, at - 8, *rest))
    np.testing.assert_array_equal(read_all(path), matrix)


@pytest.mark.parametrize("plug_ins_loaded", [True, False])
@pytest.mark.parametrize("options", [hdf5plugin.Blosc("snappy"), hdf5plugin.Zstd()], ids=repr)
def test_plug_in_codecs(tmp_path, monkeypatch, options, plug_ins_loaded):
    path = write_h5(tmp_path / "a.h5", MATRIX // 99, chunks=(16, 20), **options)
    if not plug_ins_loaded:
        monkeypatch.delitem(sys.modules, "hdf5plugin")
    source = open_source(path)
    assert source.traits.revision == 0
    np.testing.assert_array_equal(values_of(source), MATRIX // 99)


@pytest.mark.parametrize("damage", ["corrupt", "too long", "too short"])
def test_a_damaged_chunk_that_is_spot_checked_is_still_named(tmp_path, damage):
    path = write_h5(tmp_path / "a.h5", MATRIX, chunks=(8, 30), compression="gzip")
    stored = {
        "corrupt": bytes(60),
        "too long": zlib.compress(bytes(5000)),
        "too short": zlib.compress(bytes(50)),
    }
    with h5py.File(path, "a") as file:
        file["data"].id.write_direct_chunk((16, 0), stored[damage])
    with pytest.raises(streamsor.InputError, match=r"chunk at \(16, 0\) of .*a\.h5 is damaged"):
        streamsor.svd(path, 2)


@pytest.mark.parametrize(
    ("shape", "grain", "checked"),
    [((10**5, 10**5), (100, 100), 5), ((10**5, 10**5), (10**4, 10**4), 0), ((9, 9), (9, 9), 1)],
)
def test_the_spot_check_is_bounded_and_takes_nan(shape, grain, checked):
    source, boxes = ArraySource(np.broadcast_to(np.nan, shape), "nan"), []
    source.grain = grain
    assert spot_check.agrees(source, lambda box: boxes.append(box) or source.data[box])
    assert len(boxes) == checked
    assert sum(8 * math.prod(box_shape(box)) for box in boxes) <= 2**24
    assert spot_check.agrees(source, lambda box: np.zeros(box_shape(box))) == (checked == 0)
