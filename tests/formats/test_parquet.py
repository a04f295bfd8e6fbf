"""Parquet tables: which columns are taken, their values and labels, and how groups are streamed."""

import datetime
import decimal
import pickle
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import decaying, in_threads, lapack, least_budget, read_all

import streamsor
from streamsor import InputError, InputWarning
from streamsor.common.types import split
from streamsor.formats.detect import open_source
from streamsor.formats.parquet import cursor, labels, layout, plan, table, waiting
from streamsor.sources.source import source_labels
from streamsor.storage.buffers import Buffers

X = decaying(600, 6, "f4")
NAN = np.nan


@pytest.fixture
def write(tmp_path):
    def call(columns, groups=None, **options):
        whole = pa.table(columns)
        with pq.ParquetWriter(tmp_path / "a", whole.schema, **options) as writer:
            for stop, rows in zip(
                np.cumsum(groups or [len(whole)]), groups or [len(whole)], strict=True
            ):
                writer.write_table(whole.slice(stop - rows, rows))
        return tmp_path / "a"

    return call


@pytest.fixture
def streamed(monkeypatch):
    """Small groups are streamed like large ones. This gives the entries of each decoded batch."""
    monkeypatch.setattr(plan, "WHOLE_GROUP_BYTES", 0)
    monkeypatch.setattr(plan, "_BATCH_VALUES", 400)
    monkeypatch.setattr(plan, "_LANE_BYTES", 5000)
    monkeypatch.setattr(table, "_LEAST_BAND", 4000)
    monkeypatch.setattr(table, "_COMFORTABLE_BAND", 4000)
    monkeypatch.setattr(waiting, "_WAITING", {})
    decoded, batches = [], cursor.Reader.batches

    def counting(*arguments):
        for batch in batches(*arguments):
            decoded.append(batch.num_rows * batch.num_columns)
            yield batch

    monkeypatch.setattr(cursor.Reader, "batches", counting)
    return decoded


def vectors(matrix):
    return pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1])


def numbers(matrix):
    return {f"x{index}": column for index, column in enumerate(matrix.T)}


def one_column(matrix):
    return {"v": vectors(matrix)}


STREAMS = [(numbers, "cursor"), (numbers, "spill"), (one_column, "cursor")]


def notes(path, dataset=None):
    return " ".join(open_source(path, dataset).traits.notes)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
@pytest.mark.parametrize("kind", [lambda item: pa.list_(item, 6), pa.list_, pa.large_list])
def test_embeddings_are_taken_from_among_ids_and_text(write, kind, dtype):
    matrix = X.astype(dtype)
    column = vectors(matrix).cast(kind(pa.from_numpy_dtype(matrix.dtype)))
    record = [{"a": 1, "b": [2.0]}] * 600  # it takes two stored columns, which shifts the rest
    path = write({"id": range(600), "meta": record, "text": ["a"] * 600, "embedding": column})
    with warnings.catch_warnings(action="error"):
        assert streamsor.open(path).dataset == "embedding"
    np.testing.assert_array_equal(read_all(path), matrix, strict=True)


@pytest.mark.parametrize("permutation", [None, [2, 0, 1]])
def test_tensors_keep_their_shape(write, permutation):
    kind = pa.fixed_shape_tensor(pa.float32(), (2, 3, 4), list("abc"), permutation)
    column = pa.ExtensionArray.from_storage(kind, vectors(X.reshape(-1, 24)))
    source, wanted = open_source(write({"t": column})), X.reshape(-1, 2, 3, 4)
    if permutation:  # as Arrow's specification has it, axis i is the stored axis permutation[i]
        wanted = np.moveaxis(wanted, 3, 1)
    assert source.shape == wanted.shape
    assert bool(source.traits.notes) == bool(permutation)
    box = np.s_[5:90, 1:2, 0:2, 1:3]
    np.testing.assert_array_equal(source.read(box, Buffers()), wanted[box])
    assert source_labels(source).dims[1:] == tuple("cab" if permutation else "abc")


