"""The spectrum: each mode's share, the shares' running sum, and the singular values."""

from typing import TYPE_CHECKING

import numpy as np

from streamsor.common.types import Array
from streamsor.results.plot.page import (
    INK,
    Page,
    set_label,
    set_note,
    set_numbers,
    set_plain,
    set_title,
)
from streamsor.results.svd import SvdRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SPECTRUM = 2.25  # its height in inches, with its margins


def shared_quantity(record: SvdRecord) -> str:
    """What the squared singular values are shares of."""
    return "energy" if record.mean is None else "variance"


def resolved_modes(record: SvdRecord) -> int:
    """How many singular values are more than rounding. The vectors of the others are arbitrary."""
    rounding = 4 * np.finfo(record.s.dtype).eps * record.s.max(initial=0)
    return int(np.count_nonzero(record.s > rounding))


def draw_spectrum(page: Page, record: SvdRecord, top: float) -> None:
    shares = 100 * record.explained_variance_ratio
    panels = {
        "shares": (f"share of the {shared_quantity(record)} (%)", shares),
        "sum": ("cumulative share (%)", np.cumsum(shares)),
        "singular values": ("singular value", record.s.astype(float)),
    }
    width = (page.figure.get_figwidth() - 0.25) / len(panels)
    for place, (name, (title, values)) in enumerate(panels.items()):
        axes = page.panel(name, 0.75 + place * width, top + 0.35, width - 0.8, SPECTRUM - 0.85)
        set_title(axes, title, pad=12)
        _draw_values(axes, values, resolved_modes(record))
        if name == "sum":
            axes.set_ylim(0, 104)


def _draw_values(axes: "Axes", values: Array, resolved: int) -> None:
    size = 4 if len(values) <= 40 else 1.5
    modes = np.arange(1, len(values) + 1)
    (line,) = axes.plot(modes, values, "o-", color=INK, markersize=size, linewidth=1)
    margin = max(0.5, len(values) / 50)
    axes.set_xlim(1 - margin, len(values) + margin)
    set_plain(axes)
    set_numbers(axes.xaxis, whole=True)
    set_label(axes.xaxis, "mode")
    if resolved and values[0] > 50 * values[resolved - 1]:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.minorticks_off()
        set_note(axes, "log scale", right=True)
    else:
        axes.set_ylim(0, 1.08 * values.max() or 1)
        line.set_clip_on(False)  # a dot at zero is drawn whole
        set_numbers(axes.yaxis)
