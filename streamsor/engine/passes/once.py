"""Data that can be read only once. Either one learning pass follows them, or they are stored."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace

import deflate
import numpy as np

from streamsor.common.types import Array, Box, DType, split
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.columns.statistics import Columns
from streamsor.engine.columns.survey import Questions
from streamsor.engine.disk.scratch import Scratch
from streamsor.engine.disk.writing import writing
from streamsor.engine.passes.ledger import Ledger
from streamsor.engine.passes.plan import (
    RUN_BYTES,
    Demand,
    Plan,
    least_memory,
    plan_sweeps,
    too_small,
)
from streamsor.engine.passes.stream import Stream
from streamsor.engine.passes.windows import worthwhile_tasks
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.progress import Progress
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.side import Side
from streamsor.formats.objects.batches import Batches
from streamsor.matrix.stack import Stack
from streamsor.sources.raw import RawSource
from streamsor.sources.sliced import ArraySource
from streamsor.sources.source import Source, Wrapper
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location
from streamsor.storage.spans import bytes_of

# The most rows that are held at a time, unless there are more vectors than that. It cannot depend
# on the budget, since the answer would too. So this much comes on top of the budget.
_WINDOW_BYTES = 32 * 2**20
_WINDOW_SHARE = 1 / 4  # of the rows so far
_STORED_SHARE = 0.5  # of the budget, the most that stored rows may take
_MANY_ROWS = 10**5  # with more than this, a pass needs no more memory


class OnceStream(Stream):
    """Its one pass must be a learning pass. Its length is known only when that is over."""

    def __init__(self, job: Job, batches: Batches, vectors: int, dtype: DType):
        self._batches = batches
        self._vectors = vectors
        row_bytes = batches.held[0].nbytes
        self._largest = max(vectors, _WINDOW_BYTES // row_bytes)
        held = max(self._largest, len(batches.held)) * row_bytes
        batches.traits.resident = max(0, held - _WINDOW_BYTES)
        # The plan is for the largest window.
        window = Stack(shape=(self._largest, *batches.shape[1:]))
        feed = SourceFeed(batches, window, Side.ROWS)
        plan = plan_sweeps(feed, vectors, dtype, job.resources)
        stack = Stack(shape=batches.shape)
        questions = Questions(
            name=batches.name, stack=stack, stored=batches.dtype, side=Side.ROWS, open_ended=True
        )
        ledger = Ledger(job)
        ledger.name = batches.name
        super().__init__(job, plan, dtype, feed, ledger=ledger, columns=Columns(dtype, questions))
        self.shape = stack.matrix_shape
        self.label = "pass 1"

    def windows(self) -> Iterator[list[slice]]:
        batches, vectors = self._batches, self._vectors
        # The rows that were taken to check the arguments are still held.
        for rows in split(0, batches.shape[0], vectors):
            yield [rows]
        longest = max(run.stop - run.start for run in self.plan.runs)
        while not batches.ended:
            size = min(max(vectors, int(batches.shape[0] * _WINDOW_SHARE)), self._largest)
            rows = batches.advance(size)
            self.columns.count_rows(Stack(shape=batches.shape))
            tasks = worthwhile_tasks(rows.stop - rows.start, self.plan, vectors)
            yield split(rows.start, rows.stop, min(math.ceil(size / tasks), longest))
        length = batches.shape[0]
        self.shape = length, self.shape[1]
        self.plan = _lengthened(self.plan, length, RUN_BYTES // (vectors * self.dtype.itemsize))
        self.ledger.reads = 1
        self.ledger.bytes_read = length * self.plan.row_bytes


def _lengthened(plan: Plan, length: int, longest: int) -> Plan:
    longest = min(longest, max(run.stop - run.start for run in plan.runs))
    return replace(plan, runs=split(0, length, longest))


def room_for_rows(batches: Batches, vectors: int, dtype: DType, resources: Resources) -> int:
    """How much of the budget the stored rows may take. It refuses one that no length would fit."""
    demand = Demand(vectors=vectors, itemsize=dtype.itemsize)
    so_far = ArraySource(batches.held, batches.name)
    feeds = [SourceFeed(so_far, Stack(shape=so_far.shape), side) for side in Side]
    if (least := min(least_memory(feed, demand, resources) for feed in feeds)) > resources.memory:
        raise too_small(feeds[0], resources.memory, least)
    many = SourceFeed(so_far, Stack(shape=(_MANY_ROWS, *so_far.shape[1:])), Side.ROWS)
    # The passes may go on in double precision, which doubles what they need.
    spare = resources.memory - 2 * least_memory(many, demand, resources)
    return max(0, min(spare, int(_STORED_SHARE * resources.memory)))


def stored(
    batches: Batches, scratch: Scratch, *, memory: int, checksum: bool, progress: Progress
) -> Source:
    """All the rows as a source: in memory if they take no more than `memory`, and else in scratch.

    With `checksum`, its stamp is that of the values, by which a checkpoint can know them again.
    """
    row_bytes = batches.held[0].nbytes
    step = max(1, _WINDOW_BYTES // row_bytes)
    # Pages that are never touched take no memory, so all of the room is reserved at once.
    room = np.empty((memory // row_bytes, *batches.shape[1:]), batches.dtype)
    path, crc = None, 0
    with progress.stage("pass 1, keeping a copy", 0) as pulse:
        while len(part := batches.held):
            crc = deflate.crc32(bytes_of(part), crc) if checksum else 0
            if path is None and batches.shape[0] > len(room):
                path = os.path.join(scratch.folder("input"), "values")
                _append(path, room[: batches.first])
                room = room[:0].copy()
            if path:
                _append(path, part)
            else:
                room[batches.first : batches.shape[0]] = part
            if pulse:
                pulse(part.nbytes)
            batches.advance(step)
    batches.release()
    if path:
        source = _Stored(RawSource(Location(path), 0, batches.shape, batches.dtype), batches, crc)
        source.scratch = scratch
        return source
    values = room[: batches.shape[0]]
    source = _Stored(ArraySource(values, batches.name), batches, crc)
    source.traits.resident = values.nbytes
    return source


def _append(path: str, values: Array) -> None:
    with writing(path), open(path, "ab") as file:
        file.write(bytes_of(values))


class _Stored(Wrapper):
    def __init__(self, inner: Source, batches: Batches, checksum: int):
        super().__init__(inner)
        self.name = batches.name
        self.traits.files = ()
        self.traits.read_once = True
        self.scratch: Scratch | None = None  # which is thus kept for as long as the source lives
        self._checksum = checksum

    def read(self, box: Box, buffers: Buffers) -> Array:
        return self.inner.read(box, buffers)

    def stamp(self) -> str:
        return f"{self._checksum:08x}"
