"""What an SVD is to compute, once its arguments have been checked."""

from dataclasses import dataclass

from streamsor.algorithms.svd.factors import Core, Schedule
from streamsor.api.svd.method_names import Method

DEFAULT_TOL = 1e-3


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is to be computed. Results and checkpoints store these fields by name."""

    method: Method
    core: Core
    schedule: Schedule
    k: int  # the rank, or its cap where there is a target
    oversample: int
    power_iters: int
    second_sketch: int | None
    passes: int  # the most that will be made
    tol: float | None
    error: float | None  # the target
    center: bool
    scale: bool
    seed: int


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What a caller expects beyond the request. Results do not store these."""

    converge: bool  # the tolerance is to be met, and not just a number of passes spent
    counts_passes: bool  # the caller gave their number
    cache: bool | None = None  # whether a copy is kept; with None, where that pays
    skips_rows: bool = False  # a row that is missing in every column is left out, and not refused
    parts: list[str] | None = None  # what the output is to hold, if not the whole result
    scores: bool = False  # U s is to equal the transform of the data, even without centring
    vector_passes: int = 0  # up to this many passes may go into the accuracy of the vectors
    vector_angle: float | None = None  # the accuracy that is wanted of them, if not the usual
    any_rank: bool = False  # with a target, `Request.k` is only a first guess and not a cap
    fits_gaps: bool = False  # scattered missing values are fitted around, and not refused
    finds_rank: bool = False  # with those, `Request.k` is a cap, and held-out entries decide
