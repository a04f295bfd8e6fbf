"""The fields of a record that say what it was made from."""

from typing import TypedDict

from streamsor.common.lazy_array import LazyArray
from streamsor.engine.passes.stream import Stream
from streamsor.matrix.operator import Operator, source_of
from streamsor.results.record import Backing
from streamsor.sources.source import Source, source_labels


class Origin(TypedDict):
    source: str | None
    dataset: str | None
    input_shape: tuple[int, ...]
    frame_axis: int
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
    source = source_of(operator)
    backing = Backing(
        memory=a.job.resources.memory,
        inputs=other_inputs + source.traits.files,
        scratch=a.job.scratch,
        parts=parts or {},
        labels=source_labels(source),
    )
    return Origin(
        source=recorded_name(source),
        dataset=source.traits.dataset,
        input_shape=source.shape,
        frame_axis=operator.frame_axis,
        passes=a.ledger.reads,
        bytes_read=a.ledger.bytes_read,
        notes=a.ledger.notes + a.columns.notes,
        _backing=backing,
    )


def recorded_name(source: Source) -> str | None:
    """The file that a result names as its source. An object in memory has none."""
    return None if source.traits.callers_object or source.traits.format == "Dask" else source.name
