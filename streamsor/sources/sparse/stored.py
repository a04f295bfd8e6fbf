"""A sparse matrix that is stored as CSR or CSC. A format supplies its three arrays as sources."""

from collections.abc import Sequence

import numpy as np

from streamsor.common.text import count
from streamsor.common.types import Array, DType, whole
from streamsor.sources.source import ReadCost, Source, Traits
from streamsor.sources.sparse.checks import Checks, Names
from streamsor.sources.sparse.lines import INDEX, Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers

_USUAL_NAMES = Names()
_SAMPLED = 256
_CHUNKS_A_READ = 8  # lines straddle chunks, so the chunk at each end of a read is decoded twice
_SORTING_COPIES = 2  # of the entries, while indices that are not in order are sorted


class StoredSparse(SparseSource):
    """`indptr` is read and checked at once, and the other two as their lines are read.

    `subject` names the matrix in messages, such as "'X' in cells.h5ad". With `spare`, `data` and
    `indices` may be longer than `indptr` says, as SciPy and MATLAB allow.
    """

    def __init__(
        self,
        name: str,
        shape: Sequence[int],
        *,
        axis: int,
        data: Source,
        indices: Source,
        indptr: Source,
        subject: str | None = None,
        names: Names = _USUAL_NAMES,
        spare: bool = False,
    ):
        shape = tuple(map(int, shape))
        checks = Checks(subject=subject or name, shape=shape, axis=axis, names=names)
        checks.check_shape()
        checks.check_array(names.data, data.shape, data.dtype, whole=False)
        checks.check_array(names.indices, indices.shape, indices.dtype, whole=True)
        checks.check_array(names.indptr, indptr.shape, indptr.dtype, whole=True)
        checks.check_line_count(indptr.shape[0])
        checks.check_room()
        try:
            starts = indptr.read(whole(indptr.shape), Buffers())
        finally:
            indptr.release()
        ends = checks.checked_ends(starts, data.shape[0], indices.shape[0], spare=spare)
        traits = _traits(data, indices, indptr, axis, ends)
        super().__init__(name, shape, usable_dtype(data.dtype), traits, axis=axis, ends=ends)
        self._checks = checks
        if traits.read_cost is ReadCost.PLAIN and not _looks_sorted(indices, ends):
            traits.read_cost = ReadCost.QUICK_CODEC  # sorting costs as much as such a codec
        self._data, self._indices = data, indices
        # An `indptr` in memory has no stamp, and would only be a burden on the way to a cluster.
        self._stamped = [data, indices, *[indptr] * indptr.traits.portable]
        self.least_entries = max(
            max(_CHUNKS_A_READ * each.grain[0], each.comfortable(0)) for each in (data, indices)
        )
        reading = sum(each.traits.copies * each.dtype.itemsize for each in (data, indices))
        self.set_entry_bytes(reading + _SORTING_COPIES * (self.dtype.itemsize + INDEX.itemsize))

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        entries, ends = self._entries(part), self.ends[part.start : part.stop + 1]
        ends = (ends - entries.start).astype(INDEX)
        if entries.start == entries.stop:
            nothing = np.empty(0, INDEX)
            return Lines(data=np.empty(0, self.dtype), indices=nothing, ends=ends, width=self.width)
        # Mapped indices could change after they had been checked, so they are always copied.
        with buffers.apart("indices", mapped=False) as own:
            indices = _plain(self._indices.read((entries,), own), self._indices.dtype)
        self._checks.check_indices(indices, ends, part.start)
        with buffers.apart("data", mapped=True) as own:
            data = _plain(self._data.read((entries,), own), self.dtype)
        lines = Lines(data=data, indices=_plain(indices, INDEX), ends=ends, width=self.width)
        if self._indices.traits.unwritten:
            self._checks.check_written(lines)
        return self._checks.in_order(lines, part.start)

    def _entries(self, part: slice) -> slice:
        return slice(int(self.ends[part.start]), int(self.ends[part.stop]))

    def advise_lines(self, part: slice) -> None:
        if (entries := self._entries(part)).start < entries.stop:
            self._data.advise((entries,))
            self._indices.advise((entries,))

    def stamp(self) -> str | None:
        stamps = [each.stamp() for each in self._stamped]
        known = [stamp for stamp in stamps if stamp is not None]
        return " ".join(dict.fromkeys(known)) if len(known) == len(stamps) else None

    def release(self) -> None:
        self._data.release()
        self._indices.release()


def usable_dtype(dtype: DType) -> DType:
    """SciPy has no sparse matrices of half precision."""
    return np.dtype(np.float32) if dtype == np.float16 or dtype.kind not in "biufc" else dtype


def _looks_sorted(indices: Source, ends: Array) -> bool:
    """Whether the indices rise at the start of the longest line."""
    start, stop = ends[int(np.argmax(np.diff(ends))) :][:2].tolist()
    if start == stop:
        return True
    try:
        sample = indices.read((slice(start, min(stop, start + _SAMPLED)),), Buffers())
    finally:
        indices.release()
    return bool((sample[1:] > sample[:-1]).all())


def _plain(values: Array, dtype: DType) -> Array:
    return np.require(values, dtype, ["C", "A"])


def _traits(data: Source, indices: Source, indptr: Source, axis: int, ends: Array) -> Traits:
    both = data.traits, indices.traits
    all_three = (*both, indptr.traits)
    unwritten = [traits.unwritten for traits in all_three]
    stored = count(int(ends[-1]), "stored value")
    return Traits(
        layout=", ".join(
            filter(None, [f"sparse {'CSC' if axis else 'CSR'}", stored, both[0].layout])
        ),
        notes=tuple(dict.fromkeys(note for traits in all_three for note in traits.notes)),
        unwritten=None if None in unwritten else sum(filter(None, unwritten)),
        files=tuple(dict.fromkeys(path for traits in all_three for path in traits.files)),
        read_cost=max(traits.read_cost for traits in both),
        overhead=sum(traits.overhead for traits in both),
        resident=ends.nbytes + sum(traits.resident for traits in both),
        sequential=any(traits.sequential for traits in both),
        latent=any(traits.latent for traits in both),
        c_order=axis == 0,
        steady=all(traits.steady for traits in both),
        portable=all(traits.portable for traits in both),
    )
