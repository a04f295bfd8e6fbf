"""Every entry in the table of SVD methods is offered, and makes the passes that it declares."""

import numpy as np
import pytest
from helpers import Counting, decaying, lapack

import streamsor
from streamsor.api.svd.method_names import METHOD_NAMES
from streamsor.api.svd.methods import METHODS


def test_the_names_are_those_of_the_table():
    assert tuple(METHODS) == METHOD_NAMES


@pytest.mark.parametrize("name", [name for name in METHODS if "tol" not in METHODS[name].options])
def test_a_method_makes_the_passes_that_it_declares(name):
    iterations = {"power_iters": 2} if "power_iters" in METHODS[name].options else {}
    matrix = Counting(decaying(300, 60, power=3))
    result = streamsor.svd(matrix, 3, method=name, **iterations)
    assert matrix.passes == result.options["passes"]
    np.testing.assert_allclose(result.s, lapack(matrix.values)[:3], rtol=1e-3)
