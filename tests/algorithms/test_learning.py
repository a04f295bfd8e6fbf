"""The learning pass, and the guards that keep its head start from misleading the search."""

import re

import dask
import dask.array as da
import numpy as np
import pytest
from accuracy import ORDERS, convergence_trials
from helpers import (
    Counting,
    assert_orthonormal,
    assert_same_factors,
    decaying,
    distance,
    excess,
    lapack,
    planted,
    precise,
)

import streamsor
from streamsor.algorithms.svd.krylov.space import KrylovSpace
from streamsor.engine.runtime.progress import Progress
from streamsor.matrices import Planted, Scene

SLOW = np.arange(1.0, 201) ** -0.5


@pytest.fixture(scope="module")
def long_matrix():
    return Planted((60000, 700), SLOW, dtype="f4")[:]


def test_one_pass_is_within_a_percent_and_two_within_a_thousandth(long_matrix):
    for passes, tolerance in ((1, 2e-2), (2, 2e-3)):  # the benchmark's input has twice the rows
        result = streamsor.svd(long_matrix[:, :], 20, passes=passes, oversample=12, tol=0)
        assert result.options["start"] == "learning"
        np.testing.assert_allclose(result.s, SLOW[:20], rtol=tolerance)


def test_the_last_of_three_passes_multiplies_fewer_vectors(long_matrix, monkeypatch):
    narrowed, extend_for = [], KrylovSpace.extend_for
    monkeypatch.setattr(
        KrylovSpace, "extend_for", lambda *a: narrowed.append(len(a[1])) or extend_for(*a)
    )
    result = streamsor.svd(long_matrix, 20, tol=3e-3)
    assert result.passes == 3 and result.converged and narrowed == [16]
    np.testing.assert_allclose(result.s, SLOW[:20], rtol=3e-3)
    assert_orthonormal(result)
    assert distance(result.s[:, None] * result.Vt, result.U.T @ long_matrix) < 1e-5


@pytest.mark.parametrize("by_frames", [False, True])
def test_one_pass_over_a_movie_has_a_fifth_of_a_random_start_s_excess(by_frames):
    movie = Scene(400, 48, 64)[:]
    data = Counting(movie) if by_frames else movie
    learned, random = (streamsor.svd(data, 20, passes=1, method=m) for m in ("krylov", "sor"))
    assert excess(movie, learned) < excess(movie, random) / 5


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(2500, 300), (300, 2500), (70, 60)], ids=str)
@pytest.mark.parametrize("options", [{}, {"center": True}, {"scale": True}], ids=str)
def test_the_pass_ends_with_an_exact_projection(dtype, shape, options):
    drift = np.linspace(0, 1, shape[0])[:, None]
    matrix = (decaying(*shape, dtype, power=0.5) + (3 + drift) / 20).astype(dtype)
    result = streamsor.svd(matrix, 8, passes=1 + ("scale" in options), **options)
    assert result.options["start"] == "learning"
    wanted, rounding = precise(matrix), 300 * float(np.finfo(dtype).eps)
    if options:
        np.testing.assert_allclose(result.mean, wanted.mean(axis=0), atol=rounding)
        wanted = (wanted - wanted.mean(axis=0)) / (1 if result.scale is None else result.scale)
    assert_orthonormal(result)
    U, s, Vt = precise(result.U), result.s, precise(result.Vt)
    if shape[0] >= shape[1]:
        assert distance(s[:, None] * Vt, U.conj().T @ wanted) < rounding
    else:
        assert distance(U * s, wanted @ Vt.conj().T) < rounding
    assert result.norm == pytest.approx(np.linalg.norm(wanted), rel=rounding)


@pytest.mark.parametrize("passes", [1, None])
@pytest.mark.parametrize("spectrum", [SLOW, np.repeat([1.0, 0.5, 0.1], [3, 9, 100])], ids=len)
def test_neither_workers_nor_budget_change_the_answer(passes, spectrum):
    matrix = planted(9000, 700, spectrum)
    options = {"passes": passes, "center": True}
    wanted = streamsor.svd(matrix, 12, workers=1, **options)
    for how in ({"workers": 3}, {"workers": 2, "memory": "3MB"}):
        found = streamsor.svd(matrix, 12, **options, **how)
        assert found.options["start"] == "learning" and found.sweeps == wanted.sweeps
        np.testing.assert_allclose(found.s, wanted.s, rtol=1e-11)
        assert (
            distance(np.asarray(found.U) * found.s @ found.Vt, wanted.U * wanted.s @ wanted.Vt)
            < 1e-9
        )


@pytest.mark.parametrize("order", list(ORDERS)[1:])
def test_converged_is_true_in_any_order_of_the_rows(order):
    trials = list(convergence_trials(2, (1e-2, 1e-3), (300, 200), orders=[order]))
    assert all(trial.converged and trial.worst <= trial.tol for trial in trials)


