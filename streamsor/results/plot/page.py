"""A figure that is laid out in inches, and the text on it.

Every panel's size follows from its data, so nothing is left for a layout engine to find. It would
take longer than the drawing, and leave gaps beside panels of a fixed aspect.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from streamsor.common.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DPI = 110
HEADING = 0.75  # inches
SMALL = 8  # points
LETTER = 0.072  # the width in inches of a small letter, with some to spare
INK = "#1f5fa8"
# Names and units are the users' text, so neither mathtext nor TeX may interpret them.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def short(text: object, longest: int) -> str:
    """Text on one line. Names often differ only at their ends, so the middle is what is cut."""
    whole = printable(text)
    if len(whole) <= longest:
        return whole
    tail = (longest - 1) // 3
    return f"{whole[: longest - 1 - tail]}…{whole[len(whole) - tail :]}"


@dataclass(frozen=True)
class Page:
    figure: "Figure"

    def resize(self, width: float, height: float) -> None:
        """This comes before any panel is placed."""
        self.figure.set_size_inches(width, height)

    def panel(self, name: str, left: float, top: float, width: float, height: float) -> "Axes":
        across, down = self.figure.get_size_inches()
        place = (left / across, 1 - (top + height) / down, width / across, height / down)
        axes = self.figure.add_axes(place, label=name)
        axes.tick_params(labelsize=SMALL, length=2.5, pad=2)
        return axes

    def write(self, text: str, left: float, top: float, **style: Any) -> None:
        across, down = self.figure.get_size_inches()
        self.figure.text(left / across, 1 - top / down, text, va="top", **LITERAL, **style)

    def head(self, title: str, facts: str) -> None:
        letters = int((self.figure.get_figwidth() - 0.5) / LETTER)
        self.write(short(title, letters * 3 // 5), 0.25, 0.15, size=12, weight="bold")
        self.write(short(facts, letters * 9 // 10), 0.25, 0.42, size=9, color="0.3")


def size_of(axes: "Axes") -> tuple[float, float]:
    """Its width and height in inches."""
    return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi


def bar_beside(axes: "Axes") -> "Axes":
    """A place for a panel's colour bar."""
    figure: Any = axes.figure
    left, top = axes.bbox.x1 / figure.dpi, (figure.bbox.y1 - axes.bbox.y1) / figure.dpi
    return Page(figure).panel("colour bar", left + 0.09, top, 0.11, size_of(axes)[1])


def set_title(axes: "Axes", text: str, *, pad: float = 5) -> None:
    axes.set_title(text, loc="left", size=10, y=1, pad=pad, **LITERAL)


def set_label(side: Any, text: str) -> None:
    """Name the x or y axis of a panel, in no more letters than fit along it."""
    inches = size_of(side.axes)[side.axis_name == "y"] + 0.5
    side.set_label_text(short(text, int(inches / LETTER)), size=SMALL + 0.5, **LITERAL)
    side.labelpad = 3


def set_note(axes: "Axes", text: str, *, right: bool = False) -> None:
    """Say above a panel which part of the values it shows."""
    if text:
        letters = int(max(size_of(axes)[0] + (0 if right else 0.9), 2) / LETTER * 1.1)
        style = {"size": SMALL, "color": "0.35", "ha": "right" if right else "left", **LITERAL}
        above = 1 + 0.06 / size_of(axes)[1]
        axes.text(int(right), above, short(text, letters), transform=axes.transAxes, **style)


def set_numbers(side: Any, *, whole: bool = False, steps: list[float] | None = None) -> None:
    """Give an axis as many plain numbers as have room."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    width, height = size_of(side.axes)
    bins = max(2, min(8, int(width / 0.5 if side.axis_name == "x" else height / 0.33)))
    steps = steps or [1, 2, 5, 10]
    side.set_major_locator(MaxNLocator(bins, integer=whole, steps=steps, min_n_ticks=2 - whole))
    formatter = ScalarFormatter(useMathText=False)
    formatter.set_powerlimits((-4, 6))
    side.set_major_formatter(formatter)
    side.get_offset_text().set_size(SMALL)


def set_plain(axes: "Axes") -> None:
    """The look of every panel that is not a map."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
