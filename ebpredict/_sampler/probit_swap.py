"""A swap of one feature for another in the probit model, with the latent z integrated out.

Where the classes lie far apart, z follows the selected feature so closely that no move given z can
replace that feature, although others separate the classes as well. This move draws the coefficients
and the ridge term given z, and then forgets z. The new feature takes the old one's coefficient, and
Metropolis-Hastings accepts it by the probit likelihood. If one is accepted, z is drawn afresh.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from ebpredict._model.probit import Latent
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import fetch
from ebpredict._numerics.compile import refrozen, subroutine
from ebpredict._numerics.least_squares import Fit, Problem, rebuild
from ebpredict._numerics.variates import Stream, normal_above, uniform

# The column whose correlation with the labels has the rank r is proposed as 1 / (r + this).
_RANK_OFFSET, _SLOTS_PER_COLUMN = 5, 8
# Neither column may have less than this share of its squared norm apart from the other members.
_LEAST_REMAINDER = 1e-6
# Beyond this margin, a row's log likelihood is 0 to nine digits.
_CERTAIN_MARGIN = 6.0
# Rows of the scratch array.
N_SCRATCH = 7
_COLUMN, _FITTED, _CHANGE, _MEANS, _PROPOSED, _COEFS, _PRODUCTS = range(N_SCRATCH)


class SwapProposal(NamedTuple):
    table: Ints  # a uniform draw from this is the proposed column
    log_odds: Floats  # by column: the log of its prior weight over its probability in the table

    @classmethod
    def of(cls, problem: Problem, log_prior_weights: Floats) -> "SwapProposal":
        """Favour the columns that are most correlated with the response of `problem`."""
        strengths = np.abs(problem.columns.times(problem.response)).round(9)
        shares = 1 / (rankdata(-strengths) + _RANK_OFFSET)
        counts = 1 + np.floor(_SLOTS_PER_COLUMN * len(shares) * shares / shares.sum()).astype(int)
        table = np.repeat(np.arange(len(counts), dtype=np.int64), counts)
        return refrozen(cls(table, log_prior_weights - np.log(counts)))


@subroutine
def swap_features(
    problem: Problem,
    latent: Latent,
    proposal: SwapProposal,
    fit: Fit,
    size: int,
    level: int,
    slab: float,
    n_tries: int,
    stream: Stream,
    z: Floats,
    along: Floats,
    scratch: Floats,
) -> None:
    """Try `n_tries` swaps. `fit.scores` and `along` must be those of z, and are not kept so."""
    _draw_parameters(latent, fit, size, level, slab, stream, along, scratch)
    coefs, means, proposed = scratch[_COEFS], scratch[_MEANS], scratch[_PROPOSED]
    current, moved = 0.0, False
    for row in range(len(latent.counts)):
        current += _log_likelihood(latent, row, means[row])
    for _ in range(n_tries):
        position = int(uniform(stream) * size)
        column = proposal.table[int(uniform(stream) * len(proposal.table))]
        sign, log_ratio = _prior_ratio(problem, fit, size, level, slab, position, column, scratch)
        log_ratio += proposal.log_odds[column] - proposal.log_odds[fit.members[position]]
        # No row can raise the log likelihood, so a poor proposal is rejected after a few rows.
        threshold, total = current - log_ratio + math.log(uniform(stream)), 0.0
        for row in range(len(latent.counts)):
            if not total > threshold:
                break
            proposed[row] = means[row] + _in_row(latent, row, scratch[_CHANGE])
            total += _log_likelihood(latent, row, proposed[row])
        if total > threshold:
            current, moved, fit.members[position] = total, True, column
            coefs[position] *= sign
            for row in range(len(latent.counts)):
                means[row] = proposed[row]
            for entry in range(len(problem.response)):
                scratch[_FITTED, entry] += scratch[_CHANGE, entry]
            rebuild(problem, fit, size - size, size, level)
    if moved:
        _draw_latent(latent, means, stream, z)


@subroutine
def _draw_parameters(
    latent: Latent,
    fit: Fit,
    size: int,
    level: int,
    slab: float,
    stream: Stream,
    along: Floats,
    scratch: Floats,
) -> None:
    """Draw β, the ridge term and the fixed effects given z. Keep β, X_S β and the rows' means."""
    kept, fitted, drawn = slab / (1 + slab), scratch[_FITTED], scratch[_PRODUCTS]
    for axis in range(size):
        drawn[axis] = _normal(stream, kept * fit.scores[axis], kept)
    for entry in range(len(fitted)):
        fitted[entry] = 0.0
    for member in range(size):
        coef = 0.0
        for axis in range(size):
            coef += fit.root[member, axis] * drawn[axis]
        scratch[_COEFS, member] = coef
        for entry in range(latent.n_rotated or len(latent.counts)):
            fitted[entry] += coef * fit.held[member, entry]
    for direction in range(len(along)):
        shrinkage = latent.shrinkages[level, direction]
        residual = along[direction] - fitted[direction] * (direction < latent.n_rotated)
        drawn[direction] = _normal(stream, shrinkage * residual, shrinkage)
    for row in range(len(latent.counts)):
        mean = _in_row(latent, row, fitted)
        for direction in range(len(along)):
            mean += latent.axes[row, direction] * drawn[direction]
        scratch[_MEANS, row] = mean


