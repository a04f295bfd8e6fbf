"""A new format is one file and one line."""

import struct
import subprocess
import sys

import numpy as np
from helpers import lapack, planted

import streamsor
from streamsor.formats import registry

TOY_FORMAT = """
import struct

import numpy as np

from streamsor.formats.format import Format
from streamsor.sources.catalog import Entry, single
from streamsor.sources.raw import RawSource


def catalog(file):
    shape, dtype = struct.unpack_from("<II", file.head, 4), np.dtype("<f8")
    entry = Entry.array(shape, dtype, lambda: RawSource(file.location, 12, shape, dtype))
    return single(str(file.location), "Toy matrix", entry)


FORMAT = Format(magic=(b"TOY1",), catalog=catalog)
"""


def test_a_new_format_is_one_file_and_one_line(tmp_path, monkeypatch, cli):
    (tmp_path / "toy_format.py").write_text(TOY_FORMAT)
    monkeypatch.syspath_prepend(tmp_path)
    *others, video = registry.FORMATS
    monkeypatch.setattr(registry, "FORMATS", [*others, "toy_format", video])

    matrix = planted(60, 40, [9.0, 4.0, 1.0])
    path = tmp_path / "a.bin"
    path.write_bytes(b"TOY1" + struct.pack("<II", *matrix.shape) + matrix.astype("<f8").tobytes())
    np.testing.assert_allclose(streamsor.svd(path, 3).s, lapack(matrix)[:3], rtol=1e-10)
    assert "Toy matrix" in cli("info", path).stdout


def test_a_file_imports_no_library_of_another_format(tmp_path):
    np.save(path := tmp_path / "a.npy", np.eye(3))
    script = (
        "import sys, streamsor; streamsor.open(sys.argv[1]);"
        "assert not {'h5py', 'zarr', 'tifffile', 'av'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
