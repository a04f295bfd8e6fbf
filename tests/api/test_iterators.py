"""Iterators of row blocks, which can be read only once."""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_orthonormal,
    assert_same_factors,
    decaying,
    distance,
    interrupted,
    lapack,
    peak_of,
    planted,
)

import streamsor
from streamsor import InputError
from streamsor.estimators import PCA, TruncatedSVD
from streamsor.matrices import Scene

MATRIX = decaying(3000, 500) + 0.01


def blocks(values, size):
    """All in one buffer, as some readers give them."""
    buffer = np.empty((size, *values.shape[1:]), values.dtype)
    for start in range(0, len(values), size):
        part = values[start : start + size]
        buffer[: len(part)] = part
        yield buffer[: len(part)]


@pytest.mark.parametrize("memory", [None, "8MB"], ids=["memory", "scratch"])
@pytest.mark.parametrize(
    "options", [{}, {"scale": True}, {"explained": 0.9, "k": None}, {"power_iters": 1}], ids=str
)
def test_stored_rows_give_the_array_s_answer(private_scratch, memory, options):
    options = {"k": 5, **options}
    with streamsor.svd(blocks(MATRIX, 77), memory=memory or "1GB", **options) as result:
        wanted = streamsor.svd(MATRIX, **options)
        assert_same_factors(result, wanted, 1e-9)
    assert (result.passes, result.sweeps, result.bytes_read) == (1, wanted.passes, MATRIX.nbytes)
    assert result.source is None and result.shape == MATRIX.shape
    assert not os.listdir(private_scratch)


@pytest.mark.parametrize("center", [False, True])
def test_one_pass_is_an_exact_projection_whatever_the_blocks(center):
    result = streamsor.svd(blocks(MATRIX, 77), 5, passes=1, center=center)
    wanted = MATRIX - center * MATRIX.mean(axis=0)
    assert (result.passes, result.sweeps, result.bytes_read) == (1, 1, MATRIX.nbytes)
    assert not result.options["cache"] and result.shape == MATRIX.shape
    assert_orthonormal(result)
    assert distance(result.s[:, None] * result.Vt, result.U.T @ wanted) < 1e-13
    np.testing.assert_allclose(result.s, lapack(wanted)[:5], rtol=2e-3)
    for others in (iter(MATRIX), iter([MATRIX[:0], MATRIX]), blocks(MATRIX, 1000)):
        again = streamsor.svd(others, 5, passes=1, center=center, memory="2MB")
        assert_same_factors(again, result, 1e-10)


def test_one_pass_stores_nothing(private_scratch):
    right, rng = planted(3, 4000, [3, 2, 1], "f4"), np.random.default_rng(0)

    def rows():
        for _ in range(150):
            assert not os.listdir(private_scratch)
            yield rng.standard_normal((100, 3), "f4") @ right

    result, peak = peak_of(lambda: streamsor.svd(rows(), 3, passes=1, memory="30MB"))
    assert peak < 64e6 < result.bytes_read / 3 and result.converged
    assert distance(right @ result.Vt.T @ result.Vt, right) < 1e-5


@pytest.mark.parametrize("passes", [1, None])
@pytest.mark.parametrize("shape", [(3, 40), (22, 40), (23, 40), (24, 40), (900, 3)], ids=str)
def test_few_rows_or_few_columns(passes, shape):
    matrix = planted(*shape, [3, 2, 1])
    result = streamsor.svd(blocks(matrix, 2), 3, passes=passes)
    assert result.converged and distance(result.U * result.s @ result.Vt, matrix) < 1e-13


@pytest.mark.parametrize("passes", [1, None])
def test_stacks_of_frames_and_an_output(tmp_path, passes):
    movie = Scene(200, 24, 32)[:]
    streamsor.svd(blocks(movie, 30), 3, passes=passes, output=tmp_path / "out.h5")
    result = streamsor.load(tmp_path / "out.h5")
    assert result.input_shape == movie.shape and result.reconstruct().shape == movie.shape
    np.testing.assert_allclose(result.s, lapack(movie)[:3], rtol=0.05 if passes else 1e-3)


