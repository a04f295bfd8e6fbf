"""URLs, on a loopback server."""

import itertools
import json
import pickle
import shutil
import traceback

import h5py
import numcodecs
import numpy as np
import pytest
import writers
import zarr
from helpers import lapack, write_h5

import streamsor
from streamsor import InputError, InputWarning
from streamsor.matrices import Scene
from streamsor.matrix.operator import source_of
from streamsor.storage import ranges
from streamsor.storage.location import Location
from streamsor.storage.remote import retry

STACK = Scene(23, 18, 22)[:]
pytestmark = pytest.mark.filterwarnings("ignore:.*time is last")  # every MATLAB stack warns
TOKEN = "sig=s3cr3t%2Fx%3D&then=a/b"


def write_shards(path, stack):
    zarr.create_array(path, data=stack, chunks=(4, 9, 22), shards=(8, 18, 22))


def write_filtered(path, stack):
    filters = [numcodecs.Delta("u1")]
    zarr.create_array(path, data=stack, chunks=(8, 18, 22), zarr_format=2, filters=filters)


SOME = (
    *("hdf5", "hdf5 by pixels", "hdf5 bitshuffle", "npy", "zarr 2", "zarr 3 in a group"),
    *("zarr zipped", "matlab 7", "netcdf 3", "tiff lzw", "video"),
)
KINDS = {kind: writers.EVERY_FORMAT[kind] for kind in SOME}
KINDS |= {"zarr shards": write_shards, "zarr through its library": write_filtered}


def reads_right(url, **options):
    np.testing.assert_allclose(streamsor.svd(url, 2, **options).s, lapack(STACK)[:2], rtol=1e-4)


def everything_said(error):
    """What a traceback would print, and the errors that it was told to leave out."""
    return "".join(map(repr, retry.causes(error))) + "".join(traceback.format_exception(error))


