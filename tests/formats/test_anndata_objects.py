"""AnnData objects. The library does not install beside pandas 3, so these stand in for its own."""

import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import lapack

import streamsor
from streamsor import InputError
from streamsor.common.types import whole
from streamsor.formats.objects import subset
from streamsor.matrix.operator import source_of, view_of
from streamsor.sources.sparse.checks import is_ordered
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers

COUNTS = np.random.default_rng(0).poisson(0.6, (40, 12)).astype("f4")
KEPT = np.arange(12) % 3 == 0
OBS = pd.DataFrame(index=[f"cell {i}" for i in range(40)])
VAR = pd.DataFrame({"highly_variable": KEPT}, index=[f"gene {i}" for i in range(12)])


class CSRDataset(SimpleNamespace):
    pass


class Raw(SimpleNamespace):
    pass


class AnnData:
    def __init__(self, X, file=None, var=VAR):
        self.X, self.shape, self.obs, self.var = X, COUNTS.shape, OBS, var
        self.layers, self.obsm, self.varm, self.obsp, self.varp = {}, {}, {}, {}, {}
        self.uns, self.raw, self.is_view = {}, None, False
        self.isbacked, self.filename = file is not None, file and file.filename

    def view(self, rows, columns):
        """Its X is still the whole matrix, which must not be what is read."""
        view = AnnData(self.X)
        view.__dict__.update(
            self.__dict__, is_view=True, _adata_ref=self, _oidx=rows, _vidx=columns
        )
        view.obs, view.var = self.obs.iloc[rows], self.var.iloc[columns]
        view.shape = (len(view.obs), len(view.var))
        return view


@pytest.fixture(autouse=True)
def library(monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", SimpleNamespace(AnnData=AnnData, Raw=Raw))
    monkeypatch.setitem(sys.modules, "anndata.abc", SimpleNamespace(CSRDataset=CSRDataset))


@pytest.fixture(params=["dense", "csr", "csc"])
def backed(request, tmp_path):
    layout, files = request.param, []
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        if layout == "dense":
            file["X"] = COUNTS
        else:
            matrix = scipy.sparse.csr_array(COUNTS).asformat(layout)
            for name in ("data", "indices", "indptr"):
                file[f"X/{name}"] = getattr(matrix, name)

    def opened(mode):
        files.append(file := h5py.File(tmp_path / "a.h5ad", mode))
        stored = CSRDataset(group=file["X"], format=layout, shape=COUNTS.shape)
        return AnnData(file["X"] if layout == "dense" else stored, file)

    yield opened
    for file in files:
        file.close()


def values_of(data, dataset=None):
    source = source_of(streamsor.open(data, dataset))
    return source.read(whole(source.shape), Buffers())


def test_parts_are_named_as_in_a_file():
    adata = AnnData(scipy.sparse.csr_matrix(COUNTS))
    adata.layers["counts"], adata.uns["log1p"] = 2 * COUNTS, {}
    adata.raw = Raw(X=COUNTS[:, :5], var=VAR[:5], _adata=adata)
    for data, dataset, expected in [
        (adata, None, COUNTS),
        (adata, "layers/counts", 2 * COUNTS),
        (adata, "raw/X", COUNTS[:, :5]),
        (adata.raw, None, COUNTS[:, :5]),
    ]:
        np.testing.assert_array_equal(values_of(data, dataset), expected)
        view = view_of(streamsor.open(data, dataset))
        assert view.source.traits.logged == (expected is COUNTS)
        assert view.labels().dims == ("obs", "var")
        assert list(view.labels().coords["obs"].values) == list(OBS.index)
        assert list(view.labels().coords["var"].values) == list(VAR.index[: expected.shape[1]])
    assert "raw/var/highly_variable" in streamsor.svd(adata.raw, 2).notes[0]
    with pytest.raises(InputError, match="no array 'counts'(.|\n)*layers/counts"):
        streamsor.open(adata, "counts")
    adata.var = VAR[:7]
    with pytest.raises(InputError, match="its var has 7 rows"):
        streamsor.open(adata)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_backed_object_is_streamed_and_its_file_is_an_input(backed, mode):
    adata = backed(mode)
    assert source_of(streamsor.open(adata)).traits.callers_object == (mode == "r+")
    for data in (adata, adata.X, adata.view(slice(None), slice(None))):
        np.testing.assert_allclose(streamsor.svd(data, 3).s, lapack(COUNTS)[:3], rtol=1e-3)
        with pytest.raises(InputError, match="is the input"):
            streamsor.svd(data, 2, output=adata.filename, overwrite=True)


def test_a_view_of_a_backed_object_has_only_its_own_entries(backed, monkeypatch):
    monkeypatch.setattr(subset, "_READ_BYTES", 200)
    adata, rng = backed("r"), np.random.default_rng(1)
    for rows in (slice(3, 30, 2), rng.random(40) < 0.5, rng.permutation(40), [4, 39, 4]):
        for columns in (slice(None), KEPT, rng.permutation(12), [3, 3, 1]):
            view, expected = adata.view(rows, columns), COUNTS[rows][:, columns]
            np.testing.assert_array_equal(values_of(view), expected)
            if isinstance(source := source_of(streamsor.open(view)), SparseSource):
                assert is_ordered(source.lines(slice(0, source.shape[source.axis]), Buffers()))
            result = streamsor.svd(view, 2)
            np.testing.assert_allclose(result.s, lapack(expected)[:2], rtol=1e-3, atol=1e-5)
            assert result.source is None  # the file holds another matrix
    del view._oidx
    with pytest.raises(InputError, match="to_memory"):
        streamsor.open(view)


def test_masks_come_from_the_object():
    gaps = pd.array([pd.NA if not each else True for each in KEPT], "boolean")
    var = VAR.assign(gaps=gaps, joined=gaps.astype(object), kind=pd.Categorical(KEPT), name="a")
    operator = streamsor.open(AnnData(COUNTS, var=var))
    assert "only the 4" in streamsor.svd(operator, 2).notes[0]
    for key in ("highly_variable", "gaps", "joined"):
        result = streamsor.svd(operator.select(columns=f"var/{key}"), 2)
        np.testing.assert_allclose(result.s, lapack(COUNTS[:, KEPT])[:2], rtol=1e-3)
        assert not any("scanpy" in note for note in result.notes)
    for key, message in [
        ("kind", "categories"),
        ("name", "text"),
        ("hv", "var/gaps\n  var/joined$"),
    ]:
        with pytest.raises(InputError, match=message):
            operator.select(columns=f"var/{key}")
