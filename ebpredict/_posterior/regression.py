"""A regression fit that allows for replicate sets, groups and tied responses."""

from dataclasses import replace

import numpy as np

from ebpredict._data.parameters import Settings
from ebpredict._data.rows.replicates import average_replicates
from ebpredict._data.targets.ties import features_that_ties_favour, tied_share
from ebpredict._data.training import TrainingData
from ebpredict._mixture import coefficients
from ebpredict._mixture.model import Mixture
from ebpredict._model.categories import with_category_terms
from ebpredict._model.evidence import has_long_tails, has_many_small_effects
from ebpredict._model.ridge import for_size
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import Posterior, sample_posterior
from ebpredict._posterior.icc import estimate_icc, icc_notes
from ebpredict._posterior.preparation import RowStructure, prepare

# The ridge term costs rows² × columns. Beyond this, half a second, it must be seen to be needed.
_MOST_WORK_ON_TRUST = 2e10


def fit_regression(
    data: TrainingData,
    replicate_sets: Ints | None,
    settings: Settings,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> tuple[Posterior, RowStructure, list[str]]:
    """Return the posterior, the rows' structure, and the texts of any warnings about the data."""

    def fit(data: TrainingData, settings: Settings) -> tuple[Posterior, RowStructure, TrainingData]:
        structure = estimate_row_structure(data, data.y[None], replicate_sets, settings, seed)
        data = with_category_terms(data, data.y[None], settings, replicate_sets, structure.icc)
        (prepared,) = prepare(data, data.y[None], settings, structure)
        return sample_posterior(prepared, settings, seed, progress), structure, prepared.data

    n, p = int(np.count_nonzero(data.rows.weights)), len(data.candidates)
    settings = for_size(settings, n, p)
    # Data with over two rows for each column are shortened first.
    is_costly = min(n, 2 * p) ** 2 * p > _MOST_WORK_ON_TRUST
    # In long tails, even tiny coefficients can ruin the prediction for a new row.
    needs_evidence = settings.ridge_is_optional and (is_costly or has_long_tails(data))
    first = settings.without_ridge_term() if needs_evidence else settings
    posterior, structure, seen = fit(data, first)
    selected = np.flatnonzero(posterior.selection.inclusion(data.X.shape[1]) > 0.5)
    if needs_evidence and has_many_small_effects(seen, selected, structure.icc, seed):
        posterior, structure, seen = fit(data, first := settings)
    rare, notes = too_rare_for_ties(seen, posterior)
    if len(rare):
        posterior, structure, seen = fit(data.without(rare), first)
        notes[0] += (
            " EmpiricalBayesRegressorCV gives a lowest value its own probability; for whether y "
            "has that value, use EmpiricalBayesClassifier."
        )
    notes += _false_exact_fit(seen, posterior.mixture) + icc_notes(seen, structure)
    return posterior, structure, notes


def estimate_row_structure(
    data: TrainingData,
    responses: Floats,
    replicate_sets: Ints | None,
    settings: Settings,
    seed: np.random.SeedSequence,
) -> RowStructure:
    """Return the rows' structure, whose ICC is the mean of its estimates for the `responses`.

    Replicate sets are averaged first.
    """
    each = (averaged(replace(data, y=y), replicate_sets) for y in responses)
    found = [estimate_icc(own, settings, seed) for own in each]
    icc, low, high = np.mean([(f.icc, *f.icc_interval) for f in found], axis=0).tolist()
    return RowStructure(replicate_sets, icc, (low, high))


def averaged(data: TrainingData, replicate_sets: Ints | None) -> TrainingData:
    """Return the data with each replicate set averaged into one row."""
    return data if replicate_sets is None else average_replicates(data, replicate_sets)


def too_rare_for_ties(data: TrainingData, posterior: Posterior) -> tuple[Ints, list[str]]:
    """Return the rare features to leave out, and a warning's text if there are any.

    If y is mostly one value, features that differ in few rows can fit the other rows by chance.
    """
    rare = features_that_ties_favour(data, posterior.selection.inclusion(data.X.shape[1]))
    note = (
        f"{tied_share(data):.0%} of y is one value, and features that differ in only a few rows "
        f"fitted the rest by chance. Those {len(rare)} features are left out."
    )
    return rare, [note] if len(rare) else []


def _false_exact_fit(data: TrainingData, mixture: Mixture) -> list[str]:
    """Return a warning's text if a fit to a mostly tied y looks exact only because of the ties.

    The signs are a feature for every four untied rows, and noise under a quarter of y's variance.
    """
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
