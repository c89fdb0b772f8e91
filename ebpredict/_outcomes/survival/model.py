"""A fitted blend for survival, and the answers that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._numerics.arrays import Floats, Matrix, blocks
from ebpredict._outcomes.survival.calibration import SurvivalCalibration


@dataclass(frozen=True)
class SurvivalModel:
    """A row's risk is the blend's prediction, less `centre`, over `information`."""

    ensemble: StackedEnsemble
    centre: float
    information: float  # the variance of the encoded y, by which censoring dilutes an effect
    baseline: KaplanMeier
    calibration: SurvivalCalibration

    def risks(self, X: Matrix) -> Floats:
        return (self.ensemble.means(X)[:, 0] - self.centre) / self.information

    def survival(self, risks: Floats, times: Floats) -> Floats:
        """Of shape (rows, times)."""
        return ndtr(
            -self.calibration(self.baseline.scores[self.baseline.steps(times)], risks[:, None])
        )

    def survival_interval(self, X: Matrix, times: Floats, levels: list[float]) -> Floats:
        """Between two mirrored levels: (rows, times, 2).

        On the probit scale, the doubts about the risk, the link and the baseline add in squares.
        """
        steps, reach, risks = self.baseline.steps(times), ndtri(levels[1]), self.risks(X)
        low, median, high = self.baseline.score_quantiles([levels[0], 0.5, levels[1]])[steps].T
        scores = self.baseline.scores[steps]
        has_begun = np.isfinite(scores)
        scores = np.where(has_begun, scores, median)
        usual, usual_variances = self._with_variances(scores, np.zeros(1))
        # The link's terms hold the baseline's doubt, but for what is too local for a broken line.
        sides = self.calibration(np.array([high, low]), np.zeros(1)) - usual
        local = np.maximum((sides * [[1], [-1]]).clip(0) ** 2 - reach**2 * usual_variances, 0.0).T
        doubts, ends = self._doubts(X), np.empty((len(risks), len(times), 2))
        for rows in blocks(len(risks), 8 * len(times)):
            probits, variances = self._with_variances(scores, risks[rows, None])
            own = (self.calibration.gains(scores, risks[rows, None]) * doubts[rows, None]) ** 2
            # Doubt draws the mean probability towards a half, so the median lies further out.
            # That step is itself in doubt, as there may be nothing left to find.
            lifts = probits * (np.sqrt(1 + own) - 1)
            halves = np.sqrt(reach**2 * (variances + own + lifts**2)[..., None] + local)
            # An interval holds its own prediction, even where that is far from the median.
            halves = np.maximum(halves, lifts[..., None] * [-1, 1])
            ends[rows] = ndtr(halves * [-1, 1] - (probits + lifts)[..., None])
        ends[:, ~has_begun, 1] = 1.0
        return ends

    def times_at(self, risks: Floats, probits: Floats) -> Floats:
        """For each row's probits, the first time by which the event is that likely."""
        times, scores = np.append(self.baseline.times, np.inf), self.baseline.scores[1:]
        found = np.empty(probits.shape)
        for rows in blocks(len(risks), len(scores)):
            for row, curve in enumerate(self.calibration(scores, risks[rows, None]), rows.start):
                found[row] = times[np.searchsorted(curve, probits[row])]
        return found

    def sample(self, X: Matrix, n_samples: int, rng: np.random.Generator) -> Floats:
        """Each row follows its own curve, and rows share the doubt about their risks."""
        exact, doubts = np.full(X.shape[0], np.inf), self._doubts(X, with_level=True)[:, None]
        normals = self.ensemble.draw_errors(0, X, n_samples, rng, exact)
        normals *= doubts / self.ensemble.stds(X, exact)
        normals += rng.standard_normal(normals.shape)
        return self.times_at(self.risks(X), normals / np.hypot(1, doubts))

    def _with_variances(self, scores: Floats, risks: Floats) -> tuple[Floats, Floats]:
        probits, slopes = self.calibration.slopes(scores, risks)
        return probits, np.sum(slopes @ self.calibration.covariance * slopes, axis=-1)

    def _doubts(self, X: Matrix, *, with_level: bool = False) -> Floats:
        """The standard deviation of each row's true term in the link."""
        variances = self.ensemble.stds(X, None, noise=False)[:, 0] ** 2
        if not with_level:
            # The members' doubt about their intercept is that about the baseline.
            noise = self.ensemble.stds(X, None)[:, 0] ** 2 - variances
            variances = np.maximum(variances - noise / self.baseline.leavers.sum(), 0.0)
        # A link that trusts the risks less removes no doubt about them.
        slope = self.calibration.steepness * max(self.calibration.trust, 1.0)
        return slope * np.sqrt(variances) / self.information
