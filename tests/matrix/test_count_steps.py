"""`normalized`, `log1p` and `top_variable`: their refusals, their order, and their results."""

import json

import h5py
import numpy as np
import pytest
from helpers import lapack
from scipy import sparse
from sparse_cases import counts, most_variable, normalized, standardised, write_h5ad

import streamsor

KINDS = [np.asarray, sparse.csr_array, sparse.csc_array]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("value", [-1, -2.5, -np.inf])
def test_log1p_refuses_a_value_with_its_position(kind, value):
    dense = counts(3000, 70)
    dense[2917, 61], dense[3, 3] = value, -0.99
    logged = streamsor.open(kind(dense)).log1p()
    for operator in (logged, logged.top_variable(5)):
        with pytest.raises(streamsor.InputError, match=f"gets {value} at row 2917, column 61 of"):
            streamsor.svd(operator, 2, memory="4MB")
    spared = streamsor.open(kind(dense)).select(columns=np.arange(70) != 61).log1p()
    result = streamsor.svd(spared, 2, tol=1e-9)
    wanted = np.log1p(np.delete(dense, 61, axis=1))
    np.testing.assert_allclose(result.s, lapack(wanted)[:2], rtol=1e-8)
    np.testing.assert_allclose(result.transform(kind(dense)), result.U * result.s, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("row", "total"), [([1, -3], -2), ([2, -2], 0)])
def test_normalized_refuses_a_row_that_is_not_counts(kind, row, total):
    dense = counts(50, 20)
    dense[31] = np.pad(row, (0, 18))
    with pytest.raises(streamsor.InputError, match=f"row 31 of .* add up to {total},"):
        streamsor.svd(streamsor.open(kind(dense)).normalized(1), 2)


def test_bad_arguments_and_orders_are_refused():
    operator = streamsor.open(counts(20, 16).reshape(20, 4, 4))
    for total in (0, -1, np.inf, np.nan, None, "1", True):
        with pytest.raises(streamsor.InputError, match="total of a row must be a number above 0"):
            operator.normalized(total)
    for count in (0, 2.5, None):
        with pytest.raises(streamsor.InputError, match="top_variable must be a whole number"):
            operator.top_variable(count)
    with pytest.raises(streamsor.InputError, match="log1p needs real values"):
        streamsor.open(np.ones((3, 3), complex)).log1p()
    chosen = operator.log1p().top_variable(8)
    for later in (lambda: chosen.normalized(1), lambda: chosen.binned(2)):
        with pytest.raises(streamsor.InputError, match="cannot follow top_variable"):
            later()
    with pytest.raises(streamsor.InputError, match="apply top_variable to the whole"):
        streamsor.concat([chosen, chosen])
    with pytest.raises(streamsor.InputError, match="no column .* is left after top_variable"):
        streamsor.svd(streamsor.open(np.ones((9, 5))).top_variable(2), 1)


@pytest.mark.parametrize("kind", KINDS)
def test_top_variable_takes_its_values_for_logarithms(kind):
    dense = counts(200, 90)
    logarithms = np.log1p(dense)
    result = streamsor.svd(streamsor.open(kind(logarithms)).top_variable(30), 2)
    assert (np.isfinite(result.Vt[0]) == most_variable(logarithms, 30)).all()
    everything = streamsor.svd(streamsor.open(kind(logarithms)).top_variable(500), 2)
    assert f"kept {dense.any(axis=0).sum()} columns and not 500" in everything.notes[0]
    dense[5, 6] = 200
    with pytest.warns(streamsor.InputWarning, match="whole numbers"):
        operator = streamsor.open(kind(dense.astype(int))).top_variable(30)
    with pytest.raises(streamsor.InputError, match="row .* holds .* Apply log1p first"):
        streamsor.svd(operator, 2)


def test_steps_on_a_stack_with_land_and_a_missing_frame():
    dense = counts(40, 24, depth=2)
    sea = np.delete(np.delete(dense, 9, axis=0), 5, axis=1)
    logarithms = np.log1p(normalized(sea, 30))
    dense[9], dense[:, 5] = np.nan, np.nan
    operator = streamsor.open(dense.reshape(40, 4, 6)).normalized(30).log1p().top_variable(10)
    wanted = lapack(logarithms[:, most_variable(logarithms, 10)])[:3]
    np.testing.assert_allclose(streamsor.svd(operator, 3).s, wanted, rtol=1e-9)


