"""The parts of a result as labelled arrays, in the input's own axes. Nothing is loaded here.

`to_xarray`, the labelled formats, the exports and the pictures all start from these.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsor.common.labels import Coordinate, Labels
from streamsor.common.lazy_array import Sliceable
from streamsor.common.types import Array
from streamsor.matrix.framing import Framing
from streamsor.results.parts import Scaled, Sliced, as_stack, low_rank_form
from streamsor.results.record import Record, backing_of, framing_of
from streamsor.results.robust import RpcaRecord, available_parts, part
from streamsor.results.svd import SvdRecord

MODE = "mode"
SVD_PARTS = ("scores", "components", "singular_values", "mean", "low_rank")


@dataclass(frozen=True, kw_only=True)
class Labelled:
    """Every axis has a name, and no two the same. Names are the users' text, and may be odd."""

    name: str
    values: Sliceable
    labels: Labels
    frame_axes: tuple[int, ...]  # these number its rows, pages or video frames; there may be none
    reach: float | None = None  # a bound on its size, if a walk to find the largest would be dear


def named(labels: Labels, framing: Framing) -> Labels:
    """The labels, with a name of its own for every axis, and "mode" left free."""
    taken = {MODE, *labels.dims, *labels.coords}

    def unused(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    renamed = {MODE: unused(MODE)}
    dims: list[str] = []
    for axis, name in enumerate(labels.dims):
        if not name or name in labels.dims[:axis]:
            dims.append(unused(name or _plain_name(axis, framing)))
        else:
            dims.append(renamed.get(name, name))
    coords = {renamed.get(name, name): each for name, each in labels.coords.items()}
    return replace(labels, dims=tuple(dims), coords=coords)


def _plain_name(axis: int, framing: Framing) -> str:
    if framing.frame_axes == (axis,):
        return "frame"
    return "column" if framing.other_axes == (axis,) else f"axis_{axis}"


def labels_of(record: Record) -> Labels:
    """Those of the array that was factored, after its steps."""
    labels = backing_of(record).labels or Labels.blank(len(record.input_shape))
    return named(labels, framing_of(record))


def part_names(record: Record) -> list[str]:
    """What `labelled_part` can give of this record."""
    if isinstance(record, RpcaRecord):
        return [*available_parts(record), *SVD_PARTS[:3]]
    assert isinstance(record, SvdRecord)
    return [name for name in SVD_PARTS if name != "mean" or record.mean is not None]


def labelled_part(record: Record, name: str) -> Labelled:
    framing, labels = framing_of(record), labels_of(record)
    owner = backing_of(record).scratch
    if name == "scores":
        return scores(record, record.U, framing, labels, values=record.s)
    if name == "components":
        shape = (record.rank, *framing.frame_shape)
        modes = Framing(shape=shape, frame_axes=(0,))
        values = as_stack(modes, record.Vt.dtype, Sliced(matrix=record.Vt), owner)
        kept = _with_modes(labels.arranged([MODE, *framing.other_axes]), record.rank)
        kept = replace(kept, attrs={}, frame_rate=None)  # unit vectors have no units
        return Labelled(name=name, values=values, labels=kept, frame_axes=(0,))
    if name == "singular_values":
        kept = _with_modes(Labels(dims=(MODE,)), record.rank)
        return Labelled(name=name, values=record.s, labels=kept, frame_axes=(0,))
    if isinstance(record, RpcaRecord):
        stack = part(record, name)
        kept = labels.arranged(range(stack.ndim))  # a mask has no axis of colours
        made = frames(name, stack, framing, replace(kept, attrs={}) if name == "mask" else kept)
        return replace(made, reach=backing_of(record).reach) if name == "sparse" else made
    assert isinstance(record, SvdRecord)
    if name == "mean":
        assert record.mean is not None
        return one_frame(name, record.mean, record)
    return frames(name, low_rank_form(record, record.U, record.s, framing), framing, labels)


def one_frame(name: str, columns: Array, record: Record) -> Labelled:
    """A value for each of the record's columns, in the shape of a frame."""
    framing = framing_of(record)
    labels = replace(labels_of(record).arranged(framing.other_axes), frame_rate=None)
    values = columns.reshape(framing.frame_shape)
    return Labelled(name=name, values=values, labels=labels, frame_axes=())


def frames(name: str, values: Sliceable, framing: Framing, labels: Labels) -> Labelled:
    """An array of the input's own shape. `labels` come from `named`."""
    return Labelled(name=name, values=values, labels=labels, frame_axes=framing.frame_axes)


def scores(
    record: Record,
    left: Sliceable,
    framing: Framing,
    labels: Labels,
    *,
    values: Array | None = None,
) -> Labelled:
    """`left` times any singular `values`, with the input's frame axes and then the modes."""
    rank, axes = left.shape[1], tuple(range(len(framing.frame_axes)))
    shaped = Framing(shape=(*framing.rows_shape, rank), frame_axes=axes)
    read = Sliced(matrix=left) if values is None else Scaled(matrix=left, by=values)
    kept = _with_modes(labels.arranged([*framing.frame_axes, MODE]), rank)
    return Labelled(
        name="scores",
        values=as_stack(shaped, left.dtype, read, owner=left),
        labels=replace(kept, attrs=_units_of_scores(record, labels)),
        frame_axes=axes,
    )


def _units_of_scores(record: Record, labels: Labels) -> dict[str, str]:
    """The data's own, unless the columns were scaled or had weights of unknown units."""
    changed = record.options.get("scale") or record.options.get("weights") == "given"
    return {} if changed or "units" not in labels.attrs else {"units": labels.attrs["units"]}


def _with_modes(labels: Labels, rank: int) -> Labels:
    """Modes are numbered from 1, as pictures and papers number them."""
    numbers = Coordinate(axes=(labels.dims.index(MODE),), values=np.arange(1, rank + 1))
    return replace(labels, coords={**labels.coords, MODE: numbers})
