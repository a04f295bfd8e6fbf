"""Delivers a run's blocks to a task, and counts them where they are read."""

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

import deflate
import numpy as np

from streamsor.common.errors import MissingFileError
from streamsor.common.types import Array, box_shape, shifted, split
from streamsor.engine.blocks.view import View
from streamsor.engine.runtime.runner import Worker
from streamsor.storage.buffers import Buffers
from streamsor.storage.faults import naming
from streamsor.storage.location import blocks_fetched
from streamsor.storage.mapping import Window
from streamsor.storage.spans import bytes_of

Blocks = Iterator[tuple[slice, Array]]


@dataclass
class Tally:
    """What a feed reports about the blocks that it delivered."""

    nbytes: int = 0
    checksum: int = 0
    unwritten: int = 0
    norm: float = 0.0
    samples: list[Array] = field(default_factory=list)

    def merged(self, other: "Tally") -> "Tally":
        return Tally(
            self.nbytes + other.nbytes,
            self.checksum + other.checksum,
            self.unwritten + other.unwritten,
            math.hypot(self.norm, other.norm),
            self.samples + other.samples,
        )


class Feed(Protocol):
    def blocks(self, run: slice, worker: Worker, tally: Tally) -> Blocks:
        """Each block's rows and values, in order. A block is valid until the next."""
        ...


@dataclass(frozen=True)
class SourceFeed:
    view: View
    band: int
    block: int
    watch: bool  # checksum what is read, because nothing else can tell if it changes

    def blocks(self, run: slice, worker: Worker, tally: Tally) -> Blocks:
        for band, values in self._bands(run, worker, tally):
            nbytes = self.view.nbytes(band)
            tally.nbytes += nbytes
            if self.watch:
                stored = values.T if values.strides[0] < values.strides[1] else values
                for part in [stored] if stored.flags.c_contiguous else stored:
                    checksum = deflate.crc32(bytes_of(np.ascontiguousarray(part)))
                    tally.checksum += checksum * (band.start + 1)
            for rows in split(band.start, band.stop, self.block):
                worker.pulse(0)
                yield rows, values[shifted(rows, band.start)]
            worker.pulse(nbytes)

    def _bands(self, run: slice, worker: Worker, tally: Tally) -> Blocks:
        view, source = self.view, self.view.source
        if worker.given is not None:
            values = source.checked(worker.given, box_shape(view.box(run)))  # type: ignore[attr-defined]
            yield run, view.flatten(values, worker.buffers)
            return
        # A Zarr folder that is not there would read as its fill value.
        if (
            source.traits.files
            and source.traits.format != "array"
            and not os.path.exists(source.traits.files[0])
        ):
            raise MissingFileError(
                f"cannot see {source.traits.files[0]}. It must stay in place during the run "
                "and, on a cluster, have the same path on every worker."
            )
        bands = split(run.start, run.stop, self.band)
        pair = (worker.buffers, worker.spare)
        for buffers in pair:
            buffers.unwritten = 0
        yield from (
            self._read_ahead(bands, pair) if source.traits.latent else self._read(bands, pair[0])
        )
        tally.unwritten += sum(buffers.unwritten for buffers in pair)

    def _read(self, bands: list[slice], buffers: Buffers) -> Blocks:
        view, window, fetched = self.view, Window(), blocks_fetched()
        for band, following in zip(bands, [*bands[1:], None], strict=True):
            buffers.window = window
            try:
                values = view.read(band, buffers)
            finally:
                buffers.window = None
            # A hint costs time too, so none is given while the page cache has everything.
            before, fetched = fetched, blocks_fetched()
            if following and fetched != before:
                with suppress(OSError):  # the read itself reports any fault
                    view.source.advise(view.box(following))
            yield band, values
            with naming(view.source.name):
                window.check()

    def _read_ahead(self, bands: list[slice], pair: tuple[Buffers, Buffers]) -> Blocks:
        with ThreadPoolExecutor(1, "streamsor-read") as reader:
            pending = reader.submit(self.view.read, bands[0], pair[0])
            for index, band in enumerate(bands, 1):
                values = pending.result()
                if index < len(bands):
                    pending = reader.submit(self.view.read, bands[index], pair[index % 2])
                yield band, values
