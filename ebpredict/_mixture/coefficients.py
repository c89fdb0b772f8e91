"""Answers about coefficients, configurations and noise, in the user's units."""

from collections import defaultdict

import numpy as np

from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import component_moments
from ebpredict._mixture.predictive import interval_tails, solve_tails, standard_components
from ebpredict._mixture.probes import coef_probes
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._model.design import Units
from ebpredict._numerics.arrays import Floats, Ints, blocks, offsets_of


def posterior_mean(mixture: Mixture) -> tuple[Floats, float]:
    """The coefficients and the intercept."""
    return in_user_units(mixture.units, mixture.mean_coefs())


def in_user_units(units: Units, free: Floats) -> tuple[Floats, float]:
    """The coefficients and the intercept, from the coefficients of the design's columns."""
    n_features = len(units.features)
    forced = units.forced_inverse @ (units.forced_scores - units.loadings @ free)
    # The indicators of outliers come last. They were centred too.
    effects = units.y_scale * np.append(forced, free / units.scales)
    coefs = np.zeros(units.n_features)
    coefs[np.append(units.forced, units.features)] = effects[: len(forced) + n_features]
    return coefs, float(units.y_centre - np.append(units.forced_centres, units.centres) @ effects)


def interval(mixture: Mixture, coverage: float) -> Floats:
    features, probes, coef_units = coef_probes(mixture.units)
    components, tails = standard_components(mixture), interval_tails(coverage)
    result = np.zeros((mixture.units.n_features, 2))
    for block in blocks(len(features), len(components.weights)):
        locations, scales = component_moments(mixture, probes.take(block), 0.0)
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
    members = np.concatenate([level.selected[level.members] for level in mixture.levels])
    sizes = mixture.gather("sizes").astype(np.int64)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    is_feature = members < mixture.n_features
    features = mixture.units.features[members[is_feature]]
    return distinct_sets(owners[is_feature], features, mixture.gather("weights"), forced)


def distinct_sets(
    owners: Ints, features: Ints, weights: Floats, forced: Ints
) -> tuple[list[Ints], Floats]:
    """Merge equal sets, and add the forced features. Set `owners[i]` holds `features[i]`."""
    owners = np.append(owners, np.repeat(np.arange(len(weights)), len(forced)))
    features = np.append(features, np.tile(forced, len(weights))).astype(np.int64)
    text = features[np.lexsort((features, owners))].tobytes()
    starts = (features.itemsize * offsets_of(np.bincount(owners, minlength=len(weights)))).tolist()
    totals: dict[bytes, float] = defaultdict(float)
    for start, stop, weight in zip(starts, starts[1:], weights.tolist(), strict=False):
        totals[text[start:stop]] += weight
    ranked = sorted(totals, key=totals.__getitem__, reverse=True)
    sets = [np.frombuffer(members, dtype=np.int64).copy() for members in ranked]
    return sets, np.array([totals[members] for members in ranked])


def inclusion_from_sets(sets: list[Ints], weights: Floats, n_features: int) -> Floats:
    held = np.bincount(np.concatenate(sets), np.repeat(weights, list(map(len, sets))), n_features)
    # Rounding makes a feature that is in every set certain.
    return np.minimum(held.round(12), 1.0).astype(np.float64)


def column_probabilities(mixture: Mixture) -> Floats:
    """The probability that each design column is in the set: the features, then the indicators."""
    probabilities = np.zeros(len(mixture.units.centres))
    for level in mixture.levels:
        held = np.bincount(level.members, np.repeat(level.weights, level.sizes))
        probabilities[level.selected] += held
    return np.minimum(probabilities, 1.0)


def inclusion_probabilities(mixture: Mixture, forced: Ints) -> Floats:
    probabilities = np.zeros(mixture.units.n_features)
    probabilities[mixture.units.features] = column_probabilities(mixture)[: mixture.n_features]
    probabilities[forced] = 1.0
    return probabilities


def noise_variance(mixture: Mixture) -> float:
    return mixture.units.variance(
        float(mixture.gather("weights") @ mixture.gather("noise_variances"))
    )


def background_share(mixture: Mixture, dof: float) -> float:
    """The background's part of three sums of squares: its own, the features' and the noise's."""
    if not any(level.ridge for level in mixture.levels):
        return 0.0
    background = mixture.background
    own = 0.0
    others = float(np.sum(mixture.units.forced_scores**2))
    for level in mixture.levels:
        shrinkage = background.gains(level.ridge) * background.eigenvalues
        coefs, columns = level.coef_matrix(), background.columns[level.selected]
        marks = level.selected >= mixture.n_features
        for block in blocks(len(level.sizes), len(shrinkage)):
            fitted, weights = coefs[block] @ columns, level.weights[block]
            own += weights @ ((background.response - fitted) ** 2 @ shrinkage**2)
            if marks.any():
                fitted -= coefs[block][:, marks] @ columns[marks]
            others += weights @ np.sum(fitted**2, axis=1)
        noise = float(level.weights @ level.noise_variances)
        own += noise * shrinkage.sum()
        others += noise * dof
    return float(own / (own + others))
