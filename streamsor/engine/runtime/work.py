"""Work for Dask: one task for each item, and a tree of merges over their results.

The graph is the same on threads and on a cluster. What all the tasks share is one node of it, so
that it travels once a pass. Blocks are never nodes, because each task reads its own.
"""

import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from streamsor.common.types import Array
from streamsor.storage.buffers import Buffers

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
# A task calls this with the bytes that it has just done. It raises once the job is cancelled.
Pulse = Callable[[int], None]
Key = tuple[str, int]


def _ignore(nbytes: int) -> None:
    pass


def _buffers() -> Buffers:
    return Buffers(for_products=True)


@dataclass(kw_only=True)
class Worker:
    """What a task may use beside its arguments."""

    buffers: Buffers = field(default_factory=_buffers)
    spare: Buffers = field(default_factory=_buffers)  # for a read that runs ahead
    pulse: Pulse = _ignore
    given: Array | None = None  # the value of the task's key in `Work.inputs`


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """A graph that the tasks depend on, with one of its keys for each item."""

    graph: dict[Hashable, object]
    keys: Sequence[Hashable]
    futures: Sequence[Any] = ()  # the chunks that the graph expects to find on a cluster


class Graph(NamedTuple):
    tasks: dict[Hashable, object]
    leaves: list[Key]
    root: Key


@dataclass(frozen=True, kw_only=True)
class Work(Generic[Shared, Item, Result]):
    """leaf(shared, item, worker) for each item, then merge(shared, left, right) in their order."""

    leaf: Callable[[Shared, Item, Worker], Result]
    merge: Callable[[Shared, Result, Result], Result]
    shared: Shared
    items: Sequence[Item]
    inputs: Inputs | None = None
    here: bool = False  # it must run in this process, even if the job has a cluster

    def graph(self, execute: Callable[..., Result]) -> Graph:
        """Each leaf is execute(leaf, item, shared), with its input as a last argument if any."""
        from dask.task_spec import Task, TaskRef

        token = uuid.uuid4().hex
        shared = f"streamsor-shared-{token}"
        tasks = dict(self.inputs.graph) if self.inputs else {}
        tasks[shared] = Task(shared, partial(_itself, self.shared))
        leaves = [(f"streamsor-run-{token}", index) for index in range(len(self.items))]
        for index, (key, item) in enumerate(zip(leaves, self.items, strict=True)):
            needs = [shared, self.inputs.keys[index]] if self.inputs else [shared]
            tasks[key] = Task(key, partial(execute, self.leaf, item), *map(TaskRef, needs))
        level, merges = leaves, 0
        while len(level) > 1:
            parents = []
            for left, right in zip(level[::2], level[1::2], strict=False):
                merges += 1
                key = (f"streamsor-merge-{token}", merges)
                tasks[key] = Task(key, self.merge, *map(TaskRef, (shared, left, right)))
                parents.append(key)
            level = parents + level[2 * len(parents) :]  # an odd one out moves up as it is
        return Graph(tasks=tasks, leaves=leaves, root=level[0])


def joined(shared: Any, left: list[Item], right: list[Item]) -> list[Item]:
    """The merge for tasks that each return a list."""
    return left + right


def _itself(value: Item) -> Item:
    return value
