"""Posterior summaries of the coefficients and the noise variance, in the user's units."""

from copy import deepcopy

import numpy as np

from ebpredict._design.design import Scaling
from ebpredict._mixture.linear_forms import forms_of_coefs
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import component_moments
from ebpredict._mixture.predictive import interval_tails, solve_tails, standard_components
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._numerics.arrays import Floats, blocks


def posterior_mean(mixture: Mixture) -> tuple[Floats, float]:
    """Return the posterior means of the coefficients and of the intercept."""
    return in_user_units(mixture.scaling, mixture.mean_coefs())


def in_user_units(scaling: Scaling, free: Floats) -> tuple[Floats, float]:
    """Return the user's coefficients and intercept, given those of the design's columns, `free`."""
    n_features = len(scaling.features)
    forced = scaling.forced_inverse @ (scaling.forced_scores - scaling.loadings @ free)
    # The outlier indicators come last. They were centred too, so they enter the intercept.
    effects = scaling.y_scale * np.append(forced, free / scaling.scales)
    coefs = np.zeros(scaling.n_features)
    coefs[np.append(scaling.forced, scaling.features)] = effects[: len(forced) + n_features]
    return coefs, float(
        scaling.y_centre - np.append(scaling.forced_centres, scaling.centres) @ effects
    )


def interval(mixture: Mixture, coverage: float) -> Floats:
    """Return an equal-tailed credible interval for each coefficient, of shape (n_features, 2).

    A coefficient's posterior is the mixture over S of its margin in equation (8) of Martin and
    Tang, N(b_S, σ²/(α + γ) (X_S'X_S)⁻¹), with σ² integrated out.
    """
    features, forms, coef_units = forms_of_coefs(mixture.scaling)
    components, tails = standard_components(mixture), interval_tails(coverage)
    result = np.zeros((mixture.scaling.n_features, 2))
    for block in blocks(len(features), len(components.weights)):
        locations, scales = component_moments(mixture, forms.take(block), 0.0)
        ends = solve_tails(components, locations, scales, tails)
        result[features[block]] += coef_units[block, None] * ends
    return result


def sample(mixture: Mixture, n_samples: int, rng: np.random.Generator) -> Floats:
    """Return joint posterior draws of the coefficients, of shape (n_samples, n_features)."""
    features, forms, coef_units = forms_of_coefs(mixture.scaling)
    result = np.zeros((n_samples, mixture.scaling.n_features))
    for draws in blocks(n_samples, len(features), at_least=256):
        count, twin = draws.stop - draws.start, deepcopy(rng)
        values = draw_parameters(mixture, rng, count, for_rows=False).at(forms)
        if n_forced := len(mixture.scaling.forced):
            # These take the rows' share of the same draws; see `LinearForms.shares`.
            values[:n_forced] = draw_parameters(mixture, twin, count).at(
                forms.take(slice(n_forced))
            )
        result[draws, features] = values.T * coef_units
    return result


def noise_variance(mixture: Mixture) -> float:
    """Return the posterior mean, over configurations, of the noise's squared scale: B/A, or σ²."""
    return mixture.scaling.variance(
        float(mixture.gather("weights") @ mixture.gather("noise_variances"))
    )


def ridge_share(mixture: Mixture, response: Floats, dof: float) -> float:
    """Return the ridge term's share of the variance of y.

    This is its expected sum of squares on the training rows, over the total of that, the selected
    and forced features' and the noise's. The noise has `dof` degrees of freedom. The ridge
    term must be exact, and `response` is the rotated y.
    """
    if not any(level.ridge for level in mixture.levels):
        return 0.0
    term = mixture.ridge_term
    ridge_squares = 0.0
    other_squares = float(np.sum(mixture.scaling.forced_scores**2))
    for level in mixture.levels:
        shrinkage = term.gains(level.ridge) * term.eigenvalues
        coefs, columns = level.coef_matrix(), term.columns[level.selected]
        is_outlier = level.selected >= mixture.n_features
        for block in blocks(len(level.sizes), len(shrinkage)):
            fitted, weights = coefs[block] @ columns, level.weights[block]
            ridge_squares += weights @ ((response - fitted) ** 2 @ shrinkage**2)
            if is_outlier.any():
                fitted -= coefs[block][:, is_outlier] @ columns[is_outlier]
            other_squares += weights @ np.sum(fitted**2, axis=1)
        noise = float(level.weights @ level.noise_variances)
        ridge_squares += noise * shrinkage.sum()
        other_squares += noise * dof
    return float(ridge_squares / (ridge_squares + other_squares))