def test_parts_that_were_normalized_apart_take_one_pass_together():
    first, second, kept = counts(30, 12), counts(20, 12, 1), np.arange(12) > 2
    parts = [
        streamsor.open(sparse.csc_array(first)).normalized(5),
        streamsor.open(sparse.csc_array(second)).select(columns=kept).normalized(7),
    ]
    with pytest.warns(streamsor.InputWarning, match="left out of all"):
        joined = streamsor.concat(parts)
    result = streamsor.svd(joined, 3, method="sor")
    wanted = np.vstack([normalized(first, 5), normalized(second, 7, kept)])[:, kept]
    np.testing.assert_allclose(result.s, lapack(wanted)[:3], rtol=1e-12)
    assert result.passes == parts[0].passes == parts[1].passes == 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("suffix", [".h5", ".h5ad"])
def test_a_saved_result_gives_new_data_each_step_once(kind, suffix, tmp_path):
    old, new, mask = counts(200, 50), counts(60, 50, 1), np.arange(50) % 7 > 0
    steps = streamsor.open(kind(old)).select(columns=mask).normalized(100).log1p().top_variable(20)
    streamsor.svd(steps, 3, scale=True, output=tmp_path / f"fit{suffix}")
    fit = streamsor.load(tmp_path / f"fit{suffix}")
    kept = np.isfinite(fit.mean)
    standard = (np.log1p(normalized(new, 100, mask)) - fit.mean) / fit.scale
    plain = streamsor.open(kind(new))
    half = plain.select(columns=mask).normalized(100)
    for data in (kind(new), plain, half, half.log1p(), half.log1p().top_variable(20)):
        np.testing.assert_allclose(
            fit.transform(data), standard[:, kept] @ fit.Vt[:, kept].T, atol=1e-11
        )
    for data in (
        plain.log1p(),
        half.log1p().normalized(100),
        plain.normalized(99),
        plain.normalized(100),
    ):
        with pytest.raises(streamsor.InputError, match="Pass it without steps"):
            fit.transform(data)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_command(kind, cli, tmp_path):
    dense, flags = (
        counts(300, 80, dtype="f4"),
        ["--normalize", "1e4", "--log1p", "--scale", "-k", 5],
    )
    logarithms, marked = np.log1p(normalized(dense.astype(float), 1e4)), np.arange(80) % 2 == 0
    path = write_h5ad(tmp_path / "cells.h5ad", kind(dense))
    with h5py.File(path, "a") as file:
        file["var/highly_variable"] = marked
    before = path.read_bytes()
    for choice, kept in (
        (["--top-variable", 30], most_variable(logarithms, 30)),
        (["--columns", "var/highly_variable"], marked),  # the totals are still those of all genes
        ([], np.ones(80, bool)),
    ):
        said = cli(
            "pca", path, *flags, *choice, "-o", tmp_path / "pca.h5ad", "--overwrite", "--json"
        )
        assert ("highly_variable" in str(json.loads(said.stdout)["notes"])) == (not choice)
        wanted = lapack(standardised(logarithms[:, kept], scale=True))[:5] ** 2 / 299
        cli("transform", tmp_path / "pca.h5ad", path, "-o", tmp_path / "scores.npy", "--overwrite")
        with h5py.File(tmp_path / "pca.h5ad") as file:
            np.testing.assert_allclose(file["uns/pca/variance"][:], wanted, rtol=1e-3)
            np.testing.assert_allclose(
                np.load(tmp_path / "scores.npy"), file["obsm/X_pca"], atol=1e-3
            )
    assert "sparse" in cli("info", path, *flags[:3], "--top-variable", 30).stdout
    assert path.read_bytes() == before


def test_logarithms_that_are_logged_again_bring_a_warning(tmp_path):
    path = write_h5ad(tmp_path / "cells.h5ad", sparse.csr_array(counts(30, 20)))
    with h5py.File(path, "a") as file:
        file.create_group("uns/log1p")
    with pytest.warns(streamsor.InputWarning, match="logarithms already"):
        streamsor.open(path).log1p()
    fit = streamsor.svd(streamsor.open(counts(30, 20)).log1p(), 2)
    with pytest.warns(streamsor.InputWarning, match="logarithms already"):
        fit.transform(path)
