"""The record of an SVD."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from streamsor.common.types import Array
from streamsor.results.record import Record

# This option of a fit around gaps holds, for each component, the noise's variance over its scores'.
DAMPING = "damping"


@dataclass(kw_only=True, eq=False, repr=False)
class SvdRecord(Record):
    """`streamsor.SvdResult` documents the fields."""

    kind: ClassVar[str] = "svd"

    method: str
    relative_error: float
    error_kind: str
    norm: float
    converged: bool | None
    resumed_passes: int = 0
    sweeps: int = 0  # a result that does not say made no sweeps but its passes
    mean: Array | None = None
    scale: Array | None = None
    weights: Array | None = None
    observed_norm: float | None = None
    held_out_error: float | None = None
    held_out_error_of_means: float | None = None

    def __post_init__(self) -> None:
        self.sweeps = self.sweeps or self.passes

    def __iter__(self) -> Iterator[Any]:
        return iter((self.U, self.s, self.Vt))

    @property
    def explained_variance(self) -> Array:
        """s^2 / (m - 1). Without centring, that is a second moment about zero."""
        return self.s.astype(float) ** 2 / max(self.shape[0] - self.missing_rows - 1, 1)

    @property
    def explained_variance_ratio(self) -> Array:
        """s^2 / norm^2. Without centring, that is a share of the energy, not of the variance."""
        return (self.s.astype(float) / (self.norm or 1)) ** 2
