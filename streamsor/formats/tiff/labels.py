"""The names of a series' axes, and the spacings that ImageJ and OME record for them.

The few numbers are taken while the file is open, since finding a series again can mean reading
the header of every page.
"""

import html
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from streamsor.common.types import Shape
from streamsor.formats.labels.draft import Draft, Labeller, positive
from streamsor.formats.labels.pictures import COLOUR
from streamsor.formats.labels.variable import in_seconds
from streamsor.formats.tiff.series import Calibration, Series, Spacing

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

# The names for tifffile's letters. It has Q for an axis of which it knows nothing.
_NAMES = {
    "T": "time",
    "I": "frame",
    "Z": "z",
    "Y": "y",
    "X": "x",
    "C": "channel",
    "S": COLOUR,
    "A": "angle",
    "P": "phase",
    "R": "tile",
    "H": "lifetime",
    "E": "wavelength",
    "L": "exposure",
    "V": "event",
    "M": "mosaic",
}
# OME's metadata can take megabytes, of which only this element's own attributes are needed.
_PIXELS = re.compile(r"<(?:\w+:)?Pixels\s([^>]*)>")
_ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*["']([^"']*)["']""")
_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")  # ImageJ writes a micrometre as \u00B5m


def calibrations(file: "TiffFile", theirs: Sequence["TiffPageSeries"]) -> list[Calibration]:
    """The calibration of each of tifffile's series. A plain TIFF's resolution is for printing."""
    with suppress(Exception):
        if theirs[0].kind == "ome":
            found = [_ome(match) for match in _PIXELS.findall(file.ome_metadata or "")]
            if len(found) == len(theirs):
                return found
            # Some images are absent, so which is which matters unless they are all alike.
            if all(each == found[0] for each in found):
                return [found[0]] * len(theirs)
        elif file.is_imagej and len(theirs) == 1:
            return [_imagej(file.imagej_metadata or {}, theirs[0].keyframe.resolution)]
    return [Calibration()] * len(theirs)


def _ome(attributes: str) -> Calibration:
    given = {key: html.unescape(value) for key, value in _ATTRIBUTE.findall(attributes)}
    keys = {axis: (f"PhysicalSize{axis}", "µm") for axis in "XYZ"} | {"T": ("TimeIncrement", "s")}
    spacings = {
        axis: Spacing(step=step, units=given.get(f"{key}Unit", default))
        for axis, (key, default) in keys.items()
        if (step := positive(given.get(key)))
    }
    return Calibration(spacings=spacings)


def _imagej(header: Mapping[str, Any], resolution: Sequence[float]) -> Calibration:
    spacings = {}
    across, down = (positive(each) and 1 / each for each in resolution)
    for axis, given in (("x", across), ("y", down), ("z", header.get("spacing"))):
        units = str(header.get(f"{axis}unit") or header.get("unit") or "")
        units = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), units)
        if (step := positive(given)) and units.strip() not in ("", "pixel", "pixels"):
            origin = header.get(f"{axis}origin", 0)  # counted in pixels
            start = -origin * step if isinstance(origin, int | float) else 0.0
            spacings[axis.upper()] = Spacing(step=step, units=units, start=start)
    if interval := positive(header.get("finterval")):
        units = str(header.get("tunit", "s"))
        spacings["T"] = Spacing(step=interval, units="s" if units == "sec" else units)
    return Calibration(spacings=spacings, playback_rate=positive(header.get("fps")))


def labeller(series: Series, shape: Shape) -> Labeller:
    """`shape` has a last axis beyond the series' own if a palette is resolved."""
    axes = series.axes + "S" * (len(shape) - len(series.shape))
    if len(series.shape) > 2 and axes[0] == "Q" and not {"T", "I"} & set(axes):
        axes = "I" + axes[1:]
    return Labeller(shape, partial(_draft, shape, axes, series.calibration))


def _draft(shape: Shape, axes: str, calibration: Calibration) -> Draft:
    draft = Draft(shape, [_NAMES.get(letter, "") for letter in axes], None)
    for axis, letter in enumerate(axes):
        if spacing := calibration.spacings.get(letter):
            draft.add_even(axis, spacing.step, start=spacing.start, units=spacing.units)
    time = calibration.spacings.get("T")
    seconds = time and in_seconds(time.step, time.units)
    draft.frame_rate = positive(1 / seconds) if seconds else calibration.playback_rate
    return draft
