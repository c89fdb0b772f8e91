"""What the user is told about the ensemble of one response, whatever the outcome."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ebpredict._data.rows.folds import Folds
from ebpredict._ensemble.final_fit import EnsembleFit
from ebpredict._ensemble.learners.base import Learner
from ebpredict._ensemble.learners.catalogue import standard_term
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._posterior.diagnostics import inclusion_problems, prediction_problems
from ebpredict._posterior.gaussian import Posterior

# The sampling problems of a learner with less weight than this hardly reach the predictions.
_NOTABLE_WEIGHT = 0.25
# Weights near 0 are mostly noise. If the sampled learners have less than this in all, those on the
# untransformed features are given the rest, for the purpose of pooling their posteriors.
_LEAST_TOTAL = 0.05


def fold_notes(folds: Folds, answers: str, attribute: str) -> list[str]:
    """Return a note if the folds leak, or if there are fewer usable ones than were asked for."""
    n_folds, wanted = len(folds.splits), folds.n_wanted
    if n_folds == 0:
        return [
            "There are too few rows or groups to cross-validate, so the learners have equal "
            f"weights, {answers} are not calibrated, and {attribute} is NaN."
        ]
    if folds.split_a_series:
        return [
            "Neighbouring rows are alike in both X and y, as in a time series. The folds train on "
            "each held-out row's neighbours, so even unrelated series seem to predict y. For rows "
            "in time order, set cv=TimeSeriesSplit()."
        ]
    if n_folds < wanted:
        return [f"There are too few rows or groups for {wanted} folds, so {n_folds} were used."]
    return []


def mean_by_row(rows: Ints, values: Floats, n_rows: int) -> Floats:
    """Return the mean of the values of each of the first `n_rows` rows; NaN where it has none."""
    counts = np.bincount(rows, minlength=n_rows)
    return (np.bincount(rows, values, n_rows) / np.where(counts, counts, np.nan))[:n_rows]


def describe_learners(learners: Sequence[Learner]) -> dict[str, Any]:
    """Return the columns of `cv_results_` that say what each learner is."""
    return {
        "model": [learner.name for learner in learners],
        "view": [learner.transform for learner in learners],
        "params": [dict(learner.params) for learner in learners],
    }


def learner_table(fit: EnsembleFit) -> dict[str, Any]:
    """Return `cv_results_`."""
    errors, variance = np.full(len(fit.task.learners), np.nan), np.nan
    if (scored := fit.as_given(fit.scored)) is not None:
        errors, variance = scored.mean_squares(scored.errors), scored.variance_of(scored.observed)
    return describe_learners(fit.task.learners) | {
        "weight": fit.stack.weights.copy(),
        "mean_squared_error": errors,
        "r2": 1 - errors / variance,
    }


def selection(fit: EnsembleFit) -> Selection:
    """Return the sampled learners' configurations, pooled by their stacking weights."""
    if not (sampled := _sampled(fit)):
        return Selection([fit.task.reference.own_data(fit.task.data).forced], np.ones(1))
    shares, posteriors = zip(*sampled.values(), strict=True)
    return Selection.pooling([posterior.selection for posterior in posteriors], np.array(shares))


def outlier_probabilities(fit: EnsembleFit) -> Floats:
    total = np.zeros(len(fit.task.data.y))
    for share, posterior in _sampled(fit).values():
        total += share * posterior.outlier_probabilities
    return np.minimum(total, 1.0)


def diagnostics(fit: EnsembleFit) -> dict[str, Any]:
    """Return those of the leading sampled learner, with the whole ensemble's Monte Carlo error."""
    scored, leading = fit.scored, leading_posterior(fit)
    return ({} if leading is None else leading.diagnostics) | {
        "mc_error": monte_carlo_error(fit),
        "n_folds": 0 if scored is None else len(np.unique(scored.folds)),
    }


def monte_carlo_error(fit: EnsembleFit) -> float:
    weights, found = fit.stack.weights, fit.posteriors.items()
    return math.hypot(*(weights[k] * own.diagnostics["mc_error"] for k, own in found if weights[k]))


def sampling_problems(fit: EnsembleFit) -> list[str]:
    """Return the text of a warning for each problem that reaches the ensemble's answers."""
    sampled = _sampled(fit).values()
    runs, shares = [own.accuracy for _, own in sampled], np.array([share for share, _ in sampled])
    found = prediction_problems(runs, monte_carlo_error(fit), fit.task.shared["tol"])
    return learner_problems(fit) + found + inclusion_problems(runs, shares)


def learner_problems(fit: EnsembleFit, share: float = 1.0, of: str = "") -> list[str]:
    """Return the weighty learners' own problems, if the ensemble has this share of the answer."""
    return [
        f"In the learner {standard_term(fit.task.learners[number].name)!r}{of}: {text}"
        for number, posterior in fit.posteriors.items()
        for text in posterior.problems
        if share * fit.stack.weights[number] >= _NOTABLE_WEIGHT
    ]


def leading_posterior(fit: EnsembleFit) -> Posterior | None:
    """Return the posterior of the sampled learner that has the most weight."""
    return max(_sampled(fit).values(), key=lambda entry: entry[0], default=(0, None))[1]


def _sampled(fit: EnsembleFit) -> dict[int, tuple[float, Posterior]]:
    """Return, by number, each sampled learner's share of their total weight, and its posterior."""
    if not (found := fit.posteriors):
        return {}
    shares = fit.stack.weights[list(found)]
    is_raw = np.array([fit.task.learners[k].transform != "compressed" for k in found])
    takers = is_raw if is_raw.any() else ~is_raw
    shares = shares + max(_LEAST_TOTAL - shares.sum(), 0.0) * takers / takers.sum()
    shares /= shares.sum()
    return {k: (float(s), found[k]) for k, s in zip(found, shares, strict=True) if s > 0}
