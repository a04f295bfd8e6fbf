"""The masks of a film, with a bit for each pixel, and deflated. They take about a kB a frame."""

import bisect
import math
import os
import re
import uuid

import deflate
import numpy as np

from streamsor.common.errors import StorageError
from streamsor.common.types import Array, Shape, overlap, shifted
from streamsor.engine.disk.filed import Filed, write_file
from streamsor.engine.disk.writing import writing
from streamsor.engine.runtime.job import Job
from streamsor.storage.spans import bytes_of

_NAME = re.compile(r"(\d+)-(\d+)")  # of a file: its first frame, and the one after its last


class Marks:
    """Tasks put in consecutive frames, in any order. A frame may be put in twice."""

    def __init__(self, job: Job, frames: int, shape: Shape, *, memory: int):
        """`shape` is that of the bytes of one mask. What exceeds `memory` goes to scratch."""
        self._shape = shape
        self._room = 0 if job.on_disk else memory
        self._durable = job.checkpoint is not None
        self._held: dict[tuple[int, int], bytes] = {}
        self._ranges: list[tuple[int, int]] = []  # in order, and each reaches beyond those before
        self._last: tuple[tuple[int, int], Array] | None = None
        self._folder = None
        if frames * math.prod(shape) > self._room:
            self._folder = job.folder("masks", 0, numbered=False)
            job.retained.add(self._folder)

    def put(self, rows: slice, masks: Array) -> None:
        packed = bytes(deflate.deflate_compress(bytes_of(masks), 1))
        if self._folder is None or len(packed) <= self._room:
            self._room -= len(packed)
            self._held[rows.start, rows.stop] = packed
            return
        draft = os.path.join(self._folder, uuid.uuid4().hex)
        write_file(draft, np.frombuffer(packed, np.uint8), durable=self._durable)
        with writing(draft):
            os.replace(draft, self._path(rows.start, rows.stop))

    def read(self, rows: slice) -> Array:
        out, done = np.empty((rows.stop - rows.start, *self._shape), np.uint8), rows.start
        while done < rows.stop:
            piece = slice(*(key := self._holding(done)))
            common = overlap(piece, slice(done, rows.stop))
            out[shifted(common, rows.start)] = self._inflated(key)[shifted(common, piece.start)]
            done = common.stop
        return out

    def _path(self, start: int, stop: int) -> str:
        return os.path.join(self._folder or "", f"{start}-{stop}")

    def _holding(self, frame: int) -> tuple[int, int]:
        for _ in range(2):  # other tasks may have put in frames since the last listing
            ranges = self._ranges
            index = bisect.bisect(ranges, frame, key=lambda each: each[1])
            if index < len(ranges) and ranges[index][0] <= frame:
                return ranges[index]
            self._ranges = self._listed()
        raise StorageError(
            f"the mask of frame {frame} is gone from the scratch folder {self._folder}. A result's "
            "parts on disk last until it is closed; a damaged checkpoint must be deleted."
        )

    def _listed(self) -> list[tuple[int, int]]:
        names = os.listdir(self._folder) if self._folder and os.path.isdir(self._folder) else []
        filed = [(int(each[1]), int(each[2])) for each in map(_NAME.fullmatch, names) if each]
        ranges: list[tuple[int, int]] = []
        for each in sorted([*self._held, *filed]):
            if not ranges or each[1] > ranges[-1][1]:
                ranges.append(each)
        return ranges

    def _inflated(self, key: tuple[int, int]) -> Array:
        if (last := self._last) and last[0] == key:
            return last[1]
        packed: bytes | Array | None = self._held.get(key)
        if packed is None:
            path = self._path(*key)
            size = os.path.getsize(path) if os.path.exists(path) else 1
            packed = Filed(path=path, shape=(size,), dtype="u1").read()
        shape = (key[1] - key[0], *self._shape)
        masks = np.frombuffer(deflate.deflate_decompress(packed, math.prod(shape)), np.uint8)
        self._last = key, masks.reshape(shape)
        return masks.reshape(shape)