@subroutine
def _prior_ratio(
    problem: Problem,
    fit: Fit,
    size: int,
    level: int,
    slab: float,
    position: int,
    column: int,
    scratch: Floats,
) -> tuple[float, float]:
    """Return the factor ±1 on the coefficient, and the log ratio of the slab's densities.

    With G = X_S'V⁻¹X_S, the density is |G|^(1/2) exp(-β'Gβ / 2g). The change in X_S β is kept.
    """
    fetch(problem.columns, column, scratch, _COLUMN + size - size)
    x, weights, products = scratch[_COLUMN], problem.row_weights[level], scratch[_PRODUCTS]
    for member in range(size):
        if fit.members[member] == column:
            return 1.0, -math.inf
        product = 0.0
        for entry in range(len(weights)):
            product += fit.held[member, entry] * weights[entry] * x[entry]
        products[member] = product
    sign, coef = math.copysign(1.0, products[position]), scratch[_COEFS, position]
    norm = growth = 0.0
    for entry in range(len(weights)):
        change = coef * (sign * x[entry] - fit.held[position, entry])
        scratch[_CHANGE, entry] = change
        norm += weights[entry] * x[entry] * x[entry]
        growth += weights[entry] * change * (change + 2 * scratch[_FITTED, entry])
    # |G| changes by the ratio of the two columns' squared residuals on the other members.
    spanned = overlap = inflation = 0.0
    for axis in range(size):
        coordinate = 0.0
        for member in range(size):
            coordinate += fit.root[member, axis] * products[member]
        spanned += coordinate * coordinate
        overlap += fit.root[position, axis] * coordinate
        inflation += fit.root[position, axis] * fit.root[position, axis]
    entering, leaving = norm - spanned + overlap * overlap / inflation, 1 / inflation
    if min(entering / norm, leaving / fit.squared_norms[position]) < _LEAST_REMAINDER:
        return sign, -math.inf
    return sign, 0.5 * (math.log(entering / leaving) - growth / slab)


@subroutine
def _normal(stream: Stream, mean: float, variance: float) -> float:
    """Return a normal variate. Negating the mean, as negating a column can, only negates it."""
    return mean + math.copysign(math.sqrt(variance), mean) * normal_above(stream, -math.inf)


@subroutine
def _in_row(latent: Latent, row: int, vector: Floats) -> float:
    """Return the value for an observation in `row`, of a vector on the design's rows."""
    total = 0.0 if latent.n_rotated else vector[row] / math.sqrt(latent.counts[row])
    for entry in range(latent.n_rotated):
        total += latent.axes[row, entry] * vector[entry]
    return total


@subroutine
def _log_likelihood(latent: Latent, row: int, mean: float) -> float:
    margin = latent.signs[row] * mean
    if margin > _CERTAIN_MARGIN:
        return 0.0
    weight = latent.counts[row] - 1 + latent.fractions[row]
    return weight * math.log(max(0.5 * math.erfc(-margin / math.sqrt(2.0)), 1e-300))


@subroutine
def _draw_latent(latent: Latent, means: Floats, stream: Stream, z: Floats) -> None:
    """Draw each z about its row's mean, truncated to its sign as in `redraw_latent`."""
    first = 0
    for row in range(len(latent.counts)):
        sign = latent.signs[row]
        for copy in range(first, first + latent.counts[row]):
            is_free = copy == first and uniform(stream) > latent.fractions[row]
            bound = -math.inf if is_free else -sign * means[row]
            z[copy] = means[row] + sign * normal_above(stream, bound)
        first += latent.counts[row]
