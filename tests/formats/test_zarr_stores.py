"""Zarr stores that hold more than one healthy array, and the checks on our own chunk reader."""

import json

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import lapack

import streamsor
from streamsor import InputError
from streamsor.matrix.operator import source_of
from streamsor.storage import codecs

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
VALUES = np.random.default_rng(0).random((12, 10, 16))
NONE = 2**64 - 1


def reads_as(data, values=VALUES, **options):
    found = streamsor.svd(data, 2, **options)
    np.testing.assert_allclose(found.s, lapack(values)[:2], rtol=1e-3)


def store_with_odd_member(path, version, consolidated, change):
    """A healthy X, and a member whose metadata is changed wherever it is kept."""
    group = zarr.create_group(path, zarr_format=version)
    for name in ("X", "odd"):
        group.create_array(name, data=VALUES)
    own = path / "odd" / (".zarray" if version == 2 else "zarr.json")
    document = json.loads(own.read_text()) | change
    if consolidated:
        zarr.consolidate_metadata(path)
        file = path / (".zmetadata" if version == 2 else "zarr.json")
        summary = json.loads(file.read_text())
        listed = summary.get("consolidated_metadata", summary)["metadata"]
        listed["odd/.zarray" if version == 2 else "odd"] = document
        file.write_text(json.dumps(summary))
    own.write_text(json.dumps(document))
    return path


@pytest.mark.parametrize("consolidated", [False, True])
@pytest.mark.parametrize(
    ("version", "change", "could_be_meant"),
    [
        (2, {"dtype": [["a", "<f4", [3]], ["b", "|O"]], "fill_value": 0}, False),
        (2, {"dtype": "|O", "filters": [{"id": "pickled"}]}, False),
        (2, {"compressor": {"id": "unheard-of"}, "shape": [5], "chunks": [5]}, False),
        (2, {"compressor": {"id": "unheard-of"}}, True),
        (3, {"data_type": "bfloat16"}, True),
        (3, {"codecs": [{"name": "unheard-of"}]}, True),
    ],
)
def test_an_unreadable_member(tmp_path, cli, version, change, could_be_meant, consolidated):
    path = store_with_odd_member(tmp_path / "g", version, consolidated, change)
    reads_as(path, dataset="X")
    if could_be_meant:
        with pytest.raises(InputError, match=r"holds 2 arrays(.|\n)*odd.*cannot use"):
            streamsor.open(path)
    else:
        reads_as(path)
    with pytest.raises(InputError, match="'odd' in") as caught:
        streamsor.open(path, "odd")
    assert "damaged" not in str(caught.value)
    listed = json.loads(cli("info", path, "--json").stdout)["arrays"]
    assert [bool(each["problem"]) for each in listed] == [False, True]


@pytest.mark.parametrize("text", ["", '{"shape": [1', "[]", "{}"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_member_with_broken_metadata(tmp_path, version, text):
    path = store_with_odd_member(tmp_path / "g", version, False, {})
    (path / "odd" / (".zarray" if version == 2 else "zarr.json")).write_text(text)
    with pytest.raises(InputError, match="odd.*damaged metadata"):
        streamsor.open(path)
    zarr.open_group(path).attrs["encoding-type"] = "anndata"
    reads_as(path)


@pytest.mark.parametrize("filters", [[], [zarr.codecs.numcodecs.BitRound(keepbits=52)]], ids=len)
@pytest.mark.parametrize(
    "entry", [(NONE, 640), (640, NONE), (640, 0), (0, 640), (700, 640), (10**6, 640), (7100, 640)]
)
def test_a_shard_index_that_cannot_be_right(tmp_path, entry, filters):
    plain = zarr.codecs.BytesCodec()
    shards = zarr.codecs.ShardingCodec(
        chunk_shape=(1, 5, 16), codecs=[*filters, plain], index_codecs=[plain]
    )
    array = zarr.create_array(
        tmp_path / "a", data=VALUES, chunks=(6, 10, 16), serializer=shards, compressors=None
    )
    reads_as(array)
    shard = tmp_path / "a/c/0/0/0"
    stored = np.frombuffer(shard.read_bytes(), "<u8").copy()
    stored[-2:] = entry
    shard.write_bytes(stored.tobytes())
    with pytest.raises(InputError, match="index of its shard.*damaged|damaged.*index of its shard"):
        streamsor.svd(tmp_path / "a", 2)


@pytest.mark.parametrize("shards", [None, (6, 10, 16)])
@pytest.mark.parametrize("remote", [False, True])
def test_the_library_takes_over_from_a_wrong_decoder(tmp_path, monkeypatch, web, shards, remote):
    zarr.create_array(tmp_path / "a", data=VALUES, chunks=(3, 5, 16), shards=shards)
    monkeypatch.setitem(codecs._COMPRESSORS, "zstd", lambda data, target: np.zeros_like(target))
    A = streamsor.open(f"{web.url}/a" if remote else tmp_path / "a")
    assert (A.passes, A.bytes_read, source_of(A).traits.revision) == (0, 0, 1)
    reads_as(A)


def test_a_healthy_store_keeps_our_reader(tmp_path):
    zarr.create_array(tmp_path / "a", data=VALUES, zarr_format=2, compressors=numcodecs.Blosc())
    assert type(source_of(streamsor.open(tmp_path / "a"))).__name__ == "_Chunks"


DAYS = np.arange("2000-01-01", "2000-01-17", dtype="M8[D]").astype("M8[ns]")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("last", "coords"), [("time", {}), ("day", {"day": DAYS}), ("obs", {"when": ("obs", DAYS)})]
)
def test_xarray_s_time_axis_in_memory_and_in_its_files(tmp_path, version, last, coords):
    array = xr.DataArray(VALUES, dims=("y", "x", last), coords=coords, name="v")
    array.to_zarr(tmp_path / "g", zarr_format=version)
    array.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc") as lazy:
        stored = (tmp_path / "g", tmp_path / "g/v", tmp_path / "a.nc")
        for data in (array, array.chunk({"y": 5}), lazy, *stored):
            reads_as(data, np.moveaxis(VALUES, 2, 0))
    assert streamsor.open(array, frame_axis=0).frame_axis == 0
    assert streamsor.open(array[0]).frame_axis == 0


def test_time_in_an_image_below_the_root_and_in_an_open_array(tmp_path):
    image = zarr.create_group(tmp_path / "plate").create_group("A/1")
    axes = [{"name": "z"}, {"name": "when", "type": "time"}, {"name": "x"}]
    image.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    image.create_array("0", data=VALUES)
    named = zarr.create_array({}, data=VALUES, dimension_names=["y", "t", "x"])
    for data in (tmp_path / "plate", tmp_path / "plate/A/1/0", named):
        reads_as(data, np.moveaxis(VALUES, 1, 0))
