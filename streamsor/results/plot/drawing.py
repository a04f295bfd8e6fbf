"""Draws a result under its heading, and writes the file."""

import os
from typing import TYPE_CHECKING

from streamsor.common.errors import InputError, require
from streamsor.common.text import count, format_shape
from streamsor.common.types import Path
from streamsor.results.labelled import labels_of
from streamsor.results.outputs.output import Output
from streamsor.results.plot.axis import axes_of
from streamsor.results.plot.modes import draw_modes
from streamsor.results.plot.page import DPI, Page, short
from streamsor.results.plot.split import draw_split
from streamsor.results.record import Record, backing_of
from streamsor.results.robust import RpcaRecord
from streamsor.results.svd import SvdRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = {".png": "png", ".pdf": "pdf", ".svg": "svg"}


def plot(result: Record, path: Path, *, frame: int | None, overwrite: bool) -> None:
    output = Output(path, overwrite=overwrite, inputs=backing_of(result).inputs, formats=FORMATS)
    figure = draw(result, frame)
    with output.staging() as draft:
        figure.savefig(draft, format=output.format, dpi=DPI)


def draw(result: Record, frame: int | None = None) -> "Figure":
    figures = require("matplotlib.figure", "plot", "Drawing a result")
    page = Page(figures.Figure(dpi=DPI, layout="none"))
    if isinstance(result, RpcaRecord):
        draw_split(page, result, frame)
    elif frame is not None:
        raise InputError(
            "a frame can be picked only in a result of rpca or background; leave it out"
        )
    else:
        assert isinstance(result, SvdRecord)
        draw_modes(page, result)
    page.head(_name(result), ", ".join(_facts(result)))
    return page.figure


def _name(result: Record) -> str:
    name = short(os.path.basename((result.source or "array").rstrip("/")), 60)
    return f"{name}: {short(result.dataset, 60)}" if result.dataset else name


def _facts(result: Record) -> list[str]:
    facts = [format_shape(result.shape), f"rank {result.rank}"]
    if isinstance(result, SvdRecord):
        done = {"centred": result.mean, "scaled": result.scale, "weighted": result.weights}
        facts += [word for word, values in done.items() if values is not None]
        bound = "below " if result.error_kind == "below_rounding" else ""
        where = " where observed" if result.missing_share else ""
        facts.append(f"relative error {bound}{result.relative_error:.3g}{where}")
    if getattr(result, "converged", None) is False:
        facts.append("not converged")
    if result.missing_rows:
        facts.append(count(result.missing_rows, "missing row"))
    attrs = labels_of(result).attrs
    if quantity := attrs.get("long_name") or attrs.get("standard_name"):
        facts.append(short(quantity, 50))
    # An axis of one entry is in no panel, so this is the only place that can say where it lies.
    single = [axis for axis in axes_of(result) if axis.length == 1 and axis.is_labelled]
    return facts + [axis.describe(0) for axis in single]