@pytest.mark.parametrize("copies", [1, 12])
@pytest.mark.parametrize("start", range(750, 6000, 1500))
def test_rows_that_nothing_earlier_hints_at_are_found(start, copies):
    """Each direction is spread over rows enough that no single window makes it stand out."""
    matrix = np.zeros((6000, 512))
    matrix[:, 12:] = Planted((6000, 500), SLOW)[:]
    rows = slice(start, start + 750)
    matrix[rows, :copies] = planted(750, copies, np.full(copies, 1.03 * SLOW[9]))
    result = streamsor.svd(matrix, 10, oversample=8)
    assert result.converged and result.options["start"] == "learning"
    true = np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[::-1][:10])
    np.testing.assert_allclose(result.s, true, rtol=1e-3)


def test_without_room_for_probes_the_start_is_random():
    assert streamsor.svd(decaying(300, 200), 5, oversample=3).options["start"] == "random"


def test_leading_rows_of_zeros_teach_nothing_and_do_no_harm():
    matrix = decaying(900, 600)
    matrix[:500] = 0
    np.testing.assert_allclose(streamsor.svd(matrix, 5, passes=1).s, lapack(matrix)[:5], rtol=1e-2)


def test_an_object_that_changes_after_the_learning_pass_is_refused():
    matrix = decaying(900, 600)

    class Changing(Counting):
        def __getitem__(self, key):
            if self.reads.min() == 1:
                matrix[500, 7] = 1
            return super().__getitem__(key)

    with pytest.raises(streamsor.InputError, match="changed while"):
        streamsor.svd(Changing(matrix), 5)


@pytest.mark.parametrize(("shared", "start"), [(False, "learning"), (True, "random")])
def test_each_chunk_of_a_dask_array_is_computed_once_a_pass(shared, start):
    matrix, calls = decaying(1000, 600), []

    def load(first):
        calls.append(first)
        return matrix[first : first + 50]

    chunks = [dask.delayed(load)(first) for first in range(0, 1000, 50)]
    array = da.concatenate([da.from_delayed(chunk, (50, 600), float) for chunk in chunks])
    result = streamsor.svd(array - array.mean(axis=0) if shared else array, 5)
    assert result.options["start"] == start and len(calls) == 20 * result.passes
    np.testing.assert_allclose(result.s, lapack(matrix - shared * matrix.mean(0))[:5], rtol=1e-3)


def test_a_search_that_creeps_through_flat_noise_says_so():
    noise = np.random.default_rng(0).standard_normal((1500, 1000))
    matrix = planted(1500, 1000, [900, 600, 300]) + noise
    result = streamsor.svd(matrix, 10)
    assert result.converged and "flat noise" in result.notes[0]
    assert f"{result.passes} passes" in result.notes[0] and "rank to 3" in result.notes[0]
    assert not streamsor.svd(matrix, 3).notes
    with pytest.warns(streamsor.ConvergenceWarning, match="flat noise.*rank to 3"):
        streamsor.svd(matrix, 10, passes=7, tol=1e-6)


def test_the_same_seed_repeats_and_another_does_not():
    matrix = decaying(900, 600, power=0.3)
    first, again, other = (streamsor.svd(matrix, 5, passes=1, seed=seed) for seed in (1, 1, 2))
    assert_same_factors(first, again, 0)
    assert not np.array_equal(first.s, other.s)


def test_progress_shows_the_distance_from_the_tolerance(monkeypatch):
    labels, stage = [], Progress.stage
    monkeypatch.setattr(Progress, "stage", lambda *a: labels.append(a[1]) or stage(*a))
    matrix = planted(900, 600, [900]) + np.random.default_rng(0).standard_normal((900, 600))
    result = streamsor.svd(matrix, 10)
    labels = list(filter(None, labels))
    assert len(labels) == result.passes and labels[0] == "pass 1"
    assert re.fullmatch(
        r"pass \d+, values within \S+ \(tol 0.001\), slowed by flat noise", labels[-1]
    )
    first, *_, last = (float(label.split()[4]) for label in labels if "within" in label)
    assert first > last > 1e-3


@pytest.mark.parametrize(("dtype", "size"), [("f4", 1e30), ("f8", 1e200), ("c16", 1e-280)])
def test_the_scale_changes_nothing(dtype, size):
    matrix = planted(500, 400, 0.9 ** np.arange(400), dtype)
    wanted, found = (streamsor.svd(each, 10) for each in (matrix, matrix * size))
    assert found.passes == wanted.passes
    assert found.relative_error == pytest.approx(wanted.relative_error, rel=1e-5)


def test_a_huge_offset_costs_the_projection_no_digits():
    matrix = 1e9 + decaying(2000, 300)
    result = streamsor.svd(matrix, 5, center=True, passes=1)
    centred = matrix - 1e9 - (matrix - 1e9).mean(axis=0)
    assert distance(result.s[:, None] * result.Vt, result.U.T @ centred) < 1e-13


@pytest.mark.parametrize("seed", range(6))
def test_many_equal_values_that_come_late_are_all_found(seed):
    labels = np.concatenate([np.repeat(np.arange(100), 4), np.tile(np.arange(100, 125), 6)])
    result = streamsor.svd(np.eye(300)[labels], 20, seed=seed)
    assert result.options["start"] == "learning"
    np.testing.assert_allclose(result.s, np.sqrt(6), rtol=1e-3)
