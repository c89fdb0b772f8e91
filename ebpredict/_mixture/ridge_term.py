"""What a posterior knows of its ridge coefficients.

On a design Z, and given everything else, they have the covariance σ² ridge M, with M = (I + ridge
Z'Z)⁻¹. The *exact* form holds all the principal axes of Z. Those of a wide design would give away
its rows, so a fitted model has the *compact* form. That holds a few axes, and takes M to be one
number, the *share*, in the *remainder*: all the directions that they leave out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.training import SharedLoadings
from ebpredict._design.design import Scaling
from ebpredict._design.sample_rows import SampleRows
from ebpredict._numerics.arrays import Floats, Matrix, reciprocal
from ebpredict._numerics.axes import LEAST_SHARE, Axes
from ebpredict._numerics.lazy import lazy

# Later components change a row's variance little, and a probit keeps a number on each in each draw.
MOST_AXES = 32
# A row's remainder also blurs what the axes show, so its share can exceed 1, though not by much.
_MOST_SHARE = 2.0


class Projected(NamedTuple):
    """Some linear forms, as the ridge term sees them."""

    along: Floats  # their inner products with `RidgeTerm.columns`
    norms: Floats  # squared
    remainders: Floats  # the part of that which lies outside the axes, if the term is compact


@dataclass(frozen=True)
class RidgeTerm:
    """A *pull* is a vector whose product with `columns` is a mean of the ridge coefficients."""

    axes: Floats | Axes  # the squared length of each is its eigenvalue
    eigenvalues: Floats  # of Z'Z along the axes
    rest: Floats  # the remainder of the coefficients' posterior mean; empty in the exact form

    @classmethod
    def exact(cls, rotated_columns: Floats, eigenvalues: Floats) -> "RidgeTerm":
        return cls(rotated_columns, eigenvalues, np.empty(0))

    @classmethod
    def none(cls, n_columns: int) -> "RidgeTerm":
        return cls.exact(np.empty((n_columns, 0)), np.empty(0))

    @lazy
    def columns(self) -> Floats:
        """The axes and then any `rest`, with a row for each of the design's columns."""
        if not isinstance(self.axes, Axes):
            return self.axes
        return np.column_stack([self.axes.matrix(len(self.rest)), self.rest])

    def gains(self, ridge: Any) -> Floats:
        """Return g such that M is I - columns diag(g) columns', if the share is 1."""
        return self._padded(ridge / (1.0 + ridge * self.eigenvalues))

    @lazy
    def inverses(self) -> Floats:
        """The same for the projection on the remainder."""
        return self._padded(reciprocal(self.eigenvalues))

    def project(self, forms: Matrix) -> Projected:
        """Project forms on the design's features, which are its first columns."""
        along, norms = forms @ self.columns[: forms.shape[1]], (forms * forms).sum(axis=1)
        outside = norms - along**2 @ self.inverses if len(self.rest) else 0 * norms
        return Projected(along, norms, np.maximum(outside, 0.0))

    def variances(self, forms: Projected, ridge: float, shares: Floats | float) -> Floats:
        """Return ridge z'Mz for each form z."""
        left = forms.norms - forms.along**2 @ self.gains(ridge) - (1 - shares) * forms.remainders
        return ridge * np.maximum(left, 0.0)

    def times(self, vectors: Floats, ridge: float, share: float, power: float = 1.0) -> Floats:
        """Return that power of M times each column of `vectors`, on the design's features."""
        axes = self.columns[: len(vectors), : len(self.eigenvalues)]
        # This form of the difference keeps its digits where an eigenvalue is tiny.
        drops = share**power - 1 - np.expm1(-power * np.log1p(ridge * self.eigenvalues))
        drops *= reciprocal(self.eigenvalues)
        return share**power * vectors - axes @ (drops[:, None] * (axes.T @ vectors))

    def _padded(self, values: Floats) -> Floats:
        zeros = np.zeros((*values.shape[:-1], min(len(self.rest), 1)))
        return np.concatenate([values, zeros], axis=-1)


