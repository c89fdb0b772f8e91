"""The forced columns as terms of the calibration, and the check that they share one baseline.

Least squares on normal scores understates a large effect, such as that of a level with hardly any
events. The calibration therefore corrects each forced column's effect by the censored likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ebpredict._censoring.interval_fit import log_normal_density
from ebpredict._data.messages import labelled
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, reciprocal
from ebpredict._numerics.weighted import column_moments

# A forced column with more values than this is a measurement, and could not name strata.
_MOST_LEVELS = 12
# The chance of a false warning in one fit, and the least relative stretch that deserves one.
_FALSE_ALARM, _LEAST_STRETCH = 0.001, 0.3


@dataclass(frozen=True)
class Covariates:
    """Each column is centred and scaled, so that its correction has a standard normal prior."""

    columns: Ints
    centres: Floats
    scales: Floats

    @classmethod
    def of(cls, data: TrainingData, columns: Ints, weights: Floats, risks: Floats) -> "Covariates":
        """Return the covariates, given each row's encoded y on the scale of the risk.

        A correction's prior standard deviation is the column's own least-squares effect, up to 1,
        for the step of a two-valued column or two standard deviations of any other. So the
        corrections cannot overfit many columns that have little effect.
        """
        kept = weights > 0
        values, roots = dense(data.X[:, columns])[kept], np.sqrt(weights[kept])
        centres, sds = column_moments(values, weights[kept])
        is_binary = ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0)
        units = reciprocal(np.where(is_binary, np.ptp(values, axis=0), 2 * sds))
        scaled = roots[:, None] * (values - centres) * units
        effects = np.linalg.lstsq(scaled, roots * risks[kept], rcond=1e-9)[0]
        return cls(columns, centres, units * np.minimum(np.abs(effects), 1.0))

    def __call__(self, X: Matrix) -> Floats:
        return (dense(X[:, self.columns]) - self.centres) * self.scales


def own_baseline_notes(
    data: TrainingData, columns: Ints, rows: Ints, bounds: Floats, probits: Floats, counts: Floats
) -> list[str]:
    """Return a note if the levels of a forced column differ in the shape of their curves.

    Each held-out row has the `bounds` of its normal score and, in `probits`, those of its residual,
    which is standard normal if the model is right. Each level gets a score test, with a sandwich
    variance, for a stretch of its own along the normal scores.
    """
    masses, densities = ndtr(-probits[0]) - ndtr(-probits[1]), np.exp(log_normal_density(probits))
    # These are the derivatives of each row's log likelihood. Far in a tail they are only rounding.
    shift, stretch, spread = (
        np.diff(np.clip(own, -8, 8) * densities, axis=0)[0] * reciprocal(masses * (masses > 1e-9))
        for own in (1.0, bounds, probits)
    )
    tests = []
    for column, values in zip(columns, dense(data.X[:, columns])[rows].T, strict=True):
        levels = np.unique(values)
        if 1 < len(levels) <= _MOST_LEVELS:
            tests += [(column, values == level) for level in levels[len(levels) == 2 :]]
    found, roots = set(), np.sqrt(counts)
    for column, inside in tests:
        others = roots[:, None] * np.c_[shift, stretch, spread, inside * shift]
        own = roots * inside * stretch
        efficient = roots * (own - others @ np.linalg.lstsq(others, own, rcond=None)[0])
        # One event's variance is added, since a level with no events shows almost none.
        score, variance = efficient.sum(), 2 + efficient**2 @ reciprocal(np.maximum(counts, 1.0))
        threshold = -ndtri(_FALSE_ALARM / (2 * len(tests))) * np.sqrt(variance)
        if abs(score) > max(threshold, _LEAST_STRETCH * efficient**2 @ reciprocal(counts)):
            found.add(column)
    note = (
        f"The levels of {labelled('column', np.array(sorted(found)), data.labels)} have survival "
        "curves of different shapes, but always_include can only shift one shared curve, so the "
        "predicted curves and their intervals will be wrong. Name that column as strata."
    )
    return [note] if found else []
