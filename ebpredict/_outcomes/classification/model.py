"""The fitted stacked ensemble for classes, with its probabilities, intervals and draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, log_ndtr, log_softmax, logsumexp, ndtri, ndtri_exp
from scipy.stats import norm

from ebpredict._ensemble.learners.probit import predict_log_odds
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._mixture.probit import MOST_LOG_ODDS, ONE_SD, ProbitDraws
from ebpredict._numerics.arrays import Floats, Ints, Matrix
from ebpredict._outcomes.classification.calibration import SoftmaxCalibration
from ebpredict._outcomes.classification.ordered import OrderedModel

# expit(x) is close to Φ(x / this), and logistic noise has the variance below.
_LOGISTIC_SCALE, _LOGISTIC_VARIANCE = np.sqrt(8 / np.pi), np.pi**2 / 3


def modelled(n_classes: int) -> list[int]:
    """Return the classes whose indicators are fitted: all, or only the second of two."""
    return [1] if n_classes == 2 else list(range(n_classes))


def for_all(values: Floats, total: float | None = None) -> Floats:
    """Return a column for every class, given one for each modelled class.

    With two classes, the first column repeats the second, or is `total` minus the second.
    """
    if values.shape[1] > 1:
        return values
    return np.hstack([values if total is None else total - values, values])


def probit_scores(log_odds: Floats, linear: bool) -> Floats:
    """Return scores for all classes, from each modelled class's log odds against the rest."""
    if log_odds.shape[1] == 1:
        return for_all(log_odds / 2, 0.0)
    # A class's score moves its own log odds, and the rest's the other way.
    return log_odds * (1 - 1 / log_odds.shape[1]) if linear else log_expit(log_odds)


def log_probabilities(scores: Floats) -> Floats:
    """Return the log softmax, with no probability below 1e-12 times the row's largest."""
    return log_softmax(np.maximum(scores, scores.max(axis=1)[:, None] - MOST_LOG_ODDS), axis=1)


@dataclass(frozen=True)
class ClassLink:
    """What turns the components' scores into those of the classes."""

    calibration: SoftmaxCalibration
    probit_weight: float
    shifts: Floats  # what the weights add to each class's score
    prior_ratios: Floats  # `cautious_ratios` for the probits' ridge levels, which intervals use


