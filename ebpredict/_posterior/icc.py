"""Estimation of the intraclass correlation (ICC), the share of the noise common to a group."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ebpredict._data.parameters import Settings
from ebpredict._data.rows.groups import has_shared_groups
from ebpredict._data.rows.replicates import variance_within
from ebpredict._data.training import TrainingData
from ebpredict._mixture.coefficients import noise_variance
from ebpredict._mixture.selection import members_and_sizes
from ebpredict._model.icc_likelihood import ICC_GRID, IccLikelihood
from ebpredict._numerics.arrays import Floats, Ints, dense, offsets_of
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import Posterior, sample_posterior
from ebpredict._posterior.preparation import RowStructure, prepare

_MOST_ROUNDS, _N_CONFIGURATIONS = 8, 24
# A round that gains less log likelihood than this moves the ICC by under half a standard error.
_SETTLED = 0.125
# The ICC decides how far the rows after a group's first repeat it. So the user is told if (width of
# its 95% interval) × (share of such rows) exceeds this. Fifty groups of four give about 0.25.
_MOST_UNCERTAINTY = 0.4
# With fewer groups, the 95% interval of their variance spans a factor of over 40.
_FEWEST_GROUPS = 5


def estimate_icc(
    data: TrainingData, settings: Settings, seed: np.random.SeedSequence
) -> RowStructure:
    """Estimate the ICC by maximum marginal likelihood, with Monte Carlo EM over configurations.

    The search starts high, because from below, features can take over the groups' effects and keep
    them.
    """
    if not has_shared_groups(data.rows):
        return RowStructure()
    brief, discount = settings.brief(), not settings.hyper.noise_known
    likelihood = IccLikelihood.of(
        data, ridge_term=settings.ridge_term, discount_duplicates=discount
    )
    alone = replace(likelihood, factor=likelihood.factor[:0])
    curve = alone(alone.fixed[:0], [np.empty(0, dtype=np.int64)])
    place = max(curve.round(6).argmax(), np.searchsorted(ICC_GRID, 0.5))
    for round_seed in seed.spawn(_MOST_ROUNDS):
        prepared = prepare(data, data.y[None], brief, RowStructure(None, float(ICC_GRID[place])))[0]
        posterior = sample_posterior(prepared, brief, round_seed, Progress(False))
        curve = likelihood(
            *_draw_configurations(data, posterior, np.random.default_rng(round_seed))
        )
        last, place = place, curve.round(6).argmax()
        if curve[place] - curve[last] < _SETTLED:
            break
    # This is the highest-density interval, since one with equal tails could never contain 0.
    order = np.argsort(-curve.round(6), kind="stable")
    masses = softmax(curve + np.log(np.maximum(np.gradient(ICC_GRID), 1e-300)))[order]
    held = ICC_GRID[order[: np.searchsorted(np.cumsum(masses), 0.95) + 1]]
    return RowStructure(None, float(ICC_GRID[place]), (float(held.min()), float(held.max())))


def icc_notes(data: TrainingData, structure: RowStructure) -> list[str]:
    """Return a warning's text if the data, with replicates averaged, cannot determine the ICC."""
    if data.rows.groups is None or not has_shared_groups(data.rows):
        return []
    low, high = structure.icc_interval
    n_groups = len(np.unique(data.rows.groups[data.rows.present]))
    if n_groups < _FEWEST_GROUPS:
        return [
            f"There are only {n_groups} groups, too few to fix their share of the noise (the "
            "intraclass correlation), so intervals for a new group may be far too narrow. If new "
            "rows come from these same groups, put their indicators in always_include instead."
        ]
    if structure.icc == ICC_GRID[-1]:
        return [
            "The groups' offsets are too large for the arithmetic to resolve the noise within "
            "them, so features may be lost. Subtract each group's mean from X and y."
        ]
    if (high - low) * (1 - n_groups / data.rows.weights.sum()) > _MOST_UNCERTAINTY:
        return [
            "The data cannot tell the groups' share of the noise (the intraclass correlation): it "
            f"may lie anywhere from {low:.2f} to {high:.2f}. The fit uses the most likely value, "
            f"{structure.icc:.2f}."
        ]
    return []


def reported_icc(posterior: Posterior, data: TrainingData, structure: RowStructure) -> float:
    """Return the ICC to report as `group_share_`.

    If each group was averaged into one row, no ICC was estimated. It is then the share of the noise
    variance that is not the variance of y within groups.
    """
    replicate_sets, groups = structure.replicate_sets, data.rows.groups
    if replicate_sets is None or groups is None:
        return structure.icc
    n_groups = len(np.unique(groups[replicate_sets >= 0]))
    if n_groups <= replicate_sets.max() or n_groups == np.sum(replicate_sets >= 0):
        return structure.icc
    within, noise = variance_within(data, replicate_sets), noise_variance(posterior.mixture)
    of_average = within * np.mean(1 / np.bincount(replicate_sets[replicate_sets >= 0]))
    common = max(noise - of_average, 0.0)
    return float(common / (common + within))


def reported_interval(icc: float, structure: RowStructure) -> tuple[float, float]:
    """Return the ICC's 95% interval, or NaNs if `icc` was not estimated from its likelihood."""
    return structure.icc_interval if icc == structure.icc else (np.nan, np.nan)


def _draw_configurations(
    data: TrainingData, posterior: Posterior, rng: np.random.Generator
) -> tuple[Floats, list[Ints]]:
    """Draw configurations from the posterior, and return the columns that they use with them.

    The columns are features and outlier indicators, on the rows of positive weight. Each
    configuration is an index into them.
    """
    mixture, present = posterior.mixture, data.rows.present
    members, sizes = members_and_sizes(mixture)
    starts = offsets_of(sizes)
    chosen = rng.choice(len(sizes), _N_CONFIGURATIONS, p=mixture.gather("weights"))
    configurations = [members[starts[k] : starts[k + 1]] for k in chosen]
    held = np.unique(np.concatenate(configurations))
    features = mixture.scaling.features[held[held < mixture.n_features]]
    marks = held[len(features) :, None] - mixture.n_features == posterior.indicators[present]
    columns = np.vstack([dense(data.X[:, features][present]).T, marks])
    return columns, [np.searchsorted(held, configuration) for configuration in configurations]
