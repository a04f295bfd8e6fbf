"""A CSV file: a header, and then each row's coordinates and its values."""

import codecs
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from streamsor.common.labels import Labels
from streamsor.common.text import count, printable
from streamsor.common.types import Array, Box, DType, Shape, box_shape, whole
from streamsor.common.words import batches
from streamsor.matrix.framing import Framing
from streamsor.results.exports import cells
from streamsor.results.exports.dates import date_writer
from streamsor.results.exports.pictures import refusal
from streamsor.results.exports.pieces import Maker, arranged, room_for
from streamsor.results.labelled import MODE, Labelled
from streamsor.results.outputs.output import Output

_MOST_COLUMNS = 100_000
_CELL_BYTES = (
    32  # a cell's share of a piece; as a Python string it briefly takes several times that
)


@dataclass(frozen=True, kw_only=True)
class _Key:
    """A coordinate, or the plain numbering of an axis, which says what a row or a column is."""

    name: str
    axes: tuple[int, ...]
    values: Array | None = None
    write: Callable[[Array], list[str]] = cells.number_cells
    is_text: bool = False

    def texts(self, axes: tuple[int, ...], box: Box) -> list[str]:
        """Its text for each entry of a box of these axes, in C order."""
        indices = np.unravel_index(np.arange(math.prod(box_shape(box))), box_shape(box))
        places = {axis: at + part.start for axis, at, part in zip(axes, indices, box, strict=True)}
        own = tuple(places[axis] for axis in self.axes)
        return self.write(own[0] if self.values is None else self.values[own])

    def column(self, axes: tuple[int, ...], box: Box) -> list[str]:
        texts = self.texts(axes, box)
        return list(map(cells.text_cell, texts)) if self.is_text else texts


def check(name: str, framing: Framing, dtype: DType) -> int:
    if 0 in framing.shape:
        raise refusal(name, "CSV", "it is empty", ".npy")
    columns = _table(name, framing).matrix_shape[1]
    if columns > _MOST_COLUMNS:
        reason = f"it would have {columns:,} columns, and the limit is {_MOST_COLUMNS:,}"
        raise refusal(name, "CSV", reason, ".npy")
    return room_for(columns * (2 if dtype.kind == "c" else 1), _CELL_BYTES)


def write(maker: Maker, output: Output, path: str, part: Labelled) -> list[str]:
    table = _table(part.name, Framing(shape=part.values.shape, frame_axes=part.frame_axes))
    down, across = table.frame_axes, table.other_axes
    values, width = arranged(part, down + across), table.matrix_shape[1]
    sentences: list[str] = []
    keys = _keys(part.labels, down, sentences)
    names = _column_names(part, across, table.frame_shape, sentences)
    if is_complex := values.dtype.kind == "c":
        names = [f"{name}_{half}" for name in names for half in ("real", "imag")]
    header = [key.name for key in keys] + names
    guarded, example, is_ascii = _survey(header, keys)
    write_rows = cells.row_writer(values.size, values.dtype)

    def make(box: Box, piece: Array) -> bytes:
        numbers = piece.reshape(-1, width)
        if is_complex:
            numbers = np.stack([numbers.real, numbers.imag], axis=-1).reshape(-1, 2 * width)
        heads = [key.column(down, box[: len(down)]) for key in keys]
        return cells.lines([*heads, write_rows(numbers)])

    def take(pieces: Iterator[bytes]) -> None:
        with open(path, "wb") as file:
            # Excel reads a file as UTF-8 only if it starts with this mark.
            file.write(b"" if is_ascii else codecs.BOM_UTF8)
            file.write(cells.encoded(",".join(map(cells.text_cell, header)) + "\n"))
            file.writelines(pieces)

    lengths = (key.values.itemsize for key in keys if key.is_text and key.values is not None)
    row_bytes = _CELL_BYTES * (len(header) + 2 * len(keys)) + sum(lengths)
    entry_bytes = math.ceil(row_bytes / width)
    maker.walk(values, make, take, whole_axes=len(across), entry_bytes=entry_bytes)
    if guarded:
        sentences.append(
            f"An apostrophe is put before {count(guarded, 'name')} that a spreadsheet would "
            f"take for a formula, a number or a date, such as {printable(example[:40])}."
        )
    return sentences


def _table(name: str, framing: Framing) -> Framing:
    """Its frame axes run down the table. Components have a column each, as scores do."""
    if name == "components" or not framing.frame_axes:
        return Framing(shape=framing.shape, frame_axes=framing.other_axes)
    return framing


def _keys(labels: Labels, axes: tuple[int, ...], sentences: list[str]) -> list[_Key]:
    """Each axis's coordinates or else its numbering, and then those that span several axes."""
    keys = []
    for axis in axes:
        along = [_key(labels, name, sentences) for name in labels.along(axis)]
        keys += along or [_Key(name=labels.dims[axis], axes=(axis,))]
    for name, each in labels.coords.items():
        if len(each.axes) > 1 and set(each.axes) <= set(axes):
            keys.append(_key(labels, name, sentences))
    return keys


def _key(labels: Labels, name: str, sentences: list[str]) -> _Key:
    each = labels.coords[name]
    is_text = each.values.dtype.kind not in "biuf"
    write: Callable[[Array], list[str]] = _texts if is_text else cells.number_cells
    if each.holds_dates:
        try:
            write = date_writer(each)
        except ValueError as error:
            # The values are worth more than the look of their dates, so this is no failure.
            units, cause = printable(each.attrs["units"]), printable(error).rstrip(".")
            sentences.append(f"'{printable(name)}' is left in {units}: {cause}.")
    return _Key(name=name, axes=each.axes, values=each.values, write=write, is_text=is_text)


def _texts(values: Array) -> list[str]:
    return values.astype(str).tolist()


def _column_names(
    part: Labelled, axes: tuple[int, ...], shape: Shape, sentences: list[str]
) -> list[str]:
    if not axes:
        return ["singular_value" if part.name == "singular_values" else part.name]
    keys = [_keys(part.labels, (axis,), sentences)[0] for axis in axes]
    if len(keys) == 1 and (
        keys[0].is_text or (keys[0].values is not None and keys[0].name != MODE)
    ):
        return keys[0].texts(axes, whole(shape))
    words = ([f"{key.name}_{text}" for text in key.texts(axes, whole(shape))] for key in keys)
    return list(map("_".join, zip(*words, strict=True)))


def _survey(header: list[str], keys: list[_Key]) -> tuple[int, str, bool]:
    """How many names get a guard, the first of them, and whether all names are ASCII."""
    guarded, example, is_ascii = 0, "", True
    columns: list[Iterable[object]] = [header]
    columns += [
        chain.from_iterable(batches(key.values))
        for key in keys
        if key.is_text and key.values is not None
    ]
    for names in columns:
        for name in map(str, names):
            is_ascii = is_ascii and name.isascii()
            if cells.needs_guard(name):
                guarded, example = guarded + 1, example or name
    return guarded, example, is_ascii