def test_nulls_are_nan(write):
    path = write(
        {
            "a": pa.array([1, None, 2**40]),
            "b": pa.array([None, True, False]),
            "c": pa.array([decimal.Decimal("1.25"), None, decimal.Decimal("-3")]),
            "d": pa.array([0.5, 1.5, None], pa.float32()),
            "list": pa.array([None, [1, None], [3, 4]], pa.list_(pa.int8())),
            "nested": pa.array([[[1.0, 2.0], None], None, [[3.0, None], [5.0, 6.0]]]),
        }
    )
    for dataset, wanted in {
        "columns": [[1, NAN, 1.25, 0.5], [NAN, 1, NAN, 1.5], [2**40, 0, -3, NAN]],
        "list": [[NAN, NAN], [1, NAN], [3, 4]],
        "nested": [[1, 2, NAN, NAN], [NAN] * 4, [3, NAN, 5, 6]],
    }.items():
        np.testing.assert_array_equal(read_all(path, dataset=dataset), wanted)


def test_nulls_keep_their_rows_when_batches_are_cut(write, streamed):
    rng = np.random.default_rng(0)
    wanted = np.where(rng.random(X.shape) < 0.2, NAN, X > 0)
    wanted[absent := rng.random(600) < 0.2] = NAN
    entries = pa.array(X.ravel() > 0, mask=np.isnan(wanted).ravel())
    rows = [
        None if gone else entries[6 * i : 6 * i + 6].to_pylist() for i, gone in enumerate(absent)
    ]
    source = open_source(write({"v": pa.array(rows, pa.large_list(pa.bool_()))}))
    for part in split(0, 600, 13):
        np.testing.assert_array_equal(source.read((part, slice(0, 6)), Buffers()), wanted[part])


@pytest.mark.parametrize("odd", [[], [1.0], [1.0, 2.0, 3.0]])
def test_ragged_vectors_are_refused_with_the_row(write, streamed, odd):
    rows = [None if row % 7 == 0 else odd if row == 433 else [1.0, 2.0] for row in range(600)]
    with pytest.raises(InputError, match=f"'v' in .* ragged: row 433 .* has {len(odd)} value"):
        streamsor.svd(write({"v": rows}, [250, 350]), 1)


def test_ids_and_indexes_are_never_factored_silently(write, tmp_path):
    for name in ("id", "ID", "user_id", "cellId", "Unnamed: 0", "index", "label"):
        path = write({name: range(600), **numbers(X)})
        with pytest.warns(InputWarning, match=f"left out 1 column: '{name}'"):
            assert streamsor.open(path).shape == X.shape
    assert "integers in 'sample'" in notes(write({"sample": range(600), **numbers(X)}))
    counts = numbers(np.random.default_rng(0).integers(0, 9, (600, 5)))
    assert "integers in 'sample'." in notes(write({"sample": range(600), **counts}))
    assert not notes(write(counts))
    assert not notes(write({"acid": X[:, 0], "refractive_index": X[:, 1], "GRID": X[:, 2]}))
    pd.DataFrame(numbers(X), index=np.arange(600.0) ** 2).to_parquet(path := tmp_path / "frame")
    np.testing.assert_array_equal(read_all(path), X)
    assert not notes(path)


def test_columns_are_picked_by_name(write, cli):
    path = write(
        {"id": range(600), **numbers(X), "a,b": X[:, 0], "t": ["a"] * 600, "v": vectors(X)}
    )
    with pytest.raises(InputError, match=r"holds 2 arrays(?s:.*)columns  \(600 x 7 float32: 'x0'"):
        streamsor.open(path)
    for dataset, wanted in {
        "x3, x0,x5": X[:, [3, 0, 5]],
        "x*": X,
        "a,b": X[:, :1],
        'x2,"a,b"': X[:, [2, 0]],
        "id,x1": np.c_[np.arange(600), X[:, 1]],
        "v": X,
    }.items():
        np.testing.assert_array_equal(read_all(path, dataset=dataset), wanted)
        assert not notes(path, dataset)
    for dataset, message in {
        "x1,y": "no column 'y'. It has 'id'",
        "x1,t,v": "'t' .string., 'v'",
    }.items():
        with pytest.raises(InputError, match=message):
            streamsor.open(path, dataset)
    assert "600 x 2" in cli("info", path, "--dataset", "x1,x2").stdout


