"""The picture of an SVD: its spectrum, and each leading mode beside its scores."""

import math
from dataclasses import replace
from typing import TypeAlias

from streamsor.results.labelled import labels_of
from streamsor.results.plot.axis import Axis, axes_of
from streamsor.results.plot.maps import Maps
from streamsor.results.plot.page import HEADING, LITERAL, SMALL, Page, set_title
from streamsor.results.plot.plane import plane_of
from streamsor.results.plot.series import MOST_BARS, MOST_DOTS, MOST_MEMBERS, Bars, Cloud, Series
from streamsor.results.plot.spectrum import SPECTRUM, draw_spectrum, resolved_modes, shared_quantity
from streamsor.results.plot.summary import mode_layers, score_layers
from streamsor.results.record import framing_of
from streamsor.results.svd import SvdRecord

View: TypeAlias = Maps | Series | Cloud | Bars

_MODES = 6
_WIDEST, _NARROWEST = 20.5, 9.0  # inches
_ABOVE, _BELOW = 0.5, 0.55  # the margins of a panel


def draw_modes(page: Page, record: SvdRecord) -> None:
    count = min(resolved_modes(record), _MODES)
    if not count:
        page.resize(_NARROWEST, HEADING + 0.5 + (SPECTRUM if record.rank else 0))
        nothing = f"the data have no {shared_quantity(record)}"
        reason = "the rank is 0" if record.norm else nothing
        page.write(f"There is no mode to show: {reason}.", 0.25, HEADING + 0.1, size=11)
        if record.rank:
            draw_spectrum(page, record, HEADING + 0.4)
        return
    axes, framing = axes_of(record), framing_of(record)
    frame = [axes[index] for index in framing.other_axes]
    modes = _view_of_modes(record, frame, count)
    rows = [axes[index] for index in framing.frame_axes]
    _lay_out(page, record, modes, _view_of_scores(record, rows, count, frame), count)


def _longest(axes: list[Axis]) -> Axis:
    return max(axes, key=lambda axis: axis.length)


def _view_of_modes(record: SvdRecord, axes: list[Axis], count: int) -> View:
    layers, is_complex = mode_layers(record, count), record.Vt.dtype.kind == "c"
    if plane := plane_of(axes, labels_of(record)):
        centred = record.mean is not None
        return Maps(plane=plane, axes=axes, layers=layers, is_complex=is_complex, centred=centred)
    along = _longest(axes)
    if along.names is not None:
        return Bars(along=along, layers=layers, is_complex=is_complex)
    ordered = along.role == "time" or (along.positions is not None and along.role != "member")
    return Series(
        along=along,
        style="line" if ordered else "stems",
        axes=axes,
        layers=layers,
        is_complex=is_complex,
    )


def _view_of_scores(record: SvdRecord, axes: list[Axis], count: int, frame: list[Axis]) -> View:
    layers, is_complex = score_layers(record, count), record.U.dtype.kind == "c"
    along, members = _ensemble(axes) or (_longest(axes), None)
    if not members and (plane := plane_of(axes, labels_of(record))):
        plane = replace(plane, colours=None, sliced=(plane.colours,)) if plane.colours else plane
        centred = record.mean is not None
        return Maps(plane=plane, axes=axes, layers=layers, is_complex=is_complex, centred=centred)
    pictures = sum(axis.length > 1 for axis in frame) >= 2
    if members or _is_sequence(along, pictures=pictures):
        return Series(
            along=along,
            members=members,
            style="line",
            axes=axes,
            layers=layers,
            is_complex=is_complex,
        )
    if along.names is not None and along.length <= MOST_BARS:
        return Bars(along=along, layers=layers, is_complex=is_complex)
    along = along if along.is_named else replace(along, name="row")
    if along.length > MOST_DOTS:
        return Cloud(along=along, layers=layers, is_complex=is_complex)
    return Series(along=along, style="dots", axes=axes, layers=layers, is_complex=is_complex)


def _ensemble(axes: list[Axis]) -> tuple[Axis, Axis] | None:
    """The axis of time and that of the members, if the rows are such."""
    long = [axis for axis in axes if axis.length > 1]
    if len(long) == 2:
        for along, members in (long[::-1], long):
            timed = along.role == "time" and members.role in ("", "member")
            run = members.role == "member" and along.role != "member" and along.names is None
            if (timed or run) and members.length <= MOST_MEMBERS:
                return along, members
    return None


def _is_sequence(axis: Axis, *, pictures: bool) -> bool:
    """Whether the rows follow one another. Pictures are taken to, unless their labels deny it."""
    if axis.role in ("time", "member"):
        return axis.role == "time"
    if axis.positions is not None:
        # Whole numbers without units may be no more than the rows' serial numbers.
        return pictures or bool(axis.units or axis.role) or axis.positions.dtype.kind == "f"
    return pictures and axis.names is None


def _lay_out(page: Page, record: SvdRecord, modes: View, scores: View, count: int) -> None:
    widths = [view.left + view.size[0] + view.right for view in (modes, scores)]
    tallest = max(modes.size[1], scores.size[1])
    height = _ABOVE + tallest + _BELOW
    fitting = max(1, min(int(_WIDEST // sum(widths)), 3 if tallest > 3 else 2))
    rows = math.ceil(count / fitting) if count > 3 or tallest > 3 else count
    columns = math.ceil(count / rows)
    key = scores.key if isinstance(scores, Series) else []
    key = key or (modes.key if isinstance(modes, Series) else [])
    top = HEADING + SPECTRUM
    width = max(columns * sum(widths) + 0.1, _NARROWEST)
    page.resize(width, top + rows * height + (0.5 if key else 0.05))
    draw_spectrum(page, record, HEADING)
    spare = (width - 0.1) / columns - sum(widths)
    for mode, share in enumerate(record.explained_variance_ratio[:count]):
        row, column = divmod(mode, columns)
        left = column * (sum(widths) + spare)
        for name, view, quantity in (("mode", modes, "loading"), ("scores", scores, "score")):
            across, down = view.size if isinstance(view, Maps) else (view.size[0], tallest)
            across += spare if view is scores and not isinstance(view, Maps) else 0
            place = left + view.left, top + row * height + _ABOVE, across, down
            axes = page.panel(f"{name} {mode + 1}", *place)
            view.draw(axes, mode, quantity)
            if view is modes:
                text = f"mode {mode + 1}: {_percent(share)} of the {shared_quantity(record)}"
                set_title(axes, text, pad=16)
            left += widths[0]
    if key:
        lines = next(each.lines for each in page.figure.axes[::-1] if len(each.lines) >= len(key))
        look = {"loc": "lower center", "frameon": False, "fontsize": SMALL}
        legend = page.figure.legend(lines[: len(key)], [""] * len(key), ncols=5, **look)
        for entry, words in zip(legend.get_texts(), key, strict=True):
            entry.set(text=words, **LITERAL)


def _percent(share: float) -> str:
    """Nearly all is not rounded up to all."""
    return f"{100 * share:.{3 if share < 0.999 else 5}g}%"
