"""Puts cells that each have a latitude and a longitude onto a regular map.

Each pixel takes the cell that is nearest on the sphere. So a grid's seam, its folds and the poles
need no care, where a mesh of the cells' corners would smear them across the map.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsor.common.labels import Labels
from streamsor.common.types import Array
from streamsor.results.plot.axis import Axis, role_of


@dataclass(frozen=True, kw_only=True)
class Globe:
    latitude: Axis
    longitude: Axis
    nearest: Array  # for each pixel its cell, or -1
    homes: Array  # for each cell its pixel, or -1

    def resampled(self, cells: Array, kept: Array) -> Array:
        """A map of the cells' values. Those that are `kept` show even if no pixel is nearest."""
        pixels = np.append(cells, np.nan)[self.nearest]
        chosen = kept.ravel() & (self.homes >= 0)
        pixels.flat[self.homes[chosen]] = cells.ravel()[chosen]
        return pixels


def places_of(labels: Labels, among: set[int]) -> tuple[tuple[int, ...], Array, Array] | None:
    """Any axes along which latitude and longitude both vary, and the values of these two."""
    found = {}
    for name, each in labels.coords.items():
        degrees = each.attrs.get("units", "deg").lower().startswith("deg")
        numbers = each.values.dtype.kind in "iuf" and each.values.size > 1
        if degrees and numbers:
            values = each.values.transpose(np.argsort(each.axes))
            pairs = zip(sorted(each.axes), values.shape, strict=True)
            axes = tuple(axis for axis, length in pairs if length > 1)
            found[role_of(name, each.attrs), axes] = values.squeeze()
    for (role, axes), values in found.items():
        if (
            role == "latitude"
            and len(axes) <= 2
            and among >= set(axes)
            and ("longitude", axes) in found
        ):
            return axes, values, found["longitude", axes]
    return None


def globe_of(
    latitudes: Array, longitudes: Array, pixels_for: Callable[[Axis, Axis], tuple[int, int]]
) -> Globe | None:
    """There is none if the cells span no area. `pixels_for` gives the shape of a region's map."""
    from scipy.spatial import KDTree

    known = _known(latitudes, longitudes)
    north, east = (np.where(known, each, np.nan).astype(float) for each in (latitudes, longitudes))
    if known.sum() < 3 or not (np.ptp(north[known]) and np.ptp(east[known] % 360)):
        return None
    points = _on_sphere(north, east)
    tree = KDTree(points[known], balanced_tree=False, compact_nodes=False)
    west, width = _longitudes(east[known])
    south, height = north[known].min(), np.ptp(north[known])
    if known.ndim == 2:
        reach = _half_diagonals(points)[known]
    else:  # the cells of a mesh touch, and stations are discs
        largest = math.radians(max(width, height)) / 50
        reach = np.minimum(tree.query(points[known], [3])[0][:, 0], largest)
    margin = math.degrees(float(np.median(reach)))
    south, top = max(south - margin, -90), min(south + height + margin, 90)
    west, width = (west, width) if width == 360 else (west - margin, min(width + 2 * margin, 360))
    height = top - south
    rows, columns = pixels_for(_ruled("latitude", south, height), _ruled("longitude", west, width))
    ys, xs = _ruled("latitude", south, height, rows), _ruled("longitude", west, width, columns)
    down, across = height / rows, width / columns
    reach = np.maximum(reach, math.radians(max(down, across)) * (0.7 if known.ndim == 2 else 2))
    pixels = _on_sphere(
        *np.meshgrid(ys.at(np.arange(rows)), xs.at(np.arange(columns)), indexing="ij")
    )
    distances, found = tree.query(pixels, distance_upper_bound=reach.max())
    inside = distances <= np.append(reach, 0)[found]
    cells = np.flatnonzero(known)
    homes = np.full(known.size, -1)
    row, column = (north[known] - south) // down, (east[known] - west) % 360 // across
    homes[cells] = row.clip(0, rows - 1) * columns + column.clip(0, columns - 1)
    nearest = np.where(inside, np.append(cells, -1)[found], -1)
    return Globe(latitude=ys, longitude=xs, nearest=nearest, homes=homes)


def _ruled(role: str, start: float, span: float, length: int = 2) -> Axis:
    positions = start + (np.arange(length) + 0.5) * span / length
    return Axis(index=-1, length=length, name=role, role=role, positions=positions)


def _known(latitudes: Array, longitudes: Array) -> Array:
    known = (np.abs(latitudes) <= 90.001) & (np.abs(longitudes) <= 720)
    # Ocean models write 0 or -1 for both where they computed nothing, and declare no fill value.
    for fill in (0, -1):
        filled = (latitudes == fill) & (longitudes == fill)
        if filled.sum() > 1:
            known &= ~filled
    return known


def _on_sphere(latitudes: Array, longitudes: Array) -> Array:
    north, east = np.radians(latitudes), np.radians(longitudes)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def _half_diagonals(points: Array) -> Array:
    """How far each cell of a grid reaches from its centre, with a little to spare."""
    sides = []
    for axis in (0, 1):
        gaps = np.linalg.norm(np.diff(points, axis=axis, prepend=np.nan, append=np.nan), axis=-1)
        sides.append(np.fmin(np.delete(gaps, 0, axis), np.delete(gaps, -1, axis)))
    return 0.6 * np.hypot(*np.nan_to_num(sides))


def _longitudes(east: Array) -> tuple[float, float]:
    """The western edge and the width of the narrowest map that holds them all."""
    around = np.unique(east % 360)
    gaps = np.diff(around, append=around[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] <= 15:
        return -180 if east.min() < 0 else 0, 360
    west = float(around[(widest + 1) % len(around)])
    return west - 360 * (west > east.max()), float(360 - gaps[widest])
