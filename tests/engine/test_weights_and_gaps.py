"""Weights, masks and missing rows, on every route, against LAPACK on what is left of the matrix."""

import os
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from helpers import Counting, assert_same_factors, decaying, distance, interrupted, write_h5

import streamsor
from streamsor.api.svd import route
from streamsor.engine import side
from streamsor.engine.blocks import choosing

TRIALS = int(os.environ.get("STREAMSOR_TRIALS", "120"))


def force(monkeypatch, streamed, start=None):
    """Have small matrices take the routes of large ones."""
    chosen = side.Side(streamed)
    monkeypatch.setattr(choosing, "favoured_side", lambda *_: chosen)
    monkeypatch.setattr(route, "searching_side", lambda *_: chosen)
    monkeypatch.setattr(route, "_LEAST_SHARED", 0)
    if start:
        monkeypatch.setattr(route, "best_start", lambda *_, **__: start)


@dataclass
class Case:
    clean: np.ndarray
    given: np.ndarray
    rows: np.ndarray  # these two mark what holds data
    columns: np.ndarray
    mask: np.ndarray | None
    weights: np.ndarray | None

    def operator(self, data=None):
        return streamsor.open(self.given if data is None else data).select(columns=self.mask)

    def adjusted(self, center, scale):
        values = self.clean[self.rows][:, self.columns].astype(np.result_type(self.clean, float))
        mean = values.mean(axis=0)
        values = values - mean * (center or scale)
        values /= values.std(axis=0, ddof=1) if scale else 1
        return values * (1 if self.weights is None else self.weights[self.columns]), mean


