"""The files of one matrix, and their natural order."""

import os
import re
from dataclasses import dataclass
from decimal import Decimal

from streamsor.common.text import printable
from streamsor.storage.location import Location

_WHOLE, _DECIMAL = r"[0-9]+", r"[0-9]+(?:\.[0-9]+)?"


@dataclass(frozen=True, kw_only=True)
class FileSet:
    name: str  # for messages, and as a result's source
    locations: list[Location]
    listed: bool = False  # the user has chosen the order, so it is kept
    folders: tuple[str, ...] = ()  # those that were given, which are inputs too
    notes: tuple[str, ...] = ()


def _key(name: str, number: str) -> list[Decimal | str]:
    """Among other characters a number sorts as a digit does, so "a.npy" precedes "a2.npy"."""
    *parts, last = re.split(f"({number})", name.casefold())
    return [*(Decimal(part) if i % 2 else f"{part}0" for i, part in enumerate(parts)), last]


def in_natural_order(locations: list[Location]) -> tuple[list[Location], tuple[str, ...]]:
    """The files with "run2" before "run10", whatever the case, and any doubt about that order.

    "t0.25" is a time before "t0.5", but "scan1.10" follows "scan1.9". Only the latter kind has
    names that are equal as decimals, such as 1.1 and 1.10.
    """
    by_whole = sorted(locations, key=lambda each: (_key(str(each), _WHOLE), str(each)))
    if not any(re.search(r"[0-9]\.[0-9]", str(each)) for each in locations):
        return by_whole, ()
    by_decimal = sorted(by_whole, key=lambda each: _key(str(each), _DECIMAL))
    values = {tuple(_key(str(each), _DECIMAL)) for each in locations}
    if by_decimal == by_whole or len(values) < len({str(each).casefold() for each in locations}):
        return by_whole, ()
    first = ", ".join(printable(os.path.basename(str(each))) for each in by_decimal[:4])
    return by_decimal, (
        f"the numbers in the files' names are read as decimals, as in {first}. For another order, "
        "list the files in it",
    )
