import gzip
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse_files as files
import zarr
from helpers import lapack, peak_of
from numpy.testing import assert_array_equal
from sparse_files import WRITERS, dense, parts_of

import streamsor
from streamsor import InputError
from streamsor.formats.detect import list_arrays, open_source
from streamsor.formats.small_array import read_small
from streamsor.formats.sparse.arrays import values_of
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

MATRIX = np.random.default_rng(0).poisson(0.4, (12, 8)).astype("f8")
MATRIX[[0, 5, -1]] = MATRIX[:, [3, -1]] = 0
CSR = parts_of(scipy.sparse.csr_array(MATRIX))


def compressed(matrix, layout):
    return parts_of(scipy.sparse.csr_array(matrix).asformat(layout))


@pytest.mark.parametrize(
    ("kind", "layout"), [(kind, each) for kind, (_, all_) in WRITERS.items() for each in all_]
)
def test_each_format_is_listed_read_and_pickled(tmp_path, kind, layout):
    WRITERS[kind][0](path := tmp_path / "a", compressed(MATRIX, layout), layout)
    described = [entry.description for entry in list_arrays(Location.of(path)).entries.values()]
    assert described == [f"12 x 8 float64, sparse {layout.upper()}"]
    source = open_source(path)
    assert isinstance(source, SparseSource) and source.axis == (layout == "csc")
    assert source.traits.portable and source.stamp() and not source.traits.logged
    assert_array_equal(values_of(pickle.loads(pickle.dumps(source))), MATRIX)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_matrix_with_no_entries(tmp_path, kind):
    write, (layout, *_) = WRITERS[kind]
    write(path := tmp_path / "a", compressed(0 * MATRIX, layout), layout)
    assert_array_equal(dense(path), 0 * MATRIX)
    assert open_source(path).stamp()


@pytest.mark.parametrize("kind", ["old h5ad", "zarr 3", "deflated npz", "matlab 5"])
def test_at_a_url(tmp_path, web, kind):
    write, (layout, *_) = WRITERS[kind]
    write(tmp_path / "a", compressed(MATRIX, layout), layout)
    assert_array_equal(dense(f"{web.url}/a"), MATRIX)


def test_shards_are_factored_and_a_changed_chunk_changes_the_stamp(tmp_path):
    files.anndata_zarr(path := tmp_path / "a", CSR, "csr", chunks=(4,), shards=(16,))
    np.testing.assert_allclose(streamsor.svd(path, 3).s, lapack(MATRIX)[:3], rtol=1e-3)
    before = (source := open_source(path)).stamp()
    zarr.open_array(path / "X/data")[:] = np.random.default_rng(0).random(len(CSR["data"]))
    assert source.stamp() != before


@pytest.mark.parametrize("write", [files.h5ad, files.anndata_zarr])
def test_anndata_s_other_matrices_and_its_mark_of_logarithms(tmp_path, write):
    names = ["X", "layers/counts", "raw/X", "raw.X", "obsp/distances"]
    for factor, name in enumerate(names, 1):
        write(path := tmp_path / "a", compressed(factor * MATRIX, "csr"), "csr", name=name)
    root = h5py.File(path, "a") if write is files.h5ad else zarr.open_group(path)
    root.create_group("uns/log1p")
    del root
    assert open_source(path).traits.logged
    for factor, name in enumerate(names, 1):
        source = open_source(path, name)
        assert source.traits.logged == (name == "X")
        assert_array_equal(values_of(source), factor * MATRIX)
    with pytest.raises(InputError, match=r"raw/X  \(12 x 8 float64, sparse CSR\)"):
        open_source(path, "layers/spliced")


def test_a_dense_x_is_marked_as_logarithms_too(tmp_path):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        file.attrs["encoding-type"] = "anndata"
        file["X"] = file["layers/counts"] = MATRIX
        file.create_group("uns/log1p")
    assert open_source(path).traits.logged and not open_source(path, "layers/counts").traits.logged


