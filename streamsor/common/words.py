"""A long vector of text, held compressed.

NumPy gives every letter of the longest name four bytes, so the barcodes of two million cells would
take 200 MB. Here they take about 15 MB, and are unpacked a batch at a time.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import deflate
import numpy as np

from streamsor.common.types import Array, split

BATCH = 2**13  # so many words are worth handling together, and are still small as Python strings
_LARGEST_PLAIN = 4 * 10**6  # bytes; text that takes no more as a NumPy array is kept as one


class Batch(NamedTuple):
    length: int
    nbytes: int  # before compression
    data: bytes  # the words in UTF-8, with null characters between them, compressed


class Words:
    """Index it as a NumPy vector. `np.asarray` unpacks all of it."""

    ndim = 1

    def __init__(self, packed: Iterable[Batch], width: int):
        self.packed = tuple(packed)
        self._starts = np.cumsum([0, *(batch.length for batch in self.packed)])
        self.width = max(width, 1)  # no word has more letters
        self.size = int(self._starts[-1])
        self.shape = (self.size,)
        self.dtype = np.dtype(f"U{self.width}")
        self.itemsize = self.dtype.itemsize
        self.nbytes = self.size * self.itemsize

    @classmethod
    def of(cls, batches: Iterable[Sequence[str]]) -> Self:
        packed, width = [], 0
        for words in filter(None, batches):
            text = "\0".join(words)
            if text.count("\0") >= len(words):  # a null character ends a word, as it does in C
                text = "\0".join(word.partition("\0")[0] for word in words)
            data = text.encode(errors="backslashreplace")
            packed.append(Batch(len(words), len(data), bytes(deflate.zlib_compress(data, 1))))
            width = max(width, max(map(len, words)))
        return cls(packed, width)

    @classmethod
    def joined(cls, parts: Sequence["Words"]) -> Self:
        packed = (batch for part in parts for batch in part.packed)
        return cls(packed, max(part.width for part in parts))

    def settled(self) -> "Words | Array":
        """A NumPy array if that is small."""
        return np.asarray(self) if self.nbytes <= _LARGEST_PLAIN else self

    def taken(self, indices: range | Array) -> "Words | Array":
        parts = split(0, len(indices), BATCH)
        return Words.of(self._at(np.asarray(indices[part])) for part in parts).settled()

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(batches(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(list(self), dtype or str)

    def __getitem__(self, key: Any) -> Any:
        [key] = key if isinstance(key, tuple) else [key]
        indices = np.asarray(range(self.size)[key] if isinstance(key, slice) else key, np.intp)
        flat = np.where(indices < 0, indices + self.size, indices).ravel()
        return np.array(self._at(flat), str).reshape(indices.shape)[()]

    def _at(self, indices: Array) -> list[str]:
        found = np.empty(len(indices), object)
        homes = np.searchsorted(self._starts, indices, "right") - 1
        for home in np.unique(homes).tolist():
            here = homes == home
            words = np.array(unpacked(self.packed[home]), object)
            found[here] = words[indices[here] - self._starts[home]]
        return list(found)


def unpacked(batch: Batch) -> list[str]:
    return str(deflate.zlib_decompress(batch.data, batch.nbytes), "utf-8").split("\0")


def batches(text: Words | Array) -> Iterator[list[str]]:
    """All of an array of text, in C order, as short lists."""
    if isinstance(text, Words):
        return map(unpacked, text.packed)
    flat = text.ravel()
    return (flat[part].tolist() for part in split(0, flat.size, BATCH))


def as_words(text: Words | Array) -> Words:
    return text if isinstance(text, Words) else Words.of(batches(text))