def test_labels(write, tmp_path, monkeypatch):
    days = pd.date_range("2001-02-03 01:00", periods=600, tz="Europe/Paris", name="day")
    pd.DataFrame(numbers(X), index=days).to_parquet(tmp_path / "frame", row_group_size=250)
    found = source_labels(pickle.loads(pickle.dumps(open_source(tmp_path / "frame", "x4,x1"))))
    assert found.dims == ("day", "column")
    assert found.coords["column"].values.tolist() == ["x4", "x1"]
    unit, _, epoch = found.coords["day"].attrs["units"].split(" ", 2)
    dates = pd.Timestamp(epoch, tz="UTC") + pd.to_timedelta(found.coords["day"].values, unit)
    assert (dates == days).all()

    ids, words = [2**60 + row for row in range(600)], [None, *(f"é{row}" for row in range(599))]
    path = write({"word": words, "id": ids, "v": vectors(X)}, [100, 500])
    found = source_labels(open_source(path))
    assert found.dims == ("id", "")
    assert found.coords["id"].values.tolist() == ids
    assert found.coords["word"].values.tolist() == ["", *words[1:]]
    monkeypatch.setattr(labels, "LARGEST_COORDINATE", 600 * 8)
    assert list(source_labels(open_source(path)).coords) == ["id"]
    dated = {"text": ["a" * 300] * 3, "on": [datetime.date(1970, 1, 3)] * 3, "v": vectors(X[:3])}
    monkeypatch.undo()
    found = source_labels(open_source(write(dated)))
    assert list(found.coords) == ["on"]
    assert found.coords["on"].holds_dates
    assert found.coords["on"].values.tolist() == [2, 2, 2]


@pytest.mark.parametrize(("form", "way"), [(numbers, "whole"), (one_column, "whole"), *STREAMS])
def test_any_box_of_unequal_groups(write, request, monkeypatch, web, form, way):
    if large := way != "whole":
        request.getfixturevalue("streamed")
    if way == "spill":
        monkeypatch.setattr(plan, "_MOST_DECODER_BYTES", 0)
    matrix = np.where(X > 0.02, NAN, X)
    columns = form(matrix)
    if form is numbers:
        columns = {name: pa.array(each, from_pandas=True) for name, each in columns.items()}
    path = write(columns, [50, 0, 301, 1, 248], data_page_size=256)
    rng, buffers = np.random.default_rng(0), Buffers()
    for place, boxes in ((path, 30), (f"{web.url}/a", 2)):
        source = open_source(place)
        assert list(source.seams(0)) == [50, 351, 352]
        assert (source.decoding.way.value, source.traits.sequential) == (way, large)
        for _ in range(boxes):
            box = tuple(slice(*sorted(rng.choice(n + 1, 2, False).tolist())) for n in X.shape)
            np.testing.assert_array_equal(source.read(box, buffers), matrix[box])
        copy = pickle.loads(pickle.dumps(source))
        np.testing.assert_array_equal(copy.read(box, buffers), matrix[box])
    assert str(path) not in [each.path for each in psutil.Process().open_files()]


def test_equal_groups_are_the_grain(write):
    source = open_source(write(numbers(X), [250, 250, 100]))
    assert (source.grain[0], source.seams(0), source.seams(1)) == (250, (), ())


@pytest.mark.parametrize(("form", "way"), STREAMS)
def test_a_large_group_is_decoded_once_in_a_pass(write, streamed, monkeypatch, form, way):
    if way == "spill":
        monkeypatch.setattr(plan, "_MOST_DECODER_BYTES", 0)
    matrix = decaying(1000, 20)
    path = write(form(matrix))
    memory = least_budget(streamsor.svd, path, 3, passes=2)
    assert open_source(path).grain[0] <= 30
    result = streamsor.svd(path, 3, passes=2, memory=memory, workers=1)
    np.testing.assert_allclose(result.s, lapack(matrix)[:3], rtol=1e-2)
    assert sum(streamed) == result.passes * 1000 * len(form(matrix))
    assert not waiting._WAITING


