"""The lasso pilot: a first estimate of the noise, and a place for the chains to start.

The path is followed exactly from knot to knot, so it has no grid or convergence tolerance
through which the data's units or a precise response could leak into the estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebpredict._model.design import RSS_FLOOR, Design
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.least_squares import append, empty_basis, load, rebuild, remove

MAX_ACTIVE_SHARE = 0.75
# Differences below this are rounding; treating them as ties makes twins enter in column order.
_TIE = 1e-9


@dataclass(frozen=True)
class Pilot:
    """The point of the lasso path with the least generalised cross-validation error."""

    gcv_variance: float  # m RSS / (m - df)²
    residual_variance: float  # RSS / (m - df)
    active: Ints
    last_active: Ints  # where the path was left, which can hold signals that `active` lacks


class Knot(NamedTuple):
    active: Ints
    rss: float


def fit_pilot(design: Design) -> Pilot:
    """Follow the lasso path until it is too large, or plainly past its best point."""
    m = design.dof
    best = last = Knot(np.empty(0, dtype=np.int64), float(design.response @ design.response))

    def gcv(knot: Knot) -> float:
        return m * max(knot.rss, RSS_FLOOR) / (m - len(knot.active)) ** 2

    # Three standard errors of a variance estimate. This spares most of the path when m is large.
    past_best = np.exp(3 * np.sqrt(2 / m))
    for last in lasso_path(design.columns, design.response, int(MAX_ACTIVE_SHARE * m + _TIE)):
        if gcv(last) < gcv(best) * (1 - _TIE):
            best = last
        elif gcv(last) > gcv(best) * past_best:
            break
    variance = gcv(best)
    return Pilot(variance, variance * (1 - len(best.active) / m), best.active, last.active)


def lasso_path(columns: Floats, response: Floats, max_active: int) -> Iterator[Knot]:
    """The end of each linear piece of the path, for unit-norm columns.

    Wide problems are solved a stretch at a time on the columns nearest to entering. One pass
    over all columns then confirms the stretch, or names the columns to redo it with.
    """
    n_columns, n_rows = columns.shape
    if n_columns == 0 or max_active == 0:
        return
    path = _Homotopy(columns, response, min(max_active, n_columns, n_rows))
    correlations = columns @ response
    path.penalty = float(np.abs(correlations).max())
    while not path.finished:
        working, target = _screen(correlations, path, n_rows)
        start = path.position()
        while True:
            knots = path.follow(working, correlations[working], target)
            if len(working) == n_columns:
                yield from knots
                return
            stretch = list(knots)
            reached = columns @ path.residual()
            violators = np.flatnonzero(np.abs(reached) > path.penalty * (1 + _TIE) + 1e-13)
            missed = np.setdiff1d(violators, working, assume_unique=True)
            if not len(missed):
                break
            working = np.union1d(working, missed)
            path.return_to(*start)
        correlations = reached
        yield from stretch


def _screen(correlations: Floats, path: "_Homotopy", n_rows: int) -> tuple[Ints, float]:
    """The columns to work on, and the penalty down to which they will probably do."""
    count = 500 + 4 * path.size
    if len(correlations) <= 2 * count or len(correlations) * n_rows <= 2**19:
        return np.arange(len(correlations)), 0.0
    strengths = np.abs(correlations)
    cut = float(np.partition(strengths, -count)[-count])
    working = np.union1d(np.flatnonzero(strengths >= cut * (1 - _TIE)), path.active)
    return working, min(0.25 * path.penalty + 0.75 * cut, 0.95 * path.penalty)


class _Homotopy:
    """The lasso solution at `penalty`: least squares on the active set, shrunk along the signs."""

    def __init__(self, columns: Floats, response: Floats, max_active: int) -> None:
        self.columns, self.response, self.max_active = columns, response, max_active
        self.unit_rows = frozen(np.ones(len(response)))
        self.basis = empty_basis(max_active, len(response))
        self.signs = np.zeros(max_active + 1)
        # Exact ties can make the path cycle.
        self.return_to(np.empty(0, dtype=np.int64), np.empty(0), np.inf, 10 * max_active + 50)

    @property
    def active(self) -> Ints:
        return self.basis.members[: self.size]

    @property
    def finished(self) -> bool:
        return self.steps_left <= 0 or self.penalty <= 1e-3 * np.sqrt(RSS_FLOOR)

    def position(self) -> tuple[Ints, Floats, float, int]:
        return self.active.copy(), self.signs[: self.size].copy(), self.penalty, self.steps_left

    def return_to(self, active: Ints, signs: Floats, penalty: float, steps_left: int) -> None:
        self.basis.members[: len(active)] = active
        self.size = rebuild(self.basis, len(active), self.columns, self.response, self.unit_rows)
        self.signs[: self.size] = signs[np.isin(active, self.active)]
        self.penalty, self.steps_left = penalty, steps_left

    def residual(self) -> Floats:
        return self.basis.residual[: len(self.response)] + self.penalty * self._direction()[1]

    def follow(self, working: Ints, correlations: Floats, target: float) -> Iterator[Knot]:
        """Lower the penalty to `target`, letting only the `working` columns enter."""
        columns = self.columns if len(working) == len(self.columns) else self.columns[working]
        barred = np.isin(working, self.active)
        while not self.finished:
            self.steps_left -= 1
            shrinkage, direction = self._direction()
            slopes = columns @ direction
            entering, to_entry = self._next_entry(correlations, slopes, barred)
            leaving, to_exit = self._next_exit(shrinkage)
            step = min(to_entry, to_exit)
            at_target = step >= (self.penalty - target) * (1 - _TIE)
            if at_target:
                step = self.penalty - target
            self.penalty -= step
            if at_target and target > 0:
                return
            correlations -= step * slopes
            residual = self.basis.residual
            rss = residual @ residual + self.penalty**2 * (shrinkage @ shrinkage)
            yield Knot(self.active.copy(), float(rss))
            if at_target:
                return
            if to_exit < to_entry:
                barred[np.searchsorted(working, self.active[leaving])] = False
                self._leave(leaving)
            else:
                barred[entering] = True
                self._enter(int(working[entering]), np.sign(correlations[entering]))

    def _direction(self) -> tuple[Floats, Floats]:
        """The residual per unit of penalty, along the axes and as a vector."""
        size = self.size
        shrinkage = self.signs[:size] @ self.basis.inverse[:size, :size]
        return shrinkage, shrinkage @ self.basis.axes[:size, : len(self.response)]

    def _next_entry(
        self, correlations: Floats, slopes: Floats, barred: np.ndarray
    ) -> tuple[int, float]:
        """The first column whose correlation reaches the penalty, and the step until it does."""
        # At penalty t the correlation is at_zero + t * slope, and can meet only t * sign(at_zero).
        at_zero = correlations - self.penalty * slopes
        closing = 1 - np.sign(at_zero) * slopes
        closing[barred | (closing <= _TIE)] = np.inf
        meets_at = np.abs(at_zero) / closing
        first = int(np.argmax(meets_at >= meets_at.max() * (1 - _TIE)))
        return first, max(self.penalty - meets_at[first], 0.0)

    def _next_exit(self, shrinkage: Floats) -> tuple[int, float]:
        """The first coefficient to reach zero, and the step until it does."""
        if not self.size:
            return 0, np.inf
        inverse, signs = self.basis.inverse[: self.size, : self.size], self.signs[: self.size]
        growth = signs * (inverse @ shrinkage)
        magnitudes = signs * (inverse @ self.basis.scores[: self.size]) - self.penalty * growth
        steps = np.divide(magnitudes, -growth, out=np.full(self.size, np.inf), where=growth < -_TIE)
        first = int(steps.argmin())
        return first, max(steps[first], 0.0)

    def _enter(self, column: int, sign: float) -> None:
        if self.size == self.max_active:
            self.steps_left = 0
            return
        squared_norm = load(self.basis, self.size, self.columns, column, self.unit_rows)
        self.signs[self.size] = sign
        self.size += append(self.basis, self.size, column, squared_norm)

    def _leave(self, position: int) -> None:
        remove(self.basis, self.size, position)
        self.size -= 1
        self.signs[position] = self.signs[self.size]
