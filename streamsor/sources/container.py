"""What holds a source's array among others, one of which the user may name as a mask."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from streamsor.storage.location import Location


@dataclass(frozen=True, kw_only=True, eq=False)
class Container:
    """A file at `location`, or else an AnnData object with these pandas `tables`, by path."""

    name: str  # for messages
    dataset: str  # the source's own array
    location: Location | None = None
    tables: Mapping[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        # A source is sent with every task on a cluster, and no worker looks for a mask.
        return replace(self, tables={}).__dict__
