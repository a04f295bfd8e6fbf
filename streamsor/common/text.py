"""Sizes, shapes and names as people write and read them."""

import math
import re
from collections.abc import Iterable
from numbers import Real

from streamsor.common.errors import InputError

_PREFIXES = "KMGTPE"
_SIZE = re.compile(rf"([0-9.]+(?:E[+-]?[0-9]+)?)\s*(?:([{_PREFIXES}])(I)?)?B?")


def parse_size(size: object) -> int:
    """Bytes in `size`: a number, or text such as "400MB" (decimal) or "2GiB" (binary)."""
    value = math.nan
    if isinstance(size, Real) and not isinstance(size, bool):
        value = float(size)
    elif isinstance(size, str) and (match := _SIZE.fullmatch(size.strip().upper())):
        number, prefix, binary = match.groups()
        power = _PREFIXES.index(prefix) + 1 if prefix else 0
        if number.count(".") <= 1 and number[0:2] not in (".", ".E"):
            value = float(number) * (1024 if binary else 1000) ** power
    if not 1 <= value < math.inf:
        raise InputError(f"memory must be a size such as 400MB or 2GiB, not {size!r}")
    return round(value)


def format_size(nbytes: float) -> str:
    """Three digits, rounded up, so that a stated need is enough when typed back."""
    power = min(int(math.log10(max(nbytes, 1)) // 3), len(_PREFIXES))
    value = nbytes / 1000**power
    scale = 100 if value < 10 else 10 if value < 100 else 1
    unit = _PREFIXES[power - 1] + "B" if power else "B"
    return f"{math.ceil(value * scale - 1e-9) / scale:g}{unit}"


def format_shape(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def count(number: int, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "x")) else "s"
    return f"{number} {noun}{'' if number == 1 else plural}"


def printable(text: object) -> str:
    """`text` on one line, with control characters escaped so that no terminal obeys them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
