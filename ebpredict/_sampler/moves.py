"""The Markov moves: add, delete and swap, shifts of the background level, and jumps.

A step first picks a superset U of the current set S. With probability DELETE_SHARE, U is S;
otherwise U is S plus a column j drawn with probability q[j]. The next state is then drawn from
U and its subsets with one column fewer, each in proportion to

    w(state) * P(picking U from that state).

The second factor is the Hastings correction, and makes the step reversible for any fixed q. One
projection of column j prices adding it and swapping it for every member at once, so a column
finds the member that it is correlated with unaided.
"""

import math
from typing import NamedTuple

import numpy as np

from ebpredict._model.log_posterior import (
    RSS_FLOOR,
    LogPosterior,
    count_prior,
    log_marginal_likelihood,
)
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled, inlined, subroutine
from ebpredict._numerics.least_squares import (
    CORRELATION,
    DEPENDENCE_TOLERANCE,
    REMAINDER,
    RSS,
    SQUARED_NORM,
    Fit,
    Problem,
    append,
    load,
    rebuild,
    remove,
    settle,
)
from ebpredict._numerics.simd import (
    SIMD_WIDTH,
    exp,
    filled,
    get,
    larger,
    largest,
    log,
    put,
    total,
    where_above,
)
from ebpredict._numerics.variates import Stream, uniform
from ebpredict._sampler.draws import Draws, record
from ebpredict._sampler.mode_cache import ModeCache, propose_jump
from ebpredict._sampler.proposal import DELETE_SHARE, EntryOdds, Proposal

# Updates between fresh factorisations, which bound the rounding drift.
_UPDATES_PER_REBUILD = 500


class Workspace(NamedTuple):
    """Entries for each member."""

    options: Floats  # the odds of dropping it
    hastings: Floats  # the log Hastings factor of dropping it
    exits: Floats  # that, less its log prior weight; -inf past the last member
    marks: Floats  # 1 for an outlier's indicator
    previous: Ints

    @classmethod
    def beside(cls, fit: Fit) -> "Workspace":
        return cls._make((*np.zeros((4, len(fit.members))), np.empty_like(fit.members)))


class TuningRecord(NamedTuple):
    """What the steps write, for the proposal to learn from."""

    entry_odds: EntryOdds
    modes: ModeCache


@compiled
def run_steps(
    log_posterior: LogPosterior,
    problem: Problem,
    proposal: Proposal,
    fit: Fit,
    size: int,
    level: int,
    steps_per_draw: int,
    stream: Stream,
    work: Workspace,
    draws: Draws,
    tuning: TuningRecord,
) -> tuple[int, int]:
    """Step on from `fit.members[:size]`, for as long as `draws` has room.

    Returns the numbers of draws made and of changes to the set.
    """
    members, n_levels = fit.members, len(problem.row_weights)
    # A literal 0 would make numba compile the callees twice.
    accepted = written = draw = step = n_outliers = zero = size - size
    # A move leaves its state in `fit`, where it stays if it is valid and outweighs `bar`.
    new_size, new_level, threshold = size, level, -math.inf
    changed = stale = valid = True
    evidence = current = 0.0
    while True:
        if changed:
            if stale:
                rank = rebuild(problem, fit, zero, new_size, new_level)
                valid, new_size = valid and rank == new_size, rank
            valid = settle(fit, new_size) and valid
            n_outliers, current = _review(
                log_posterior, proposal.log_hastings, members, new_size, work
            )
            evidence = log_marginal_likelihood(log_posterior, new_level, new_size, fit.sums[RSS])
            current += evidence
            changed = stale = threshold > -math.inf and not (valid and current > threshold)
            if changed:
                _copy(work.previous, members, size)
                new_size, new_level, threshold = size, level, -math.inf
                continue
            size, level = new_size, new_level

        if step == steps_per_draw:
            written = record(draws, draw, written, fit, size, level, current)
            draw, step = draw + 1, zero
            if draw == len(draws.sizes) or written + log_posterior.max_size > len(draws.members):
                return draw, accepted
        step += 1

        kind, chance, valid = uniform(stream), uniform(stream), True
        if kind < proposal.jumps.share:
            _copy(members, work.previous, size)
            new_size, new_level, threshold = propose_jump(
                proposal.jumps, tuning.modes, stream, members, size, level, current
            )
            changed = stale = threshold < math.inf
            threshold += math.log(chance)
            continue
        if kind < proposal.jumps.share + proposal.shift_share:
            # Mostly to a neighbour, at times anywhere; both are symmetric on the cycle of levels.
            shift = int(uniform(stream) * (3 * n_levels - 1)) + 1
            if shift >= n_levels:
                shift = 1 if shift < 2 * n_levels else n_levels - 1
            _copy(members, work.previous, size)
            new_level, threshold = (level + shift) % n_levels, current + math.log(chance)
            changed = stale = True
            continue

        pick, column = (uniform(stream) - DELETE_SHARE) / (1 - DELETE_SHARE), zero - 1
        if pick >= 0 and len(proposal.column_table):
            column = zero + proposal.column_table[int(pick * len(proposal.column_table))]
            tuning.entry_odds.tries[column] += 1.0
            if _holds(members, size, column):
                tuning.entry_odds.totals[column] += 1.0
                continue
            load(problem, fit, size, level, column)
        hastings = proposal.log_hastings[column] if column >= 0 else 0.0
        choice, mean_odds = _choose(
            log_posterior, fit, size, level, n_outliers, evidence, column, hastings, chance, work
        )
        if column >= 0:
            tuning.entry_odds.totals[column] += mean_odds
        if choice <= size:
            _copy(members, work.previous, size)
            if choice < size:
                remove(fit, size, choice)
                new_size -= 1
            if column >= 0:
                valid = append(problem, fit, new_size, column)
                new_size += 1
            # The set was chosen by its weight, so it need only be valid.
            accepted, threshold = accepted + 1, -1e300
            changed, stale = True, valid and accepted % _UPDATES_PER_REBUILD == 0


