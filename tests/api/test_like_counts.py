"""New counts meet a result: its array, its steps, its genes, and what a join records of them."""

import h5py
import numpy as np
import pytest
from scipy import sparse
from sparse_cases import counts, normalized, write_h5ad

import streamsor
from streamsor import InputError, InputWarning
from streamsor.estimators import TruncatedSVD

FIRST, SECOND = counts(300, 80), counts(200, 80, seed=1)
KEPT = np.arange(80) > 3


def stepped(dense, **how):
    return streamsor.open(sparse.csr_array(dense), **how).normalized(1e4).log1p()


def scores(result, dense):
    return np.log1p(normalized(dense, 1e4)) @ np.nan_to_num(result.Vt).T


def test_a_join_records_the_steps_that_its_parts_share():
    result = streamsor.svd(streamsor.concat([stepped(FIRST), stepped(SECOND.T, frame_axis=1)]), 3)
    np.testing.assert_allclose(result.transform(FIRST), scores(result, FIRST), atol=1e-9)

    with pytest.warns(InputWarning, match="any part's mask"):
        joined = streamsor.concat([stepped(FIRST).select(columns=KEPT), stepped(SECOND)])
    result, both = streamsor.svd(joined, 3), np.vstack([FIRST, SECOND])
    for new in (both, joined):
        np.testing.assert_allclose(result.transform(new), scores(result, both), atol=1e-9)


def test_a_join_says_if_its_parts_were_treated_differently(tmp_path):
    with pytest.warns(InputWarning, match="different steps.*will not apply"):
        streamsor.concat([stepped(FIRST), np.log1p(normalized(SECOND, 1e4))])
    paths = [write_h5ad(tmp_path / name, sparse.csr_array(FIRST)) for name in ("a.h5ad", "b.h5ad")]
    with h5py.File(paths[1], "a") as file:
        file.create_group("uns/log1p")
    with pytest.warns(InputWarning, match="b.h5ad says that it holds logarithms.*a.h5ad does not"):
        streamsor.open(paths)


def test_swapped_steps_are_refused():
    result = streamsor.svd(stepped(FIRST), 3)
    with pytest.raises(InputError, match="Pass it without steps"):
        result.transform(streamsor.open(SECOND).log1p().normalized(1e4))
    # Here the first step stands for one that the fit's data had had before they were stored.
    result = streamsor.svd(streamsor.open(normalized(FIRST, 1e4)).log1p(), 3)
    np.testing.assert_allclose(result.transform(stepped(SECOND)), scores(result, SECOND), atol=1e-9)


def test_new_cells_come_from_the_layer_of_the_fit(tmp_path):
    for name, values in (("a", FIRST), ("b", SECOND), ("plain", SECOND)):
        path = write_h5ad(tmp_path / f"{name}.h5ad", sparse.csr_array(values))
        if name != "plain":
            with h5py.File(path, "a") as file:
                file["layers/double"] = 2 * values
    result = streamsor.svd(tmp_path / "a.h5ad", 3, dataset="layers/double")
    wanted = SECOND @ result.Vt.T
    np.testing.assert_allclose(result.transform(tmp_path / "b.h5ad"), 2 * wanted, atol=1e-9)
    np.testing.assert_allclose(
        result.transform(tmp_path / "b.h5ad", dataset="X"), wanted, atol=1e-9
    )
    for new in (tmp_path / "plain.h5ad", streamsor.open(tmp_path / "b.h5ad")):
        with pytest.warns(InputWarning, match="made from 'layers/double', but 'X' of"):
            np.testing.assert_allclose(result.transform(new), wanted, atol=1e-9)
    estimator = TruncatedSVD(3).fit(streamsor.open(tmp_path / "a.h5ad", "layers/double"))
    wanted = 2 * SECOND @ estimator.components_.T
    np.testing.assert_allclose(estimator.transform(tmp_path / "b.h5ad"), wanted, atol=1e-9)


def test_genes_that_have_moved_are_refused_though_one_was_renamed(tmp_path):
    def named(name, genes):
        path = write_h5ad(tmp_path / f"{name}.h5ad", sparse.csr_array(FIRST[:, : len(genes)]))
        with h5py.File(path, "a") as file:
            file["obs/_index"] = np.arange(300).astype("S")
            file["var/_index"] = np.array(genes, "S")
        return path

    genes = [f"g{number}" for number in range(80)]
    result = streamsor.svd(fitted := named("a", genes), 3)
    with pytest.raises(InputError, match="another order"):
        result.transform(moved := named("moved", [*genes[:0:-1], "new"]))
    with pytest.warns(InputWarning, match="by position"):
        result.transform(named("renamed", ["new", *genes[1:]]))
    for other in (moved, named("fewer", genes[:70])):
        with pytest.raises(InputError, match="Genes are not matched by name"):
            streamsor.open([fitted, other])