def test_workers_do_not_take_each_other_s_cursors(write, streamed):
    source, found = open_source(write({"v": vectors(X)}, [200, 100, 300])), np.empty_like(X)
    turn = threading.Barrier(2, timeout=30)

    def walk(first):
        for row in range(first, first + 300, 20):
            found[row : row + 20] = source.read(np.s_[row : row + 20, 0:6], Buffers())
            turn.wait()

    in_threads(lambda: walk(0), lambda: walk(300))
    np.testing.assert_array_equal(found, X)
    assert sum(streamed) == 600


def test_a_wide_table_may_be_streamed_by_columns(write):
    matrix = decaying(50, 700)
    path = write(numbers(matrix), [30, 20])
    assert not open_source(path).traits.rows_only
    np.testing.assert_allclose(streamsor.svd(path, 3, tol=1e-8).s, lapack(matrix)[:3], rtol=1e-8)


def test_no_room_to_unpack_a_group(write, streamed, monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "_MOST_DECODER_BYTES", 0)
    source = open_source(write(numbers(X)))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(OSError, match="cannot unpack a row group .* Set TMPDIR"):
        source.read(np.s_[0:9, 0:6], Buffers())


def test_large_pages_count_against_the_budget(write, monkeypatch):
    monkeypatch.setattr(layout, "_USUAL_PAGE", 1000)
    column = {"v": vectors(decaying(2000, 50))}
    small, large = (
        open_source(write(column, data_page_size=size, use_dictionary=False)).traits.overhead
        for size in (2**10, 2**20)
    )
    assert large - small > 2000 * 50 * 8


def test_damage_is_named(write):
    path = write(numbers(X), [300, 300], write_page_checksum=True, compression="none")
    data = path.read_bytes()
    middle = pq.read_metadata(path).row_group(1).column(2).dictionary_page_offset + 100
    for damaged, message in (
        (data[:-1], "truncated or damaged"),
        (data[:4], "truncated or damaged"),
        (data[:-400] + bytes([255] * 392) + data[-8:], "damaged: its footer"),
        (data[:middle] + b"oops" + data[middle + 4 :], "damaged: row group 1"),
        (b"PARE" + data[4:], "encrypted"),
        (b"PARENT,CHILD\n1,2\n", "is text"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=message):
            read_all(path)


def test_no_byte_of_the_footer_can_end_the_process(write):
    path = write({"a": X[:3, 0]}, store_schema=False)
    data, refused = path.read_bytes(), 0
    for place in range(len(data) - 8 - pq.read_metadata(path).serialized_size, len(data)):
        path.write_bytes(data[:place] + b"\0" + data[place + 1 :])
        try:
            read_all(path)
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": [1], "text": ["a"]}, "no column of measurements .* 'id', 'text'"),
        ({"a": pa.array([], pa.float32())}, "no rows"),
        ({"v": pa.array([None], pa.list_(pa.float32()))}, "only nulls"),
        ({"v": pa.array([[], [1.0]])}, "first vector .* is empty"),
        ({"v": [[1.0]], "w": [[1.0]]}, "holds 2 arrays"),
    ],
)
def test_a_table_without_one_matrix_is_refused(write, columns, message):
    with pytest.raises(InputError, match=message):
        streamsor.open(write(columns))


def test_a_run_on_a_cluster(write, client):
    path = write({"id": range(600), "v": vectors(X)}, [100, 310, 190])
    found = streamsor.svd(path, 3, tol=1e-6, dtype="f8", client=client)
    np.testing.assert_allclose(found.s, lapack(X)[:3], rtol=1e-6)


def test_the_missing_extra_is_named(write, monkeypatch):
    path = write(numbers(X))
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"streamsor\[parquet\]"):
        streamsor.open(path)
