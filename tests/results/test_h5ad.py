"""The `.h5ad` output, and the names of cells and genes on their way to it."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
import zarr
from helpers import decaying

import streamsor
from streamsor import InputError, InputWarning
from streamsor.common import words
from streamsor.common.lazy_array import LazyArray
from streamsor.matrix.operator import view_of

X = decaying(90, 60, "f4")
CELLS = [f"é细{row}" for row in range(90)]
GENES = [f"g{column}" for column in range(60)]


def put(root, path, values):
    values = np.asarray(values)
    is_text = values.dtype.kind == "U"
    if isinstance(root, h5py.File):
        root[path] = values.astype(h5py.string_dtype()) if is_text else values
    else:
        dtype = str if is_text else values.dtype
        root.create_array(path, shape=values.shape, dtype=dtype)[...] = values


def put_sparse(root, path, values, **attrs):
    matrix = scipy.sparse.csr_array(values)
    for name in ("data", "indices", "indptr"):
        put(root, f"{path}/{name}", getattr(matrix, name))
    root[path].attrs.update(attrs)


def put_table(root, path, names, style):
    if style == "records":
        records = [(name.encode(), 1.0) for name in names]
        put(root, path, np.array(records, [("index", "S12"), ("other", "f4")]))
        return
    if style == "categorical":
        put(root, f"{path}/id/categories", names[::-1])
        put(root, f"{path}/id/codes", np.arange(len(names))[::-1])
    else:
        put(root, f"{path}/id/values" if style == "nullable" else f"{path}/id", names)
    root[path].attrs["_index"] = "id"


def annotated(path, values=X, cells=CELLS, genes=GENES, style="plain"):
    is_zarr = path.suffix == ".zarr"
    root = zarr.open_group(path, mode="w", zarr_format=2) if is_zarr else h5py.File(path, "w")
    if style != "records":
        root.attrs["encoding-type"] = "anndata"
    for name, part in (("X", values), ("layers/a", values), ("raw/X", values[:, :2])):
        put_sparse(root, name, part, **{"encoding-type": "csr_matrix", "shape": part.shape})
    for name, names in (("obs", cells), ("var", genes), ("raw/var", ["r0", "r1"])):
        put_table(root, name, names, style)
    if not is_zarr:
        root.close()
    return path


def names_of(*arguments):
    operator = streamsor.open(*arguments)
    labels = pickle.loads(pickle.dumps(view_of(operator).labels))()
    return {name: list(each.values) for name, each in labels.coords.items()}


def stored(path, name):
    with h5py.File(path) as file:
        return file[name].asstr()[...].tolist() if file[name].dtype == object else file[name][()]


def assert_same(loaded, result):
    np.testing.assert_allclose(loaded.U, result.U, rtol=np.finfo(result.U.dtype).eps)
    for name in ("s", "Vt", "mean", "scale", "weights"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name), strict=True)
    assert (loaded.steps, loaded.input_shape) == (result.steps, result.input_shape)


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize("style", ["plain", "nullable", "categorical", "records"])
def test_sparse_anndata_has_names(tmp_path, suffix, style):
    path = annotated(tmp_path / f"a{suffix}", style=style)
    assert names_of(path) == names_of(path, "layers/a") == {"obs": CELLS, "var": GENES}
    assert names_of(path, "raw/X") == {"obs": CELLS, "var": ["r0", "r1"]}


@pytest.mark.parametrize(
    "places", [("matrix", "features/name", "features/id"), ("mm10", "gene_names", "genes")]
)
def test_10x_has_barcodes_symbols_and_ids(tmp_path, places):
    group, symbols, ids = places
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        put_sparse(file, group, X[:2, :3])
        file[f"{group}/shape"] = [3, 2]
        file[f"{group}/barcodes"] = np.array([b"AC-1", b"G\xff-1"])
        file[f"{group}/{symbols}"] = np.array([b"A", b"B", b"A"])
        file[f"{group}/{ids}"] = np.array([b"E1", b"E2", b"E3"])
    streamsor.svd(path, 1, output=(output := tmp_path / "a.h5ad"))
    assert stored(output, "obs/_index") == ["AC-1", "G\\xff-1"]
    assert stored(output, "var/_index") == ["A", "B", "A"]
    assert stored(output, "var/gene_ids") == ["E1", "E2", "E3"]
    if group == "matrix":
        types = [b"Gene Expression", b"Peaks", b"Gene Expression"]
        with h5py.File(path, "a") as file:
            file["matrix/features/feature_type"] = types
        result = streamsor.svd(path, 1, output=output, overwrite=True)
        assert stored(output, "var/gene_ids") == ["E1", "E3"]
        np.testing.assert_allclose(result.s, np.linalg.norm(X[:2, [0, 2]], 2), rtol=1e-5)


def test_the_places_are_scanpys_and_the_result_comes_back(tmp_path, cli):
    kept = np.arange(60) % 3 > 0
    data = streamsor.open(annotated(tmp_path / "a.h5ad")).select(columns=kept)
    output = tmp_path / "pca.h5ad"
    result = streamsor.svd(data, 4, center=True, scale=True, tol=1e-5, output=output)
    used = X[:, kept].astype(float)
    used = (used - used.mean(0)) / result.scale[kept]
    s = np.linalg.svd(used, compute_uv=False)
    loadings = stored(output, "varm/PCs")
    assert not loadings[~kept].any()
    np.testing.assert_allclose(stored(output, "obsm/X_pca"), used @ loadings[kept], atol=0.05)
    np.testing.assert_allclose(stored(output, "uns/pca/variance"), s[:4] ** 2 / 89, rtol=1e-3)
    shares = s[:4] ** 2 / (s**2).sum()
    np.testing.assert_allclose(stored(output, "uns/pca/variance_ratio"), shares, rtol=1e-3)
    assert (stored(output, "var/highly_variable") == kept).all()
    assert (stored(output, "obs/_index"), stored(output, "var/_index")) == (CELLS, GENES)
    with h5py.File(output) as file:
        assert set(file) == {"obs", "var", "obsm", "varm", "uns"}
        assert list(file["var"].attrs["column-order"]) == ["highly_variable"]
        assert file.visititems(lambda _, item: "encoding-type" not in item.attrs or None) is None
    assert_same(streamsor.load(output), result)

    new = annotated(tmp_path / "new.zarr", X[:5], CELLS[:5])
    cli("transform", output, new, "-o", tmp_path / "new.h5ad")
    assert stored(tmp_path / "new.h5ad", "obs/_index") == CELLS[:5]
    scores = stored(tmp_path / "new.h5ad", "obsm/X_pca")
    np.testing.assert_array_equal(scores, result.transform(new))
    np.testing.assert_allclose(scores, used[:5] @ loadings[kept], atol=1e-5)
    with pytest.raises(InputError, match="another order of 'var'"):
        result.transform(annotated(tmp_path / "b.h5ad", genes=GENES[::-1]))
    with pytest.raises(InputError, match="inputs are never written to"):
        result.save(tmp_path / "a.h5ad", overwrite=True)
    with h5py.File(output, "r+") as file:
        del file["uns/streamsor/left_out"]
    with pytest.raises(InputError, match="incomplete"):
        streamsor.load(output)


def test_vectors_of_zero_values_come_back(tmp_path):
    result = streamsor.svd(X, 4)
    result.s[2:] = 1e-44, 0
    result.save(tmp_path / "a.h5ad")
    assert_same(streamsor.load(tmp_path / "a.h5ad"), result)


def test_a_stack_with_missing_rows_and_few_columns(tmp_path):
    stack = X[:, :12].reshape(9, 10, 3, 4).copy()
    stack[0, 1] = np.nan
    result = streamsor.svd(stack, 3, frame_axis=(0, 1), weights=np.full((3, 4), 2.0))
    result.save(output := tmp_path / "a.h5ad")
    assert_same(streamsor.load(output), result)
    assert stored(output, "obs/_index") == list(map(str, range(90)))
    np.testing.assert_allclose(stored(output, "X"), result.U * result.s @ result.Vt, atol=1e-6)


def test_lazy_factors_are_streamed_by_a_cluster(tmp_path, client):
    np.save(path := tmp_path / "a.npy", np.random.default_rng(0).random((100_000, 12), "f4"))
    output = tmp_path / "a.h5ad"
    with streamsor.svd(path, 10, memory="6MB", output=output, client=client) as result:
        assert isinstance(result.U, LazyArray)
        loaded = streamsor.load(output, memory="4MB")
        assert isinstance(loaded.U, LazyArray)
        assert_same(loaded, result)


def test_what_it_cannot_hold_is_refused_before_any_pass(tmp_path):
    output, data, turned = tmp_path / "a.h5ad", streamsor.open(X), streamsor.open(X * 1j)
    calls = {
        "complex values": lambda: streamsor.svd(turned, 2, output=output),
        "rpca": lambda: streamsor.rpca(data, output=output),
        "'components'": lambda: streamsor.svd(data, 2, output=output, parts="components"),
        "hold frames": lambda: streamsor.convert(data, output),
        "cannot hold frames": lambda: streamsor.svd(X, 2).reconstruct(output=output),
    }
    for message, call in calls.items():
        with pytest.raises(InputError, match=message):
            call()
    assert not (data.passes or turned.passes or output.exists())


def test_names_that_are_lost_or_repeated_are_reported(tmp_path):
    first, short = annotated(tmp_path / "a.h5ad"), annotated(tmp_path / "b.h5ad", cells=CELLS[1:])
    with pytest.warns(InputWarning, match="the rows of .* are numbered"):
        streamsor.svd(short, 2, output=tmp_path / "out.h5ad")
    with pytest.warns(InputWarning, match="b.h5ad does not name its rows"):
        streamsor.open([first, short])
    again = annotated(tmp_path / "c.h5ad", X[:4], ["new", "new", *CELLS[:2]])
    with pytest.warns(InputWarning, match="has the name of 2 rows"):
        assert names_of([first, again])["obs"] == [*CELLS, "new", "new", *CELLS[:2]]


def test_many_names_stay_packed_and_in_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(words, "_LARGEST_PLAIN", 1000)
    monkeypatch.setattr("streamsor.formats.labels.variable.LARGEST_COORDINATE", 1000)
    monkeypatch.setattr("streamsor.matrix.joining.rows.LARGEST_COORDINATE", 1000)
    values, cells = decaying(20_000, 3), [f"ÅCGT-{row}" for row in range(20_000)]
    parts = {"a.h5ad": slice(9000), "b.zarr": slice(9000, None)}
    paths = [annotated(tmp_path / n, values[i], cells[i], GENES[:3]) for n, i in parts.items()]
    frames = np.flatnonzero(np.random.default_rng(0).random(20_000) < 0.6)
    wanted = [cells[row] for row in frames]
    result = streamsor.svd(streamsor.open(paths).select(frames=frames), 2)
    assert isinstance(result._backing.labels.coords["obs"].values, words.Words)
    for suffix in (".h5", ".nc", ".zarr", ".h5ad"):
        result.save(path := tmp_path / f"out{suffix}")
        result = streamsor.load(path)
    assert stored(path, "obs/_index") == stored(tmp_path / "out.nc", "obs") == wanted
    assert xarray.open_zarr(tmp_path / "out.zarr").obs.values.tolist() == wanted
    assert result.to_xarray().obs.values.tolist() == wanted
    result.save(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").obs.tolist() == wanted
    table = pd.DataFrame(values, cells, list("xyz"))
    table.to_parquet(tmp_path / "table")
    assert names_of(table)["index"] == names_of(tmp_path / "table")["index"] == cells


def test_info_lists_an_output(tmp_path, cli):
    streamsor.svd(X, 3, output=(output := tmp_path / "pca.h5ad"))
    assert "obsm/X_pca  90 x 3" in cli("info", output).stdout
