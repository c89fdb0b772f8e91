"""Carrying the ensemble's mean from the rows as they were fitted to the user's population.

The learners see weights that are partly flattened, so that a heavy row cannot pass for many. If the
rows were sampled by their response, the learners then predict for the sample. A line through the
out-of-fold errors is fitted under both sets of weights, and the difference is added to the mean, as
far as it exceeds what a few heavy rows would give by chance. It is 0 for unweighted rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.stacking import OutOfFold, Stack
from ebpredict._ensemble.task import Task
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.weighted import column_moments

# The weights bear on y or do not, at even prior odds. If they do, this is the prior standard
# deviation of the change in the slope, and of that in the level in units of the noise.
_PRIOR_SD = 0.5


@dataclass(frozen=True)
class PopulationShift:
    """The population's mean is ``gain * mean + offset``, with an uncertainty of `std`."""

    gain: float = 1.0
    offset: float = 0.0
    std: float = 0.0

    @classmethod
    def learn(cls, scored: OutOfFold | None, stack: Stack, task: Task) -> "PopulationShift":
        if scored is None or not task.data.fit_intercept:
            return cls()
        errors = scored.stacked(stack)[0]
        given, fitted = (own * scored.precisions for own in (scored.population, scored.counts))
        (bias,), (noise,) = column_moments(errors[:, None], fitted)
        if not noise:
            return cls()
        centre = np.average(scored.observed + errors, weights=given)
        means, residuals = (scored.observed + errors - centre) / noise, (bias - errors) / noise
        # Each row's part in the difference of the two levels, and of the two slopes.
        parts = (_line_operator(means, given) - _line_operator(means, fitted)) * residuals
        by_unit = np.array([np.bincount(task.account.units[scored.rows], own) for own in parts])
        (level, slope), variances = _shrunk(parts.sum(axis=1), np.sum(by_unit**2, axis=1))
        std = noise * np.sqrt(variances @ [1.0, np.average(means**2, weights=given)])
        return cls(float(1 + slope), float(noise * level - slope * centre), float(std))

    def of_entries(self, entries: OutOfFold) -> OutOfFold:
        """Return the out-of-fold predictions for the population, counted by its weights."""
        shifted = replace(entries, predictions=self.gain * entries.predictions + self.offset)
        return shifted.in_population()

    def of_ensemble(self, ensemble: StackedEnsemble) -> StackedEnsemble:
        offsets = self.gain * ensemble.offsets + self.offset
        return replace(
            ensemble, weights=self.gain * ensemble.weights, offsets=offsets, offset_std=self.std
        )


def _line_operator(x: Floats, weights: Floats) -> Floats:
    """Return the two rows that map y to a weighted regression's value at x = 0, and its slope.

    The noise has variance 1. The slope has its prior, which holds it where x hardly varies.
    """
    shares = weights / weights.sum()
    centred = x - shares @ x
    slope = weights * centred / (weights @ centred**2 + _PRIOR_SD**-2)
    return np.array([shares - (shares @ x) * slope, slope])


def _shrunk(estimates: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return the posterior means and variances, given estimates with these sampling variances."""
    variances = np.maximum(variances, 1e-30)
    kept = _PRIOR_SD**2 / (_PRIOR_SD**2 + variances)
    chance = expit(
        0.5 * np.sum(kept * estimates**2 / variances - np.log1p(_PRIOR_SD**2 / variances))
    )
    means = kept * estimates
    return chance * means, chance * (kept * variances + (1 - chance) * means**2)
