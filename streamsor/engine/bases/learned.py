"""The short side of a learning pass: C = U^H A for the rows so far, and where to look next.

After each window, C is stacked on the window's own Q^H A, and the stack is cut back to its l
leading singular directions. That is a rotation of U, so C stays exactly U^H A.

The next window is multiplied by the right singular vectors of C. On their own they would never find
a direction that no earlier row had, in this pass or a later one. So two random parts are added,
from a fixed matrix G. The last few vectors are *probes*, plain columns of G whose products with A
are never cut from U. And the others are *seeded* with a little of the rest of G, which catches a
whole group of strong directions at once.
"""

import math

import numpy as np
from scipy.linalg import block_diag

from streamsor.common.types import Array, DType, precise
from streamsor.engine.bases.short import short_qr
from streamsor.engine.blocks.gram import Gram
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.kernels.products import multiply
from streamsor.engine.runtime.job import Job

_STRIP_BYTES = 2**20
# The seed adds this share to the square of the last vector's product with A. That is about what
# learning gets wrong at best, so the seed costs little.
SEEDING = 0.005
_SOUND = 16  # a direction below this many roundings of the largest is not learned from
_RANDOM_SIZE = 127 / math.sqrt(3)  # the deviation of the entries of G
_LEAST_BY_GRAM = 1e-5  # in double precision, squaring loses values below this share of the largest


class Learned:
    def __init__(self, job: Job, width: int, dtype: DType, *, vectors: int, probes: int, seed: int):
        self._job = job
        self._vectors = vectors
        self._free = vectors - probes  # the vectors that are learned
        self._dtype = dtype
        # The columns are C^H, and then room for a window's. That room holds `right` in between.
        self._stack = np.zeros((width, 2 * vectors + 1), dtype)
        self._strips = linalg.row_strips(self._stack, _STRIP_BYTES)
        # Bytes are ten times as quick to draw as Gaussian numbers, and as good a random start.
        generator = np.random.default_rng(seed)
        self._random = generator.integers(-127, 128, (width, vectors), np.int8)
        self.dropped = 0.0  # the norm of all that has been cut from the stack
        self.values = np.empty(0)  # the singular values of C
        self.seeding = 1.0  # the deviation of the random part of the entries of `right`
        np.multiply(self._random, np.float32(1 / _RANDOM_SIZE), out=self.right)

    @property
    def right(self) -> Array:
        """What the next window is to be multiplied by. `absorb` overwrites it."""
        return self._stack[:, self._vectors : 2 * self._vectors]

    def projected(self) -> Array:
        """C, as a new array."""
        return adjoint(self._stack[:, : len(self.values)].copy())

    def absorb(self, *groups: Array) -> Array:
        """Stack these rows under C, and keep Z^H times the stack. The answer is Z."""
        used = len(self.values) + sum(map(len, groups))

        def gather(rows: slice) -> None:
            column = len(self.values)
            for group in groups:
                self._stack[rows, column : column + len(group)] = adjoint(group[:, rows])
                column += len(group)

        self._job.runner.map(gather, self._strips)
        values, mix = self._directions(self._stack[:, :used])
        if len(values) > self._vectors:
            values, mix = self._cut(values, mix)
        self.values = values
        weights = np.ascontiguousarray(mix, self._dtype)

        def turn(rows: slice) -> None:
            self._stack[rows, : len(self.values)] = multiply(self._stack[rows, :used], weights)

        self._job.runner.map(turn, self._strips)
        return mix

    def _cut(self, values: Array, mix: Array) -> tuple[Array, Array]:
        """The leading directions, and of the others those that the probes' products lie in."""
        free, rest = self._free, values[self._free :]
        kept = np.zeros((len(rest), 0))
        if free < self._vectors:
            probed = self._overlaps(self._stack[:, : len(mix)], self._random[:, free:])
            kept = linalg.qr(adjoint(mix[:, free:]) @ probed)[0]
        rows = adjoint(kept) * rest
        self.dropped = math.hypot(self.dropped, linalg.norm(np.diag(rest) - kept @ rows))
        turn, own, _ = linalg.small_svd(rows)
        of_probes = mix[:, free:] @ kept @ turn
        return np.append(values[:free], own), np.hstack([mix[:, :free], of_probes])

    def _overlaps(self, vectors: Array, random: Array) -> Array:
        """vectors^H random in double precision, with zero for what overflows."""

        def overlap(rows: slice) -> Array:
            return multiply(random[rows].T, vectors[rows]).astype(precise(self._dtype))

        with np.errstate(all="ignore"):
            total = adjoint(np.asarray(sum(self._job.runner.map(overlap, self._strips))))
        return np.where(np.isfinite(total), total, 0)

    def aim(self, outside: float) -> None:
        """Set `right`. `outside` is the norm of the rows outside U, or 0 if it is not known."""
        limits = np.finfo(self._dtype)
        least = max(_SOUND * limits.eps * self.values.max(initial=0), limits.tiny / limits.eps)
        free = self._free
        values = self.values[:free][self.values[:free] > least]
        learned = self._stack[:, : len(values)]
        self.seeding = math.sqrt(SEEDING)
        if len(values):
            self.seeding *= values[-1] / max(outside, self.dropped, values[-1])
        size = self.seeding / _RANDOM_SIZE
        # This is V^H G, with zeros for the vectors that are lacking.
        overlaps = np.zeros((free, self._vectors), precise(self._dtype))
        overlaps[: len(values)] = size * self._overlaps(learned, self._random) / values[:, None]
        # Rounding decides the signs of V, and its rotation where values are equal. Turning G by
        # the rotation that best aligns it with V makes the span of `right` independent of both.
        before, _, after = linalg.small_svd(overlaps[:, :free])
        turn = block_diag(adjoint(before @ after), np.eye(self._vectors - free))
        # The part of G inside V is taken out again, which keeps A @ right nearly orthogonal. From
        # the probes it is taken with the seeded vectors, so that their span stays the same.
        inside = np.eye(free, self._vectors, dtype=overlaps.dtype)
        inside[:, :free] -= (overlaps @ turn)[:, :free]
        clearing = np.eye(self._vectors, dtype=overlaps.dtype)
        clearing[:free, free:] = -overlaps[:, free:]
        of_learned = ((inside @ clearing)[: len(values)] / values[:, None]).astype(self._dtype)
        of_random = (size * turn @ clearing).astype(self._dtype)

        def fill(rows: slice) -> None:
            right = multiply(self._random[rows], of_random)
            if len(values):
                multiply(learned[rows], of_learned, right, add=True)
            self.right[rows] = right

        self._job.runner.map(fill, self._strips)

    def _directions(self, stack: Array) -> tuple[Array, Array]:
        """The singular values and right singular vectors of `stack`."""
        columns = stack.shape[1]
        if not columns:
            return np.empty(0), np.empty((0, 0))

        def squares(rows: slice) -> Gram:
            gram = Gram.zero(columns, self._dtype)
            gram.add_matrix(stack[rows], precise(self._dtype))
            return gram

        first, *others = self._job.runner.map(squares, self._strips)
        for other in others:
            first.add(other)
        values, directions = first.spectrum()
        last = values[min(self._vectors, columns) - 1]
        if self._dtype != precise(self._dtype) or last >= _LEAST_BY_GRAM * values[0]:
            return values, directions
        _, triangle = short_qr(self._job, stack.copy())
        _, values, vh = linalg.small_svd(triangle)
        return values, adjoint(vh)
