"""One iteration of EM: the rows' scores given the loadings, and the loadings given the scores.

A sweep makes the half that belongs to the streamed side, and sums the normal equations of the other
half. So the two sides make the same steps, and differ only in where a sweep begins.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from streamsor.algorithms.gaps.model import Model, principal_axes
from streamsor.algorithms.gaps.momentum import Momentum
from streamsor.algorithms.gaps.units import Units
from streamsor.algorithms.svd.factors import Factors
from streamsor.common.types import Array, split
from streamsor.engine.bases.long import LongBasis
from streamsor.engine.gaps.reading import Gapped
from streamsor.engine.gaps.regression import Lines, Places, Regressed, Regression, regress
from streamsor.engine.kernels import linalg
from streamsor.engine.kernels.gaps import Prior, Solved, outer, solve, turned
from streamsor.engine.passes.stream import Stream

# The misfit is found as a difference of squares. Below so many epsilons of them it is measured.
_TELLING = 3000
_LEAST_FREEDOM = 0.02  # of the observed entries, this share always counts towards the noise
_COLD = 1e-3  # below this much noise, a fit that began hot has found its optimum
_ROUNDINGS = 10
_STRIP_ENTRIES = 2**18


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """The answer after a sweep, in the fit's units."""

    factors: Factors
    model: Model  # its variances belong to these components
    mean: Array | LongBasis | None  # what the fit adds to each column's observed mean
    misfit: float  # the sum of the squared residuals at the entries that were fitted
    noise: float  # the variance that the misfit suggests, which is more than its mean
    measured: bool  # that was summed from the residuals, and not found from the squares
    sure: bool  # it is more than a ceiling
    found: Regressed
    # By what share of itself the misfit is about to fall, if that is known.
    promise: float = math.inf


