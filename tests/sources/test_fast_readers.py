"""The fast readers against h5py and zarr-python, over random shapes, chunks and filters."""

import os

import h5py
import hdf5plugin
import numcodecs
import numpy as np
import pytest
import zarr
from helpers import read_all, streams_columns
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr import codecs

import streamsor
from streamsor.formats.detect import open_source
from streamsor.storage.buffers import Buffers

DTYPES = st.sampled_from(["u1", "<i2", ">u2", "<f4", ">f4", ">f8", "<c8", "<f2", "?", "<i8"])
H5_FILTERS = [
    {},
    {"compression": "gzip"},
    {"compression": "gzip", "shuffle": True},
    {"shuffle": True},
    {"compression": "gzip", "shuffle": True, "fletcher32": True},
    {"fletcher32": True},
    {"compression": "lzf"},
    hdf5plugin.Zstd(),
    hdf5plugin.Blosc(),
    hdf5plugin.BZip2(),
    hdf5plugin.LZ4(),
    hdf5plugin.Bitshuffle(),
    {**hdf5plugin.Zstd(), "shuffle": True},
]
V2_CODECS = [
    None,
    numcodecs.Zlib(),
    numcodecs.GZip(),
    numcodecs.Blosc(),
    numcodecs.Zstd(),
    numcodecs.LZ4(),
    numcodecs.BZ2(),
    numcodecs.LZMA(preset=0),
]
V3_CODECS = [
    [],
    [codecs.ZstdCodec()],
    [codecs.ZstdCodec(checksum=True)],
    [codecs.GzipCodec()],
    [codecs.BloscCodec(shuffle="bitshuffle")],
    [codecs.ZstdCodec(), codecs.Crc32cCodec()],
    [codecs.Crc32cCodec(), codecs.GzipCodec()],
    [codecs.GzipCodec(), codecs.ZstdCodec()],
]


