"""scikit-learn's parameters: whitening, the solvers, and each kind of `n_components`."""

import pickle

import numpy as np
import pytest
from helpers import Counting, decaying, distance, precise, write_h5
from sklearn import decomposition
from sklearn.base import clone

import streamsor
from streamsor.estimators import PCA, TruncatedSVD, solvers


def signal_in_noise(rows, columns, rank, noise, seed=0):
    random = np.random.default_rng(seed)
    signal = random.standard_normal((rows, rank)) @ random.standard_normal((rank, columns))
    return signal + noise * random.standard_normal((rows, columns)) + 3


@pytest.mark.parametrize("name", ["PCA", "TruncatedSVD"])
def test_every_parameter_of_scikit_learn_s_is_taken(name):
    theirs, matrix = getattr(decomposition, name)(3), decaying(600, 120)
    ours = clone(getattr(streamsor.estimators, name)(**theirs.get_params())).fit(matrix)
    np.testing.assert_allclose(ours.singular_values_, theirs.fit(matrix).singular_values_, 1e-5)
    assert ours.result_.passes <= 10  # their tol=0 does not spend all the passes


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_whitening(dtype):
    matrix, close = signal_in_noise(200, 30, 6, 0.1).astype(dtype), 300 * np.finfo(dtype).eps
    ours, theirs = PCA(5, whiten=True), decomposition.PCA(5, whiten=True, svd_solver="full")
    scores = ours.fit_transform(matrix)
    assert (
        scores.dtype
        == ours.transform(matrix).dtype
        == ours.inverse_transform(scores).dtype
        == dtype
    )
    assert distance(scores, theirs.fit_transform(precise(matrix))) < close
    assert distance(ours.transform(matrix[:9] + 1), theirs.transform(matrix[:9] + 1)) < close
    assert distance(ours.inverse_transform(scores), theirs.inverse_transform(scores)) < close


def test_whitening_depends_on_no_unit_and_stays_finite():
    matrix = signal_in_noise(50, 6, 2, 0)
    scores = PCA(whiten=True).fit_transform((matrix - 3) * 1e-20)
    assert np.isfinite(scores).all()
    np.testing.assert_allclose(scores[:, :2].std(axis=0, ddof=1), 1)
    assert not PCA(2, whiten=True).fit_transform(np.ones((5, 3))).any()


@pytest.mark.parametrize("shape", [(700, 90), (90, 700)], ids=str)
def test_the_full_solver_is_exact_in_one_pass_whatever_tol_says(shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    counter, wanted = Counting(matrix), decomposition.PCA(4, svd_solver="full").fit(matrix)
    model = PCA(4, svd_solver="full", tol=0.5).fit(counter)
    assert counter.passes == 1
    np.testing.assert_allclose(model.components_, wanted.components_, atol=1e-12)
    assert model.noise_variance_ == pytest.approx(wanted.noise_variance_, rel=1e-12)


def test_only_the_full_solver_insists_on_its_memory():
    matrix = decaying(400, 400)
    with pytest.raises(streamsor.InputError, match="svd_solver='arpack'"):
        PCA(2, svd_solver="full", memory="2MB").fit(matrix)
    wanted = decomposition.PCA(2, svd_solver="full").fit(matrix).components_
    for solver in ("auto", "arpack"):
        found = PCA(2, svd_solver=solver, memory="2MB").fit(matrix).components_
        np.testing.assert_allclose(found, wanted, atol=1e-7)


def test_harder_work_is_done_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(solvers, "_SMALL", 0)
    matrix = np.random.default_rng(0).standard_normal((520, 400))
    exact = np.linalg.svd(matrix, full_matrices=False)[2][:2]

    def error(**options):
        return np.abs(np.abs(TruncatedSVD(2, **options).fit(matrix).components_) - abs(exact)).max()

    assert error() > 1e-6 and error(algorithm="arpack") < 1e-11
    assert (
        max(error(algorithm="arpack", tol=0.1), error(n_iter=40), error(n_oversamples=400)) < 1e-7
    )
    monkeypatch.setattr(solvers, "_EXACT_PASSES", 12)
    with pytest.warns(streamsor.ConvergenceWarning, match="may not be exact"):
        error(algorithm="arpack")


@pytest.mark.parametrize(
    ("rows", "columns", "rank", "noise"),
    [(300, 25, 4, 0.5), (40, 30, 9, 2), (60, 20, 12, 4), (900, 12, 11, 1e-4), (80, 9, 3, 0)],
)
def test_mle_makes_scikit_learn_s_choice(rows, columns, rank, noise):
    matrix = signal_in_noise(rows, columns, rank, noise)
    ours, theirs = PCA("mle").fit(matrix), decomposition.PCA("mle", svd_solver="full").fit(matrix)
    assert ours.n_components_ == ours.result_.rank == theirs.n_components_
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=1e-9)
    assert ours.noise_variance_ == pytest.approx(theirs.noise_variance_, rel=1e-6, abs=1e-20)
    assert PCA("mle").fit(matrix * 1e-12).n_components_ == ours.n_components_


