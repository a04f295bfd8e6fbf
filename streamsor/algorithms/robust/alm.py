"""The element-wise half of each iteration of robust PCA, as the feed of the next sweep.

With the multiplier Y and the penalty mu, the one dense state is T = X - L + Y / mu. Its part
within +-lambda / mu is the next Y / mu, and its part beyond is S. A state that has already been
advanced therefore still gives the residual and the next matrix, which makes a retry safe.

In a gap S costs nothing, so Y is zero there, and the next matrix holds L. The state is NaN.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

from streamsor.common.types import Array, Deferred, DType, box_shape, shifted, split
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.dense import DenseBlock
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.products import multiply
from streamsor.engine.runtime.work import Worker
from streamsor.engine.tiles.copy import Copy
from streamsor.engine.tiles.state import State
from streamsor.engine.tiles.tiled import Tiled
from streamsor.storage.buffers import Buffers

KERNEL: ModuleType | None
try:
    KERNEL = import_module("streamsor.algorithms.robust._alm_kernel")
except ImportError:  # installed without a C compiler
    KERNEL = None

STRIP_BYTES = 2**20  # this fits the cache; with shorter strips, threads queue for the GIL
# A state this many times beyond its limit was beyond the limit one iteration earlier too.
_FAR_BEYOND = 1000


@dataclass(frozen=True, kw_only=True)
class CopyFeed:
    """Delivers X from its copy, for the sweeps before the first iteration.

    Those sweeps see it clipped at `bound`. That is the same as starting with the wild entries in
    S, and saves the iteration from working its way down from their size.
    """

    copy: Copy
    dtype: DType
    offset: Array | None  # this is taken from each column
    bound: float
    gaps: bool = False  # whether the copy has NaN, which those sweeps see as zero

    @property
    def changes_values(self) -> bool:
        return self.bound < math.inf or self.offset is not None

    def tile(self, index: int, buffers: Buffers) -> Array:
        """A tile of X, less the offset but not clipped."""
        tile = self.copy.tile(index, buffers, "copy")
        if self.offset is None:
            return tile
        offset = self.offset[self.copy.tiling.box(index)[1]].astype(self.dtype)
        return np.subtract(tile, offset, out=buffers.get("less offset", tile.shape, self.dtype))

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        for index, rows in self.copy.tiling.walk(run):
            tile = self.tile(index, worker.buffers)
            if self.bound < math.inf:
                clipped = worker.buffers.get("target", tile.shape, self.dtype)
                tile = tile.clip(-self.bound, self.bound, out=clipped)
            if self.gaps:
                tile = np.where(np.isnan(tile), 0, tile)
            if self.changes_values:  # the norm from the pass over the source no longer holds
                tally.norm = math.hypot(tally.norm, linalg.norm(tile))
            yield DenseBlock(form.side.orient(tile), rows, form, worker.buffers)
            worker.pulse(tile.size * self.copy.dtype.itemsize)


class Targets:
    """Room in memory for the next matrix, so that an SVD of several sweeps forms it only once."""

    def __init__(self, state: State):
        self.tiles = Tiled(state.tiling, state.dtype, folder=None)
        # For each tile, the iteration that it is of, and what it adds to a tally.
        self.formed: dict[int, tuple[int, Tally]] = {}


@dataclass(frozen=True, kw_only=True)
class IterationFeed:
    """Given an iteration's L, advances the state and delivers the next matrix, Z = X - S + Y / mu.

    Its tally holds the norm of X - L - S, and the new state at the sampled entries.
    """

    data: CopyFeed
    state: State
    samples: list[Array]  # for each tile, the entries of T to report
    number: int  # of the iteration, from 1
    # L, streamed like X, is long @ short. `long[run.start]` gives the rows of a run.
    long: dict[int, Deferred]
    short: Array
    limit: float  # lambda / mu
    previous_limit: float
    # Y / mu is `decay` times the state, clipped at the previous limit. The first state is X.
    decay: float
    next_decay: float
    huge: float  # see `Scales.huge`
    targets: Targets | None = None

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        long, buffers, targets = cache(self.long[run.start]), worker.buffers, self.targets
        for index, rows in self.state.tiling.walk(run):
            if targets:
                target = targets.tiles.tile(index, buffers, "target")
                number, own = targets.formed.get(index, (0, Tally()))
            else:
                shape = box_shape(self.state.tiling.box(index))
                target, number = buffers.get("target", shape, self.state.dtype), 0
            if number != self.number:
                own = self._form(index, long()[shifted(rows, run.start)], target, buffers)
                if targets:
                    targets.formed[index] = self.number, own
            tally.norm = math.hypot(tally.norm, own.norm)
            tally.samples += own.samples
            yield DenseBlock(form.side.orient(target), rows, form, buffers)
            worker.pulse(target.size * self.data.copy.dtype.itemsize)

    def _form(self, index: int, long: Array, target: Array, buffers: Buffers) -> Tally:
        """Fill `target` with a tile of Z, given its rows of L's long factor."""
        side, data = self.state.tiling.side, self.data.tile(index, buffers)
        # A tile lies as the user's matrix does, so L is formed that way round.
        left, right = map(side.orient, side.order(long, self.short))
        multiply(left, np.ascontiguousarray(right), target)
        with self.state.advance(index, self.number, buffers) as (state, pending):
            flat = data.reshape(-1), state.reshape(-1), target.reshape(-1)
            norm = self._update(*flat, pending, buffers)
        return Tally(norm=norm, samples=[state.reshape(-1)[self.samples[index]]])

    def _update(self, x: Array, t: Array, z: Array, pending: bool, buffers: Buffers) -> float:
        """Advance `t` if that is `pending`, turn `z` from L into Z, and return |X - L - S|."""
        usual = pending and self.number > 1 and x.dtype in (z.dtype, np.uint8, np.uint16)
        if usual and KERNEL and self.limit > np.finfo(z.dtype).tiny:
            gain = 1 + self.next_decay
            return KERNEL.update(x, t, z, self.previous_limit, self.decay, self.limit, gain)
        strips = split(0, len(x), STRIP_BYTES // z.itemsize)
        return math.hypot(*(self._strip(x[s], t[s], z[s], pending, buffers) for s in strips))

    def _strip(self, x: Array, t: Array, z: Array, pending: bool, buffers: Buffers) -> float:
        """`_update` in NumPy. `old` becomes this iteration's Y / mu, and `new` the next one's."""
        old, new = buffers.get("strips", (2, *z.shape), z.dtype)
        gaps = np.flatnonzero(np.isnan(x)) if self.data.gaps else slice(0)
        in_gaps = z[gaps]
        if pending:
            (x if self.number == 1 else t).clip(-self.previous_limit, self.previous_limit, out=old)
            old *= self.decay
            z -= old
            np.subtract(x, z, out=t)
        else:  # a retry: the state is already T, so Y / mu is recovered as T - X + L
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
        z[gaps], old[gaps] = in_gaps, 0
        return linalg.norm(old)
