"""What can be said of one response's blend, whatever the outcome."""

from typing import Any

import numpy as np

from ebpredict._ensemble.cross_validation import Blended
from ebpredict._ensemble.members import Plan
from ebpredict._ensemble.stacking import OutOfFold
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._posterior.gaussian import Posterior

# The sampling problems of a member with less weight than this hardly reach the predictions.
NOTABLE_WEIGHT = 0.25


def fold_notes(n_folds: int, wanted: int, answers: str, attribute: str) -> list[str]:
    if n_folds == 0:
        return [
            "There are too few rows or groups to cross-validate, so the members have equal "
            f"weights, {answers} are not calibrated, and {attribute} is NaN."
        ]
    if n_folds < wanted:
        return [f"There are too few rows or groups for {wanted} folds, so {n_folds} were used."]
    return []


def by_row(rows: Ints, values: Floats, n_rows: int) -> Floats:
    """The mean of each row's values; NaN for a row that has none. Later rows are left out."""
    counts = np.bincount(rows, minlength=n_rows)
    return (np.bincount(rows, values, n_rows) / np.where(counts, counts, np.nan))[:n_rows]


def member_table(plan: Plan, response: int, result: Blended) -> dict[str, Any]:
    judged, recipes = result.judged, plan.recipes
    errors, variance = np.full(len(recipes), np.nan), np.nan
    if judged is not None:
        errors = judged.mean_squares(judged.errors)
        variance = variance_of(plan.responses[response], judged)
    return {
        "model": [recipe.name for recipe in recipes],
        "view": [recipe.transform for recipe in recipes],
        "params": [dict(r.params) if r.method == "posterior" else {} for r in recipes],
        "weight": result.stack.weights.copy(),
        "mean_squared_error": errors,
        "r2": 1 - errors / variance,
    }


def variance_of(y: Floats, judged: OutOfFold) -> float:
    """Over the rows that were judged; NaN if there is none."""
    values = y[judged.rows]
    centred = values - np.average(values, weights=judged.counts * judged.emphases)
    return float(judged.mean_squares(centred)) or np.nan


def selection(plan: Plan, result: Blended) -> Selection:
    if not (members := sampled(result)):
        return Selection([plan.data.forced], np.ones(1))
    shares, posteriors = zip(*members.values(), strict=True)
    return Selection.pooling([posterior.selection for posterior in posteriors], np.array(shares))


def outlier_probabilities(plan: Plan, result: Blended) -> Floats:
    total = np.zeros(len(plan.data.y))
    for share, posterior in sampled(result).values():
        total += share * posterior.outlier_probabilities
    return np.minimum(total, 1.0)


def diagnostics(result: Blended) -> dict[str, Any]:
    """Those of the leading sampled member, with the whole blend's Monte Carlo error."""
    weights, judged, leading = result.stack.weights, result.judged, leader(result)
    errors = [weights[k] * p.diagnostics["mc_error"] for k, (_, p) in sampled(result).items()]
    return ({} if leading is None else leading.diagnostics) | {
        "mc_error": float(np.linalg.norm(errors)),
        "n_folds": 0 if judged is None else len(np.unique(judged.folds)),
    }


def problems(plan: Plan, result: Blended) -> list[tuple[str, str]]:
    """Each with the name of its member."""
    return [
        (plan.recipes[number].name, text)
        for number, (_, posterior) in sampled(result).items()
        for text in posterior.problems
        if result.stack.weights[number] >= NOTABLE_WEIGHT
    ]


def sampled(result: Blended) -> dict[int, tuple[float, Posterior]]:
    """The sampled members, each with its share of their weight."""
    found = result.posteriors
    weights = result.stack.weights[list(found)]
    shares = weights / weights.sum() if weights.any() else np.ones(len(found)) / max(len(found), 1)
    return {k: (float(s), found[k]) for k, s in zip(found, shares, strict=True) if s > 0}


def leader(result: Blended) -> Posterior | None:
    return max(sampled(result).values(), key=lambda entry: entry[0], default=(0, None))[1]
