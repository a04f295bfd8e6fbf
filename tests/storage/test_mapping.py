"""Mapped reads: the same values, and an error where a bare map would kill the process."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from helpers import assert_same_factors, decaying, write_h5

import streamsor
from streamsor.storage import mapping
from streamsor.storage.location import Location


@pytest.fixture(autouse=True)
def mappable(tmp_path):
    (path := tmp_path / "probe").write_bytes(bytes(mapping.LEAST_BYTES))
    if mapping.Window().look(Location.of(path), 0, mapping.LEAST_BYTES) is None:
        pytest.skip("this install, or this file system, does not map")


def mapped(path):
    return str(path) in Path("/proc/self/maps").read_text()


@pytest.mark.parametrize("layout", ["npy", "fortran", "big-endian", "chunks", "odd offset", "zarr"])
def test_mapped_and_copied_reads_agree(tmp_path, monkeypatch, layout):
    matrix, path = decaying(9000, 300, "f4"), tmp_path / "a.h5"
    if layout in ("npy", "fortran"):
        np.save(path := tmp_path / "a.npy", matrix if layout == "npy" else matrix.T)
    elif layout == "zarr":
        zarr.create_array(
            path := tmp_path / "a.zarr", data=matrix, chunks=(900, 150), shards=(2700, 300)
        )
    elif layout == "odd offset":
        write_h5(path, np.zeros((3001, 1), "u1"), "first")
        write_h5(path, matrix)
    else:
        options = {"chunks": (500, 300)} if layout == "chunks" else {"dtype": ">f4"}
        write_h5(path, matrix, **options)
    seen, check = [], mapping.Window.check
    monkeypatch.setattr(mapping, "LEAST_BYTES", 1)
    monkeypatch.setattr(mapping.Window, "check", lambda w: (seen.append(mapped(path)), check(w)))
    options = {"dataset": "data"} if path.suffix == ".h5" else {}
    found = streamsor.svd(path, 3, **options)
    assert any(seen) == (layout != "odd offset")
    assert not mapped(path)
    monkeypatch.setattr(mapping, "GUARD", None)
    assert_same_factors(found, streamsor.svd(path, 3, **options), 1e-6)


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


CUT_WHILE_MAPPED = """
import os, sys, streamsor
from streamsor.storage import location, mapping
look = mapping.Window.look
def cut(self, *arguments):
    values = look(self, *arguments)
    os.truncate(sys.argv[1], 4096)
    return values
mapping.Window.look, mapping.LEAST_BYTES = cut, 1
if sys.argv[2] == "disk":  # a failing disk changes neither the size nor the time of the file
    location.Location.stamp = lambda self: "the same"
try:
    streamsor.svd(sys.argv[1], 2, passes=1, workers=1)
except streamsor.InputError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("cause", "message"), [("writer", "changed while it was being read"), ("disk", "disk failed")]
)
def test_a_page_that_cannot_be_read_is_an_error(tmp_path, cause, message):
    np.save(path := tmp_path / "a.npy", np.ones((900, 300), "f4"))
    done = python(CUT_WHILE_MAPPED, path, cause)
    assert done.returncode == 0, done.stderr
    assert message in done.stdout
    assert str(path) in done.stdout


FOREIGN_FAULT = """
import faulthandler, mmap, os, resource, sys
from streamsor.storage import location, mapping
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
def look():
    return mapping.Window().look(location.Location(sys.argv[1]), 0, mapping.LEAST_BYTES)
if sys.argv[3] == "before":
    faulthandler.enable()
held = look()
assert held is not None
if sys.argv[3] == "after":
    faulthandler.enable()
    del held
    assert look() is None
with open(sys.argv[2], "r+b") as file:
    other = mmap.mmap(file.fileno(), 0)
    file.truncate(0)
other[0]
"""


@pytest.mark.parametrize("handler", ["none", "before", "after"])
def test_other_maps_fail_as_they_would_have(tmp_path, handler):
    (tmp_path / "other").write_bytes(os.urandom(8192))
    done = python(FOREIGN_FAULT, tmp_path / "probe", tmp_path / "other", handler)
    assert done.returncode == -signal.SIGBUS, done.stderr
    assert ("Bus error" in done.stderr) == (handler != "none")


def test_no_handler_is_left_behind(tmp_path):
    code = """
import re, signal, sys
from streamsor.storage import location, mapping
def caught():
    mask = re.search(r"SigCgt:\\s+(\\w+)", open("/proc/self/status").read())[1]
    return int(mask, 16) >> signal.SIGBUS - 1 & 1
held = mapping.Window().look(location.Location(sys.argv[1]), 0, mapping.LEAST_BYTES)
during = caught()
del held
print(during, caught())
"""
    assert python(code, tmp_path / "probe").stdout == "1 0\n"
