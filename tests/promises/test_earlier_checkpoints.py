"""Checkpoints of format version 1, as commit 9fd7864 left them when it was interrupted."""

import json
import zipfile

import numpy as np
import pytest
from helpers import ROOT, distance, f_measure, interrupted, lapack, write_h5

import streamsor
from streamsor.matrix.operator import source_of

HOW = {"workers": 1, "memory": "50MB"}


@pytest.fixture
def inputs(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/promises/format-1/checkpoints.zip") as archive:
        archive.extractall(tmp_path)
    with np.load(tmp_path / "inputs.npz") as arrays:
        return dict(arrays)


def test_an_svd_is_replayed(tmp_path, inputs):
    matrix = inputs["matrix"]
    result = streamsor.svd(matrix, 5, center=True, checkpoint=tmp_path / "svd", **HOW)
    assert result.resumed_passes == 2 and result.converged
    np.testing.assert_allclose(result.s, lapack(matrix - matrix.mean(axis=0))[:5], rtol=1e-3)


def test_an_svd_that_needs_double_precision_keeps_its_first_pass(tmp_path, inputs):
    matrix = inputs["steep"]
    result = streamsor.svd(matrix, 5, tol=1e-4, checkpoint=tmp_path / "steep", **HOW)
    assert result.resumed_passes == 1 and result.converged and result.s.dtype == np.float64
    np.testing.assert_allclose(result.s, lapack(matrix)[:5], rtol=1e-4)


@pytest.mark.parametrize("again", [False, True], ids=["once", "interrupted again"])
def test_a_split_goes_on_from_its_state(tmp_path, monkeypatch, inputs, again):
    movie, how = inputs["movie"], {"checkpoint": tmp_path / "rpca", **HOW}
    if again:
        interrupted(monkeypatch, 18, streamsor.rpca, movie, **how)
    result, fresh = streamsor.rpca(movie, **how), streamsor.rpca(movie)
    assert result.resumed_iterations == (15 if again else 10) and result.converged
    assert result.rank == fresh.rank and distance(result.low_rank, fresh.low_rank) < 1e-4
    assert distance(result.low_rank + result.sparse, movie) < 1e-5
    assert f_measure(result.mask, fresh.mask) == 1


def test_a_split_that_a_huge_entry_misled_starts_again(tmp_path, inputs):
    result = streamsor.rpca(inputs["hot"], checkpoint=tmp_path / "hot", **HOW)
    assert result.resumed_iterations == 0 and result.converged
    assert distance(result.low_rank, streamsor.rpca(inputs["movie"]).low_rank) < 1e-3


def test_a_split_whose_penalty_took_another_course_starts_again(tmp_path, inputs):
    manifest = tmp_path / "rpca/streamsor-checkpoint.json"
    manifest.write_text(manifest.read_text().replace('"rho": 1.5', '"rho": 2.5'))
    result = streamsor.rpca(inputs["movie"], rho=2.5, checkpoint=tmp_path / "rpca", **HOW)
    assert result.resumed_iterations == 0
    assert distance(result.low_rank, streamsor.rpca(inputs["movie"], rho=2.5).low_rank) < 1e-5


def test_a_file_that_was_misread_starts_again(tmp_path, monkeypatch, inputs):
    path, how = write_h5(tmp_path / "a.h5", inputs["matrix"]), {"checkpoint": tmp_path / "c"}
    interrupted(monkeypatch, 2, streamsor.svd, path, 5, **how)
    manifest = tmp_path / "c/streamsor-checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 1}))
    operator = streamsor.open(path)
    source_of(operator).traits.revision = 1
    result = streamsor.svd(operator, 5, **how)
    np.testing.assert_allclose(result.s, lapack(inputs["matrix"])[:5], rtol=1e-3)
    assert result.resumed_passes == 0 and not list((tmp_path / "c").iterdir())
