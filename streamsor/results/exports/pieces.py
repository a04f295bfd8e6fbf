"""Makes a part's values in pieces that fit the budget, on threads that run ahead of the writer."""

import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import BinaryIO, TypeVar

import numpy as np

from streamsor.common.lazy_array import LazyArray, cheap_axis
from streamsor.common.types import Array, Box, DType, Shape, box_shape
from streamsor.engine.disk.writing import remove, writing
from streamsor.engine.runtime.blas_threads import limit_this_thread
from streamsor.engine.runtime.job import Job
from streamsor.engine.runtime.work import Work, Worker, joined
from streamsor.results.labelled import Labelled

Made = TypeVar("Made")

_SMALLEST_PIECE, _LARGEST_PIECE = 2**16, 8 * 2**20  # in bytes
_COPIES = 8  # making a piece, and holding it until it is written, may take this many times its size
_USUAL_ENTRY = 4  # bytes; even a mask is made from floating values
_SHORTEST_RUN = 1024  # entries that are written to a file at once, where the array allows it
_MOST_REREADS = 8  # values that would be read across their grain more often go through scratch


def arranged(part: Labelled, order: Sequence[int]) -> LazyArray:
    """The part's values, with its axes in this order."""
    values, order = part.values, tuple(order)
    cheap = cheap_axis(values)
    if not isinstance(values, LazyArray) or part.name == "low_rank":
        cheap = order[0]  # any box of a product is as cheap as any other
    elif part.name == "components":  # Vt is stored by columns
        cheap = next((axis for axis in order if axis and values.shape[axis] > 1), 0)
    back = np.argsort(order).tolist()

    def read(box: Box) -> Array:
        return np.transpose(values[tuple(box[place] for place in back)], order)

    shape = tuple(values.shape[axis] for axis in order)
    return LazyArray(shape, values.dtype, read, axis=order.index(cheap))


