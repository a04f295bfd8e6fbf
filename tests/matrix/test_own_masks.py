"""Masks that are named inside the input, and the note on one that is not used."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from helpers import lapack

import streamsor
from streamsor import InputError
from streamsor.matrix.operator import view_of

COUNTS = np.random.default_rng(0).poisson(0.8, (30, 12)).astype("f4")
KEPT = np.arange(12) % 3 == 0
GENES = np.array([f"g{i}" for i in range(12)], "S")
MASK = "var/highly_variable"

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")


def write(path, *, kept=KEPT, genes=GENES, old=False, sparse=False):
    """AnnData's layout, with a categorical column whose codes look like a mask."""
    codes, cells = KEPT.astype("i1"), np.array([f"{path.stem}{i}" for i in range(30)], "S")
    matrix = scipy.sparse.csr_array(COUNTS)
    parts = {f"X/{name}": getattr(matrix, name) for name in ("data", "indices", "indptr")}
    arrays = parts if sparse else {"X": COUNTS}
    attrs = {"X": {"encoding-type": "csr_matrix", "shape": [30, 12]}} if sparse else {}
    if old:
        names = "index,highly_variable,kind"
        arrays["obs"] = np.rec.fromarrays([cells], names="index")
        arrays["var"] = np.rec.fromarrays([genes, kept, codes], names=names)
        arrays["raw.var"] = np.rec.fromarrays([genes[:5], ~kept[:5], codes[:5]], names=names)
        arrays |= {"raw.X": COUNTS[:, :5], "uns/kind_categories": genes[:2]}
    else:
        arrays |= {"obs/_index": cells, "var/id": genes, MASK: kept, "raw/X": COUNTS[:, :5]}
        arrays |= {"raw/var/_index": genes[:5], "raw/var/highly_variable": ~kept[:5]}
        arrays |= {"var/kind/codes": codes, "var/kind/categories": genes[:2]}
        arrays |= {"var/earlier": codes, "var/__categories/earlier": genes[:2]}
        arrays |= {"var/gaps/values": np.ones(12, bool), "var/gaps/mask": ~kept}
        attrs["/"] = {"encoding-type": "anndata"}
        attrs["var"] = {"_index": "id", "column-order": ["highly_variable", "kind", "gaps"]}
    is_zarr = path.suffix == ".zarr"
    root = zarr.open_group(path, mode="w", zarr_format=3 - old) if is_zarr else h5py.File(path, "w")
    for name, values in arrays.items():
        (root.create_array if is_zarr else root.create_dataset)(name, data=np.asarray(values))
    for name, values in attrs.items():
        (root if name == "/" else root[name]).attrs.update(values)
    if not is_zarr:
        root.close()
    return path


def kept_by(data, name, dataset=None):
    return ~view_of(streamsor.open(data, dataset).select(columns=name)).masked


def scanpy_notes(*arguments, **options):
    return [note for note in streamsor.svd(*arguments, 2, **options).notes if "scanpy" in note]


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_a_column_of_var(tmp_path, suffix, old):
    path = write(tmp_path / f"a{suffix}", old=old, sparse=not old)
    selected = streamsor.open(path).select(columns=MASK)
    np.testing.assert_allclose(streamsor.svd(selected, 2).s, lapack(COUNTS[:, KEPT])[:2], rtol=1e-3)
    raw = "raw.X" if old else "raw/X"
    np.testing.assert_array_equal(kept_by(path, f"raw/{MASK}", raw), ~KEPT[:5])
    for name in ["var/kind"] if old else ["var/kind", "var/kind/codes", "var/earlier"]:
        for given in (name, f"{path}:{name}"):
            with pytest.raises(InputError, match="holds categories"):
                kept_by(path, given)
    for name in ("var/hv", "highly_variable", f"{path}:var/hv"):
        with pytest.raises(InputError, match=f"Its masks are:\n  {MASK}\n  (raw|var/gaps$)"):
            kept_by(path, name)
    if not old:
        np.testing.assert_array_equal(kept_by(path, "var/gaps"), KEPT)
    [note] = scanpy_notes(path)
    assert "all 12 genes" in note and "only the 4" in note and f"--columns {MASK}" in note
    assert f"--columns raw/{MASK}" in scanpy_notes(path, dataset=raw)[0]
    assert not scanpy_notes(selected) and not scanpy_notes(path, frame_axis=1)


@pytest.mark.parametrize("old", [False, True])
def test_another_file_s_mask_needs_the_same_genes(tmp_path, old):
    path = write(tmp_path / "a.h5ad", sparse=old)
    other = write(tmp_path / "b.h5ad", kept=~KEPT, old=old)
    np.testing.assert_array_equal(kept_by(path, f"{other}:{MASK}"), ~KEPT)
    for genes, message in [(GENES[::-1], "another order"), (np.char.upper(GENES), "other values")]:
        other = write(tmp_path / f"{message}.h5ad", genes=genes, old=old)
        with pytest.raises(InputError, match=message):
            kept_by(path, f"{other}:{MASK}")


def test_joined_files_must_agree(tmp_path):
    paths = [write(tmp_path / f"{name}.h5ad") for name in "ab"]
    np.testing.assert_array_equal(kept_by(paths, MASK), KEPT)
    assert len(scanpy_notes(paths)) == 1
    paths.append(write(tmp_path / "c.h5ad", kept=~KEPT))
    with pytest.raises(InputError, match="c.h5ad differs from that in .*a.h5ad"):
        kept_by(paths, MASK)
    assert not scanpy_notes(paths)
    with pytest.warns(streamsor.InputWarning), pytest.raises(InputError, match="not every part"):
        streamsor.concat([paths[0], COUNTS]).select(columns=MASK)


def test_a_mask_that_keeps_all_needs_no_note(tmp_path):
    assert not scanpy_notes(write(tmp_path / "a.h5ad", kept=np.ones(12, bool)))


def test_a_variable_of_netcdf_unless_a_file_has_its_name(tmp_path, monkeypatch):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, length in (("time", 30), ("y", 3), ("x", 4)):
            file.createDimension(name, length)
        file.createVariable("sst", "f", ("time", "y", "x"))[:] = COUNTS.reshape(30, 3, 4)
        file.createVariable("sea", "b", ("x", "y"))[:] = KEPT.reshape(3, 4).T
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(kept_by("a.nc", "sea", "sst"), KEPT)
    with pytest.raises(FileNotFoundError, match=r"no file see.*\n  sea  \(4 x 3 int8\)$"):
        kept_by("a.nc", "see", "sst")
    with open("sea", "wb") as file:
        np.save(file, ~KEPT)
    np.testing.assert_array_equal(kept_by("a.nc", "sea", "sst"), ~KEPT)


def test_the_command(tmp_path, cli):
    path = write(tmp_path / "a.h5ad", sparse=True)
    assert cli("pca", path, "-k", 2, "-o", tmp_path / "all.h5").stderr.count("scanpy") == 1
    said = cli("pca", path, "-k", 2, "--columns", MASK, "-o", tmp_path / "some.h5").stderr
    centred = COUNTS[:, KEPT] - COUNTS[:, KEPT].mean(axis=0)
    assert "scanpy" not in said
    np.testing.assert_allclose(streamsor.load(tmp_path / "some.h5").s, lapack(centred)[:2], 1e-3)
