"""Every entry in the table of SVD methods is offered, and makes the passes that it declares."""

import numpy as np
import pytest
from helpers import Counting, decaying, lapack, planted

import streamsor
from streamsor.algorithms.svd.factors import starting_matrix, truncate
from streamsor.api.svd import options
from streamsor.api.svd.method_names import METHOD_NAMES
from streamsor.api.svd.methods import METHODS, MethodEntry
from streamsor.engine.kernels.linalg import adjoint


def test_the_names_are_those_of_the_table():
    assert tuple(METHODS) == METHOD_NAMES


@pytest.mark.parametrize("name", [name for name in METHODS if "tol" not in METHODS[name].options])
def test_a_method_makes_the_passes_that_it_declares(name):
    iterations = {"power_iters": 2} if "power_iters" in METHODS[name].options else {}
    matrix = Counting(decaying(300, 60, power=3))
    result = streamsor.svd(matrix, 3, method=name, **iterations)
    assert matrix.passes == result.options["passes"]
    np.testing.assert_allclose(result.s, lapack(matrix.values)[:3], rtol=1e-3)


def one_sweep(a, call):
    """All that a new method has to write."""
    left, _, projected = a.sweep(starting_matrix(a, call.vectors, call.request.seed))  # one pass
    right, triangle = a.orthonormalise(projected)
    return truncate(a, left, adjoint(triangle), right, call.request.k)


def test_a_new_method_is_a_function_an_entry_and_a_name(monkeypatch):
    entry = MethodEntry(run=one_sweep, options=set(), least_passes=lambda core, schedule, q: 1)
    monkeypatch.setitem(METHODS, "one sweep", entry)
    monkeypatch.setattr(options, "METHOD_NAMES", (*METHOD_NAMES, "one sweep"))
    values = planted(300, 60, [9.0, 4.0, 1.0]) + 5
    matrix = Counting(values)
    result = streamsor.svd(matrix, 3, method="one sweep", center=True)
    assert (result.method, matrix.passes) == ("one sweep", 1)
    np.testing.assert_allclose(result.s, lapack(values - values.mean(axis=0))[:3], rtol=1e-10)