@pytest.mark.parametrize("name", ["", "some/where"])
@pytest.mark.parametrize("container", ["hdf5", "zarr"])
def test_a_bare_group_is_oriented_by_its_indptr_unless_it_is_square(tmp_path, container, name):
    def written(matrix, layout, marks):
        path = tmp_path / f"{len(matrix)}{layout}{marks}"
        root = h5py.File(path, "w") if container == "hdf5" else zarr.open_group(path)
        group = root.create_group(name) if name else root
        files.fill(group, compressed(matrix, layout), layout, marks)
        return path

    for layout in files.BOTH:
        assert_array_equal(dense(written(MATRIX, layout, None)), MATRIX)
    assert_array_equal(dense(written(MATRIX[:8], "csc", "new")), MATRIX[:8])
    with pytest.raises(InputError, match="square.*CSR or CSC.*encoding-type"):
        dense(written(MATRIX[:8], "csc", None))


def test_marks_that_disagree_or_are_unknown(tmp_path):
    files.h5ad(path := tmp_path / "a", CSR, "csr")
    with h5py.File(path, "a") as file:
        file["X"].attrs["h5sparse_format"] = "csc"
    with pytest.raises(InputError, match="marked as both csc and csr"):
        dense(path)
    files.h5ad(path := tmp_path / "b", CSR, "coo", "old")
    with pytest.raises(InputError, match="layout 'coo'"):
        dense(path)


def test_10x_genomes_and_types_of_feature(tmp_path):
    square = compressed(MATRIX[:8], "csr")
    files.tenx(path := tmp_path / "old.h5", square, "csr", name="hg19")
    assert_array_equal(dense(path), MATRIX[:8])
    files.tenx(path, CSR, "csr", name="mm10")
    with pytest.raises(InputError, match=r"(?s)--dataset.*hg19.*mm10"):
        dense(path)
    assert_array_equal(dense(path, "mm10"), MATRIX)
    genes = ["Gene Expression"] * 6
    files.tenx(path := tmp_path / "genes.h5", CSR, "csr", types=genes)
    assert open_source(path).traits.format == "10x HDF5" and not open_source(path).traits.notes
    files.tenx(path := tmp_path / "mixed.h5", CSR, "csr", types=genes + ["Antibody Capture"] * 2)
    assert_array_equal(dense(path), MATRIX[:, :6])
    assert_array_equal(dense(path, "matrix/Antibody Capture"), MATRIX[:, 6:])
    assert_array_equal(dense(path, "matrix"), MATRIX)
    assert pickle.loads(pickle.dumps(open_source(path))).shape == (len(MATRIX), 6)
    files.tenx(plain := tmp_path / "plain.h5", compressed(MATRIX[:, :6], "csr"), "csr")
    for both in ([path, plain], [plain, path]):
        with pytest.warns(streamsor.InputWarning, match="frames of both are used"):
            result = streamsor.svd(both, 6)
            rebuilt = result.transform(both) @ result.Vt
        np.testing.assert_allclose(rebuilt, np.vstack([MATRIX[:, :6]] * 2), atol=1e-3)
    files.tenx(path := tmp_path / "odd.h5", CSR, "csr", types=[*genes, "Antibody Capture"])
    with pytest.raises(InputError, match="types of 7 features.*--dataset matrix"):
        dense(path)