def test_mle_does_not_count_rounding():
    assert PCA("mle").fit(signal_in_noise(170, 38, 4, 0).astype("f4")).n_components_ == 4


def test_all_components_are_those_of_the_columns_that_hold_data(tmp_path):
    matrix = signal_in_noise(200, 12, 3, 0.1)
    matrix[:, [0, 7]] = np.nan
    path = write_h5(tmp_path / "a.h5", matrix)
    assert PCA().fit(path).n_components_ == 10
    assert PCA("mle").fit(path).n_components_ == 3
    assert PCA("mle", max_rank=2).fit(path).n_components_ == 2


def test_no_components():
    matrix = signal_in_noise(80, 7, 2, 1)
    ours, theirs = PCA(0, whiten=True), decomposition.PCA(0, svd_solver="full").fit(matrix)
    scores = ours.fit_transform(matrix)
    assert scores.shape == ours.transform(matrix).shape == (80, 0)
    assert ours.components_.shape == (0, 7) and not len(ours.get_feature_names_out())
    np.testing.assert_allclose(ours.inverse_transform(scores), np.tile(theirs.mean_, (80, 1)))
    np.testing.assert_allclose(ours.score_samples(matrix), theirs.score_samples(matrix))
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision())


def test_a_truncated_svd_of_few_rows_keeps_what_there_is():
    matrix = decaying(4, 20)
    with pytest.warns(streamsor.InputWarning, match="only 4 components"):
        found = TruncatedSVD(6).fit_transform(matrix)
    np.testing.assert_allclose(
        found, decomposition.TruncatedSVD(6).fit_transform(matrix), atol=1e-9
    )


BAD = {
    "n_components": [-1, 1.0, "all"],
    "whiten": ["yes"],
    "copy": [None],
    "svd_solver": ["lapack", None],
    "algorithm": ["full"],
    "tol": [-1, "0"],
    "iterated_power": [-1, "many"],
    "n_iter": [2.5],
    "n_oversamples": [0],
    "power_iteration_normalizer": ["qr"],
    "random_state": [-1, "seed"],
}


@pytest.mark.parametrize("name", ["PCA", "TruncatedSVD"])
def test_bad_parameters_are_refused_as_scikit_learn_refuses_them(name):
    ours, theirs = getattr(streamsor.estimators, name), getattr(decomposition, name)
    for key in theirs().get_params():
        for value in BAD[key]:
            for kind in (theirs, ours):
                with pytest.raises(ValueError, match=key) as caught:
                    kind(**{key: value}).fit(np.eye(5))
                assert isinstance(caught.value, TypeError)
            assert isinstance(caught.value, streamsor.InputError)


@pytest.mark.parametrize(
    ("wanted", "solver"),
    [("mle", "full"), ("mle", "arpack"), (0.5, "randomized"), (0, "arpack"), (4, "arpack")],
)
def test_a_number_of_components_that_does_not_suit_the_solver(wanted, solver):
    for kind, error in ((decomposition.PCA, ValueError), (PCA, streamsor.InputError)):
        with pytest.raises(error):
            kind(wanted, svd_solver=solver).fit(decaying(4, 6))


def test_a_random_state_object_decides_the_fit():
    def fitted(state):
        return PCA(3, passes=1, random_state=state).fit(decaying(100, 80)).components_

    state = np.random.RandomState(1)
    first, second = fitted(state), fitted(state)
    assert np.array_equal(first, fitted(np.random.RandomState(1)))
    assert not np.array_equal(first, second)


def test_a_pickle_without_the_later_parameters_still_works():
    matrix = decaying(40, 10)
    model = PCA(2).fit(matrix)
    wanted = model.transform(matrix)
    del model.whiten, model.svd_solver
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.get_params() == PCA(2).get_params()
    np.testing.assert_allclose(loaded.transform(matrix), wanted)
