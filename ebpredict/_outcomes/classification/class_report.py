"""What can be said of a fitted blend for classes."""

from typing import Any

import numpy as np

from ebpredict._data.messages import listed, shown
from ebpredict._ensemble import report
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._outcomes.classification.fit import ClassificationFit, stratified
from ebpredict._outcomes.classification.label_sets import LabelSets
from ebpredict._outcomes.classification.model import log_probabilities, modelled
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT


def fold_notes(n_folds: int, wanted: int, absent: np.ndarray, unjudged: np.ndarray) -> list[str]:
    notes = report.fold_notes(n_folds, wanted, "the probabilities", "cv_probabilities_")
    if len(absent):
        notes.append(
            f"A fold has no training row for the {listed('label', absent)}, as happens to a class "
            "of one row or one group. The folds cannot judge such a class, so its probabilities "
            "are rough. Add rows, or merge it with another class. If cv is your own, stratify it."
        )
    if n_folds and len(unjudged):
        notes.append(
            f"No usable fold holds out a row of the {listed('label', unjudged)}, so the "
            "probabilities are not calibrated for it. Use stratified folds."
        )
    return notes


def prevalence_notes(fit: ClassificationFit, shifts: Floats, classes: np.ndarray) -> list[str]:
    """A note if a class has at least twice as many rows in each group as another has."""
    sizes = fit.model.shifts - shifts
    if np.ptp(sizes) < np.log(2) - 1e-9:
        return []
    return [
        f"A group of the class {shown(classes[sizes.argmax()])} has {np.exp(np.ptp(sizes)):.1f} "
        f"times the rows of one of {shown(classes[sizes.argmin()])}. The probabilities are for a "
        "new row, and favour it accordingly. For a new group, pass one over the size of each "
        "row's group as sample_weight."
    ]


def member_table(fit: ClassificationFit) -> dict[str, Any]:
    """The errors are those of the indicators, averaged over the classes."""
    tables = [report.member_table(fit.plan, k, own) for k, own in enumerate(fit.blended)]
    errors, variance = np.mean([own["mean_squared_error"] for own in tables], axis=0), np.nan
    probit, weight = np.nan, fit.model.probit_weight
    if fit.counts.any():
        truth = fit.plan.responses.T[fit.rows]
        said = np.exp(fit.probit_log_probabilities)[:, modelled(len(fit.model.shifts))]
        probit = np.average(np.mean((said - truth) ** 2, axis=1), weights=fit.counts)
        shares = np.average(truth, axis=0, weights=fit.counts)
        variance = float(np.mean(shares * (1 - shares))) or np.nan
    table, errors = tables[0], np.append(errors, probit)
    return {
        "model": [*table["model"], "probit"],
        "view": [*table["view"], "linear" if table["view"][0] == "linear" else "long tails"],
        "params": [*table["params"], {}],
        "weight": np.append((1 - weight) * table["weight"], weight),
        "mean_squared_error": errors,
        "r2": 1 - errors / variance,
    }


def diagnostics(fit: ClassificationFit) -> dict[str, Any]:
    """Those of the probit posterior that mixed worst, and the out-of-fold scores."""
    blends, weight = [report.diagnostics(own) for own in fit.blended], fit.model.probit_weight
    worst = max((own.diagnostics for own in fit.probits), key=lambda found: found["mc_error"])
    of_blend = PROBABILITY_UNIT * max(own["mc_error"] for own in blends)
    found = worst | {
        "mc_error": float(np.hypot((1 - weight) * of_blend, weight * worst["mc_error"])),
        "n_folds": blends[0]["n_folds"] if fit.counts.any() else 0,
    }
    scores = np.full(4, np.nan)
    if fit.counts.any():
        labels, logs = _labels(fit, fit.rows), fit.log_probabilities
        weights = _weighted(fit, fit.rows, fit.counts)
        losses, shares = -logs[np.arange(len(labels)), labels], np.bincount(labels, weights)
        blind = -np.log(np.maximum(shares[labels], 1e-300))
        gains = blind - losses
        # The standard error is of the gain, from as many rows as the weights amount to.
        variance = np.sum((weights * (gains - weights @ gains)) ** 2 / np.maximum(fit.counts, 1.0))
        right = logs.argmax(axis=1) == labels
        scores = np.array([weights @ losses, weights @ blind, np.sqrt(variance), weights @ right])
    names = ("cv_log_loss", "baseline_log_loss", "cv_gain_error", "cv_accuracy")
    return found | dict(zip(names, scores.tolist(), strict=True))


def problems(fit: ClassificationFit, classes: np.ndarray) -> list[str]:
    """The probit's count at any weight, as the inclusion probabilities are its own."""
    found = []
    for label, probit, blended in zip(
        classes[modelled(len(classes))], fit.probits, fit.blended, strict=True
    ):
        own = [("probit", text) for text in probit.problems]
        if fit.model.probit_weight < 1 - report.NOTABLE_WEIGHT:
            own += report.problems(fit.plan, blended)
        # This estimator has no n_draws for the usual advice to name.
        found += [
            f"In the member {name!r}, for the class {shown(label)}: "
            + text.partition(" For a longer run")[0]
            + " Compare a fit with another random_state."
            for name, text in own
        ]
    return found


def label_sets(fit: ClassificationFit) -> LabelSets:
    rows, counts, logs = fit.rows, fit.counts, fit.log_probabilities
    if not counts.any():
        data = fit.plan.data
        rows = np.flatnonzero(data.rows.weights)
        counts, logs = data.rows.weights[rows], log_probabilities(fit.model.scores(data.X[rows]))
    weights = _weighted(fit, rows, counts)
    return LabelSets.learn(np.exp(logs), _labels(fit, rows), weights, float(fit.counts.sum()))


def _labels(fit: ClassificationFit, rows: Ints) -> Ints:
    return fit.plan.data.y[rows].astype(np.int64)


def _weighted(fit: ClassificationFit, rows: Ints, counts: Floats) -> Floats:
    """Each entry's share of the population that the user's weights describe."""
    shifts = fit.model.shifts
    weights = stratified(fit.plan, rows, counts) * np.exp(shifts - shifts.max())[_labels(fit, rows)]
    return weights / weights.sum()