@pytest.mark.parametrize("dtype", ["?", "i2", "f4", "c16"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_s_own_archives(tmp_path, layout, dtype):
    matrix = (MATRIX * (1j if dtype == "c16" else 1)).astype(dtype)
    stored = scipy.sparse.bsr_array(matrix, blocksize=(3, 2)).asformat(layout)
    scipy.sparse.save_npz(path := tmp_path / "a.npz", stored, compressed=dtype != "f4")
    source = pickle.loads(pickle.dumps(open_source(path)))
    assert source.dtype == dtype
    assert_array_equal(values_of(source), matrix)


def test_archives_that_others_write(tmp_path):
    np.savez(path := tmp_path / "a.npz", **compressed(MATRIX, "csc"), features=MATRIX + 1)
    assert_array_equal(dense(path), MATRIX)
    assert_array_equal(dense(path, "features"), MATRIX + 1)
    np.savez(path, **compressed(MATRIX[:8], "csc"))
    with pytest.raises(InputError, match="square"):
        dense(path)
    parts = {"coords": np.nonzero(MATRIX), "data": MATRIX[MATRIX != 0], "shape": MATRIX.shape}
    np.savez(path, **parts, fill_value=0.0)
    assert_array_equal(dense(path), MATRIX)
    np.savez(path, **parts, fill_value=np.nan)
    with pytest.raises(InputError, match="not zero"):
        dense(path)
    files.npz(path, CSR | {"data": CSR["data"].astype(object)}, "csr")
    with pytest.raises(InputError, match="never unpickled"):
        dense(path)


def test_a_large_deflated_archive_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr("streamsor.formats.npz.deflated.WHOLE_BYTES", 0)
    files.npz(path := tmp_path / "a.npz", CSR, "csr", np.savez_compressed)
    source, buffers = open_source(path), Buffers()
    assert source.traits.sequential
    for row in (*range(12), 3):
        assert_array_equal(source.read((slice(row, row + 1), slice(0, 8)), buffers)[0], MATRIX[row])


@pytest.mark.parametrize("layout", ["coo", "bsr", "dia", "4", "5"])
def test_a_matrix_that_is_read_whole_declares_its_memory(tmp_path, layout):
    offsets = range(-5, 6)
    matrix = scipy.sparse.diags_array(
        [1, 2] * 5 + [3], offsets=offsets, shape=(4000, 4000), dtype="i2"
    )
    if layout.isdigit():
        scipy.io.savemat(path := tmp_path / "a.mat", {"a": matrix.tocsc()}, format=layout)
    else:
        scipy.sparse.save_npz(path := tmp_path / "a.npz", matrix.asformat(layout))
    source = open_source(path)
    _, peak = peak_of(lambda: source.lines(slice(0, 1), Buffers()))
    assert peak < source.traits.resident < 4 * peak
    assert len(pickle.dumps(source)) < 50_000


def test_matlab_73_complex_logical_and_all_zero(tmp_path):
    parts = compressed(MATRIX * (1 + 2j), "csc")
    pairs = parts["data"].view([("real", "f8"), ("imag", "f8")])
    files.matlab_73(path := tmp_path / "a.mat", parts | {"data": pairs}, "csc")
    assert_array_equal(dense(path), MATRIX * (1 + 2j))
    files.matlab_73(path, compressed((MATRIX > 0).astype("u1"), "csc"), "csc", "logical")
    assert_array_equal(dense(path), MATRIX > 0)
    files.matlab_73(path, {"shape": [12, 8], "indptr": np.zeros(9, "u8")}, "csc")
    assert_array_equal(dense(path), 0 * MATRIX)


@pytest.mark.parametrize("version", ["4", "5"])
def test_matlab_as_scipy_writes_it(tmp_path, version):
    wanted = {"real": MATRIX, "z": MATRIX * (1 + 2j), "flags": MATRIX > 0, "zero": 0 * MATRIX}
    variables = {name: scipy.sparse.csc_array(each) for name, each in wanted.items()}
    variables |= {"full": MATRIX * 1j, "words": "text"}
    scipy.io.savemat(path := tmp_path / "a.mat", variables, format=version)
    for name, matrix in (wanted | {"full": MATRIX * 1j}).items():
        assert_array_equal(dense(path, name), matrix)
    with pytest.raises(InputError, match="is text"):
        dense(path, "words")


def test_files_that_matlab_wrote():
    paths = sorted((Path(scipy.io.matlab.__file__).parent / "tests/data").glob("*sparse*.mat"))
    if not paths:
        pytest.skip("this SciPy was installed without its tests")
    for path in paths:
        (matrix,) = filter(scipy.sparse.issparse, scipy.io.loadmat(path).values())
        assert_array_equal(dense(path), matrix.toarray())


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_matrix_market_is_refused_with_a_remedy(tmp_path, pack):
    text = b"%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 1 5\n"
    (path := tmp_path / "matrix.mtx").write_bytes(pack(text))
    with pytest.raises(InputError, match="MatrixMarket.*mmread.*save_npz"):
        streamsor.open(path)


@pytest.mark.parametrize("kind", ["h5ad", "npz", "matlab 5"])
def test_a_sparse_mask_is_read_dense(tmp_path, kind):
    WRITERS[kind][0](path := tmp_path / "a", compressed(MATRIX, "csc"), "csc")
    assert_array_equal(read_small(Location.of(path), None)[0], MATRIX)


def test_info_describes_it(tmp_path, cli):
    files.h5ad(path := tmp_path / "a.h5ad", CSR, "csr")
    files.h5ad(path, CSR, "csr", name="raw/X")
    assert "12 x 8 float64, sparse CSR" in cli("info", path).stdout


def test_a_folder_of_matrixmarket_text_gets_advice(tmp_path):
    for name in ("matrix.mtx.gz", "barcodes.tsv.gz"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="MatrixMarket.*mmread"):
        streamsor.open(tmp_path)
