"""What the estimators ask of a matrix's columns: their variances, and how many hold data."""

from collections.abc import Iterator
from contextlib import contextmanager

from streamsor.common.types import Array, DType
from streamsor.engine.blocks.choosing import feed_of
from streamsor.engine.passes.opening import open_stream
from streamsor.engine.passes.plan import Demand, plan_passes
from streamsor.engine.passes.stream import Stream
from streamsor.engine.runtime.settings import Settings
from streamsor.engine.runtime.start import start
from streamsor.matrix.operator import Operator


def column_variances(operator: Operator, dtype: DType, settings: Settings) -> Array:
    """This takes one pass, which works in double precision."""
    with _stream(operator, dtype, settings) as a:
        return a.moments()[1]


def present_columns(operator: Operator, dtype: DType, settings: Settings) -> int:
    """This takes one pass."""
    with _stream(operator, dtype, settings) as a:
        a.scan(None)
        missing = a.columns.missing
    return operator.shape[1] - (0 if missing is None else int(missing.sum()))


@contextmanager
def _stream(operator: Operator, dtype: DType, settings: Settings) -> Iterator[Stream]:
    with start(settings) as job:
        plan = plan_passes(feed_of(operator), Demand(vectors=1, itemsize=8), job.resources)
        with open_stream(job, operator, plan, dtype) as a:
            yield a
