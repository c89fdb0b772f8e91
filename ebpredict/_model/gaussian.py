"""The weights of subsets under a Gaussian response: the paper's posterior, and the default."""

import math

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


def gaussian_log_posterior(
    design: Design,
    levels: RidgeLevels,
    pilot: Pilot,
    hyper: Hyperparameters,
    prior_weights: Floats,
    outlier_prior: Floats,
) -> LogPosterior:
    """Tabulate the weights. `prior_weights` has one entry for each of the user's features."""
    p, n_indicators = design.n_features, design.columns.shape[0] - design.n_features
    most_features = feature_limit(design, hyper)
    max_size = min(most_features + len(outlier_prior) - 1, _size_allowed_by_rows(design, hyper))
    count_priors = np.full((2, max_size + 2), -np.inf)
    count_priors[0] = log_configuration_prior(p, hyper.a, hyper.c, most_features, max_size + 2)
    count_priors[1, : len(outlier_prior)] = outlier_prior[: max_size + 2]

    sizes = np.arange(max_size + 1)
    log_determinants = np.log(levels.row_variances).sum(axis=1)
    # The pilot takes the background for noise; this is the part of it left at each level.
    pilots = pilot_variance(pilot, hyper) * np.exp(-log_determinants / design.dof)
    noise_constants, powers, slopes, rss_offset = _noise_terms(design, pilots, hyper, sizes)
    level_terms = levels.log_priors - 0.5 * hyper.alpha * log_determinants
    slab_terms = -0.5 * sizes * math.log1p(hyper.alpha / hyper.gamma)
    log_prior_weights = np.log(prior_weights[design.scaling.features])
    return refrozen(
        LogPosterior(
            constants=level_terms[:, None] + slab_terms + noise_constants,
            count_priors=count_priors,
            log_prior_weights=np.append(log_prior_weights, np.zeros(n_indicators)),
            powers=powers,
            slopes=slopes,
            rss_offsets=np.full(len(slopes), rss_offset),
            alpha=hyper.alpha,
            n_features=p,
            max_size=max_size,
        )
    )


def feature_limit(design: Design, hyper: Hyperparameters) -> int:
    """The most features that a subset may hold."""
    wanted = design.n_features if hyper.max_size is None else hyper.max_size
    return min(wanted, design.n_features, _size_allowed_by_rows(design, hyper))


def pilot_variance(pilot: Pilot, hyper: Hyperparameters) -> float:
    """The pilot's noise estimate as the chosen treatment uses it."""
    return pilot.residual_variance if hyper.sigma2 == "plug-in" else pilot.gcv_variance


def noise_variances(log_posterior: LogPosterior, levels: Ints, sizes: Ints, rss: Floats) -> Floats:
    """The known σ², or else the squared scale of the Student t that it leaves."""
    if log_posterior.slopes[0]:
        return 0.5 * log_posterior.alpha / log_posterior.slopes[levels]
    misfits = log_posterior.rss_offsets[levels] + np.maximum(rss, RSS_FLOOR)
    return 0.5 * log_posterior.alpha * misfits / log_posterior.powers[sizes]


def noise_dofs(log_posterior: LogPosterior, sizes: Ints) -> Floats:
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
) -> tuple[Floats, Floats, Floats, float]:
    """The constants, powers, slopes and RSS offset: the one place where the treatments differ."""
    tempered_dof, half_alpha = hyper.alpha * design.dof, 0.5 * hyper.alpha
    y_scale, no_slopes = design.scaling.y_scale, np.zeros(len(pilots))
    if hyper.sigma2 == "auto":
        powers = 0.5 * (tempered_dof - sizes)
        widths = 0.5 * np.outer(np.log(pilots), sizes)
        return gammaln(powers) - powers * math.log(half_alpha) - widths, powers, no_slopes, 0.0
    if hyper.sigma2 == "inverse-gamma":
        powers = np.full(len(sizes), hyper.a0 + 0.5 * tempered_dof)
        return np.zeros(1), powers, no_slopes, hyper.b0 / y_scale / y_scale / half_alpha
    if hyper.sigma2 == "plug-in":
        variances = pilots
    else:
        variances = np.full(len(pilots), float(hyper.sigma2) / y_scale / y_scale)
    # The likelihood's normalising factor matters once σ² differs between levels.
    constants = -0.5 * tempered_dof * np.log(variances / variances[0])[:, None]
    return constants, np.zeros(len(sizes)), half_alpha / variances, 0.0
