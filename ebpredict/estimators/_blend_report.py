"""What the user is told about a cross-validated blend."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from ebpredict._mixture import coefficients
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict.estimators._cross_validation import CrossValidated
from ebpredict.estimators._posterior import Posterior
from ebpredict.estimators._real_rows import share_with_replicates

# The sampling problems of a member with less weight than this hardly reach the predictions.
_NOTABLE_WEIGHT = 0.25
# Below this out-of-fold R², nothing was found; and a view helps if it saves this share of error.
_LEAST_R2, _LEAST_GAIN = 0.03, 0.03


def fold_notes(n_folds: int, wanted: int) -> list[str]:
    if n_folds == 0:
        return [
            "There are too few rows or groups to cross-validate, so the members have equal "
            "weights, the intervals are not calibrated, and cv_predictions_ is NaN."
        ]
    if n_folds < wanted:
        return [f"There are too few rows or groups for {wanted} folds, so {n_folds} were used."]
    return []


def by_row(rows: Ints, values: Floats, n_rows: int) -> Floats:
    """The mean of each row's values; NaN for a row that has none."""
    counts = np.bincount(rows, minlength=n_rows)
    return np.bincount(rows, values, n_rows) / np.where(counts, counts, np.nan)


def member_table(result: CrossValidated) -> dict[str, Any]:
    judged, errors = result.out_of_fold, np.full(len(result.recipes), np.nan)
    if judged is not None:
        errors = judged.mean_squares(judged.errors)
    return {
        "model": [recipe.name for recipe in result.recipes],
        "view": [recipe.view for recipe in result.recipes],
        "params": [dict(r.params) if r.method == "posterior" else {} for r in result.recipes],
        "weight": result.stack.weights.copy(),
        "mean_squared_error": errors,
        "r2": 1 - errors / _variance_of_y(result),
    }


def selection(result: CrossValidated, n_features: int) -> tuple[Floats, list[Ints], Floats]:
    """The inclusion probabilities, and the subsets and weights that they come from."""
    sets, weights = [], []
    for number, (share, posterior) in _sampled(result).items():
        forced = result.recipes[number].data.forced
        own_sets, own_weights = coefficients.configurations(posterior.mixture, forced)
        sets += own_sets
        weights.append(share * own_weights)
    if not sets:
        sets, weights = [result.recipes[0].data.forced], [np.ones(1)]
    joined = np.concatenate(weights)
    return coefficients.inclusion_from_sets(sets, joined, n_features), sets, joined


def about_rows(result: CrossValidated) -> tuple[float, Floats]:
    """The group share, and the outlier probabilities."""
    sampled, data = _sampled(result), result.recipes[0].data
    outliers, share = np.zeros(len(data.y)), result.facts.group_share
    for number, (weight, _) in sampled.items():
        outliers += weight * result.fitted[number].outlier_probabilities
    if result.facts.specimens is not None and sampled:
        share = share_with_replicates(_leader(result), data, result.facts.specimens)
    return share, np.minimum(outliers, 1.0)


def diagnostics(result: CrossValidated) -> dict[str, Any]:
    sampled, judged = _sampled(result), result.out_of_fold
    found = dict(_leader(result).diagnostics) if sampled else {}
    errors = [result.stack.weights[k] * p.diagnostics["mc_error"] for k, (_, p) in sampled.items()]
    found |= {"mc_error": float(np.linalg.norm(errors)), "cv_r2": np.nan, "cv_coverage": np.nan}
    if judged is None:
        return found | {"n_folds": 0}
    rows, means, scales, dofs = result.held_out
    counted = np.isin(rows, judged.rows)
    misses = (means - result.recipes[0].data.y[rows])[counted]
    covered = np.abs(misses) <= (scales * stdtrit(dofs, 0.975))[counted]
    return found | {
        "cv_r2": float(1 - judged.mean_squares(misses) / _variance_of_y(result)),
        "cv_coverage": float(np.average(covered, weights=judged.counts)),
        "n_folds": len(np.unique(judged.folds)),
    }


def problems(result: CrossValidated) -> list[str]:
    return [
        f"In the member {result.recipes[number].name!r} (see param_grid): {text}"
        for number, (_, posterior) in _sampled(result).items()
        for text in posterior.problems
        if result.stack.weights[number] >= _NOTABLE_WEIGHT
    ]


def findings(result: CrossValidated) -> list[str]:
    """Sentences on the kind of signal, and on the compressed view."""
    if result.out_of_fold is None:
        return []
    if result.overruled:
        return [
            "The signal is sparse, but has too many features for the folds' smaller samples. The "
            "fit on all rows found them beyond doubt, so it has all the weight, and the "
            "out-of-fold figures understate it."
        ]
    return [_kind_of_signal(result), _use_of_compressing(result)]


def _kind_of_signal(result: CrossValidated) -> str:
    if not diagnostics(result)["cv_r2"] > _LEAST_R2:
        return "No signal was found, sparse or dense: the model predicts no better than the mean."
    sparse = 0.0
    for number, fit in result.fitted.items():
        share = float(result.recipes[number].method == "lasso")
        if fit.posterior is not None:
            mixture, dof = fit.posterior.mixture, fit.posterior.dof
            background = coefficients.background_share(mixture, dof)
            share = 1 - min(background / max(diagnostics(result)["cv_r2"], _LEAST_R2), 1.0)
        sparse += result.stack.weights[number] * share
    if sparse > 0.6:
        return "The signal is sparse: a few features carry it."
    if sparse < 0.4:
        return "The signal is dense: many features each carry a little of it."
    return "The signal is between sparse and dense: a few features lead, and many add a little."


def _use_of_compressing(result: CrossValidated) -> str:
    table = member_table(result)
    compressed = np.array(table["view"]) == "compressed"
    if not compressed.any():
        reason = "linear=True" if table["view"][0] == "linear" else "no feature has over two values"
        return f"Compressing the features was not tried, as {reason}."
    # Like is compared with like: the models that ran on both views.
    paired = np.array([table["model"].count(name) > 1 for name in table["model"]])
    with_it, without = (
        table["mean_squared_error"][paired & side].min() for side in (compressed, ~compressed)
    )
    if with_it < (1 - _LEAST_GAIN) * without:
        return (
            f"Compressing the features' long tails helped: {1 - with_it / without:.0%} less error."
        )
    return "Compressing the features' long tails did not help."


def _variance_of_y(result: CrossValidated) -> float:
    """Over the rows that were judged; NaN if there is none."""
    if (judged := result.out_of_fold) is None:
        return np.nan
    y = result.recipes[0].data.y[judged.rows]
    centred = y - np.average(y, weights=judged.counts * judged.precisions)
    return float(judged.mean_squares(centred)) or np.nan


def _sampled(result: CrossValidated) -> dict[int, tuple[float, Posterior]]:
    """The sampled members, each with its share of their weight."""
    found = {k: fit.posterior for k, fit in result.fitted.items() if fit.posterior is not None}
    weights = result.stack.weights[list(found)]
    shares = weights / weights.sum() if weights.any() else np.ones(len(found)) / max(len(found), 1)
    return {k: (float(s), found[k]) for k, s in zip(found, shares, strict=True) if s > 0}


def _leader(result: CrossValidated) -> Posterior:
    return max(_sampled(result).values(), key=lambda entry: entry[0])[1]
