"""The cells of a CSV file: names that a spreadsheet leaves alone, and numbers that read back."""

import re
from collections.abc import Callable, Sequence
from importlib.util import find_spec

import numpy as np

from streamsor.common.types import Array, DType

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t(?:ember)?)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
# The full-width signs start a formula in East Asian versions of Excel. A name that starts with the
# guard itself is guarded too, so that dropping one apostrophe always gives the name back.
_FORMULA = r"['\t\r\n]|[\s\ufeff\u200b]*[=+\-@\uff1d\uff0b\uff0d\uff20]"
_NUMBER = r"(?:\d[\d,]*(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?%?"
_DATE = rf"{_MONTH}[-/ ]?\d{{1,4}}|\d{{1,2}}[-/ ]?{_MONTH}|\d{{1,2}}[-/]\d{{1,2}}"
_CHANGED = re.compile(rf"{_FORMULA}|\s*(?:{_NUMBER}|{_DATE})\s*\Z", re.IGNORECASE)
# A spreadsheet shows such a number as it was written.
_PLAIN_NUMBER = re.compile(r"0|-?(?:[1-9][0-9]{0,10}|(?:0|[1-9][0-9]{0,5})\.[0-9]{0,4}[1-9])")
# Excel takes a file that starts with a bare ID for another format.
_QUOTED = re.compile(r'[,;"\t\r\n]|\A(?:\s|ID\Z)|\s\Z')
_LARGE_TABLE = 500_000  # values; for fewer, importing pyarrow takes longer than it saves


def needs_guard(name: str) -> bool:
    """Whether a spreadsheet would run this text as a formula, or turn it into something else."""
    return bool(_CHANGED.match(name)) and not _PLAIN_NUMBER.fullmatch(name)


def text_cell(name: str) -> str:
    cell = f"'{name}" if needs_guard(name) else name
    return '"' + cell.replace('"', '""') + '"' if _QUOTED.search(cell) else cell


def encoded(text: str) -> bytes:
    """A name need not be valid Unicode, and many readers stop at a NUL."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace")


def number_cells(values: Array) -> list[str]:
    """The shortest text that gives each value back in its own dtype. NaN is an empty cell."""
    values = values.ravel()
    if values.dtype.kind != "f":
        return list(map(str, (values.view(np.uint8) if values.dtype == bool else values).tolist()))
    double = values.dtype == np.float64
    cells = list(map(repr, values.tolist()) if double else map(str, values))
    for index in np.flatnonzero(np.isnan(values)).tolist():
        cells[index] = ""
    return cells


def row_writer(size: int, dtype: DType) -> Callable[[Array], list[str]]:
    """The quickest way, for a table of so many numbers, from some of its rows to their text."""
    if size < _LARGE_TABLE:
        return _joined
    single, double = dtype.name in ("float32", "complex64"), dtype.name in ("float64", "complex128")
    if (single or double or dtype.kind in "biu") and find_spec("pyarrow"):
        return _joined_by_arrow
    return _joined_in_nine_digits if single else _joined


def lines(columns: Sequence[list[str]]) -> bytes:
    return encoded("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")


def _joined(numbers: Array) -> list[str]:
    cells, width = number_cells(numbers), numbers.shape[1]
    return [",".join(cells[first : first + width]) for first in range(0, len(cells), width)]


def _joined_in_nine_digits(numbers: Array) -> list[str]:
    """They suffice for any float32, and take a third of the time of finding the fewest."""
    template = "\n".join([",".join(["%.9g"] * numbers.shape[1])] * len(numbers))
    return (template % tuple(numbers.ravel().tolist())).replace("nan", "").split("\n")


def _joined_by_arrow(numbers: Array) -> list[str]:
    import pyarrow
    import pyarrow.compute

    native = np.uint8 if numbers.dtype == bool else numbers.dtype.newbyteorder("=")
    flat = np.ascontiguousarray(numbers, native).ravel()
    # pyarrow's own allocator keeps what is freed, and `pyarrow.array` would import pandas.
    pool = pyarrow.system_memory_pool()

    def wrapped(values: Array, valid: object = None) -> object:
        kind = pyarrow.from_numpy_dtype(values.dtype)
        return pyarrow.Array.from_buffers(kind, len(values), [valid, pyarrow.py_buffer(values)])

    valid = pyarrow.py_buffer(np.packbits(flat == flat, bitorder="little"))
    cells = pyarrow.compute.cast(wrapped(flat, valid), pyarrow.string(), memory_pool=pool)
    # Without its bits of validity, a null is an empty string.
    cells = pyarrow.Array.from_buffers(cells.type, len(cells), [None, *cells.buffers()[1:]])
    starts = wrapped(np.arange(0, flat.size + 1, numbers.shape[1], dtype=np.int32))
    buffers = [None, pyarrow.py_buffer(np.array([0, 1], np.int32)), pyarrow.py_buffer(b",")]
    comma = pyarrow.Array.from_buffers(cells.type, 1, buffers)[0]
    rows = pyarrow.ListArray.from_arrays(starts, cells)
    return pyarrow.compute.binary_join(rows, comma, memory_pool=pool).to_pylist()
