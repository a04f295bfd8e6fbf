"""The variances of a matrix's columns, which `TruncatedSVD` reports its shares against."""

from streamsor.common.types import Array, DType
from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import Demand, plan_passes
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.operator import Operator


def column_variances(operator: Operator, dtype: DType, settings: Settings) -> Array:
    """This takes one pass, which works in double precision."""
    with start(settings) as job:
        plan = plan_passes(SourceFeed.of(operator), Demand(vectors=1, itemsize=8), job.resources)
        with open_stream(job, operator, plan, dtype) as a:
            return a.moments()[1]
