"""The arrays in a file, and the rule that picks one.

An array is picked because the user names it, because the format's convention points to it, or
because it is the only candidate. Otherwise the user is asked to choose. The largest array is not
preferred, since a wrong guess would give a plausible result for the wrong data.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape, printable
from streamsor.common.types import DType, Shape
from streamsor.sources.attributes import Roles
from streamsor.sources.container import Tables
from streamsor.sources.limits import unusable
from streamsor.sources.source import Source

ABSENT = "absent"  # the description of a default array that the file may lack
_LISTED = 30  # the most arrays that an error lists


@dataclass(kw_only=True)
class Entry:
    """One array of a file."""

    description: str  # for listings; usually the shape and the dtype
    build: Callable[[], Source] | None = None  # called only if this entry is chosen
    problem: str | None = None  # why it cannot be used, as the end of a sentence about it
    # Whether this may be the array that the user means. Data that is absent or damaged is still a
    # candidate, so that it is refused by name and no other array is silently taken in its place.
    candidate: bool = True
    # The rest matter only when a mask or weights are sought.
    vector: bool = False  # its one problem is that it has a single axis
    describes: bool = False  # it is no candidate only because it describes another array
    coordinate: bool = False  # it says where another array's entries lie

    @classmethod
    def array(cls, shape: Shape | None, dtype: DType, build: Callable[[], Source]) -> "Entry":
        problem = unusable(shape, dtype)
        return cls(
            description=f"{format_shape(shape or ())} {dtype.name}",
            build=build,
            problem=problem,
            candidate=problem is None,
            vector=shape is not None and len(shape) == 1 and not unusable((*shape, 1), dtype),
        )

    def take_role(self, name: str, roles: Roles) -> None:
        """Note what the file's other variables say that this one, called `name`, is for."""
        if name in roles.auxiliaries:
            self.describes, self.candidate = self.candidate, False
        self.coordinate |= name in roles.coordinates


@dataclass(kw_only=True)
class Catalog:
    name: str  # of the file, for messages
    format: str  # the format's name, as the user sees it
    entries: dict[str, Entry] = field(default_factory=dict)  # an unnamed array has the key ""
    default: str | None = None  # the entry that the format's own convention points to
    attributes: Callable[[], dict[str, Any]] = dict  # reads the root's, as plain Python values
    tables: Tables | None = None  # if the format is AnnData

    def choose(self, dataset: str | None) -> Source:
        """The source of the array named `dataset`, or of the one that the rule above picks."""
        key = self._key(dataset)
        entry = self.entries[key]
        if entry.problem or entry.build is None:
            subject = f"'{printable(key)}' in {self.name}" if key else self.name
            raise InputError(f"{subject} {entry.problem}")
        source = entry.build()
        source.traits.dataset = key or None
        source.traits.format = self.format
        return source

    def _key(self, dataset: str | None) -> str:
        candidates = [key for key, entry in self.entries.items() if entry.candidate]
        if dataset is not None:
            if (key := dataset.strip("/")) in self.entries:
                return key
            if list(self.entries) == [""]:
                raise InputError(f"{self.name} holds one unnamed array; leave out --dataset")
            raise InputError(
                f"{self.name} has no array '{printable(dataset)}'. Choose one with --dataset "
                f"(dataset= in Python):{self._listing(candidates or list(self.entries))}"
            )
        if self.default in self.entries:
            return str(self.default)
        if len(candidates) == 1 or len(self.entries) == 1:
            return (candidates or list(self.entries))[0]
        if not candidates:
            raise InputError(
                f"{self.name} holds no numeric array with two or more axes."
                f"{self._listing(list(self.entries))}"
            )
        raise InputError(
            f"{self.name} holds {len(candidates)} arrays. Choose one with --dataset NAME "
            f"(dataset= in Python):{self._listing(candidates)}"
        )

    def _listing(self, keys: list[str]) -> str:
        return listing({key: self.entries[key] for key in keys})


def listing(entries: Mapping[str, Entry], *, vectors: bool = False) -> str:
    """A line for each entry. If `vectors` will do, having one axis is not shown as a problem."""
    lines = []
    for key, entry in list(entries.items())[:_LISTED]:
        problem = f": {entry.problem}" if entry.problem and not (vectors and entry.vector) else ""
        lines.append(f"\n  {printable(key) or '/'}  ({printable(entry.description)}){problem}")
    if len(entries) > _LISTED:
        lines.append(f"\n  and {len(entries) - _LISTED} more, which `streamsor info` lists")
    return "".join(lines)


def single(name: str, format: str, entry: Entry) -> Catalog:
    """The catalog of a format that holds one unnamed array."""
    return Catalog(name=name, format=format, entries={"": entry})
