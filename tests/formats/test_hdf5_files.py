"""HDF5 files that are open elsewhere, link to others, or hold objects that cannot be read."""

import gc
import json
import os
import struct
import threading
import traceback
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from helpers import lapack, read_all, write_h5

import streamsor
from streamsor import InputError
from streamsor.formats.detect import list_arrays, open_source
from streamsor.storage.location import Location

STACK = np.random.default_rng(0).random((6, 7, 8))
MATRIX = STACK.reshape(6, -1)
LAYOUTS = {"contiguous": {}, "gzip": {"compression": "gzip"}, "lzf": {"compression": "lzf"}}


def link(path, name, filename, target="/data"):
    with h5py.File(path, "a") as file:
        file[name] = h5py.ExternalLink(str(filename), target)
    return path


def virtual(path, filename, target="data"):
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    layout[:] = h5py.VirtualSource(filename, target, STACK.shape)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("joined", layout)
    return path


def assert_factored(data, **options):
    np.testing.assert_allclose(streamsor.svd(data, 2, **options).s, lapack(STACK)[:2], rtol=1e-6)


@pytest.mark.parametrize(
    "flags",
    [{"locking": False}, {"locking": True}, {"swmr": True}, {"mode": "r+"}],
    ids=str,
)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_that_is_open_with_other_flags(tmp_path, flags, layout):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        file.create_dataset("data", data=STACK, **LAYOUTS[layout])
    linked, joined = link(tmp_path / "b.h5", "x", "a.h5"), virtual(tmp_path / "c.h5", "a.h5")
    with h5py.File(tmp_path / "a.h5", **flags) as file:
        for data in (tmp_path / "a.h5", file["data"], linked, joined):
            assert_factored(data)
        np.testing.assert_array_equal(file["data"], STACK)
    for master in (linked, joined):
        with h5py.File(master, **flags):
            assert_factored(master)


@pytest.mark.parametrize("master", [{"mode": "r+"}, {"locking": False}, {"swmr": True}], ids=str)
def test_flags_that_hdf5_cannot_combine_never_give_the_fill_value(tmp_path, master):
    path = virtual(tmp_path / "b.h5", write_h5(tmp_path / "a.h5", STACK).name)
    refusal = pytest.raises(InputError, match="open in this program")
    with h5py.File(tmp_path / "a.h5"), h5py.File(path, **master), refusal:
        streamsor.svd(path, 2)


@pytest.mark.parametrize("swmr", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_this_process_wrote_and_did_not_flush(tmp_path, layout, swmr):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        dataset = file.create_dataset("data", data=0 * STACK, **LAYOUTS[layout])
        file.flush()
        if swmr:
            file.swmr_mode = True
        dataset[...] = STACK
        assert_factored(tmp_path / "a.h5")


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_file_that_netcdf4_or_xarray_has_open(tmp_path, format):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=format) as file:
        for name, length in zip(("time", "y", "x"), (None, 7, 8), strict=True):
            file.createDimension(name, length)
        file.createVariable("v", "f8", ("time", "y", "x"))[:] = STACK
        assert_factored(path)
    with xr.open_dataset(path):
        assert_factored(path)


def test_an_open_dataset_whose_file_was_replaced(tmp_path):
    path = write_h5(tmp_path / "a.h5", STACK, compression="lzf")
    with h5py.File(path) as file:
        os.replace(write_h5(tmp_path / "b.h5", 2 * STACK), path)
        assert_factored(file["data"])


@pytest.fixture
def sent():
    return []


