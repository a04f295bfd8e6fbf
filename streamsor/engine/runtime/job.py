"""The state of one call: it runs work, and keeps account of the memory and scratch in use."""

import os
import weakref
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from streamsor.engine.disk.checkpoint import Checkpoint
from streamsor.engine.disk.filed import Shelf
from streamsor.engine.disk.scratch import Scratch
from streamsor.engine.disk.writing import remove, require_space
from streamsor.engine.runtime.progress import Progress
from streamsor.engine.runtime.runner import Runner
from streamsor.engine.runtime.settings import Resources
from streamsor.engine.runtime.work import Item, Result, Shared, Work

# This runs one piece of work, given the bytes of each of its items, and returns its merged result.
RunWork = Callable[[Work[Any, Any, Any], Sequence[int]], Any]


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
        self.replayed = False  # whether the latest result of `step` came from the checkpoint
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
    ) -> Result:
        """Run the work as a step of its own, and return its merged result."""
        own = weights or [0] * len(work.items)
        return self.step(lambda run: run(work, own), weights=own, label=label, signature=signature)

    def step(
        self,
        compute: Callable[[RunWork], Result],
        *,
        weights: Sequence[int],
        label: str | None = None,
        signature: str | None = None,
        verify: Callable[[Result], None] | None = None,
    ) -> Result:
        """Return what `compute` makes of the work that it runs, which may be several pieces.

        `label` names the step on the progress bar, and `weights` are the bytes of each run. With a
        `signature`, a checkpoint records the result, or supplies the one that it has recorded.
        Signatures are therefore part of the checkpoint format. `verify` sees the result before it
        is recorded.
        """
        checkpoint = self.checkpoint if signature else None
        replayed = checkpoint is not None and checkpoint.replaying
        recorded_as = _with_runs(signature, weights) if checkpoint else ""
        if checkpoint and replayed:
            result: Result = checkpoint.replay(recorded_as)
        else:
            with self._progress.stage(label, sum(weights)) as pulse:
                result = compute(lambda work, own: self.runner.run(work, pulse, own, self.workers))
        self.replayed = replayed
        if verify:
            verify(result)
        if checkpoint and not replayed:
            checkpoint.record(recorded_as, result)
        return result

    def fits(self, nbytes: int) -> bool:
        """Whether so many more bytes may be kept in memory."""
        taken = sum(held.nbytes for held in self._held if held.owner() is not None)
        return taken + nbytes <= self.room

    def hold(self, owner: object, nbytes: int, folder: str | None = None) -> None:
        """Count `nbytes` as taken, or else keep `folder`, for as long as `owner` lives."""
        held = _Held(owner=weakref.ref(owner), nbytes=0 if folder else nbytes, folder=folder)
        self._held.append(held)

    def folder(self, name: str, nbytes: int, *, numbered: bool = True) -> str:
        """A new folder in scratch, with space for `nbytes`. A resumed call gets the same names.

        A folder that is made inside a step cannot be `numbered`, since a replay skips the step.
        """
        self._folders += numbered
        path = self.scratch.folder(f"{name}-{self._folders}" if numbered else name)
        present = sum(entry.stat().st_size for entry in os.scandir(path))
        if not self.resuming:
            require_space(path, nbytes - present, "scratch")
        return path

    def shelf(
        self, nbytes: int, *, on_disk: bool = False, name: str | None = None, durable: bool = True
    ) -> Shelf:
        """A place for the pieces of a long basis. Those of bases that have died are removed.

        One that is asked for inside a step needs a `name`. If no record will refer to it, it need
        not be `durable`.
        """
        for held in self._held:
            if held.folder and held.owner() is None:
                remove(held.folder)
        self._held = [held for held in self._held if held.owner() is not None]
        durable = durable and self.checkpoint is not None
        if not (on_disk or durable or self.resources.cluster) and self.fits(nbytes):
            return Shelf()
        folder = self.folder(name or "basis", nbytes, numbered=name is None)
        return Shelf(folder=folder, durable=durable)


def _with_runs(signature: str | None, weights: Sequence[int]) -> str:
    """A recorded basis is in pieces, which fit only the runs that made them."""
    return f"{signature} in runs {zlib.crc32(str(list(weights)).encode()):08x}"
