"""The plan for passes that regress around gaps."""

import math

from streamsor.common.types import DType
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.gaps.reading import PART_ROWS
from streamsor.engine.kernels.gaps import packed_size
from streamsor.engine.passes.plan import LONG_BLOCK_BYTES, Demand, Plan, plan_passes
from streamsor.engine.runtime.settings import Resources

# For each of the user's columns: the census and its merges, the units, and the held-out sums.
_CENSUS_BYTES = 120


def block_copies(size: int, width: int) -> int:
    """A part's values, their marks, and two packed matrices of this size for each of its rows."""
    return 2 + math.ceil(2 * packed_size(size) / width - 0.5)


def plan_regressions(
    feed: SourceFeed,
    vectors: int,
    dtype: DType,
    resources: Resources,
    *,
    size: int,
    crosswise: bool,
    census: bool = False,
) -> Plan:
    """For bases of so many vectors, and for regressions as `Regression` describes them."""
    spare = resources.memory // (16 * resources.threads)
    demand = Demand(
        vectors=max(vectors, size),
        itemsize=dtype.itemsize,
        block_copies=block_copies(size, feed.width),
        block_bytes=min(PART_ROWS * feed.row_bytes, LONG_BLOCK_BYTES, spare),
        squares=packed_size(size) * crosswise,
        column_bytes=_CENSUS_BYTES * census,
    )
    return plan_passes(feed, demand, resources)
