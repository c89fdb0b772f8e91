"""Carrying the ensemble's mean from the rows as they were fitted to the user's population.

The learners see weights that are partly flattened, so that a heavy row cannot pass for many. If the
rows were sampled by their response, the learners then predict for the sample. A line through the
out-of-fold errors is fitted under both sets of weights, and the difference is added to the mean. It
is 0 for unweighted rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.stacking import OutOfFold, Stack
from ebpredict._numerics.arrays import Floats

# The prior standard deviation of a line's slope. It holds the slope near 0 where the predictions
# hardly vary, and lets it double them.
_SLOPE_SD = 0.5


@dataclass(frozen=True)
class PopulationShift:
    """The population's mean is ``gain * mean + offset``."""

    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def learn(
        cls, scored: OutOfFold | None, stack: Stack, *, fit_intercept: bool
    ) -> "PopulationShift":
        if scored is None or not fit_intercept:
            return cls()
        errors = scored.stacked(stack)[0]
        unit = np.abs(errors).max() or 1.0
        means, residuals = (scored.observed + errors) / unit, -errors / unit
        lines = [
            _line(means, residuals, own * scored.precisions)
            for own in (scored.population, scored.counts)
        ]
        slope, intercept = lines[0] - lines[1]
        return cls(float(1 + slope), float(unit * intercept))

    def of_entries(self, entries: OutOfFold) -> OutOfFold:
        """Return the out-of-fold predictions for the population, counted by its weights."""
        shifted = replace(entries, predictions=self.gain * entries.predictions + self.offset)
        return shifted.in_population()

    def of_ensemble(self, ensemble: StackedEnsemble) -> StackedEnsemble:
        offsets = self.gain * ensemble.offsets + self.offset
        return replace(ensemble, weights=self.gain * ensemble.weights, offsets=offsets)


def _line(x: Floats, y: Floats, weights: Floats) -> Floats:
    """Return the posterior mean of the slope and the intercept of a weighted regression."""
    x_mean, y_mean = np.average(x, weights=weights), np.average(y, weights=weights)
    noise = np.average((y - y_mean) ** 2, weights=weights)
    slope = (
        weights
        @ ((x - x_mean) * (y - y_mean))
        / (weights @ (x - x_mean) ** 2 + noise / _SLOPE_SD**2 or 1.0)
    )
    return np.array([slope, y_mean - slope * x_mean])
