"""The fitted stacked ensemble for survival, with its curves, intervals and draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._numerics.arrays import Floats, Matrix, blocks
from ebpredict._outcomes.survival.calibration import SurvivalCalibration


@dataclass(frozen=True)
class SurvivalModel:
    """A row's risk is (the ensemble's prediction - `centre`) / `information`."""

    ensemble: StackedEnsemble
    centre: float
    information: float  # the variance of the encoded y, by which censoring dilutes an effect
    baseline: KaplanMeier
    calibration: SurvivalCalibration

    def risks(self, X: Matrix) -> Floats:
        return (self.ensemble.means(X)[:, 0] - self.centre) / self.information

    def survival(self, risks: Floats, times: Floats) -> Floats:
        """Return survival probabilities, of shape (rows, times)."""
        return ndtr(
            -self.calibration(self.baseline.scores[self.baseline.steps(times)], risks[:, None])
        )

    def survival_interval(self, X: Matrix, times: Floats, levels: list[float]) -> Floats:
        """Return intervals between the levels q and 1 - q, of shape (rows, times, 2).

        The variances of the risk, the calibration and the baseline add on the probit scale.
        """
        steps, reach, risks = self.baseline.steps(times), ndtri(levels[1]), self.risks(X)
        low, median, high = self.baseline.score_quantiles([levels[0], 0.5, levels[1]])[steps].T
        scores = self.baseline.scores[steps]
        has_begun = np.isfinite(scores)
        scores = np.where(has_begun, scores, median)
        usual, usual_variances = self._with_variances(scores, np.zeros(1))
        # The calibration's covariance includes the baseline's uncertainty, except what is too local
        # for a piecewise linear h. Add that part.
        sides = self.calibration(np.array([high, low]), np.zeros(1)) - usual
        local = np.maximum((sides * [[1], [-1]]).clip(0) ** 2 - reach**2 * usual_variances, 0.0).T
        stds, ends = self._risk_stds(X), np.empty((len(risks), len(times), 2))
        for rows in blocks(len(risks), 8 * len(times)):
            probits, variances = self._with_variances(scores, risks[rows, None])
            own = (self.calibration.gains(scores, risks[rows, None]) * stds[rows, None]) ** 2
            # Uncertainty draws the mean probability towards 1/2, so the median lies further out.
            # That shift adds to the variance too, since there may be no signal left to find.
            lifts = probits * (np.sqrt(1 + own) - 1)
            halves = np.sqrt(reach**2 * (variances + own + lifts**2)[..., None] + local)
            # An interval contains its own prediction, even where that is far from the median.
            halves = np.maximum(halves, lifts[..., None] * [-1, 1])
            ends[rows] = ndtr(halves * [-1, 1] - (probits + lifts)[..., None])
        ends[:, ~has_begun, 1] = 1.0
        return ends

    def times_at(self, risks: Floats, probits: Floats) -> Floats:
        """Return the first time at which each row's event probability reaches Φ(probit)."""
        times, scores = np.append(self.baseline.times, np.inf), self.baseline.scores[1:]
        found = np.empty(probits.shape)
        for rows in blocks(len(risks), len(scores)):
            for row, curve in enumerate(self.calibration(scores, risks[rows, None]), rows.start):
                found[row] = times[np.searchsorted(curve, probits[row])]
        return found

    def sample(self, X: Matrix, n_samples: int, rng: np.random.Generator) -> Floats:
        """Draw event times from each row's curve, correlated by the uncertainty in the risks."""
        exact, stds = np.full(X.shape[0], np.inf), self._risk_stds(X, with_level=True)[:, None]
        normals = self.ensemble.draw_errors(0, X, n_samples, rng, exact)
        normals *= stds / self.ensemble.stds(X, exact)
        normals += rng.standard_normal(normals.shape)
        return self.times_at(self.risks(X), normals / np.hypot(1, stds))

    def _with_variances(self, scores: Floats, risks: Floats) -> tuple[Floats, Floats]:
        probits, slopes = self.calibration.slopes(scores, risks)
        return probits, np.sum(slopes @ self.calibration.covariance * slopes, axis=-1)

    def _risk_stds(self, X: Matrix, *, with_level: bool = False) -> Floats:
        """Return the posterior standard deviation of slope * risk for each row."""
        variances = self.ensemble.stds(X, None, noise=False)[:, 0] ** 2
        if not with_level:
            # The intercept's variance is already counted in the baseline's.
            noise = self.ensemble.stds(X, None)[:, 0] ** 2 - variances
            variances = np.maximum(variances - noise / self.baseline.leavers.sum(), 0.0)
        # A calibration that shrinks the risks does not make them more certain.
        slope = self.calibration.steepness * max(self.calibration.trust, 1.0)
        return slope * np.sqrt(variances) / self.information