class Alternation(ABC):
    def __init__(self, a: Stream, units: Units, start: Factors, left_over: float):
        """`start` is the SVD with the means in the gaps, which leaves so many squares out."""
        self.a, self.units = a, units
        self._epsilon = linalg.epsilon(a.dtype)
        self._measures = False
        self._cooling = 0.0  # the noise keeps at least this share of itself in a sweep
        # The degrees of freedom of the rows and of the columns, as they were last solved.
        self._freedom = [0.0, 0.0]
        values = start.values / (1 - units.missing_share)
        free = max(units.rows - units.centred - len(values), 1) * max(
            units.columns - len(values), 1
        )
        self.model = Model(
            noise=self._at_least_rounding(left_over / free / (1 - units.missing_share)),
            variances=values**2 / units.rows,
            centre=0 * values,
            centred=units.centred,
        )
        self._places = self._first_places(start.right.T, values)
        self._momentum = Momentum()

    @abstractmethod
    def _first_places(self, short: Array, values: Array) -> Places: ...

    @abstractmethod
    def sweep(self, data: Gapped, *, last: bool = False) -> Iterate:
        """Make one pass. The `last` may leave out the work for the next."""

    def heat(self, sweeps: int) -> None:
        """Begin with far more noise than there is, and halve it in each of up to so many sweeps.

        The penalty is then about a nuclear norm, whose optimum is unique. Following that down keeps
        the fit out of the false optima that gaps in blocks have.
        """
        noise = math.sqrt(self.units.rows * self.units.columns) / 2
        self._cooling = min(0.5, (_COLD / noise) ** (1 / max(sweeps, 1)))
        self.model = replace(self.model, noise=max(noise, self.model.noise))

    @property
    def is_hot(self) -> bool:
        return self._cooling > 0

    def truncate(self, rank: int) -> None:
        """Go on with only the leading components."""
        model, places = self.model, self._places
        kept = np.eye(model.size)[:, [*range(rank), *range(model.rank, model.size)]]
        self._freedom = [each * kept.shape[1] / model.size for each in self._freedom]
        self.model = replace(model, variances=model.variances[:rank], centre=model.centre[:rank])
        self._momentum = Momentum()
        assert places.squares is not None
        values, lifted = (each @ kept.astype(each.dtype) for each in (places.values, places.lifted))
        self._places = Places(values=values, squares=turned(places.squares, kept), lifted=lifted)

    def _regress(self, data: Gapped, prior: Prior, *, crosswise: bool) -> tuple[Lines, Regressed]:
        asked = Regression(
            data=data,
            size=self.model.size,
            places=self._places,
            prior=prior,
            centred=self.model.centred,
            crosswise=crosswise,
            measures=self._measures,
        )
        return regress(self.a, asked)  # one pass

    def _solve(self, grams: Array, sums: Array, prior: Prior, turn: Array | None = None) -> Solved:
        """The places' vectors. Their equations are first restated for lines times `turn`."""
        values, squares = np.empty_like(sums), np.empty_like(grams)

        def strip(rows: slice) -> Array:
            own = grams[rows], sums[rows]
            if turn is not None:
                own = turned(own[0], turn), (own[1] @ turn).astype(sums.dtype)
            values[rows], squares[rows], totals = solve(*own, prior)
            return totals

        strips = split(0, len(sums), max(1, _STRIP_ENTRIES // grams.shape[1]))
        totals = np.sum(self.a.job.runner.map(strip, strips), axis=0)
        return Solved(values=values, squares=squares, totals=totals)

    def _misfits(self, found: Regressed, totals: Array) -> tuple[float, float, bool]:
        """From the rows' totals: the noise, the lifted scores' misfit, and whether that is sure."""
        count, _, held_squares = found.held.sum(axis=1)
        squares, observed = self.units.squares - held_squares, self.units.observed - count
        least = _TELLING * self._epsilon * squares
        shrunk, lifted = np.maximum(squares - totals[1:], least)
        sure = self._measures or lifted > least or not squares
        if self._measures:
            shrunk = lifted = found.misfit[0]
        self._measures = bool(lifted < 2 * least)
        # EM's own estimate takes the loadings as exact, and so is far too low if the rows are few.
        freedom = max(observed - sum(self._freedom), _LEAST_FREEDOM * observed, 1)
        noise, cooled = shrunk / freedom, self._cooling * self.model.noise
        if cooled <= max(noise, _COLD):
            self._cooling = 0.0
        return self._at_least_rounding(max(noise, cooled)), float(lifted), bool(sure)

    def _at_least_rounding(self, noise: float) -> float:
        return max(float(noise), self._epsilon**2)

    def _with_last(self, values: Array, last: float | Array) -> Array:
        """Vectors in working precision, which end with `last` if the fit is centred."""
        if self.model.centred:
            values = np.column_stack([values, np.broadcast_to(last, len(values))])
        return np.ascontiguousarray(values, self.a.dtype)


class ByRows(Alternation):
    """The stream's rows are the user's."""

    def _first_places(self, short: Array, values: Array) -> Places:
        return self._loadings(short, 0.0)

    def _loadings(self, components: Array, mean: float | Array) -> Places:
        values = self._with_last(components, mean)
        return Places(values=values, squares=outer(values), lifted=values)

    def sweep(self, data: Gapped, *, last: bool = False) -> Iterate:
        model, used, measured = self.model, self._places, self._measures
        lines, found = self._regress(data, model.on_rows(), crosswise=not last)
        rank, promise = model.rank, math.inf
        self._freedom[0] = found.totals[0]
        if not last:
            columns = self._solve(found.grams, found.sums, model.on_columns(self.units.columns))
            self._freedom[1] = columns.totals[0]
        noise, misfit, sure = self._misfits(found, found.totals)
        if not last:
            push = self._momentum.push(used.values, columns.values, rank=rank, free=rank)
            loadings = columns.values if push is None else columns.values + push
            basis, triangle = linalg.qr(loadings[:, :rank].astype(float))
            moments = found.moments / self.units.rows
            axes = principal_axes(model, triangle, moments, _ROUNDINGS * self._epsilon)
            mean = loadings[:, -1] + loadings[:, :rank] @ axes.mean
            self._places = self._loadings(basis @ axes.turn, mean)
            self.model = replace(model, noise=noise, variances=axes.variances, centre=axes.centre)
            if misfit and not self._measures:
                promise = abs(columns.totals[1] - _explained(found, used)) / misfit

        scores, usual = lines.triangle[:, :rank], np.zeros(rank)
        if model.centred:
            ones = lines.triangle[:, rank]
            usual = ones @ scores / (ones @ ones)
            scores = scores - np.outer(ones, usual)
        left, values, turn = linalg.small_svd(scores)
        components = used.values[:, :rank]
        return Iterate(
            factors=_factors(lines.basis @ left, values, (turn @ components.T), self.a),
            model=replace(model, variances=turn**2 @ model.variances),
            mean=used.values[:, rank] + components @ usual if model.centred else None,
            misfit=misfit,
            noise=noise,
            measured=measured,
            sure=sure,
            found=_without_equations(found),
            promise=promise,
        )


class ByColumns(Alternation):
    """The stream's rows are the user's columns."""

    def _first_places(self, short: Array, values: Array) -> Places:
        scores = self._with_last(short * values, 1.0)
        scores[self.units.blank] = 0
        return Places(values=scores, squares=outer(scores), lifted=scores)

    def sweep(self, data: Gapped, *, last: bool = False) -> Iterate:
        model, used, measured = self.model, self._places, self._measures
        lines, found = self._regress(data, model.on_columns(self.units.columns), crosswise=True)
        rank, triangle = model.rank, lines.triangle[: model.rank, : model.rank]
        assert used.squares is not None
        sums = [each.sum(axis=0, dtype=float) for each in (used.values, used.squares)]
        moments = np.concatenate(sums) / self.units.rows
        axes = principal_axes(model, triangle, moments, _ROUNDINGS * self._epsilon)
        model = replace(model, variances=axes.variances, centre=axes.centre)

        turn = np.eye(model.size)
        turn[:rank, :rank] = self._inverse(triangle) @ axes.turn
        turn[:rank, rank:] = axes.mean[:, None]
        rows = self._solve(found.grams, found.sums, prior := model.on_rows(), turn)
        lifted = prior.lifted(rows.values)
        for each in (rows.values, rows.squares, lifted):
            each[self.units.blank] = 0
        self._places = Places(values=rows.values, squares=rows.squares, lifted=lifted)
        push = self._momentum.push(used.values, rows.values, rank=rank, free=model.size)
        if push is not None:
            pushed = rows.values + push
            squares = rows.squares + outer(pushed) - outer(rows.values)
            self._places = Places(values=pushed, squares=squares, lifted=lifted + push)
        self._freedom = [rows.totals[0], found.totals[0]]
        noise, misfit, sure = self._misfits(found, rows.totals)
        self.model = replace(model, noise=noise)

        scores, mean = lifted[:, :rank].astype(float), None
        components = np.eye(len(lines.triangle), rank) @ axes.turn
        if model.centred:
            usual = scores.sum(axis=0) / self.units.rows
            scores -= np.outer(lifted[:, rank], usual)
            mean = lines.basis @ (lines.triangle @ turn[:, rank] + components @ usual)[:, None]
        short, values, last_turn = linalg.small_svd(scores)
        return Iterate(
            factors=_factors(lines.basis @ (components @ last_turn.T), values, short.T, self.a),
            model=replace(model, variances=last_turn**2 @ model.variances),
            mean=mean,
            misfit=misfit,
            noise=noise,
            measured=measured,
            sure=sure,
            found=_without_equations(found),
        )

    def _inverse(self, triangle: Array) -> Array:
        """A component that only repeats the others is left without scores."""
        sizes = np.linalg.norm(triangle, axis=0)
        sizes[sizes == 0] = 1
        inverse = np.linalg.pinv(triangle / sizes, rtol=math.sqrt(self._epsilon))
        return inverse / sizes[:, None]


def _explained(found: Regressed, places: Places) -> float:
    """What `Solved.totals` would say of these vectors, in the normal equations that were found."""
    assert places.squares is not None
    size = places.values.shape[1]
    twice = 2 - np.eye(size)[np.triu_indices(size)]
    quadratic = np.einsum("ij,ij->j", found.grams, places.squares, dtype=float) @ twice
    return float(2 * np.einsum("ij,ij->", found.sums, places.values, dtype=float) - quadratic)


def _factors(left: LongBasis, values: Array, right: Array, a: Stream) -> Factors:
    right = right.astype(a.dtype)
    return Factors(left=left, values=values, right=right, beyond=values[:0], onward=right[:0])


def _without_equations(found: Regressed) -> Regressed:
    return replace(found, grams=np.empty(0), sums=np.empty(0), pieces=[])
