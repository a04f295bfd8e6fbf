"""Decides from an output's suffix, and from `parts`, what is written to it and by which writer.

What the user should know about a file, such as how a video's values were scaled, is logged.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamsor.common.checks import choice
from streamsor.common.errors import InputError
from streamsor.common.labels import Labels
from streamsor.common.lazy_array import Sliceable
from streamsor.common.types import DType, Shape
from streamsor.engine.runtime.job import Job
from streamsor.matrix.framing import Framing
from streamsor.results import annotated, saving
from streamsor.results.exports import export
from streamsor.results.labelled import SVD_PARTS, Labelled, labelled_part, labels_of, scores
from streamsor.results.outputs import output as outputs
from streamsor.results.outputs import writer
from streamsor.results.outputs.output import Output
from streamsor.results.panels import panels, panels_framing
from streamsor.results.record import Record, framing_of, read_in_order
from streamsor.results.robust import PARTS, RpcaRecord, mask_framing
from streamsor.results.svd import SvdRecord

SUFFIXES = {**outputs.SUFFIXES, **export.SUFFIXES}
_LONE = (*SVD_PARTS[:3], "panels")  # the parts of a split that only ever have a file to themselves
# The part of an SVD that each format takes if none is named. That of a split is always its mask.
_USUAL_PARTS = {
    "csv": "scores",
    "npy": "scores",
    "tiff": "components",
    "mp4": "low_rank",
    "mkv": "low_rank",
}
_LOG = logging.getLogger("streamsor")

Parts = Sequence[str] | str | None


def checked_parts(kind: str, parts: Parts) -> list[str] | None:
    if parts is None:
        return None
    names = [parts] if isinstance(parts, str) else list(parts)
    for name in names:
        choice("each part", name, SVD_PARTS if kind == "svd" else (*PARTS, "factors", *_LONE))
    return names


def lone_part(kind: str, output: Output, parts: Parts) -> str | None:
    """The one part that the output is to hold, or None if it holds a whole result."""
    names, holds_one = checked_parts(kind, parts), output.format in _USUAL_PARTS
    if names is None:
        return None if not holds_one else _USUAL_PARTS[output.format] if kind == "svd" else "mask"
    if not holds_one and kind == "rpca" and not set(names) & set(_LONE):
        return None
    if len(names) != 1 or names == ["factors"]:
        offered = ", ".join(SVD_PARTS if kind == "svd" else (*PARTS, *_LONE))
        raise InputError(
            f"{output.name} can take just one of these parts: {offered}. Save the whole result "
            "as .h5, and write each part from that with `streamsor export`."
        )
    return names[0]


def beside_factors(parts: Parts) -> list[str] | None:
    """The parts of a split that a whole result is to hold."""
    names = checked_parts("rpca", parts)
    return None if names is None else [name for name in names if name in PARTS]


def check_ahead(
    kind: str,
    output: Output | None,
    parts: Parts,
    framing: Framing,
    dtype: DType,
    memory: int | None,
) -> None:
    """Refuse a part that the output cannot hold, before the work that makes it."""
    checked_parts(kind, parts)
    _check_annotated(kind, output, parts, dtype)
    if output is None or (name := lone_part(kind, output, parts)) is None:
        return
    shape, axes = framing.shape, framing.frame_axes
    if name == "mask":
        shape, dtype = mask_framing(framing).shape, np.dtype(bool)
    if name == "panels":
        shape, axes, dtype = panels_framing(framing).shape, (0,), np.dtype(np.uint8)
    # The rank is not known yet, and no format has a limit on it.
    shapes = {
        "scores": ((*framing.rows_shape, 1), tuple(range(len(axes)))),
        "components": ((1, *framing.frame_shape), (0,)),
        "singular_values": ((1,), (0,)),
        "mean": (framing.frame_shape, ()),
    }
    export.check(output.format, name, *shapes.get(name, (shape, axes)), dtype, memory=memory)


def _check_annotated(kind: str, output: Output | None, parts: Parts, dtype: DType) -> None:
    if output and output.format == "h5ad":
        part = lone_part(kind, output, parts) if kind == "svd" else None
        annotated.check(output, kind, part, dtype)


def deliver(job: Job, output: Output, record: Record, parts: Parts = None) -> None:
    _check_annotated(record.kind, output, parts, record.Vt.dtype)
    name = lone_part(record.kind, output, parts)
    if output.format == "h5ad":
        assert isinstance(record, SvdRecord)
        rows = labels_of(record).arranged(framing_of(record).frame_axes)
        if name is None:
            said = annotated.sentences(output, record, rows, record.missing_rows)
            saving.save(job, output, record)
            _say(said)
        else:
            _deliver_annotated(job, output, record, annotated.scores_of(record), rows)
        return
    if name is None:
        saving.save(job, output, record, beside_factors(parts))
        return
    check_has_mean([name], centred=getattr(record, "mean", None) is not None)
    if name == "panels":
        assert isinstance(record, RpcaRecord)
        part, sentence = panels(record)
        _say([sentence])
    else:
        part = labelled_part(record, name)
    kind = "scores" if name == "scores" else "stack"
    in_order = name in ("sparse", "panels") and read_in_order(record)
    deliver_array(job, output, part, kind=kind, in_order=in_order)
    if parts is None:
        _LOG.info("%s holds '%s'; --parts picks another part of the result", output.name, name)


def deliver_scores(
    job: Job, output: Output, record: SvdRecord, matrix: Sliceable, framing: Framing, labels: Labels
) -> None:
    """Write the scores of new data, which have this framing and these labels."""
    if output.format == "h5ad":
        _deliver_annotated(job, output, record, matrix, labels.arranged(framing.frame_axes))
    else:
        deliver_array(job, output, scores(record, matrix, framing, labels), kind="scores")


def _deliver_annotated(
    job: Job, output: Output, record: SvdRecord, matrix: Sliceable, rows: Labels
) -> None:
    said = annotated.sentences(output, record, rows, missing_rows=0)
    writer.write(job, output, kind="scores", datasets=annotated.of_scores(record, matrix, rows))
    _say(said)


def _say(sentences: list[str]) -> None:
    for sentence in sentences:
        _LOG.info("%s", sentence)


def check_has_mean(names: Sequence[str] | None, *, centred: bool) -> None:
    if names and "mean" in names and not centred:
        raise InputError(
            "only a centred fit has the part 'mean'; use `streamsor pca` (center=True)"
        )


def deliver_array(
    job: Job,
    output: Output,
    array: Labelled,
    *,
    kind: str,
    attrs: dict[str, Any] | None = None,
    chunks: Shape | None = None,
    in_order: bool = False,
    verify: Callable[[], None] | None = None,
) -> None:
    """`saving.save_array` explains the arguments."""
    _check_annotated("svd", output, "low_rank", array.values.dtype)
    if output.format in _USUAL_PARTS:
        _say(export.export(job, output, array, in_order=in_order, verify=verify))
        return
    saving.save_array(
        job, output, array, kind=kind, attrs=attrs, chunks=chunks, in_order=in_order, verify=verify
    )
