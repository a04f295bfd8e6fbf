"""The bases that block Krylov has built so far, and the small core that joins them.

The space holds an orthonormal U, an orthonormal V, and the core H with U^H A = H V^H. The last
vectors of V are *pending*: A has not been multiplied by them yet. To extend the space, one sweep
multiplies them, and subtracts from that product its part in U, which H gives beforehand.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.svd.accuracy import remainder
from streamsor.algorithms.svd.factors import starting_matrix
from streamsor.algorithms.svd.krylov.latecomers import Latecomers
from streamsor.algorithms.svd.krylov.resolution import ZERO, Resolution, sample_size
from streamsor.algorithms.svd.krylov.spectra import Spectra
from streamsor.common.types import Array, precise
from streamsor.engine.bases.learned import SEEDING
from streamsor.engine.bases.long import compact
from streamsor.engine.bases.short import ShortBasis, times
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.linalg import adjoint
from streamsor.engine.passes.learning import learn
from streamsor.engine.passes.stream import Stream

# A new direction is kept only if this share of its squared length lies outside the basis. Once the
# range is used up, new directions are rounding noise, and lie largely in the old ones.
_LEAST_NEW = 0.8
# The estimate of what the first sweep missed is multiplied by this, to make it a likely bound.
_MISSED_MARGIN = 3.0


@dataclass(frozen=True, kw_only=True)
class Guess:
    """Right vectors to start from. Gaussian ones fill the places that are left."""

    vectors: Array
    leading: bool = False  # they fill all the places, and nothing outside them is larger
    ahead: bool = False  # they come from a learning pass, so the random ones serve as its probes


@dataclass(frozen=True, kw_only=True)
class Learning:
    """Start with a learning pass."""

    probes: int  # see `latecomers.py`


class KrylovSpace:
    def __init__(self, a: Stream, vectors: int, seed: int, start: Guess | Learning | None):
        """Make the first pass, with so many `vectors`. With no `start`, they are all Gaussian."""
        self.a = a
        self.dtype = a.dtype  # which stays that of the bases when the stream's changes
        self.vectors = vectors  # how many each pass adds, at most
        self.right = ShortBasis(a.job, a.dtype)  # V
        self.latecomers: Latecomers | None = None
        # Whether the first vectors are the leading ones already, so that one pass understates none.
        self._leading = isinstance(start, Guess) and start.leading
        self._restarted = False
        self._earlier = 0  # the columns that U had before the latest pass
        self._spent = False  # the latest pass found no new direction
        self._known: Spectra | None = None  # whatever changes the core drops this
        a.columns.keep_sample(sample_size(vectors))
        if isinstance(start, Learning):
            self._learn(start.probes, seed)
        else:
            self._sweep_from(start, seed)

    def _learn(self, probes: int, seed: int) -> None:
        a = self.a
        lesson = learn(a, vectors=self.vectors, probes=probes, seed=seed)  # one pass
        self.left, self.missed = lesson.left, _MISSED_MARGIN * lesson.missed
        self.resolution = Resolution(a, np.diag(lesson.values), lesson.projected)
        self.pending, lower = a.orthonormalise(lesson.projected)
        self.right.append(self.pending)
        self.core = adjoint(lower).astype(precise(self.dtype))
        outside, seeded = remainder(a, lesson.values, self.missed), SEEDING * self.vectors
        self.latecomers = Latecomers(lesson.values, outside, probes=probes, seeded=seeded)

    def _sweep_from(self, guess: Guess | None, seed: int) -> None:
        a = self.a
        start = starting_matrix(a, self.vectors, seed)
        known = guess.vectors.shape[1] if guess else 0
        if guess:
            start[:, :known] = guess.vectors
        self.pending, lower = a.orthonormalise(adjoint(start))
        del start
        self.right.append(self.pending)
        self.left, triangle, projected = a.sweep(self.pending)  # one pass; `left` is U
        # Only the Gaussian vectors are a fair test of what the sweep has missed.
        tested = (triangle @ lower)[known:, known:]
        self.missed = _MISSED_MARGIN * linalg.missed_norm(tested) if tested.size else math.inf
        self.resolution = Resolution(a, triangle, projected)
        self.core = self._absorb(projected)  # H
        if guess and guess.ahead and (probes := self.vectors - known):
            values = np.linalg.svdvals(self.core)
            outside = remainder(a, values, self.missed)
            self.latecomers = Latecomers(values, outside, probes=probes, seeded=probes)

    @property
    def depth(self) -> int:
        """How many sweeps U is made of. What a restart keeps counts as one."""
        return len(self.left.sweeps)

    @property
    def tested(self) -> bool:
        """Whether the residuals say how good the triplets are."""
        return self.depth > 1 or (self._leading and not self._restarted)

    @property
    def multiplied(self) -> int:
        """The columns of V whose products with A lie in U."""
        return self.right.columns - self.pending.shape[1]

    @property
    def full(self) -> bool:
        """Whether one of the bases spans its whole side."""
        rows, columns = self.a.shape
        return self.left.shape[1] >= rows - self.a.columns.ones or self.multiplied >= columns

    @property
    def exact(self) -> bool:
        """Whether the bases are invariant under A, so that a further pass would add nothing."""
        return self.full or self._spent or not self.pending.shape[1]

    def outside(self, values: Array) -> float:
        """A bound on the norm of the part of A outside the triplets with these values."""
        if self.full:
            return 0.0
        # An invariant subspace need not be the whole range. It lacks what a restart gave up,
        # and of a repeated value it holds only `vectors` copies.
        blur = ZERO * linalg.epsilon(self.a.dtype) * values[0]
        lasts = values[self.vectors - 1 :]
        repeated = (lasts > blur) & (values[: len(lasts)] - lasts < blur)
        whole = self.exact and not (self._restarted or repeated.any())
        return remainder(self.a, values, 0.0 if whole else self.missed)

    def extend(self) -> None:
        """Make one more pass, with the pending vectors."""
        self._multiply(self.pending, self.multiplied)

    def extend_for(self, triplets: Array) -> None:
        """Make one more pass, with only the pending vectors that these triplets' residuals need."""
        residuals, first = self.residuals()[triplets], self.multiplied
        turn = np.linalg.qr(adjoint(residuals), mode="complete")[0]
        self.core[:, first:] = self.core[:, first:] @ turn
        self.right.pop()
        self.pending = times(self.a.job, self.pending, turn, self.pending)
        chosen, others = (part.copy() for part in np.split(self.pending, [len(residuals)], axis=1))
        self.pending = others
        self.right.append(chosen)
        self.right.append(others)
        self._multiply(chosen, first)
        self._spent = False  # the others may yet find more
        if self.pending is not others:  # they stay pending, beside the new ones
            for group in (self.pending, others):
                if group.shape[1]:
                    self.right.pop()
            self.pending = np.hstack([others, self.pending])
            self.right.append(self.pending)

    def _multiply(self, vectors: Array, first: int) -> None:
        """Extend both bases by a pass with these vectors, which are V's from column `first` on."""
        known, self._known = self.core[:, first : first + vectors.shape[1]], None
        products, overlap = self.a.sweep_beyond(vectors, self.left, known)  # one pass
        if self.latecomers:
            self.latecomers.passes += 1
        # Rounding leaves some of the old basis in the new one. It is taken out in the small
        # matrices, which is exact because Q^H A was formed with the basis as it is.
        scaling, _ = _complement(overlap)
        if not scaling.shape[1]:
            self._spent = True
            return
        # The new vectors of U are (Q - U overlap) scaling. Their rows of H follow in the same way
        # from those of Q and of U, once the old rows are padded for the new columns of V.
        rows = self._absorb(products.projected)
        old = np.pad(self.core, ((0, 0), (0, rows.shape[1] - self.core.shape[1])))
        self._earlier = len(old)
        self.core = np.vstack([old, adjoint(scaling) @ (rows - adjoint(overlap) @ old)])
        kept = np.eye(len(old) + len(rows), len(old))
        added = np.vstack([-overlap @ scaling, scaling])
        self.left = self.left.beside(products.left) @ np.hstack([kept, added])

    def restart(self, vectors: int) -> None:
        """Keep only the best `vectors` triplets."""
        core_u, values, core_vh = linalg.small_svd(self.core)
        self.left = compact(self.a.job, self.left @ core_u[:, :vectors])
        self.pending = self.right @ adjoint(core_vh[:vectors])
        self.right.clear()
        self.right.append(self.pending)
        self.core, self._known = np.diag(values[:vectors]), None
        self.missed = math.hypot(self.missed, linalg.norm(values[vectors:]))
        self.vectors = vectors
        self._restarted = True
        self.latecomers = None

    def best(self, vectors: int) -> Array:
        """Up to so many of the leading right vectors, without any that are mere rounding."""
        _, values, core_vh = linalg.small_svd(self.core)
        sound = np.count_nonzero(values > ZERO * linalg.epsilon(self.dtype) * values[0])
        return self.right @ adjoint(core_vh[: min(vectors, int(sound))])

    def values(self, *, multiplied: bool = False) -> Array:
        """Those of the best triplets, or of the ones in the part of V that has been multiplied."""
        if multiplied:
            self._spectra.left(self.multiplied)  # the residuals will need them
        return self._spectra.values(self.multiplied if multiplied else self.core.shape[1])

    @property
    def _spectra(self) -> Spectra:
        self._known = self._known or Spectra(self.core, self.dtype)
        return self._known

    def residuals(self) -> Array:
        """A^H u - s v, as rows, for the triplets in the part of V that has been multiplied."""
        return adjoint(self._spectra.left(self.multiplied)) @ self.core[:, self.multiplied :]

    def newness(self) -> Array:
        """For each of the best triplets, the squared share of its u that the latest pass added."""
        core_u = self._spectra.left(self.core.shape[1])
        return np.linalg.norm(core_u[self._earlier :], axis=0) ** 2

    def _absorb(self, rows: Array) -> Array:
        """Extend V to span `rows`, by Gram-Schmidt twice over, and return their coordinates."""
        vectors = adjoint(rows)
        coordinates = self.right.remove_from(vectors)
        new, triangle = self.a.orthonormalise(adjoint(vectors))
        again = self.right.remove_from(new)
        scaling, inverse = _complement(again)
        in_place = scaling.shape[1] == new.shape[1]
        self.pending = times(self.a.job, new, scaling, new if in_place else None)
        if scaling.shape[1]:
            self.right.append(self.pending)
        return adjoint(np.vstack([coordinates + again @ triangle, inverse @ triangle]))


def _complement(overlap: Array) -> tuple[Array, Array]:
    """The T that makes (Q - B overlap) T orthonormal, and T's pseudo-inverse.

    Q and B are orthonormal, and overlap = B^H Q. Directions that lie largely in B are dropped.
    """
    squares, directions = np.linalg.eigh(np.eye(overlap.shape[1]) - adjoint(overlap) @ overlap)
    new = squares > _LEAST_NEW
    lengths, directions = np.sqrt(squares[new]), directions[:, new]
    return directions / lengths, adjoint(directions * lengths)
