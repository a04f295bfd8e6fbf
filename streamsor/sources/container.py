"""What holds a source's array among others, one of which the user may name as a mask."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from streamsor.common.labels import Labels
from streamsor.common.types import Array
from streamsor.storage.location import Location


class Tables(ABC):
    """AnnData's tables, which are called "obs", "var" and "raw/var"."""

    @abstractmethod
    def column(self, table: str, key: str) -> Array | None:
        """Its values, with NaN for missing ones. Text and categories are refused."""

    @abstractmethod
    def labels(self, table: str, length: int) -> Labels:
        """Those of a column of that table."""

    @abstractmethod
    def masks(self) -> list[str]:
        """The paths of the boolean columns that have a value for each gene."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Container:
    """A file at `location`, or else an AnnData object that has these `tables`."""

    name: str  # for messages
    dataset: str  # the source's own array
    location: Location | None = None
    tables: Tables | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A source is sent with every task on a cluster, and no worker looks for a mask.
        return {**self.__dict__, "tables": None}
