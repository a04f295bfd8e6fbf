"""Seeded test matrices of any size, the paper's among them.

Each is a lazy array whose entries do not depend on how it is sliced. `np.asarray` makes a small
one, `streamsor.convert` streams a large one to disk, and `svd` and `rpca` take it as it is.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from streamsor.common.checks import choice, whole_number
from streamsor.common.errors import InputError
from streamsor.common.lazy_array import LazyArray
from streamsor.common.types import Array, Box, box_shape, overlap, shifted, split, whole

__all__ = ["LowRankPlusSparse", "Planted", "Scene", "noisy_low_rank", "polynomial_decay"]

_PAGE_ENTRIES = 2**20


class _Paged(LazyArray):
    """Made a page of rows at a time, each page from a seed of its own."""

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike, seed: int, page: int | None = None
    ):
        shape = tuple(whole_number("each length", length) for length in shape)
        super().__init__(shape, np.dtype(dtype), self._assemble)
        self._seed = whole_number("seed", seed, 0)
        self._page = min(shape[0], page or max(1, _PAGE_ENTRIES // math.prod(shape[1:])))
        self.chunks = (self._page, *shape[1:])

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 0x5052, *stream])

    def _make(self, rows: slice) -> Array:
        raise NotImplementedError

    def _assemble(self, box: Box, make: Callable[[slice], Array] | None = None) -> Array:
        out, wanted = np.empty(box_shape(box), self.dtype), box[0]
        for start in range(wanted.start - wanted.start % self._page, wanted.stop, self._page):
            page = slice(start, min(start + self._page, len(self)))
            common = overlap(page, wanted)
            values = (make or self._make)(page)
            out[shifted(common, wanted.start)] = values[(shifted(common, start), *box[1:])]
        return out


class Planted(_Paged):
    """An m x n matrix U diag(values) V^T with orthonormal U and V, plus optional noise.

    Parameters
    ----------
    shape : (int, int)
    values : array of shape (r,)
        The singular values. Memory use grows with r (n + r), and not with m.
    noise : float
        The spectral norm, to within a percent or two, of the Gaussian matrix that is added.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        values: ArrayLike,
        *,
        noise: float = 0.0,
        dtype: DTypeLike = np.float64,
        seed: int = 0,
    ):
        self.values = np.asarray(values, float)
        (rows, columns), rank = shape, len(self.values)
        if not 0 < rank <= min(shape):
            raise InputError(
                f"a {rows} x {columns} matrix takes 1 to {min(shape)} values, not {rank}"
            )
        super().__init__(shape, dtype, seed, max(rank, _PAGE_ENTRIES // columns))
        self._deviation = noise / (math.sqrt(rows) + math.sqrt(columns))
        # U is a Gaussian matrix times the inverse of its R factor, which is found page by page.
        triangle: Any = np.empty((0, rank))
        for page in split(0, rows, self._page):
            triangle = np.linalg.qr(np.vstack([triangle, self._gaussian(page)]), mode="r")
        right = np.linalg.qr(self._random(0).standard_normal((columns, rank)))[0]
        self._inverse = np.linalg.inv(triangle)
        self._weights = (self.values[:, None] * right.T).astype(self.dtype)

    def _gaussian(self, rows: slice) -> Array:
        shape = rows.stop - rows.start, len(self.values)
        return self._random(1, rows.start).standard_normal(shape)

    def _make(self, rows: slice) -> Array:
        values = (self._gaussian(rows) @ self._inverse).astype(self.dtype) @ self._weights
        if self._deviation:
            noise = self._random(2, rows.start).standard_normal(values.shape, self.dtype)
            values += self._deviation * noise
        return values


def noisy_low_rank(
    shape: tuple[int, int] = (1000, 1000),
    k: int = 20,
    *,
    decay: Literal["linear", "geometric"] = "linear",
    dtype: DTypeLike = np.float64,
    seed: int = 0,
) -> Planted:
    """The paper's rank-k matrix plus noise of spectral norm 0.1 s_k.

    "linear" gives its plotted errors: the first k of min(m, n) values that fall linearly from
    1 to 1e-9. "geometric" follows its text: k values that fall geometrically over that range.
    """
    choice("decay", decay, ("linear", "geometric"))
    if decay == "linear":
        values = 1 - np.arange(k) * (1 - 1e-9) / max(min(shape) - 1, 1)
    else:
        values = np.geomspace(1, 1e-9, k)
    return Planted(shape, values, noise=0.1 * values[-1], dtype=dtype, seed=seed)


def polynomial_decay(
    shape: tuple[int, int] = (1000, 1000),
    power: float = 1.0,
    *,
    rank: int | None = None,
    dtype: DTypeLike = np.float64,
    seed: int = 0,
) -> Planted:
    """Singular values j^-power for j up to `rank` (default: all). The paper's power is 1."""
    values = np.arange(1.0, (rank or min(shape)) + 1) ** -power
    return Planted(shape, values, dtype=dtype, seed=seed)


class LowRankPlusSparse(_Paged):
    """The paper's robust PCA problem: a product of Gaussian factors, plus +-`size` in a
    `share` of the entries. `low_rank()` and `sparse()` give the two parts."""

    def __init__(
        self,
        shape: tuple[int, int],
        rank: int,
        share: float = 0.05,
        *,
        size: float = 50.0,
        dtype: DTypeLike = np.float64,
        seed: int = 0,
    ):
        super().__init__(shape, dtype, seed)
        self._share, self._size = share, size
        self._right = self._random(0).standard_normal((rank, shape[1]))

    def low_rank(self) -> Array:
        return self._assemble(whole(self.shape), self._low_rank)

    def sparse(self) -> Array:
        return self._assemble(whole(self.shape), self._sparse)

    def _low_rank(self, rows: slice) -> Array:
        shape = rows.stop - rows.start, len(self._right)
        return self._random(1, rows.start).standard_normal(shape) @ self._right

    def _sparse(self, rows: slice) -> Array:
        random, columns = self._random(2, rows.start), self.shape[1]
        values = np.zeros((rows.stop - rows.start, columns))
        before, through = (round(self._share * columns * row) for row in (rows.start, rows.stop))
        places = random.choice(values.size, through - before, replace=False)
        values.flat[places] = random.choice([-self._size, self._size], len(places))
        return values

    def _make(self, rows: slice) -> Array:
        return self._low_rank(rows) + self._sparse(rows)


class Scene(_Paged):
    """A uint8 movie: a textured background, changing light, moving discs, and noise.

    `truth()` says where the discs are.
    """

    def __init__(
        self,
        frames: int,
        height: int,
        width: int,
        *,
        noise: float = 2.0,
        objects: int = 4,
        seed: int = 0,
    ):
        super().__init__((frames, height, width), np.uint8, seed)
        random, self._noise = self._random(0), noise
        y, x = np.ogrid[0 : 1 : height * 1j, 0 : 1 : width * 1j]
        waves = random.uniform(-1, 1, (24, 3)) * np.geomspace(4, 90, 24)[:, None]
        texture = sum(np.sin(a * y + b * x + 9 * c) for a, b, c in waves)
        windows = (np.sin(21 * x) > 0.3) & (np.sin(17 * y) > 0.2) & (y < 0.6)
        background = 125 + 4.5 * texture - 22 * windows
        lamp = np.exp(-((x - 0.75) ** 2 + (y - 0.3) ** 2) / 0.08)
        self._layers = np.stack([background, background * lamp]).astype(np.float32)
        self._starts = random.uniform(0, 2, (objects, 2))
        self._speeds = random.uniform(0.006, 0.02, (objects, 2))
        self._radii = random.uniform(0.04, 0.08, objects) * min(height, width)

    def truth(self, frames: slice | None = None) -> Array:
        """True where a disc covers the background, in all frames or in a range of them."""
        chosen = range(len(self))[frames or slice(None)]
        return np.stack([self._discs(frame) > 0 for frame in chosen])

    def _discs(self, frame: int) -> Array:
        """The number of the disc at each pixel, from 1."""
        labels = np.zeros(self.shape[1:], np.uint8)
        centres = np.abs((self._starts + frame * self._speeds) % 2 - 1) * self.shape[1:]
        for number, (centre, radius) in enumerate(zip(centres, self._radii, strict=True), 1):
            box = tuple(
                slice(max(0, int(middle - radius)), min(length, int(middle + radius) + 1))
                for middle, length in zip(centre, labels.shape, strict=True)
            )
            y, x = np.ogrid[box]
            labels[box][(y - centre[0]) ** 2 + (x - centre[1]) ** 2 < radius**2] = number
        return labels

    def _make(self, rows: slice) -> Array:
        times = np.arange(rows.start, rows.stop)
        light = np.stack([1 + 0.12 * np.sin(times / 31), 0.15 + 0.15 * np.sin(times / 13)], axis=1)
        values = np.tensordot(light.astype(np.float32), self._layers, 1)
        for frame, time in zip(values, times, strict=True):
            labels = self._discs(time)
            covered = labels > 0
            frame[covered] = np.where(labels[covered] % 2, 20, 240)
        values += self._noise * self._random(1, rows.start).standard_normal(
            values.shape, np.float32
        )
        return np.rint(values, out=values).clip(0, 255, out=values)