@pytest.fixture
def site(tmp_path, sent):
    """The URL of a file in `tmp_path`, on a server that wants a token in every query."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            path = tmp_path / ("top.h5" if "any/" in url.path else unquote(url.path[1:]))
            if url.query != "key=hush" or not path.is_file():
                self.send_error(404)
                return
            data = path.read_bytes()
            first, _, last = self.headers.get("Range", "=0-").partition("=")[2].partition("-")
            part = data[int(first) : int(last or len(data)) + 1]
            sent.append(len(part) * (self.command == "GET" and "Range" in self.headers))
            self.send_response(206 if "Range" in self.headers else 200)
            self.send_header(
                "Content-Range", f"bytes {first}-{int(first) + len(part) - 1}/{len(data)}"
            )
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            self.wfile.write(part if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{{}}?key=hush".format
        server.shutdown()


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_chains_of_links(tmp_path, site, layout, remote):
    (tmp_path / "sub").mkdir()
    write_h5(tmp_path / "the end.h5", STACK, "g/data", **LAYOUTS[layout])
    middle = link(
        write_h5(tmp_path / "sub/middle.h5", -STACK[:3], "g/data"), "far", "../the end.h5", "/g"
    )
    link(middle, "back", "../top.h5", "/")
    top = link(write_h5(tmp_path / "top.h5", 2 * STACK, "g/data"), "near", "sub/middle.h5", "/")
    link(top, "moved", "/on/another/machine/the end.h5", "/g/data")
    with h5py.File(top, "a") as file:
        file["soft"] = h5py.SoftLink("near/far")
    data = site("top.h5") if remote else top
    for name in ("near/far/data", "soft/data", "moved", "near/back/moved"):
        np.testing.assert_array_equal(read_all(data, dataset=name), MATRIX)
    with pytest.raises(InputError, match=r"holds 3 arrays(.|\n)*near/g/data  \(3 x 7 x 8"):
        streamsor.open(data)


@pytest.mark.parametrize("chunks", [None, (200, 200)])
def test_opening_a_url_fetches_little_of_the_data(tmp_path, site, sent, chunks):
    path = write_h5(tmp_path / "a.h5", np.ones((2000, 2000)), chunks=chunks)
    link(tmp_path / "b.h5", "x", "a.h5")
    streamsor.open(site("b.h5"))
    assert sum(sent) < path.stat().st_size / 10


def test_no_other_thread_collects_garbage_while_h5py_waits(tmp_path, site, monkeypatch):
    """A collection there that met an h5py object would wait for h5py's lock for ever."""
    write_h5(tmp_path / "a.h5", STACK, compression="lzf")
    enabled, read = [], h5py.Dataset.read_direct
    monkeypatch.setattr(
        h5py.Dataset, "read_direct", lambda *a: enabled.append(gc.isenabled()) or read(*a)
    )
    assert_factored(site("a.h5"))
    assert enabled and not any(enabled) and gc.isenabled()


def test_a_broken_link_leaves_no_file_open(tmp_path):
    path = link(write_h5(tmp_path / "a.h5", STACK), "gone", "gone.h5")
    gc.disable()
    try:
        list_arrays(Location.of(path))
        write_h5(path, STACK, "more")
    finally:
        gc.enable()
    assert_factored(path, dataset="more")


def test_an_nwb_series_converts_data_from_another_file(tmp_path):
    write_h5(tmp_path / "raw.h5", MATRIX, "samples")
    path = link(tmp_path / "a.nwb", "acquisition/probe/data", "raw.h5", "/samples")
    write_h5(path, channels := np.arange(56.0), "acquisition/probe/channel_conversion")
    with h5py.File(path, "a") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["acquisition/probe"].attrs["neurodata_type"] = "ElectricalSeries"
    np.testing.assert_allclose(read_all(path), MATRIX * channels)


def test_a_nexus_signal_in_another_file_at_a_url(tmp_path, site):
    write_h5(tmp_path / "frames.h5", STACK, "entry/data/data")
    path = write_h5(tmp_path / "top.h5", np.eye(3), "entry/mask")
    for name in ("entry/a", "entry/data/data_000001"):
        link(path, name, "frames.h5", "/entry/data/data")
    with h5py.File(path, "a") as file:
        file["entry"].attrs["NX_class"], file["entry/data"].attrs["NX_class"] = "NXentry", "NXdata"
    assert_factored(site("top.h5"))


