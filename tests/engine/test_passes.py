"""Every cell of the pass table, counted by a wrapper outside the product."""

import numpy as np
import pytest
from helpers import Counting, decaying, write_h5

import streamsor

TABLE = [
    ("sor", "approx", "paper", lambda q: 2 * q + 2),
    ("sor", "approx", "fused", lambda q: q + 1),
    ("sor", "exact", "paper", lambda q: 2 * q + 3),
    ("sor", "exact", "fused", lambda q: q + 1),
    ("sor", None, None, lambda q: q + 1),
    ("rsvd", None, "paper", lambda q: 2 * q + 2),
    ("rsvd", None, "fused", lambda q: q + 1),
    ("tsr", None, "paper", lambda q: 2 * q + 1),
    ("tsr", "approx", "fused", lambda q: 2 * q + 1),
    ("tsr", "exact", "paper", lambda q: 2 * q + 2),
    ("tsr", "exact", "fused", lambda q: 2 * q + 2),
]


@pytest.mark.parametrize(("method", "core", "schedule", "expected"), TABLE)
@pytest.mark.parametrize("shape", [(300, 60), (60, 300)], ids=["tall", "wide"])
@pytest.mark.parametrize("center", [False, True])
def test_pass_table(method, core, schedule, expected, shape, center):
    matrix = decaying(*shape)
    for q in (0, 1, 3):
        A = streamsor.open(counter := Counting(matrix))
        result = streamsor.svd(
            A, 5, method=method, core=core, schedule=schedule, power_iters=q, center=center
        )
        assert counter.passes == A.passes == result.passes == expected(q)
        assert A.bytes_read == result.bytes_read == expected(q) * matrix.nbytes


@pytest.mark.parametrize("passes", [1, 2, 5])
def test_krylov_makes_one_pass_a_step(passes):
    counter = Counting(decaying(400, 200, power=0.3))
    assert streamsor.svd(counter, 5, passes=passes, tol=0).passes == counter.passes == passes


def test_opening_reads_nothing_and_counts_add_up():
    A = streamsor.open(counter := Counting(decaying(80, 40)))
    assert counter.passes == A.passes == 0
    results = [streamsor.svd(A, 3, passes=1) for _ in range(2)]
    assert [result.passes for result in results] == [1, 1]
    assert counter.passes == A.passes == 2


def test_scaling_counts_its_extra_pass():
    counter = Counting(decaying(200, 80))
    assert streamsor.svd(counter, 3, method="sor", scale=True).passes == counter.passes == 2
    with pytest.raises(streamsor.InputError, match="scaling takes one"):
        streamsor.svd(counter, 3, passes=1, scale=True)


@pytest.mark.parametrize("chunks", [(7, 900), (1200, 9), (64, 100)])
def test_reads_never_split_a_chunk(chunks):
    counter = Counting(decaying(1200, 900), chunks)
    streamsor.svd(counter, 4, passes=1, memory="4MB")
    assert counter.passes == 1 and len(counter.keys) > 2
    for key in counter.keys:
        for part, step in zip(key if isinstance(key, tuple) else (key,), chunks, strict=False):
            assert part.start % step == 0


@pytest.mark.parametrize("chunks", [(50, 900), (1200, 30), (128, 128)])
def test_each_stored_chunk_is_decoded_once_a_pass(tmp_path, monkeypatch, chunks):
    from streamsor.storage import codecs

    path = write_h5(tmp_path / "a.h5", decaying(1200, 900), chunks=chunks, compression="gzip")
    operator = streamsor.open(path)  # which decodes a few chunks, to compare them with h5py's
    calls, inflate = [], codecs._COMPRESSORS["zlib"]
    monkeypatch.setitem(codecs._COMPRESSORS, "zlib", lambda *a: calls.append(1) or inflate(*a))
    streamsor.svd(operator, 4, passes=2, tol=0, memory="6MB")
    assert len(calls) == 2 * np.prod(np.ceil(np.divide((1200, 900), chunks)))


def test_a_class_that_only_slices_rows():
    matrix = decaying(30, 90000, "f4")

    class Rows:
        shape, dtype = matrix.shape, matrix.dtype

        def __getitem__(self, rows):
            return matrix[rows.start : rows.stop]

    np.testing.assert_allclose(streamsor.svd(Rows(), 3).s, [1, 1 / 2, 1 / 3], rtol=1e-3)
