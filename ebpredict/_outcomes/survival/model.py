"""The fitted stacked ensemble for survival, with its curves, intervals and draws."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ebpredict._censoring.interval_fit import log_normal_density
from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.columns.gaps import Sensitivity, Widening
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.predictors import LinearPredictor
from ebpredict._explanation.score import Link, Score, Term, gaussian_posterior
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks
from ebpredict._outcomes.survival.calibration import SurvivalCalibration
from ebpredict._outcomes.survival.covariates import Covariates
from ebpredict._outcomes.survival.strata import Strata


@dataclass(frozen=True)
class SurvivalLink:
    """What turns an ensemble's score into risks and curves."""

    information: float  # the variance of the encoded y, by which censoring dilutes an effect
    sample_information: float  # the same as the learners saw it, before any sampling weights
    calibration: SurvivalCalibration
    covariates: Covariates
    strata: Strata
    baselines: list[KaplanMeier]  # these five have an entry for each stratum
    level_variances: Floats  # see `Baselines`
    centres: Floats
    usual_risks: Floats  # the mean risk of the rows that gave the baseline
    sizes: Floats  # the number of observations


@dataclass(frozen=True)
class SurvivalModel(SurvivalLink):
    """A row's risk is (the ensemble's mean - its stratum's centre) / information + corrections.

    The centres take out the strata's indicators, so the risk does not depend on the stratum.
    """

    ensemble: StackedEnsemble

    @property
    def link(self) -> SurvivalLink:
        return SurvivalLink(*(getattr(self, field.name) for field in fields(SurvivalLink)))

    @property
    def times(self) -> Floats:
        return self.baselines[0].times

    def features(self, X: Matrix) -> Matrix:
        """Return X as the ensemble takes it."""
        return self.strata.with_indicators(X, self.strata.codes(X))

    def risks(self, X: Matrix) -> Floats:
        means = self.ensemble.means(self.features(X))[:, 0] - self.centres[self.strata.codes(X)]
        return means / self.information + self.covariates(X) @ self.calibration.corrections

    def score(self, X: Matrix) -> Score:
        """Return the risks as a sum of terms."""
        features = self.strata.with_indicators(X, np.zeros(X.shape[0], dtype=np.int64))
        slopes = np.zeros(features.shape[1])
        slopes[self.covariates.columns] = self.covariates.scales * self.calibration.corrections
        terms = [Term(self.ensemble.parts(0), Link.straight(1 / self.information))]
        terms += [Term([(1.0, LinearPredictor(None, slopes, 0.0))], Link.straight(1.0))] * bool(
            slopes.any()
        )
        return Score(
            features, self.risks(X), terms, gaussian_posterior(features, self.ensemble.posteriors())
        )

    def line(self, n_features: int) -> tuple[Floats, float]:
        """Return the risk's coefficients and intercept, for a fit with linear=True."""
        (coef,), (intercept,) = self.ensemble.line()
        coef, slopes = (
            coef[:n_features] / self.information,
            self.covariates.scales * self.calibration.corrections,
        )
        coef[self.covariates.columns] += slopes
        return coef, float(
            (intercept - self.centres[0]) / self.information - slopes @ self.covariates.centres
        )

    @property
    def sensitivity(self) -> Sensitivity:
        """That of the calibration's term in the risk, whose noise has variance 1."""
        slope = self.calibration.steepness * self.calibration.trust

        def features(X: Floats) -> Floats:
            return self.strata.with_indicators(X, np.zeros(len(X), dtype=np.int64))

        def steps(low: Floats, high: Floats) -> Floats:
            ends = np.array([low, high])
            found = self.ensemble.steps(*features(ends)) / self.information
            changes = np.diff(self.covariates(ends), axis=0)[0]
            found[self.covariates.columns, 0] += changes * self.calibration.corrections
            return slope * found

        def spreads(X: Floats) -> Floats:
            return slope * self.ensemble.stds(features(X), None, noise=False) / self.information

        def bends(low: Floats, high: Floats) -> Floats:
            ends = features(np.array([low, high]))
            return self.ensemble.bends(*ends) * (slope / self.information) ** 2

        return Sensitivity(steps, spreads, bends)

    def log_survival(self, X: Matrix, widening: Widening, times: Floats) -> Floats:
        """Return the log probabilities of survival, of shape (rows, times)."""
        probits = np.empty((X.shape[0], len(times)))
        for rows, baseline, risks in self._by_stratum(X, len(times)):
            probits[rows] = self.calibration(baseline.scores[baseline.steps(times)], risks[:, None])
        return log_ndtr(-probits * widening.shrinkage()[:, None])

    def survival_interval(
        self, X: Matrix, widening: Widening, times: Floats, levels: list[float]
    ) -> Floats:
        """Return intervals between the levels q and 1 - q, of shape (rows, times, 2).

        The variances of the risk, gaps, calibration and baseline add on the probit scale.
        """
        ends, reach = np.empty((X.shape[0], len(times), 2)), ndtri(levels[1])
        stds, covariates = self._risk_stds(X), self.covariates(X)
        root = np.sqrt(widening.kept)
        level_variances = self.level_variances[:, self.baselines[0].steps(times)]
        codes, each = self.strata.codes(X), np.ones((X.shape[0], 1))
        gap_sds, shrinkage = each * widening.sds, each * widening.shrinkage()[:, None]
        for rows, baseline, risks in self._by_stratum(X, len(self.calibration.terms) * len(times)):
            scores, has_begun, local = self._baseline_at(baseline, times, levels)
            probits, variances = self._with_variances(
                scores, risks[:, None], covariates[rows, None]
            )
            gains = self.calibration.gains(scores, risks[:, None])
            own = (gains * stds[rows, None]) ** 2
            variances += level_variances[codes[rows]] * (gains * self._by_log_hazard(scores)) ** 2
            variances += (gains * gap_sds[rows]) ** 2
            # Uncertainty draws the mean probability towards 1/2, so the median lies further out.
            # That shift adds to the variance too, since there may be no signal left to find.
            lifts = probits * (np.sqrt(1 + own) - 1)
            halves = np.sqrt(reach**2 * (variances + own + lifts**2)[..., None] + local)
            # An interval contains its own prediction, even where that is far from the median.
            offsets = lifts + probits * (1 - shrinkage[rows] * root)
            halves = np.maximum(halves, offsets[..., None] * [-1, 1])
            found = ndtr((halves * [-1, 1] - (probits + lifts)[..., None]) / root)
            found[:, ~has_begun, 1] = 1.0
            ends[rows] = found
        return ends

    def times_at(self, X: Matrix, widening: Widening, probits: Floats) -> Floats:
        """Return the first time at which each row's event probability reaches Φ(probit)."""
        probits = probits / widening.shrinkage()[:, None]
        times, found = np.append(self.times, np.inf), np.empty(probits.shape)
        for rows, baseline, risks in self._by_stratum(X, len(times)):
            for row, curve in zip(
                rows, self.calibration(baseline.scores[1:], risks[:, None]), strict=True
            ):
                found[row] = times[np.searchsorted(curve, probits[row])]
        return found

    def sample(
        self, X: Matrix, widening: Widening, n_samples: int, rng: np.random.Generator
    ) -> Floats:
        """Draw event times from each row's curve, correlated by the uncertainty in the risks."""
        exact, stds = np.full(X.shape[0], np.inf), self._risk_stds(X, with_level=True)[:, None]
        features = self.features(X)
        normals = self.ensemble.draw_errors(0, features, n_samples, rng, exact)
        normals *= stds / self.ensemble.stds(features, exact)
        normals += rng.standard_normal(normals.shape)
        return self.times_at(X, widening, normals / np.hypot(1, stds))

    def _by_stratum(self, X: Matrix, width: int) -> Iterator[tuple[Ints, KaplanMeier, Floats]]:
        """Yield blocks of rows from one stratum, its baseline, and their risks relative to it."""
        codes, risks = self.strata.codes(X), self.risks(X)
        for code in np.unique(codes):
            own = np.flatnonzero(codes == code)
            for block in blocks(len(own), width, at_least=128):
                yield own[block], self.baselines[code], risks[own[block]] - self.usual_risks[code]

    def _baseline_at(
        self, baseline: KaplanMeier, times: Floats, levels: list[float]
    ) -> tuple[Floats, np.ndarray, Floats]:
        """Return the scores at these times, whether any event precedes each, and squared margins.

        The calibration's covariance includes the baseline's uncertainty, except what is too local
        for a piecewise linear h, or is one stratum's own. The margins on either side are that part.
        """
        steps = baseline.steps(times)
        low, median, high = baseline.score_quantiles(times, [levels[0], 0.5, levels[1]]).T
        has_begun = np.isfinite(baseline.scores[steps])
        scores = np.where(has_begun, baseline.scores[steps], median)
        usual, variances = self._with_variances(
            scores, np.zeros(1), np.zeros(len(self.covariates.columns))
        )
        sides = self.calibration(np.array([high, low]), np.zeros(1)) - usual
        margins = (sides * [[1], [-1]]).clip(0) ** 2 - ndtri(levels[1]) ** 2 * variances
        return scores, has_begun, np.maximum(margins, 0.0).T

    def _by_log_hazard(self, scores: Floats) -> Floats:
        """Return about how fast h rises with the logarithm of the cumulative hazard."""
        logs = log_ndtr(-scores)
        return -self.calibration.steepness * logs * np.exp(logs - log_normal_density(scores))

    def _with_variances(
        self, scores: Floats, risks: Floats, covariates: Floats
    ) -> tuple[Floats, Floats]:
        probits, slopes = self.calibration.slopes(scores, risks, covariates)
        return probits, np.sum(slopes @ self.calibration.covariance * slopes, axis=-1)

    def _risk_stds(self, X: Matrix, *, with_level: bool = False) -> Floats:
        """Return the posterior standard deviation of slope * risk for each row."""
        features = self.features(X)
        variances = self.ensemble.stds(features, None, noise=False)[:, 0] ** 2
        if not with_level:
            # The variance of the stratum's intercept is already counted in its baseline's.
            noise = self.ensemble.stds(features, None)[:, 0] ** 2 - variances
            variances = np.maximum(variances - noise / self.sizes[self.strata.codes(X)], 0.0)
        # A calibration that shrinks the risks does not make them more certain.
        slope = self.calibration.steepness * max(self.calibration.trust, 1.0)
        return slope * np.sqrt(variances) / self.sample_information
