"""Corrupt, truncated, locked, changing and absurd inputs."""

import json
import os
import subprocess
import sys
import zlib

import h5py
import numcodecs
import numpy as np
import pytest
import writers
import zarr
from helpers import Counting, decaying, run, write_h5

import streamsor
from streamsor import InputError
from streamsor.engine.passes.ledger import Ledger
from streamsor.matrices import Scene

STACK = Scene(40, 32, 48)[:]


@pytest.mark.parametrize(
    "kind",
    [
        "hdf5",
        "hdf5 by pixels",
        "npy",
        "zarr zipped",
        "matlab 7",
        "matlab 5",
        "netcdf 3",
        "tiff",
        "tiff lzw",
        "tiff page by page",
        "tiff imagej, one header",
        "video",
    ],
)
def test_a_truncated_file_is_named(tmp_path, kind):
    writers.EVERY_FORMAT[kind](path := tmp_path / "cut short", STACK)
    os.truncate(path, path.stat().st_size * 2 // 3)
    with pytest.raises(InputError, match="cut short"):
        streamsor.svd(path, 2)


@pytest.mark.parametrize(
    "options", [{"compression": "gzip"}, {"fletcher32": True}, {"compression": "lzf"}], ids=str
)
def test_a_corrupt_hdf5_chunk_is_named(tmp_path, options):
    path = write_h5(tmp_path / "a.h5", STACK // 64, chunks=(1, 32, 48), **options)
    with h5py.File(path) as file:
        chunk = file["data"].id.get_chunk_info(7)
    with open(path, "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(b"\xf3" * 20)
    with pytest.raises(InputError, match=r"a\.h5"):
        streamsor.svd(path, 2)


CODECS = [
    None,
    numcodecs.Zstd(),
    numcodecs.Blosc(),
    numcodecs.LZ4(),
    numcodecs.GZip(),
    numcodecs.BZ2(),
]


@pytest.mark.parametrize("codec", CODECS, ids=lambda codec: getattr(codec, "codec_id", "raw"))
@pytest.mark.parametrize("damage", ["truncated", "empty", "short", "inflating"])
def test_a_zarr_chunk_of_the_wrong_size_is_refused(tmp_path, codec, damage):
    zarr.create_array(
        tmp_path / "a", data=STACK, chunks=(10, 32, 48), zarr_format=2, compressors=codec
    )
    chunk, encode = tmp_path / "a/2.0.0", codec.encode if codec else bytes
    replacement = {
        "truncated": chunk.read_bytes()[:-40],
        "empty": b"",
        "short": encode(bytes(500)),
        "inflating": encode(bytes(2**21)),
    }
    chunk.write_bytes(replacement[damage])
    with pytest.raises(InputError, match=r"chunk at \(20, 0, 0\) of .*a is damaged"):
        streamsor.svd(tmp_path / "a", 2)


def test_a_truncated_shard_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a", data=STACK, chunks=(5, 32, 48), shards=(20, 32, 48))
    os.truncate(tmp_path / "a/c/1/0/0", 3000)
    with pytest.raises(InputError, match="damaged"):
        streamsor.svd(tmp_path / "a", 2)


def capped():
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_DATA")
@pytest.mark.parametrize("kind", ["bomb", "shape", "hollow", "chunk", "npy"])
def test_absurd_files_are_refused_under_a_memory_cap(tmp_path, kind):
    path = tmp_path / "absurd"
    if kind == "bomb":
        packer = zlib.compressobj(9)
        block = packer.compress(bytes(2**24)) + packer.flush(zlib.Z_FULL_FLUSH)
        bomb = block + 127 * (packer.compress(bytes(2**24)) + packer.flush(zlib.Z_FULL_FLUSH))
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset(
                "x", (1000, 1000), "f4", chunks=(1000, 1000), compression="gzip"
            )
            dataset.id.write_direct_chunk((0, 0), bomb)
    elif kind in ("shape", "hollow"):
        with h5py.File(path, "w") as file:
            file.create_dataset(
                "x", (10**10, 10**8 if kind == "shape" else 100), "f4", chunks=(1000, 100)
            )
    elif kind == "chunk":
        zarr.create_array(path, shape=(10, 10), dtype="f4", zarr_format=2)
        metadata = json.loads((path / ".zarray").read_text())
        (path / ".zarray").write_text(json.dumps(metadata | {"chunks": [10**6, 10**6]}))
    else:
        with open(path, "wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
            )
    done = run(
        "svd", path, "-k", 1, "-o", tmp_path / "out.h5", status=2, preexec_fn=capped, timeout=60
    )
    assert "absurd" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("swmr", [False, True])
def test_a_file_that_a_writer_holds(tmp_path, swmr):
    script = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'w', libver='latest'); f['x'] = [[1.0]];"
        f"f.flush(); {'f.swmr_mode = True;' * swmr} print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "a.h5"], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="a.h5 is locked"):
            streamsor.open(tmp_path / "a.h5")
        writer.communicate(b"\n")


@pytest.mark.parametrize("kind", ["npy", "truncated", "zarr", "deleted", "object"])
def test_a_source_that_changes_between_passes(tmp_path, monkeypatch, kind):
    matrix, path = decaying(200, 100), tmp_path / "a.npy"
    if kind in ("zarr", "deleted"):
        array = zarr.create_array(path, data=matrix, chunks=(50, 100))
    else:
        np.save(path, matrix)
    change = {
        "npy": lambda: np.save(path, -matrix),
        "truncated": lambda: os.truncate(path, 1000),
        "zarr": lambda: array.__setitem__((7, 7), 1.0),
        "deleted": lambda: (path / "c/1/0").unlink(missing_ok=True),
        "object": lambda: matrix.__setitem__((7, 7), -matrix[7, 7]),
    }[kind]
    first = Ledger.run

    def then_change(*arguments, **options):
        result = first(*arguments, **options)
        change()
        return result

    monkeypatch.setattr(Ledger, "run", then_change)
    with pytest.raises(InputError, match="changed while it was being read"):
        streamsor.svd(
            Counting(matrix) if kind == "object" else path,
            3,
            power_iters=1,
            output=tmp_path / "out.h5",
        )
    assert [entry.name for entry in tmp_path.iterdir()] == ["a.npy"]


def test_a_file_that_changed_after_it_was_opened(tmp_path):
    A = streamsor.open(path := write_h5(tmp_path / "a.h5", STACK))
    path.unlink()
    write_h5(write_h5(path, np.ones(999), "first"), STACK)
    with pytest.raises(InputError, match="changed"):
        streamsor.svd(A, 2)


def test_an_error_in_a_user_s_class_reaches_them(private_scratch):
    class Failing(Counting):
        def __getitem__(self, key):
            if len(self.keys) > 30:
                raise KeyError("theirs")
            return super().__getitem__(key)

    with pytest.raises(KeyError, match="theirs"):
        streamsor.svd(Failing(decaying(8000, 60)), 5, memory="1MB")
    assert not list(private_scratch.iterdir())
