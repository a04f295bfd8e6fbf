"""SciPy's sparse matrices, and tables of sparse columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import lapack

import streamsor
from streamsor import InputError
from streamsor.common.types import whole
from streamsor.matrix.operator import source_of, view_of
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers

LAYOUTS = ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"]
DENSE = np.random.default_rng(0).poisson(0.4, (24, 18))
DENSE[3], DENSE[:, -1] = 0, 0


def values_of(data):
    source = source_of(streamsor.open(data))
    assert isinstance(source, SparseSource)
    return source.read(whole(source.shape), Buffers())


def made(layout, dense=DENSE, kind=scipy.sparse.csr_array):
    return kind(dense).tobsr((2, 3)) if layout == "bsr" else kind(dense).asformat(layout)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_format_gives_the_dense_answer(layout):
    for dtype in (bool, "u1", "i8", "f4", "c16"):
        dense = DENSE.astype(dtype)
        values = values_of(made(layout, dense, scipy.sparse.csr_matrix))
        np.testing.assert_array_equal(values, dense, strict=True)
    assert not values_of(made(layout, 0 * DENSE)).any()
    np.testing.assert_allclose(streamsor.svd(made(layout), 3).s, lapack(DENSE)[:3], rtol=1e-3)


def test_a_matrix_is_neither_copied_nor_changed():
    arrays = np.array([1.0, 2, 3, 0, 5, 9]), np.array([2, 0, 2, 1, 0, 7], "i4")
    matrix = scipy.sparse.csr_array((3, 3))
    (matrix.data, matrix.indices), matrix.indptr = arrays, np.array([0, 3, 3, 5], "i4")
    for array in (*arrays, matrix.indptr):
        array.flags.writeable = False
    before = pickle.dumps(matrix)
    dense = np.array([[2, 0, 4], [0, 0, 0], [5, 0, 0]])  # the last entry is spare
    np.testing.assert_allclose(streamsor.svd(matrix, 2).s, lapack(dense)[:2])
    assert pickle.dumps(matrix) == before
    matrix = scipy.sparse.csr_array(dense)  # only lines that must be sorted are copied
    lines = source_of(streamsor.open(matrix)).lines(slice(2, 3), Buffers())
    assert np.shares_memory(lines.data, matrix.data)


def test_repeated_coordinates_are_added_without_overflow():
    matrix = scipy.sparse.coo_array((np.array([200, 100, 7], "u1"), ([1, 1, 0], [0, 0, 1])))
    np.testing.assert_array_equal(values_of(matrix), [[0, 7], [300, 0]])
    assert matrix.nnz == 3


def test_diagonals_may_reach_outside_the_matrix():
    matrix = scipy.sparse.dia_array((np.arange(24.0).reshape(4, 6), [-9, -1, 2, 7]), shape=(3, 4))
    np.testing.assert_array_equal(values_of(matrix), matrix.toarray())


def test_other_shapes_are_refused():
    with pytest.raises(InputError, match="one axis.*needs two"):
        streamsor.open(scipy.sparse.coo_array(np.ones(4)))
    with pytest.raises(InputError, match="empty"):
        streamsor.open(scipy.sparse.csr_array((0, 4)))


def _spoilt(array, rng):
    """Each of these but the first is damage wherever it falls."""
    array = np.array(array)
    match rng.integers(5):
        case 0:
            array = array.astype("i8")
            array.flat[rng.integers(array.size)] = rng.choice([-1, 1, 24, 2**31, 2**32, -(2**40)])
            return array
        case 1:
            return array[:-1]
        case 2:
            return array[None]
        case 3:
            return array.astype(str)
    return rng.choice([None, 3])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_damaged_arrays_are_refused_or_are_another_sound_matrix(layout):
    rng = np.random.default_rng(1)
    names = {"coo": ["data", 0, 1], "dia": ["data", "offsets"]}
    names = names.get(layout, ["data", "indices", "indptr"])
    for _ in range(120):
        matrix, name = made(layout), names[rng.integers(len(names))]
        if name in (0, 1):
            coords = list(matrix.coords)
            coords[name] = _spoilt(coords[name], rng)
            matrix.coords = tuple(coords)
        else:
            setattr(matrix, name, _spoilt(getattr(matrix, name), rng))
        try:
            values = values_of(matrix)
        except InputError as error:
            assert "is damaged" in str(error)
            continue
        if layout == "coo":
            expected = scipy.sparse.coo_array((matrix.data, matrix.coords), matrix.shape).toarray()
        elif layout == "dia":
            expected = np.zeros_like(DENSE)
            for diagonal, offset in zip(matrix.data, matrix.offsets.tolist(), strict=True):
                if abs(offset) < 99:
                    expected += scipy.sparse.dia_array((diagonal, offset), DENSE.shape).toarray()
        else:
            matrix.check_format()
            expected = matrix.toarray()
        np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize("column", [-1, 18, 2**32, 2**70, 1.5, "a", None])
def test_damaged_lists_and_keys(column):
    lists, keys = made("lil"), made("dok")
    lists.rows[0][0] = column
    keys._dict[0, column] = 1
    for matrix in (lists, keys):
        with pytest.raises(InputError, match="is damaged"):
            streamsor.open(matrix)


def test_a_table_of_sparse_columns_stays_sparse():
    table = pd.DataFrame(DENSE, columns=[f"word {i}" for i in range(18)])
    table = table.astype(pd.SparseDtype(int, 0))
    table["word 0"] = pd.arrays.SparseArray(DENSE[:, 0] / 2, fill_value=0, kind="block")
    table["word 1"] = pd.arrays.SparseArray(DENSE[:, 1] > 0)
    np.testing.assert_array_equal(values_of(table), table.sparse.to_dense().to_numpy(float))
    assert list(view_of(streamsor.open(table)).labels().coords["columns"].values) == list(table)
    table["word 2"] = pd.arrays.SparseArray(DENSE[:, 2], fill_value=1)
    assert not isinstance(source_of(streamsor.open(table)), SparseSource)


def test_the_remedy_for_blocks_works():
    blocks = [made("csr", DENSE[:10]), made("coo", DENSE[10:])]
    with pytest.raises(InputError, match="streamsor.concat"):
        streamsor.svd(iter(blocks), 2)
    found = streamsor.svd(streamsor.concat(iter(blocks)), 2)
    np.testing.assert_allclose(found.s, lapack(DENSE)[:2], rtol=1e-3)
