"""The result of fitting the ensemble to a number, and its out-of-fold scores."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ebpredict._ensemble import report
from ebpredict._ensemble.curves import with_curves
from ebpredict._ensemble.final_fit import EnsembleFit
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.predictors import Line
from ebpredict._ensemble.stacking import per_entry
from ebpredict._ensemble.task import Task
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.lazy import lazy
from ebpredict._outcomes.regression.bounded import BoundedPredictive
from ebpredict._outcomes.regression.mixed import MixedOutOfFold, ScaleLink
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive
from ebpredict._outcomes.regression.scale import ResponseScale
from ebpredict._outcomes.regression.student import StudentPredictive
from ebpredict._posterior.icc import reported_icc, reported_interval
from ebpredict._posterior.noise import GapNoise
from ebpredict._posterior.noise_terms import NoiseTerms


@dataclass(frozen=True)
class RegressionFit:
    y: Floats
    ensemble: EnsembleFit  # of the encoded y
    predictive: StudentPredictive | BoundedPredictive
    held_out: OutOfFoldPredictive | MixedOutOfFold
    trials: list[tuple[ResponseScale | None, float]]  # each scale's CRPS, if several were tried
    n_lost: int  # the features found on all the rows, if some fold could not find them
    were_given: bool  # whether the folds then ran again with those features
    notes: list[str]
    gap_noise: GapNoise | None
    noise: NoiseTerms | None = None
    # The fit on a second scale, and its weight. All else describes the one with the greater weight.
    second: "RegressionFit | None" = None
    second_weight: float = 0.0

    def mixed_with(self, other: "RegressionFit", weight: float) -> "RegressionFit":
        """Return this fit with that on another scale, which has the given weight."""
        parts = cast(list[OutOfFoldPredictive], [self.held_out, other.held_out])
        held_out = MixedOutOfFold(parts, np.array([1 - weight, weight]))
        return replace(self, held_out=held_out, second=other, second_weight=weight)

    def scales(self) -> list[tuple[StackedEnsemble, ScaleLink]]:
        """Return the ensemble and the link on each scale."""
        fits = [(self, 1 - self.second_weight), (self.second, self.second_weight)]
        return [
            (fit.stacked, ScaleLink.of(weight, fit.predictive, fit.noise))
            for fit, weight in fits
            if fit is not None
        ]

    @property
    def task(self) -> Task:
        return self.ensemble.task

    @property
    def stacked(self) -> StackedEnsemble:
        return self.predictive.encoded.stacked

    @lazy
    def selection(self) -> Selection:
        return with_curves(report.selection(self.ensemble), self.ensemble)

    def learner_table(self) -> dict[str, Any]:
        return report.learner_table(self.ensemble)

    def selections(self) -> list[Selection]:
        return [self.selection]

    def diagnostics(self) -> dict[str, Any]:
        interval = {"group_share_interval": reported_interval(self.icc(), self.task.structure)}
        return report.diagnostics(self.ensemble) | self._scores() | interval

    def sampling_problems(self) -> list[str]:
        return report.sampling_problems(self.ensemble)

    def encoded_r2(self) -> float:
        """Return the out-of-fold R² on the scale that the learners fit, without the outliers."""
        scored = self.ensemble.scored
        if scored is None or self.held_out.scale is None:
            return self._scores()["cv_r2_unflagged"]
        error = scored.mean_squares(scored.stacked(self.ensemble.stack)[0])
        return float(1 - error / scored.variance_of(scored.observed))

    def line(self) -> Line:
        """Return the line that predicts the encoded y, for a fit with linear=True."""
        (coef,), (intercept,) = self.stacked.line()
        return Line(coef, float(intercept))

    def icc(self) -> float:
        if (posterior := report.leading_posterior(self.ensemble)) is None:
            return self.task.structure.icc
        return reported_icc(posterior, self.task.data, self.task.structure)

    def _scores(self) -> dict[str, float]:
        """Return the out-of-fold R² and coverage, with and without the flagged outliers."""
        rows, found = self.held_out.rows, dict[str, float]()
        entries = self.ensemble.as_given(self.ensemble.out_of_fold)
        unflagged = entries and entries.in_population()
        everything = unflagged and replace(
            unflagged, counts=per_entry(self.task.account.population, rows)
        )
        y, (lower, upper) = self.y[rows], self.held_out.intervals(0.95).T
        errors, covered = self.held_out.predictions() - y, (lower <= y) & (y <= upper)
        for suffix, entries in (("", everything), ("_unflagged", unflagged)):
            r2 = coverage = np.nan
            if entries is not None and (scored := entries.scored()) is not None:
                kept = entries.counts > 0
                r2 = 1 - float(scored.mean_squares(errors[kept])) / scored.variance_of(y[kept])
                coverage = np.average(covered[kept], weights=scored.counts)
            found |= {f"cv_r2{suffix}": float(r2), f"cv_coverage{suffix}": float(coverage)}
        return found
