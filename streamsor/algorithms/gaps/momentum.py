"""Lengthens EM's steps where they keep to one direction, by Nesterov's method with restarts.

Under large holes, or with components near the noise, each step is nearly the last one again. Where
the steps shrink quickly by themselves, nothing is added.
"""

import numpy as np

from streamsor.common.types import Array

_SLOW = 0.4  # a step that keeps this share of the one before it starts the momentum


class Momentum:
    def __init__(self) -> None:
        self._last: Array | None = None  # the last solution, as it was before its push
        self._step = 0.0
        self._run = 0

    def push(self, used: Array, solved: Array, *, rank: int, free: int) -> Array | None:
        """What to add to the places' vectors that were `solved` in a sweep that began with `used`.

        Mixing in their first `free` entries changes nothing, since the lines' vectors undo it.
        """
        last, self._last = self._last, solved.copy()
        sizes = np.linalg.norm(solved[:, :rank], axis=0)
        weights = np.divide(1, sizes, out=0 * sizes, where=sizes > 0)
        step = _move(used, solved, rank, free)[:, :rank] * weights
        before, self._step = self._step, float(np.linalg.norm(step))
        if last is None or not (self._run or self._step > _SLOW * before):
            return None
        drift = _move(last, solved, rank, free)
        # A step that leads back means that the last push went too far.
        overshot = np.vdot(step, drift[:, :rank] * weights) <= 0
        self._run = 0 if overshot else self._run + 1
        return (drift * (self._run / (self._run + 3))).astype(solved.dtype) if self._run else None


def _move(old: Array, new: Array, rank: int, free: int) -> Array:
    """new - old, less what mere mixing accounts for."""
    basis, move = old[:, :free].astype(float), new.astype(float)
    move[:, rank:] -= old[:, rank:]
    sizes = np.linalg.norm(basis, axis=0)
    basis /= np.where(sizes > 0, sizes, 1)
    return move - basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ move, rcond=1e-10)[0]