class Compression(NamedTuple):
    """The step from the exact form to the compact one. Its shares are by level."""

    axes: Axes
    eigenvalues: Floats
    row_shares: Floats  # for a form that is like a row
    coef_shares: Floats  # for a single coefficient

    @classmethod
    def of(
        cls,
        exact: RidgeTerm,
        scaling: Scaling,
        ridges: Floats,
        sample: SampleRows,
        shared: SharedLoadings,
    ) -> "Compression":
        """Take the design's own principal axes within the span of the factor model's components."""
        p, count = len(scaling.features), min(shared.loadings.shape[1], MOST_AXES)
        # Projecting out the forced columns tilts the components towards their loadings.
        tilts = scaling.loadings[scaling.loadings.any(axis=1), :p]
        rest = scaling.features, sample.stretches(scaling, shared.columns), tilts
        axes = Axes.spanning(shared.loadings, shared.columns, *rest)
        products = axes.matrix(p).T @ exact.columns[:p]
        by_row, roots, turns = np.linalg.svd(products.T, full_matrices=False)
        kept = np.flatnonzero(roots**2 > LEAST_SHARE * exact.eigenvalues.max())[:count]
        axes, eigenvalues = axes.mixed(turns[kept].T * roots[kept]), roots[kept] ** 2

        # M has the eigenvalue 1 / (1 + ridge λ) along each axis, and its trace is known.
        learnt = [1 - 1 / (1 + np.outer(ridges, each)) for each in (exact.eigenvalues, eigenvalues)]
        beyond = learnt[0].sum(axis=1) - learnt[1].sum(axis=1)
        coef_shares = np.clip(1 - beyond / max(p - len(kept), 1), LEAST_SHARE, 1.0)
        scores = sample.coordinates @ by_row[:, kept] * roots[kept]
        overfit = shared.overfit * min(shared.n_rows / sample.n_rows, 1.0)
        row_shares = _row_shares(exact, ridges, sample, scores**2, learnt, overfit)
        return cls(axes, eigenvalues, row_shares, coef_shares)

    def shares(self, unlearnt: Floats | float) -> Floats:
        """Return both kinds of share, if this part of what the rows taught is in doubt."""
        shares = np.array([self.row_shares, self.coef_shares])
        return shares + unlearnt * np.maximum(1 - shares, 0.0)

    def term(self, mean: Floats, n_columns: int) -> RidgeTerm:
        """Return the compact term that holds this mean of the ridge coefficients exactly."""
        axes, rest = self.axes.matrix(len(mean)), np.zeros(n_columns)
        rest[: len(mean)] = mean - axes @ (mean @ axes / self.eigenvalues)
        return RidgeTerm(self.axes, self.eigenvalues, rest)


def duals_of(term: RidgeTerm) -> Floats:
    """Return the matrix that maps coefficients to the pull that comes nearest to them."""
    lengths = np.append(term.eigenvalues, term.rest @ term.rest)
    return term.columns * reciprocal(lengths)


def _row_shares(
    exact: RidgeTerm,
    ridges: Floats,
    sample: SampleRows,
    squares: Floats,
    learnt: list[Floats],
    overfit: float,
) -> Floats:
    """Return the shares that give the sample's rows their exact leave-one-out variance, on average.

    `squares` are the rows' squared scores on the compact axes.
    """
    # A row that the fixed effects fit exactly says nothing of the ridge term.
    free = np.where(sample.leverages < 1 - 1e-6, 1 - sample.leverages, np.inf)[:, None]
    leverages = sample.coordinates**2 @ learnt[0].T
    # Leaving a row out inflates its leverage, and by 1 / free its distance from the others' centre.
    left_out = leverages / np.maximum(1 - leverages / free, 1e-12)
    squares = (1 - overfit) * squares
    within = squares @ (1 - learnt[1]).T * ridges
    remainders = np.maximum(sample.coordinates**2 @ exact.eigenvalues - squares.sum(axis=1), 0.0)
    counts = np.isfinite(free[:, 0])
    wanted, prior = counts @ (left_out - within), (counts @ remainders) * ridges
    shares = np.divide(wanted, prior, out=np.ones(len(ridges)), where=prior > 0)
    return np.clip(shares, LEAST_SHARE, _MOST_SHARE)
