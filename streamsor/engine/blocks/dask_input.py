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


def dask_inputs(feed: SourceFeed, runs: list[slice]) -> Inputs | None:
    """The graph that computes the values of these of `dask_runs`. None for other sources."""
    if (array := feed.source.dask_array()) is None:
        return None
    from dask.core import flatten

    # Rechunking inside the same graph computes only once what several chunks share.
    sizes = tuple(filter(None, array.chunks[feed.axis]))
    array = array.rechunk({axis: sizes if axis == feed.axis else -1 for axis in range(array.ndim)})
    starts = (run.start for run in dask_runs(feed) or ())
    every_key = dict(zip(starts, flatten(array.__dask_keys__()), strict=True))
    keys = [every_key[run.start] for run in runs]
    graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    return Inputs(graph=graph, keys=keys, futures=feed.source.futures())


def shares_work(feed: SourceFeed, groups: list[list[slice]]) -> bool:
    """Whether computing these groups of runs one after another would repeat some task.

    It would for an array such as x - x.mean(), where every chunk needs all the others.
    """
    if (array := feed.source.dask_array()) is None:
        return False
    from dask.core import flatten
    from dask.optimization import cull
    from dask.task_spec import Task

    index_at = {run.start: index for index, run in enumerate(dask_runs(feed) or ())}
    filled = [index for index, size in enumerate(array.chunks[feed.axis]) if size]
    whole = dict(array.__dask_graph__())
    seen: set[object] = set()
    for runs in groups:
        wanted = {filled[index_at[run.start]] for run in runs}
        keys = {key for key in flatten(array.__dask_keys__()) if key[1 + feed.axis] in wanted}
        graph, _ = cull(whole, list(keys))
        tasks = {key for key, node in graph.items() if isinstance(node, Task | tuple)}
        if tasks & seen:
            return True
        seen |= tasks
    return False
