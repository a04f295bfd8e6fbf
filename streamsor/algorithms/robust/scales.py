"""How large the ordinary entries of a matrix are, beside its outliers and its dead pixels.

A norm or a maximum is at the mercy of one entry. Robust PCA therefore takes its bearings from a
fixed sample of the entries, which it then follows through the iterations.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.common.types import Array, split
from streamsor.engine.tiles.copy import Copy
from streamsor.storage.buffers import Buffers

SAMPLES = 2**15

# Entries are "wild" if a gap of this factor parts them from all the smaller ones. The iteration
# crosses a narrower gap by itself, in at most 17 more iterations and within single precision.
GAP = 1000.0
# A fill value gives itself away by being repeated. So a narrower gap is enough if the entries
# beyond it take no more than this many different values.
_FILL_GAP = 100.0
_FILL_VALUES = 4
_RARE = 0.02  # wild entries of many different sizes are taken for outliers up to this share
_HUGE = 100  # an entry is "huge" from this many times the typical one

# A column is "stuck" if this share of a few scattered rows hold one value. The share is below 1
# to leave room for outliers in a dead region.
_PROBED_ROWS = 16
_STUCK_SHARE = 7 / 8
_FEWEST_PROBES = 3  # rows with a gap do not count, but this many must be left
_PROBED_COLUMNS = 2**16  # at a time, which bounds the memory
_LEAST_LIVE = 0.02  # if less of the sample than this is outside stuck columns, all of it is used

# No ordinary picture has a level of this many times its spread. Data that do are measured by
# their spread instead.
_LEVEL_OVER_SPREAD = 30


@dataclass(frozen=True, kw_only=True)
class Scales:
    entries: list[Array]  # the sample, as flat indices into each tile
    live: Array  # which sampled entries count: those in columns that are not stuck at one value
    values: Array  # X at the live entries; empty if the sample met only missing columns
    detail: float  # their typical size, or less if they vary little about a large common level
    top: float  # the largest size that is not wild
    # The first SVD sees X clipped at this size, so that wild entries cannot steer it. It is `top`,
    # or infinity if no entry is wild.
    bound: float
    huge: float  # past this size an entry's rounding matters; infinity if no entry is so large
    offset: Array | None  # for each column, a wild constant that belongs to the background
    unexplained: float  # the share of wild entries, if they are too many to be taken for outliers


def measure(
    data: Copy, peak: float, missing: Array | None, blank: Array | None, lam: float
) -> Scales:
    """`peak` is the largest size in the whole matrix, which the sample is likely to miss.

    `missing` marks the columns that hold no data, and `blank` has the numbers of such rows.
    """
    present = None if blank is None else np.delete(np.arange(data.tiling.shape[0]), blank)
    height = data.tiling.shape[0] if present is None else len(present)
    rows, columns = _positions((height, data.tiling.shape[1]), missing)
    rows = rows if present is None else present[rows]
    entries, order = data.tiling.locate(rows, columns)
    constants, stuck = _stuck_columns(data, present)
    picked = data.pick(entries).astype(float)
    seen = ~np.isnan(picked)
    live = seen & ~stuck[columns[order]]
    if live.sum() < _LEAST_LIVE * seen.sum():  # a scene without noise is still nearly everywhere
        live = seen
    values = picked[live]

    sizes = np.sort(np.abs(values[values != 0]))
    if not len(sizes):
        sizes = np.array([peak])
    typical = float(sizes[len(sizes) // 2])
    top, unexplained = _last_ordinary(sizes, peak, len(values))

    # Arithmetic beside a wild constant would lose the digits of all the other entries, so such
    # constants are taken out as an offset, which is added to L at the end.
    stuck &= np.abs(constants) / _FILL_GAP > min(top, _HUGE * typical)
    if _belong_to_background(stuck, height, lam):
        # Subtracting the constant from a healthy entry would round that entry away, so only
        # columns that never change get an offset.
        stuck &= _never_change(data, constants, blank)
    return Scales(
        entries=entries,
        live=live,
        values=values,
        detail=min(typical, _LEVEL_OVER_SPREAD * _spread(values) or typical),
        top=top,
        bound=top if top < peak else math.inf,
        huge=_HUGE * typical if peak > _HUGE * typical else math.inf,
        offset=np.where(stuck, constants, 0) if _belong_to_background(stuck, height, lam) else None,
        unexplained=unexplained,
    )


def _belong_to_background(stuck: Array, rows: int, lam: float) -> bool:
    """Whether the objective is lower with the stuck columns in L than in S.

    For k such columns, that is so once lam sqrt(rows k) passes 1. A near tie counts too, because
    the iteration would then spread them over both L and S.
    """
    return lam * math.sqrt(rows * stuck.sum()) > 0.9


def _spread(values: Array) -> float:
    """The median distance from the median."""
    return float(np.median(np.abs(values - np.median(values)))) if len(values) else 0.0


def _never_change(data: Copy, constants: Array, blank: Array | None) -> Array:
    """Which columns hold their constant in every row. This reads all of the copy."""
    same, buffers = np.ones(len(constants), bool), Buffers()
    for index, _ in data.tiling.walk(slice(0, data.tiling.length)):
        rows, columns = data.tiling.box(index)
        tile = data.tile(index, buffers, "copy")
        equal = (tile == constants[columns]) | (tile != tile)
        if blank is not None:
            equal[np.isin(np.arange(rows.start, rows.stop), blank)] = True
        same[columns] &= equal.all(axis=0)
    return same


def _last_ordinary(sizes: Array, peak: float, sampled: int) -> tuple[float, float]:
    """The largest of the sorted `sizes` that is not wild, and the share that is unexplained."""
    upper, unexplained = np.append(sizes[len(sizes) // 2 :], peak), 0.0
    for below in np.flatnonzero(upper[1:] / _FILL_GAP > upper[:-1]):
        wild, wide = upper[below + 1 : -1], upper[below + 1] / GAP > upper[below]
        varied = np.sort(np.unique(wild, return_counts=True)[1])[:-_FILL_VALUES].sum()
        if varied <= (_RARE * sampled if wide else 0):
            return float(upper[below]), unexplained
        # Many wild entries that all differ may well be the data, and the rest mere noise.
        unexplained = max(unexplained, wide * len(wild) / sampled)
    return peak, unexplained


def _positions(shape: tuple[int, int], missing: Array | None) -> tuple[Array, Array]:
    """The sample's rows and columns. They depend on the shape alone, and not on the budget."""
    height, width = shape
    if height * width <= SAMPLES:
        rows, columns = np.divmod(np.arange(height * width), width)
    else:
        rows, columns = np.random.default_rng(0).integers([[height], [width]], size=(2, SAMPLES))
    if missing is None:
        return rows, columns
    return rows[~missing[columns]], columns[~missing[columns]]


def _stuck_columns(data: Copy, present: Array | None) -> tuple[Array, Array]:
    """A value of each column, and whether nearly all of a few scattered rows hold that value."""
    height, width = data.tiling.shape
    last = (height if present is None else len(present)) - 1
    spread = np.unique(np.linspace(0, last, _PROBED_ROWS).round().astype(int))
    rows = (spread if present is None else present[spread]).tolist()
    constants, stuck = np.empty(width), np.empty(width, bool)
    for cut in split(0, width, _PROBED_COLUMNS):
        probes = np.concatenate([data.read((slice(row, row + 1), cut)) for row in rows])
        first, middle, end = probes[0], probes[len(rows) // 2], probes[-1]
        usual, seen = np.where(middle == end, middle, first), probes == probes
        usual = np.where(usual == usual, usual, probes[seen.argmax(axis=0), np.arange(len(usual))])
        constants[cut] = np.nan_to_num(usual)
        needed = np.maximum(
            _STUCK_SHARE * seen.sum(axis=0), min(_FEWEST_PROBES, _STUCK_SHARE * len(rows))
        )
        stuck[cut] = np.count_nonzero(probes == usual, axis=0) >= needed
    return constants, stuck
