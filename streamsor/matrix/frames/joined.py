"""Several sources end to end. Each keeps its own reader, and only a few are open at a time."""

import bisect
import hashlib
import itertools
import math
import os
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from streamsor.common.text import count
from streamsor.common.types import Array, Box, DType, overlap, shifted
from streamsor.matrix.frames.pieces import Piece, gathered
from streamsor.sources.source import ReadCost, Source, Traits, check_visible
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming

_MOST_IDLE = 16  # members that stay open between their reads
_PLAIN_BYTES, _CODED_BYTES = 4000, 12000  # about what a member's own objects take
# A band that has this many bytes in one member ends with that member, so that it can be mapped or
# decoded in place. Shorter ones are put together, since short blocks multiply slowly.
_WORTH_A_BAND = 2 * 2**20


class Joined(Source):
    """The members have their frames along axis 0, and frames of one shape.

    Those that are `kept_open` stay so until the whole is released, and all their memory counts.
    """

    def __init__(self, name: str, members: Sequence[Source], kept_open: Sequence[Source] = ()):
        self.members, self._kept_open = list(members), set(kept_open)
        others = [member for member in members if member not in self._kept_open]
        self._starts = [0, *itertools.accumulate(member.shape[0] for member in members)]
        dtype = np.result_type(*{member.dtype for member in members})
        # A member that is loaded whole is to the join what a chunk is to a file.
        loaded = [member for member in others if _is_loaded_whole(member)]
        grain = np.max([member.grain for member in members] + [m.shape for m in loaded], axis=0)
        shape = (self._starts[-1], *members[0].shape[1:])
        super().__init__(name, shape, dtype, grain.tolist(), _traits(members, loaded, dtype))
        self.traits.resident += sum(member.traits.overhead for member in kept_open)
        heavy = loaded or any(member.traits.sequential for member in others)
        self._pool = _Pool(1 if heavy else _MOST_IDLE)
        self._first_stamps: list[str | None] = []
        self._frame_bytes = math.prod(shape[1:]) * dtype.itemsize

    def read(self, box: Box, buffers: Buffers) -> Array:
        pieces = [
            Piece(frames.stop - frames.start, partial(self._read, member, frames, box, buffers))
            for member, frames in self.meeting(box[0])
        ]
        return gathered(self, box, pieces, buffers)

    def _read(self, member: Source, frames: slice, box: Box, buffers: Buffers) -> Array:
        with self.using(member):
            return member.read((frames, *box[1:]), buffers)

    @contextmanager
    def using(self, member: Source) -> Iterator[None]:
        """Keep a member open while it is read, and have errors name it."""
        check_visible(member)
        own_errors = nullcontext() if member.traits.callers_object else naming(member.name)
        pooled = nullcontext() if member in self._kept_open else self._pool.using(member)
        with pooled, own_errors:
            yield

    def meeting(self, frames: slice) -> Iterator[tuple[Source, slice]]:
        """Each member that has some of these frames, with its own numbers for them."""
        starts = self._starts
        for index in range(self._index(frames.start), self._index(frames.stop - 1) + 1):
            shared = overlap(frames, slice(starts[index], starts[index + 1]))
            yield self.members[index], shifted(shared, starts[index])

    def _index(self, frame: int) -> int:
        return bisect.bisect(self._starts, frame) - 1

    def advise(self, box: Box) -> None:
        for member, frames in self.meeting(box[0]):
            member.advise((frames, *box[1:]))

    def comfortable(self, axis: int) -> int:
        return max(self.members[0].comfortable(axis), self.grain[axis])

    def band_end(self, axis: int, start: int, stop: int) -> int:
        if axis:
            return stop
        index = self._index(start)
        following = self._starts[index + 1]
        if following < stop and (following - start) * self._frame_bytes >= _WORTH_A_BAND:
            return following
        index = self._index(stop - 1)
        member, origin = self.members[index], self._starts[index]
        if stop == self._starts[index + 1]:
            return stop
        if origin > start:
            return origin
        last = stop - origin
        if not _is_loaded_whole(member) and last - last % member.grain[0] > start - origin:
            last -= last % member.grain[0]
        return origin + member.band_end(0, start - origin, last)

    def stamp(self) -> str | None:
        stamps = [member.stamp() for member in self.members]
        self._first_stamps = self._first_stamps or stamps
        # The names and the steps are in it, so that a checkpoint notices another order.
        parts = [
            (member.name, member.traits.dataset, member.traits.steps) for member in self.members
        ]
        return (
            None if None in stamps else hashlib.sha256(repr((parts, stamps)).encode()).hexdigest()
        )

    def changed_part(self) -> str:
        stamps = zip(self.members, self._first_stamps, strict=False)
        return next((each.changed_part() for each, was in stamps if each.stamp() != was), self.name)

    def release(self) -> None:
        self._pool.release_all()
        for member in self._kept_open:
            member.release()


