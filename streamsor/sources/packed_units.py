"""Tells whether a packed variable's valid range and missing value are in stored or physical units.

CF asks for stored units, but many writers give physical ones, and NetCDF libraries may cast
them to the stored type. Where the numbers allow both readings, a sample of the data decides.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from streamsor.common.types import Array, DType
from streamsor.sources import spot_check
from streamsor.sources.source import Source

Meaning = TypeVar("Meaning")
Number = Any  # a Python number or a NumPy scalar, whose exact type matters in comparisons
# The least and the greatest valid value; None where there is no bound.
Bounds = tuple[Number | None, Number | None]

# Flags outside a valid range take fewer distinct values than this, and measurements take more.
_MANY = 16


@dataclass(frozen=True, kw_only=True)
class Reading(Generic[Meaning]):
    """What an attribute is taken to mean."""

    stored: Meaning  # in stored units
    doubt: str | None = None  # a note for the user, if the attribute might mean something else


@dataclass(kw_only=True)
class Packing:
    """How a variable is packed: physical = stored * scale + offset."""

    source: Source  # of the stored values
    view: DType  # the type that the stored bytes are taken as, which `_Unsigned` may change
    scale: float
    offset: float

    @cached_property
    def sample(self) -> Array:
        """The distinct stored values of a few chunks, in ascending order."""
        values = np.unique(spot_check.sample(self.source).view(self.view))
        return values[np.isfinite(values)]

    @property
    def stores_integers(self) -> bool:
        return self.view.kind != "f"

    def pack(self, value: Number) -> float:
        """The stored number that is nearest to a physical one."""
        packed = (float(value) - self.offset) / self.scale
        return float(np.rint(packed)) if self.stores_integers else packed

    def storable(self, value: Number | None) -> bool:
        if value is None or not self.stores_integers:
            return True
        limits = np.iinfo(self.view)
        return float(value).is_integer() and limits.min <= float(value) <= limits.max

    def effective(self, bounds: Bounds) -> Bounds:
        """`bounds` without any that no stored value can cross."""
        limits = np.iinfo(self.view) if self.stores_integers else np.finfo(self.view)
        low, high = bounds
        return (
            None if low is None or low <= limits.min else low,
            None if high is None or high >= limits.max else high,
        )

    def missing(self, given: Number, stored: Number, fills: list[Number]) -> Reading[Number]:
        """What a `missing_value` means. `stored` is `given` cast to the stored type."""
        if not self.storable(stored):
            packed = self.pack(given)
            return Reading(stored=packed if self.storable(packed) else stored)
        values = self.sample[~np.isin(self.sample, fills)]
        if len(values) < 3 or stored in (values[0], values[-1]):
            return Reading(stored=stored)
        # The value is in physical units if, once packed, it is at one end of the sample and
        # further from the other values than they are from each other.
        for end, rest in ((values[0], values[1:]), (values[-1], values[:-1])):
            apart = np.abs(rest.astype(float) - float(end)).min() > np.ptp(rest.astype(float))
            if apart and np.isclose(end, self.pack(given), rtol=1e-6, atol=0):
                doubt = f"missing_value ({given:g}) is taken in physical units, as the data has"
                return Reading(stored=end, doubt=doubt)
        return Reading(stored=stored)

    def valid(self, given: Bounds, stored: Bounds, missing: list[Number]) -> Reading[Bounds]:
        """What a valid range means. `stored` is `given` cast to the stored type.

        The bounds themselves make one reading the likely one. The other reading takes its place
        if it keeps clearly more of the sample's distinct values.
        """
        physical = self._packed_range(given)
        low, high = stored
        if self.scale < 0 and low is not None and high is not None:
            stored = min(low, high), max(low, high)
        values = self.sample[~np.isin(self.sample, missing)]
        # Float bounds suggest physical units, unless the stored values are floats too.
        float_bounds = self.stores_integers and any(isinstance(end, np.floating) for end in given)
        may_be_stored = all(map(self.storable, stored))
        is_physical = not may_be_stored or (float_bounds and all(map(self.storable, physical)))
        likely, other = (physical, stored) if is_physical else (stored, physical)
        kept = _inside(values, likely)
        kept_otherwise = _inside(values, other)
        gain = kept_otherwise.sum() - kept.sum()
        if float_bounds and may_be_stored:  # the bounds fit both readings
            switch = gain >= _MANY or (gain > 0 and not kept.any())
            doubtful = not switch and (gain > 0 or not values.size)
        else:  # the bounds point one way, and only a sample that wholly fits the other overrules
            switch = doubtful = gain >= _MANY and kept_otherwise.all()
        if switch:
            likely = other
            kept = kept_otherwise
            is_physical = not is_physical
        least, most = ("any" if bound is None else f"{bound:g}" for bound in given)
        units = "physical" if is_physical else "stored"
        taken = f"the valid range ({least} to {most}) is taken in {units} units"
        doubt = None
        if (~kept).sum() >= max(_MANY, kept.sum()):
            doubt = f"{taken}, and makes most values missing; check that it is right"
        elif doubtful:
            doubt = f"{taken}, though the file leaves that in doubt"
        return Reading(stored=likely, doubt=doubt)

    def _packed_range(self, given: Bounds) -> Bounds:
        """The stored range that `given` means if it is in physical units."""
        low, high = given if self.scale > 0 else given[::-1]
        return self._packed_bound(low, outwards=-1), self._packed_bound(high, outwards=1)

    def _packed_bound(self, bound: Number | None, *, outwards: int) -> float | None:
        if bound is None:
            return None
        packed = self.pack(bound)
        if not self.stores_integers:
            # The bound and a value that lies on it were rounded separately, so the range is
            # widened by a few rounding errors to keep that value.
            slack = (abs(float(bound)) + abs(self.offset)) / abs(self.scale)
            packed += outwards * slack * 4 * float(np.finfo(np.float32).eps)
        return packed


def _inside(values: Array, bounds: Bounds) -> Array:
    low, high = bounds
    return (values >= (-np.inf if low is None else low)) & (
        values <= (np.inf if high is None else high)
    )