def test_targets_that_cannot_be_fetched_are_named(tmp_path, tmp_path_factory, site):
    local = write_h5(tmp_path_factory.mktemp("private") / "local.h5", STACK)
    top = write_h5(tmp_path / "top.h5", STACK)
    write_h5(tmp_path / "other.h5", STACK)
    link(link(link(top, "gone", "gone.h5"), "local", local), "chain", f"x::file://{local}")
    link(link(top, "loop", "top.h5", "/loop"), "other", "other.h5")
    virtual(top, "other.h5")
    write_h5(top, STACK, "outside", external=[(tmp_path / "raw.bin", 0, h5py.h5f.UNLIMITED)])
    virtual(link(write_h5(tmp_path / "via.h5", -STACK), "x", "other.h5"), ".", "x")
    virtual(tmp_path / "lacking.h5", ".")
    for file, name, named in [
        ("top.h5", "gone", "gone.h5"),
        ("top.h5", "gone/below", "gone.h5"),
        ("top.h5", "local", "local.h5"),
        ("top.h5", "chain", "local.h5"),
        ("top.h5", "loop", "form a loop"),
        ("top.h5", "joined", "other.h5.*download"),
        ("top.h5", "outside", "raw.bin.*download"),
        ("any/top.h5", "other", "other.h5.*one file for both"),
        ("via.h5", "joined", "other.h5.*download"),
        ("lacking.h5", "joined", "'data' in the file .*lacking.h5"),
    ]:
        with pytest.raises(InputError, match=named) as refusal:
            streamsor.open(site(file), name)
        assert "hush" not in "".join(traceback.format_exception(refusal.value))
        assert "damaged" not in str(refusal.value)
    assert_factored(site("top.h5"), dataset="data")


def test_a_virtual_data_set_within_one_file_at_a_url(tmp_path, site):
    virtual(write_h5(tmp_path / "a.h5", STACK), ".")
    assert_factored(site("a.h5"), dataset="joined")


def unreadable_attribute(node, name):
    space = h5py.h5s.create(h5py.h5s.SCALAR)
    h5py.h5a.create(node.id, name.encode(), h5py.h5t.UNIX_D32LE, space)


@pytest.mark.parametrize("dialect", ["HDF5", "_NCProperties", "nwb_version", "NeXus", "MATLAB"])
def test_odd_objects_do_not_block_their_siblings(tmp_path, dialect):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=512) as file:
        data = file.create_dataset("data", data=STACK.T if dialect == "MATLAB" else STACK)
        file.attrs[dialect] = "1"
        file.create_group("entry").attrs["NX_class"] = "NXentry" * (dialect == "NeXus")
        h5py.h5d.create(file.id, b"dates", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2, 2)))
        file["null"], file["type"], file[b"caf\xe9"] = h5py.Empty("f4"), np.dtype("f4"), [1]
        file.create_dataset("references", (2, 2), h5py.ref_dtype)[0, 0] = data.ref
        file.create_dataset("ragged", (2, 2), h5py.vlen_dtype("i4"))
        file["entry/up"] = file
        for node in (file, file["entry"], file["null"]):
            for name in ("encoding-type", "default", "coordinates", "MATLAB_class", "signal"):
                unreadable_attribute(node, name)
        unreadable_attribute(data, "axes")
        data.attrs.update(DIMENSION_LIST=[1, 2, 3], DIMENSION_LABELS=7, _Netcdf4Coordinates="?")
        data.attrs.update(axistags="{}", valid_range=h5py.Empty("f4"), coordinates="null dates")
    if dialect == "MATLAB":
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3")
    np.testing.assert_array_equal(read_all(path, frame_axis=0), MATRIX)
    assert not open_source(path).traits.notes


