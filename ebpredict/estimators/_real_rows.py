"""A regression on rows as they come: replicates, groups, and tied responses."""

from dataclasses import replace

import numpy as np

from ebpredict._inputs.training import Training
from ebpredict._mixture import coefficients
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.probes import row_probes
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._model.groups import SHARES, has_shared_groups, likeliest_share
from ebpredict._model.replicates import (
    average_replicates,
    find_replicates,
    replicate_variance,
    variance_within,
)
from ebpredict._model.ties import features_that_ties_favour, tied_share
from ebpredict._numerics.arrays import Floats, Ints, blocks
from ebpredict._sampler.progress import Progress
from ebpredict.estimators._posterior import Posterior, Settings, prepare, sample_posterior

_MOST_ROUNDS = 8
_RESIDUAL_DRAWS = 200


def fit_regression(
    data: Training, settings: Settings, seed: np.random.SeedSequence, progress: Progress
) -> tuple[Posterior, list[str]]:
    """The posterior, and what the user must be told about the data."""
    specimens = find_replicates(data)
    averaged = data if specimens is None else average_replicates(data, specimens)
    posterior = _fit(averaged, settings, seed, progress)
    notes: list[str] = []
    inclusion = coefficients.inclusion_probabilities(posterior.mixture, data.forced)
    if len(rare := features_that_ties_favour(averaged, inclusion)):
        averaged, notes = without_rare_features(averaged, rare)
        posterior = _fit(averaged, settings, seed, progress)
    notes += _false_exact_fit(averaged, posterior.mixture)
    if specimens is not None:
        posterior = replace(
            posterior,
            mixture=for_single_rows(posterior.mixture, data, specimens),
            outlier_probabilities=posterior.outlier_probabilities[specimens] * (specimens >= 0),
            group_share=share_with_replicates(posterior, data, specimens),
        )
    return posterior, notes


def without_rare_features(data: Training, rare: Ints) -> tuple[Training, list[str]]:
    prior_weights = data.prior_weights.copy()
    prior_weights[rare] = 0.0
    note = (
        f"{tied_share(data):.0%} of y is one value, and features that differ in only a few rows "
        f"fitted the rest by chance. Those {len(rare)} features are left out. The noise is still "
        "not Gaussian: for whether y has that value, use EmpiricalBayesClassifier."
    )
    return replace(data, prior_weights=prior_weights), [note]


def for_single_rows(mixture: Mixture, data: Training, specimens: Ints) -> Mixture:
    """A model of averages, with the extra noise of a row that is measured once."""
    extra = replicate_variance(data, specimens, coefficients.posterior_mean(mixture)[0])
    of_group = mixture.row_noise.of_group + extra / coefficients.noise_variance(mixture)
    return replace(mixture, row_noise=replace(mixture.row_noise, of_group=of_group))


def share_with_replicates(posterior: Posterior, data: Training, specimens: Ints) -> float:
    """The group share; where each group became one average, all but the variance of y in it."""
    assert data.rows.groups is not None
    if len(np.unique(data.rows.groups[specimens >= 0])) <= specimens.max():
        return posterior.group_share
    within, noise = variance_within(data, specimens), coefficients.noise_variance(posterior.mixture)
    of_average = within * np.mean(1 / np.bincount(specimens[specimens >= 0]))
    common = max(noise - of_average, 0.0)
    return float(common / (common + within))


def learn_group_share(data: Training, settings: Settings, seed: np.random.SeedSequence) -> float:
    """The share that maximises the marginal likelihood, by Monte Carlo EM on short runs.

    It starts high. From below, features can take over the groups' effects and keep them.
    """
    if not has_shared_groups(data.rows):
        return 0.0
    brief = settings.brief()
    y = data.y[data.rows.present]
    place = _place(
        max(likeliest_share(data.rows, ((y - y.mean()) / (np.ptp(y) or 1))[:, None]), 0.5)
    )
    last_step = 0
    for round_seed in seed.spawn(_MOST_ROUNDS):
        prepared = prepare(data, brief, float(SHARES[place]))
        posterior = sample_posterior(prepared, brief, round_seed, Progress(False))
        residuals = _draw_residuals(data, posterior, np.random.default_rng(round_seed))
        step = _place(likeliest_share(data.rows, residuals)) - place
        if abs(step) <= 1 or max(SHARES[place], SHARES[place + step]) < 0.03:
            return float(SHARES[place + step])
        # Where a background can explain the same variance, EM creeps, so its steps are doubled.
        creeping = step * last_step > 0 and abs(step) > 0.5 * abs(last_step)
        place, last_step = int(np.clip(place + step * (1 + creeping), 0, len(SHARES) - 1)), step
    return float(SHARES[place])


def _place(share: float) -> int:
    return int(np.abs(SHARES - share).argmin())


def _fit(
    data: Training, settings: Settings, seed: np.random.SeedSequence, progress: Progress
) -> Posterior:
    share = learn_group_share(data, settings, seed)
    return sample_posterior(prepare(data, settings, share), settings, seed, progress)


def _draw_residuals(data: Training, posterior: Posterior, rng: np.random.Generator) -> Floats:
    """The present rows' residuals in the units of the design, with a column for each draw."""
    mixture, units = posterior.mixture, posterior.mixture.units
    present = np.flatnonzero(data.rows.weights)
    parameters = draw_parameters(mixture, rng, _RESIDUAL_DRAWS)
    residuals = np.empty((len(present), _RESIDUAL_DRAWS))
    for block in blocks(len(present), len(units.centres)):
        y = (data.y[present[block], None] - units.y_centre) / units.y_scale
        residuals[block] = y - parameters.at(row_probes(units, data.X[present[block]]))
    shifts = (parameters.free / units.scales[:, None])[mixture.n_features :]
    indicators = posterior.indicators[present]
    residuals[indicators >= 0] -= shifts[indicators[indicators >= 0]]
    return residuals


def _false_exact_fit(data: Training, mixture: Mixture) -> list[str]:
    """A note if the ties of y were fitted with about a feature for each row that is not tied."""
    share, size = tied_share(data), mixture.gather("weights") @ mixture.gather("sizes")
    if not share or size < max(0.25 * (1 - share) * data.rows.weights.sum(), 3):
        return []
    if coefficients.noise_variance(mixture) > 0.25 * np.var(data.y[data.rows.present]):
        return []
    return [
        f"{share:.0%} of y is one value, and the fit spends {size:.0f} features on the other "
        "rows. Its low noise may come from those ties, with false features and narrow intervals. "
        "Cross-validate it, or use EmpiricalBayesClassifier for whether y has that value."
    ]
