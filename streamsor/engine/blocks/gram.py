"""The Gram matrix A^H A of some rows, in double precision and safe from overflow."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, eigh

from streamsor.common.types import Array, DType, precise, split
from streamsor.engine.disk.records import recorded
from streamsor.engine.kernels import linalg, products
from streamsor.engine.kernels.linalg import adjoint

_ORDINARY = 1e100  # norms between this and its inverse have squares that are safe to add
_STRETCH = 1024  # BLAS is given this many rows at a time, so that no sum in single gets long
# LAPACK finds a few eigenvectors faster than all, if the matrix is at least this wide.
_LEAST_FOR_SUBSET = 200
_LEAST_FOR_SINGLE = 1000  # from this width on, finding them is a large share of a call
_OUTER_ENTRIES = 2**15  # an outer product is added in strips of this size, which stay in the cache


@recorded
@dataclass(kw_only=True)
class Gram:
    """A^H A is the upper triangle of `squares`, times `unit` squared."""

    squares: Array
    unit: float = 1.0  # this differs from 1 only for values whose squares a double cannot hold
    # The rows may have been rounded to 16 bits on their way in. That moves a singular value of A by
    # at most about this much.
    step: float = 0.0
    rows: int = 0  # how many rows the kernel has added from blocks

    @classmethod
    def zero(cls, width: int, dtype: DType) -> "Gram":
        return cls(squares=np.zeros((width, width), precise(dtype)))

    def add_matrix(self, matrix: Array, dtype: DType) -> float:
        """`add_rows`, by the kernel as far as it goes, with products in the precision `dtype`."""
        done, squares = 0, 0.0
        if self.unit == 1:
            unused = np.zeros(matrix.shape[1])
            done, squares, _ = products.add_gram(matrix, self.squares, unused, dtype=dtype)
        rest = self.add_rows(matrix[done:].astype(dtype, copy=False)) if done < len(matrix) else 0
        return math.hypot(math.sqrt(squares), rest)

    def add_rows(self, rows: Array) -> float:
        """Add these rows through BLAS, and return their norm. If it is not finite, add nothing."""
        norm = linalg.norm(rows)
        if not 0 < norm < math.inf:
            return norm
        self.admit(norm)
        plain = self.unit == 1 and linalg.in_range(norm * norm, rows.size, rows.dtype)
        plain &= norm * norm < float(np.finfo(rows.dtype).max)
        for cut in split(0, len(rows), _STRETCH):
            part = rows[cut] if plain else rows[cut].astype(self.squares.dtype) / self.unit
            self.squares += adjoint(part) @ part
        return norm

    def add(self, other: "Gram") -> None:
        self.step, self.rows = max(self.step, other.step), self.rows + other.rows
        if other.unit == self.unit:
            self.squares += other.squares
        elif norm := other.norm:
            self.admit(norm)
            self.squares += other.squares * (other.unit / self.unit) * (other.unit / self.unit)

    def add_outer(self, first: Array, second: Array, weight: float) -> None:
        """Add weight * first^H second, for two rows."""
        if weight and (size := math.sqrt(linalg.norm(first)) * math.sqrt(linalg.norm(second))):
            self.admit(size * math.sqrt(abs(weight)))
            down, across = first.conj() / self.unit * weight, second / self.unit
            for rows in split(0, len(down), max(1, _OUTER_ENTRIES // len(down))):
                self.squares[rows, rows.start :] += np.outer(down[rows], across[rows.start :])

    @property
    def norm(self) -> float:
        """The Frobenius norm of A."""
        return self.unit * math.sqrt(max(float(self.squares.trace().real), 0))

    def ceiling(self) -> float:
        """A bound on A's largest singular value, from the Frobenius norm of A^H A."""
        return self.unit * math.sqrt(math.sqrt(2) * linalg.norm(np.triu(self.squares)))

    def image_norms(self, vectors: Array) -> Array:
        """The norm of each column of A @ vectors."""
        upper = np.triu(self.squares, 1)
        squares = np.vecdot(vectors.T, (2 * upper @ vectors).T).real
        squares += self.squares.diagonal().real @ np.abs(vectors) ** 2
        return self.unit * np.sqrt(np.maximum(squares, 0))

    def triangle(self) -> Array:
        """R, where A = Q R. It is accurate only if A's columns are nearly orthogonal."""
        sizes = np.sqrt(self.squares.diagonal().real)
        scaled = np.triu(self.squares) / sizes / sizes[:, None]
        return (
            np.linalg.cholesky(scaled + adjoint(np.triu(scaled, 1)), upper=True) * sizes * self.unit
        )

    def spectrum(self, most: int | None = None, *, leeway: float = 0) -> tuple[Array, Array]:
        """The singular values of A from the largest down, or so many, and their right vectors.

        Each squared value may be off by `leeway` times itself, if that saves time.
        """
        width = len(self.squares)
        if most is not None and width >= max(_LEAST_FOR_SUBSET, 4 * most):
            if leeway and width >= _LEAST_FOR_SINGLE and (found := self._in_single(most, leeway)):
                return self._descending(*found, most)
            wanted = width - most, width - 1
            squares, vectors = eigh(
                self.squares, lower=False, subset_by_index=wanted, check_finite=False
            )
            if len(squares) == most and np.isfinite(vectors).all():  # it fails on rare inputs
                return self._descending(squares, vectors, most)
        return self._descending(*np.linalg.eigh(self.squares, "U"), most)

    def _in_single(self, most: int, leeway: float) -> tuple[Array, Array] | None:
        """The leading eigenpairs in half the time, if their residuals show them to be sound."""
        width, size = len(self.squares), float(self.squares.diagonal().real.max())
        if self.squares.dtype.kind == "c" or not size:
            return None
        lower = np.multiply(self.squares, 1 / size, out=np.empty((width, width), np.float32)).T
        wanted = width - most, width - 1
        _, rough = eigh(lower, subset_by_index=wanted, overwrite_a=True, check_finite=False)
        if rough.shape[1] < most or not np.isfinite(rough).all():
            return None
        basis = np.linalg.qr(rough.astype(float)).Q
        images = blas.dsymm(1 / size, self.squares.T, basis, lower=True)
        squares, turn = np.linalg.eigh(basis.T @ images)
        vectors = basis @ turn
        residuals = np.linalg.norm(images @ turn - vectors * squares, axis=0)
        return (squares * size, vectors) if (residuals <= leeway * squares).all() else None

    def _descending(self, squares: Array, vectors: Array, most: int | None) -> tuple[Array, Array]:
        values = self.unit * np.sqrt(np.maximum(squares[::-1][:most], 0))
        return values, vectors[:, ::-1][:, :most]

    def admit(self, norm: float) -> None:
        """Change the unit if that is needed to add rows of this norm."""
        if 1 / _ORDINARY < norm / self.unit < _ORDINARY or norm < self.norm:
            return
        if self.squares.any():
            self.squares *= self.unit / norm
            self.squares *= self.unit / norm
        self.unit = norm
