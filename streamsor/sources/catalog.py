"""The arrays in a file, and the rule that picks one. Size is never a reason."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from streamsor.common.errors import InputError
from streamsor.common.text import format_shape, printable
from streamsor.common.types import DType, Shape
from streamsor.sources.limits import unusable
from streamsor.sources.source import Source

SPARSE = (
    "is a sparse matrix, and streamsor reads dense arrays. Use scipy.sparse.linalg.svds, "
    "or store it dense"
)
_LISTED = 30


@dataclass
class Entry:
    """One array of a file. `problem` ends a sentence that says why it cannot be used."""

    description: str
    build: Callable[[], Source] | None = None
    problem: str | None = None
    # Data that is absent or sparse is still a candidate: no other array may take its place.
    candidate: bool = True

    @classmethod
    def array(cls, shape: Shape | None, dtype: DType, build: Callable[[], Source]) -> "Entry":
        problem = unusable(shape, dtype)
        return cls(f"{format_shape(shape or ())} {dtype.name}", build, problem, problem is None)


@dataclass
class Catalog:
    name: str
    format: str
    entries: dict[str, Entry] = field(default_factory=dict)
    default: str | None = None  # what the format's own convention points to
    attributes: Callable[[], dict[str, Any]] = dict  # of the root, as plain Python values

    def choose(self, dataset: str | None) -> Source:
        key = self._key(dataset)
        entry = self.entries[key]
        if entry.problem or entry.build is None:
            subject = f"'{printable(key)}' in {self.name}" if key else self.name
            raise InputError(f"{subject} {entry.problem}")
        source = entry.build()
        source.traits.dataset, source.traits.format = key or None, self.format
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
        lines = []
        for key in keys[:_LISTED]:
            entry = self.entries[key]
            problem = f": {entry.problem}" if entry.problem else ""
            lines.append(f"\n  {printable(key)}  ({printable(entry.description)}){problem}")
        if len(keys) > _LISTED:
            lines.append(f"\n  and {len(keys) - _LISTED} more, which `streamsor info` lists")
        return "".join(lines)


def single(name: str, format: str, entry: Entry) -> Catalog:
    """The catalog of a format that holds one unnamed array."""
    return Catalog(name, format, {"": entry})
