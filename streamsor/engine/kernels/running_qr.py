"""The QR of a tall matrix Y that arrives a block at a time, with C = Q^H A carried along.

A block that brings something new is stacked under R and factored, which also rotates all of C.
Most blocks bring little: W = Y_i R^-1 is small. For them W is all that is formed, and W^H A_i
is added to C as it is. [Q; W] is then well conditioned, whatever Y is, so one Cholesky factor makes
it orthonormal again for many blocks at once.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from streamsor.common.types import Array
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.kernels.products import multiply

Factoriser = Callable[..., tuple[Array, Array]]

# |W|_F^2 for each column. The rows can then triple between two factorisations, and rounding is
# amplified by at most the square root of the total.
_MOST_PENDING = 2.5
_TILE_BYTES = 2**19


class RunningQR:
    """`basis` holds Y, and ends as Q. The caller adds each block's share to `carried`."""

    def __init__(self, basis: Array, carried: Array | None = None, qr: Factoriser = linalg.qr):
        self.basis, self._qr = basis, qr
        self.carried = carried  # C transposed, which is the order that is fastest to form
        columns = basis.shape[1]
        self.triangle = np.empty((0, columns), basis.dtype)
        self._precise = np.result_type(basis.dtype, np.float64)
        self._gram = np.zeros((columns, columns), self._precise)  # of the pending rows
        self._pending = slice(0, 0)
        # Rows that hold so many columns of Q, and what that step did to all the rows before.
        self._steps: list[tuple[slice, int, Array | None]] = []

    def extend(self, rows: slice) -> Array:
        """Take in the next rows of Y. Returns the rows that go with them in Q^H A."""
        block = self.basis[rows]
        if self._defer(rows) or (self.settle() and self._defer(rows)):
            return block
        held = len(self.triangle)
        stacked = np.concatenate([self.triangle, block])
        turn, self.triangle = self._qr(stacked, overwrite=True)
        block[:, : turn.shape[1]] = turn[held:]
        self._rotate(rows, turn[:held].copy())
        return block[:, : turn.shape[1]]

    def finish(self, turn: Array | None = None) -> None:
        """Make `basis` hold Q, or Q @ turn."""
        self.settle()
        self._push_down(turn)

    def _push_down(self, turn: Array | None) -> None:
        """Apply each step's later rotations to its rows, which touches the basis and not A."""
        rank, later = len(self.triangle), turn
        for rows, columns, top in reversed(self._steps):
            if later is not None:
                rotation = later.astype(self.basis.dtype)
                for cut in linalg.row_tiles(part := self.basis[rows], _TILE_BYTES):
                    part[cut, :rank] = multiply(part[cut, :columns], rotation)
            if top is not None:
                later = top.astype(self._precise) if later is None else top @ later

    def _defer(self, rows: slice) -> bool:
        """Turn these rows into W and leave them pending, if that is safe."""
        if self._inverse is None:
            return False
        solved = multiply(self.basis[rows], self._inverse)
        gram = self._gram + multiply(adjoint(solved), solved)
        if not gram.trace().real <= _MOST_PENDING * len(gram):  # or not a number
            return False
        self.basis[rows], self._gram = solved, gram
        self._pending = slice(self._pending.start, rows.stop)
        return True

    @cached_property
    def _inverse(self) -> Array | None:
        return linalg.safe_inverse(self.triangle)

    def settle(self) -> bool:
        """Make the pending rows orthonormal with the rest, if there are any."""
        rows, columns = self._pending, len(self._gram)
        if rows.start == rows.stop:
            return False
        factor = np.linalg.cholesky(self._gram + np.eye(columns), upper=True)
        self.triangle = (factor @ self.triangle).astype(self.basis.dtype)
        self._gram = np.zeros_like(self._gram)
        self._steps.append((rows, columns, None))
        self._rotate(slice(rows.stop, rows.stop), linalg.invert(factor).astype(self.basis.dtype))
        return True

    def _rotate(self, rows: slice, top: Array) -> None:
        held, columns = top.shape
        self._steps.append((rows, columns, top))
        self._pending = slice(rows.stop, rows.stop)
        self.__dict__.pop("_inverse", None)
        if len(self._steps) > max(len(self.basis) // columns, 8):  # they outweigh the basis
            self._push_down(None)
            self._steps = [(slice(0, rows.stop), columns, None)]
        if held and self.carried is not None:
            for cut in linalg.row_tiles(self.carried, _TILE_BYTES):
                self.carried[cut, :columns] = multiply(self.carried[cut, :held], top.conj())
