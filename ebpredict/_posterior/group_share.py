"""The share of the noise that rows of one group have in common, learnt from the data."""

import numpy as np

from ebpredict._inputs.parameters import Settings
from ebpredict._inputs.training import Training
from ebpredict._mixture.coefficients import noise_variance
from ebpredict._mixture.probes import row_probes
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._model.groups import SHARES, has_shared_groups, likeliest_share
from ebpredict._model.replicates import variance_within
from ebpredict._numerics.arrays import Floats, blocks
from ebpredict._posterior.gaussian import Posterior, sample_posterior
from ebpredict._posterior.preparation import RowFacts, prepare
from ebpredict._sampler.progress import Progress

_MOST_ROUNDS = 8
_RESIDUAL_DRAWS = 200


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
        prepared = prepare(data, data.y[None], brief, RowFacts(None, float(SHARES[place])))[0]
        posterior = sample_posterior(prepared, brief, round_seed, Progress(False))
        residuals = _draw_residuals(data, posterior, np.random.default_rng(round_seed))
        step = _place(likeliest_share(data.rows, residuals)) - place
        if abs(step) <= 1 or max(SHARES[place], SHARES[place + step]) < 0.03:
            return float(SHARES[place + step])
        # Where a background can explain the same variance, EM creeps, so its steps are doubled.
        creeping = step * last_step > 0 and abs(step) > 0.5 * abs(last_step)
        place, last_step = int(np.clip(place + step * (1 + creeping), 0, len(SHARES) - 1)), step
    return float(SHARES[place])


def reported_share(posterior: Posterior, data: Training, facts: RowFacts) -> float:
    """The group share; where each group became one average, all but the variance of y in it."""
    specimens, groups = facts.specimens, data.rows.groups
    if specimens is None or groups is None:
        return facts.group_share
    if len(np.unique(groups[specimens >= 0])) <= specimens.max():
        return facts.group_share
    within, noise = variance_within(data, specimens), noise_variance(posterior.mixture)
    of_average = within * np.mean(1 / np.bincount(specimens[specimens >= 0]))
    common = max(noise - of_average, 0.0)
    return float(common / (common + within))


def _place(share: float) -> int:
    return int(np.abs(SHARES - share).argmin())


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
