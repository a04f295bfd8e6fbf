"""The QR of a tall matrix Y that arrives a block at a time, with C = Q^H A carried along.

A block that brings something new is stacked under R and factored, which also rotates all of C.
Most blocks bring little: Z = Y_i R^-1 has a small norm. For them Z is all that is formed, and
Z^H A_i is added to C as it is. The Gram matrix of [Q; Z] is I + Z^H Z, which is then well
conditioned whatever Y is. So one Cholesky factor makes many such blocks orthonormal at once.
"""

from typing import NamedTuple, Protocol

import numpy as np

from streamsor.common.types import Array, precise
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.kernels.products import multiply

# The pending rows of Z may have this squared norm for each column. The rows of Y can then triple
# between two factorisations, and rounding is amplified by at most the square root of the total.
_MOST_PENDING = 2.5
_STRIP_BYTES = 2**19


class Factoriser(Protocol):
    def __call__(self, matrix: Array, *, overwrite: bool = False) -> tuple[Array, Array]: ...


class _Rotation(NamedTuple):
    rows: slice  # these rows of the basis were filled at this point
    columns: int  # with so many columns of Q
    top: Array | None  # and all the rows before them still have to be multiplied by this


class RunningQR:
    """`basis` holds Y, and ends as Q. The caller adds each block's share to `carried`."""

    def __init__(self, basis: Array, carried: Array | None = None, qr: Factoriser = linalg.qr):
        self.basis = basis
        self._qr = qr
        self.carried = carried  # C transposed, which is the order that is fastest to form
        columns = basis.shape[1]
        self.triangle = np.empty((0, columns), basis.dtype)
        self._precise = precise(basis.dtype)
        self._gram = np.zeros((columns, columns), self._precise)  # of the pending rows
        self._pending = slice(0, 0)
        self._rotations: list[_Rotation] = []
        self._inverse: Array | None = None  # R^-1, if it is safe to use
        self._inverse_known = False

    def extend(self, rows: slice) -> Array:
        """Take in the next rows of Y. Return P, such that the caller must add P^H A_i to C."""
        block = self.basis[rows]
        if self._defer(rows) or (self.settle() and self._defer(rows)):
            return block
        held = len(self.triangle)
        stacked = np.concatenate([self.triangle, block]) if held else block
        turn, self.triangle = self._qr(stacked, overwrite=True)
        block[:, : turn.shape[1]] = turn[held:]
        self._rotate(rows, turn[:held].copy())
        return block[:, : turn.shape[1]]

    def finish(self, turn: Array | None = None) -> None:
        """Make `basis` hold Q, or Q @ turn."""
        self.settle()
        self._push_down(turn)

    def _push_down(self, turn: Array | None) -> None:
        """Multiply all rows by the rotations that came after them. This does not touch A."""
        rank, later = len(self.triangle), turn
        for rows, columns, top in reversed(self._rotations):
            if later is not None:
                rotation = later.astype(self.basis.dtype)
                for strip in linalg.row_strips(part := self.basis[rows], _STRIP_BYTES):
                    part[strip, :rank] = multiply(part[strip, :columns], rotation)
            if top is not None:
                later = top.astype(self._precise) if later is None else top @ later

    def _defer(self, rows: slice) -> bool:
        """Turn these rows into Z and leave them pending, if that is safe."""
        if not self._inverse_known:
            self._inverse = linalg.safe_inverse(self.triangle)
            self._inverse_known = True
        if self._inverse is None:
            return False
        solved = multiply(self.basis[rows], self._inverse)
        gram = self._gram + multiply(adjoint(solved), solved)
        if not gram.trace().real <= _MOST_PENDING * len(gram):  # which is also true of NaN
            return False
        self.basis[rows], self._gram = solved, gram
        self._pending = slice(self._pending.start, rows.stop)
        return True

    def settle(self) -> bool:
        """Make the pending rows orthonormal with the rest, and say whether there were any."""
        rows, columns = self._pending, len(self._gram)
        if rows.start == rows.stop:
            return False
        factor = np.linalg.cholesky(self._gram + np.eye(columns), upper=True)
        self.triangle = (factor @ self.triangle).astype(self.basis.dtype)
        self._gram = np.zeros_like(self._gram)
        self._rotations.append(_Rotation(rows=rows, columns=columns, top=None))
        self._rotate(slice(rows.stop, rows.stop), linalg.invert(factor).astype(self.basis.dtype))
        return True

    def _rotate(self, rows: slice, top: Array) -> None:
        held, columns = top.shape
        self._rotations.append(_Rotation(rows=rows, columns=columns, top=top))
        self._pending = slice(rows.stop, rows.stop)
        self._inverse_known = False
        # Once the list of rotations takes more memory than the basis, they are applied early.
        if len(self._rotations) > max(len(self.basis) // columns, 8):
            self._push_down(None)
            self._rotations = [_Rotation(rows=slice(0, rows.stop), columns=columns, top=None)]
        if held and self.carried is not None:
            for strip in linalg.row_strips(self.carried, _STRIP_BYTES):
                self.carried[strip, :columns] = multiply(self.carried[strip, :held], top.conj())
