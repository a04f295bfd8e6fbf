"""The scikit-learn estimators, against scikit-learn's checks and its own estimators."""

import h5py
import numpy as np
import pytest
from helpers import Counting, decaying, distance, planted, precise, write_h5
from sklearn import decomposition
from sklearn.utils.estimator_checks import parametrize_with_checks

import streamsor
from streamsor.estimators import PCA, RobustPCA, TruncatedSVD
from streamsor.matrices import LowRankPlusSparse


@parametrize_with_checks([PCA(), PCA(2, scale=True), TruncatedSVD(), RobustPCA()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (PCA(5, tol=1e-12), decomposition.PCA(5, svd_solver="full")),
        (PCA(0.8, tol=1e-12), decomposition.PCA(0.8, svd_solver="full")),
        (TruncatedSVD(5, tol=1e-12), decomposition.TruncatedSVD(5, algorithm="arpack")),
    ],
)
def test_a_path_gives_scikit_learn_s_attributes(tmp_path, ours, theirs):
    matrix = decaying(300, 80) + 0.01
    path = write_h5(tmp_path / "a.h5", matrix)
    np.testing.assert_allclose(ours.fit_transform(path), theirs.fit_transform(matrix), atol=1e-6)
    for name in (name for name in vars(theirs) if name.endswith("_") and name[0] != "_"):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name
        )
    with h5py.File(path) as file:
        scores = ours.transform(file["data"])
    np.testing.assert_allclose(
        ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-6
    )


def test_an_on_disk_array_is_never_loaded_whole():
    counter = Counting(decaying(4000, 50))
    PCA(3, memory="1MB").fit(counter).transform(counter)
    assert max(key.stop - key.start for key in counter.keys) < 1000


def test_robust_scores_ignore_outliers():
    problem = LowRankPlusSparse((400, 200), 4)
    model = RobustPCA().fit(problem[:300])
    assert model.n_components_ == 4
    assert distance(model.sparse_, problem.sparse()[:300]) < 1e-5
    assert (
        distance(model.inverse_transform(model.transform(problem[300:])), problem.low_rank()[300:])
        < 1e-5
    )


def angle(found, wanted):
    return np.linalg.norm(
        found - (found * wanted).sum(axis=1, keepdims=True) * wanted, axis=1
    ).max()


@pytest.mark.parametrize("shape", [(600, 300), (3000, 200), (70, 45000)], ids=str)
@pytest.mark.parametrize(("dtype", "allowed"), [("f8", 1e-6), ("f4", 2e-5)])
@pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
def test_default_components_and_scores(kind, shape, dtype, allowed):
    matrix = decaying(*shape, dtype, power=0.5)
    exact = precise(matrix) - (kind is PCA) * precise(matrix).mean(axis=0)
    model = kind(5)
    scores = model.fit_transform(matrix)
    assert angle(precise(model.components_), np.linalg.svd(exact, False)[2][:5]) < allowed
    assert distance(scores, model.transform(matrix)) < 30 * np.finfo(dtype).eps


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
@pytest.mark.parametrize("options", [{"passes": 1}, {"passes": 2}, {"tol": 0.1}], ids=str)
def test_fit_transform_is_transform_however_short_the_fit(kind, options):
    matrix, model = decaying(400, 200, power=0.5), kind(6, **options)
    assert distance(model.fit_transform(matrix), model.transform(matrix)) < 1e-12


def test_a_converged_pca_needs_no_pass_for_its_scores():
    counter, model = Counting(decaying(400, 200)), PCA(5)
    model.fit_transform(counter)
    assert counter.passes == model.result_.passes


@pytest.mark.parametrize(
    ("dtype", "level"), [("f4", 0.1), ("f4", 3e-3), ("f4", 2e-5), ("f8", 1e-9)]
)
def test_noise_variance_at_any_level(dtype, level):
    noise = level * np.random.default_rng(0).standard_normal((900, 40))
    matrix = (planted(900, 40, [200, 150]) + noise).astype(dtype)
    wanted = decomposition.PCA(2, svd_solver="full").fit(precise(matrix)).noise_variance_
    assert PCA(2).fit(matrix).noise_variance_ == pytest.approx(wanted, rel=0.02, abs=0)


@pytest.mark.parametrize("power", [0, 0.3])
def test_a_share_of_the_variance_has_no_cap_of_its_own(power):
    matrix = decaying(900, 600, power=power)
    wanted = decomposition.PCA(0.701, svd_solver="full").fit(matrix).n_components_
    model = PCA(0.701).fit(matrix)
    assert model.n_components_ == wanted > 200 and model.explained_variance_ratio_.sum() >= 0.701
    with pytest.warns(streamsor.ConvergenceWarning, match="max_rank"):
        assert PCA(0.701, max_rank=30).fit(matrix).n_components_ == 30


def test_single_precision_comes_back_from_a_fit_in_double():
    matrix = decaying(500, 40, "f4")
    matrix[:, 0] = np.linspace(0, 1e6, 500)
    model = PCA(4)
    assert model.fit_transform(matrix).dtype == model.transform(matrix).dtype == np.float32
    wanted = decomposition.PCA(4, svd_solver="full").fit(precise(matrix))
    np.testing.assert_allclose(model.singular_values_, wanted.singular_values_, rtol=1e-4)


def test_a_list_of_frames_or_of_paths_is_streamed(tmp_path):
    stack = decaying(30, 120).reshape(30, 10, 12)
    found, wanted = PCA(3).fit(list(stack)), PCA(3).fit(stack.reshape(30, -1))
    np.testing.assert_allclose(found.components_, wanted.components_, atol=1e-9)
    paths = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for path, part in zip(paths, np.split(stack, [11]), strict=True):
        np.save(path, part)
    np.testing.assert_allclose(PCA(3).fit(paths).components_, wanted.components_, atol=1e-9)
