"""The element-wise step of robust PCA, as a feed for the next sweep.

With the multiplier Y and the penalty mu, the one dense state is T = X - L + Y / mu. Its part
within +-lambda / mu is the next Y / mu, and its part beyond is S. A state that has already been
advanced therefore still gives the residual and the next matrix, which makes a retry safe.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from streamsor.common.types import Array, DType, shifted, split
from streamsor.engine.bases.long import Loader, Tall
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.products import multiply
from streamsor.engine.runtime.runner import Worker
from streamsor.engine.tiles.tiled import Copy, State
from streamsor.storage.buffers import Buffers

try:
    KERNEL: Any = import_module("streamsor.algorithms.robust._alm_kernel")
except ImportError:  # installed without a C compiler
    KERNEL = None

STRIP_BYTES = 2**20  # fits the cache; with shorter strips, threads queue for the GIL
# A state this many times beyond its limit was beyond the limit one step earlier too.
_FAR_BEYOND = 1000


@dataclass(frozen=True)
class Data:
    """X as robust PCA works on it, and as a feed for the sweeps before the first iteration.

    Those sweeps see it clipped at `bound`. That is the same as starting with the wild entries in
    S, and saves the iteration from working its way down from their size.
    """

    copy: Copy
    dtype: DType
    offset: Array | None  # taken from each column
    bound: float

    def tile(self, index: int, buffers: Buffers) -> Array:
        tile = self.copy.tile(index, buffers, "copy")
        if self.offset is None:
            return tile
        offset = self.offset[self.copy.tiling.box(index)[1]].astype(self.dtype)
        return np.subtract(tile, offset, out=buffers.get("less offset", tile.shape, self.dtype))

    def blocks(self, run: slice, worker: Worker, tally: Tally) -> Iterator[tuple[slice, Array]]:
        tiling = self.copy.tiling
        for index, rows in tiling.walk(run):
            tile = self.tile(index, worker.buffers)
            if self.bound < math.inf:
                clipped = worker.buffers.get("target", tile.shape, self.dtype)
                tile = tile.clip(-self.bound, self.bound, out=clipped)
            if self.bound < math.inf or self.offset is not None:
                tally.norm = math.hypot(tally.norm, linalg.norm(tile))
            yield rows, tile.T if tiling.transposed else tile
            worker.pulse(tile.size * self.copy.dtype.itemsize)


@dataclass(frozen=True)
class Step:
    """Delivers Z = X - S + Y / mu for the next iteration, given this iteration's L."""

    data: Data
    state: State
    samples: list[Array]  # for each tile, the entries of T to report
    number: int
    long: dict[int, Loader]  # L = long @ short in the streamed orientation, by a run's first row
    short: Array
    limit: float  # lambda / mu
    previous_limit: float
    # Y / mu is `decay` times the state, clipped at the previous limit. The first state is X.
    decay: float
    next_decay: float
    huge: float  # see `Scales.huge`

    def blocks(self, run: slice, worker: Worker, tally: Tally) -> Iterator[tuple[slice, Array]]:
        tiling, buffers = self.state.tiling, worker.buffers
        long = self.long[run.start]()
        for index, rows in tiling.walk(run):
            data = self.data.tile(index, buffers)
            target = buffers.get("target", data.shape, self.state.dtype)
            factors = long[shifted(rows, run.start)], self.short
            left, right = (each.T for each in factors[::-1]) if tiling.transposed else factors
            multiply(left, np.ascontiguousarray(right), target)
            with self.state.advance(index, self.number, buffers) as (state, pending):
                flat = data.reshape(-1), state.reshape(-1), target.reshape(-1)
                tally.norm = math.hypot(tally.norm, self._update(*flat, pending, buffers))
            tally.samples.append(state.reshape(-1)[self.samples[index]])
            yield rows, target.T if tiling.transposed else target
            worker.pulse(data.size * self.data.copy.dtype.itemsize)

    def _update(self, x: Array, t: Array, z: Array, pending: bool, buffers: Buffers) -> float:
        """Advance `t`, turn `z` from L into Z, and return the norm of X - L - S."""
        usual = pending and self.number > 1 and x.dtype in (z.dtype, np.uint8, np.uint16)
        if usual and KERNEL and self.limit > np.finfo(z.dtype).tiny:
            gain = 1 + self.next_decay
            return KERNEL.update(x, t, z, self.previous_limit, self.decay, self.limit, gain)
        strips = split(0, len(x), STRIP_BYTES // z.itemsize)
        return math.hypot(*(self._strip(x[s], t[s], z[s], pending, buffers) for s in strips))

    def _strip(self, x: Array, t: Array, z: Array, pending: bool, buffers: Buffers) -> float:
        old, new = buffers.get("strips", (2, *z.shape), z.dtype)
        if pending:
            (x if self.number == 1 else t).clip(-self.previous_limit, self.previous_limit, out=old)
            old *= self.decay
            z -= old
            np.subtract(x, z, out=t)
        else:
            np.subtract(x, t, out=new)
            np.subtract(z, new, out=old)
            if self.huge < math.inf:
                # In a huge entry X - T has cancelled to nothing, but its multiplier is known.
                far = np.flatnonzero(np.abs(t) > max(self.huge, _FAR_BEYOND * self.limit))
                before = (x if self.number == 1 else t)[far]
                old[far] = self.decay * before.clip(-self.previous_limit, self.previous_limit)
                new[far] = z[far] - old[far]
            z[...] = new
        t.clip(-self.limit, self.limit, out=new)
        old -= new
        new *= 1 + self.next_decay
        z += new
        return linalg.norm(old)


def by_run(tall: Tall) -> dict[int, Loader]:
    return {run.start: tall.part(index, run) for index, run in enumerate(tall.runs)}
