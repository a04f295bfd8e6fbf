"""A sparse matrix in a layout that cannot be read in parts, so it counts against the budget."""

import threading
from collections.abc import Callable

import numpy as np

from streamsor.common.errors import InputError
from streamsor.common.types import DType
from streamsor.sources.source import Traits
from streamsor.sources.sparse.checks import LONGEST_SIDE, Checks
from streamsor.sources.sparse.lines import Lines
from streamsor.sources.sparse.source import SparseSource
from streamsor.storage.buffers import Buffers
from streamsor.storage.location import Location

_LOADING = threading.Lock()  # so that workers do not each load a copy


class LoadedSparse(SparseSource):
    """Loads the matrix at the first read, so that a budget that is too small is refused before.

    `load` has to pickle. It returns at most `entries` entries, and needs at most `peak` bytes.
    """

    def __init__(
        self,
        location: Location,
        checks: Checks,
        dtype: DType,
        load: Callable[[Checks], SparseSource],
        *,
        entries: int,
        peak: int,
        layout: str,
    ):
        checks.check_shape()
        checks.check_room()
        if entries > LONGEST_SIDE:
            raise InputError(
                f"{checks.subject} has {entries} stored values, too many to be read whole. Save it "
                "as CSR with scipy.sparse.save_npz, which is streamed."
            )
        # The true lengths of the lines are not known yet. Reads are views, so a guess will do.
        ends = np.linspace(0, entries, checks.shape[checks.axis] + 1).astype(np.int64)
        traits = Traits(
            layout=layout,
            files=location.files,
            resident=peak + 5 * ends.nbytes,  # loading makes several arrays like `ends`
            c_order=checks.axis == 0,
        )
        super().__init__(str(location), checks.shape, dtype, traits, axis=checks.axis, ends=ends)
        self.loaded = True
        self._location = location
        self._checks = checks
        self._load = load
        self._lines: Lines | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_lines": None}

    def lines(self, part: slice, buffers: Buffers) -> Lines:
        with _LOADING:
            if self._lines is None:
                self._lines = self._loaded()
            return self._lines[part]

    def _loaded(self) -> Lines:
        lines = self._load(self._checks).lines(slice(0, self.shape[self.axis]), Buffers())
        narrow = lines.astype(self.dtype)
        if self.dtype.kind in "iu" and not np.array_equal(narrow.data, lines.data):
            raise InputError(
                f"repeated entries of {self._checks.subject} add up to more than "
                f"{self.dtype.name} can hold. Store it in a wider type."
            )
        return narrow

    def release(self) -> None:
        self._lines = None

    def stamp(self) -> str | None:
        return self._location.stamp()
