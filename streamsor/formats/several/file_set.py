"""The files of one matrix, and their natural order."""

import re
from dataclasses import dataclass

from streamsor.storage.location import Location


@dataclass(frozen=True, kw_only=True)
class FileSet:
    name: str  # for messages, and as a result's source
    locations: list[Location]
    listed: bool = False  # the user has chosen the order, so it is kept
    folders: tuple[str, ...] = ()  # those that were given, which are inputs too
    notes: tuple[str, ...] = ()


def natural(name: str) -> tuple[list[int | str], str]:
    """A key by which "run2" comes before "run10", whatever the case."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def in_natural_order(locations: list[Location]) -> list[Location]:
    return sorted(locations, key=lambda location: natural(str(location)))
