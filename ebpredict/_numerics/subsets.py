"""Least squares on given subsets of the columns, for callers in Python."""

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled, frozen
from ebpredict._numerics.least_squares import RSS, Fit, Problem, empty_fit, rebuild, settle
from ebpredict._numerics.triangles import row_starts


def fit_subsets(
    problem: Problem, sizes: Ints, shared: Ints, members: Ints, levels: Ints | None = None
) -> tuple[Floats, Floats, Floats]:
    """Return the coefficients, the packed factors and the RSS of each subset of the columns.

    `members` is ragged, with the lengths `sizes`. The first `shared[k]` members of subset k are
    those of the subset before, and `levels[k]` chooses its row weights. A factor is a lower
    triangle F with F'F the inverse Gram matrix, packed as `triangles` describes.
    """
    starts, length = row_starts(sizes, shared)
    coefs, factors, rss = np.zeros(len(members)), np.zeros(length), np.empty(len(sizes))
    fit = empty_fit(int(sizes.max()), len(problem.response))
    levels = np.zeros_like(sizes) if levels is None else levels
    layout = frozen(sizes), frozen(shared), frozen(levels), frozen(members), frozen(starts)
    _fill_fits(problem, fit, *layout, coefs, factors, rss)
    return coefs, factors, rss


def fit_subset(problem: Problem, members: Ints, fit: Fit | None = None) -> tuple[Fit, int]:
    """Return the fit on those `members` that are independent of earlier ones, and their number."""
    size = len(members)
    fit = empty_fit(size, len(problem.response)) if fit is None else fit
    # The factor is not wanted, so all its rows are written to the same place.
    starts, zero = frozen(np.zeros(size, dtype=np.int64)), frozen(np.array([0]))
    layout = frozen(np.array([size])), zero, zero, frozen(members.copy()), starts
    outputs = (np.empty(size), np.empty(size), np.empty(1))
    return fit, _fill_fits(problem, fit, *layout, *outputs)


@compiled
def _fill_fits(
    problem: Problem,
    fit: Fit,
    sizes: Ints,
    shared: Ints,
    levels: Ints,
    members: Ints,
    starts: Ints,
    coefs: Floats,
    factors: Floats,
    rss: Floats,
) -> int:
    first = rank = len(sizes) - len(sizes)
    intact = True
    for component in range(len(sizes)):
        size = sizes[component]
        for member in range(size):
            fit.members[member] = members[first + member]
        rank = rebuild(problem, fit, shared[component] * intact, size, levels[component])
        settle(fit, rank)
        # A nearly dependent subset can lose a member here, whose coefficient then stays zero.
        intact, kept = rank == size, 0
        for member in range(size):
            if kept < rank and fit.members[kept] == members[first + member]:
                coefs[first + member] = fit.coefs[kept]
                if member >= shared[component] and kept == member:
                    for entry in range(member + 1):
                        factors[starts[first + member] + entry] = fit.root[entry, member]
                kept += 1
        rss[component] = fit.sums[RSS]
        first += size
    return rank
