"""The result of fitting the ensemble to classes, and its out-of-fold scores."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.metrics import roc_auc_score

from ebpredict._data.messages import shown
from ebpredict._ensemble import report
from ebpredict._ensemble.curves import with_curves
from ebpredict._ensemble.final_fit import EnsembleFit
from ebpredict._ensemble.task import Task
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.lazy import lazy
from ebpredict._outcomes.classification.label_sets import LabelSets
from ebpredict._outcomes.classification.model import (
    ClassModel,
    against_the_rest,
    log_probabilities,
    modelled,
)
from ebpredict._outcomes.classification.ordered import OrderedModel, held_out_scores, order_weight
from ebpredict._outcomes.classification.pooling import ClassPredictions, stratified_counts
from ebpredict._outcomes.survival.fit import SurvivalFit
from ebpredict._posterior.diagnostics import inclusion_problems, prediction_problems
from ebpredict._posterior.noise import GapNoise
from ebpredict._posterior.probit import ProbitPosterior
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT


@dataclass(frozen=True)
class ClassificationFit:
    """The two lists have an entry for each class that has an indicator."""

    task: Task
    classes: np.ndarray
    ensembles: list[EnsembleFit]
    probits: list[ProbitPosterior]
    model: ClassModel
    held_out: ClassPredictions
    notes: list[str]
    gap_noise: GapNoise | None
    graded: SurvivalFit | None = None  # the fit of the model's `ordered` part

    def pooled_with(self, ordered: OrderedModel, graded: SurvivalFit) -> "ClassificationFit":
        held_out, scores = self.held_out, held_out_scores(ordered, graded)
        counts = stratified_counts(self.task, held_out.rows, held_out.counts)
        pair = held_out.shrinkages * [self._unordered_scores, scores]
        weight = order_weight(pair[0], log_softmax(pair[1], axis=1), held_out.labels, counts)
        model = replace(self.model, ordered=replace(ordered, weight=weight))
        return replace(self, model=model, graded=graded)

    @lazy
    def _unordered_scores(self) -> Floats:
        return self.held_out.nested_scores()

    @lazy
    def log_probabilities(self) -> Floats:
        """Those of the held-out entries, which owe nothing to the entry's own fold."""
        scores = self._unordered_scores
        if (ordered := self.model.ordered) is not None and self.graded is not None:
            scores = scores + ordered.weight * (held_out_scores(ordered, self.graded) - scores)
        return log_probabilities(self.held_out.shrinkages * scores + self.model.shifts)

    def selections(self) -> list[Selection]:
        pairs, share = zip(self.probits, self.ensembles, strict=True), 1 - self.model.probit_weight
        found = [with_curves(probit.selection, fit, share) for probit, fit in pairs]
        if (ordered := self.model.ordered) is None or self.graded is None:
            return found
        shares, shared = np.array([1 - ordered.weight, ordered.weight]), self.graded.selections()
        return [Selection.pooling([own, *shared], shares) for own in found]

    def learner_table(self) -> dict[str, Any]:
        """Return `cv_results_`. The errors are those of the indicators, averaged over classes."""
        tables = [report.learner_table(own) for own in self.ensembles]
        errors, variance = np.mean([own["mean_squared_error"] for own in tables], axis=0), np.nan
        held_out, probit_error = self.held_out, np.nan
        if held_out.counts.any():
            truth = self.task.responses.T[held_out.rows]
            said = np.exp(log_probabilities(held_out.probit_scores))[:, modelled(len(self.classes))]
            probit_error = np.average(np.mean((said - truth) ** 2, axis=1), weights=held_out.counts)
            shares = np.average(truth, axis=0, weights=held_out.counts)
            variance = float(np.mean(shares * (1 - shares))) or np.nan
        errors, weight = np.append(errors, probit_error), self.model.probit_weight
        weights = np.append((1 - weight) * tables[0]["weight"], weight)
        table = report.describe_learners(self.task.learners)
        if (ordered := self.model.ordered) is not None and self.graded is not None:
            # It is listed as one learner, before the probit, which stays the last.
            own = {"model": "ordinal", "view": table["view"][0], "params": {}}
            table = {key: [*values[:-1], own[key], values[-1]] for key, values in table.items()}
            said, truth = (
                np.exp(held_out_scores(ordered, self.graded)),
                self.task.responses.T[held_out.rows],
            )
            error = (
                held_out.counts
                @ np.mean((said - truth) ** 2, axis=1)
                / (held_out.counts.sum() or np.nan)
            )
            weights = np.insert((1 - ordered.weight) * weights, -1, ordered.weight)
            errors = np.insert(errors, -1, error)
        return table | {
            "weight": weights,
            "mean_squared_error": errors,
            "r2": 1 - errors / variance,
        }

    def diagnostics(self) -> dict[str, Any]:
        """Return those of the probit posterior that mixed worst, and the out-of-fold scores."""
        worst = max((own.diagnostics for own in self.probits), key=lambda found: found["mc_error"])
        n_folds = report.diagnostics(self.ensembles[0])["n_folds"]
        names = ("cv_log_loss", "baseline_log_loss", "cv_gain_error", "cv_accuracy")
        return worst | {
            "mc_error": self._mc_error(),
            "n_folds": n_folds if self.held_out.counts.any() else 0,
            **dict(zip(names, self._scores().tolist(), strict=True)),
            **dict(zip(("cv_auc", "cv_auc_error"), self._auc(), strict=True)),
        }

    def sampling_problems(self) -> list[str]:
        """The probit's problems count at any weight, as it gives the inclusion probabilities."""
        stacked = [own for fit in self.ensembles for own in fit.posteriors.values()]
        runs = [own.accuracy for own in stacked] + [own.accuracy for own in self.probits]
        found = prediction_problems(
            runs, self._mc_error(), self.task.learners[-1].settings.schedule.tol
        )
        labels = self.classes[modelled(len(self.classes))]
        for label, probit, fit in zip(labels, self.probits, self.ensembles, strict=True):
            of = f" for the class {shown(label)}" * (len(labels) > 1)
            found += report.learner_problems(fit, 1 - self.model.probit_weight, of)
            found += [f"In the learner 'probit'{of}: {text}" for text in probit.problems]
            found += inclusion_problems([probit.accuracy], np.ones(1), of)
        return found + (self.graded.sampling_problems() if self.graded else [])

    def label_sets(self) -> list[LabelSets]:
        """Return each class's rule for `predict_set`. With no folds, it trusts the model."""
        data, rows, counts = self.task.data, self.held_out.rows, self.held_out.counts
        logs, n_scored = self.log_probabilities, float(counts.sum())
        if not n_scored:
            rows = np.flatnonzero(data.rows.weights)
            counts, logs = (
                data.rows.weights[rows],
                log_probabilities(self.model.scores(data.X[rows])),
            )
        labels = data.y[rows].astype(np.int64)
        weights, seen = self._population_shares(rows, counts), counts * bool(n_scored)
        return [
            LabelSets.learn(np.exp(logs), k, labels == k, weights, seen @ (labels == k))
            for k in range(logs.shape[1])
        ]

    def _mc_error(self) -> float:
        """Return the largest Monte Carlo error of a class's pooled probabilities."""
        of_stack = max(map(report.monte_carlo_error, self.ensembles))
        of_probit = max(own.diagnostics["mc_error"] for own in self.probits)
        weight = self.model.probit_weight
        return float(np.hypot((1 - weight) * PROBABILITY_UNIT * of_stack, weight * of_probit))

    def _scores(self) -> Floats:
        """Return the log loss, that of the class shares, the error of the gap, and the accuracy."""
        labels, counts, logs = self.held_out.labels, self.held_out.counts, self.log_probabilities
        if not counts.any():
            return np.full(4, np.nan)
        weights = self._population_shares(self.held_out.rows, counts)
        losses = -logs[np.arange(len(labels)), labels]
        baseline = -np.log(np.maximum(np.bincount(labels, weights)[labels], 1e-300))
        gains = baseline - losses
        variance = np.sum((weights * (gains - weights @ gains)) ** 2 / np.maximum(counts, 1.0))
        right = logs.argmax(axis=1) == labels
        return np.array([weights @ losses, weights @ baseline, np.sqrt(variance), weights @ right])

    def _auc(self) -> tuple[float, float]:
        """Return the mean AUC of each class against the rest, and its standard error under chance.

        That is the Mann-Whitney statistic's, with its variance doubled, because each label also
        moves the predictions in the other folds. A group counts for less by its design effect.
        """
        rows, labels, counts = self.held_out.rows, self.held_out.labels, self.held_out.counts
        if len(classes := np.unique(labels[counts > 0])) < 2:
            return np.nan, np.nan
        weights = self._population_shares(rows, counts)
        if (groups := self.task.data.rows.groups) is not None:
            sizes = np.bincount(groups[rows], counts)[groups[rows]]
            counts = counts / (1 + self.task.structure.icc * np.maximum(sizes - 1, 0.0))
        odds, sizes = (
            against_the_rest(self.log_probabilities)[0],
            np.bincount(labels, counts)[classes],
        )
        areas = [roc_auc_score(labels == k, odds[:, k], sample_weight=weights) for k in classes]
        variances = (sizes.sum() + 1) / (12 * sizes * (sizes.sum() - sizes))
        return float(np.mean(areas)), float(np.sqrt(2 * variances.mean() / (len(classes) - 1)))

    def _population_shares(self, rows: Ints, counts: Floats) -> Floats:
        """Return each entry's share of the population that the user's weights describe."""
        shifts, labels = self.model.shifts, self.task.data.y[rows].astype(np.int64)
        weights = stratified_counts(self.task, rows, counts) * np.exp(shifts - shifts.max())[labels]
        return weights / weights.sum()
