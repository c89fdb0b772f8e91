"""The Metropolis-Hastings moves over configurations, for any likelihood.

Martin and Tang (section 3) add or delete one feature at a time. The three moves here have the same
stationary distribution π, and each is made of a proposal, a ratio and an acceptance.

**The single-column move** picks a superset U of the current configuration S. With probability
DELETE_SHARE, U is S; otherwise U is S plus a column j drawn with probability q[j]. The next state
is drawn from U and its subsets with one column fewer, each in proportion to

    π(state) * P(picking U from that state).

The second factor is the Hastings correction, and makes the step reversible for any fixed q. One
projection of column j gives the ratios for adding it and for swapping it with every member, so a
column can replace a correlated member without a proposal that pairs the two.

**The level shift** changes the ridge term's variance, and **the jump** goes from one cached mode to
another. Both propose one state, and accept it if a uniform u is below the usual ratio:

    log u < log π(new) - baseline,    baseline = log π(old) + log q(new | old) - log q(old | new)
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
from ebpredict._sampler.mode_cache import ModeCache, jump_ratio_baseline, propose_jump, visit_mode
from ebpredict._sampler.proposal import DELETE_SHARE, EntryOdds, Proposal

# The fit is factorised afresh after this many updates, which bounds the rounding error.
_UPDATES_PER_REBUILD = 500


class Workspace(NamedTuple):
    """Scratch arrays with one entry for each member of the configuration."""

    options: Floats  # the odds of the move that drops it, against staying
    hastings: Floats  # the log Hastings factor of dropping it
    exits: Floats  # that factor, less its log prior weight; -inf past the last member
    is_outlier: Floats  # 1 for an outlier's indicator
    previous: Ints  # the members before the last proposal, to restore if it is rejected

    @classmethod
    def beside(cls, fit: Fit) -> "Workspace":
        return cls._make((*np.zeros((4, len(fit.members))), np.empty_like(fit.members)))


class TuningRecord(NamedTuple):
    """What a chain records as it runs, from which the burn-in tunes the proposal."""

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
    """Run Metropolis-Hastings from `fit.members[:size]` at `level`, until `draws` is full.

    This takes the place of steps 1 and 2 of the sampler in section 3 of Martin and Tang. Return the
    number of draws made, and the number of single-column moves accepted.
    """
    members, jumps, n_levels = fit.members, proposal.jumps, len(problem.row_weights)
    # A literal 0 would make numba compile the callees twice.
    accepted = written = draw = step = n_outliers = zero = size - size
    # A move leaves its state in `fit`, and sets the `threshold` that log π of it must exceed.
    # `stale` asks for a fresh factorisation. The start has no threshold.
    new_size, new_level, threshold = size, level, -math.inf
    changed = stale = valid = True
    likelihood = current = 0.0
    while True:
        if changed:
            # Compute log π of the proposed state, then accept it or restore the previous one.
            if stale:
                rank = rebuild(problem, fit, zero, new_size, new_level)
                valid, new_size = valid and rank == new_size, rank
            valid = settle(fit, new_size) and valid
            n_outliers, current = _refresh_workspace(
                log_posterior, proposal.log_hastings, members, new_size, work
            )
            likelihood = log_marginal_likelihood(log_posterior, new_level, new_size, fit.sums[RSS])
            current += likelihood
            changed = stale = not _accept_state(valid, current, threshold)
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

        # The jump, which is possible only from a cached mode.
        if kind < jumps.share:
            origin, log_mass = visit_mode(jumps, tuning.modes, members, size, level, current)
            if origin >= 0:
                _copy(members, work.previous, size)
                target = propose_jump(jumps, stream, members)
                new_size, new_level = jumps.modes.sizes[target], jumps.modes.levels[target]
                baseline = jump_ratio_baseline(jumps, origin, target, members, log_mass)
                threshold, changed, stale = baseline + math.log(chance), True, True
            continue

        # The level shift. Its proposal is symmetric, so the ratio's baseline is log π(old).
        if kind < jumps.share + proposal.shift_share:
            _copy(members, work.previous, size)
            new_level = _propose_level(stream, level, n_levels)
            threshold, changed, stale = current + math.log(chance), True, True
            continue

        # The single-column move: add, swap or delete.
        column = _propose_column(proposal.column_table, stream)
        if column >= 0:
            tuning.entry_odds.tries[column] += 1.0
            if _holds(members, size, column):
                tuning.entry_odds.totals[column] += 1.0
                continue
            load(problem, fit, size, level, column)
        hastings = proposal.log_hastings[column] if column >= 0 else 0.0
        adding, top, entry_odds = _column_ratios(
            log_posterior, fit, size, level, n_outliers, likelihood, column, hastings, work
        )
        if column >= 0:
            tuning.entry_odds.totals[column] += entry_odds
        choice = _accept_column_move(work.options, size, adding, top, chance)
        if choice <= size:
            _copy(members, work.previous, size)
            if choice < size:
                remove(fit, size, choice)
                new_size -= 1
            if column >= 0:
                valid = append(problem, fit, new_size, column)
                new_size += 1
            # This move is already accepted, so its state need only be valid.
            accepted, threshold = accepted + 1, -1e300
            changed, stale = True, valid and accepted % _UPDATES_PER_REBUILD == 0


@inlined
def _propose_level(stream: Stream, level: int, n_levels: int) -> int:
    """Draw another level: mostly a neighbour, at times any. Both are symmetric on their cycle."""
    shift = int(uniform(stream) * (3 * n_levels - 1)) + 1
    if shift >= n_levels:
        shift = 1 if shift < 2 * n_levels else n_levels - 1
    return (level + shift) % n_levels


@inlined
def _propose_column(column_table: np.ndarray, stream: Stream) -> int:
    """Draw a column to add or to swap in, or return -1 to propose the deletions."""
    pick = (uniform(stream) - DELETE_SHARE) / (1 - DELETE_SHARE)
    if pick >= 0 and len(column_table):
        return int(column_table[int(pick * len(column_table))])
    return -1


@inlined
def _accept_state(valid: bool, log_probability: float, threshold: float) -> bool:
    """Return whether to keep a proposed state, where `threshold` is the baseline plus log u.

    A threshold of -inf marks the start or a restored state, which is always kept.
    """
    return not threshold > -math.inf or (valid and log_probability > threshold)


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
def _refresh_workspace(
    log_posterior: LogPosterior, log_hastings: Floats, members: Ints, size: int, work: Workspace
) -> tuple[int, float]:
    """Fill `work` for a new configuration, and return its number of outliers and log prior."""
    n_outliers, prior = 0, 0.0
    put(work.exits, size & -SIMD_WIDTH, filled(-math.inf))
    for member in range(size):
        column = np.uint64(members[member])
        own, hastings = log_posterior.log_prior_weights[column], log_hastings[column]
        is_outlier = members[member] >= log_posterior.n_features
        work.hastings[member], work.exits[member] = hastings, hastings - own
        work.is_outlier[member] = is_outlier
        n_outliers, prior = n_outliers + is_outlier, prior + own
    return n_outliers, prior + count_prior(log_posterior, size, n_outliers)


@inlined
def _column_ratios(
    log_posterior: LogPosterior,
    fit: Fit,
    size: int,
    level: int,
    n_outliers: int,
    likelihood: float,
    column: int,
    hastings: float,
    work: Workspace,
) -> tuple[float, float, float]:
    """Compute the log Metropolis-Hastings ratio of each option against staying.

    `work.options` receives the ratio for swapping each member for the loaded `column`, or for
    deleting it if `column` is -1. `likelihood` is the current log marginal likelihood.

    Return the log ratio for adding the column, the largest log ratio, and the column's entry odds.
    Those tune the proposal. They are its best posterior odds, capped at 1, against the more
    probable of the current configuration and the one that it would join.
    """
    rss, remainder, correlation = fit.sums[RSS], fit.sums[REMAINDER], fit.sums[CORRELATION]
    offset = log_posterior.rss_offsets[level]
    smallest = DEPENDENCE_TOLERANCE * fit.sums[SQUARED_NORM]
    here, now = count_prior(log_posterior, size, n_outliers), offset + max(rss, RSS_FLOOR)
    outliers_after, fewer = n_outliers + (column >= log_posterior.n_features), max(size - 1, 0)
    # These are log odds against staying, before any change in the RSS is counted.
    shrinking = log_marginal_likelihood(log_posterior, level, fewer, rss) - likelihood - here
    size_after, gain, adding = fewer, shrinking, -math.inf
    if column >= 0:
        size_after, gain = size, log_posterior.log_prior_weights[column] - hastings - here
        if size < log_posterior.max_size and remainder > smallest:
            adding = log_marginal_likelihood(
                log_posterior, level, size + 1, rss - correlation**2 / remainder
            )
            adding += gain - likelihood + count_prior(log_posterior, size + 1, outliers_after)
    else:
        remainder = math.inf
    for_feature = gain + count_prior(log_posterior, size_after, min(outliers_after, size_after))
    for_outlier = gain + count_prior(log_posterior, size_after, max(outliers_after - 1, 0))
    saving = shrinking + count_prior(log_posterior, fewer, min(n_outliers, fewer))
    power, slope = log_posterior.powers[size_after], log_posterior.slopes[level]

    tops = entries = filled(-math.inf)
    for at in range(0, size, SIMD_WIDTH):
        # Dropping a member returns its own direction to both the residual and the new column.
        coefs, overlaps = get(fit.coefs, at), get(fit.overlaps, at)
        deflations = 1.0 / larger(get(fit.inflations, at), 1e-100)
        losses = coefs * coefs * deflations
        freed = remainder + overlaps * overlaps * deflations
        along = correlation + overlaps * coefs * deflations
        misfits = offset + larger(rss + losses - along * along / freed, RSS_FLOOR)
        odds = where_above(get(work.is_outlier, at), 0.0, for_outlier, for_feature) + get(
            work.exits, at
        )
        odds = odds - power * log(misfits * (1 / now)) - slope * (misfits - now)
        odds = where_above(freed, smallest, odds, -math.inf)
        put(work.options, at, odds)
        surplus = larger(saving - (power / now + slope) * losses, 0.0)
        tops = larger(odds, tops)
        entries = larger(odds - get(work.hastings, at) - surplus, entries)

    entry_odds = math.exp(min(max(largest(entries), adding) + hastings, 0.0))
    return adding, max(largest(tops), adding), entry_odds


@inlined
def _accept_column_move(
    options: Floats, size: int, adding: float, top: float, chance: float
) -> int:
    """Draw an option in proportion to its ratio, using the uniform number `chance`.

    Return the position of a member to drop, `size` to add the column, or `size + 1` to stay.
    """
    # Usually even (size + 1) exp(top) is too small to move, so the ratios need not be summed. The
    # polynomial is a lower bound on exp(-top).
    if top < 0 and chance * (1 + top * (0.5 * top - 1 - top * top / 6)) > size + 1:
        return size + 1
    top, sums = max(top, 0.0), filled(0.0)
    for at in range(0, size, SIMD_WIDTH):
        put(options, at, exp(get(options, at) - top))
        sums = sums + get(options, at)
    options[size] = math.exp(adding - top)
    left = chance * (total(sums) + options[size] + math.exp(-top))
    for option in range(size + 1):
        left -= options[option]
        if left < 0:
            return option
    return size + 1