@pytest.mark.parametrize("ranged", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_formats_with_a_query_and_a_header(web, tmp_path, kind, ranged):
    KINDS[kind](tmp_path / "my data", STACK)
    web.ranges, web.query, web.key = ranged, TOKEN, "k3y"
    reads_right(f"{web.url}/my%20data?{TOKEN}", storage_options={"headers": {"X-Key": "k3y"}})


@pytest.mark.parametrize("kind", KINDS)
def test_passing_failures_are_retried(web, tmp_path, kind):
    KINDS[kind](tmp_path / "data", STACK)
    faults, turns = itertools.cycle([503, "reset", "cut", 429, "short", 500]), {}

    def every_other(address):
        turns[address] = not turns.get(address)
        return next(faults) if turns[address] else None

    web.fault = every_other
    reads_right(f"{web.url}/data", workers=1)


@pytest.mark.parametrize("fault", [401, 503, "login"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_lasting_failure_at_any_moment_is_the_server_s(web, tmp_path, kind, fault):
    KINDS[kind](tmp_path / "data", STACK)
    url = f"http://me:passw0rd@127.0.0.1:{web.server_port}/data?{TOKEN}"
    streamsor.svd(url, 2, passes=1, tol=0)
    total = len(web.requests)
    for healthy in {0, 1, total // 3, 2 * total // 3, total - 1}:
        web.requests.clear()
        web.fault = lambda _, healthy=healthy: fault if len(web.requests) > healthy else None
        with pytest.raises(InputError, match="web page" if fault == "login" else str(fault)) as e:
            streamsor.svd(url, 2, passes=1, tol=0)
        assert "damaged" not in str(e.value) and "exist" not in str(e.value)
        assert not [word for word in ("s3cr3t", "passw0rd") if word in everything_said(e.value)]


def test_a_failure_during_the_spot_check_is_waited_out_only_once(web, tmp_path):
    write_shards(tmp_path / "a", STACK)
    web.fault = lambda address: 503 if "/c/" in address else None
    with pytest.raises(InputError, match="503"):
        streamsor.open(f"{web.url}/a")
    assert sum("/c/" in address for address, _ in web.requests) == 4


def test_waits_grow_and_end(web, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(retry, "WAITS", (1, 2, 4))
    monkeypatch.setattr(retry.time, "sleep", waits.append)
    web.fault = lambda _: 502
    with pytest.raises(retry.ServerError, match="502 Bad Gateway, after 4 attempts"):
        Location.of(f"{web.url}/a").open()
    np.testing.assert_allclose(waits, [1, 2, 4], rtol=0.25)


@pytest.mark.parametrize("write", [writers.EVERY_FORMAT["zarr 2"], write_shards, write_filtered])
def test_only_not_found_is_an_unwritten_chunk(web, tmp_path, write):
    write(tmp_path / "a", STACK)
    last = max(each for each in (tmp_path / "a").rglob("[0-9]*") if each.is_file())
    last.unlink()
    with pytest.warns(InputWarning, match="unwritten chunk"):
        found = streamsor.svd(f"{web.url}/a", 2)
    np.testing.assert_allclose(found.s, lapack(zarr.open(tmp_path / "a")[:])[:2], rtol=1e-3)
    web.fault = lambda address: 403 if str(last).endswith(address) else None
    with pytest.raises(InputError, match="403 Forbidden"):
        streamsor.svd(f"{web.url}/a", 2)


@pytest.mark.parametrize("status", [403, 503])
def test_a_linked_file_s_failure_is_the_server_s(web, tmp_path, status):
    write_h5(tmp_path / "raw.h5", STACK)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink("raw.h5", "data")
    reads_right(f"{web.url}/a.h5")
    web.fault = lambda address: status if "raw" in address else None
    with pytest.raises(InputError, match=f"raw.h5: the server answered {status}"):
        streamsor.open(f"{web.url}/a.h5")


def test_spans_of_one_file_take_one_request(web, tmp_path):
    (tmp_path / "a").write_bytes(b"0123456789")
    location = Location.of(f"{web.url}/a").seekable()
    web.requests.clear()
    found = ranges.read_spans(location, [(6, 3), None, (1, 2)], 3)
    assert [each if each is None else each.tobytes() for each in found] == [b"678", None, b"12"]
    assert web.requests == [("/a", "bytes=1-8")]


def test_a_url_that_is_not_there(web):
    with pytest.raises(FileNotFoundError, match="nothing.h5 does not exist") as caught:
        streamsor.open(f"{web.url}/nothing.h5?{TOKEN}")
    assert "s3cr3t" not in everything_said(caught.value)


@pytest.mark.parametrize("kind", ["hdf5", "zarr 2"])
def test_a_server_that_refuses_what_it_lacks_and_caps_its_replies(web, tmp_path, kind):
    KINDS[kind](tmp_path / "a", STACK)
    web.absent, web.lists, web.largest = 403, False, 3000
    reads_right(f"{web.url}/a")


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
def test_a_group_that_cannot_be_listed(web, tmp_path, version):
    zarr.create_group(tmp_path / "g", zarr_format=version).create_array("in/a b", data=STACK)
    web.lists = False
    with pytest.raises(InputError, match="cannot be listed.*--dataset"):
        streamsor.open(f"{web.url}/g")
    reads_right(f"{web.url}/g", dataset="in/a b")
    zarr.consolidate_metadata(tmp_path / "g")
    reads_right(f"{web.url}/g")


@pytest.mark.parametrize("kind", ["npy", "zarr shards"])
@pytest.mark.parametrize("chain", ["zip://data::{}/all.zip", "simplecache::{}/data"])
def test_chained_urls(web, tmp_path, kind, chain):
    KINDS[kind](tmp_path / "data", STACK)
    shutil.make_archive(tmp_path / "all", "zip", tmp_path, "data")
    web.query, url = "t=s3cr3t", chain.format(web.url) + "?t=s3cr3t"
    faults = itertools.cycle([None, 503, None, None, "cut", None, None, None, None, None, None])
    web.fault = lambda _: next(faults)
    reads_right(url, workers=1)
    web.fault, url = lambda _: None, url + "2"
    with pytest.raises(InputError, match="403") as caught:
        streamsor.open(url)
    assert "s3cr3t" not in everything_said(caught.value)


def test_a_shard_s_index_is_fetched_once_and_its_chunks_together(web, tmp_path):
    values = np.random.default_rng(0).random((128, 256), "f4")
    zarr.create_array(tmp_path / "a", data=values, chunks=(8, 16), shards=(64, 256))
    A = streamsor.open(f"{web.url}/a")
    opening = len(web.requests)
    streamsor.svd(A, 2, passes=2, tol=0, workers=1)
    assert sum(span.startswith("bytes=-") for _, span in web.requests if span) == 2
    assert len(web.requests) - opening <= 8


def test_merged_ranges_give_the_right_bytes_and_waste_little(monkeypatch):
    monkeypatch.setattr(ranges, "_BATCH_BYTES", 2**17)
    rng = np.random.default_rng(0)
    files, asked = {key: rng.integers(0, 256, 2**22, "u1") for key in "ab"}, []

    def get(key, span):
        asked.append(span[1])
        return files[key][span[0] : sum(span)]

    near = [("a", (int(start), 1000)) for start in range(0, 10**6, 1100)]
    far = [("b", (int(start), 1000)) for start in rng.integers(0, 2**22 - 1000, 300)]
    places = [*near, None, *far, far[-1]]
    found = ranges.fetch(get, places, 1000)
    first = next(found)
    assert sum(asked) <= 2 * 2**17
    for place, data in zip(places, [first, *found], strict=True):
        np.testing.assert_equal(data, place and files[place[0]][place[1][0] :][:1000])
    assert len(asked) < len(far) and sum(asked) <= 2 * 1000 * len(places) + 2**16


def test_a_new_token_resumes_and_none_is_recorded(web, tmp_path):
    write_h5(tmp_path / "a.h5", np.random.default_rng(0).random((200, 150)))
    how = {"passes": 3, "tol": 0, "checkpoint": tmp_path / "kept", "output": tmp_path / "out.h5"}
    keys = {"headers": {"X-Key": "s3cr3t-key"}}
    A = streamsor.open(f"{web.url}/a.h5?t=s3cr3t-1", storage_options=keys)
    assert "s3cr3t" not in repr(A) + repr(vars(source_of(A)))
    web.fault = lambda _: 401 if A.passes == 2 else None
    with pytest.raises(InputError, match="401"):
        streamsor.svd(A, 2, **how)
    kept = [each.read_bytes() for each in (tmp_path / "kept").rglob("*") if each.is_file()]
    web.fault = lambda _: None
    result = streamsor.svd(f"{web.url}/a.h5?t=s3cr3t-2", 2, storage_options=keys, **how)
    assert (result.resumed_passes, result.source) == (2, f"{web.url}/a.h5")
    assert kept and b"s3cr3t" not in b"".join([*kept, (tmp_path / "out.h5").read_bytes()])


@pytest.mark.parametrize("kind", ["hdf5", "zarr shards", "zarr through its library"])
def test_options_travel_with_a_source(web, tmp_path, kind):
    KINDS[kind](tmp_path / "a", STACK)
    web.key = "k"
    A = streamsor.open(f"{web.url}/a", storage_options={"headers": {"X-Key": "k"}})
    reads_right(pickle.loads(pickle.dumps(A)))


def test_storage_options_are_checked(tmp_path):
    path = write_h5(tmp_path / "a.h5", STACK)
    for data, options, message in [
        (path, {"key": "s3cr3t"}, "is a local path"),
        (STACK, {"key": "s3cr3t"}, "array in memory"),
        ("memory://a.h5", "key=s3cr3t", "must be a dict"),
    ]:
        with pytest.raises(InputError, match=message) as caught:
            streamsor.open(data, storage_options=options)
        assert "s3cr3t" not in str(caught.value)
    reads_right(path, storage_options={})


def test_a_result_at_a_url_that_lacks_a_chunk(web, tmp_path):
    streamsor.svd(STACK, 2, output=tmp_path / "out.zarr")
    (tmp_path / "out.zarr/U/c/0/0").unlink()
    with pytest.raises(InputError, match="incomplete: 'U'"):
        streamsor.load(f"{web.url}/out.zarr")


def test_storage_options_in_the_command(web, tmp_path, cli):
    write_shards(local := tmp_path / "a", STACK)
    web.key, keys = "s3cr3t", ("--storage-options", json.dumps({"headers": {"X-Key": "s3cr3t"}}))
    url, out = f"{web.url}/a", tmp_path / "out.zarr"
    assert "403" in cli("info", url, status=2).stderr
    assert "matrix 23 x 396" in cli("info", url, *keys).stdout
    cli("svd", url, "-k", 2, "-o", out, *keys)
    pairs = [(out, url), (f"{web.url}/out.zarr", local), (f"{web.url}/out.zarr", url)]
    errors = {cli("error", *pair, *keys).stdout for pair in pairs}
    assert errors == {cli("error", out, local).stdout}
    assert "local path" in cli("error", out, local, *keys, status=2).stderr
    said = cli("info", url, keys[0], "{key: s3cr3t}", status=2).stderr
    assert "JSON object" in said and "s3cr3t" not in said


def bytes_asked(web):
    spans = [span.removeprefix("bytes=").split("-") for _, span in web.requests if span]
    return sum(int(last) + 1 - int(first) for first, last in spans)


@pytest.mark.parametrize(("readers", "most"), [(2, 10), (12, 60)])
def test_readers_that_share_a_file_each_get_their_read_ahead(web, tmp_path, readers, most):
    data = np.random.default_rng(0).bytes(36 * 2**20)
    (tmp_path / "a").write_bytes(data)
    share, step = len(data) // readers, 2**16
    with Location.of(f"{web.url}/a").open(buffered=True) as file:
        for offset, reader in itertools.product(range(0, share, step), range(readers)):
            start = file.seek(reader * share + offset)
            assert file.read(step) == data[start : start + step]
    assert len(web.requests) <= 1 + most
    assert bytes_asked(web) < 1.5 * len(data)


def test_an_npy_is_not_searched_for_hdf5_but_a_user_block_is(web, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((1200, 1000)))
    assert streamsor.open(f"{web.url}/a.npy").shape == (1200, 1000)
    assert bytes_asked(web) < 2**20
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=2**20) as file:
        file["data"] = STACK
    reads_right(f"{web.url}/a.h5")


def test_a_linked_file_on_a_failing_server_does_not_block_its_sibling(web, tmp_path, monkeypatch):
    monkeypatch.setattr(retry, "WAITS", (0,))
    with h5py.File(write_h5(tmp_path / "a.h5", STACK), "a") as file:
        file["linked"] = h5py.ExternalLink("b.h5", "/data")
    web.fault = lambda address: 503 if address == "/b.h5" else None
    reads_right(f"{web.url}/a.h5", dataset="data")
    for dataset in ("linked", None):
        with pytest.raises(InputError, match=r"b\.h5: the server answered 503"):
            streamsor.open(f"{web.url}/a.h5", dataset)
