"""The chains' starting configurations, which lie in different modes if there are several."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ebpredict._model.pilot import Pilot
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled
from ebpredict._numerics.least_squares import RSS, Fit, remove, settle
from ebpredict._numerics.subsets import fit_subset, fit_subsets
from ebpredict._sampler.draws import State
from ebpredict._sampler.families import Families, find_families
from ebpredict._sampler.kernel import Kernel
from ebpredict._sampler.lost_signals import PROBABLY_LOST, SUSPECT, LossCheck
from ebpredict._sampler.propagation import rank_columns
from ebpredict._sampler.sign_search import WALKS, supports_by_signs

# The searches cost rows² × columns, and the second needs a table of the columns' products.
_SEARCH_WORK, _MOST_TABULATED = 2e8, 2500
_SEARCH_SIZE_PER_ROW = 0.6
# In narrower data, expectation propagation finds all that the sign search can.
_LEAST_COLUMNS_PER_ROW = 2.5
# A start is dropped if its log posterior mass is this far below the best one's.
_HOPELESS = 7.0


class Start(NamedTuple):
    members: Ints  # the most useful first
    log_probability: float
    variance: float
    level: int = 0


def starting_states(
    kernel: Kernel,
    pilot: Pilot,
    n_chains: int,
    check: LossCheck | None = None,
    known: Ints | None = None,
) -> tuple[list[State], Families]:
    """Return a start for each chain, the most probable first, and the families of their columns.

    The starts are the lasso's active sets and any `known` one, pruned. If `check` suspects that
    these miss signals, other searches add to them. The last chain starts at the ridge term alone,
    if that fits well.
    """
    log_posterior, problem = kernel.log_posterior, kernel.problem
    starts = [
        start for active in (pilot.active, pilot.last_active) for start in prune(kernel, active)
    ]
    if known is not None and len(known):
        starts += prune(kernel, known)
    if check is not None:
        starts += _search(kernel, check, max(starts, key=_by_probability))
    # The leading feature may be a summary of others, which then form a mode of their own.
    leader = max(starts, key=_by_probability).members[:1]
    starts += prune(kernel, np.setdiff1d(pilot.last_active, leader, assume_unique=True))

    distinct = {frozenset(start.members.tolist()): start for start in starts}
    starts = sorted(distinct.values(), key=_by_probability, reverse=True)
    families = find_families(log_posterior, problem, [start.members for start in starts])
    chosen = list(islice(cycle(_with_mass(starts, families)), n_chains))
    # Many small effects can explain what a few large ones do, and no one move leads between them.
    dense, rival = _without_features(kernel), starts[0].log_probability - _HOPELESS
    if dense.level and n_chains == 1:
        rival = starts[0].log_probability + _gain_from_ridge_term(kernel, starts[0].members)
    if dense.level and dense.log_probability > rival:
        chosen[-1] = dense
    return [State(own.members, own.level) for own in chosen], families


def prune(kernel: Kernel, members: Ints) -> list[Start]:
    """Return the two highest local maxima of the posterior along a backward elimination."""
    fit, size = fit_subset(kernel.problem, members)
    order, rss = np.empty(size, dtype=np.int64), np.empty(size + 1)
    _eliminate(fit, size, order, rss)
    log_probabilities = kernel.log_posterior.of_nested(order, rss)
    log_probabilities = np.where(np.isnan(log_probabilities), -np.inf, log_probabilities.round(4))
    padded = np.r_[-np.inf, log_probabilities, -np.inf]
    peaks = np.flatnonzero((log_probabilities > padded[:-2]) & (log_probabilities >= padded[2:]))
    return [
        Start(order[:peak], log_probabilities[peak], rss[peak] / max(kernel.dof - peak, 1))
        for peak in peaks[np.argsort(-log_probabilities[peaks], kind="stable")[:2]]
    ]


def _without_features(kernel: Kernel) -> Start:
    """Return the empty configuration, at its most probable ridge level."""
    log_posterior, rss = (
        kernel.log_posterior,
        kernel.problem.row_weights @ kernel.problem.response**2,
    )
    fits = log_posterior.fit_terms(0, rss, np.arange(len(rss)))
    logs = (fits + log_posterior.count_priors[:, 0].sum()).round(4)
    level = int(logs.argmax())
    return Start(np.empty(0, dtype=np.int64), logs[level], rss[level] / kernel.dof, level)


def _gain_from_ridge_term(kernel: Kernel, members: Ints) -> float:
    """Return how much higher a configuration's log posterior is at its best level than at 0."""
    levels = np.arange(len(kernel.problem.row_weights))
    sizes, repeated = np.full(len(levels), len(members)), np.tile(members, len(levels))
    rss = fit_subsets(kernel.problem, sizes, 0 * sizes, repeated, levels)[2]
    fits = kernel.log_posterior.fit_terms(sizes, rss, levels)
    return float(fits.max() - fits[0])


def _search(kernel: Kernel, check: LossCheck, best: Start) -> list[Start]:
    """Return starts from methods that find more signals than the lasso, if `best` fits poorly."""
    n_columns, n_rows = kernel.problem.columns.shape
    if n_rows**2 * n_columns > _SEARCH_WORK or check.score(best.variance) < SUSPECT:
        return []
    columns, response = kernel.problem.columns.take(slice(None)), kernel.problem.response
    ranking = rank_columns(columns, response, kernel.dof)
    found = prune(kernel, ranking[: int(_SEARCH_SIZE_PER_ROW * kernel.dof)])
    supports = supports_by_signs(columns, response, kernel.dof)
    # Each further walk needs a higher score for missed signals.
    least_scores = np.linspace(SUSPECT, PROBABLY_LOST, len(WALKS))
    for least in (
        least_scores if _LEAST_COLUMNS_PER_ROW * kernel.dof < n_columns <= _MOST_TABULATED else ()
    ):
        if check.score(max([best, *found], key=_by_probability).variance) < least:
            break
        found += prune(kernel, next(supports))
    return found


def _with_mass(starts: Sequence[Start], families: Families) -> list[Start]:
    """Return the starts of non-negligible mass, the largest first, with one for each mode."""
    log_sizes = families.log_sizes()
    by_mode = {frozenset(families.heads[s.members].tolist()): s for s in reversed(starts)}
    modes = list(reversed(by_mode.values()))
    masses = np.array([s.log_probability + log_sizes[s.members].sum() for s in modes]).round(4)
    order = np.argsort(-masses, kind="stable")
    return [modes[mode] for mode in order if masses[mode] > starts[0].log_probability - _HOPELESS]


def _by_probability(start: Start) -> float:
    return start.log_probability


@compiled
def _eliminate(fit: Fit, size: int, order: Ints, rss: Floats) -> None:
    """Run backward elimination, writing the members into `order` with the last to go first.

    `rss[s]` receives the RSS of `order[:s]`, or NaN if those columns are collinear.
    """
    for left in range(size, -1, -1):
        independent = settle(fit, left)
        rss[left] = fit.sums[RSS] if independent else np.nan
        weakest, least = left - left, np.inf
        for member in range(left):
            loss = fit.coefs[member] * fit.coefs[member] / fit.inflations[member]
            if loss < least:
                weakest, least = member, loss
        if left:
            order[left - 1] = fit.members[weakest]
            remove(fit, left, weakest)
