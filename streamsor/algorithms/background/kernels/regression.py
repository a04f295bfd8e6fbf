"""Regression of many columns on one basis, with a loss that ignores outliers.

It is reweighted least squares with Cauchy's weights, 1 / (1 + (residual / scale)^2). A residual of
ten scales then counts a hundredth, and a larger one pulls less and less. So the fit stays with the
values that agree with each other, even where those are the minority.

Each column's scale is four times the lower quartile of its residuals, and shrinks with them until
it reaches a floor. The channels of a colour pixel share their weights. A column's answer does not
depend on the other columns in the call.
"""

from typing import NamedTuple

import numpy as np

from streamsor.algorithms.background.kernels import compiled
from streamsor.common.types import Array

ROUNDS = 20
FLOOR_IN_SIGMAS = 2.5  # with this scale, the fit is about as good as least squares on pure noise
# This is added to the weight in each direction. It shortens the steps that only outliers ask for.
_DAMPING = 0.02
_SCALE_SQUARED = 16
_SETTLED = 0.03  # a column stops once a step is below this share of its scale
_THIRD_TO_SIGMA = 2.3217  # for Gaussian noise, the deviation over the size that a third stay below
_LARGEST = np.float32(1e30)


class Fit(NamedTuple):
    coefficients: Array  # a column for each column of the values
    noise: Array  # each column's standard deviation about its fit, without the outliers


def regress(
    values: Array,
    basis: Array,
    *,
    floor: float,
    start: Array | None = None,
    rescale: bool = True,
    channels: int = 1,
    rounds: int = ROUNDS,
) -> Fit:
    """Fit values = basis @ coefficients. The basis is orthogonal, with a mean square of 1.

    The default `start` is the first vector alone. With `rescale`, each column's start is first
    multiplied by the median ratio of its values to that start's.
    """
    dtype, (rows, rank) = basis.dtype, basis.shape
    values, basis = np.ascontiguousarray(values, dtype), np.ascontiguousarray(basis)
    coefficients = np.empty((rank, values.shape[1]), dtype)
    coefficients[...] = np.eye(rank, 1) if start is None else start
    noise = np.empty(values.shape[1], dtype)
    if compiled.KERNEL:
        how = rows, rank, channels, floor, rounds, rescale
        compiled.KERNEL.regress(values, basis, coefficients, noise, *how)
        return Fit(coefficients, noise)
    with np.errstate(all="ignore"):
        if rescale:
            guess = basis @ coefficients
            ratio = _select(np.where(guess != 0, values / floor / guess, 0), rows // 2)
            coefficients *= np.where(np.abs(ratio) < _LARGEST, ratio.astype(dtype) * floor, 0)
        shape = values.shape[1] // channels, channels
        fit = coefficients.reshape(rank, *shape)
        _reweigh(values.reshape(rows, *shape), basis, fit, floor, rounds)
        third = _select(np.abs(values - basis @ coefficients) / floor, rows // 3)
        noise[...] = np.fmin(third, _LARGEST).astype(dtype) * (floor * _THIRD_TO_SIGMA)
    return Fit(coefficients, noise)


def _reweigh(values: Array, basis: Array, fit: Array, floor: float, rounds: int) -> None:
    """The last two axes of `values` and `fit` are pixels and channels. `fit` is changed."""
    (rows, pixels, channels), rank = values.shape, len(fit)
    pairs = (basis[:, :, None] * basis[:, None]).reshape(rows, rank * rank)
    moving, scale = np.arange(pixels), np.full(pixels, 2, basis.dtype)
    for _ in range(rounds):
        if not len(moving):
            return
        left = (values[:, moving] - np.tensordot(basis, fit[:, moving], 1)) / floor
        squares = np.einsum("tpc,tpc->tp", left, left) / channels
        quartile = _select(squares[:, scale > 1], rows // 4)
        scale[scale > 1] = np.where(quartile < _LARGEST, _SCALE_SQUARED * quartile, _LARGEST)
        scale = np.maximum(scale, 1)
        weights = scale / (scale + squares)
        left = np.where(weights[..., None] > 0, weights[..., None] * left, 0)
        gram = (weights.T @ pairs).reshape(len(moving), rank, rank) + _DAMPING * np.eye(rank)
        step = np.linalg.solve(gram, np.tensordot(basis.T, left, 1).swapaxes(0, 1))
        fit[:, moving] += step.swapaxes(0, 1) * floor
        going = (step**2).sum(axis=(1, 2)) > _SETTLED**2 * channels * scale
        moving, scale = moving[going], scale[going]


def _select(values: Array, place: int) -> Array:
    """In each column, the value that has this place in sorted order, cut to 16 bits."""
    chosen = np.sort(values.T.astype(np.float32, order="C"))[:, place].copy()
    return (chosen.view(np.uint32) & 0xFFFF0000).view(np.float32)


def orthogonal(left: Array, right: Array) -> tuple[Array, Array]:
    """The same product left @ right, with `left` fit to be a basis and its largest part first."""
    q, triangle = np.linalg.qr(left.astype(float))
    turn, sizes, rest = np.linalg.svd(triangle @ right, full_matrices=False)
    root = np.sqrt(len(left))
    sign = np.where((q @ turn).sum(axis=0) < 0, -1, 1)
    basis, others = q @ turn * (sign * root), (sign * sizes / root)[:, None] * rest
    return basis.astype(left.dtype), others.astype(left.dtype)
