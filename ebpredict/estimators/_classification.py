"""What both classifiers share: their reading of labels and weights, and their predictions."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_ndtr, ndtri
from sklearn.base import ClassifierMixin

from ebpredict._data.columns.features import check_training_features
from ebpredict._data.columns.gaps import NO_WIDENING, Filled, Widening
from ebpredict._data.messages import listed, warn
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.metadata import check_rows
from ebpredict._data.rows.near_duplicates import warn_of_synthetic_rows
from ebpredict._data.targets.classes import check_class_weight, check_classes, find_class
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.predictors import Line
from ebpredict._explanation.score import Score
from ebpredict._mixture.probit import MOST_LOG_ODDS
from ebpredict._numerics.arrays import Floats, Ints, Matrix, matvec
from ebpredict._outcomes.classification.model import (
    against_the_rest,
    log_probabilities,
    modelled,
    to_probits,
)
from ebpredict.estimators._explaining import Explaining

# Warn if more than this share of a class's weight, plus 1 / √rows, is moved between its rows. A
# bootstrap sample should pass: counting its rows once each moves 0.21 ± 0.3 / √rows.
_MOST_WEIGHT_MOVED = 0.25
# The logistic function is closest to the normal distribution function with this variance.
_LATENT_VARIANCE = 1.702**2


class Labelled(NamedTuple):
    data: TrainingData  # y is the class index, and the weights are the user's
    account: RowAccount
    shifts: Floats  # added to each class's log probability, for weight beyond its counts
    filled: Filled


class Classifier(ClassifierMixin, Explaining):
    """A subclass computes the scores of new rows, or keeps lines if they are linear in X."""

    def _scores(self, rows: Matrix) -> Floats:
        """Return the scores of `decision_function` for rows that are already checked."""
        raise NotImplementedError

    def _shifts(self) -> Floats | float:
        """Return what the weights add to `decision_function`."""
        raise NotImplementedError

    def _check_training(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Labelled:
        features = check_training_features(self, X, y)
        rows = check_rows(X, features[0].shape[0], sample_weight, None, groups)
        self.classes_, codes = check_classes(y, X, rows.weights)
        indicators = (codes[:, None] == modelled(len(self.classes_))).astype(np.float64)
        data, filled = self._encode(X, features, codes.astype(float), rows, indicators)
        data = self._with_replicates_grouped(data, are_classes=True)
        totals = np.bincount(codes, rows.weights).astype(np.float64)
        shifts = check_class_weight(self.class_weight, self.classes_, totals)
        account = RowAccount.of_classes(data)
        log_odds = np.log(totals) - np.log(np.bincount(codes, account.counts))
        return Labelled(data, account, shifts + (log_odds - log_odds.mean()), filled)

    def _warn_of_rows(self, labelled: Labelled) -> None:
        """Warn of doubtful weights or synthetic rows."""
        data, account = labelled.data, labelled.account
        if account.is_table:
            account.warn_if_weights_pass_for_counts()
            return
        labels, cells = data.y.astype(np.int64), account.duplicates
        sizes = np.bincount(np.unique(np.c_[cells, labels][cells >= 0], axis=0)[:, 1])
        given, counted = (
            own / np.bincount(labels, own)[labels] for own in (account.population, account.counts)
        )
        moved = np.bincount(labels, np.abs(given - counted) / 2)
        if (uneven := moved > _MOST_WEIGHT_MOVED + sizes**-0.5).any():
            warn(
                f"For the {listed('label', self.classes_[uneven])}, a few rows hold much of the "
                "weight, through sample_weight or as duplicates. With so few rows per feature, "
                "repeats cannot count as independent evidence, so those rows count for less than "
                "their weight, and sampling weights are not fully honoured. To favour a whole "
                "class, use class_weight."
            )
        rows = np.flatnonzero(account.counts)
        distinct = rows[np.unique(cells[rows], return_index=True)[1]]
        warn_of_synthetic_rows(data, distinct)

    def _set_lines(self, coefs: Floats, intercepts: Floats) -> None:
        pairs = zip(coefs, intercepts.tolist(), strict=True)
        self._components.lines = [Line(*pair) for pair in pairs]

    def _decide(self, rows: Filled) -> Floats:
        return self._scores_and_factors(rows)[0]

    def _over_gaps(self, scores: Floats, widening: Widening) -> Floats:
        """Return the scores for probabilities averaged over the gaps, given those at the fills."""
        if widening.is_idle:
            return scores
        return scores + ((scores - self._shifts()).T * (self._shrinkage(widening) - 1)).T

    def _shrinkage(self, widening: Widening) -> Floats:
        factors = widening.shrinkage(_LATENT_VARIANCE)
        # With linear=True, a complete row's score must stay on the line.
        return factors if not self._components.lines else np.minimum(factors, 1.0)

    def _scores_and_factors(self, rows: Filled) -> tuple[Floats, Floats]:
        """Return `decision_function`, and the factor by which each row's gaps shrank it."""
        widening = self._widening(rows)
        scores = self._over_gaps(self._as_filled(rows.X), widening)
        return scores, np.broadcast_to(self._shrinkage(widening), len(scores))

    def _checked(self, scores: list[Score], factors: Floats) -> list[Score]:
        """Let large effects be checked, since a move also changes a row's own uncertainty."""

        def exact(output: int, rows: Ints, X: Floats) -> Floats:
            shifts = np.ravel(self._shifts())
            found = self._as_filled(X).reshape(len(X), -1)[:, output] - shifts[output]
            return shifts[output] + factors[rows] * found

        if self._components.lines:
            return scores
        return [own._replace(exact=partial(exact, output)) for output, own in enumerate(scores)]

    def _output_of(self, label: Any) -> tuple[int, float]:
        if len(self.classes_) == 2:
            return 0, 1.0 if label is None or find_class(label, self.classes_) else -1.0
        if label is None:
            raise ValueError(
                f"Each class has its own effects, so pass one of the "
                f"{listed('label', self.classes_)} as label=."
            )
        return find_class(label, self.classes_), 1.0

    def _interval(self, rows: Filled, ends: Floats, level: float) -> Floats:
        """Return intervals for the probabilities, given those for the log odds at the fills.

        `ends` has the shape (rows, 2) or (rows, classes, 2), and its upper end is at `level`.
        """
        if not (widening := self._widening(rows)).is_idle:
            # A normal gap is added on the probit scale, whose tails are the more cautious.
            scores, shape = self._as_filled(rows.X), (-1, *[1] * (ends.ndim - 1))
            filled, complete, said = (
                to_probits(_log_odds(self._over_gaps(scores, own)))[..., None]
                for own in (NO_WIDENING, Widening(widening.kept), widening)
            )
            ends, sds = to_probits(ends), widening.sds.reshape(shape) / np.sqrt(_LATENT_VARIANCE)
            centres = ends.mean(axis=-1, keepdims=True) + complete - filled
            halves = np.hypot(np.diff(ends) / 2, ndtri(level) * sds) / np.sqrt(widening.kept)
            ends = np.concatenate(
                [np.minimum(centres - halves, said), np.maximum(centres + halves, said)], axis=-1
            )
            ends = log_ndtr(ends) - log_ndtr(-ends)
        return expit(np.clip(ends, -MOST_LOG_ODDS, MOST_LOG_ODDS))

    def _as_filled(self, rows: Matrix) -> Floats:
        if not self._components.lines:
            return self._scores(rows)
        scores = np.column_stack(
            [matvec(rows, line.coef) + line.intercept for line in self._components.lines]
        )
        return scores[:, 0] if len(self._components.lines) == 1 else scores

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return scores whose softmax is `predict_proba`, of shape (n_rows, n_classes).

        With two classes, return the log odds of ``classes_[1]``, of shape (n_rows,).
        """
        return self._decide(self._check_rows(X))

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """Return the logarithm of `predict_proba`."""
        return as_log_probabilities(self.decision_function(X))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each class, of shape (n_rows, n_classes)."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the most probable class of each row."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]


def _log_odds(scores: Floats) -> Floats:
    return scores if scores.ndim == 1 else against_the_rest(log_probabilities(scores))[0]


def as_log_probabilities(scores: Floats) -> Floats:
    return log_probabilities(np.outer(scores, [0, 1]) if scores.ndim == 1 else scores)
