"""The feed that reads a source: bands of the stored array become blocks of the streamed matrix."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from typing import TypeVar

import deflate
import numpy as np

from streamsor.common.types import Array, Box, along, box_shape
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.blocks.dense import blocks_of
from streamsor.engine.blocks.feed import Tally
from streamsor.engine.runtime.work import Worker
from streamsor.engine.side import Side
from streamsor.matrix.stack import Stack
from streamsor.sources.sliced import checked
from streamsor.sources.source import Source, check_visible
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming
from streamsor.storage.location import blocks_fetched
from streamsor.storage.mapping import Window
from streamsor.storage.spans import bytes_of

T = TypeVar("T")
Read = Callable[[slice, Buffers], T]  # this fetches a band


class SourceFeed:
    """Its attributes describe the streamed matrix, and the plan is made from them.

    With `watch`, the feed takes a checksum of all that it reads. That is for a source that has no
    stamp, where nothing else could tell that the data changed between two passes.
    """

    def __init__(self, source: Source, stack: Stack, side: Side, *, watch: bool = False):
        self.source = source
        self.stack = stack
        self.side = side
        self.length, self.width = side.order(*stack.matrix_shape)
        self.row_bytes = self.width * source.dtype.itemsize
        self.axis = side.axis(stack)
        self.rows_per_index = side.rows_per_index(stack)
        # A band is a multiple of `grain` rows, and is cheap to read from `comfortable` rows on.
        self.grain = source.grain[self.axis] * self.rows_per_index
        self.comfortable = source.comfortable(self.axis) * self.rows_per_index
        in_order = len(source.shape) <= 2 or (source.traits.c_order and stack.frame_axis == 0)
        self.copies = source.traits.copies + (not in_order)  # `_flattened` may make one more
        self._watch = watch

    @property
    def entries_per_row(self) -> float:
        return self.width

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        for band, values in self._bands(run, form, worker, tally):
            nbytes = math.prod(box_shape(self._box(band))) * self.source.dtype.itemsize
            tally.nbytes += nbytes
            if self._watch:
                # The weight makes the total change if two bands trade places.
                tally.checksum += _checksum(values) * (band.start + 1)
            yield from blocks_of(values, band, form, worker)
            worker.pulse(nbytes)

    def read(self, band: slice, buffers: Buffers) -> Array:
        """These rows of the streamed matrix, in their stored type."""
        source = self.source
        with nullcontext() if source.traits.callers_object else naming(source.name):
            return self._flattened(source.read(self._box(band), buffers), buffers)

    def _box(self, rows: slice) -> Box:
        indices = slice(rows.start // self.rows_per_index, rows.stop // self.rows_per_index)
        return along(self.source.shape, self.axis, indices)

    def _flattened(self, values: Array, buffers: Buffers) -> Array:
        values = np.moveaxis(values, self.stack.frame_axis, 0)
        try:
            matrix = np.reshape(values, (len(values), -1), copy=False)
        except ValueError:  # a frame's axes do not lie in order, so they are copied into order
            ordered = buffers.get("ordered", values.shape, values.dtype)
            ordered[...] = values
            matrix = ordered.reshape(len(values), -1)
        return self.side.orient(matrix)

    def _bands(
        self, run: slice, form: BlockForm, worker: Worker, tally: Tally
    ) -> Iterator[tuple[slice, Array]]:
        source = self.source
        if worker.given is not None:  # Dask has computed this run's chunk of a Dask array
            values = checked(worker.given, box_shape(self._box(run)), source.dtype, source.name)
            yield run, self._flattened(values, worker.buffers)
            return
        bands = self._cut(run, form.band)
        if self._watch and form.cuts is not None:  # the checksum depends on where bands start
            first, last = np.searchsorted(form.cuts, (run.start, run.stop))
            edges = [*form.cuts[first:last].tolist(), run.stop]
            bands = list(map(slice, edges, edges[1:]))
        yield from self._fetched(self.read, bands, worker, tally)

    def _fetched(
        self, read: Read[T], bands: list[slice], worker: Worker, tally: Tally
    ) -> Iterator[tuple[slice, T]]:
        check_visible(self.source)
        worker.buffers.unwritten = worker.spare.unwritten = 0
        if self.source.traits.latent:
            yield from self._read_ahead(read, bands, (worker.buffers, worker.spare))
        else:
            yield from self._read_in_turn(read, bands, worker.buffers)
        tally.unwritten += worker.buffers.unwritten + worker.spare.unwritten

    def _cut(self, run: slice, band: int) -> list[slice]:
        """The run's bands. The source may end one early, such as where one of its files ends."""
        unit, edges = self.rows_per_index, [run.start]
        while (start := edges[-1]) < run.stop:
            stop = min(start + band, run.stop)
            edges.append(self.source.band_end(self.axis, start // unit, stop // unit) * unit)
        return list(map(slice, edges, edges[1:]))

    def _read_in_turn(
        self, read: Read[T], bands: list[slice], buffers: Buffers
    ) -> Iterator[tuple[slice, T]]:
        """Read on the task's own thread, mapping what is in the page cache where that pays."""
        window, fetched = Window(), blocks_fetched()
        for band, following in zip(bands, [*bands[1:], None], strict=True):
            buffers.window = window
            try:
                values = read(band, buffers)
            finally:
                buffers.window = None
            # A hint costs time too, so one is given only if this band had to come from the disk.
            before, fetched = fetched, blocks_fetched()
            if following and fetched != before:
                with suppress(OSError):  # the read itself reports any fault
                    self.source.advise(self._box(following))
            yield band, values
            with naming(self.source.name):
                window.check()

    def _read_ahead(
        self, read: Read[T], bands: list[slice], buffers: tuple[Buffers, Buffers]
    ) -> Iterator[tuple[slice, T]]:
        """Read the next band on a second thread, while the task multiplies this one."""
        with ThreadPoolExecutor(1, "streamsor-read") as thread:
            pending = thread.submit(read, bands[0], buffers[0])
            for index, band in enumerate(bands, 1):
                values = pending.result()
                if index < len(bands):
                    pending = thread.submit(read, bands[index], buffers[index % 2])
                yield band, values


def _checksum(values: Array) -> int:
    """The sum of the CRCs of the contiguous parts of `values`, which spares a copy of them all."""
    stored = values.T if values.strides[0] < values.strides[1] else values
    parts = [stored] if stored.flags.c_contiguous else stored
    return sum(deflate.crc32(bytes_of(np.ascontiguousarray(part))) for part in parts)
