"""The plan for passes that regress around gaps."""

from streamsor.common.types import DType
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.gaps.reading import PART_ROWS
from streamsor.engine.passes.plan import LONG_BLOCK_BYTES, Demand, Plan, plan_passes
from streamsor.engine.runtime.settings import Resources

_BLOCK_COPIES = 2  # a part's values, their marks, and what is cut out of them


def plan_regressions(feed: SourceFeed, vectors: int, dtype: DType, resources: Resources) -> Plan:
    """`vectors` is the most numbers that a pass keeps for each row or column of the stream."""
    nbytes = min(
        PART_ROWS * feed.row_bytes, LONG_BLOCK_BYTES, resources.memory // (16 * resources.threads)
    )
    demand = Demand(
        vectors=vectors, itemsize=dtype.itemsize, block_copies=_BLOCK_COPIES, block_bytes=nbytes
    )
    return plan_passes(feed, demand, resources)
