"""What the results of `svd` and `rpca` have in common."""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from streamsor.common.labels import Labels
from streamsor.common.lazy_array import LazyArray, Sliceable
from streamsor.common.types import Array
from streamsor.engine.disk.scratch import Scratch
from streamsor.engine.frames.rereading import Rereading
from streamsor.matrix.framing import Framing

# A saved result holds these fields as arrays, and every other public field as an attribute.
ARRAY_FIELDS = ("U", "s", "Vt", "mean", "scale", "weights", "offset", "noise")


@dataclass(frozen=True, kw_only=True)
class Backing:
    """What a result relies on, and does not show to the user."""

    memory: int = 0  # the budget, which decides whether an array is loaded or stays on disk
    inputs: tuple[str, ...] = ()  # the files that no output made from this result may replace
    scratch: Scratch | None = None  # this holds the arrays that stay on disk
    # The arrays of the input's shape that are stored, and not computed from the factors.
    parts: dict[str, LazyArray] = field(default_factory=dict)
    labels: Labels | None = None  # of the array that was factored, which has `input_shape`
    # If the sparse part is not stored: the frames that it is made from, and any bound on its size.
    frames: Rereading | None = None
    reach: float | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class Record:
    kind: ClassVar[str]

    # A factor is a NumPy array, or a lazy array if it is too large. Declaring it as either would
    # make the typed programs of users fail on the usual case, so its type is left open.
    U: Any
    s: Array
    Vt: Any
    source: str | None
    dataset: str | None
    input_shape: tuple[int, ...]
    frame_axis: Any  # a number, or a tuple if several axes number the rows; left open as above
    passes: int
    bytes_read: int
    options: dict[str, Any]
    notes: list[str]
    # What was done to the frames as they were read, in order. `input_shape` is that after them.
    steps: list[dict[str, Any]] = field(default_factory=list)
    missing_rows: int = 0  # how many rows held no value at all, and are NaN in `U`
    missing_share: float | None = None  # of the other entries, if the fit was to allow for gaps
    _backing: Backing = Backing()

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's rows and columns."""
        return framing_of(self).matrix_shape

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return framing_of(self).frame_shape

    def close(self) -> None:
        """Remove any parts that lie in scratch now, and not when the result is collected."""
        if self._backing.frames is not None:
            self._backing.frames.release()
        if self._backing.scratch is not None:
            self._backing.scratch.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()


# Every method of a record is public, so what only the package needs is a function.


def backing_of(record: Record) -> Backing:
    return record._backing


def read_in_order(record: Record) -> bool:
    """Whether the sparse part is cheap only if its frames are asked for one after another."""
    return bool(record._backing.frames and record._backing.frames.in_order)


def framing_of(record: Record) -> Framing:
    return Framing.of(record.input_shape, record.frame_axis)


def missing_columns(record: Record) -> Array | None:
    """The columns that the fit left out, which are NaN in `Vt`."""
    missing = np.isnan(record.Vt[0]) if record.rank else np.zeros(0, bool)
    return missing if missing.any() else None


def scalar_fields(kind: type[Record]) -> list[str]:
    names = [each.name for each in fields(kind)]
    return [name for name in names if name[0] != "_" and name not in ARRAY_FIELDS]


def scalars(record: Record) -> dict[str, Any]:
    """All that is not an array, as a saved result and `--json` give it."""
    names = ("shape", "frame_shape", "rank", *scalar_fields(type(record)))
    return {name: getattr(record, name) for name in names}


def arrays(record: Record) -> dict[str, Sliceable]:
    found = {name: getattr(record, name, None) for name in ARRAY_FIELDS}
    return {name: values for name, values in found.items() if values is not None}