def _is_loaded_whole(member: Source) -> bool:
    nbytes = math.prod(member.shape) * member.dtype.itemsize
    return not member.traits.steady and member.traits.resident >= 2 * nbytes


def _traits(members: Sequence[Source], loaded: Sequence[Source], dtype: DType) -> Traits:
    each = [member.traits for member in members]
    first = next((traits for traits in each if traits.callers_object), each[0])
    ends = [os.path.basename(member.name) for member in (members[0], members[-1])]
    unwritten = [traits.unwritten for traits in each]
    largest = max((member.traits.resident for member in loaded), default=0)
    lasting = sum(t.resident for t in each) - sum(member.traits.resident for member in loaded)
    return Traits(
        format=first.format,
        dataset=each[0].dataset,
        layout=each[0].layout,
        joined=f"{count(len(members), 'part')} from {ends[0]} to {ends[1]}",
        frame_axis=0,
        logged=any(traits.logged for traits in each),
        unwritten=None if None in unwritten else sum(filter(None, unwritten)),
        files=tuple(dict.fromkeys(path for traits in each for path in traits.files)),
        copies=1 + max(m.traits.copies * m.dtype.itemsize / dtype.itemsize for m in members),
        depth=1 + max(traits.depth for traits in each),
        read_cost=ReadCost.DEAR if loaded else max(traits.read_cost for traits in each),
        overhead=max(traits.overhead for traits in each) + largest,
        resident=lasting
        + largest
        + sum(_CODED_BYTES if t.read_cost else _PLAIN_BYTES for t in each),
        sequential=any(traits.sequential for traits in each),
        latent=any(traits.latent for traits in each),
        rows_only=bool(loaded) or any(traits.rows_only for traits in each),
        c_order=all(traits.c_order for traits in each),
        steady=all(traits.steady for traits in each),
        portable=all(m.traits.portable and m.dask_array() is None for m in members),
    )


class _Pool:
    """Closes the members that have been idle longest. A copy on a worker starts out empty."""

    def __init__(self, most_idle: int):
        self._most_idle = most_idle
        self._lock = threading.Lock()
        self._readers: Counter[Source] = Counter()
        self._idle: dict[Source, None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pool, (self._most_idle,)

    @contextmanager
    def using(self, member: Source) -> Iterator[None]:
        with self._lock:
            self._idle.pop(member, None)
            self._readers[member] += 1
        try:
            yield
        finally:
            with self._lock:
                self._readers[member] -= 1
                if not self._readers[member]:
                    del self._readers[member]
                    self._idle[member] = None
                self._close_beyond(self._most_idle)

    def release_all(self) -> None:
        with self._lock:
            self._close_beyond(0)

    def _close_beyond(self, most: int) -> None:
        while len(self._idle) > most:
            oldest = next(iter(self._idle))
            del self._idle[oldest]
            oldest.release()
