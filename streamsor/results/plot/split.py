"""The picture of a robust PCA: some frames, each with its background, foreground and mask."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, Box
from streamsor.results.labelled import labels_of
from streamsor.results.plot.axis import Axis, axes_of
from streamsor.results.plot.maps import add_colour_bar, limits, with_spikes
from streamsor.results.plot.page import HEADING, LETTER, SMALL, Page, bar_beside, set_title, short
from streamsor.results.plot.plane import Plane, plane_of
from streamsor.results.plot.summary import Layers, summarise
from streamsor.results.record import framing_of
from streamsor.results.robust import RpcaRecord, available_parts, part

_FRAMES = 3
_NARROWEST = 1.4  # inches, which a title or a colour bar needs
_MOST_ENTRIES = 2**24  # of a plain matrix, since each must be computed or read
_LEFT, _GAP, _ABOVE, _BELOW, _BAR = 0.85, 0.42, 0.3, 0.5, 0.65  # inches


@dataclass(frozen=True, kw_only=True)
class _Scene:
    """What one row of panels shows."""

    caption: str
    entries: dict[int, int]  # of the axes that are not shown


def draw_split(page: Page, record: RpcaRecord, frame: int | None) -> None:
    count = record.shape[0]
    if frame is not None and not -count <= frame < count:
        raise InputError(f"there is no frame {frame}; pick one from 0 to {count - 1}")
    axes, framing = axes_of(record), framing_of(record)
    rows = [axes[index] for index in framing.frame_axes]
    columns = [axes[index] for index in framing.other_axes]
    if plane := plane_of(columns, labels_of(record)):
        chosen = _spread(record) if frame is None else [frame % count]
        scenes = [_frame(plane, rows, number) for number in chosen]
    else:
        plane, scene = _matrix(rows, columns, count // 2 if frame is None else frame % count)
        cut = {axis.index: axis for axis in plane.shown}
        axes, scenes = [cut.get(axis.index, axis) for axis in axes], [scene]
    _lay_out(page, record, plane, scenes, [_pictures(record, plane, axes, s) for s in scenes])


def _spread(record: RpcaRecord) -> list[int]:
    """Frames from all through the input. One that is missing gives way to a later one."""
    count, chosen = record.shape[0], set()
    for number in (np.arange(1, _FRAMES + 1) * count // (_FRAMES + 1)).tolist():
        if record.missing_rows and record.rank:
            number += int(np.isnan(record.U[number : number + 4096, 0]).argmin())
        chosen.add(number)
    return sorted(chosen)


def _entries(rows: list[Axis], number: int) -> dict[int, int]:
    place = np.unravel_index(number, [axis.length for axis in rows])
    return {axis.index: int(entry) for axis, entry in zip(rows, place, strict=True)}


def _frame(plane: Plane, rows: list[Axis], number: int) -> _Scene:
    entries = _entries(rows, number) | {axis.index: axis.length // 2 for axis in plane.sliced}
    told = [axis for axis in rows if axis.is_labelled or len(rows) > 1]
    words = [f"frame {number}", *(axis.describe(entries[axis.index]) for axis in told)]
    if plane.sliced:
        where = ", ".join(axis.describe(entries[axis.index]) for axis in plane.sliced)
        words.append(f"middle slice: {where}")
    return _Scene(caption=", ".join(words), entries=entries)


def _matrix(rows: list[Axis], columns: list[Axis], number: int) -> tuple[Plane, _Scene]:
    """A plain matrix is its own picture. Of several frame axes, the longest runs down it."""
    down, across = (max(each, key=lambda axis: axis.length) for each in (rows, columns))
    entries = _entries(rows, number)
    del entries[down.index]
    words = ["matrix", *(axis.describe(entries[axis.index]) for axis in rows if axis is not down)]
    side = math.isqrt(_MOST_ENTRIES)
    height = min(down.length, max(side, _MOST_ENTRIES // across.length))
    width = min(across.length, _MOST_ENTRIES // height)
    if (height, width) != (down.length, across.length):
        words.append(f"the first {height:,} rows and {width:,} columns")
    down = down if down.is_named else replace(down, name="row")
    shown = replace(down, length=height, role="depth"), replace(across, length=width)
    return Plane(shown=shown, size=(2.8, 3.0)), _Scene(caption=", ".join(words), entries=entries)


def _pictures(
    record: RpcaRecord, plane: Plane, axes: list[Axis], scene: _Scene
) -> dict[str, Array]:
    """The cells of each panel in one row, by its title."""
    parts = {name: part(record, name) for name in available_parts(record)}
    titles = ["input", "background", "foreground"] if "sparse" in parts else ["background"]
    titles += ["mask"] * ("mask" in parts)

    def read(box: Box) -> Array:
        low_rank = parts["low_rank"][box]
        found = [low_rank]
        if "sparse" in parts:
            sparse = parts["sparse"][box]
            found = [low_rank + sparse, low_rank, np.abs(sparse)]
        if "mask" in parts:
            mask = parts["mask"][box[: parts["mask"].ndim]]  # it may have no axis of colours
            mask = mask if mask.ndim == low_rank.ndim else mask[..., None]
            found.append(np.where(np.isnan(low_rank), np.float32("nan"), mask))
        return np.abs(found) if np.iscomplexobj(low_rank) else np.stack(found)

    layers = Layers(shape=record.input_shape, read=read, depth=len(titles))
    summary = summarise(layers, *plane.blocks(axes, scene.entries))
    pictures = {}
    for layer, title in enumerate(titles):
        blocks = plane.arranged(summary, axes, layer)
        if title in ("foreground", "mask"):
            pictures[title] = np.fmax.reduce(blocks.high, axis=-1)
        else:
            pictures[title] = blocks.mean if plane.colours else with_spikes(blocks)[0][..., 0]
    return pictures


def _styles(record: RpcaRecord, rows: list[dict[str, Array]], *, grey: bool) -> dict[str, Any]:
    """All frames share their limits, and so do the input and the background."""
    low, high = limits(np.stack([row.get("input", row["background"]) for row in rows]))
    low, high = (low, high) if low < high else (low - 0.5, high + 0.5)
    shades = {"cmap": "gray" if grey else "viridis", "vmin": low, "vmax": high}
    styles = {"input": shades, "background": shades, "mask": {"cmap": "gray", "vmin": 0, "vmax": 1}}
    if "foreground" in rows[0]:
        brightest = max(limits(np.stack([row["foreground"] for row in rows]))[1], 0)
        reach = max(brightest, 2 * record.threshold) or 1
        styles["foreground"] = {"cmap": "gray" if grey else "magma", "vmin": 0, "vmax": reach}
    return styles


def _lay_out(
    page: Page, record: RpcaRecord, plane: Plane, scenes: list[_Scene], rows: list[dict[str, Array]]
) -> None:
    titles = list(rows[0])
    across, down = plane.size
    stacked = across > 4.5  # very wide frames go under one another
    places = 1 if stacked else len(titles)
    pitch = max(across, _NARROWEST) + _GAP
    height = len(titles) * (down + _ABOVE) + _BELOW + 0.1 if stacked else down + _ABOVE + 0.05
    width = max(_LEFT + places * pitch + (0.9 if stacked else 0), 6.5)
    page.resize(width, HEADING + 0.25 + len(rows) * height + (0 if stacked else _BELOW + _BAR))
    # Grey stands for what is missing, so it cannot also be a shade of the values.
    missing = any(np.isnan(row["background"]).any() for row in rows)
    styles = _styles(record, rows, grey=not (missing or plane.globe or plane.sides[0].points_up))
    units = short(labels_of(record).attrs.get("units", ""), 30)
    limit = f" (> {float(f'{record.threshold:.3g}'):g})"
    for number, (scene, row) in enumerate(zip(scenes, rows, strict=True)):
        start = HEADING + 0.25 + number * height
        caption = short(scene.caption, int((width - 1) / LETTER))
        page.write(
            caption, _LEFT, start + (-0.1 if stacked else 0.13), size=SMALL + 1, color="0.25"
        )
        for place, (title, cells) in enumerate(row.items()):
            left = _LEFT + (0 if stacked else place * pitch)
            top = start + _ABOVE + (place * (down + _ABOVE) if stacked else 0)
            axes = page.panel(f"{title} {number + 1}", left, top, across, down)
            style = styles[title]
            if cells.ndim == 3:
                drawn = plane.show(axes, _as_colours(cells, style["vmin"], style["vmax"]))
            else:
                drawn = plane.show(axes, cells, cells > style["vmax"], **style)
            if stacked or not number:
                set_title(axes, title + limit * (title == "mask"), pad=5 if stacked else 21)
            last = title == titles[-1] if stacked else number == len(rows) - 1
            for side, kept in ((axes.xaxis, last), (axes.yaxis, stacked or not place)):
                if not kept:
                    side.set_tick_params(label1On=False)
                    side.label.set_visible(False)
                    side.get_offset_text().set_visible(False)
            if cells.ndim < 3 and title != "mask" and (stacked or last):
                under = left, top + down + _BELOW + 0.05, pitch - _GAP, 0.11
                bar = bar_beside(axes) if stacked else page.panel("colour bar", *under)
                label = f"magnitude {units and f'({units})'}" if title == "foreground" else units
                add_colour_bar(bar, drawn, np.stack([each[title] for each in rows]), label.strip())


def _as_colours(cells: Array, low: float, high: float) -> Array:
    """With a fourth value that lets the grey behind a missing cell show."""
    known = ~np.isnan(cells).any(axis=-1, keepdims=True)
    return np.concatenate([np.nan_to_num((cells - low) / (high - low)).clip(0, 1), known], axis=-1)