@subroutine
def _copy(source: Ints, target: Ints, size: int) -> None:
    for at in range(0, size, SIMD_WIDTH):
        put(target, at, get(source, at))


@subroutine
def _holds(members: Ints, size: int, column: int) -> bool:
    for member in range(size):  # noqa: SIM110 - numba has no generator expressions
        if members[member] == column:
            return True
    return False


@inlined
def _review(
    log_posterior: LogPosterior, log_hastings: Floats, members: Ints, size: int, work: Workspace
) -> tuple[int, float]:
    """Bring `work` up to date; return the number of outliers and the set's log prior."""
    n_outliers, prior = 0, 0.0
    put(work.exits, size & -SIMD_WIDTH, filled(-math.inf))
    for member in range(size):
        column = np.uint64(members[member])
        own, hastings = log_posterior.log_prior_weights[column], log_hastings[column]
        is_outlier = members[member] >= log_posterior.n_features
        work.hastings[member], work.exits[member] = hastings, hastings - own
        work.marks[member] = is_outlier
        n_outliers, prior = n_outliers + is_outlier, prior + own
    return n_outliers, prior + count_prior(log_posterior, size, n_outliers)


@inlined
def _choose(
    log_posterior: LogPosterior,
    fit: Fit,
    size: int,
    level: int,
    n_outliers: int,
    evidence: float,
    column: int,
    hastings: float,
    chance: float,
    work: Workspace,
) -> tuple[int, float]:
    """Draw a member to drop, `size` to add the loaded column, or `size + 1` to stay.

    A column of -1 offers deletions alone. Also returns the column's merit: its best odds against
    the heavier of the current set and the set that it would join, capped at 1.
    """
    rss, remainder, correlation = fit.sums[RSS], fit.sums[REMAINDER], fit.sums[CORRELATION]
    offset = log_posterior.rss_offsets[level]
    smallest = DEPENDENCE_TOLERANCE * fit.sums[SQUARED_NORM]
    here, now = count_prior(log_posterior, size, n_outliers), offset + max(rss, RSS_FLOOR)
    outliers_after, fewer = n_outliers + (column >= log_posterior.n_features), max(size - 1, 0)
    # Log odds against staying, if the RSS did not change.
    shrinking = log_marginal_likelihood(log_posterior, level, fewer, rss) - evidence - here
    size_after, gain, adding = fewer, shrinking, -math.inf
    if column >= 0:
        size_after, gain = size, log_posterior.log_prior_weights[column] - hastings - here
        if size < log_posterior.max_size and remainder > smallest:
            adding = log_marginal_likelihood(
                log_posterior, level, size + 1, rss - correlation**2 / remainder
            )
            adding += gain - evidence + count_prior(log_posterior, size + 1, outliers_after)
    else:
        remainder = math.inf
    for_feature = gain + count_prior(log_posterior, size_after, min(outliers_after, size_after))
    for_outlier = gain + count_prior(log_posterior, size_after, max(outliers_after - 1, 0))
    saving = shrinking + count_prior(log_posterior, fewer, min(n_outliers, fewer))
    power, slope = log_posterior.powers[size_after], log_posterior.slopes[level]

    tops = entry_odds = filled(-math.inf)
    for at in range(0, size, SIMD_WIDTH):
        # Dropping a member hands its own direction back to both the residual and the column.
        coefs, overlaps = get(fit.coefs, at), get(fit.overlaps, at)
        deflations = 1.0 / larger(get(fit.inflations, at), 1e-100)
        losses = coefs * coefs * deflations
        freed = remainder + overlaps * overlaps * deflations
        along = correlation + overlaps * coefs * deflations
        misfits = offset + larger(rss + losses - along * along / freed, RSS_FLOOR)
        odds = where_above(get(work.marks, at), 0.0, for_outlier, for_feature) + get(work.exits, at)
        odds = odds - power * log(misfits * (1 / now)) - slope * (misfits - now)
        odds = where_above(freed, smallest, odds, -math.inf)
        put(work.options, at, odds)
        surplus = larger(saving - (power / now + slope) * losses, 0.0)
        tops, entry_odds = (
            larger(odds, tops),
            larger(odds - get(work.hastings, at) - surplus, entry_odds),
        )

    top = max(largest(tops), adding)
    mean_odds = math.exp(min(max(largest(entry_odds), adding) + hastings, 0.0))
    # Mostly the options together are too unlikely, and need not be added up. The polynomial is
    # below exp(-top).
    if top < 0 and chance * (1 + top * (0.5 * top - 1 - top * top / 6)) > size + 1:
        return size + 1, mean_odds
    top, sums = max(top, 0.0), filled(0.0)
    for at in range(0, size, SIMD_WIDTH):
        put(work.options, at, exp(get(work.options, at) - top))
        sums = sums + get(work.options, at)
    work.options[size] = math.exp(adding - top)
    left = chance * (total(sums) + work.options[size] + math.exp(-top))
    for option in range(size + 1):
        left -= work.options[option]
        if left < 0:
            return option, mean_odds
    return size + 1, mean_odds
