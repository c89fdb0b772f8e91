"""The posterior of configurations for two classes: a probit model, given its latent responses.

Each observation has a latent z = fixed effects + X_S β + ridge term + standard normal noise, whose
sign is its class. V is the covariance of z without X_S β. The *slab* is the prior β ~ N(0, g (X_S'
V⁻¹ X_S)⁻¹). With everything Gaussian integrated out, z ~ N(0, Σ). The classes say nothing of the
length of z, so that is integrated out too:

    π(S | z) ∝ π(S) × |Σ|^(-1/2) × (z' Σ⁻¹ z)^(-n/2)

This has the form of the Gaussian posterior, with an offset to the RSS that depends on z.
"""

import math
from typing import NamedTuple

import numpy as np

from ebpredict._design.design import Design
from ebpredict._model.log_posterior import LogPosterior
from ebpredict._model.prior import log_configuration_prior
from ebpredict._model.ridge import TAU_GRID, RidgeLevels
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import refrozen, subroutine
from ebpredict._numerics.least_squares import Fit
from ebpredict._numerics.variates import Stream, normal_above, uniform

# The variance that one selected feature adds to z, over that of the noise and the ridge term.
SLAB_GRID = np.geomspace(0.25, 8.0, 6)
# A slab is allowed if the selected features together add at most this much variance. The smallest
# slab is always allowed.
MOST_SIGNAL = 16.0
# The ridge term's variances. Beyond these and MOST_SIGNAL, the classes are separated in any case,
# and the chains would only mix more slowly.
PROBIT_TAUS = TAU_GRID[:8]
# The prior variances of a forced column's effect and of the intercept, in the slabs' units.
FORCED_VARIANCE, INTERCEPT_VARIANCE = 4.0, 100.0
# A z that is clear of zero is reflected about its mean, with a little noise, and stays put if that
# crosses zero. This is Adler's over-relaxation; plain draws make well separated classes crawl.
_CLEAR_MARGIN, _OVERSHOOT = 0.75, 0.9


class Latent(NamedTuple):
    """The fixed quantities that link the latent responses z to the design.

    Row i of the design stands for `counts[i]` observations, each with its own z.
    """

    signs: Floats
    counts: Ints
    fractions: Floats  # the weight of each row's first observation, above 0 and up to 1
    axes: Floats  # (rows, directions), over the observations: rotated, fixed, then random effects
    n_rotated: int  # 0 where the design keeps its own rows
    shrinkages: Floats  # (levels, directions): V⁻¹ is I - axes diag(shrinkage) axes'
    diagonals: Floats  # (levels, rows), of V⁻¹
    level_terms: Floats  # log prior and log |V|^(-1/2)
    slabs: Floats  # the values of g
    n_slabs: Ints  # by size, how many of them are allowed


def latent_counts(weights: Floats) -> Ints:
    """Return each row's number of latent responses, which is its weight rounded up."""
    return np.maximum(np.ceil(weights - 1e-9), 1).astype(np.int64)


