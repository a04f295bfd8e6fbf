"""Regression of many columns on one basis, with a loss that ignores outliers.

It is reweighted least squares with Cauchy's weights, 1 / (1 + (residual / scale)^2). A residual of
ten scales then counts a hundredth, and a larger one pulls less and less. So the fit stays with the
values that agree with each other, even where those are the minority.

Each column's scale follows from the lower quartile of its residuals, and shrinks with them until
it reaches a floor. The channels of a colour pixel share their weights. A column's answer does not
depend on the other columns in the call.
"""

from typing import NamedTuple

import numpy as np

from streamsor.algorithms.background.kernels import compiled
from streamsor.common.types import Array, split

ROUNDS = 20
FLOOR_IN_SIGMAS = 2.5  # with this scale, the fit is about as good as least squares on pure noise
# This is added to the weight in each direction. It shortens the steps that only outliers ask for.
_DAMPING = 0.02
_START_STEP = 3  # one row in so many is enough for the start
# A median has 8 bits. Beyond so many floors that is too few, and what it leaves gets a second one.
_COARSE = 128
_SETTLED = 0.1  # a column stops once a step is below this share of its scale
THIRD_TO_SIGMA = 2.3217  # for Gaussian noise, the deviation over the size that a third stay below
# The same for the sum of so many steps from row to row, in the quietest spell of a hundred rows.
_SPELL, _SPELL_TO_SIGMA = 6, 0.36
_STRIP_ENTRIES = 2**17  # that NumPy works on at a time
_LARGEST = np.float32(1e30)
_FARTHEST = 1e15  # residuals are cut to so many floors, so that their squares stay finite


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
    in_time: bool = False,
) -> Fit:
    """Fit values = basis @ coefficients. The basis is orthogonal, with a mean square of 1.

    The default `start` is the first vector alone. With `rescale`, each column's start is first
    multiplied by the median ratio of its values to that start's.

    With `in_time` the rows are frames in order, and the noise is at most that of the quietest
    spell. Noise is always there, unlike a crowd that covers a pixel for most of the time.
    """
    dtype, (rows, rank) = basis.dtype, basis.shape
    values, basis = np.ascontiguousarray(values, dtype), np.ascontiguousarray(basis)
    coefficients = np.empty((rank, values.shape[1]), dtype)
    coefficients[...] = np.eye(rank, 1) if start is None else start
    noise = np.empty(values.shape[1], dtype)
    if compiled.KERNEL:
        how = rows, rank, channels, floor, rounds, rescale, in_time
        compiled.KERNEL.regress(values, basis, coefficients, noise, *how)
        return Fit(coefficients, noise)
    with np.errstate(all="ignore"):
        for strip in split(0, len(noise), channels * (1 + _STRIP_ENTRIES // (rows * channels))):
            some, fit = values[:, strip], coefficients[:, strip].copy()
            if rescale:
                _rescale(some[::_START_STEP], basis[::_START_STEP], fit, floor)
            shape = -1, channels
            _reweigh(some.reshape(rows, *shape), basis, fit.reshape(rank, *shape), floor, rounds)
            coefficients[:, strip] = fit
            noise[strip] = floor * _noise((some - basis @ fit) / floor, in_time=in_time)
    return Fit(coefficients, noise)


def _rescale(values: Array, basis: Array, fit: Array, floor: float) -> None:
    guess, middle = basis @ fit, len(values) // 2
    ratio = _select(np.where(guess != 0, values / floor / guess, 0), middle)
    fit *= np.where(np.abs(ratio) < _LARGEST, ratio.astype(fit.dtype) * floor, 0)
    guess = basis @ fit
    rest = _select(np.where(guess != 0, (values - guess) / guess, 0), middle)
    fit *= 1 + np.where((np.abs(ratio) > _COARSE) & (np.abs(rest) < 1), rest, 0).astype(fit.dtype)


def _noise(left: Array, *, in_time: bool) -> Array:
    left = left.clip(-_FARTHEST, _FARTHEST)
    noise = THIRD_TO_SIGMA * _select(np.abs(left), len(left) // 3).astype(left.dtype)
    for first in range(0, (len(left) - _SPELL) * in_time, _SPELL // 2):
        steps = np.abs(np.diff(left[first : first + _SPELL + 1], axis=0)).sum(axis=0)
        np.fmin(noise, _SPELL_TO_SIGMA * steps, out=noise)
    return noise


def _reweigh(values: Array, basis: Array, fit: Array, floor: float, rounds: int) -> None:
    """The last two axes of `values` and `fit` are pixels and channels. `fit` is changed."""
    (rows, pixels, channels), rank = values.shape, len(fit)
    pairs = (basis[:, :, None] * basis[:, None]).reshape(rows, rank * rank)
    moving, scale = np.arange(pixels), np.full(pixels, 2, basis.dtype)
    # On pure noise, this times the quartile of the squares is about 1.6 variances.
    widening = 4 if channels > 1 else 16
    for _ in range(rounds):
        if not len(moving):
            return
        left = (values[:, moving] - np.tensordot(basis, fit[:, moving], 1)) / floor
        left = left.clip(-_FARTHEST, _FARTHEST)
        squares = np.einsum("tpc,tpc->tp", left, left) / channels
        scale[scale > 1] = widening * _select(squares[:, scale > 1], rows // 4)
        scale = np.maximum(scale, 1)
        weights = scale / (scale + squares)
        left *= weights[..., None]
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
