"""Forward selection among columns, squares and products, to screen for curves and interactions."""

from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints, blocks, reciprocal

_MOST_TERMS, _ROWS_PER_TERM = 20, 5
# Squares are capped at this many variances, so that one extreme row cannot select a column.
_MOST_SQUARE = 6.0
# A response turns with a column if its square explains this many times as much as its trend.
_TURN = 2.0
# Differences below this are rounding error. As ties, they leave the choice to the columns' order.
_TIE = 1e-9


class Selected(NamedTuple):
    sizes: Floats  # by column, the standard deviations that its terms explain
    turns: np.ndarray  # which of them act through a U or a product, and so have no clear trend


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
        seldom reaches. Where no column or square does, the product of a selected column and a new
        one may. `residual` has unit norm, and is a row vector times `projection`.
        """
        sizes, turns = np.zeros(self.scales.shape[1]), np.zeros(self.scales.shape[1], dtype=bool)
        axes, first = np.empty((0, len(residual))), None

        def paying(term: Floats) -> Floats | None:
            axis = term @ projection
            axis -= (axes @ axis) @ axes
            axis /= np.linalg.norm(axis) or 1.0
            left = max(float(1 - (axis @ residual) ** 2 / (residual @ residual)), _TIE)
            return axis if -0.5 * (dof - len(axes)) * np.log(left) >= 1 + self.log_count else None

        while len(axes) < min(_MOST_TERMS, dof // _ROWS_PER_TERM):
            pulls = projection @ residual
            scores = np.array([pulls @ form for form in self.forms]) ** 2 * self.scales
            if not scores.max() > _TIE:
                break
            first = scores if first is None else first
            form, column = _best(scores)
            columns = [column]
            if (axis := paying(self.forms[form][:, column])) is not None:
                turns[column] |= bool(form and first[1, column] > _TURN * first[0, column])
            elif sizes.any() and (columns := self._best_product(pulls, np.flatnonzero(sizes))):
                axis = paying(self.forms[0][:, columns].prod(axis=1))
                turns[columns] |= axis is not None
            if axis is None:
                break
            explained = axis @ residual
            sizes[columns] += abs(explained)
            axes, residual = np.vstack([axes, axis]), residual - explained * axis
        return Selected(sizes, turns)

    def _best_product(self, pulls: Floats, held: Ints) -> list[int]:
        """Return a column in `held` and one outside it whose product pays, or else none.

        Noise that grows with the first column would pass for such a product. So each is judged by
        its score statistic with a sandwich variance, half of which stands for the gain.
        """
        points = self.forms[0]
        factors = points[:, held].T * pulls
        parts = (factors**2 @ points[:, block] ** 2 for block in blocks(*points.T.shape))
        scores = (factors @ points) ** 2 * reciprocal(np.hstack(list(parts)))
        scores[:, held] = 0.0
        if scores.max() / 2 < 1 + np.log(self.scales.size + scores.size):
            return []
        place, other = _best(scores)
        return [int(held[place]), other]


def _best(scores: Floats) -> tuple[int, int]:
    row, column = np.argwhere(scores >= scores.max() * (1 - _TIE))[0].tolist()
    return row, column


def _variances(values: Floats) -> Floats:
    """Return each column's variance, or 0 where that is rounding error."""
    squares = np.einsum("ij,ij->j", values, values) / len(values)
    variances = squares - values.mean(axis=0) ** 2
    return variances * (variances > _TIE * squares)
