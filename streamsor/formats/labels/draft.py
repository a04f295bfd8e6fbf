"""Gathers one array's labels, and leaves out whatever is malformed.

A run does not need labels, so no fault in them may end it.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsor.common.labels import Coordinate, Labels
from streamsor.common.types import Shape
from streamsor.formats.labels.variable import Variable, kept_attributes, plain_text

# What libraries call an axis that has no name. NeXus writes a full stop.
_NO_NAME = re.compile(r"phony_dim_\d+|_Anonymous_Dim_\d+|_zdim_\d+|\.")
_VALID_RANGE = ("valid_range", "valid_min", "valid_max")


def clean_name(name: object) -> str:
    """The name of an axis or a coordinate, or "" if it is no real name."""
    found = plain_text(name) or ""
    return "" if _NO_NAME.fullmatch(found) or not found.strip() else found


def positive(value: Any) -> float | None:
    """A rate or a spacing as a number, or None unless it is one finite number above zero."""
    with suppress(TypeError, ValueError, OverflowError):
        number = float(np.asarray(value).item())
        if 0 < number < math.inf:
            return number
    return None


class Draft:
    """The labels found so far for an array of this shape."""

    def __init__(self, shape: Shape, names: Sequence[object], attrs: Mapping[str, Any] | None):
        given = list(map(clean_name, names)) if len(names) == len(shape) else [""] * len(shape)
        self.shape = shape
        # A name that two axes share tells neither apart.
        self.dims = tuple(name if given.count(name) == 1 else "" for name in given)
        self.attrs = kept_attributes(attrs or {})
        self.coords: dict[str, Coordinate] = {}
        self.frame_rate: float | None = None

    def add(self, name: object, axes: tuple[int, ...], variable: Variable | None) -> None:
        """Take `variable` as a coordinate along `axes`, if it fits them and the name is free."""
        name = clean_name(name)
        if variable is None or not name or name in self.coords or len(set(axes)) < len(axes):
            return
        if variable.shape != tuple(self.shape[axis] for axis in axes):
            return
        if name in self.dims:
            if axes != (self.dims.index(name),):
                return
            # An axis's own coordinate has no missing values, and its stated range is often wrong.
            attrs = {key: each for key, each in variable.attrs.items() if key not in _VALID_RANGE}
            variable = replace(variable, attrs=attrs)
        with suppress(Exception):
            if (values := variable.values()) is not None:
                kept = kept_attributes(variable.attrs)
                self.coords[name] = Coordinate(axes=axes, values=values, attrs=kept)

    def add_even(self, axis: int, step: float, *, start: Any = 0.0, units: object = None) -> None:
        """Give an axis its own coordinate, of evenly spaced values."""
        length = self.shape[axis]
        if positive(abs(step)) is not None:
            variable = Variable(
                shape=(length,),
                dtype=np.dtype(float),
                read=lambda: float(start) + float(step) * np.arange(length),
                attrs={"units": units},
            )
            self.add(self.dims[axis], (axis,), variable)

    def labels(self) -> Labels:
        return Labels(
            dims=self.dims, coords=self.coords, attrs=self.attrs, frame_rate=self.frame_rate
        )


@dataclass(frozen=True)
class Labeller:
    """A source's `labeller`. If `read` fails, or finds that the array has changed, it has none."""

    shape: Shape
    read: Callable[[], Draft]

    def __call__(self) -> Labels:
        with suppress(Exception):
            if (draft := self.read()).shape == self.shape:
                return draft.labels()
        return Labels.blank(len(self.shape))
