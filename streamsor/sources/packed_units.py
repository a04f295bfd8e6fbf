"""Tells whether a packed variable's valid range and missing value are in stored or physical units.

CF asks for stored units, but many writers give physical ones, and NetCDF libraries may cast
them to the stored type. Where the numbers allow both readings, a sample of the data decides.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.sources import spot_check
from streamsor.sources.source import Source

# The least and the greatest valid value; None where there is no bound.
Bounds = tuple[Any, Any]

# Flags outside a valid range take fewer distinct values than this, and measurements take more.
_MANY = 16


@dataclass
class Packing:
    source: Source
    view: DType
    scale: float
    offset: float

    @cached_property
    def sample(self) -> Array:
        """The distinct stored values of a few chunks, in ascending order."""
        values = np.unique(spot_check.sample(self.source).view(self.view))
        return values[np.isfinite(values)]

    @property
    def whole(self) -> bool:
        return self.view.kind != "f"

    def pack(self, value: Any) -> float:
        """The stored number that is nearest to a physical one."""
        packed = (float(value) - self.offset) / self.scale
        return float(np.rint(packed)) if self.whole else packed

    def storable(self, value: Any) -> bool:
        if value is None or not self.whole:
            return True
        limits = np.iinfo(self.view)
        return float(value).is_integer() and limits.min <= float(value) <= limits.max

    def effective(self, bounds: Bounds) -> Bounds:
        """`bounds` without any that no stored value can cross."""
        limits = np.iinfo(self.view) if self.whole else np.finfo(self.view)
        low, high = bounds
        return (
            None if low is None or low <= limits.min else low,
            None if high is None or high >= limits.max else high,
        )

    def missing(self, given: Any, stored: Any, fills: list[Any]) -> tuple[Any, str | None]:
        """The stored value that `missing_value` means, and any doubt about it."""
        if not self.storable(stored):
            return (self.pack(given) if self.storable(self.pack(given)) else stored), None
        values = self.sample[~np.isin(self.sample, fills)]
        if len(values) < 3 or stored in (values[0], values[-1]):
            return stored, None
        # A marker stands far from the measurements, at one end of the sample.
        for end, rest in ((values[0], values[1:]), (values[-1], values[:-1])):
            apart = np.abs(rest.astype(float) - float(end)).min() > np.ptp(rest.astype(float))
            if apart and np.isclose(end, self.pack(given), rtol=1e-6, atol=0):
                return end, f"missing_value ({given:g}) is taken in physical units, as the data has"
        return stored, None

    def valid(self, given: Bounds, stored: Bounds, missing: list[Any]) -> tuple[Bounds, str | None]:
        """The range in stored units, and any doubt. `stored` is `given` cast to the stored type."""
        physical = self._packed_range(given)
        if self.scale < 0 and None not in stored:
            stored = min(stored), max(stored)
        values = self.sample[~np.isin(self.sample, missing)]
        # The type of the bounds says nothing if the stored values are floats too.
        floats = self.whole and any(isinstance(bound, np.floating) for bound in given)
        possible = all(map(self.storable, stored))
        is_physical = not possible or (floats and all(map(self.storable, physical)))
        likely, other = (physical, stored) if is_physical else (stored, physical)
        kept, kept_otherwise = _inside(values, likely), _inside(values, other)
        gain = kept_otherwise.sum() - kept.sum()
        ambiguous = floats and possible
        if ambiguous:
            switch = gain >= _MANY or (gain > 0 and not kept.any())
            doubtful = not switch and (gain > 0 or not values.size)
        else:
            switch = doubtful = gain >= _MANY and kept_otherwise.all()
        if switch:
            likely, kept, is_physical = other, kept_otherwise, not is_physical
        low, high = ("any" if bound is None else f"{bound:g}" for bound in given)
        doubt = f"the valid range ({low} to {high}) is taken in "
        doubt += "physical units" if is_physical else "stored units"
        if (~kept).sum() >= max(_MANY, kept.sum()):
            return likely, f"{doubt}, and makes most values missing; check that it is right"
        if doubtful:
            return likely, f"{doubt}, though the file leaves that in doubt"
        return likely, None

    def _packed_range(self, given: Bounds) -> Bounds:
        ends = []
        for bound, outwards in zip(given[:: 1 if self.scale > 0 else -1], (-1, 1), strict=True):
            packed = None if bound is None else self.pack(bound)
            if packed is not None and not self.whole:  # a value on the bound was rounded twice
                slack = (abs(float(bound)) + abs(self.offset)) / abs(self.scale)
                packed += outwards * slack * 4 * float(np.finfo(np.float32).eps)
            ends.append(packed)
        return ends[0], ends[1]


def _inside(values: Array, bounds: Bounds) -> Array:
    low, high = bounds
    return (values >= (-np.inf if low is None else low)) & (
        values <= (np.inf if high is None else high)
    )