@st.composite
def layouts(draw):
    """A shape, its chunks, the part of it that is written, and a part to read."""
    axes = draw(st.integers(2, 4))
    longest = {2: 200, 3: 40, 4: 9}[axes]
    shape = tuple(draw(st.integers(1, longest)) for _ in range(axes))
    chunks = tuple(draw(st.integers(-(-n // 4), n)) for n in shape)

    def box():
        starts = [draw(st.integers(0, n - 1)) for n in shape]
        return tuple(
            slice(a, draw(st.integers(a + 1, n))) for a, n in zip(starts, shape, strict=True)
        )

    return shape, chunks, box() if draw(st.booleans()) else ..., box()


def values(shape, dtype):
    return (np.random.default_rng(0).random(shape) * 100 - 0.3).clip(0).astype(dtype)


def check(path, oracle, box, axis):
    np.testing.assert_array_equal(open_source(path).read(box, Buffers()), oracle[box])
    matrix = np.moveaxis(oracle, axis, 0).reshape(oracle.shape[axis], -1)
    np.testing.assert_array_equal(read_all(path, frame_axis=axis), matrix)


@settings(max_examples=250)
@given(
    layouts(),
    DTYPES,
    st.sampled_from([None, *H5_FILTERS]),
    st.sampled_from([0, 512]),
    st.sampled_from(["earliest", "latest"]),
    st.sampled_from([None, 1]),
    st.sampled_from([0, -1]),
)
def test_hdf5(tmp_path_factory, layout, dtype, filters, user_block, version, fill, axis):
    shape, chunks, written, box = layout
    path = tmp_path_factory.mktemp("h5") / "a.h5"
    options = {} if filters is None else {"chunks": chunks, **filters}
    with h5py.File(path, "w", userblock_size=user_block, libver=version) as file:
        dataset = file.create_dataset(
            "x", shape, dtype, fillvalue=fill and np.ones((), dtype), **options
        )
        dataset[written] = values(shape, dtype)[written]
    with h5py.File(path) as file:
        oracle = file["x"][...]
    check(path, oracle, box, axis)


@settings(max_examples=100)
@given(
    layouts(),
    DTYPES,
    st.sampled_from(V2_CODECS),
    st.sampled_from("CF"),
    st.sampled_from("./"),
    st.sampled_from([None, 1]),
    st.booleans(),
)
def test_zarr_2(tmp_path_factory, layout, dtype, compressor, order, separator, fill, shuffle):
    shape, chunks, written, box = layout
    path = tmp_path_factory.mktemp("v2") / "a.zarr"
    array = zarr.create_array(
        path,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        zarr_format=2,
        compressors=compressor,
        order=order,
        fill_value=fill,
        chunk_key_encoding={"name": "v2", "separator": separator},
        filters=[numcodecs.Shuffle(np.dtype(dtype).itemsize)] if shuffle else None,
    )
    array[written] = values(shape, dtype)[written]
    check(path, array[...], box, 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=120)
@given(
    layouts(),
    DTYPES,
    st.sampled_from(V3_CODECS),
    st.sampled_from([None, "start", "end"]),
    st.sampled_from(["big", "little"]),
    st.randoms(),
    st.sampled_from([0, 1]),
)
def test_zarr_3(tmp_path_factory, layout, dtype, compressors, index, endian, random, fill):
    shape, chunks, written, box = layout
    path, order = (
        tmp_path_factory.mktemp("v3") / "a.zarr",
        random.sample(range(len(shape)), len(shape)),
    )
    shards = index and {"shape": tuple(2 * n for n in chunks), "index_location": index}
    array = zarr.create_array(
        path,
        shape=shape,
        dtype=np.dtype(dtype).newbyteorder("="),
        chunks=chunks,
        shards=shards,
        compressors=compressors,
        serializer=codecs.BytesCodec(endian=endian),
        fill_value=fill,
        filters=[codecs.TransposeCodec(order=order)] if order != sorted(order) else None,
    )
    array[written] = values(shape, dtype)[written]
    check(path, array[...], box, -1)


def test_the_common_cases_do_not_go_through_the_libraries(tmp_path, monkeypatch):
    matrix = values((40, 30), "f4")
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["plain"] = matrix
        file.create_dataset("gzip", data=matrix, chunks=(10, 30), compression="gzip", shuffle=True)
    zarr.create_array(tmp_path / "a.zarr", data=matrix, chunks=(10, 10), shards=(20, 30))
    for kind, method in (
        (h5py.Dataset, "read_direct"),
        (h5py.Dataset, "__getitem__"),
        (zarr.Array, "__getitem__"),
    ):
        monkeypatch.setattr(kind, method, None)
    with h5py.File(tmp_path / "a.h5") as file:
        for data in (
            file["plain"],
            file["gzip"],
            tmp_path / "a.zarr",
            zarr.open(tmp_path / "a.zarr"),
        ):
            np.testing.assert_array_equal(read_all(data), matrix)


@pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="needs direct reads")
@pytest.mark.parametrize("chunks", [None, (70, 301), (70, 100)], ids=str)
def test_files_larger_than_memory_are_read_past_the_cache(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr("streamsor.sources.raw.outgrows_cache", lambda *_: True)
    matrix = values((1000, 301), ">f4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=matrix, chunks=chunks)
    source = open_source(tmp_path / "a.h5")
    for rows in (slice(0, 1000), slice(69, 211), slice(999, 1000)):
        np.testing.assert_array_equal(source.read((rows, slice(0, 301)), Buffers()), matrix[rows])
    found, wanted = (
        streamsor.svd(each, 2, passes=2, memory="1MB") for each in (tmp_path / "a.h5", matrix)
    )
    np.testing.assert_allclose(found.s, wanted.s, rtol=1e-5)


def test_a_chunk_that_skipped_its_filter(tmp_path):
    matrix = values((8, 6), "f4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset(
            "x", data=matrix, chunks=(4, 6), compression="gzip", shuffle=True
        )
        dataset.id.write_direct_chunk((4, 0), matrix[4:].tobytes(), filter_mask=3)
    np.testing.assert_array_equal(read_all(tmp_path / "a.h5"), matrix)


def test_plain_chunks_are_read_in_part(tmp_path):
    stack = values((12, 300, 410), "u2")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", data=stack, chunks=(1, 300, 410))
        file.create_dataset("columns", data=stack.reshape(-1, 60), chunks=(24600, 7))
    assert streams_columns(streamsor.open(tmp_path / "a.h5", "frames"))
    np.testing.assert_array_equal(
        read_all(tmp_path / "a.h5", dataset="frames"), stack.reshape(12, -1)
    )
    part = open_source(tmp_path / "a.h5", "columns").read((slice(9, 5000), slice(3, 60)), Buffers())
    np.testing.assert_array_equal(part, stack.reshape(-1, 60)[9:5000, 3:])


def test_unusual_types_and_layouts_fall_back_to_h5py(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        narrow = h5py.h5t.STD_I32LE.copy()
        narrow.set_precision(12)
        narrow.set_offset(4)
        h5py.h5d.create(file.id, b"narrow", narrow, h5py.h5s.create_simple((3, 2)))
        file["narrow"][...] = [[1, -2], [3, 4], [5, 6]]
        file.create_dataset("unwritten", (3, 2), "f4", fillvalue=7)
        file.create_dataset("scaled", data=np.arange(6).reshape(3, 2), scaleoffset=0)
    with h5py.File(tmp_path / "a.h5") as file:
        for name in file:
            np.testing.assert_array_equal(
                read_all(tmp_path / "a.h5", dataset=name), file[name][...]
            )
