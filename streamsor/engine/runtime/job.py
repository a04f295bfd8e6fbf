"""The state of one call: it runs work, and keeps account of the memory and scratch in use."""

import os
import weakref
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from streamsor.engine.disk.checkpoint import Checkpoint
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.disk.scratch import Scratch
from streamsor.engine.disk.writing import remove, require_space
from streamsor.engine.runtime.progress import Progress
from streamsor.engine.runtime.runner import Runner
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.runtime.work import Item, Result, Shared, Work


@dataclass(frozen=True, kw_only=True)
class _Held:
    owner: weakref.ref[object]
    nbytes: int  # of memory
    folder: str | None


class Job:
    """`start.py` makes one."""

    def __init__(
        self,
        *,
        resources: Resources,
        runner: Runner,
        scratch: Scratch,
        checkpoint: Checkpoint | None,
        progress: Progress,
    ):
        self.resources = resources
        self.runner = runner
        self.scratch = scratch
        self.checkpoint = checkpoint
        # A stream sets these two from its plan.
        self.workers = resources.threads  # tasks at a time in this process
        self.room = 0  # bytes that may be kept in memory
        self.replayed = False  # whether the latest result of `run` came from the checkpoint
        self.retained: set[str] = set()  # scratch folders that outlive the job, for its result
        self._progress = progress
        self._held: list[_Held] = []
        self._folders = 0

    @property
    def on_disk(self) -> bool:
        """Whether what tasks produce must be in files, to reach another process or a later call."""
        return self.resources.cluster or self.checkpoint is not None

    @property
    def resuming(self) -> bool:
        """Whether the checkpoint has records left that this call has not been handed yet."""
        return self.checkpoint is not None and self.checkpoint.replaying

    def run(
        self,
        work: Work[Shared, Item, Result],
        *,
        label: str | None = None,
        weights: Sequence[int] | None = None,
        signature: str | None = None,
        verify: Callable[[Result], None] | None = None,
    ) -> Result:
        """Run the work, and return its merged result.

        `label` names it on the progress bar, and `weights` are the bytes of each item. With a
        `signature`, a checkpoint records the result, or supplies the one that it has recorded.
        Signatures are therefore part of the checkpoint format. `verify` sees the result before it
        is recorded.
        """
        checkpoint = self.checkpoint if signature else None
        self.replayed = checkpoint is not None and checkpoint.replaying
        weights = weights or [0] * len(work.items)
        # A recorded basis is in pieces, which fit only the runs that made them.
        signature = f"{signature} in runs {zlib.crc32(str(list(weights)).encode()):08x}"
        if checkpoint and self.replayed:
            result: Result = checkpoint.replay(signature)
        else:
            with self._progress.stage(label, sum(weights)) as pulse:
                result = self.runner.run(work, pulse, weights, self.workers)
        if verify:
            verify(result)
        if checkpoint and not self.replayed:
            checkpoint.record(signature, result)
        return result

    def fits(self, nbytes: int) -> bool:
        """Whether so many more bytes may be kept in memory."""
        taken = sum(held.nbytes for held in self._held if held.owner() is not None)
        return nbytes + taken <= self.room

    def hold(self, owner: object, nbytes: int, folder: str | None = None) -> None:
        """Count `nbytes` as taken, or else keep `folder`, for as long as `owner` lives."""
        held = _Held(owner=weakref.ref(owner), nbytes=0 if folder else nbytes, folder=folder)
        self._held.append(held)

    def folder(self, kind: str, nbytes: int) -> str:
        """A new folder in scratch, with space for `nbytes`. A resumed call gets the same names."""
        self._folders += 1
        path = self.scratch.folder(f"{kind}-{self._folders}")
        present = sum(entry.stat().st_size for entry in os.scandir(path))
        if not self.resuming:
            require_space(path, nbytes - present, "scratch")
        return path

    def shelf(self, nbytes: int, *, on_disk: bool = False) -> Shelf:
        """A place for the pieces of a long basis. Those of bases that have died are removed."""
        for held in self._held:
            if held.folder and held.owner() is None:
                remove(held.folder)
        self._held = [held for held in self._held if held.owner() is not None]
        if not (on_disk or self.on_disk) and self.fits(nbytes):
            return Shelf()
        return Shelf(folder=self.folder("basis", nbytes), durable=self.checkpoint is not None)
