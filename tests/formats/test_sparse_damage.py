"""Seeded fuzz: a sparse file is refused by name, or gives exactly the matrix that it holds."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal
from sparse_files import ARRAYS, WRITERS, dense, npz

import streamsor
from streamsor import InputError, InputWarning
from streamsor.formats.detect import open_source
from streamsor.storage.faults import naming

INDEX_TYPES = ["i1", "u1", "i2", "i4", ">i4", "u4", "i8", ">u8"]
BAD_SHAPES = [[5], [5, 7, 1], [-5, 7], [5.5, 7.0], [np.nan, 7.0], "5 x 7", [2**40, 2**40], [0, 7]]


def untidy(rng, layout):
    """Valid arrays, with empty lines, repeats, stored zeros, and indices in no order."""
    shape = [int(length) for length in rng.integers(2, 7, 2)]
    lines, width = shape if layout == "csr" else shape[::-1]
    lengths = rng.integers(0, 6, lines)
    lengths[rng.integers(lines)] += 2
    indptr = np.cumsum([0, *lengths])
    return {
        "shape": shape,
        "data": rng.integers(-3, 4, indptr[-1]).astype(rng.choice(["f8", ">f8", "f4", "i2"])),
        "indices": rng.integers(0, width, indptr[-1]).astype(rng.choice(INDEX_TYPES)),
        "indptr": indptr.astype(rng.choice(INDEX_TYPES)),
    }


def by_hand(parts, layout):
    matrix = np.zeros(parts["shape"])
    lines = matrix if layout == "csr" else matrix.T
    indptr = parts["indptr"].tolist()
    for line, start, stop in zip(lines, indptr, indptr[1:], strict=False):
        for entry in range(start, stop):
            line[parts["indices"][entry]] += parts["data"][entry]
    return matrix


def faults(rng, parts, layout):
    """Each is the parts to replace, of which None is left out, and what the refusal has to say."""

    def changed(name, at, value):
        values = parts[name].astype("i8")
        values[at] = value
        return {name: values}

    entries, width = len(parts["data"]), parts["shape"][layout == "csr"]
    for index in (width, -1, rng.choice([2**31, 2**32 + 1, -(2**32), 2**63 - 1])):
        yield changed("indices", rng.integers(entries), index), f"holds {index} .*out of range"
    yield changed("indptr", 0, rng.choice([-1, 1])), "starts at"
    yield changed("indptr", 1, rng.choice([-1, entries + 1, 2**40])), "falls"
    yield changed("indptr", -1, entries + 1), "ends at"
    name = rng.choice(ARRAYS[:2])
    yield {name: parts[name][:-1]}, "values"
    name = rng.choice(ARRAYS[1:])
    yield {name: parts[name].astype(rng.choice(["f8", "f4"]))}, "not whole numbers"
    name = rng.choice(ARRAYS)
    yield {name: parts[name].astype("S3")}, "numbers"
    yield {rng.choice(ARRAYS): None}, "no array|values|parsed|readable"
    yield {"indptr": parts["indptr"][:-1]}, "'(indptr|jc)' has"
    name = rng.choice(ARRAYS)
    yield {name: parts[name][:, None]}, "axes"
    yield {"shape": None}, "shape"
    yield {"shape": BAD_SHAPES[rng.integers(len(BAD_SHAPES))]}, "shape|empty|rows|'(indptr|jc)'"


@pytest.mark.parametrize("kind", WRITERS)
def test_compressed_layouts(tmp_path, kind):
    write, layouts = WRITERS[kind]
    rng = np.random.default_rng(list(WRITERS).index(kind))
    for turn in range(1 if "zarr" in kind else 4):
        parts = untidy(rng, layout := str(rng.choice(layouts)))
        write(path := tmp_path / f"good{turn}", parts, layout)
        assert_array_equal(dense(path), by_hand(parts, layout))
        for number, (change, words) in enumerate(faults(rng, parts, layout)):
            if kind == "matlab 7.3" and words.startswith(("'(indptr", "shape")):
                continue  # its shape is partly the length of `jc`
            if "matlab 5" in kind and words.startswith(("axes", "shape")):
                continue  # its arrays have no axes, and its shape has one type
            bad = {name: each for name, each in (parts | change).items() if each is not None}
            write(path := tmp_path / f"bad{turn}-{number}", bad, layout)
            with pytest.raises(InputError, match=words) as refusal:
                dense(path)
            assert path.name in str(refusal.value)


@pytest.mark.parametrize("shape", BAD_SHAPES, ids=str)
@pytest.mark.parametrize("kind", ["h5ad", "10x", "npz"])
def test_every_bad_shape(tmp_path, kind, shape):
    parts = untidy(np.random.default_rng(0), "csr") | {"shape": shape}
    WRITERS[kind][0](path := tmp_path / "a", parts, "csr")
    with pytest.raises(InputError, match="its shape|a shape|is empty"):
        open_source(path)


@pytest.mark.parametrize("rows", [-1, 2.5, "five", [1, 2, 3], 2**40, 0], ids=str)
def test_a_bad_number_of_rows_in_matlab(tmp_path, rows):
    parts = untidy(np.random.default_rng(0), "csc")
    WRITERS["matlab 7.3"][0](path := tmp_path / "a", parts | {"shape": rows}, "csc")
    with pytest.raises(InputError, match="shape|rows|is empty"):
        open_source(path)


@pytest.mark.parametrize("layout", ["coo", "bsr", "dia"])
def test_converted_layouts(tmp_path, layout):
    rng = np.random.default_rng(1)
    matrix = scipy.sparse.bsr_array(rng.poisson(0.5, (6, 4)) + np.eye(6, 4), blocksize=(2, 2))
    scipy.sparse.save_npz(path := tmp_path / "a.npz", matrix.asformat(layout))
    with np.load(path) as archive:
        parts = {name: archive[name] for name in archive if name not in ("format", "_is_array")}
    for name, values in parts.items():
        bad = [None, values[:-1], values[None], values.astype("S3")]
        if name not in ("data", "shape"):
            bad.append(values + 0.5)
        if name in ("row", "col", "indices", "indptr"):
            wrong = np.arange(len(values)) == rng.integers(len(values))
            bad += [np.where(wrong, index, values.astype("i8")) for index in (-1, 7, 2**32)]
        for each in bad[: 2 if name == "shape" else None]:
            npz(path, {k: v for k, v in (parts | {name: each}).items() if v is not None}, layout)
            with pytest.raises(InputError, match="a.npz.*(damaged|not that of a matrix)"):
                dense(path)


def test_repeats_that_overflow_and_absurd_sizes_in_coo(tmp_path, monkeypatch):
    parts = {"row": [0, 0], "col": [1, 1], "data": np.array([100, 100], "i1"), "shape": [2, 2]}
    npz(path := tmp_path / "a.npz", parts, "coo")
    with pytest.raises(InputError, match="int8"):
        dense(path)
    monkeypatch.setattr("streamsor.sources.sparse.checks._LINE_BYTES", 2**20)
    npz(path, parts | {"shape": [2**31 - 1, 2]}, "coo")
    with pytest.raises(InputError, match="more than this machine's memory"):
        open_source(path)


@pytest.mark.parametrize("place", [0, 3, 1.5, np.nan, -1e300])
def test_a_bad_index_in_matlab_4(tmp_path, place):
    scipy.io.savemat(path := tmp_path / "a.mat", {"a": scipy.sparse.eye_array(2)}, format="4")
    content = path.read_bytes()
    path.write_bytes(content[:22] + np.float64(place).tobytes() + content[30:])
    with pytest.raises(InputError, match="'a' in .*out of range for its 2 rows"):
        dense(path)


@pytest.mark.parametrize("version", ["4", "5", "deflated 5"])
def test_matlab_s_bytes(tmp_path, version):
    """Without a checksum a changed value cannot be noticed, but nothing may crash."""
    matrix = np.arange(12.0).reshape(4, 3) % 3
    options = {"format": version[-1], "do_compression": "deflated" in version}
    scipy.io.savemat(path := tmp_path / "a", {"a": scipy.sparse.csc_array(matrix)}, **options)
    content, rng = path.read_bytes(), np.random.default_rng(2)
    for at in range(0 if version == "4" else 128, len(content)):
        flipped = content[:at] + bytes([content[at] ^ 1 << rng.integers(8)]) + content[at + 1 :]
        path.write_bytes(flipped if at % 4 else content[:at])
        try:
            with naming(str(path)):
                if max((source := open_source(path)).shape) > 10**4:
                    continue
                found = dense(path)
        except InputError:
            continue
        assert found.shape == source.shape
        if "deflated" in version or not at % 4:
            assert_array_equal(found, matrix)


def test_a_lost_chunk_of_indices_is_refused(tmp_path):
    matrix = scipy.sparse.csr_array(np.arange(1.0, 61).reshape(6, 10))
    group = zarr.open_group(tmp_path / "a.zarr", mode="w").create_group("X")
    group.attrs.update({"encoding-type": "csr_matrix", "shape": matrix.shape})
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(matrix, name), chunks=(15,))
    (tmp_path / "a.zarr/X/indices/c/2").unlink()
    with (
        pytest.warns(InputWarning),
        pytest.raises(InputError, match="chunk of 'indices'"),
    ):
        streamsor.svd(tmp_path / "a.zarr", 2)