@dataclass(frozen=True)
class ClassModel(ClassLink):
    """A weighted mean of the calibrated ensemble's scores and the probit posteriors' scores."""

    ensemble: StackedEnsemble
    probits: list[ProbitDraws]
    ordered: OrderedModel | None = None  # pooled with those two, if the classes have an order

    @property
    def link(self) -> ClassLink:
        return ClassLink(self.calibration, self.probit_weight, self.shifts, self.prior_ratios)

    def scores(self, X: Matrix) -> Floats:
        """Return the log probabilities, up to a constant in each row."""
        return self._with_order(X, self._pooled(*self._parts(X)[:2]))

    def line(self) -> tuple[Floats, Floats]:
        """Return the scores' coefficients and intercepts, for a model with no transforms."""
        coefs, intercepts = self.ensemble.line()
        stacked = self.calibration.slope * for_all(coefs.T, 0.0)
        origin = for_all(intercepts[None], 1.0)
        origin = self.calibration.scores(origin, origin)
        own_coefs, own_intercepts = zip(*(d.mean_coefs() for d in self.probits), strict=True)
        probit = probit_scores(np.transpose(own_coefs), True)
        coefs = (1 - self.probit_weight) * stacked + self.probit_weight * probit
        return coefs.T, self._pooled(origin, np.array([own_intercepts]))[0]

    def steps(self, low: Floats, high: Floats) -> Floats:
        """Return about what each column adds to each class's log odds, between two rows."""
        stacked = self.calibration.slope * for_all(self.ensemble.steps(low, high), 0.0)
        probit = probit_scores(np.column_stack([d.steps(low, high) for d in self.probits]), True)
        steps, n_classes = (
            (1 - self.probit_weight) * stacked + self.probit_weight * probit,
            len(self.shifts),
        )
        if (ordered := self.ordered) is not None:
            own = ordered.survival.sensitivity.steps(low, high) * ordered.loadings
            steps += ordered.weight * (own - steps)
        return (steps - steps.mean(axis=1, keepdims=True)) * n_classes / (n_classes - 1)

    def bends(self, low: Floats, high: Floats) -> Floats:
        """Return the variance of `steps` between the training rows."""
        n_classes, slope = len(self.shifts), (1 - self.probit_weight) * self.calibration.slope
        return for_all(self.ensemble.bends(low, high)) * (slope * n_classes / (n_classes - 1)) ** 2

    def log_odds_interval(self, X: Matrix, levels: list[float]) -> Floats:
        """Return intervals for each class's log odds, of shape (rows, classes, 2).

        `levels` are q and 1 - q. Each model's quantiles are taken relative to its own prediction,
        and then pooled. That is done on the probit scale, because in log odds the probit model's
        far tails would dominate.
        """
        calibrated, log_odds, gains = self._parts(X)
        own = self._ensemble_quantiles(X, calibrated, gains, levels)
        quantiles = [d.log_odds_quantiles(X, levels, self.prior_ratios) for d in self.probits]
        theirs = to_probits(np.stack(quantiles, 1))
        theirs -= to_probits(log_odds)[..., None]
        if len(self.probits) == 1:
            theirs = np.concatenate([-theirs[..., ::-1], theirs], axis=1)
        scores = self._with_order(X, self._pooled(calibrated, log_odds))
        shifted, plain = (
            against_the_rest(log_probabilities(each))[0][..., None]
            for each in (scores, scores - self.shifts)
        )
        ends = to_probits(plain) + (1 - self.probit_weight) * own + self.probit_weight * theirs
        # As in a mixture, the gap between the two models adds to the variance.
        parts = calibrated, probit_scores(log_odds, self.probits[0].transform is None)
        first, second = (to_probits(against_the_rest(log_probabilities(p))[0]) for p in parts)
        between = np.sqrt(self.probit_weight * (1 - self.probit_weight)) * (first - second)
        halves = np.diff(ends) / 2
        ends += (np.hypot(halves, ndtri(levels[1]) * between[..., None]) - halves) * [-1, 1]
        if self.ordered is not None:
            ends = self._ends_with_order(X, self.ordered, ends, to_probits(plain), levels)
        ends = log_ndtr(ends) - log_ndtr(-ends) + shifted - plain
        return np.clip(ends, -MOST_LOG_ODDS, MOST_LOG_ODDS)

    def log_odds_stds(self, X: Matrix) -> Floats:
        return np.diff(self.log_odds_interval(X, ONE_SD))[..., 0] / 2

    def _ensemble_quantiles(
        self, X: Matrix, calibrated: Floats, gains: Floats, levels: list[float]
    ) -> Floats:
        """Return the ensemble's quantiles on the probit scale, relative to its prediction.

        The log odds are taken to be normal, with the uncertainty of the learners' means and of the
        calibration's slope.
        """
        # An indicator read as a probability has a slope of K in these scores. A flatter calibration
        # does not reduce the uncertainty, so the slope is at least K.
        stds = np.maximum(gains, calibrated.shape[1]) * for_all(
            self.ensemble.stds(X, None, noise=False)
        )
        centres, variances = against_the_rest(log_probabilities(calibrated), stds**2)
        lifts = centres - against_the_rest(self.calibration.intercepts[None])[0]
        variances += (self.calibration.slope_error * lifts) ** 2
        # Uncertainty draws the mean probability towards 1/2, so the median lies further out.
        medians = centres * np.sqrt(1 + variances / _LOGISTIC_SCALE**2)
        ends = medians[..., None] + np.sqrt(variances)[..., None] * ndtri(levels)
        return to_probits(ends) - to_probits(centres)[..., None]

    def sample(self, X: Matrix, logs: Floats, n_samples: int, rng: np.random.Generator) -> Ints:
        """Draw class indices, of shape (rows, n_samples), with the log probabilities `logs`.

        The class that maximises log probability + Gumbel noise has exactly that probability. The
        noise is correlated between rows, to reflect their shared uncertainty.
        """
        exact = np.full(X.shape[0], np.inf)
        variances = self.log_odds_stds(X) ** 2
        shared = variances / (variances + _LOGISTIC_VARIANCE)
        units = for_all(self.ensemble.stds(X, exact))
        best, chosen = (
            np.full((len(logs), n_samples), -np.inf),
            np.zeros((len(logs), n_samples), int),
        )
        for label in range(logs.shape[1]):
            response = label if logs.shape[1] > 2 else 0
            normals = self.ensemble.draw_errors(response, X, n_samples, rng, exact)
            normals *= (np.sqrt(shared[:, label]) / units[:, label])[:, None]
            normals += np.sqrt(1 - shared[:, [label]]) * rng.standard_normal(normals.shape)
            raised = logs[:, [label]] - np.log(-log_ndtr(normals))
            chosen[raised > best] = label
            best = np.maximum(best, raised)
        return chosen

    def _parts(self, X: Matrix) -> tuple[Floats, Floats, Floats]:
        """Return the calibrated scores, the probits' log odds, and each row's slope."""
        means, spreads = (
            for_all(self.ensemble.means(X), 1.0),
            for_all(self.ensemble.stds(X, None)),
        )
        log_odds = np.column_stack([predict_log_odds(draws, X) for draws in self.probits])
        return self.calibration.scores(means, spreads), log_odds, self.calibration.gains(spreads)

    def _with_order(self, X: Matrix, scores: Floats) -> Floats:
        if self.ordered is None:
            return scores
        return scores + self.ordered.weight * (
            self.ordered.log_probabilities(X) + self.shifts - scores
        )

    def _ends_with_order(
        self, X: Matrix, ordered: OrderedModel, ends: Floats, centres: Floats, levels: list[float]
    ) -> Floats:
        """Pool the ends, on the probit scale and relative to `centres`, with the ordered model's.

        A middle grade's probability peaks within the range of the risk, so several risks are tried.
        """
        model, reach = ordered.survival, ndtri(levels[1])
        risks, stds = model.risks(X), model.sensitivity.spreads(X)[:, 0]
        slope = model.calibration.steepness * model.calibration.trust
        stds = np.hypot(stds / slope, model.calibration.trust_error * risks)
        own = ndtri_exp(
            ordered.at(risks[:, None] + np.outer(stds, reach * np.linspace(-1, 1, 9))).clip(
                max=-1e-12
            )
        )
        # Each cut between grades is known about as well as a share of the rows, in units of y's
        # whole spread. A strong signal makes that many units of the noise.
        halves = np.stack([own[:, 4] - own.min(axis=1), own.max(axis=1) - own[:, 4]], axis=-1)
        shares = self.calibration.shares
        errors = np.sqrt(shares * (1 - shares) / model.sizes[0]) / norm.pdf(ndtri(shares))
        errors *= max(model.calibration.steepness, 1.0)
        theirs = centres + np.hypot(halves, reach * errors[:, None]) * [-1, 1]
        return ends + ordered.weight * (theirs - ends)

    def _pooled(self, calibrated: Floats, log_odds: Floats) -> Floats:
        probit = probit_scores(log_odds, self.probits[0].transform is None)
        return (1 - self.probit_weight) * calibrated + self.probit_weight * probit + self.shifts


def to_probits(log_odds: Floats) -> Floats:
    return -np.sign(log_odds) * ndtri_exp(log_expit(-np.minimum(np.abs(log_odds), MOST_LOG_ODDS)))


def against_the_rest(scores: Floats, variances: Floats | None = None) -> tuple[Floats, Floats]:
    """Return each class's log odds against the rest, and its variance given the scores'."""
    n_classes = scores.shape[1]
    log_odds, spread = np.zeros((2, *scores.shape))
    for label in range(n_classes):
        others = np.delete(scores, label, axis=1)
        log_odds[:, label] = scores[:, label] - logsumexp(others, axis=1)
        if variances is not None:
            rivals = np.exp(2 * log_softmax(others, axis=1)) * np.delete(variances, label, axis=1)
            spread[:, label] = variances[:, label] + rivals.sum(axis=1)
    # The indicators sum to 1, so their errors oppose each other.
    return log_odds, spread * n_classes / (n_classes - 1)