def test_what_cannot_be_read_and_might_matter_is_noted(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", libver="latest") as file:
        unreadable_attribute(file.create_dataset("data", data=STACK), "scale_factor")
        header = h5py.h5o.get_info(file.create_dataset("lost", data=STACK).id).addr
    with open(path, "r+b") as file:
        file.seek(header)
        file.write(b"????")
    assert "scale_factor" in open_source(path, "data").traits.notes[0]
    assert "'lost' cannot be opened" in open_source(path).traits.notes[1]
    with pytest.raises(InputError, match="'lost'.*cannot be opened"):
        open_source(path, "lost")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_do_not_block_their_siblings(tmp_path, compressed):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    flags = element(6, struct.pack("<II", 17, 0))
    table = element(14, flags + b"".join(element(1, t) for t in (b"table", b"MCOS", b"table")))
    if compressed:
        table = struct.pack("<II", 15, len(packed := zlib.compress(table))) + packed
    variables = {"z": MATRIX * 1j, "mask": scipy.sparse.eye(3, dtype=bool), "b": MATRIX > 0.5}
    scipy.io.savemat(path := tmp_path / "a.mat", variables, do_compression=compressed)
    saved = path.read_bytes()
    path.write_bytes(saved[:128] + table + saved[128:])
    for name in "zb":
        np.testing.assert_array_equal(read_all(path, dataset=name), variables[name])
    np.testing.assert_array_equal(read_all(path, dataset="mask"), np.eye(3))
    with pytest.raises(InputError, match="MATLAB object"):
        streamsor.open(path, "table")


def scale(name, label="", title="", **attrs):
    def write(data):
        data.parent[name] = np.arange(6.0)
        data.parent[name].make_scale(title)
        data.parent[name].attrs.update(attrs)
        data.dims[2].attach_scale(data.parent[name])
        data.dims[2].label = label

    return write


def numbered(data):
    for number, name in enumerate(("y", "x", "time")):
        data.file[name] = [0]
        data.file[name].make_scale()
        data.file[name].attrs["_Netcdf4Dimid"] = 10 - number
    data.attrs["_Netcdf4Coordinates"] = [10, 9, 8]


NAMINGS = {
    "label": lambda d: setattr(d.dims[2], "label", "Time (s)"),
    "scale": scale("ocean_time"),
    "scale behind a label": scale("time", label="third"),
    "scale's name": scale("s", title="time"),
    "scale's units": scale("s", units="days since 1850-1-1"),
    "scale's axis": scale("s", axis="T"),
    "second scale": lambda d: (scale("number")(d), scale("t")(d)),
    "NetCDF's numbers": numbered,
    "fixed-length labels": lambda d: d.attrs.update(DIMENSION_LABELS=np.array([b"y", b"x", b"t"])),
    "letters": lambda d: d.attrs.update(axes="YXT"),
    "axistags": lambda d: d.attrs.update(
        axistags=json.dumps({"axes": [{"key": k} for k in "yxt"]})
    ),
    "NeXus": lambda d: d.parent.attrs.update(signal="data", axes=[".", ".", "time"]),
    "old NeXus": lambda d: d.attrs.update(signal=1, axes="y:x:time"),
    "NeXus indices": lambda d: d.parent.attrs.update(signal="data", time_indices=[2]),
}


@pytest.mark.parametrize("naming", NAMINGS)
def test_a_named_time_axis(tmp_path, naming):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        NAMINGS[naming](file.create_dataset("g/data", data=np.moveaxis(STACK, 0, 2)))
    np.testing.assert_array_equal(read_all(tmp_path / "a.h5"), MATRIX)
    assert open_source(tmp_path / "a.h5").traits.frame_axis == 2


@pytest.mark.parametrize("axes", ["y:x:time_of_flight", "y x lifetime", "y:time", "out"])
def test_names_that_are_not_of_a_time_axis(tmp_path, axes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=STACK).attrs["axes"] = axes
    assert open_source(tmp_path / "a.h5").traits.frame_axis is None
