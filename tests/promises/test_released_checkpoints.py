"""Checkpoints that a release left when it was interrupted resume, by each route through the engine.

The calls are in released_runs.py.
"""

import json
import zipfile

import numpy as np
import pytest
from helpers import ROOT, distance, lapack, precise
from released_runs import INTERRUPTED, MANIFEST, Chunked, planted_parts, restore_times

import streamsor

FIXTURES = ROOT / "tests/promises/format-1/checkpoints"

# The passes or iterations that each checkpoint holds.
PASSES = {
    "two-workers": 2,
    "small-budget": 2,
    "by-columns": 2,
    "scaled-with-missing-columns": 3,
    "complex": 2,
    "sor-paper": 5,
    "tsr": 1,
    "rsvd": 2,
    "found-rank": 2,
    "svd-hdf5": 2,
    "svd-zarr": 2,
}
ITERATIONS = {"wide-movie": 4, "rpca-hdf5": 4}


def unpack(name, folder):
    """Put the checkpoint into `folder`, and return the input that it was made from."""
    run = INTERRUPTED[name]
    with zipfile.ZipFile(FIXTURES / f"{name}.zip") as archive:
        archive.extractall(folder)
    if not run.file:
        return Chunked(run.values, run.chunks) if run.chunks else run.values
    restore_times(path := folder / run.file)
    manifest = json.loads((folder / "checkpoint" / MANIFEST).read_text())
    manifest["run"]["source"] = str(path)
    (folder / "checkpoint" / MANIFEST).write_text(json.dumps(manifest))
    return path


def check_svd(name, result):
    run = INTERRUPTED[name]
    assert result.resumed_passes == PASSES[name]
    matrix = precise(run.values)
    used = ~np.isnan(matrix[0])
    if run.options.get("center") or run.options.get("scale"):
        np.testing.assert_allclose(result.mean, matrix.mean(axis=0), rtol=0, atol=0.1)
        matrix = matrix - matrix.mean(axis=0)
    if run.options.get("scale"):
        np.testing.assert_allclose(result.scale, matrix.std(axis=0, ddof=1), rtol=1e-9)
        matrix = matrix / matrix.std(axis=0, ddof=1)
    values = lapack(matrix[:, used])
    shares = np.cumsum(values**2) / np.sum(values**2)
    rank = run.options.get("k") or 1 + np.searchsorted(shares, run.options["explained"])
    # The single pass of tsr gives only an approximation.
    tolerance = 2e-2 if name == "tsr" else 1e-3
    np.testing.assert_allclose(result.s, values[:rank], rtol=tolerance)
    assert np.isnan(result.Vt[:, ~used]).all()
    residual = (matrix - (result.U * result.s) @ result.Vt)[:, used]
    assert np.linalg.norm(residual) < (1 + 5 * tolerance) * np.linalg.norm(values[rank:])


def check_rpca(name, result):
    background, foreground = planted_parts(*INTERRUPTED[name].values.shape)
    assert result.resumed_iterations == ITERATIONS[name] < result.iterations
    assert result.converged and result.rank == 2
    assert distance(result.low_rank, background) < 1e-3
    assert distance(result.sparse, foreground) < 1e-3
    np.testing.assert_array_equal(result.mask, foreground > 0)


def test_every_checkpoint_is_tested():
    assert {path.stem for path in FIXTURES.glob("*.zip")} == {*PASSES, *ITERATIONS}


@pytest.mark.parametrize("name", PASSES)
def test_an_svd_resumes(tmp_path, name):
    operator = streamsor.open(unpack(name, tmp_path))
    options = INTERRUPTED[name].options
    result = streamsor.svd(operator, checkpoint=tmp_path / "checkpoint", **options)
    check_svd(name, result)
    # An array has no modification time, so one more pass takes its checksum.
    checksum_passes = 0 if INTERRUPTED[name].file else 1
    assert operator.passes == result.passes - PASSES[name] + checksum_passes


@pytest.mark.parametrize("name", ITERATIONS)
def test_a_split_resumes(tmp_path, name):
    operator = streamsor.open(unpack(name, tmp_path))
    options = INTERRUPTED[name].options
    with streamsor.rpca(operator, checkpoint=tmp_path / "checkpoint", **options) as result:
        check_rpca(name, result)
    assert operator.passes == (0 if INTERRUPTED[name].file else 1)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("svd-hdf5", "svd -k 4 --oversample 2 --center"),
        ("svd-zarr", "svd -k 4 --oversample 2 --workers 2 --memory 50MB"),
        ("rpca-hdf5", "rpca --workers 2 --memory 50MB"),
    ],
)
def test_the_command_resumes(tmp_path, cli, name, command):
    data, output = unpack(name, tmp_path), tmp_path / "result.h5"
    cli(*command.split(), data, "-o", output, "--checkpoint", tmp_path / "checkpoint")
    check = check_svd if name in PASSES else check_rpca
    check(name, streamsor.load(output))
    assert not list((tmp_path / "checkpoint").iterdir())
