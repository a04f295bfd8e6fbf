"""A new format is one file and one line."""

import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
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

# After its shape, this format has the offsets of its frames, and then each frame deflated.
DEFLATED_FORMAT = """
import struct
import zlib

import numpy as np

from streamsor.common.types import box_shape
from streamsor.formats.format import Format
from streamsor.sources.catalog import Entry, single
from streamsor.sources.source import Source, Traits

DTYPE = np.dtype("u1")


class Deflated(Source):
    def __init__(self, location, shape):
        traits = Traits(layout="deflated frames", files=location.files)
        super().__init__(str(location), shape, DTYPE, (1, *shape[1:]), traits)
        self.location = location

    def read(self, box, buffers):
        out = buffers.get("band", box_shape(box), self.dtype)
        with self.location.open(buffered=True) as file:
            for frame, number in zip(out, range(box[0].start, box[0].stop)):
                file.seek(16 + 8 * number)
                start, stop = struct.unpack("<QQ", file.read(16))
                file.seek(start)
                values = np.frombuffer(zlib.decompress(file.read(stop - start)), DTYPE)
                frame[...] = values.reshape(self.shape[1:])[box[1:]]
        return out

    def stamp(self):
        return self.location.stamp()


def catalog(file):
    shape = struct.unpack_from("<III", file.head, 4)
    entry = Entry.array(shape, DTYPE, lambda: Deflated(file.location, shape))
    return single(str(file.location), "Toy movie", entry)


FORMAT = Format(magic=(b"TOY2",), catalog=catalog)
"""


@pytest.fixture
def register(tmp_path, monkeypatch):
    def add(name, code):
        (tmp_path / f"{name}.py").write_text(code)
        monkeypatch.syspath_prepend(tmp_path)
        *others, video = registry.FORMATS
        monkeypatch.setattr(registry, "FORMATS", [*others, name, video])

    return add


def test_a_new_format_is_one_file_and_one_line(tmp_path, register, cli):
    register("toy_format", TOY_FORMAT)
    matrix = planted(60, 40, [9.0, 4.0, 1.0])
    path = tmp_path / "a.bin"
    path.write_bytes(b"TOY1" + struct.pack("<II", *matrix.shape) + matrix.astype("<f8").tobytes())
    np.testing.assert_allclose(streamsor.svd(path, 3).s, lapack(matrix)[:3], rtol=1e-10)
    assert "Toy matrix" in cli("info", path).stdout


@pytest.mark.parametrize("axis", [0, 1])
def test_a_new_format_with_a_reader_of_its_own(tmp_path, register, axis):
    register("deflated_format", DEFLATED_FORMAT)
    movie = np.random.default_rng(0).integers(0, 256, (50, 40, 11), np.uint8)
    frames = [zlib.compress(frame) for frame in movie]
    offsets = np.cumsum([16 + 8 * (len(frames) + 1), *map(len, frames)]).astype("<u8")
    header = b"TOY2" + struct.pack("<III", *movie.shape) + offsets.tobytes()
    (path := tmp_path / "a.bin").write_bytes(header + b"".join(frames))
    found = streamsor.svd(path, 3, frame_axis=axis, tol=1e-6, dtype="f8").s
    np.testing.assert_allclose(found, lapack(np.moveaxis(movie, axis, 0))[:3], rtol=1e-6)


def test_a_file_imports_no_library_of_another_format(tmp_path):
    np.save(path := tmp_path / "a.npy", np.eye(3))
    script = (
        "import sys, streamsor; streamsor.open(sys.argv[1]);"
        "assert not {'h5py', 'zarr', 'tifffile', 'av'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
