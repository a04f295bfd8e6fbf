"""Sparse input in the engine: what stays sparse, hard values, the budget, clusters, checkpoints."""

import copy
import math
from collections import Counter
from functools import partial

import h5py
import numpy as np
import pytest
from helpers import (
    Counting,
    assert_orthonormal,
    distance,
    lapack,
    least_budget,
    peak_of,
)
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds
from sparse_cases import counts, most_variable, normalized, standardised, untidy, write_h5ad

import streamsor
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.disk.checkpoint import Checkpoint
from streamsor.engine.kernels import sparse as kernel
from streamsor.engine.passes.plan import plan_sweeps
from streamsor.engine.runtime.settings import Resources
from streamsor.estimators import PCA, RobustPCA, TruncatedSVD
from streamsor.matrix.operator import identity
from streamsor.sources.sliced import ArraySource
from streamsor.sources.sparse.stored import StoredSparse

LAYOUTS = ["csr", "csc"]
TREATMENTS = [{}, {"center": True}, {"scale": True}]


def stored(dense, layout):
    return sparse.csr_array(dense).asformat(layout)


def pipeline(data, count=40):
    return streamsor.open(data).normalized(1e4).log1p().top_variable(count)


def after_pipeline(dense, count=40):
    logarithms = np.log1p(normalized(dense, 1e4))
    return standardised(logarithms[:, most_variable(logarithms, count)], scale=True)


