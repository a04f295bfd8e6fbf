"""The sparse source that makes lazy steps as it is read, on the stored entries alone."""

from collections.abc import Sequence
from dataclasses import replace

from streamsor.matrix.steps.entrywise import EntrywiseStep, RefusedValueError
from streamsor.sources.source import ReadCost
from streamsor.sources.sparse.lines import Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.sources.sparse.wrapper import SparseWrapper
from streamsor.storage.buffers import Buffers

_STRIP_ENTRIES = 2**17  # so many go through all the steps while they are in the cache
_STRIP_BYTES = 24  # of temporaries, for each of them


class SparseStepped(SparseWrapper):
    def __init__(self, inner: SparseSource, steps: Sequence[EntrywiseStep]):
        dtype = inner.dtype
        for step in steps:
            dtype = step.dtype(dtype)
        super().__init__(inner, axis=inner.axis, ends=inner.ends, dtype=dtype)
        self.inner = inner
        self.steps = tuple(steps)
        self.traits.steps += tuple(map(repr, steps))
        self.traits.read_cost = ReadCost.DEAR
        self.traits.depth += 1
        # A strip is never longer than the read, so its temporaries can be counted with that.
        self.set_entry_bytes(inner.entry_bytes + dtype.itemsize + _STRIP_BYTES / 2)

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        lines = self.inner.lines(part, buffers)
        changed = buffers.get(f"entries {self.traits.depth}", lines.data.shape, self.dtype)
        for strip in lines.strips(_STRIP_ENTRIES):
            own, first = lines[strip], part.start + strip.start
            out = changed[lines.ends[strip.start] : lines.ends[strip.stop]]
            try:
                for step in self.steps:
                    step.apply_to_lines(own, out, axis=self.axis, first=first)
                    own = replace(own, data=out)
            except RefusedValueError as error:
                raise error.at(self.name, *((0, first) if self.axis else (first, 0))) from None
        return replace(lines, data=changed)

    def advise_lines(self, part: slice) -> None:
        self.inner.advise_lines(part)

    def band_end(self, axis: int, start: int, stop: int) -> int:
        return self.inner.band_end(axis, start, stop)