def probit_latent(
    design: Design, signs: Floats, weights: Floats, rotation: Floats, levels: RidgeLevels
) -> Latent:
    """Build the `Latent`. The columns of `rotation` are the ridge term's eigenvectors, if any."""
    counts = latent_counts(weights)
    n, standardise = counts.sum(), design.standardise
    forced, n_flat = standardise.axes, standardise.n_flat
    # The design's rows are whitened for any random effects, so z must be as well.
    rotation = rotation - forced[n_flat:].T @ (
        (forced * np.reshape(standardise.gains, (-1, 1)))[n_flat:] @ rotation
    )
    intercept = standardise.whitening.roots[None][: standardise.centre]
    axes = np.hstack([rotation, intercept.T, forced.T]) / np.sqrt(counts)[:, None]
    fixed = np.repeat([INTERCEPT_VARIANCE, FORCED_VARIANCE], [len(intercept), n_flat])
    taus = levels.ridges * design.n_features / n
    variances = np.hstack(
        [levels.row_variances[:, : rotation.shape[1]], 1 + n * np.outer(1 + taus, fixed)]
    )
    # The length of a random effect's axis already holds its shrinkage.
    shrinkages = np.hstack([1 - 1 / variances, np.ones((len(variances), len(forced) - n_flat))])
    signals = np.outer(np.arange(min(n, design.n_features) + 1), SLAB_GRID)
    return refrozen(
        Latent(
            signs=signs,
            counts=counts,
            fractions=np.minimum(weights - counts + 1, 1.0).round(9),
            axes=axes,
            n_rotated=rotation.shape[1],
            shrinkages=shrinkages,
            diagonals=1 - shrinkages @ (axes**2).T,
            level_terms=levels.log_priors - 0.5 * np.log(variances).sum(axis=1),
            slabs=n * SLAB_GRID,
            n_slabs=np.maximum(np.sum(signals <= MOST_SIGNAL + 1e-9, axis=1), 1),
        )
    )


def probit_log_posterior(
    design: Design, latent: Latent, a: float, c: float, max_size: int, prior_weights: Floats
) -> LogPosterior:
    """Return the log posterior's tables, which `condition_on_latent` completes for each z and g."""
    count_priors = np.zeros((2, max_size + 2))
    count_priors[0] = log_configuration_prior(design.n_features, a, c, max_size, max_size + 2)
    count_priors[0, :-1] -= np.log(latent.n_slabs[: max_size + 1])
    n_levels = len(latent.level_terms)
    return LogPosterior(
        constants=np.zeros((n_levels, max_size + 1)),
        count_priors=count_priors,
        log_prior_weights=np.log(prior_weights[design.scaling.features]),
        powers=np.full(max_size + 1, 0.5 * latent.counts.sum()),
        slopes=np.zeros(n_levels),
        rss_offsets=np.zeros(n_levels),
        alpha=1.0,
        n_features=design.n_features,
        max_size=max_size,
    )


@subroutine
def project(latent: Latent, z: Floats, scale: float, along: Floats, response: Floats) -> float:
    """Multiply z by `scale`, and return z'z.

    `along` receives the coordinates of z on `latent.axes`, and `response` z on the design's rows.
    """
    # These are recomputed, since rescaling at every sweep would make a rounding error grow.
    for direction in range(len(along)):
        along[direction] = 0.0
    squares, first = 0.0, 0
    for row in range(len(latent.counts)):
        total = 0.0
        for copy in range(first, first + latent.counts[row]):
            z[copy] *= scale
            total, squares = total + z[copy], squares + z[copy] * z[copy]
        first += latent.counts[row]
        for direction in range(len(along)):
            along[direction] += total * latent.axes[row, direction]
        if latent.n_rotated == 0:
            response[row] = total / math.sqrt(latent.counts[row])
    for direction in range(latent.n_rotated):
        response[direction] = along[direction]
    return squares


@subroutine
def quadratic_forms(
    latent: Latent, level: int, squares: float, along: Floats, response: Floats
) -> tuple[float, float]:
    """Return z' V⁻¹ z, and its part in the design's rows, which is the RSS with no features.

    `squares`, `along` and `response` are the results of `project`.
    """
    whole, within = squares, 0.0
    for direction in range(len(along)):
        whole -= latent.shrinkages[level, direction] * along[direction] * along[direction]
    for row in range(len(response)):
        weight = 1 - latent.shrinkages[level, row] if latent.n_rotated else 1.0
        within += weight * response[row] * response[row]
    return whole, within


