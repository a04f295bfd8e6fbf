"""The fields of a record that say what it was made from."""

from copy import deepcopy
from typing import Any, TypedDict

from streamsor.common.lazy_array import LazyArray
from streamsor.engine.passes.stream import Stream
from streamsor.matrix.framing import Framing
from streamsor.matrix.operator import Operator, input_files, view_of
from streamsor.results.record import Backing
from streamsor.sources.source import Source


class Origin(TypedDict):
    source: str | None
    dataset: str | None
    input_shape: tuple[int, ...]
    frame_axis: int | tuple[int, ...]
    steps: list[dict[str, Any]]
    missing_rows: int
    passes: int
    bytes_read: int
    notes: list[str]
    _backing: Backing


def origin(
    operator: Operator,
    a: Stream,
    *,
    parts: dict[str, LazyArray] | None = None,
    other_inputs: tuple[str, ...] = (),
) -> Origin:
    """`a` is the stream that read `operator`. The other two arguments go into the `Backing`."""
    view = view_of(operator)
    source, framing = view.source, view.framing
    if source.traits.read_once:  # an iterator has grown since it was opened
        framing = Framing.of(source.shape, 0)
    backing = Backing(
        memory=a.job.resources.memory,
        inputs=other_inputs + input_files(operator),
        scratch=a.job.scratch,
        parts=parts or {},
        labels=view.labels(),
    )
    return Origin(
        source=recorded_name(source),
        dataset=source.traits.dataset,
        input_shape=framing.shape,
        frame_axis=framing.frame_axis,
        steps=deepcopy(list(view.steps)),
        missing_rows=0 if a.columns.blank is None else len(a.columns.blank),
        passes=a.ledger.reads,
        bytes_read=a.ledger.bytes_read,
        notes=a.ledger.notes + a.columns.notes,
        _backing=backing,
    )


def recorded_name(source: Source) -> str | None:
    """The file that a result names as its source. An object in memory has none."""
    return None if source.traits.callers_object or source.traits.format == "Dask" else source.name
