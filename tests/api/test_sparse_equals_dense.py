"""Seeded trials that hold a sparse matrix to the answers of the same matrix made dense."""

import os

import numpy as np
import pytest
import zarr
from helpers import lapack
from scipy import io, sparse
from sparse_cases import counts, most_variable, normalized, standardised, untidy, write_h5ad

import streamsor
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.kernels import sparse as kernels
from streamsor.matrix.operator import step_passes

TRIALS = int(os.environ.get("STREAMSOR_TRIALS", 120))
FORMATS = ["array", "matrix", "coo", "h5ad", "gzip", "zarr", "npz", "matlab", "files", "mixed"]
METHODS = [
    {},
    {"cache": True},
    {"cache": False},
    {"passes": 2, "tol": 0},
    {"method": "sor", "power_iters": 1},
    {"method": "sor", "schedule": "paper"},
    {"method": "sor", "core": "approx", "power_iters": 2},
    {"method": "rsvd", "power_iters": 1, "schedule": "paper"},
    {"method": "tsr", "core": "exact"},
    {"method": "tsr", "second_sketch": 60},
]
STEPS = ["frames", "columns first", "normalized", "log1p", "top_variable", "columns"]


def stored_as(kind, dense, layout, rng, folder):
    matrix = sparse.csr_array(dense).asformat(layout)
    if rng.random() < 0.3:
        matrix = untidy(dense, layout)
    if kind in ("array", "matrix", "coo"):
        as_matrix = getattr(sparse, f"{layout}_matrix")
        return {"array": lambda m: m, "matrix": as_matrix, "coo": sparse.coo_array}[kind](matrix)
    if kind in ("h5ad", "gzip"):
        options = {"compression": "gzip", "chunks": (16,)} if kind == "gzip" else {}
        return write_h5ad(folder / "a.h5ad", matrix, **options)
    if kind == "zarr":
        group = zarr.open_group(folder / "a.zarr", mode="w").create_group("X")
        group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": dense.shape})
        for name in ("data", "indices", "indptr"):
            group.create_array(name, data=getattr(matrix, name), chunks=(2000,))
        return folder / "a.zarr"
    if kind == "npz":
        sparse.save_npz(folder / "a.npz", matrix)
        return folder / "a.npz"
    if kind == "matlab":
        io.savemat(folder / "a.mat", {"a": sparse.csc_matrix(dense.astype(float))})
        return folder / "a.mat"
    parts = np.split(dense, [1, len(dense) // 3])
    if kind == "files":
        each = (sparse.csr_array(part).asformat(layout) for part in parts)
        return [write_h5ad(folder / f"{i}.h5ad", part) for i, part in enumerate(each)]
    first = parts[0] if layout == "csr" else sparse.csc_array(parts[0])
    return streamsor.concat([first, sparse.csr_array(parts[1]), sparse.csc_array(parts[2])])


def with_steps(operators, matrix, steps, rng):
    """The operators after the steps; and the matrix after them, with the columns that are kept."""
    kept = np.ones(matrix.shape[1], bool)
    for step in steps:
        if step == "frames":
            frames = [slice(3, -2), slice(1, None, 2), rng.random(len(matrix)) < 0.7][
                rng.integers(3)
            ]
            operators, matrix = [each.select(frames=frames) for each in operators], matrix[frames]
        elif step.startswith("columns"):
            mask = rng.random(len(kept)) < 0.8
            operators, kept = [each.select(columns=mask) for each in operators], kept & mask
        elif step == "normalized":
            operators = [each.normalized(50) for each in operators]
            matrix = normalized(matrix, 50, kept)
        elif step == "log1p":
            operators, matrix = [each.log1p() for each in operators], np.log1p(matrix)
        elif "log1p" in steps:
            count = int(0.6 * kept.sum())
            operators = [each.top_variable(count) for each in operators]
            kept[kept] = most_variable(matrix[:, kept], count)
    return operators, matrix, kept


@pytest.mark.filterwarnings("ignore::streamsor.InputWarning")
@pytest.mark.parametrize("seed", range(TRIALS))
def test_sparse_equals_dense(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    kind, layout = FORMATS[seed % 10], ["csr", "csc"][seed // 10 % 2]
    options = dict(METHODS[(seed // 20 + seed) % 10], seed=seed, workers=int(rng.integers(1, 4)))
    treatment = [{}, {"center": True}, {"scale": True}][rng.integers(3)]
    steps = [step for step in STEPS if rng.random() < 0.45]
    dense = counts(*[(400, 60), (70, 300), (150, 140)][rng.integers(3)], seed)
    dense = dense.astype(["f8", "i4", "i8"][rng.integers(3)])
    monkeypatch.setattr(kernels, "KERNEL", kernels.KERNEL if rng.random() < 0.75 else None)
    monkeypatch.setattr("streamsor.engine.lines.keeping._LEAST_TURNED", 1)
    monkeypatch.setattr("streamsor.engine.passes.plan._LEAST_ENTRIES", int(rng.choice([900, 1e6])))
    monkeypatch.setattr("streamsor.engine.passes.plan._ENTRIES_PER_COLUMN", 1)

    data = stored_as(kind, dense, layout, rng, tmp_path)
    both = [streamsor.open(data), streamsor.open(dense)]
    (ours, theirs), matrix, kept = with_steps(both, dense.astype(float), steps, rng)
    weights = rng.uniform(0.5, 2, len(kept)) * (rng.random(len(kept)) < 0.95)
    weights = weights if rng.random() < 0.2 else None
    wanted = standardised(matrix, **treatment)[:, kept] * (1 if weights is None else weights[kept])
    if not options.keys() & {"method", "passes"}:
        options["tol"] = 1e-9
    elif "passes" in options:  # in a window of empty rows, rounding decides what is learned
        monkeypatch.setattr("streamsor.api.svd.route.best_start", lambda *_, **__: "random")
        options["passes"] += step_passes(ours) + ("scale" in treatment)
    result = streamsor.svd(ours, 4, weights=weights, **treatment, **options)

    assert (np.isfinite(result.Vt[0]) == kept).all()
    assert both[0].passes == result.passes
    np.testing.assert_allclose(result.norm, np.linalg.norm(wanted), rtol=1e-11)
    if treatment:
        np.testing.assert_allclose(result.mean[kept], matrix.mean(axis=0)[kept], atol=1e-12)
    U, s, Vt = result.U, result.s, result.Vt[:, kept]
    if options.get("tol"):
        np.testing.assert_allclose(s, lapack(wanted)[:4], rtol=1e-8)
    else:
        assert_like_dense(result, ours, theirs, weights, treatment | options, monkeypatch)

    residual = wanted - U * s @ Vt
    measured = result.measure_error(ours)
    np.testing.assert_allclose(measured.frobenius, np.linalg.norm(residual), rtol=1e-9)
    assert 0.6 < measured.spectral / np.linalg.norm(residual, 2) < 1 + 1e-9
    np.testing.assert_allclose(result.transform(ours), wanted @ Vt.T, atol=1e-10 * s[0])
    if "frames" not in steps:  # new data get the steps of the fit
        np.testing.assert_allclose(result.transform(data), wanted @ Vt.T, atol=1e-10 * s[0])


def assert_like_dense(result, ours, theirs, weights, options, monkeypatch):
    """A method of fixed passes gives the same factors, if the same side is streamed."""
    with monkeypatch.context() as patch:
        side = feed_of(ours).side
        patch.setattr("streamsor.engine.blocks.choosing.favoured_side", lambda *_: side)
        patch.setattr("streamsor.api.svd.route.searching_side", lambda *_: side)
        if "passes" in options:  # the sums of the rows of CSC take one of them
            options["passes"] += step_passes(theirs) - step_passes(ours)
        dense = streamsor.svd(theirs, 4, weights=weights, **options)
    assert result.passes - step_passes(ours) == dense.passes - step_passes(theirs)
    np.testing.assert_allclose(result.s, dense.s, rtol=1e-8)
    products = (each.U * each.s @ np.nan_to_num(each.Vt) for each in (result, dense))
    np.testing.assert_allclose(*products, atol=1e-8 * dense.s[0])
    np.testing.assert_allclose(result.relative_error, dense.relative_error, rtol=1e-7)
