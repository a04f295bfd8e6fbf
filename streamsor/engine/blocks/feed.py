"""The interface of a feed, which delivers the blocks of a run to the task that walks it.

`source_feed.py` reads them from the user's data. An algorithm may bring a feed of its own that
computes them, as robust PCA does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

from streamsor.common.types import Array
from streamsor.engine.blocks.block import Block, BlockForm
from streamsor.engine.disk.records import recorded
from streamsor.engine.runtime.work import Worker


@recorded
@dataclass(kw_only=True)
class Tally:
    """What a feed reports about the blocks that it delivered."""

    nbytes: int = 0  # decoded from the source
    checksum: int = 0  # of those bytes, if the source is being watched for changes
    unwritten: int = 0  # chunks that were read as their fill value
    # A feed that computes its blocks can send these two back to its algorithm.
    norm: float = 0.0
    samples: list[Array] = field(default_factory=list)

    def merged(self, other: "Tally") -> "Tally":
        return Tally(
            nbytes=self.nbytes + other.nbytes,
            checksum=self.checksum + other.checksum,
            unwritten=self.unwritten + other.unwritten,
            norm=math.hypot(self.norm, other.norm),
            samples=self.samples + other.samples,
        )


class Feed(Protocol):
    """A feed is pickled for a cluster, and may be asked for the same run twice."""

    def blocks(self, run: slice, form: BlockForm, worker: Worker, tally: Tally) -> Iterator[Block]:
        """The blocks of `run`, in order. Each is valid only until the next is asked for."""
        ...


class KeptCopy(Feed, Protocol):
    """A feed that delivers the blocks again which an earlier pass has stored."""

    def sync(self) -> None:
        """Get the copy onto the disk, before a checkpoint records that it is there."""
        ...
