"""Values beyond the training range, about which the data say nothing.

The curves stop at the range, and their trend goes on until the values are clipped. Whether it goes
on further, or bends, is not known, and that widens the intervals.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._data.columns.gaps import Sensitivity
from ebpredict._data.columns.margins import Margins
from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.transforms import CLIP_SDS
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.predictors import LinearPredictor, Predictor
from ebpredict._ensemble.process_predictors import ProcessMeanPredictor
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    dense,
    find_among,
    reciprocal,
    run_or_index,
)

# The prior probability that a trend goes on without end.
_LINE_WEIGHT = 0.5


@dataclass(frozen=True)
class Excess:
    """A transform that gives how far each score lies beyond its range, up to where it is cut."""

    columns: Ints
    margins: Margins

    @classmethod
    def of(cls, data: TrainingData) -> "Excess":
        """Take the range of the rows as they were fitted, whose fills can lie below any value."""
        columns, margins, is_fitted = (
            data.loadings.columns,
            data.loadings.margins,
            data.rows.weights > 0,
        )
        ends = np.empty((2, len(columns)))
        for block in blocks(len(columns), len(is_fitted)):
            values = dense(data.X[:, columns[block]])[is_fitted]
            ends[:, block] = values.min(axis=0), values.max(axis=0)
        lows, highs = margins.unclipped(ends)
        return cls(columns, replace(margins, lows=lows, highs=highs))

    def __call__(self, X: Matrix) -> Floats:
        excess, columns = np.zeros(X.shape), run_or_index(self.columns)
        excess[:, columns] = self._parts(dense(X[:, columns]))[0]
        return excess

    def of_columns(self, values: Floats, columns: Ints) -> Floats:
        (is_known, places), excess = find_among(self.columns, columns), np.zeros(values.shape)
        excess[:, is_known] = self._parts(values[:, is_known], places)[0]
        return excess

    def variances(self, X: Matrix, model: Sensitivity, unclipped: Ints) -> Floats:
        """Return the mean squared change in each row's score if the trends go on, or bend."""
        ends, variances = self.ends(X.shape[1]), np.zeros(X.shape[0])
        slopes = model.steps(*ends)[self.columns] * self.rates
        slopes[np.isin(self.columns, unclipped)] = 0.0
        bends = 0 * slopes if model.bends is None else model.bends(*ends)[self.columns]
        for block in blocks(X.shape[0], X.shape[1], at_least=8):
            followed, cut = self._parts(dense(X[block][:, run_or_index(self.columns)]))
            squares = _LINE_WEIGHT * (cut @ slopes) ** 2
            squares += (followed + cut) ** 2 @ (bends * self.rates**2)
            variances[block] = squares.mean(axis=1)
        return variances

    def ends(self, width: int, others: float = 0.0) -> Floats:
        """Return a row of the least training values, and one of the greatest."""
        rows = np.outer([-others, others], np.ones(width))
        rows[:, self.columns] = self.margins.values(np.array(self._range()))
        return rows

    @property
    def rates(self) -> Floats:
        """The share of its range that a unit of each score is, as a column."""
        return reciprocal(self.margins.highs - self.margins.lows)[:, None]

    def _range(self, places: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        return self.margins.lows[places], self.margins.highs[places]

    def _parts(self, values: Floats, places: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return the part of each excess that the trend follows, and the part that is cut off."""
        scores, (lows, highs) = self.margins.unclipped(values, places), self._range(places)
        followed = scores.clip(np.minimum(lows, -CLIP_SDS), np.maximum(highs, CLIP_SDS))
        return followed - scores.clip(lows, highs), scores - followed


def with_trend(ensemble: StackedEnsemble, excess: Excess, X: Matrix) -> StackedEnsemble:
    """Return the ensemble whose processes' means stop at the range, and whose mean slopes go on.

    X has a few training rows. The spreads still come from the processes as they were, since those
    rightly grow beyond the range.
    """
    width = X.shape[1]
    ends, limits = excess.ends(width), excess.ends(width, np.inf)
    slopes, stopped = np.zeros((width, ensemble.weights.shape[1])), list[Predictor]()
    transforms: dict[int, Any] = {}
    kept, moved = ensemble.weights.copy(), []
    for weights, predictor in zip(kept, ensemble.predictors, strict=True):
        if not isinstance(predictor, ProcessMeanPredictor):
            continue
        kernel: Any = predictor.transform
        clipping, steps = predictor.clipping, predictor.steps(*ends)
        # A curve's mean gradient can oppose its rise over the range, as it does after a step.
        if len(leading := clipping.features[kernel.direct]):
            moves = Moves(np.ones(len(leading), dtype=np.int64), leading, *ends[:, leading])
            steps[leading] = np.diff(predictor.changer(X)(moves).mean(axis=1), axis=0)[0]
        slopes[clipping.features] += np.outer(steps[clipping.features], weights)
        lows, highs = clipping(limits)[:, clipping.features]
        points = replace(kernel.points, columns=replace(clipping, lows=lows, highs=highs))
        narrow = transforms.setdefault(id(kernel), replace(kernel, points=points))
        stopped.append(
            ProcessMeanPredictor(narrow, predictor.coef, predictor.intercept, predictor.slopes)
        )
        moved.append(weights.copy())
        weights[:] = 0.0
    if not stopped:
        return ensemble
    slopes[excess.columns] *= excess.rates
    trends = [LinearPredictor(excess, coef, 0.0) for coef in slopes.T.copy()]
    weights = np.vstack([kept, *moved, np.eye(len(trends))])
    spreads = np.vstack([ensemble.spread_weights, 0 * weights[len(kept) :]])
    predictors = [*ensemble.predictors, *stopped, *trends]
    return replace(ensemble, predictors=predictors, weights=weights, spread_weights=spreads)
