"""The weights of a blend and the shape of its distribution, from out-of-fold predictions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from ebpredict._numerics.arrays import Floats, Ints

# The pull towards equal weights, in rows' worth of the best member's error. It grows with the
# square of a member's own error, so that a poor member is not pulled in.
_PULL = 30.0
_LEAST_WEIGHT = 0.01
# The members' own 95% interval counts for this many rows against the out-of-fold quantile.
_TRUST, _COVERAGE = 100.0, 0.95
_DOFS = np.array([4.0, 6.0, 10.0, 20.0, 50.0, 200.0])
# Heavier tails must earn their place: the log prior odds of each against the next.
_HEAVY_TAIL_COST = 0.7


class Stack(NamedTuple):
    weights: Floats  # of the means
    spread_weights: Floats  # of the standard deviations
    scale: float
    dof: float

    @classmethod
    def uncalibrated(cls, weights: Floats, has_spread: np.ndarray) -> "Stack":
        spread_weights = weights * has_spread
        dof = float(_DOFS[-1])
        return cls(weights, spread_weights / spread_weights.sum(), float(np.sqrt(1 - 2 / dof)), dof)


@dataclass(frozen=True)
class OutOfFold:
    """One entry for each time that a row was held out."""

    rows: Ints
    folds: Ints
    errors: Floats  # (entries, members): prediction less response
    deviations: Floats  # (entries, members); NaN for a member that has no spread
    counts: Floats  # how many observations an entry stands for
    precisions: Floats

    def take(self, entries: np.ndarray) -> "OutOfFold":
        return OutOfFold(**{name: field[entries] for name, field in vars(self).items()})

    def stack(self, weights: Floats | None = None) -> Stack:
        """Find the weights, unless they are given, and calibrate the blend."""
        has_spread = ~np.isnan(self.deviations).any(axis=0)
        products = self._products()
        if weights is None:
            weights = _simplex_weights(products, self.counts.sum())
        spread_weights = weights * has_spread
        if not spread_weights.any():
            spread_weights[np.where(has_spread, products.diagonal(), np.inf).argmin()] = 1.0
        spread_weights /= spread_weights.sum()
        standardised = (self.errors @ weights) / (np.nan_to_num(self.deviations) @ spread_weights)
        return Stack(weights, spread_weights, *_calibrate(np.abs(standardised), self.counts))

    def mean_squares(self, errors: Floats) -> Floats:
        return np.average(errors**2, weights=self.counts * self.precisions, axis=0)

    def _products(self) -> Floats:
        """The members' inner products of errors, in units that keep the squares within range."""
        errors = self.errors * np.sqrt(self.counts * self.precisions)[:, None]
        errors /= np.abs(errors).max() or 1.0
        return errors.T @ errors


def _simplex_weights(products: Floats, n_observations: float) -> Floats:
    """Penalised least squares, over weights that are not negative and sum to 1."""
    own = np.maximum(products.diagonal(), 1e-24)
    # In units of each member's own error, the problem is well conditioned however they differ.
    relative = np.sqrt(own / own.min())
    correlations = products / np.sqrt(np.outer(own, own))
    root = linalg.cholesky(correlations + np.diag(_PULL / n_observations * relative**2))
    target = np.append(np.zeros(len(own)), 1.0)
    # scipy's nnls fails on members that differ widely in error, before its release 1.15.
    system = np.vstack([root, 1 / relative])
    weights = optimize.lsq_linear(system, target, (0, np.inf), "bvls").x / relative
    weights[weights < min(_LEAST_WEIGHT * weights.sum(), weights.max())] = 0.0
    return weights / weights.sum()


def _calibrate(misses: Floats, counts: Floats) -> tuple[float, float]:
    """The scale and the dof: a gently corrected 95% interval, and the likeliest tails."""
    order, n = np.argsort(misses), counts.sum()
    rank = np.searchsorted(np.cumsum(counts[order]), _COVERAGE * (n + 1) - 1e-9)
    nominal = special.ndtri(0.5 + _COVERAGE / 2)
    observed = misses[order[min(rank, len(order) - 1)]]
    if rank >= len(order) - 1:
        # The largest miss may be anything.
        observed = min(observed, 3 * nominal)
    half_width = (_TRUST * nominal + n * observed) / (_TRUST + n)
    scales = half_width / special.stdtrit(_DOFS, 0.5 + _COVERAGE / 2)
    fits = counts @ stats.t.logpdf(np.minimum(misses, 1e100)[:, None], _DOFS, 0.0, scales)
    best = np.argmax(fits + _HEAVY_TAIL_COST * np.arange(len(_DOFS)))
    return float(scales[best]), float(_DOFS[best])