@dataclass(frozen=True, kw_only=True)
class Maker:
    """It works in this process even if the job has a cluster, since one writer has the file."""

    job: Job
    label: str  # for the progress bar
    in_order: bool  # the values can only be made one box after another
    reserved: int = 0  # the bytes of the budget that an encoder takes

    def walk(
        self,
        values: LazyArray,
        make: Callable[[Box, Array], Made],
        take: Callable[[Iterator[Made]], object],
        *,
        whole_axes: int | None = None,
        entry_bytes: int = _USUAL_ENTRY,
    ) -> None:
        """Call `make` on each piece, on other threads, while `take` goes through what it returns.

        With `whole_axes`, so many of the last axes are not cut, and the pieces come in C order.
        Otherwise they come in the order that is cheapest. `entry_bytes` is the size of what `make`
        turns one value into.
        """
        entry_bytes = max(entry_bytes, values.dtype.itemsize)
        least = math.prod(values.shape[values.ndim - (whole_axes or 0) :]) * entry_bytes
        threads, nbytes = self._share(least)
        entries = max(nbytes // entry_bytes, 1)
        if whole_axes is None:
            self._run(values, _cheap_boxes(values, entries), make, take, threads)
            return
        sizes = _box_sizes(values.shape, range(values.ndim), entries)
        cuts = zip(values.shape[: cheap_axis(values)], sizes, strict=False)
        rereads = math.prod(math.ceil(length / size) for length, size in cuts)
        if rereads <= _MOST_REREADS or self.in_order:
            self._run(values, _boxes(values.shape, sizes), make, take, threads)
            return
        with self._reordered(values) as copy:
            self._run(copy, _boxes(values.shape, sizes), make, take, threads)

    def fill(
        self,
        path: str,
        offset: int,
        values: LazyArray,
        dtype: DType,
        convert: Callable[[Array], Array] = np.asarray,
    ) -> None:
        """Write the values in C order, as `dtype`, from this offset of a file that exists."""

        def make(box: Box, piece: Array) -> tuple[Box, Array]:
            return box, np.ascontiguousarray(convert(piece), dtype)

        def take(pieces: Iterator[tuple[Box, Array]]) -> None:
            with open(path, "r+b") as file:
                for box, piece in pieces:
                    _write_box(file, offset, values.shape, box, piece)

        self.walk(values, make, take)

    def _share(self, least: int) -> tuple[int, int]:
        """The number of threads, and the bytes of a piece, which are at least `least`."""
        room = self.job.resources.memory - self.reserved
        wanted = 1 if self.in_order else self.job.workers
        threads = max(1, min(wanted, room // (_COPIES * max(least, _SMALLEST_PIECE))))
        nbytes = min(_LARGEST_PIECE, room // (_COPIES * threads))
        return threads, max(nbytes, least, _SMALLEST_PIECE)

    def _run(
        self,
        values: LazyArray,
        boxes: Iterable[Box],
        make: Callable[[Box, Array], Made],
        take: Callable[[Iterator[Made]], object],
        threads: int,
    ) -> None:
        def leaf(shared: None, item: None, worker: Worker) -> list[None]:
            with closing(_ahead(values, boxes, make, threads, worker)) as pieces:
                take(pieces)
            return []

        work = Work(leaf=leaf, merge=joined, shared=None, items=[None], here=True)
        self.job.run(work, label=self.label, weights=[values.nbytes])

    @contextmanager
    def _reordered(self, values: LazyArray) -> Iterator[LazyArray]:
        """A copy in scratch, of which boxes that are in one piece in C order can be read."""
        folder = self.job.folder("export", values.nbytes, numbered=False)
        path = os.path.join(folder, "values")

        def read(box: Box) -> Array:
            first = int(np.ravel_multi_index([part.start for part in box], values.shape))
            shape, offset = box_shape(box), first * values.dtype.itemsize
            return np.fromfile(path, values.dtype, math.prod(shape), offset=offset).reshape(shape)

        try:
            with writing(path):
                open(path, "wb").close()
                self.fill(path, 0, values, values.dtype)
            yield LazyArray(values.shape, values.dtype, read)
        finally:
            remove(folder)


def room_for(entries: int, entry_bytes: int = _USUAL_ENTRY) -> int:
    """The memory that a walk needs if its pieces cannot have fewer entries."""
    return _COPIES * entries * entry_bytes


def _ahead(
    values: LazyArray,
    boxes: Iterable[Box],
    make: Callable[[Box, Array], Made],
    threads: int,
    worker: Worker,
) -> Generator[Made, None, None]:
    def task(box: Box) -> tuple[Made, int]:
        with np.errstate(all="ignore"):
            piece = values[box]
            return make(box, piece), piece.nbytes

    pool = ThreadPoolExecutor(threads, "streamsor-export", limit_this_thread)
    submitted = (pool.submit(task, box) for box in boxes)
    try:
        waiting: deque[Future[tuple[Made, int]]] = deque(itertools.islice(submitted, threads))
        while waiting:
            made, nbytes = waiting.popleft().result()
            waiting.extend(itertools.islice(submitted, 1))
            yield made
            del made
            worker.pulse(nbytes)
    finally:
        pool.shutdown(cancel_futures=True)


def _box_sizes(shape: Shape, cut_first: Iterable[int], entries: int) -> list[int]:
    sizes = [max(length, 1) for length in shape]
    for axis in cut_first:
        rest = math.prod(sizes) // sizes[axis]
        sizes[axis] = max(1, min(sizes[axis], entries // rest))
    return sizes


def _boxes(shape: Shape, sizes: Sequence[int]) -> Iterator[Box]:
    starts = (range(0, length, size) for length, size in zip(shape, sizes, strict=True))
    for corner in itertools.product(*starts):
        edges = zip(corner, sizes, shape, strict=True)
        yield tuple(slice(start, min(start + size, length)) for start, size, length in edges)


def _cheap_boxes(values: LazyArray, entries: int) -> Iterator[Box]:
    """Boxes that are cut along the cheap axis first, but not into tiny runs of the file."""
    shape, cheap = [max(length, 1) for length in values.shape], cheap_axis(values)
    behind = math.prod(shape[cheap + 1 :])
    least = math.ceil(min(_SHORTEST_RUN, math.isqrt(entries)) / behind)
    shape[cheap] = min(shape[cheap], max(least, entries * shape[cheap] // math.prod(shape)))
    return _boxes(values.shape, _box_sizes(tuple(shape), range(values.ndim), entries))


def _write_box(file: BinaryIO, offset: int, shape: Shape, box: Box, piece: Array) -> None:
    cut = max((axis for axis, length in enumerate(shape) if piece.shape[axis] < length), default=0)
    steps = [math.prod(shape[axis + 1 :]) * piece.itemsize for axis in range(cut + 1)]
    corners = itertools.product(*(range(part.start, part.stop) for part in box[:cut]))
    runs = piece.reshape(math.prod(piece.shape[:cut]), -1).view(np.uint8)
    for corner, run in zip(corners, runs, strict=True):
        indices = zip((*corner, box[cut].start), steps, strict=True)
        file.seek(offset + sum(index * step for index, step in indices))
        file.write(run.data)