@subroutine
def condition_on_latent(
    latent: Latent,
    slab: int,
    squares: float,
    along: Floats,
    response: Floats,
    largest: int,
    constants: Floats,
    rss_offsets: Floats,
) -> None:
    """Fill in `constants` and `rss_offsets` up to size `largest`, given z and the slab's index."""
    g = latent.slabs[slab]
    kept, cost = g / (1 + g), 0.5 * math.log1p(g)
    for level in range(len(rss_offsets)):
        whole, within = quadratic_forms(latent, level, squares, along, response)
        rss_offsets[level] = whole / kept - within
        for size in range(largest + 1):
            allowed = slab < latent.n_slabs[size]
            constants[level, size] = (
                latent.level_terms[level] - size * cost if allowed else -math.inf
            )


@subroutine
def redraw_latent(
    latent: Latent,
    fit: Fit,
    size: int,
    level: int,
    slab: float,
    stream: Stream,
    z: Floats,
    along: Floats,
    loadings: Floats,
    whitened: Floats,
    tags: Ints,
    scratch: Floats,
    margins: Floats,
) -> None:
    """Draw each z from its normal distribution given the others, truncated to its class's sign.

    An observation of fractional weight f is truncated only with probability f. It then pulls on the
    fit f times as hard, as it would under the f-th power of its likelihood.

    `margins` receives each row's conditional mean over its standard deviation. `fit.scores` and
    `along` must be those of z, and are kept so. `whitened` caches V⁻¹ times each member's column
    between sweeps, and `tags` says which column and level each entry is for.
    """
    axes, shrinkages, kept = latent.axes, latent.shrinkages[level], slab / (1 + slab)
    n_rows, n_rotated = len(latent.counts), latent.n_rotated
    # Σ⁻¹ = V⁻¹ - kept × loadings' loadings, where the loadings are V⁻¹ X_S in orthonormal form.
    for member in range(size):
        tag = fit.members[member] * len(latent.shrinkages) + level
        if tags[member] == tag:
            continue
        tags[member] = tag
        for entry in range(n_rotated):
            scratch[entry] = fit.held[member, entry] * (1 - shrinkages[entry])
        for row in range(n_rows):
            total = 0.0 if n_rotated else fit.held[member, row] / math.sqrt(latent.counts[row])
            for entry in range(n_rotated):
                total += axes[row, entry] * scratch[entry]
            whitened[member, row] = total
    for axis in range(size):
        for row in range(n_rows):
            loadings[axis, row] = 0.0
        for member in range(size):
            amount = fit.root[member, axis]
            for row in range(n_rows if amount else 0):
                loadings[axis, row] += amount * whitened[member, row]

    first = 0
    for row in range(n_rows):
        diagonal, fitted = latent.diagonals[level, row], 0.0
        for axis in range(size):
            diagonal -= kept * loadings[axis, row] * loadings[axis, row]
            fitted += kept * loadings[axis, row] * fit.scores[axis]
        for direction in range(len(along)):
            fitted += shrinkages[direction] * axes[row, direction] * along[direction]
        sd, sign, moved = 1 / math.sqrt(diagonal), latent.signs[row], 0.0
        for copy in range(first, first + latent.counts[row]):
            mean = z[copy] - (z[copy] - fitted - (1 - diagonal) * moved) / diagonal
            fraction = latent.fractions[row] if copy == first else 1.0
            if fraction < 1 and uniform(stream) > fraction:
                drawn = mean + sd * normal_above(stream, -math.inf)
            elif fraction == 1 and sign * mean > _CLEAR_MARGIN * sd:
                drawn = mean - _OVERSHOOT * (z[copy] - mean)
                drawn += sd * math.sqrt(1 - _OVERSHOOT**2) * normal_above(stream, -math.inf)
                drawn = drawn if sign * drawn > 0 else z[copy]
            else:
                drawn = mean + sign * sd * normal_above(stream, -sign * mean / sd)
            moved, z[copy], margins[row] = moved + drawn - z[copy], drawn, mean / sd
        first += latent.counts[row]
        for axis in range(size):
            fit.scores[axis] += moved * loadings[axis, row]
        for direction in range(len(along)):
            along[direction] += moved * axes[row, direction]
