"""A scratch copy with the frames first, for converting a source whose chunks span many frames."""

import itertools
import math
import os
from collections.abc import Callable

import numpy as np

from streamsor.common.types import Array, Box, split
from streamsor.engine.disk.filed import Filed
from streamsor.engine.disk.writing import writing
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker, joined
from streamsor.matrix.operator import Operator, source_of, stack_of
from streamsor.sources.raw import RawSource
from streamsor.sources.source import Source
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location


def frames_first(
    job: Job, operator: Operator, box_bytes: int, read: Callable[[Source, Box, Buffers], Array]
) -> Operator:
    """Copy the source in boxes of whole chunks, so that each chunk is decoded only once."""
    source, axis = source_of(operator), stack_of(operator).frame_axis
    extent = list(source.grain)
    for each in reversed(range(len(extent))):  # growing the last axes first makes long writes
        room = max(1, box_bytes // (math.prod(extent) * source.dtype.itemsize))
        extent[each] = min(extent[each] * room, source.shape[each])
    shape = (operator.shape[0], *operator.frame_shape)
    nbytes = math.prod(shape) * source.dtype.itemsize
    path = os.path.join(job.folder("input", nbytes), "values")
    with writing(path), open(path, "wb"):
        pass
    copy = Filed(path=path, shape=shape, dtype=source.dtype.str)

    def task(shared: None, box: Box, worker: Worker) -> list[None]:
        values = np.moveaxis(read(source, box, worker.buffers), axis, 0)
        with writing(path), open(path, "r+b") as file:
            copy.write(file, (box[axis], *box[:axis], *box[axis + 1 :]), values)
        worker.pulse(values.nbytes)
        return []

    ranges = [split(0, length, size) for length, size in zip(source.shape, extent, strict=True)]
    boxes = list(itertools.product(*ranges))
    work = Work(leaf=task, merge=joined, shared=None, items=boxes)
    job.run(work, label="reordering", weights=[nbytes // len(boxes)] * len(boxes))
    job.runner.drop_buffers()
    return Operator(RawSource(Location(path), 0, shape, source.dtype), frame_axis=0)
