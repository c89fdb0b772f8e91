"""Answers about coefficients, configurations and noise, in the user's units."""

from collections import defaultdict

import numpy as np

from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import component_moments
from ebpredict._mixture.predictive import interval_tails, solve_tails, standard_components
from ebpredict._mixture.probes import coef_probes, fixed_coefs
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._numerics.arrays import Floats, Ints, blocks, offsets_of


def posterior_mean(mixture: Mixture) -> tuple[Floats, float]:
    """The coefficients and the intercept."""
    units = mixture.units
    features, probes, coef_units = coef_probes(units)
    means = coef_units * (probes.fixed @ fixed_coefs(units) + probes.free @ mixture.mean_coefs())
    coefs = np.zeros(units.n_features)
    coefs[features] = means
    centres = np.concatenate([units.forced_centres, units.centres])
    return coefs, float(units.y_centre - centres @ means)


def interval(mixture: Mixture, coverage: float) -> Floats:
    features, probes, coef_units = coef_probes(mixture.units)
    components, tails = standard_components(mixture), interval_tails(coverage)
    result = np.zeros((mixture.units.n_features, 2))
    for block in blocks(len(features), len(components.weights)):
        locations, scales = component_moments(mixture, probes.take(block), noise=False)
        ends = solve_tails(components, locations, scales, tails)
        result[features[block]] += coef_units[block, None] * ends
    return result


def sample(mixture: Mixture, n_samples: int, rng: np.random.Generator) -> Floats:
    features, probes, coef_units = coef_probes(mixture.units)
    result = np.zeros((n_samples, mixture.units.n_features))
    for draws in blocks(n_samples, len(features), at_least=256):
        parameters = draw_parameters(mixture, rng, draws.stop - draws.start)
        result[draws, features] = parameters.at(probes).T * coef_units
    return result


def configurations(mixture: Mixture, forced: Ints) -> tuple[list[Ints], Floats]:
    """The distinct sets of features, whatever their background level, heaviest first."""
    totals: dict[tuple[int, ...], float] = defaultdict(float)
    always = forced.tolist()
    for level in mixture.levels:
        features = mixture.units.features[level.selected[level.members]].tolist()
        starts = offsets_of(level.sizes).tolist()
        for start, stop, weight in zip(starts, starts[1:], level.weights.tolist(), strict=False):
            totals[tuple(sorted(features[start:stop] + always))] += weight
    ranked = sorted(totals, key=totals.__getitem__, reverse=True)
    weights = np.array([totals[members] for members in ranked])
    return [np.array(members, dtype=np.int64) for members in ranked], weights


def inclusion_probabilities(mixture: Mixture, forced: Ints) -> Floats:
    probabilities = np.zeros(mixture.units.n_features)
    for level in mixture.levels:
        held = np.bincount(level.members, np.repeat(level.weights, level.sizes))
        probabilities[mixture.units.features[level.selected]] += held
    probabilities[forced] = 1.0
    return np.minimum(probabilities, 1.0)


def noise_variance(mixture: Mixture) -> float:
    return mixture.units.variance(
        float(mixture.gather("weights") @ mixture.gather("noise_variances"))
    )


def background_share(mixture: Mixture, dof: float) -> float:
    """The background's part of three sums of squares: its own, the features' and the noise's."""
    background = mixture.background
    own = 0.0
    others = float(np.sum(mixture.units.forced_scores**2))
    for level in mixture.levels:
        shrinkage = background.gains(level.ridge) * background.eigenvalues
        coefs, columns = level.coef_matrix(), background.columns[level.selected]
        for block in blocks(len(level.sizes), len(shrinkage)):
            fitted, weights = coefs[block] @ columns, level.weights[block]
            own += weights @ ((background.response - fitted) ** 2 @ shrinkage**2)
            others += weights @ np.sum(fitted**2, axis=1)
        noise = float(level.weights @ level.noise_variances)
        own += noise * shrinkage.sum()
        others += noise * dof
    return float(own / (own + others))
