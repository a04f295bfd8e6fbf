import numpy as np
import pytest

from streamsor import InputError
from streamsor.sources.sparse.checks import Checks, Names
from streamsor.sources.sparse.lines import Lines


def checks(shape=(3, 4), axis=0):
    return Checks(subject="'X' in a.h5ad", shape=shape, axis=axis, names=Names())


def lines(data, indices, ends, width=4):
    indices, ends = np.array(indices, "i4"), np.array(ends, "i4")
    return Lines(data=np.asarray(data), indices=indices, ends=ends, width=width)


@pytest.mark.parametrize(
    ("shape", "words"),
    [((3,), "shape"), ((-1, 3), "shape"), ((0, 3), "is empty"), ((3, 2**31), "past the limit")],
)
def test_shapes(shape, words):
    with pytest.raises(InputError, match=words):
        checks(shape).check_shape()


@pytest.mark.parametrize(
    ("indptr", "lengths", "words"),
    [
        ([1, 2, 3, 4], (4, 4), "starts at 1"),
        (np.array([0, 3, 2, 4], "u8"), (4, 4), "falls from 3 to 2 at row 1"),
        (np.array([0, 2**31 - 1, -(2**31), 5], "i4"), (2**32, 2**32), "32 bits"),
        ([0, 1, 2, 4], (4, 3), "'data' has 4 values, but 'indices' has 3"),
        ([0, 1, 2, 5], (4, 4), "ends at 5"),
        ([0, 1, 2, 3], (4, 4), "ends at 3"),
        (np.array([0, 1, 2, 2**64 - 1], "u8"), (4, 4), "ends at 18446744073709551615"),
        ([0, 0, 0, 2**31], (2**31, 2**31), "gives one row"),
    ],
)
def test_a_bad_indptr(indptr, lengths, words):
    with pytest.raises(InputError, match=f"'X' in a.h5ad is damaged: .*{words}"):
        checks().checked_ends(np.asarray(indptr), *lengths, spare=False)


def test_spare_room_and_more_entries_than_32_bits_count():
    indptr = np.array([0, 2**31 - 1, 2**32 - 2, 2**32], ">u8")
    ends = checks().checked_ends(indptr, 2**33, 2**33, spare=True)
    assert ends.dtype == np.int64 and ends.tolist() == indptr.tolist()


@pytest.mark.parametrize(
    ("dtype", "index"), [("i1", -1), ("i1", -128), ("i2", 300), ("u4", 2**31), ("i8", 2**32)]
)
def test_an_index_out_of_range_is_named_with_its_line(dtype, index):
    by_columns, ends = checks((300, 20), axis=1), np.array([0, 2, 2, 3])
    by_columns.check_indices(np.array([0, 127, 5], dtype), ends, 10)
    with pytest.raises(InputError, match=f"holds {index} in column 12, .* its 300 rows"):
        by_columns.check_indices(np.array([0, 127, index], dtype), ends, 10)


@pytest.mark.parametrize("width", [3, 8, 1000])
def test_repeats_add_up_and_the_arrays_are_not_written_to(width):
    rng = np.random.default_rng(width)
    for _ in range(60):
        ends = np.cumsum([0, *rng.integers(0, 4, 3)])
        given = lines(rng.integers(-3, 4, ends[-1]), rng.integers(0, 3, ends[-1]), ends, width)
        wanted = np.zeros((3, width))
        np.add.at(wanted, (np.repeat(range(3), np.diff(ends)), given.indices), given.data)
        before = given.data.tolist(), given.indices.tolist()
        found = checks((3, width)).in_order(given, 0)
        places = np.repeat(range(3), found.lengths) * width + found.indices
        assert (np.diff(places) > 0).all()
        np.testing.assert_array_equal(found.matrix().toarray(), wanted)
        assert (given.data.tolist(), given.indices.tolist()) == before


@pytest.mark.parametrize("indices", [[0, 1, 3, 0, 2], [3, 1, 0, 2, 0], [1, 3, 0, 2, 0]])
def test_lines_are_sorted_and_are_copied_only_for_that(indices):
    given = lines(np.add(indices, 10.0), indices, [0, 3, 3, 5])
    found = checks().in_order(given, 0)
    assert found.indices.tolist() == (found.data - 10).tolist() == [0, 1, 3, 0, 2]
    assert (found is given) == (indices == [0, 1, 3, 0, 2])


def test_repeats_that_overflow_their_type():
    given = lines(np.array([200, 100], "u1"), [2, 2], [0, 0, 2])
    with pytest.raises(InputError, match="row 6, column 2 .* add up to 300, which uint8"):
        checks((9, 4)).in_order(given, 5)
