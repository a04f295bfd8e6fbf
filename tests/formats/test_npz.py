"""Dense .npz archives, stored and deflated."""

import pickle
import zipfile

import numpy as np
import psutil
import pytest
import scipy.sparse
from helpers import decaying, lapack, least_budget, read_all

import streamsor
from streamsor import InputError
from streamsor.formats.detect import open_source
from streamsor.formats.npz import deflated, inflater
from streamsor.storage.buffers import Buffers

STACK = np.random.default_rng(0).integers(0, 99, (40, 9, 70)).astype(">i4")


@pytest.fixture
def streamed(monkeypatch):
    """Small members are streamed like large ones. This gives the sizes of all that is inflated."""
    monkeypatch.setattr(deflated, "WHOLE_BYTES", 0)
    monkeypatch.setattr(deflated, "PLACE_BYTES", 1000)
    sizes, inflate = [], inflater.Inflater._inflate

    def counting(*arguments):
        sizes.append(len(piece := inflate(*arguments)))
        return piece

    monkeypatch.setattr(inflater.Inflater, "_inflate", counting)
    return sizes


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["stored", "whole", "streamed", "zip64"])
def test_any_box_reads_as_numpy_has_it(tmp_path, request, monkeypatch, web, kind, order):
    if kind in ("streamed", "zip64"):
        request.getfixturevalue("streamed")
    with monkeypatch.context() as patch:
        if kind == "zip64":
            patch.setattr(zipfile, "ZIP64_LIMIT", 10)
        save = np.savez if kind == "stored" else np.savez_compressed
        save(path := tmp_path / "a.npz", times=np.arange(40), movie=np.asarray(STACK, order=order))
    rng = np.random.default_rng(1)
    for place, boxes in ((path, 20), (f"{web.url}/a.npz", 2)):
        source = open_source(place)
        assert source.traits.dataset == "movie"
        for _ in range(boxes):
            box = tuple(slice(*sorted(rng.choice(n + 1, 2, False).tolist())) for n in STACK.shape)
            np.testing.assert_array_equal(source.read(box, Buffers()), STACK[box])
            copy = pickle.loads(pickle.dumps(source))
        np.testing.assert_array_equal(copy.read(box, Buffers()), STACK[box])
    assert str(path) not in [each.path for each in psutil.Process().open_files()]
    np.testing.assert_array_equal(read_all(path), STACK.reshape(40, -1))


@pytest.mark.parametrize(("order", "inflations"), [("C", 1), ("F", 2)])
def test_a_deflated_array_is_streamed_in_order(tmp_path, streamed, order, inflations):
    matrix = np.asarray(decaying(6000, 20), order=order)
    np.savez_compressed(path := tmp_path / "a.npz", matrix)
    memory = least_budget(streamsor.svd, path, 3, passes=1)
    result = streamsor.svd(path, 3, passes=1, memory=memory)
    np.testing.assert_allclose(result.s, lapack(matrix)[:3], rtol=1e-2)
    assert open_source(path).grain[0] <= 512
    assert sum(streamed) <= inflations * path.stat().st_size * 1.1
    np.testing.assert_allclose(streamsor.svd(path, 3, tol=1e-8).s, lapack(matrix)[:3], rtol=1e-8)


def test_the_choice_among_arrays(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, a=np.eye(3), b=np.ones((2, 5)), format=np.array("text"))
    with pytest.raises(InputError, match=r"holds 2 arrays(?s:.*)b  \(2 x 5 float64\)"):
        streamsor.open(path)
    assert streamsor.open(path, "b").shape == (2, 5)
    with pytest.raises(InputError, match="no array 'c'"):
        streamsor.open(path, "c")


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "coo", "dia"])
def test_sparse_matrices_are_told_from_dense_ones(tmp_path, layout):
    scipy.sparse.save_npz(path := tmp_path / "a.npz", scipy.sparse.eye_array(4, format=layout))
    assert streamsor.open(path).shape == (4, 4)
    with pytest.raises(InputError, match="one unnamed array"):
        streamsor.open(path, "data")
    np.savez(path, data=np.eye(3), shape=[3, 3], format=layout)
    assert streamsor.open(path).dataset == "data"


class Trap:
    def __reduce__(self):
        return pytest.fail, ("this was unpickled",)


def test_objects_are_never_unpickled(tmp_path):
    np.savez(path := tmp_path / "a.npz", objects=np.array([[Trap()]]), matrix=np.eye(3))
    assert streamsor.open(path).dataset == "matrix"
    with pytest.raises(InputError, match="objects, not numbers"):
        streamsor.open(path, "objects")


@pytest.mark.parametrize("level", [0, 6])  # at level 0, only the checksum can tell a changed byte
@pytest.mark.parametrize("kind", ["whole", "streamed"])
def test_damage_is_noticed(tmp_path, request, kind, level):
    if kind == "streamed":
        request.getfixturevalue("streamed")
    path = tmp_path / "a.npz"
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=level) as archive,
        archive.open("a.npy", "w") as member,
    ):
        np.save(member, STACK)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="'a' in .* is damaged"):
        read_all(path)
    path.write_bytes(data[:-30])
    with pytest.raises(InputError, match="truncated or damaged"):
        streamsor.open(path)


def test_members_that_cannot_be_read_are_refused_by_name(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    whole = (tmp_path / "a.npy").read_bytes()
    with zipfile.ZipFile(path := tmp_path / "a.npz", "w") as archive:
        archive.writestr("short.npy", whole[:-8])
        archive.writestr("junk.npy", b"junk" * 9)
        archive.writestr("bzip.npy", whole, zipfile.ZIP_BZIP2)
        archive.writestr("good.npy", whole)
    for name, message in (("short", "truncated"), ("junk", "damaged"), ("bzip", "another method")):
        with pytest.raises(InputError, match=f"'{name}' in .*{message}"):
            streamsor.open(path, name)
    np.testing.assert_array_equal(read_all(path, dataset="good"), STACK.reshape(40, -1))
