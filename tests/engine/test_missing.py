"""Land masks are left out; anything else that is not finite is refused with its position."""

import re

import dask.array as da
import numpy as np
import pytest
from helpers import Counting, decaying, distance, lapack, planted

import streamsor

SHAPES = pytest.mark.parametrize("shape", [(900, 60), (40, 50000)], ids=["rows", "columns"])


@SHAPES
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("call", ["svd", "pca", "scaled", "rpca"])
def test_the_position_is_found_in_the_first_pass(shape, value, call):
    matrix = np.ones(shape, "f4")
    matrix[33, 47] = value
    counter = Counting(matrix, (8, 10))
    with pytest.raises(streamsor.InputError, match="row 33, column 47") as refusal:
        if call == "rpca":
            streamsor.rpca(counter)
        else:
            streamsor.svd(counter, 2, center=call == "pca", scale=call == "scaled", memory="3MB")
    assert ("infinity" in str(refusal.value)) == np.isinf(value)
    assert counter.reads.max() == 1


def test_a_stack_s_position_is_given_as_its_index():
    stack = np.ones((5, 6, 7))
    stack[2, 3, 4] = np.nan
    with pytest.raises(streamsor.InputError, match=r"row 4, column 15 \(index \[2, 3, 4\]"):
        streamsor.svd(stack, 1, frame_axis=2)


@pytest.mark.parametrize(
    "rows", [slice(0, 30), slice(30, 60), slice(60, 90), slice(0, 89)], ids=str
)
@pytest.mark.parametrize("tasks", [True, False])
def test_a_column_missing_in_whole_blocks_is_not_a_mask(rows, tasks):
    matrix = np.ones((90, 8))
    matrix[rows, 5] = np.nan
    data = da.from_array(matrix, (30, 8)) if tasks else Counting(matrix, (30, 8))
    with pytest.raises(streamsor.InputError, match="column 5") as refusal:
        streamsor.svd(data, 1, memory=None if tasks else "45KB", workers=1)
    assert np.isnan(matrix[int(re.search(r"row (\d+)", str(refusal.value))[1]), 5])


@SHAPES
@pytest.mark.parametrize("options", [{}, {"center": True}, {"scale": True}], ids=str)
def test_land_is_left_out_of_svd(shape, options):
    matrix = decaying(*shape) + 1
    land = np.random.default_rng(0).random(shape[1]) < 0.3
    wanted = streamsor.svd(matrix[:, ~land], 4, tol=1e-12, **options)
    matrix[:, land] = np.nan
    result = streamsor.svd(matrix, 4, tol=1e-12, memory="5MB", **options)
    Vt = np.asarray(result.Vt)
    assert np.isnan(Vt[:, land]).all()
    np.testing.assert_allclose(result.s, wanted.s, rtol=1e-9)
    np.testing.assert_allclose(Vt[:, ~land], wanted.Vt, atol=1e-5)
    assert f"{(~land).sum()} of {shape[1]} columns used" in result.notes[0]
    assert distance(result.transform(matrix), result.U * result.s) < 1e-5
    assert (np.isnan(np.asarray(result.reconstruct())) == land).all()


def test_null_vectors_stay_off_the_land():
    matrix = planted(40, 20, [2, 1])
    matrix[:, :8] = np.nan
    Vt = streamsor.svd(matrix, 10).Vt[:, 8:]
    np.testing.assert_allclose(Vt @ Vt.T, np.eye(10), atol=1e-12)
    with pytest.raises(streamsor.InputError, match="only 12 columns"):
        streamsor.svd(matrix, 13)


@pytest.mark.parametrize("shape", [(300, 150), (120, 400)], ids=str)
def test_land_is_left_out_of_rpca(shape):
    problem = streamsor.matrices.LowRankPlusSparse(shape, 3)
    matrix, land = np.asarray(problem), np.arange(shape[1]) % 5 == 0
    matrix[:, land] = np.nan
    result = streamsor.rpca(matrix)
    assert np.isnan(result.low_rank[:, land]).all() and np.isnan(result.sparse[:, land]).all()
    assert not result.mask[:, land].any()
    assert distance(result.low_rank[:, ~land], problem.low_rank()[:, ~land]) < 1e-5
    assert result.options["lam"] == pytest.approx(max(shape[0], (~land).sum()) ** -0.5)


def test_masked_arrays_are_missing_values():
    values = np.arange(60).reshape(10, 6) % 7
    masked = np.ma.masked_array(values, np.broadcast_to(np.arange(6) == 2, values.shape))
    np.testing.assert_allclose(streamsor.svd(masked, 2).s, lapack(np.delete(values, 2, 1))[:2])


def test_new_data_may_not_lack_a_used_column():
    matrix = decaying(30, 10)
    result = streamsor.svd(matrix, 2)
    matrix[:, 4] = np.nan
    with pytest.raises(streamsor.InputError, match="row 0, column 4"):
        result.transform(matrix)


def test_nothing_but_missing_values():
    with pytest.raises(streamsor.InputError, match="every value"):
        streamsor.svd(np.full((5, 5), np.nan), 1)
