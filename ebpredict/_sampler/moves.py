"""The Markov kernel: add, delete and swap moves, and moves between background levels.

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

from ebpredict._model.gaussian import Posterior, log_weight
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled, subroutine
from ebpredict._numerics.least_squares import (
    DEPENDENCE_TOLERANCE,
    Basis,
    append,
    dot,
    load,
    rebuild,
    remove,
    solve,
)
from ebpredict._sampler.landmarks import Landmarks, is_landmark, key_of, offer, visit

DELETE_SHARE = 0.25
# Codes in a list of moves, beside column numbers. DELETE - k shifts the level by k, cyclically,
# and JUMP - k goes to the landmark in slot k, from any landmark.
DELETE = -1
JUMP = -1000
# Updates between fresh factorisations, which bound the rounding drift.
_UPDATES_PER_REBUILD = 500
# Options this far below the best one are beyond the resolution of a uniform variate.
_NEGLIGIBLE = -37.0


class Script(NamedTuple):
    """The randomness for a run of steps."""

    moves: Ints
    uniforms: Floats
    log_hastings: Floats  # by column: log of P(propose it) / DELETE_SHARE
    landmarks: Landmarks
    steps_per_draw: int


class Workspace(NamedTuple):
    """Arrays with one entry per member of the current set."""

    coefs: Floats
    variances: Floats
    deletion_odds: Floats  # log w(S without the member) - log w(S)
    options: Floats  # and one more, for adding
    previous: Ints


class Record(NamedTuple):
    """Where the draws go. `members` and `coefs` are ragged."""

    keys: Ints
    sizes: Ints
    levels: Ints
    rss: Floats
    log_weights: Floats
    members: Ints
    coefs: Floats
    merits: Floats  # by step: roughly, the proposed column's chance of belonging
    landmarks: Landmarks


@compiled
def run_steps(
    posterior: Posterior,
    script: Script,
    basis: Basis,
    size: int,
    level: int,
    work: Workspace,
    record: Record,
) -> tuple[int, int]:
    """Run the script from `basis.members[:size]`, for as long as the record has room.

    Returns the numbers of draws made and of changes to the set.
    """
    columns, response, row_scales = posterior.columns, posterior.response, posterior.row_scales
    size = rebuild(basis, size, columns, response, row_scales[level])
    current = _settle(posterior, basis, size, level, work)
    key, weight = _note(posterior, basis, size, level, current, record.landmarks)
    accepted = written = 0
    for draw in range(len(record.sizes)):
        for step in range(draw * script.steps_per_draw, (draw + 1) * script.steps_per_draw):
            move, uniform = script.moves[step], script.uniforms[step]
            # A set is chosen by its weight, so only a change of level has a bar left to clear.
            new_size, new_level, bar, squared_norm = size, level, -math.inf, 0.0
            if move < DELETE:
                if move <= JUMP and not is_landmark(script.landmarks, key):
                    continue
                _copy(basis.members, work.previous, size)
                if move <= JUMP:
                    new_size, new_level = visit(script.landmarks, JUMP - move, basis.members)
                else:
                    new_level = (level + DELETE - move) % len(row_scales)
                    bar = current + math.log(uniform)
                rank = rebuild(basis, new_size, columns, response, row_scales[new_level])
                valid = rank == new_size
            else:
                if move == DELETE:
                    _price_deletions(script, basis, size, work)
                elif _holds(basis.members, size, move):
                    record.merits[step] = 1.0
                    continue
                else:
                    squared_norm = load(basis, size, columns, move, row_scales[level])
                    record.merits[step] = _price_entry(
                        posterior, script, basis, size, level, work, current, move, squared_norm
                    )
                choice = _choose(work.options, size, uniform)
                if choice == size + 1:
                    continue
                _copy(basis.members, work.previous, size)
                if choice < size:
                    remove(basis, size, choice)
                    new_size -= 1
                valid = move == DELETE or append(basis, new_size, move, squared_norm)
                new_size += move != DELETE

            proposed = _settle(posterior, basis, new_size, new_level, work) if valid else -math.inf
            if proposed > bar:
                size, level, current = new_size, new_level, proposed
                key, weight = _note(posterior, basis, size, level, current, record.landmarks)
                accepted += move >= DELETE
                if move < DELETE or accepted % _UPDATES_PER_REBUILD:
                    continue
            else:
                _copy(work.previous, basis.members, size)
            size = rebuild(basis, size, columns, response, row_scales[level])
            current = _settle(posterior, basis, size, level, work)

        record.keys[draw], record.log_weights[draw] = key, weight
        record.sizes[draw], record.levels[draw] = size, level
        record.rss[draw] = dot(basis.residual, basis.residual)
        for member in range(size):
            record.members[written] = basis.members[member]
            record.coefs[written] = work.coefs[member]
            written += 1
        if written + posterior.max_size > len(record.members):
            return draw + 1, accepted
    return len(record.sizes), accepted


@subroutine
def _note(
    posterior: Posterior, basis: Basis, size: int, level: int, current: float, found: Landmarks
) -> tuple[int, float]:
    """Offer the state as a landmark; return its key, and its log w with the prior weights."""
    weight = current
    for member in range(size):
        weight += posterior.log_prior_weights[basis.members[member]]
    key = key_of(basis.members, size, level)
    offer(found, key, basis.members, size, level, weight)
    return key, weight


@subroutine
def _copy(source: Ints, target: Ints, size: int) -> None:
    for member in range(size):
        target[member] = source[member]


@subroutine
def _holds(members: Ints, size: int, column: int) -> bool:
    for member in range(size):  # noqa: SIM110 - numba has no generator expressions
        if members[member] == column:
            return True
    return False


@subroutine
def _settle(posterior: Posterior, basis: Basis, size: int, level: int, work: Workspace) -> float:
    """Bring `work` up to date with the basis; return log w without the prior weights."""
    independent = solve(basis, size, work.coefs, work.variances)
    rss = dot(basis.residual, basis.residual)
    current = log_weight(posterior, level, size, rss)
    for member in range(size):
        coef = work.coefs[member]
        work.deletion_odds[member] = (
            log_weight(posterior, level, size - 1, rss + coef * coef / work.variances[member])
            - current
            - posterior.log_prior_weights[basis.members[member]]
        )
    return current if independent else -math.inf


@subroutine
def _price_deletions(script: Script, basis: Basis, size: int, work: Workspace) -> None:
    """Fill `options` with the log odds, against staying, of dropping each member."""
    for member in range(size):
        hastings = script.log_hastings[basis.members[member]]
        work.options[member] = work.deletion_odds[member] + hastings
    work.options[size] = -math.inf


@subroutine
def _price_entry(
    posterior: Posterior,
    script: Script,
    basis: Basis,
    size: int,
    level: int,
    work: Workspace,
    current: float,
    column: int,
    squared_norm: float,
) -> float:
    """Fill `options` with the log odds, against staying, of each swap and of adding.

    Returns the loaded column's merit: its best odds against the heavier of the current set and
    the set that it would join, capped at 1.
    """
    coordinates, inverse, options = basis.coordinates, basis.inverse, work.options
    smallest = DEPENDENCE_TOLERANCE * squared_norm
    remainder = squared_norm
    for axis in range(size):
        remainder -= coordinates[axis] * coordinates[axis]
    rss = correlation = 0.0
    for row in range(len(basis.residual)):
        rss += basis.residual[row] * basis.residual[row]
        correlation += basis.residual[row] * basis.vector[row]
    gain = posterior.log_prior_weights[column] - current
    merit = -math.inf

    for member in range(size):
        # Dropping a member hands its own direction back to both the residual and the column.
        overlap = 0.0
        for axis in range(size):
            overlap += inverse[member, axis] * coordinates[axis]
        coef, precision = work.coefs[member], 1.0 / work.variances[member]
        freed = remainder + overlap * overlap * precision
        options[member] = -math.inf
        if freed > smallest:
            along = correlation + overlap * coef * precision
            swapped_rss = rss + coef * coef * precision - along * along / freed
            leaving = basis.members[member]
            odds = log_weight(posterior, level, size, swapped_rss)
            odds += gain - posterior.log_prior_weights[leaving]
            merit = max(merit, odds - max(work.deletion_odds[member], 0.0))
            options[member] = odds + script.log_hastings[leaving] - script.log_hastings[column]
    options[size] = -math.inf
    if size < posterior.max_size and remainder > smallest:
        added_rss = rss - correlation * correlation / remainder
        odds = log_weight(posterior, level, size + 1, added_rss) + gain
        merit = max(merit, odds)
        options[size] = odds - script.log_hastings[column]
    return math.exp(min(merit, 0.0))


@subroutine
def _choose(options: Floats, size: int, uniform: float) -> int:
    """Draw a member to drop, `size` to add, or `size + 1` to stay. Overwrites `options`."""
    top = 0.0
    for option in range(size + 1):
        top = max(top, options[option])
    total = 0.0
    for option in range(size + 1):
        if options[option] - top > _NEGLIGIBLE:
            total += math.exp(options[option] - top)
        options[option] = total
    threshold = uniform * (total + math.exp(-top))
    for option in range(size + 1):
        if options[option] >= threshold:
            return option
    return size + 1
