"""What a fit takes from the census: which entries count, and how they are brought to one size."""

import math
from dataclasses import dataclass

import numpy as np

from streamsor.algorithms.gaps.pattern import blockiness
from streamsor.common.errors import InputError
from streamsor.common.types import Array, DType
from streamsor.engine.columns.centring import standardising
from streamsor.engine.gaps.census import Census
from streamsor.engine.kernels import linalg

# Fewer values may lie close together by chance, and their scale would blow up any later one.
FEWEST_TO_SCALE = 4
_COARSEST = 2e-4


@dataclass(frozen=True, kw_only=True)
class Units:
    """The fit sees (x - mean) * gain + level, whose entries have a mean square of about 1."""

    mean: Array  # of each column's values
    scale: Array | None
    gain: Array  # zero in the columns that do not count
    level: Array  # zero if the fit is centred
    unit: float  # what 1 stands for, in the matrix that the user asked to factor
    centred: bool
    counts: Array  # of the values in each column that counts
    unscaled: int  # so many columns do not count, since they have too few values to be scaled
    missing_share: float  # of the entries in the rows and columns that have a value
    blockiness: float  # see `pattern.py`
    blank: Array  # the numbers of the rows that have none
    rows: int  # how many have some
    squares: float  # the sum of the squares of all those values
    mean_squares: float  # the sum of each column's mean square
    typical: float  # the median column's variance, of those that vary
    contrast: float  # the largest column's root mean square, over that median deviation

    @property
    def columns(self) -> int:
        return int(np.count_nonzero(self.counts))

    @property
    def observed(self) -> int:
        return int(self.counts.sum())

    def fits_in(self, dtype: DType) -> bool:
        """Whether the rounding of the largest column leaves enough digits to the usual one."""
        return self.contrast * linalg.epsilon(dtype) < _COARSEST

    def table(self, dtype: DType, *, centred: bool) -> Array:
        """For `Gapped`."""
        adjustment = standardising(dtype, mean=self.mean if centred else None, weights=self.gain)
        return adjustment.table(len(self.gain), dtype)


def units_of(
    census: Census,
    *,
    name: str,
    height: int,
    center: bool,
    scale: bool,
    weights: Array | None,
    dtype: DType,
) -> Units:
    deviation, gain = None, np.where(census.counts > 0, 1.0 if weights is None else weights, 0)
    rows, wanted, thin = height - len(census.empty), gain > 0, np.zeros(len(gain), bool)
    if scale:
        thin = wanted & (census.counts < min(FEWEST_TO_SCALE, rows))
        deviation = np.sqrt(census.spread / np.maximum(census.counts - 1, 1))
        deviation[deviation == 0] = 1  # a constant column stays zero
        gain = np.where(thin, 0, gain / deviation)
    counts = np.where(gain > 0, census.counts, 0)
    if thin.any() and not counts.any():
        raise InputError(
            f"the columns of {name} have too few values to be scaled; drop the scaling"
        )
    if not counts.any():
        raise InputError(
            f"every value of {name} is missing, or is left out by a mask or a weight of zero; "
            "check those, and the array's name"
        )
    level = np.zeros(len(gain)) if center else census.mean * gain
    sizes = np.concatenate([np.sqrt(census.spread) * gain, level * np.sqrt(counts)])
    norm = linalg.norm(sizes)
    unit = norm / math.sqrt(counts.sum()) or 1.0
    limits = np.finfo(dtype)
    with np.errstate(over="ignore"):
        gain = gain / unit
    # The census squares in double precision, so it cannot see a spread that is smaller than this.
    faint = 0 < np.abs(census.mean).max() < math.sqrt(np.finfo(float).tiny) / limits.eps
    if faint or not limits.tiny < gain.max() < limits.max:
        raise InputError(
            f"the values of {name} are too small or too large for {dtype.name}; scale them first"
        )
    deviations = np.sqrt(census.spread / np.maximum(counts, 1)) * gain
    usual = (
        float(np.quantile(deviations[deviations > 0], 0.5, method="lower"))
        if deviations.any()
        else 1.0
    )
    return Units(
        mean=census.mean,
        scale=deviation,
        gain=gain,
        level=level / unit,
        unit=unit,
        centred=center,
        counts=counts,
        blank=census.empty,
        rows=rows,
        unscaled=int(thin.sum()),
        missing_share=float(1 - census.counts[wanted].sum() / (rows * wanted.sum())),
        blockiness=blockiness(census.gaps, counts > 0),
        squares=(norm / unit) ** 2,
        mean_squares=float(np.sum(deviations**2 + (level / unit) ** 2)),
        typical=usual**2,
        contrast=float(np.hypot(deviations, level / unit).max()) / usual,
    )
