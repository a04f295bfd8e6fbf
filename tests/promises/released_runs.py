"""The calls that a release ran for the fixtures, and their inputs.

scripts/release_fixtures.py makes these calls with the release, and the tests make them again. Add
calls freely, but never change one that has a fixture. A checkpoint recognises an array by its
checksum, so inputs are made by whole-number arithmetic from NumPy's frozen `RandomState`, which
gives the same bits on every machine.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

MANIFEST = "streamsor-checkpoint.json"


def matrix(rows, columns, dtype):
    """Singular values that fall about as 1 / j^2, and columns whose means are not zero."""
    random, terms = np.random.RandomState(rows), 30
    left = random.randint(-9, 10, (rows, terms), np.int64)
    right = random.randint(-9, 10, (terms, columns), np.int64)
    means = random.randint(-9000, 9000, columns, np.int64)
    return ((left * (900 // np.arange(1, terms + 1) ** 2)) @ right + means).astype(dtype)


def with_missing_columns(values):
    values[..., [0, 3]] = np.nan
    return values


def planted_parts(frames, *frame_shape):
    """A background of rank 2, and a foreground in 3% of the pixels. Their sum fits uint8."""
    random, size = np.random.RandomState(frames), np.prod(frame_shape)
    light = random.randint(3, 9, (frames, 2), np.int64)
    background = light @ random.randint(2, 10, (2, size), np.int64)
    foreground = 100 * (random.randint(0, 100, (frames, size), np.int64) < 3)
    return background.reshape(frames, *frame_shape), foreground.reshape(frames, *frame_shape)


def movie(*shape, dtype="u1"):
    return sum(planted_parts(*shape)).astype(dtype)


def restore_times(path: Path):
    """A checkpoint recognises files by size and modification time, so the time is a fixed one."""
    for each in (path, *path.rglob("*")):
        os.utime(each, (1_600_000_000, 1_600_000_000))


class Chunked:
    """An array in memory that declares chunks, as one in a file does."""

    def __init__(self, values, chunks):
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype
        self.chunks = chunks

    def __getitem__(self, key):
        return self.values[key]


@dataclass(frozen=True, kw_only=True)
class Interrupted:
    """A call that was stopped when its checkpoint held `records` records."""

    function: str
    values: np.ndarray
    options: dict
    records: int
    chunks: tuple | None = None
    file: str | None = None  # the input's name, if the values were read from a file


ONE_WORKER = {"workers": 1, "memory": "50MB"}
TWO_WORKERS = {"workers": 2, "memory": "50MB"}

# The compiled product takes longer blocks, which can change how a pass is cut into runs. These
# calls have the same runs with it and without it, so that their checkpoints resume on any machine.
INTERRUPTED = {
    "two-workers": Interrupted(
        function="svd",
        values=matrix(700, 200, "f4"),
        options={"k": 4, "oversample": 2, "center": True, **TWO_WORKERS},
        records=2,
    ),
    # The budget makes the bands short, and each worker then walks several runs.
    "small-budget": Interrupted(
        function="svd",
        values=matrix(2400, 40, "f4"),
        options={"k": 2, "oversample": 1, "tol": 0, "passes": 4, "workers": 2, "memory": "200KB"},
        records=2,
    ),
    # Every chunk holds all the rows, which makes streaming the columns far cheaper.
    "by-columns": Interrupted(
        function="svd",
        values=matrix(400, 1300, "f8"),
        chunks=(400, 50),
        options={"k": 3, "oversample": 1, "center": True, **TWO_WORKERS},
        records=2,
    ),
    "scaled-with-missing-columns": Interrupted(
        function="svd",
        values=with_missing_columns(matrix(120, 40, "f8")),
        options={"k": 4, "oversample": 2, "scale": True, **ONE_WORKER},
        records=3,
    ),
    "complex": Interrupted(
        function="svd",
        values=matrix(90, 40, "c8") + 1j * matrix(91, 40, "c8")[1:],
        options={"k": 4, "oversample": 2, **ONE_WORKER},
        records=2,
    ),
    # All five passes are recorded. Only the product of the two bases is left to do.
    "sor-paper": Interrupted(
        function="svd",
        values=matrix(120, 40, "f4"),
        options={"k": 4, "method": "sor", "schedule": "paper", "power_iters": 1, **ONE_WORKER},
        records=5,
    ),
    # The one pass is recorded, and the first of the two products of bases.
    "tsr": Interrupted(
        function="svd",
        values=matrix(120, 40, "f4"),
        options={"k": 4, "method": "tsr", "oversample": 20, "second_sketch": 39, **ONE_WORKER},
        records=2,
    ),
    "rsvd": Interrupted(
        function="svd",
        values=matrix(120, 40, "f4"),
        options={"k": 4, "method": "rsvd", "power_iters": 2, **ONE_WORKER},
        records=2,
    ),
    # Once the rank is found the basis is copied into a narrower one, which is a record too.
    "found-rank": Interrupted(
        function="svd",
        values=matrix(120, 40, "f8"),
        options={"explained": 0.98, "max_rank": 8, "oversample": 1, "tol": 1e-9, **ONE_WORKER},
        records=3,
    ),
    # With no budget and no count of workers, the manifest's figures are used on any machine.
    "svd-hdf5": Interrupted(
        function="svd",
        values=matrix(120, 48, "i4").reshape(120, 6, 8),
        file="stack.h5",
        chunks=(16, 6, 8),
        options={"k": 4, "oversample": 2, "center": True},
        records=2,
    ),
    "svd-zarr": Interrupted(
        function="svd",
        values=matrix(120, 48, "f4"),
        file="matrix.zarr",
        chunks=(32, 24),
        options={"k": 4, "oversample": 2, **TWO_WORKERS},
        records=2,
    ),
    # The budget makes the tiles short, so that each run has several.
    "wide-movie": Interrupted(
        function="rpca",
        values=movie(30, 16, 20),
        options={"workers": 2, "memory": "230KB"},
        records=7,
    ),
    "rpca-hdf5": Interrupted(
        function="rpca",
        values=movie(100, 6, 8, dtype="u2"),
        file="movie.h5",
        chunks=(16, 6, 8),
        options=TWO_WORKERS,
        records=7,
    ),
}


@dataclass(frozen=True, kw_only=True)
class Saved:
    """A call whose result was saved, both as HDF5 and as Zarr."""

    function: str
    values: np.ndarray
    options: dict
    dataset: str | None = None  # the values' name in an HDF5 file, if they were read from one


def frames_last(values):
    return np.moveaxis(values, 0, -1)


SAVED = {
    "svd-from-a-file": Saved(
        function="svd",
        values=matrix(40, 24, "i2").reshape(40, 4, 6),
        dataset="session/frames",
        options={"k": 3},
    ),
    "svd-scaled-with-missing-columns": Saved(
        function="svd",
        values=with_missing_columns(matrix(40, 24, "f8")).reshape(40, 4, 6),
        options={"k": 3, "scale": True},
    ),
    "svd-centred-frames-last": Saved(
        function="svd",
        values=frames_last(matrix(40, 24, "f4").reshape(40, 4, 6)),
        options={"k": 3, "center": True, "frame_axis": 2},
    ),
    "svd-complex": Saved(
        function="svd",
        values=matrix(40, 24, "c16") + 1j * matrix(41, 24, "c16")[1:],
        options={"k": 3, "center": True},
    ),
    # This method has no tolerance, so `converged` is None and is left out of the file.
    "svd-sor": Saved(
        function="svd",
        values=matrix(40, 24, "f8"),
        options={"k": 3, "method": "sor", "power_iters": 2},
    ),
    "rpca-from-a-file": Saved(
        function="rpca", values=movie(50, 6, 8), dataset="session/frames", options={}
    ),
    "rpca-colour": Saved(function="rpca", values=movie(50, 4, 5, 3), options={}),
    "rpca-frames-last": Saved(
        function="rpca", values=frames_last(movie(50, 6, 8, dtype="f4")), options={"frame_axis": 2}
    ),
    "rpca-with-missing-columns": Saved(
        function="rpca", values=with_missing_columns(movie(50, 60, dtype="f8")), options={}
    ),
    "rpca-only-mask": Saved(function="rpca", values=movie(50, 6, 8), options={"parts": ["mask"]}),
    "rpca-only-sparse": Saved(
        function="rpca", values=movie(50, 6, 8), options={"parts": ["sparse"]}
    ),
    "rpca-only-factors": Saved(
        function="rpca", values=movie(50, 6, 8), options={"parts": ["factors"]}
    ),
}
