"""A model's score on some rows, as a sum of terms that are each a function of an additive index."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._ensemble.predictors import LinearPredictor, PosteriorPredictor
from ebpredict._mixture.changes import change_interval
from ebpredict._numerics.arrays import Floats, Ints, Matrix

# A link is differentiated over this share of its index's unit.
_STEP = 1e-3


class Link(NamedTuple):
    """It maps changes in each row's index, of shape (rows, any), to changes in its score."""

    function: Callable[[Floats], Floats]
    unit: float = np.inf  # the change in the index over which it bends; infinite if it is straight

    @classmethod
    def straight(cls, slopes: Floats | float) -> "Link":
        return cls(lambda changes: np.reshape(slopes, (-1, 1)) * changes)

    def slopes(self, n_rows: int) -> Floats:
        """Return each row's derivative, as a column."""
        step = _STEP * self.unit if np.isfinite(self.unit) else 1.0
        return np.diff(self.function(np.tile([-step, step], (n_rows, 1)))) / (2 * step)


class Term(NamedTuple):
    """The index is the weighted sum of the parts' means. The term is `weight` times its link."""

    parts: Sequence[tuple[float, LinearPredictor]]
    link: Link
    weight: float = 1.0


class Score(NamedTuple):
    X: Matrix  # as the predictors take it
    values: Floats
    terms: list[Term]
    # For moves and a coverage, the lower end, the mean and the upper end of one posterior for the
    # mean change in the first term's index. The mask marks moves to take as selected.
    posterior: Callable[[Moves, float, np.ndarray], Floats]
    # If the first term's link may be straight in truth, its slope; the interval allows for that.
    straight_slope: float | None = None
    # If the links are only rough, the exact score of some rows, given their numbers and new values.
    exact: Callable[[Ints, Floats], Floats] | None = None


def gaussian_posterior(
    X: Matrix, posteriors: Sequence[tuple[float, PosteriorPredictor]]
) -> Callable[[Moves, float, np.ndarray], Floats]:
    """Return `Score.posterior`, as a weighted mean over some posteriors."""

    def summarise(moves: Moves, coverage: float, given: np.ndarray) -> Floats:
        if not posteriors:
            raise ValueError("This model holds no posterior for its effects. Fit it again.")
        found = np.zeros((3, len(moves.sizes)))
        for weight, predictor in posteriors:
            changes = moves.mean_changes(X, predictor.mapped)
            lower, upper = change_interval(predictor.cautious().mixture, changes, coverage, given)
            found += weight * np.array([lower, changes @ predictor.coef, upper])
        return found

    return summarise