@pytest.fixture
def never_dense(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("a sparse block was made dense")

    monkeypatch.setattr("streamsor.engine.blocks.block.Block.converted", refuse)
    monkeypatch.setattr("streamsor.sources.sparse.source.SparseSource.read", refuse)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_matrix_of_eighty_gigabytes_if_dense(layout, never_dense):
    rng, size = np.random.default_rng(0), 100_000
    places = (size ** rng.random((2, 300_000))).astype(int)
    matrix = sparse.coo_array((rng.random(300_000), tuple(places)), (size, size)).asformat(layout)
    mean = matrix.mean(axis=0)
    centred = LinearOperator(
        matrix.shape,
        matvec=lambda v: matrix @ v.ravel() - mean @ v.ravel(),
        rmatvec=lambda u: matrix.T @ u.ravel() - mean * u.sum(),
    )
    wanted = svds(centred, 3, return_singular_vectors=False, random_state=0)[::-1]
    result = streamsor.svd(matrix, 3, center=True, oversample=4, tol=1e-6)
    np.testing.assert_allclose(result.s, wanted, rtol=1e-6)
    np.testing.assert_allclose(result.transform(matrix), result.U * result.s, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("treatment", TREATMENTS)
@pytest.mark.parametrize("shape", [(3000, 50), (300, 250)])
def test_single_precision_is_never_made_dense(layout, treatment, shape, never_dense):
    dense = counts(*shape, dtype="f4")
    wanted, matrix = standardised(dense, **treatment), stored(dense, layout)
    result = streamsor.svd(matrix, 5, **treatment)
    assert result.s.dtype == np.float32 and result.converged
    np.testing.assert_allclose(result.s, lapack(wanted)[:5], rtol=1e-3)
    assert_orthonormal(result)
    error = np.linalg.norm(wanted - result.U * result.s @ result.Vt)
    np.testing.assert_allclose(result.relative_error * result.norm, error, rtol=1e-4)
    np.testing.assert_allclose(result.measure_error(matrix).frobenius, error, rtol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("treatment", TREATMENTS[1:])
@pytest.mark.parametrize("offsets", ["one huge", "all moderate", "constant", "one zero"])
@pytest.mark.parametrize("method", [{"tol": 1e-5}, {"method": "sor", "oversample": 60}])
def test_offsets_cost_no_digits(layout, treatment, offsets, method):
    dense = counts(2000, 60, dtype="f4")
    if offsets == "all moderate":
        dense = dense / np.float32(dense.std(axis=0) + 1) + 40
    else:
        dense[:, 7] = {"one huge": dense[:, 7] + 1e6, "constant": 1e5 + 0.1, "one zero": 999.9}[
            offsets
        ]
        dense[5, 7] *= offsets != "one zero"
    wanted = standardised(dense, **treatment)
    result = streamsor.svd(stored(dense, layout), 5, dtype="f4", **treatment, **method)
    values = lapack(wanted)[:5]
    np.testing.assert_allclose(result.s, values, rtol=1e-5, atol=2e-7 * values[0])
    np.testing.assert_allclose(result.norm, np.linalg.norm(wanted), rtol=1e-6)
    np.testing.assert_allclose(result.mean, dense.mean(axis=0, dtype=float), rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("treatment", TREATMENTS)
@pytest.mark.parametrize("shape", [(600, 30), (30, 600), (100, 90)])
def test_complex_extreme_and_missing_values(layout, treatment, shape):
    real = counts(*shape)
    sizes = [1] if "scale" in treatment else [1e200, 1e-200]
    for dense, size in [(real + 1j * counts(*shape, seed=1), 1), *((real, each) for each in sizes)]:
        wanted, matrix = standardised(dense, **treatment), stored(dense * size, layout)
        result = streamsor.svd(matrix, 3, tol=1e-9, **treatment)
        np.testing.assert_allclose(result.s / size, lapack(wanted)[:3], rtol=1e-8)
        error = np.linalg.norm(wanted - result.U * (result.s / size) @ result.Vt)
        np.testing.assert_allclose(result.measure_error(matrix).frobenius / size, error, rtol=1e-9)

    wanted = standardised(np.delete(np.delete(real, 11, axis=0), 4, axis=1), **treatment)
    real[11], real[:, 4] = np.nan, np.nan
    result = streamsor.svd(matrix := stored(real, layout), 3, tol=1e-9, **treatment)
    np.testing.assert_allclose(result.s, lapack(wanted)[:3], rtol=1e-8)
    assert np.isnan(result.U[11]).all() and np.isnan(result.Vt[:, 4]).all()
    error = np.linalg.norm(lapack(wanted)[3:])
    np.testing.assert_allclose(result.measure_error(matrix).frobenius, error, rtol=1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("cache", [False, True])
def test_a_scattered_nan_is_refused_at_the_users_position_unless_masked(layout, cache):
    dense = counts(200, 40)
    dense[17, 30] = np.nan
    operator, kept = streamsor.open(stored(dense, layout)), np.arange(40) >= 20
    with pytest.raises(streamsor.InputError, match="missing value .* row 17, column 30"):
        streamsor.svd(operator.select(columns=kept), 3, center=True, cache=cache)
    result = streamsor.svd(operator.select(columns=~kept), 3, tol=1e-9, cache=cache)
    np.testing.assert_allclose(result.s, lapack(dense[:, :20])[:3], rtol=1e-8)
    with pytest.raises(streamsor.InputError, match="only 20 columns .* lower k"):
        streamsor.svd(operator.select(columns=~kept), 21, cache=cache)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_entries_an_exact_fit_and_frames_along_the_columns(layout):
    nothing = streamsor.svd(sparse.csr_array((50, 40)).asformat(layout), 3, scale=True, cache=True)
    assert not nothing.s.any()
    assert_orthonormal(nothing)
    low = counts(300, 2) @ counts(2, 200, 1)
    result = streamsor.svd(matrix := stored(low, layout), 2)
    assert result.measure_error(matrix).relative_error < 1e-14
    dense = counts(60, 300)
    turned = streamsor.open(stored(dense, layout), frame_axis=1).normalized(10)
    wanted = lapack(standardised(normalized(dense.T, 10), center=True))[:3]
    np.testing.assert_allclose(streamsor.svd(turned, 3, center=True, tol=1e-9).s, wanted, rtol=1e-8)


@pytest.mark.parametrize(
    ("layout", "options", "passes"),
    [
        ("csr", {}, 2),
        ("csc", {}, 3),
        ("csr", {"method": "sor"}, 3),
        ("csc", {"method": "sor", "power_iters": 1}, 5),
        ("csc", {"passes": 5, "tol": 0}, 5),
    ],
)
def test_every_pass_is_counted(layout, options, passes):
    matrix = stored(counts(300, 400), layout)
    arrays = {name: getattr(matrix, name) for name in ("indices", "indptr")}
    arrays["data"] = counter = Counting(matrix.data)
    sources = {name: ArraySource(values, name) for name, values in arrays.items()}
    source = StoredSparse("cells", matrix.shape, axis=LAYOUTS.index(layout), **sources)
    operator = streamsor.Operator(source)
    result = streamsor.svd(pipeline(operator, 200), 3, scale=True, **options)
    assert counter.passes == result.passes == operator.passes == passes
    assert result.bytes_read == operator.bytes_read == passes * 12 * matrix.nnz
    result.transform(operator)
    assert counter.passes == operator.passes == passes + 1 + (layout == "csc")
    with pytest.raises(streamsor.InputError, match="scaling takes one .* the steps take"):
        streamsor.svd(pipeline(operator), 3, scale=True, passes=2)


def test_runs_and_bands_are_cut_by_stored_entries():
    lengths = np.r_[np.full(2000, 1000), np.full(18_000, 10)]
    ends = np.r_[0, lengths.cumsum()]
    indices = np.arange(ends[-1]) - np.repeat(ends[:-1], lengths)
    matrix = sparse.csr_array((np.ones(ends[-1], "f4"), indices, ends))
    feed = feed_of(streamsor.open(matrix))
    plan = plan_sweeps(feed, 8, matrix.dtype, Resources(memory=40 * 10**6, threads=2))
    entries = [ends[run.stop] - ends[run.start] for run in plan.runs]
    assert len(entries) >= 2 and max(entries) < 2 * min(entries)
    result, peak = peak_of(lambda: streamsor.svd(matrix, 2, center=True, memory="12MB", passes=2))
    assert peak < 12e6
    np.testing.assert_allclose(result.s[0], np.sqrt(990 * 2000 * 0.9), rtol=1e-5)


@pytest.fixture(scope="module")
def tall():
    dense = counts(20_000, 150, dtype="f4")
    return dense, lapack(after_pipeline(dense.astype(float), 100))[:4]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_budget_holds_and_changes_nothing(layout, tall, tmp_path, private_scratch):
    path = write_h5ad(tmp_path / "cells.h5ad", untidy(tall[0], layout))
    ample = streamsor.svd(pipeline(path, 100), 4, scale=True)
    np.testing.assert_allclose(ample.s, tall[1], rtol=1e-5)
    tight, peak = peak_of(lambda: streamsor.svd(pipeline(path, 100), 4, scale=True, memory="8MB"))
    assert peak < 8e6 and tight.passes == ample.passes == 2 + (layout == "csc")
    np.testing.assert_allclose(tight.s, ample.s, rtol=1e-5)
    np.testing.assert_allclose(tight.U, ample.U, atol=1e-5)
    tight.close()
    assert not list(private_scratch.iterdir())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("options", [{}, {"cache": True}, {"method": "sor"}])
def test_the_least_budget_that_is_named_is_enough(layout, options):
    dense = counts(2000, 100)
    operator = pipeline(stored(dense, layout))
    memory = least_budget(streamsor.svd, operator, 3, scale=True, **options)
    options = options | {"scale": True, "memory": memory}
    np.testing.assert_allclose(streamsor.svd(operator, 3, **options).norm, np.sqrt(1999 * 40))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("in_file", [False, True])
def test_a_cluster_gives_the_same(layout, in_file, tall, client, tmp_path):
    data = stored(tall[0], layout)
    data = write_h5ad(tmp_path / "cells.h5ad", data, compression="gzip") if in_file else data
    for options in ({}, {"method": "sor"}):
        here = streamsor.svd(pipeline(data, 100), 4, scale=True, **options)
        there = streamsor.svd(pipeline(data, 100), 4, scale=True, client=client, **options)
        assert (there.passes, there.sweeps) == (here.passes, here.sweeps)
        np.testing.assert_allclose(there.s, here.s, rtol=1e-5)
        np.testing.assert_allclose(np.asarray(there.Vt), here.Vt, atol=1e-4)
        np.testing.assert_allclose(np.asarray(there.U), here.U, atol=1e-5)


class StoppedError(Exception):
    pass


def stop_after(records, monkeypatch):
    record, made = Checkpoint.record, []

    def counted(*arguments):
        record(*arguments)
        made.append(None)
        if len(made) == records:
            raise StoppedError

    monkeypatch.setattr(Checkpoint, "record", counted)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("in_file", [False, True])
def test_a_checkpoint_resumes_after_every_step(layout, in_file, tmp_path, monkeypatch):
    monkeypatch.setattr("streamsor.engine.lines.keeping._LEAST_TURNED", 1)
    data = stored(counts(1000, 100), layout)
    data = write_h5ad(tmp_path / "cells.h5ad", data) if in_file else data
    whole = streamsor.svd(pipeline(data), 4, scale=True)
    for records in range(1, whole.sweeps + 2):
        with monkeypatch.context() as patch, pytest.raises(StoppedError):
            stop_after(records, patch)
            streamsor.svd(pipeline(data), 4, scale=True, checkpoint=tmp_path / "resume")
        with pytest.raises(streamsor.InputError, match="other data or options: top_variable"):
            streamsor.svd(pipeline(data, 41), 4, scale=True, checkpoint=tmp_path / "resume")
        operator = pipeline(data)
        result = streamsor.svd(operator, 4, scale=True, checkpoint=tmp_path / "resume")
        assert (result.passes, result.resumed_passes) == (whole.passes, min(records, whole.passes))
        assert not in_file or operator.passes == result.passes - result.resumed_passes
        np.testing.assert_allclose(result.s, whole.s, rtol=1e-12)
        np.testing.assert_allclose(result.Vt, whole.Vt, atol=1e-9)


@pytest.mark.parametrize("change", ["value", "index", "row"])
def test_a_checkpoint_notices_another_matrix_in_memory(change, tmp_path, monkeypatch):
    matrix = stored(counts(300, 100), "csr")
    with monkeypatch.context() as patch, pytest.raises(StoppedError):
        stop_after(1, patch)
        streamsor.svd(pipeline(matrix), 4, checkpoint=tmp_path)
    {"value": matrix.data, "index": matrix.indices, "row": matrix.indptr}[change][5] += 1
    with pytest.raises(streamsor.InputError, match="made from other data"):
        streamsor.svd(pipeline(matrix), 4, checkpoint=tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rpca_and_convert_read_it_as_dense(layout, tmp_path):
    dense = counts(120, 80, depth=3)
    ours, theirs = (streamsor.open(each).normalized(100) for each in (untidy(dense, layout), dense))
    found, wanted = (streamsor.rpca(each) for each in (ours, theirs))
    assert found.passes == 1 + (layout == "csc")
    assert distance(found.low_rank, wanted.low_rank) < 1e-6
    assert distance(found.split(stored(dense, layout)).sparse, wanted.split(dense).sparse) < 1e-5

    streamsor.convert(pipeline(stored(dense, layout)), tmp_path / "dense.h5")
    logarithms = np.log1p(normalized(dense, 1e4))
    with h5py.File(tmp_path / "dense.h5") as file:
        wanted = np.where(most_variable(logarithms, 40), logarithms, np.nan)
        np.testing.assert_allclose(file["data"][:], wanted, rtol=1e-13)


@pytest.mark.parametrize("layout", [*LAYOUTS, "lil"])
def test_the_estimators(layout, never_dense):
    from sklearn import decomposition

    dense = counts(300, 40)
    matrix, theirs = stored(dense, layout), decomposition.PCA(5).fit(dense)
    ours = PCA(5)
    np.testing.assert_allclose(ours.fit_transform(matrix), theirs.transform(dense), atol=1e-9)
    np.testing.assert_allclose(ours.score_samples(matrix), theirs.score_samples(dense), rtol=1e-9)
    ours = TruncatedSVD(5).fit(matrix)
    theirs = decomposition.TruncatedSVD(5, algorithm="arpack").fit(dense)
    np.testing.assert_allclose(
        ours.explained_variance_ratio_, theirs.explained_variance_ratio_, 1e-6
    )


def test_an_estimator_refuses_damaged_indices():
    matrix = stored(counts(30, 20), "csr")
    matrix.indices[3] = 10**9
    for estimator in (PCA(2), TruncatedSVD(2), RobustPCA(2)):
        with pytest.raises(streamsor.InputError, match="out of range"):
            estimator.fit(matrix)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("missing", [slice(496, 500), slice(200, 800)], ids=str)
def test_offsets_cost_no_digits_beside_missing_rows(layout, missing):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(1000, 3)) @ rng.normal(size=(3, 40)) + rng.normal(1e5, 0.1, (1000, 40))
    (dense := dense.astype("f4"))[missing] = np.nan
    result = streamsor.svd(stored(dense, layout), 5, center=True, workers=1)
    wanted = lapack(standardised(np.delete(dense, missing, axis=0), center=True))
    np.testing.assert_allclose(result.s, wanted[:5], rtol=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("center", [False, True])
def test_a_row_that_is_fitted_closely_or_one_nan_makes_no_block_dense(
    layout, center, never_dense, monkeypatch
):
    monkeypatch.setattr("streamsor.engine.blocks.block.Block._as_read", None)
    dense = counts(400, 300, depth=0.01)
    dense[:, :2], dense[[7, 300]] = 0, 0
    dense[[7, 300], [0, 1]] = 9000, 7000
    result = streamsor.svd(stored(dense, layout), 2, center=center)
    residual = standardised(dense, center) - result.U * result.s @ result.Vt
    measured = result.measure_error(stored(dense, layout))
    assert measured.frobenius == pytest.approx(np.linalg.norm(residual), rel=1e-9)
    dense[311, 5] = np.nan
    with pytest.raises(streamsor.InputError, match="row 311, column 5"):
        streamsor.svd(stored(dense, layout), 2, center=center)


@pytest.mark.parametrize("change", ["eliminate_zeros", "new values"])
def test_a_matrix_that_is_rearranged_after_opening_is_refused(change):
    operator = streamsor.open(matrix := stored(counts(300, 80), "csr"))
    matrix.data[matrix.data < 2] = 0  # as with a dense array, this much is simply seen
    matrix.check_format()  # this only replaces the arrays by views
    for each in (operator, copy.deepcopy(operator)):
        np.testing.assert_allclose(streamsor.svd(each, 2).s, lapack(matrix.toarray())[:2], 1e-3)
    if change == "eliminate_zeros":
        matrix.eliminate_zeros()
    else:
        matrix.data = np.log1p(matrix.data)
    for each in (operator, copy.deepcopy(operator)):
        with pytest.raises(streamsor.InputError, match="changed since it was opened"):
            streamsor.svd(each, 2)


def test_a_checkpoint_notices_what_the_ranking_saw(tmp_path):
    path = write_h5ad(tmp_path / "a.h5ad", stored(counts(300, 80), "csr"))
    logged, kept = streamsor.open(path).log1p(), np.arange(80) % 2 == 0
    first = identity(logged.top_variable(30).select(columns=kept))
    assert first == identity(logged.top_variable(30).select(columns=kept))
    assert first != identity(logged.select(columns=kept).top_variable(30))
    assert identity(logged.top_variable(30).select(frames=slice(99))) != identity(
        logged.select(frames=slice(99)).top_variable(30)
    )


def test_a_part_that_is_stored_the_other_way_is_read_once_in_a_pass(tmp_path, monkeypatch):
    parts = [counts(300, 2000, seed) for seed in range(20)]
    paths = [
        write_h5ad(tmp_path / f"{index}.h5ad", stored(part, "csc" if index else "csr"))
        for index, part in enumerate(parts)
    ]
    read, lines = Counter(), StoredSparse.lines

    def counted(self, part, buffers):
        read[self.name] += part.stop - part.start
        return lines(self, part, buffers)

    monkeypatch.setattr(StoredSparse, "lines", counted)
    assert streamsor.svd(paths, 2, passes=1, memory="40MB").passes == 1
    assert list(map(read.get, map(str, paths))) == [300, *[2000] * 19]


def test_the_least_budget_of_a_narrow_copy_does_for_filling_it_too():
    operator = streamsor.open(stored(counts(300, 20_000, depth=0.01), "csr")).log1p()
    call = partial(streamsor.svd, operator.top_variable(100), 3, workers=1, tol=0.1)
    with pytest.raises(streamsor.InputError) as refusal:
        call(memory=1000)
    assert call(memory=math.ceil(1.01 * refusal.value.least)).converged


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_late_passes_leave_out_accurate_vectors(center, tol, monkeypatch):
    monkeypatch.setattr("streamsor.api.svd.route.best_start", lambda *_, **__: "random")
    widths, times = [], kernel.times
    monkeypatch.setattr(
        kernel, "times", lambda *a, **k: widths.append(a[1].shape[1]) or times(*a, **k)
    )
    rng = np.random.default_rng(0)
    dense = rng.poisson(0.1, (1200, 700)) * np.r_[np.geomspace(100, 3, 20), np.ones(680)]
    result = streamsor.svd(stored(dense, "csr"), 25, oversample=23, center=center, tol=tol)
    _, values, right = np.linalg.svd(standardised(dense, center), full_matrices=False)
    assert result.converged and min(widths) <= max(widths) - 8
    np.testing.assert_allclose(result.s, values[:25], rtol=tol)
    signs = np.sign(np.vecdot(result.Vt[:20], right[:20]))[:, None]
    assert np.linalg.norm(signs * result.Vt[:20] - right[:20], axis=1).max() < tol
