"""The lasso path, followed exactly from knot to knot.

It has no grid or convergence tolerance through which the data's units or a precise response
could leak into the result.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import AnyColumns
from ebpredict._numerics.compile import compiled, frozen
from ebpredict._numerics.least_squares import (
    RSS,
    Fit,
    Problem,
    append,
    combine_rows,
    empty_fit,
    load,
    remove,
    row_products,
    settle,
)
from ebpredict._numerics.subsets import fit_subset

# Differences below this are rounding error. As ties, they let duplicates enter in column order.
TIE = 1e-9
_LEAST_PENALTY = 1e-10
_KNOTS_PER_CALL = 12


class Knot(NamedTuple):
    active: Ints
    coefs: Floats
    rss: float


def lasso_path(columns: AnyColumns, response: Floats, max_active: int) -> Iterator[Knot]:
    """Yield the knots of the lasso path, where its linear pieces end. Columns have unit norm.

    A wide problem is solved one stretch of the path at a time, on the columns nearest to entering.
    One pass over all columns then confirms the stretch, or finds the columns to redo it with.
    """
    n_columns, n_rows = columns.shape
    if n_columns == 0 or max_active == 0:
        return
    path = _Homotopy(Problem.of(columns, response), min(max_active, n_columns, n_rows))
    correlations = columns.times(response)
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
            reached = columns.times(path.residual())
            violators = np.flatnonzero(np.abs(reached) > path.penalty * (1 + TIE) + 1e-13)
            missed = np.setdiff1d(violators, working, assume_unique=True)
            if not len(missed):
                break
            working = np.union1d(working, missed)
            path.return_to(*start)
        correlations = reached
        yield from stretch


def _screen(correlations: Floats, path: "_Homotopy", n_rows: int) -> tuple[Ints, float]:
    """Return the columns to work on, and the penalty down to which they probably suffice."""
    # Each knot reads all of these, so it is fastest if they are few enough to stay in the cache.
    count = 300 + 5 * path.size // 4 + len(correlations) // 200
    if len(correlations) <= 2 * count or len(correlations) * n_rows <= 2**18:
        return np.arange(len(correlations)), 0.0
    strengths = np.abs(correlations)
    cut = float(np.partition(strengths, -count)[-count])
    working = np.union1d(np.flatnonzero(strengths >= cut * (1 - TIE)), path.active)
    return working, min(0.25 * path.penalty + 0.75 * cut, 0.95 * path.penalty)


class _Pool(NamedTuple):
    """The columns that may enter."""

    columns: Floats
    numbers: Ints  # their indices among all columns
    correlations: Floats  # with the residual; not updated for barred columns
    slopes: Floats  # of the correlations, per unit of penalty
    barred: np.ndarray  # already active, or dependent on the active columns


class _Homotopy:
    """The lasso solution at `penalty`: b_A − penalty (X_A'X_A)⁻¹ signs, on the active set A."""

    def __init__(self, problem: Problem, max_active: int) -> None:
        self.problem, self.max_active = problem, max_active
        self.fit = empty_fit(max_active, len(problem.response))
        self.signs = np.zeros(len(self.fit.members))
        # The number of steps is capped, because exact ties can make the path cycle.
        self.return_to(np.empty(0, dtype=np.int64), np.empty(0), np.inf, 10 * max_active + 50)

    @property
    def active(self) -> Ints:
        return self.fit.members[: self.size]

    @property
    def finished(self) -> bool:
        return self.steps_left <= 0 or self.penalty <= _LEAST_PENALTY

    def position(self) -> tuple[Ints, Floats, float, int]:
        return self.active.copy(), self.signs[: self.size].copy(), self.penalty, self.steps_left

    def return_to(self, active: Ints, signs: Floats, penalty: float, steps_left: int) -> None:
        self.size = fit_subset(self.problem, active, self.fit)[1]
        self.signs[:] = 0.0
        self.signs[: self.size] = signs[np.isin(active, self.active)]
        self.penalty, self.steps_left = penalty, steps_left

    def residual(self) -> Floats:
        size, response = self.size, self.problem.response
        root = self.fit.root[:size, :size]
        coefs = self.fit.coefs[:size] - self.penalty * (root @ (self.signs[:size] @ root))
        return response - coefs @ self.fit.held[:size, : len(response)]

    def follow(self, working: Ints, correlations: Floats, target: float) -> Iterator[Knot]:
        """Lower the penalty to `target`, letting only the `working` columns enter."""
        everything = len(working) == self.problem.columns.shape[0]
        columns = frozen(self.problem.columns.take(slice(None) if everything else working))
        barred = np.isin(working, self.active)
        pool = _Pool(columns, working, correlations, np.zeros(len(working)), barred)
        scratch = np.zeros((3, max(self.fit.held.shape)))
        while not self.finished and self.penalty > target:
            actives = np.empty((_KNOTS_PER_CALL, self.max_active), dtype=np.int64)
            coefs = np.empty(actives.shape)
            sizes, rss = np.empty(_KNOTS_PER_CALL, dtype=np.int64), np.empty(_KNOTS_PER_CALL)
            state = (self.fit, self.signs, self.size, self.penalty)
            made, self.size, self.penalty, full = _advance(
                self.problem, pool, *state, target, scratch, actives, coefs, sizes, rss
            )
            self.steps_left = 0 if full else self.steps_left - made
            for knot, size in enumerate(sizes[:made]):
                yield Knot(actives[knot, :size], coefs[knot, :size], float(rss[knot]))


@compiled
def _advance(
    problem: Problem,
    pool: _Pool,
    fit: Fit,
    signs: Floats,
    size: int,
    penalty: float,
    target: float,
    scratch: Floats,
    actives: Ints,
    coefs: Floats,
    sizes: Ints,
    rss: Floats,
) -> tuple[int, int, float, bool]:
    """Follow the path for up to `len(rss)` knots, and write them to the last four arguments.

    Return the number of knots, the size of the active set, the penalty, and whether the active set
    is full.
    """
    shrinkage, growth, direction = scratch[0], scratch[1], scratch[2]
    # This is 0. A literal 0 would make numba compile the callees twice.
    level = size - size
    for knot in range(len(rss)):
        combine_rows(fit.root, size, signs, size, shrinkage)
        row_products(fit.root, size, shrinkage, size, growth)
        combine_rows(fit.held, size, growth, fit.held.shape[1], direction)

        entering, meets_at = level, 0.0
        for column in range(len(pool.slopes)):
            if pool.barred[column]:
                continue
            slope = 0.0
            for row in range(pool.columns.shape[1]):
                slope += pool.columns[column, row] * direction[row]
            pool.slopes[column] = slope
            # At penalty t the correlation is at_zero + t * slope, and meets t * sign(at_zero).
            at_zero = pool.correlations[column] - penalty * slope
            closing = 1 - math.copysign(1.0, at_zero) * slope
            earlier = abs(at_zero) * (1 - TIE) > meets_at * closing
            if earlier and closing > TIE:
                entering, meets_at = column, abs(at_zero) / closing
        step, leaving, squared_shrinkage = max(penalty - meets_at, 0.0), level - 1, 0.0
        for member in range(size):
            squared_shrinkage += shrinkage[member] * shrinkage[member]
            if signs[member] * growth[member] < -TIE:
                to_zero = max(penalty - fit.coefs[member] / growth[member], 0.0)
                if to_zero < step:
                    step, leaving = to_zero, member

        at_target = step >= (penalty - target) * (1 - TIE)
        if at_target and target > 0:
            return knot, size, target, False
        penalty = target if at_target else penalty - step
        for column in range(len(pool.slopes)):
            pool.correlations[column] -= step * pool.slopes[column]
        for member in range(size):
            actives[knot, member] = fit.members[member]
            coefs[knot, member] = fit.coefs[member] - penalty * growth[member]
        sizes[knot], rss[knot] = size, fit.sums[RSS] + penalty * penalty * squared_shrinkage
        full = leaving < 0 and size == actives.shape[1]
        if full or penalty <= _LEAST_PENALTY:
            return knot + 1, size, penalty, full

        if leaving >= 0:
            for column in range(len(pool.slopes)):
                if pool.numbers[column] == fit.members[leaving]:
                    pool.barred[column] = False
                    pool.correlations[column] = signs[leaving] * penalty
            remove(fit, size, leaving)
            size -= 1
            signs[leaving] = signs[size]
            signs[size] = 0.0
        else:
            pool.barred[entering] = True
            load(problem, fit, size, level, pool.numbers[entering])
            if append(problem, fit, size, pool.numbers[entering]):
                signs[size] = math.copysign(1.0, pool.correlations[entering])
                size += 1
        settle(fit, size)
    return len(rss), size, penalty, False
