"""Probabilistic PCA: the covariance, the precision and the log-likelihood."""

import dask.array
import numpy as np
import pytest
import scipy.stats
from helpers import decaying, peak_of, planted, precise, write_h5
from sklearn import decomposition

import streamsor
from streamsor.engine.blocks import choosing
from streamsor.engine.side import Side
from streamsor.estimators import PCA


def by_lapack(train, test, rank):
    """The log-likelihood, with the residual taken in a basis of its own."""
    mean = train.mean(axis=0)
    _, s, Vt = np.linalg.svd(train - mean, full_matrices=False)
    variances = s**2 / (len(train) - 1)
    kept, noise, others = variances[:rank], variances[rank:].mean(), train.shape[1] - rank
    scores = (test - mean) @ Vt[:rank].T
    residual = test - mean - scores @ Vt[:rank]
    squares = (scores**2 / kept).sum(axis=1) + (residual**2).sum(axis=1) / noise
    constant = np.log(2 * np.pi * kept).sum() + others * np.log(2 * np.pi * noise)
    return -(squares + constant) / 2


@pytest.mark.parametrize(
    ("shape", "rank"), [((120, 20), 4), ((120, 20), 20), ((20, 120), 4), ((50, 1), 1)], ids=str
)
def test_the_model_is_scikit_learn_s(shape, rank):
    train, test = np.split(decaying(2 * shape[0], shape[1]) + 2, 2)
    ours, theirs = PCA(rank).fit(train), decomposition.PCA(rank, svd_solver="full").fit(train)
    for name in ("get_covariance", "get_precision"):
        wanted = getattr(theirs, name)()
        np.testing.assert_allclose(getattr(ours, name)(), wanted, atol=1e-9 * abs(wanted).max())
    np.testing.assert_allclose(ours.score_samples(test), theirs.score_samples(test), rtol=1e-8)
    assert ours.score(test) == pytest.approx(theirs.score(test), rel=1e-9)


def test_whitening_changes_the_model_as_in_scikit_learn_and_says_so():
    matrix = 30 * decaying(100, 12)
    ours, theirs = PCA(3, whiten=True).fit(matrix), decomposition.PCA(3, whiten=True).fit(matrix)
    with pytest.warns(streamsor.InputWarning, match="whiten=False"):
        np.testing.assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=1e-10)
        np.testing.assert_allclose(ours.score_samples(matrix), theirs.score_samples(matrix))
    found = ours.set_params(whiten=False).score_samples(matrix)
    np.testing.assert_allclose(found, by_lapack(matrix, matrix, 3))


@pytest.mark.parametrize(("dtype", "level", "close"), [("f8", 1e-9, 1e-3), ("f4", 1e-3, 0.1)])
def test_a_faint_residual_does_not_cancel(dtype, level, close):
    noise = level * np.random.default_rng(0).standard_normal((300, 40))
    matrix = (planted(300, 40, [2000, 1500]) + noise + 10).astype(dtype)
    wanted = by_lapack(precise(matrix), precise(matrix), 2)
    np.testing.assert_allclose(PCA(2).fit(matrix).score_samples(matrix), wanted, rtol=0, atol=close)


@pytest.mark.parametrize(("shape", "passes"), [((24, 50000), 2), ((30000, 40), 1)], ids=str)
def test_scoring_streams_within_the_budget(tmp_path, shape, passes):
    random = np.random.default_rng(0)
    matrix = random.standard_normal(shape)
    matrix += 3 * random.standard_normal((shape[0], 2)) @ random.standard_normal((2, shape[1]))
    path = write_h5(tmp_path / "a.h5", matrix)
    model, operator = PCA(2, n_jobs=2).fit(path), streamsor.open(path)
    model.set_params(memory="6MB").score(
        path
    )  # so that no module is first imported while memory is traced
    found, peak = peak_of(lambda: model.score_samples(operator))
    assert peak < 6e6 < matrix.nbytes and operator.passes == passes
    np.testing.assert_allclose(found, by_lapack(matrix, matrix, 2), rtol=1e-8)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_scaled_and_missing_columns(tmp_path, monkeypatch, side):
    monkeypatch.setattr(choosing, "favoured_side", lambda *_: Side(side))
    data = decaying(90, 14) * np.geomspace(1e-2, 1e3, 14) + 5
    present = np.arange(16) % 9 != 2
    matrix = np.full((90, 16), np.nan)
    matrix[:, present] = data
    path = write_h5(tmp_path / "a.h5", matrix)
    model, scale = PCA(3, scale=True).fit(path), data.std(axis=0, ddof=1)
    wanted = decomposition.PCA(3).fit(data / scale).get_covariance() * np.outer(scale, scale)
    covariance, both = model.get_covariance(), np.ix_(present, present)
    assert np.array_equal(np.isfinite(covariance), np.outer(present, present))
    np.testing.assert_allclose(covariance[both], wanted, rtol=1e-7)
    np.testing.assert_allclose(model.get_precision()[both] @ wanted, np.eye(14), atol=1e-7)
    factor = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(wanted))
    density = scipy.stats.multivariate_normal(data.mean(axis=0), factor)
    np.testing.assert_allclose(model.score_samples(path), density.logpdf(data), rtol=1e-8)
    matrix[4, 0] = np.nan
    with pytest.raises(streamsor.InputError):
        model.score(write_h5(tmp_path / "b.h5", matrix))


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_complex_rows_have_a_complex_gaussian(monkeypatch, side):
    monkeypatch.setattr(choosing, "favoured_side", lambda *_: Side(side))
    matrix = decaying(60, 5, "c16") + 1j
    operator, centred = streamsor.open(matrix), matrix - matrix.mean(axis=0)
    # With one direction left to the noise, the model's covariance is the sample's.
    model, covariance = PCA(4).fit(operator), np.cov(matrix.T)
    np.testing.assert_allclose(model.get_covariance(), covariance, atol=1e-12)
    squares = np.vecdot(centred, np.linalg.solve(covariance, centred.T).T).real
    wanted = -np.linalg.slogdet(np.pi * covariance)[1] - squares
    np.testing.assert_allclose(model.score_samples(operator), wanted)


def test_other_inputs_are_scored_alike():
    matrix = decaying(60, 12)
    model, wanted = PCA(3).fit(matrix), by_lapack(matrix, matrix, 3)
    chunked = dask.array.from_array(matrix, chunks=(25, 12))
    for data in (iter(np.split(matrix, 3)), chunked, matrix.reshape(60, 3, 4)):
        np.testing.assert_allclose(model.score_samples(data), wanted)
    with pytest.raises(streamsor.InputError, match="rows of 9"):
        model.score(streamsor.open(matrix[:, :9]))


@pytest.mark.parametrize("rank", [5, 6])
def test_a_singular_model_has_no_density(rank):
    matrix = decaying(6, 20)
    model = PCA(rank).fit(matrix)
    np.testing.assert_allclose(model.get_covariance(), np.cov(matrix.T), atol=1e-14)
    with pytest.raises(np.linalg.LinAlgError, match="Lower n_components"):
        model.get_precision()
    with pytest.warns(streamsor.InputWarning, match="singular"):
        assert model.score(matrix) == -np.inf
