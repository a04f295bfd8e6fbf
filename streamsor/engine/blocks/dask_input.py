"""A Dask array as the input. Its graph is spliced into each pass, with one chunk for each run."""

from streamsor.engine.blocks.source_feed import SourceFeed
from streamsor.engine.runtime.work import Inputs


def dask_runs(feed: SourceFeed) -> list[slice] | None:
    """A run for each chunk, so that no task waits for more than one. None for other sources."""
    if (array := feed.source.dask_array()) is None:
        return None
    runs: list[slice] = []
    start = 0
    for size in filter(None, array.chunks[feed.axis]):
        stop = start + size * feed.rows_per_index
        runs.append(slice(start, stop))
        start = stop
    return runs


def dask_inputs(feed: SourceFeed) -> Inputs | None:
    """The graph that computes the values of each of `dask_runs`. None for other sources."""
    if (array := feed.source.dask_array()) is None:
        return None
    from dask.core import flatten

    # Rechunking inside the same graph computes only once what several chunks share.
    sizes = tuple(filter(None, array.chunks[feed.axis]))
    array = array.rechunk({axis: sizes if axis == feed.axis else -1 for axis in range(array.ndim)})
    keys = list(flatten(array.__dask_keys__()))
    return Inputs(graph=dict(array.__dask_optimize__(array.__dask_graph__(), keys)), keys=keys)
