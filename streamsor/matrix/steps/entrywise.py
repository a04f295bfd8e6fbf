"""Steps that leave every zero a zero, and so change only the stored entries of a sparse matrix."""

import base64
import zlib
from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import Array, DType
from streamsor.matrix.steps.step import Step
from streamsor.sources.sparse.lines import Lines


class RefusedValueError(InputError):
    """A step sees some frames without their numbers. Its caller makes the message with `at`."""

    def __init__(self, words: str, row: int = 0, column: int | None = None):
        super().__init__(words)
        self.row, self.column = row, column

    def at(self, name: str, first_row: int, first_column: int = 0) -> InputError:
        place = f"row {first_row + self.row}"
        if self.column is not None:
            place += f", column {first_column + self.column}"
        return InputError(str(self).format(place=f"{place} of {name}"))


@dataclass(frozen=True, kw_only=True)
class EntrywiseStep(Step):
    # The columns that a mask had left out before this step, as `packed` gives them. Their values
    # count for nothing, whatever they are.
    without: str | None = None

    def dtype(self, dtype: DType) -> DType:
        if dtype.kind == "c":
            raise InputError(
                f"{type(self).__name__.lower()} needs real values, and these are complex"
            )
        return np.result_type(dtype, np.float32)

    @abstractmethod
    def apply_to_lines(self, lines: Lines, out: Array, *, axis: int, first: int) -> None:
        """Fill `out` with the new values, which may be where the old ones are.

        The lines lie along `axis` of the matrix, from the number `first` on.
        """

    def left_out(self, columns: int) -> Array | None:
        return None if self.without is None else _unpacked(self.without, columns)

    def left_out_entries(self, lines: Lines, *, axis: int, first: int) -> Array | None:
        if self.without is None:
            return None
        if axis == 0:
            return _unpacked(self.without, lines.width).take(lines.indices)
        return lines.spread(_unpacked(self.without, None)[first : first + len(lines)], by_line=True)


def packed(masked: Array | None) -> str | None:
    """A mask as short text, which a result can record: its bits, deflated, in base 64."""
    if masked is None:
        return None
    return base64.b64encode(zlib.compress(np.packbits(masked).tobytes())).decode()


@lru_cache(maxsize=4)
def _unpacked(text: str, columns: int | None) -> Array:
    bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    return np.unpackbits(bits, count=columns).view(bool)