@pytest.mark.parametrize("passes", [1, None])
@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (np.ones((4, 499)), "block 7 of the list_iterator has rows of 499 values.* 500 values"),
        (np.ones((4, 500), complex), "block 7 .* is complex128"),
        ("a.h5", "block 7 .* is a path"),
        (None, "block 7 .* is a NoneType"),
        ((MATRIX[:4], np.ones(4)), "block 7 .* is a tuple"),
        (np.where(np.eye(4, 500, 9), np.nan, 0), "missing value .* at row 700, column 9"),
    ],
    ids=lambda each: None if isinstance(each, str) else "",
)
def test_a_bad_block_is_refused_with_its_number(private_scratch, passes, bad, words):
    parts = np.split(MATRIX, 30)
    with pytest.raises(InputError, match=words):
        streamsor.svd(iter([*parts[:7], bad, *parts[7:]]), 5, passes=passes, memory="2MB")
    assert not os.listdir(private_scratch)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"k": 501}, "have 500 values"),
        ({"tol": 7}, "tol"),
        ({"dtype": "i4"}, "dtype"),
        ({"output": "out.txt"}, "h5"),
        ({"cache": False}, "passes=1"),
        ({"passes": 1, "method": "sor"}, "cache=True"),
        ({"frame_axis": 1}, "frame_axis"),
        ({"memory": "10KB"}, "too small"),
    ],
    ids=str,
)
def test_a_mistake_is_refused_before_the_rows_are_used_up(options, words):
    rows = blocks(MATRIX, 100)
    with pytest.raises(InputError, match=words):
        streamsor.svd(rows, **{"k": 5, **options})
    assert len(list(rows)) >= 29


def test_an_empty_iterator_and_one_that_fails():
    with pytest.raises(InputError, match="gave no rows"):
        streamsor.svd(iter([]), 1)

    def failing():
        yield MATRIX
        raise KeyError("theirs")

    for passes in (1, None):
        with pytest.raises(KeyError, match="theirs"):
            streamsor.svd(failing(), 5, passes=passes)


def test_a_checkpoint_knows_the_rows_again(tmp_path, monkeypatch):
    how = {"checkpoint": tmp_path / "c", "tol": 0, "passes": 5}
    interrupted(monkeypatch, 2, streamsor.svd, blocks(MATRIX, 77), 5, **how)
    with pytest.raises(InputError, match="other data"):
        streamsor.svd(blocks(MATRIX[::-1], 77), 5, **how)
    interrupted(monkeypatch, 3, streamsor.svd, blocks(MATRIX, 100), 5, **how)
    assert len(list((tmp_path / "c").rglob("step-*.npz"))) == 3
    result = streamsor.svd(blocks(MATRIX, 77), 5, **how)
    assert_same_factors(result, streamsor.svd(MATRIX, 5, tol=0, passes=5), 1e-10)


@pytest.mark.parametrize("passes", [1, None])
def test_on_a_cluster(client, tmp_path, passes):
    how = {"client": client, "scratch": tmp_path, "passes": passes}
    with streamsor.svd(blocks(MATRIX, 77), 5, **how) as result:
        assert_same_factors(result, streamsor.svd(blocks(MATRIX, 77), 5, passes=passes), 1e-10)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("estimator", [PCA, TruncatedSVD])
def test_the_estimators_fit_an_iterator(estimator):
    model, wanted = estimator(5), estimator(5)
    assert distance(model.fit_transform(blocks(MATRIX, 77)), wanted.fit_transform(MATRIX)) < 1e-9
    np.testing.assert_allclose(model.explained_variance_ratio_, wanted.explained_variance_ratio_)
    assert distance(model.transform(blocks(MATRIX, 50)), wanted.transform(MATRIX)) < 1e-9


def test_tables_must_keep_their_columns():
    table = pd.DataFrame(MATRIX[:, :3], columns=list("abc"))
    result = streamsor.svd(iter([table[:1000], table[1000:]]), 2)
    np.testing.assert_allclose(result.s, lapack(table)[:2])
    with pytest.raises(InputError, match="block 1 .* another order"):
        streamsor.svd(iter([table[:1000], table[1000:][list("cab")]]), 2)
