"""Answers about coefficients and noise, in the user's units."""

import numpy as np

from ebpredict._design.design import Scaling
from ebpredict._mixture.linear_forms import forms_of_coefs
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import component_moments
from ebpredict._mixture.predictive import interval_tails, solve_tails, standard_components
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._numerics.arrays import Floats, blocks


def posterior_mean(mixture: Mixture) -> tuple[Floats, float]:
    """The coefficients and the intercept."""
    return in_user_units(mixture.scaling, mixture.mean_coefs())


def in_user_units(scaling: Scaling, free: Floats) -> tuple[Floats, float]:
    """The coefficients and the intercept, from the coefficients of the design's columns."""
    n_features = len(scaling.features)
    forced = scaling.forced_inverse @ (scaling.forced_scores - scaling.loadings @ free)
    # The indicators of outliers come last. They were centred too.
    effects = scaling.y_scale * np.append(forced, free / scaling.scales)
    coefs = np.zeros(scaling.n_features)
    coefs[np.append(scaling.forced, scaling.features)] = effects[: len(forced) + n_features]
    return coefs, float(
        scaling.y_centre - np.append(scaling.forced_centres, scaling.centres) @ effects
    )


def interval(mixture: Mixture, coverage: float) -> Floats:
    features, forms, coef_units = forms_of_coefs(mixture.scaling)
    components, tails = standard_components(mixture), interval_tails(coverage)
    result = np.zeros((mixture.scaling.n_features, 2))
    for block in blocks(len(features), len(components.weights)):
        locations, scales = component_moments(mixture, forms.take(block), 0.0)
        ends = solve_tails(components, locations, scales, tails)
        result[features[block]] += coef_units[block, None] * ends
    return result


def sample(mixture: Mixture, n_samples: int, rng: np.random.Generator) -> Floats:
    features, forms, coef_units = forms_of_coefs(mixture.scaling)
    result = np.zeros((n_samples, mixture.scaling.n_features))
    for draws in blocks(n_samples, len(features), at_least=256):
        parameters = draw_parameters(mixture, rng, draws.stop - draws.start)
        result[draws, features] = parameters.at(forms).T * coef_units
    return result


def noise_variance(mixture: Mixture) -> float:
    return mixture.scaling.variance(
        float(mixture.gather("weights") @ mixture.gather("noise_variances"))
    )


def ridge_share(mixture: Mixture, dof: float) -> float:
    """The background's part of three sums of squares: its own, the features' and the noise's."""
    if not any(level.ridge for level in mixture.levels):
        return 0.0
    data = mixture.data
    own = 0.0
    others = float(np.sum(mixture.scaling.forced_scores**2))
    for level in mixture.levels:
        shrinkage = data.gains(level.ridge) * data.eigenvalues
        coefs, columns = level.coef_matrix(), data.columns[level.selected]
        marks = level.selected >= mixture.n_features
        for block in blocks(len(level.sizes), len(shrinkage)):
            fitted, weights = coefs[block] @ columns, level.weights[block]
            own += weights @ ((data.response - fitted) ** 2 @ shrinkage**2)
            if marks.any():
                fitted -= coefs[block][:, marks] @ columns[marks]
            others += weights @ np.sum(fitted**2, axis=1)
        noise = float(level.weights @ level.noise_variances)
        own += noise * shrinkage.sum()
        others += noise * dof
    return float(own / (own + others))
