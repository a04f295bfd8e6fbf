"""Pictures of results."""

import math
import os
from typing import TYPE_CHECKING

import numpy as np

from streamsor.common.errors import InputError, require
from streamsor.common.text import format_shape, printable
from streamsor.common.types import Array, Path
from streamsor.matrix.stack import is_colour
from streamsor.results.outputs.output import Output
from streamsor.results.record import Record, backing_of
from streamsor.results.robust import RpcaRecord, available_parts, part
from streamsor.results.svd import SvdRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = {".png": "png", ".pdf": "pdf", ".svg": "svg"}
_MODES = 6
_FRAMES = 3
_LONGEST_SIDE = 1024
_LONGEST_LINE = 2**16


def plot(result: Record, path: Path, *, frame: int | None, overwrite: bool) -> None:
    output = Output(path, overwrite=overwrite, inputs=backing_of(result).inputs, formats=FORMATS)
    figure = require("matplotlib.figure", "plot", "Drawing a result").Figure(layout="constrained")
    if isinstance(result, RpcaRecord):
        _draw_split(figure, result, frame)
    elif frame is not None:
        raise InputError("a frame can be picked only in a result of rpca; leave it out")
    else:
        assert isinstance(result, SvdRecord)
        _draw_spectrum(figure, result)
    name = os.path.basename(result.source or "array")
    name += f": {result.dataset}" if result.dataset else ""
    # A name is the user's text, so neither mathtext nor TeX may interpret it.
    title = f"{printable(name)[:100]}  ({format_shape(result.shape)}, rank {result.rank})"
    figure.suptitle(title, parse_math=False, usetex=False)
    with output.staging() as draft:
        figure.savefig(draft, format=output.format, dpi=100)


def _picture(values: Array, *, colour: bool) -> Array:
    """A frame with two axes, or three for colour. A volume shows its middle slice."""
    values = np.squeeze(values)
    if is_colour(values.shape):
        values = values[..., :3] if colour else values[..., :3].mean(axis=-1)
    else:
        while values.ndim > 2:
            values = values[len(values) // 2]
    step = math.ceil(max(values.shape) / _LONGEST_SIDE)
    return values[::step, ::step]


def _has_pictures(result: Record) -> bool:
    return sum(length > 1 for length in result.frame_shape) >= 2


def _show(axes: "Axes", picture: Array, low: float, high: float, colours: str) -> None:
    scaled = np.clip((picture - low) / ((high - low) or 1), 0, 1)
    axes.imshow(np.nan_to_num(scaled) if scaled.ndim == 3 else scaled, cmap=colours, vmin=0, vmax=1)
    axes.set(xticks=[], yticks=[], facecolor="0.6")


def _draw_spectrum(figure: "Figure", result: SvdRecord) -> None:
    modes = min(_MODES, result.rank)
    figure.set_size_inches(12, 4.8)
    grid = figure.add_gridspec(2, 4, width_ratios=[1.5, 1, 1, 1])
    spectrum = figure.add_subplot(grid[:, 0])
    spectrum.plot(np.arange(1, result.rank + 1), result.s, "o-", markersize=3)
    spectrum.set(xlabel="j", ylabel="singular value", yscale="log" if result.s[-1] else "linear")
    spectrum.set_title(f"relative error {result.relative_error:.3g}")
    spectrum.locator_params(axis="x", integer=True)
    spectrum.grid(alpha=0.3)
    for index, share in enumerate(result.explained_variance_ratio[:modes]):
        axes = figure.add_subplot(grid[index // 3, 1 + index % 3])
        axes.set_title(f"mode {index + 1} ({100 * share:.3g}%)")
        mode = result.Vt[index]
        mode = np.abs(mode) if np.iscomplexobj(mode) else mode
        if _has_pictures(result):
            picture = _picture(mode.reshape(result.frame_shape), colour=False)
            reach = float(np.nanmax(np.abs(picture)))
            _show(axes, picture, -reach, reach, "RdBu_r")
        else:
            step = math.ceil(len(mode) / _LONGEST_LINE)
            axes.plot(np.arange(0, len(mode), step), mode[::step], linewidth=0.8)


def _draw_split(figure: "Figure", result: RpcaRecord, frame: int | None) -> None:
    count = result.shape[0]
    if frame is not None and not -count <= frame < count:
        raise InputError(f"there is no frame {frame}; pick one from 0 to {count - 1}")
    keys: dict[str, tuple[slice | int, ...]]
    if _has_pictures(result):
        spread = (np.arange(1, _FRAMES + 1) * count // (_FRAMES + 1)).tolist()
        chosen = sorted(set(spread)) if frame is None else [frame % count]
        keys = {f"frame {i}": (slice(None),) * result.frame_axis + (i,) for i in chosen}
    else:  # a plain matrix is its own picture
        keys = {"matrix": (slice(0, _LONGEST_SIDE),) * len(result.input_shape)}
    names = available_parts(result)
    grid = figure.subplots(len(keys), len(names) + ("sparse" in names), squeeze=False)
    for row, (label, key) in zip(grid, keys.items(), strict=True):
        parts = {name: _picture(part(result, name)[key], colour=True) for name in names}
        whole = parts["low_rank"] + parts.get("sparse", 0)
        shades = float(np.nanmin(whole)), float(np.nanmax(whole))
        panels = {"background": (parts["low_rank"], *shades)}
        if "sparse" in parts:
            sizes = np.abs(parts["sparse"])
            brightest = max(float(np.nanmax(sizes)), 2 * result.threshold)
            panels = {"input": (whole, *shades), **panels, "foreground": (sizes, 0.0, brightest)}
        if "mask" in parts:
            panels["mask"] = parts["mask"].astype(float), 0.0, 1.0
        for axes, (title, (picture, low, high)) in zip(row, panels.items(), strict=True):
            _show(axes, picture, low, high, "gray")
            axes.set_title(title if axes in grid[0] else "")
        row[0].set_ylabel(label)
    aspect = float(np.clip(whole.shape[0] / whole.shape[1], 0.3, 1.5))
    figure.set_size_inches(max(2.8 * grid.shape[1], 6), 2.7 * aspect * len(keys) + 0.8)
