"""The posterior under a Gaussian response: equations (4) to (9) of Martin and Tang.

With s the size of a configuration S, the marginal posterior is

    log π(S | y) = constant + log π(S) + (s/2) log(γ/(α + γ)) + L(S)

where L(S) depends on the residual sum of squares (RSS), and on how the noise variance σ² is
treated. Each treatment has a function below. The paper's n becomes m, `design.dof`, which is n less
the number of fixed effects. All variances are in the units of the standardised response.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ebpredict._data.parameters import Hyperparameters
from ebpredict._design.design import Design
from ebpredict._model.log_posterior import RSS_FLOOR, LogPosterior
from ebpredict._model.pilot import Pilot
from ebpredict._model.prior import log_configuration_prior
from ebpredict._model.ridge import RidgeLevels
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import refrozen


class _NoiseTerms(NamedTuple):
    """L(S) = constants[level, s] - powers[s] log(rss_offset + RSS) - slopes[level] RSS."""

    constants: Floats
    powers: Floats
    slopes: Floats
    rss_offset: float


def gaussian_log_posterior(
    design: Design,
    levels: RidgeLevels,
    pilot: Pilot,
    hyper: Hyperparameters,
    prior_weights: Floats,
    outlier_prior: Floats,
) -> LogPosterior:
    """Tabulate the log posterior of configurations: equation (9) of Martin and Tang.

    `prior_weights` has one entry for each of the user's features. `outlier_prior` is the log prior
    of one set of outliers, by their number. The ridge term adds a level's log prior and -(α/2) log
    |V|.
    """
    p, n_indicators = design.n_features, design.columns.shape[0] - design.n_features
    most_features = feature_limit(design, hyper)
    max_size = min(most_features + len(outlier_prior) - 1, _size_allowed_by_rows(design, hyper))
    count_priors = np.full((2, max_size + 2), -np.inf)
    count_priors[0] = log_configuration_prior(p, hyper.a, hyper.c, most_features, max_size + 2)
    count_priors[1, : len(outlier_prior)] = outlier_prior[: max_size + 2]

    sizes = np.arange(max_size + 1)
    log_determinants = np.log(levels.row_variances).sum(axis=1)
    # The pilot counts the ridge term as noise, so its estimate is divided by |V|^(1/m).
    pilots = pilot_variance(pilot, hyper) * np.exp(-log_determinants / design.dof)
    noise = _noise_terms(design, pilots, hyper, sizes)
    level_terms = levels.log_priors - 0.5 * hyper.alpha * log_determinants
    size_terms = sizes * log_occam_factor(hyper)
    log_prior_weights = np.log(prior_weights[design.scaling.features])
    return refrozen(
        LogPosterior(
            constants=level_terms[:, None] + size_terms + noise.constants,
            count_priors=count_priors,
            log_prior_weights=np.append(log_prior_weights, np.zeros(n_indicators)),
            powers=noise.powers,
            slopes=noise.slopes,
            rss_offsets=np.full(len(noise.slopes), noise.rss_offset),
            alpha=hyper.alpha,
            n_features=p,
            max_size=max_size,
        )
    )


def log_occam_factor(hyper: Hyperparameters) -> float:
    """Return the log of (γ/(α + γ))^(1/2), which multiplies π(S | y) once for each feature.

    Integrating the likelihood to the power α over the prior on β_S, in equation (4) of Martin and
    Tang, leaves the factor (γ/(α + γ))^(s/2) of equation (9).
    """
    return -0.5 * math.log1p(hyper.alpha / hyper.gamma)


def posterior_variance_factor(hyper: Hyperparameters) -> float:
    """Return the factor 1/(α + γ) in equation (8) of Martin and Tang.

    Given S and σ², β_S is normal about least squares, with covariance σ² (X_S'X_S)⁻¹ times this.
    """
    return 1 / (hyper.alpha + hyper.gamma)


def feature_limit(design: Design, hyper: Hyperparameters) -> int:
    """Return the most features that a configuration may contain."""
    wanted = design.n_features if hyper.max_size is None else hyper.max_size
    return min(wanted, design.n_features, _size_allowed_by_rows(design, hyper))


def pilot_variance(pilot: Pilot, hyper: Hyperparameters) -> float:
    """Return the pilot's estimate of σ²: RSS/(m - df) for "plug-in", else the GCV error."""
    return pilot.residual_variance if hyper.sigma2 == "plug-in" else pilot.gcv_variance


def noise_variances(log_posterior: LogPosterior, levels: Ints, sizes: Ints, rss: Floats) -> Floats:
    """Return σ² if it is known, and otherwise the first factor in equation (11) of Martin and Tang.

    That factor is the scale over the shape of the inverse gamma posterior of σ², which for the
    paper's prior is (b₀ + α RSS/2)/(a₀ + αm/2). The arrays have one entry for each configuration.
    """
    if log_posterior.slopes[0]:
        return 0.5 * log_posterior.alpha / log_posterior.slopes[levels]
    misfits = log_posterior.rss_offsets[levels] + np.maximum(rss, RSS_FLOOR)
    return 0.5 * log_posterior.alpha * misfits / log_posterior.powers[sizes]


def noise_dofs(log_posterior: LogPosterior, sizes: Ints) -> Floats:
    """Return the Student t's degrees of freedom that go with equation (11) of Martin and Tang.

    They are 2a₀ + αm for the paper's prior, αm - s by default, and infinite if σ² is known.
    """
    return (
        np.full(len(sizes), np.inf) if log_posterior.slopes[0] else 2 * log_posterior.powers[sizes]
    )


def _size_allowed_by_rows(design: Design, hyper: Hyperparameters) -> int:
    if hyper.sigma2 == "auto":
        # The predictive distribution needs more than two degrees of freedom to have a variance.
        return max(0, math.ceil(hyper.alpha * design.dof - 2 - 1e-9) - 1)
    return math.floor(design.dof + 1e-9)


def _noise_terms(
    design: Design, pilots: Floats, hyper: Hyperparameters, sizes: Ints
) -> _NoiseTerms:
    """Return L(S) for the chosen `sigma2`. `pilots` is the pilot's estimate at each level."""
    y_scale = design.scaling.y_scale
    if hyper.sigma2 == "auto":
        return _jeffreys_terms(hyper.alpha, design.dof, pilots, sizes)
    if hyper.sigma2 == "inverse-gamma":
        b0 = hyper.b0 / y_scale / y_scale
        return _inverse_gamma_terms(hyper.alpha, design.dof, hyper.a0, b0, len(pilots), sizes)
    if hyper.sigma2 == "plug-in":
        return _known_variance_terms(hyper.alpha, design.dof, pilots, sizes)
    variances = np.full(len(pilots), float(hyper.sigma2) / y_scale / y_scale)
    return _known_variance_terms(hyper.alpha, design.dof, variances, sizes)


def _known_variance_terms(alpha: float, m: float, variances: Floats, sizes: Ints) -> _NoiseTerms:
    """Return L(S) = -α RSS/(2σ²), where `variances` gives σ² at each level.

    This is the log likelihood in equation (7) of Martin and Tang, at least squares, times the
    power α of equation (6).
    """
    # The likelihood's factor σ^(-αm) matters once σ² differs between levels.
    constants = -0.5 * (alpha * m) * np.log(variances / variances[0])[:, None]
    return _NoiseTerms(constants, np.zeros(len(sizes)), 0.5 * alpha / variances, 0.0)


def _inverse_gamma_terms(
    alpha: float, m: float, a0: float, b0: float, n_levels: int, sizes: Ints
) -> _NoiseTerms:
    """Return L(S) = -(a₀ + αm/2) log(b₀ + α RSS/2), as in equation (9) of Martin and Tang.

    Dividing the argument of the log by α/2 changes L(S) only by a constant.
    """
    powers = np.full(len(sizes), a0 + 0.5 * (alpha * m))
    return _NoiseTerms(np.zeros(1), powers, np.zeros(n_levels), b0 / (0.5 * alpha))


def _jeffreys_terms(alpha: float, m: float, pilots: Floats, sizes: Ints) -> _NoiseTerms:
    """Return the default L(S) = log Γ(A) - A log(α RSS/2) - (s/2) log σ̃², with A = (αm - s)/2.

    This is not in the paper. σ² has the Jeffreys prior, and the prior on β_S takes its width from
    the pilot's estimate σ̃², so each feature costs a degree of freedom. See docs/model.md.
    """
    powers = 0.5 * (alpha * m - sizes)
    widths = 0.5 * np.outer(np.log(pilots), sizes)
    constants = gammaln(powers) - powers * math.log(0.5 * alpha) - widths
    return _NoiseTerms(constants, powers, np.zeros(len(pilots)), 0.0)
