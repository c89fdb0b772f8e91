"""Forward selection among the columns and their squares, to screen for trends and for curves."""

from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, reciprocal

_MOST_TERMS, _ROWS_PER_TERM = 20, 5
# Squares are capped at this many variances, so that one extreme row cannot select a column.
_MOST_SQUARE = 6.0
# A response turns with a column if its square explains this many times as much as its trend.
_TURN = 2.0
# Differences below this are rounding error. As ties, they leave the choice to the columns' order.
_TIE = 1e-9


class Selected(NamedTuple):
    sizes: Floats  # by column, the standard deviations that its terms explain
    has_turn: bool  # whether the response falls and then rises with one of them, or the reverse


class Terms(NamedTuple):
    forms: tuple[Floats, Floats]  # the columns, and their squares
    scales: Floats  # (2, columns): one over each term's variance

    @classmethod
    def of(cls, points: Floats) -> "Terms":
        """Take the columns of `points`, which must be centred and of about equal variance."""
        squares = points**2
        np.minimum(squares, _MOST_SQUARE * squares.mean(axis=0).max(), out=squares)
        return cls(
            (points, squares), reciprocal(np.array([_variances(points), _variances(squares)]))
        )

    @property
    def log_count(self) -> float:
        return float(np.log(self.scales.size))

    def select(self, residual: Floats, projection: Floats, dof: int) -> Selected:
        """Add the term that correlates most with the residual, for as long as that pays.

        A term pays if its gain in log likelihood is above 1 + log(number of terms), which chance
        seldom reaches. `residual` has unit norm, and is a row vector times `projection`.
        """
        sizes, has_turn = np.zeros(self.scales.shape[1]), False
        axes, first = np.empty((0, len(residual))), None
        while len(axes) < min(_MOST_TERMS, dof // _ROWS_PER_TERM):
            pulls = projection @ residual
            scores = np.array([pulls @ form for form in self.forms]) ** 2 * self.scales
            if not scores.max() > _TIE:
                break
            first = scores if first is None else first
            form, column = np.argwhere(scores >= scores.max() * (1 - _TIE))[0]
            axis = self.forms[form][:, column] @ projection
            axis -= (axes @ axis) @ axes
            axis /= np.linalg.norm(axis)
            explained = axis @ residual
            left = max(float(1 - explained**2 / (residual @ residual)), _TIE)
            if -0.5 * (dof - len(axes)) * np.log(left) < 1 + self.log_count:
                break
            sizes[column] += abs(explained)
            has_turn |= bool(form and first[1, column] > _TURN * first[0, column])
            axes, residual = np.vstack([axes, axis]), residual - explained * axis
        return Selected(sizes, has_turn)


def _variances(values: Floats) -> Floats:
    """Return each column's variance, or 0 where that is rounding error."""
    squares = np.einsum("ij,ij->j", values, values) / len(values)
    variances = squares - values.mean(axis=0) ** 2
    return variances * (variances > _TIE * squares)