def some(rng, length):
    """All, or all but a few, or all but long stretches that may take in the first and the last."""
    kept, kind = np.ones(length, bool), rng.integers(4)
    if kind == 1:
        kept[rng.choice(length, 3)] = False
    for _ in range(2 * (kind > 1)):
        start = rng.choice([0, length - length // 3, rng.integers(length)])
        kept[start : start + length // 3] = False
    return kept


def make_case(rng, dtype, shape):
    clean = (decaying(*shape, dtype, seed=rng.integers(99)) * 30 + rng.choice([0, 50])).astype(
        dtype
    )
    rows, sea, mask = some(rng, shape[0]), some(rng, shape[1]), some(rng, shape[1])
    mask = mask if (mask & sea).sum() > 15 else np.ones(shape[1], bool)
    weights = rng.uniform(0.2, 3, shape[1]) * (rng.random(shape[1]) > rng.choice([0, 0.1]))
    given = clean.copy()
    given[~rows] = np.nan
    given[:, ~sea] = np.nan
    given[:, ~mask] = rng.choice([np.nan, np.inf, 1e30, 0], (shape[0], (~mask).sum()))
    return Case(clean, given, rows, sea & mask, mask, weights if rng.random() < 0.6 else None)


@pytest.mark.parametrize("seed", range(TRIALS))
def test_any_mixture_on_any_route(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    dtype = rng.choice(["f4", "f8", "c16"], p=[0.4, 0.5, 0.1])
    case = make_case(rng, dtype, [(700, 60), (60, 700), (200, 150)][seed % 3])
    force(monkeypatch, rng.choice(["rows", "columns"]), rng.choice(["gram", "learning", "random"]))
    center, scale = [(False, False), (True, False), (True, False), (True, True)][rng.integers(4)]
    how = {"tol": 1e-5, "cache": bool(rng.random() < 0.2)}
    if rng.random() < 0.25:
        method = str(rng.choice(["sor", "rsvd", "tsr"]))
        how = {"method": method, "core": "exact", "oversample": min(case.given.shape) - 4}
    data = [case.given, Counting(case.given, (9, 7)), da.from_array(case.given, 25)][
        rng.integers(3)
    ]
    operator = case.operator(data)
    result = streamsor.svd(
        operator, 4, center=center, scale=scale, weights=case.weights, workers=2, **how
    )

    wanted, mean = case.adjusted(center, scale)
    values = np.linalg.svdvals(wanted)
    np.testing.assert_allclose(result.s, values[:4], rtol=3e-4 if dtype == "f4" else 1e-5)
    np.testing.assert_allclose(result.norm, np.linalg.norm(wanted), rtol=1e-4)
    U, Vt = np.asarray(result.U), np.asarray(result.Vt)
    assert (np.isnan(U) == ~case.rows[:, None]).all() and (np.isnan(Vt) == ~case.columns).all()
    fit = (U[case.rows] * result.s) @ Vt[:, case.columns]
    best = np.linalg.norm(values[4:])
    assert np.linalg.norm(wanted - fit) < best * (1 + 1e-3)
    assert result.missing_rows == (~case.rows).sum()
    shares = result.explained_variance * (case.rows.sum() - 1)
    np.testing.assert_allclose(shares, result.s.astype(float) ** 2)
    if center:
        np.testing.assert_allclose(result.mean[case.columns], mean, atol=1e-4)
    if isinstance(data, Counting):
        assert data.passes == result.passes == operator.passes

    scores = np.asarray(result.transform(case.given))
    assert np.isnan(scores[~case.rows]).all()
    assert distance(scores[case.rows], wanted @ Vt[:, case.columns].conj().T) < 1e-4
    measured = result.measure_error(case.given).frobenius
    np.testing.assert_allclose(measured, np.linalg.norm(wanted - fit), rtol=1e-3)


@pytest.mark.parametrize("streamed", ["rows", "columns"])
def test_weights_are_undone_and_a_column_of_no_weight_gets_its_mean(streamed, monkeypatch):
    force(monkeypatch, streamed)
    matrix = np.random.default_rng(0).normal(1000, 1, (30, 12))
    weights = np.geomspace(1e-3, 1e3, 12) * (np.arange(12) != 5)
    result = streamsor.svd(matrix, 11, center=True, weights=weights)
    matrix[:, 5] = matrix[:, 5].mean()
    np.testing.assert_allclose(result.reconstruct(), matrix, rtol=1e-9)
    np.testing.assert_allclose(result.reconstruct(matrix[:4]), matrix[:4], rtol=1e-9)


@pytest.mark.parametrize("streamed", ["rows", "columns"])
def test_missing_rows_and_weights_cost_no_pass(streamed, monkeypatch):
    force(monkeypatch, streamed)
    matrix = decaying(300, 200)
    matrix[[0, 150]] = np.nan
    data = Counting(matrix, (10, 10))
    streamsor.svd(data, 3, center=True, weights=np.arange(200.0), method="sor")
    assert data.passes == 1


@pytest.mark.parametrize("streamed", ["rows", "columns"])
@pytest.mark.parametrize("columns", [slice(0, 30), slice(30, 60), slice(60, 90), slice(1, 90)])
def test_a_row_that_is_missing_in_part_is_refused(streamed, columns, monkeypatch):
    force(monkeypatch, streamed)
    matrix = decaying(90, 90)
    matrix[[0, 40]] = matrix[70, columns] = np.nan
    with pytest.raises(streamsor.InputError, match="missing value .* at row 70, column"):
        streamsor.svd(da.from_array(matrix, 30), 2, center=True)


def test_single_precision_keeps_its_digits_when_the_first_rows_are_missing():
    matrix = (decaying(4000, 64) * 30 + 1e4).astype("f4")
    wanted = np.linalg.svdvals(matrix[2500:] - matrix[2500:].mean(axis=0, dtype=float))
    matrix[:2500] = np.nan
    for method in ("krylov", "sor"):
        data = da.from_array(matrix, (500, 64))
        result = streamsor.svd(data, 5, center=True, method=method, oversample=59, dtype="f4")
        np.testing.assert_allclose(result.s, wanted[:5], rtol=1e-5)


def test_the_tiny_weight_of_a_pole_is_undone_too():
    rng = np.random.default_rng(0)
    field = (rng.normal(size=(400, 5)) @ rng.normal(size=(5, 19 * 12)) + 280).astype("f4")
    weights = np.sqrt(np.cos(np.radians(np.linspace(-90, 90, 19)))).repeat(12)
    result = streamsor.svd(field, 5, center=True, weights=weights)
    np.testing.assert_allclose(result.reconstruct(), field, atol=1e-3)
    with pytest.warns(streamsor.InputWarning, match="from 7.8e-09 to 1, so in float32"):
        streamsor.svd(field, 5, center=True, weights=weights, dtype="f4")


def test_the_error_needs_the_missing_rows_of_the_fit():
    whole = decaying(40, 20)
    gaps = [np.where(np.arange(40)[:, None] == row, np.nan, whole) for row in (3, 4)]
    for fitted, measured in ((whole, gaps[0]), (gaps[0], whole), gaps):
        with pytest.raises(streamsor.InputError, match="other missing rows"):
            streamsor.svd(fitted, 2).measure_error(measured)


def test_too_few_rows_with_data():
    matrix = np.full((20, 10), np.nan)
    with pytest.raises(streamsor.InputError, match="every value"):
        streamsor.svd(matrix, 2, center=True)
    matrix[3:6] = np.random.default_rng(0).random((3, 10))
    with pytest.raises(streamsor.InputError, match="only 3 rows"):
        streamsor.svd(matrix, 4)
    U = streamsor.svd(matrix, 3, center=True).U[3:6]
    np.testing.assert_allclose(U.T @ U, np.eye(3), atol=1e-12)


@pytest.mark.parametrize("passes", [1, None])
def test_an_iterator(passes):
    case = make_case(np.random.default_rng(5), "f8", (400, 20))
    case.given, case.columns, case.weights = case.clean.copy(), np.ones(20, bool), np.arange(20.0)
    case.rows[:50] = False
    case.given[~case.rows] = np.nan
    batches = iter(np.split(case.given, 8))
    result = streamsor.svd(
        batches, 3, center=True, weights=case.weights, passes=passes, oversample=17
    )
    wanted = np.linalg.svdvals(case.adjusted(True, False)[0])[:3]
    np.testing.assert_allclose(result.s, wanted, rtol=1e-6)
    assert result.shape == (400, 20) and (np.isnan(result.U[:, 0]) == ~case.rows).all()


def gappy():
    case = make_case(np.random.default_rng(1), "f8", (600, 300))
    case.given[:40], case.weights = np.nan, np.linspace(0, 2, 300)
    return case


def test_a_checkpoint_knows_its_weights_and_its_mask(tmp_path, monkeypatch):
    case = gappy()
    path = write_h5(tmp_path / "a.h5", case.given)
    how = {"center": True, "weights": case.weights, "tol": 1e-9, "checkpoint": tmp_path / "c"}
    whole = streamsor.svd(case.operator(path), 4, **how)
    interrupted(monkeypatch, 1, streamsor.svd, case.operator(path), 4, **how)
    with pytest.raises(streamsor.InputError, match="weights was"):
        streamsor.svd(case.operator(path), 4, **how | {"weights": case.weights[::-1]})
    with pytest.raises(streamsor.InputError, match="columns was"):
        streamsor.svd(case.operator(path).select(columns=np.arange(300) % 2), 4, **how)
    resumed = streamsor.svd(case.operator(path), 4, **how)
    assert resumed.resumed_passes == 1
    assert_same_factors(resumed, whole, 1e-12)
    np.testing.assert_array_equal(resumed.mean, whole.mean)


def test_on_a_cluster(client, tmp_path):
    case = gappy()
    operator = case.operator(write_h5(tmp_path / "a.h5", case.given))
    how = {"center": True, "weights": case.weights, "tol": 1e-9}
    there = streamsor.svd(operator, 4, client=client, output=tmp_path / "r.nc", **how)
    assert_same_factors(there, streamsor.svd(operator, 4, **how), 1e-5)
    assert_same_factors(streamsor.load(tmp_path / "r.nc"), there, 0)


@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_robust_pca_of_what_is_left(dtype):
    movie = np.asarray(streamsor.matrices.Scene(60, 16, 20)).astype(dtype)
    mask = np.arange(320).reshape(16, 20) % 7 > 0
    rows = np.arange(60) % 3 > (0 if dtype == "f8" else -1)
    wanted = streamsor.rpca(movie[rows][:, mask])
    movie[:, ~mask] = 255
    if dtype == "f8":
        movie[~rows] = np.nan
    found = streamsor.rpca(streamsor.open(movie).select(columns=mask))
    for split in (found, found.split(movie)):
        kept = rows[:, None, None] & mask
        assert (np.isnan(split.sparse) == ~kept).all() and (np.isnan(split.low_rank) == ~kept).all()
        assert not split.mask[~kept].any()
        assert distance(split.low_rank[rows][:, mask], wanted.low_rank) < 5e-3


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (-np.ones((4, 4)), r"zero or more.*\[0, 0\]"),
        (np.diag([1, np.nan, 1, 1]), r"finite.*\[1, 1\]"),
        (np.ma.masked_equal(np.eye(4), 0), "finite"),
        (np.full(16, np.inf), "finite"),
        (np.zeros(16), "all the weights are zero"),
        (np.ones(15), "4 x 4.*not the shape 15"),
        (np.ones(4), "shape such as 4 x 1"),
        (2.0, "not the shape scalar"),
        (np.ones(16, complex), "real numbers"),
        ("coslat", "needs the latitudes"),
        ("cos_lat", "must be 'coslat'"),
        ("absent.npy", "does not exist"),
    ],
)
def test_weights_that_are_refused(weights, words):
    data = Counting(np.ones((6, 4, 4)))
    with pytest.raises(streamsor.InputError, match=words):
        streamsor.svd(data, 1, weights=weights)
    assert not data.reads.any()


def test_the_estimators_refuse_a_missing_row(tmp_path):
    from streamsor.estimators import PCA

    matrix = decaying(50, 10)
    fitted = PCA(2).fit(matrix)
    matrix[7] = np.nan
    path = write_h5(tmp_path / "a.h5", matrix)
    for call in (PCA(2).fit, fitted.score_samples):
        with pytest.raises(ValueError, match="row 7"):
            call(path)
