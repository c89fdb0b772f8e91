"""Families of nearly identical columns, which can substitute for each other.

A mode with eight features that have thirty substitutes each is spread over 30⁸ configurations, all
of low probability. Counting a family as one column makes that a single state of high probability,
so that chains can be compared by it and can jump to it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ebpredict._model.log_posterior import LogPosterior
from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._numerics.least_squares import DEPENDENCE_TOLERANCE, RSS, Problem
from ebpredict._numerics.subsets import fit_subset

_LEAST_CORRELATION = 0.9
# A substitute joins a family if swapping it in lowers the log posterior by at most this much.
_MOST_LOSS = 5.0


class Families(NamedTuple):
    """A partition of the columns. Each family is a linked list that starts at its head."""

    heads: Ints
    successors: Ints  # -1 ends a list
    shares: Floats  # each column's probability within its family

    @classmethod
    def of_one(cls, n_columns: int) -> "Families":
        """Return the partition in which every column is alone."""
        return cls(np.arange(n_columns), np.full(n_columns, -1), np.ones(n_columns))

    def log_sizes(self) -> Floats:
        """Return the log of the size of each column's family."""
        return np.log(np.bincount(self.heads)[self.heads])


def find_families(log_posterior: LogPosterior, problem: Problem, sets: Sequence[Ints]) -> Families:
    """Group each member of the configurations `sets` with the columns that could replace it there.

    A column stays in the first family that it joins.
    """
    n_columns = problem.columns.shape[0]
    families, free = Families.of_one(n_columns), np.ones(n_columns, dtype=bool)
    seeds = np.unique(np.concatenate(sets))
    substitutes_of: dict[int, Ints] = {}
    for block in blocks(len(seeds), n_columns // 64, at_least=4):
        close = np.abs(problem.columns.times(problem.columns.take(seeds[block])))
        close = close >= _LEAST_CORRELATION
        substitutes_of.update(zip(seeds[block], map(np.flatnonzero, close.T), strict=True))
    for members in sets:
        for position, head in enumerate(members):
            substitutes = substitutes_of[head][free[substitutes_of[head]]]
            if not free[head] or len(substitutes) < 2:
                continue
            substitutes = np.append(head, substitutes[substitutes != head])
            odds = _replacement_odds(
                log_posterior, problem, np.delete(members, position), substitutes
            )
            kept = odds >= -_MOST_LOSS
            substitutes, shares = (
                substitutes[kept],
                np.exp(np.minimum(odds[kept], _MOST_LOSS)).round(6),
            )
            free[substitutes] = False
            families.heads[substitutes], families.shares[substitutes] = head, shares / shares.sum()
            families.successors[substitutes[:-1]] = substitutes[1:]
    return families


def _replacement_odds(
    log_posterior: LogPosterior, problem: Problem, rest: Ints, substitutes: Ints
) -> Floats:
    """Return the log posterior odds of adding each substitute to `rest`, against the first."""
    fit, size = fit_subset(problem, rest)
    held, columns = fit.held[:size, : len(problem.response)], problem.columns.take(substitutes)
    remainders = 1 - np.sum((columns @ held.T @ fit.root[:size, :size]) ** 2, axis=1)
    correlations = columns @ (problem.response - fit.coefs[:size] @ held)
    rss = fit.sums[RSS] - correlations**2 / np.maximum(remainders, DEPENDENCE_TOLERANCE)
    odds = log_posterior.fit_terms(size + 1, rss) + log_posterior.log_prior_weights[substitutes]
    odds[1:][remainders[1:] <= DEPENDENCE_TOLERANCE] = -np.inf
    return odds - odds[0]
