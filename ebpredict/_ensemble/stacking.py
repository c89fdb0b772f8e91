"""The weights of a blend, from out-of-fold predictions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.special import softmax, xlogy

from ebpredict._numerics.arrays import Floats, Ints

# The pull towards equal weights, in rows' worth of the best member's error. It grows with the
# square of a member's own error, so that a poor member is not pulled in.
_PULL = 30.0
# Just enough to keep equal members apart.
_NO_PULL = 1e-6
# A lighter member changes no answer, and is not worth fitting to all rows.
_LEAST_WEIGHT = 0.01


class Stack(NamedTuple):
    weights: Floats  # of the means
    spread_weights: Floats  # of the standard deviations

    @classmethod
    def even(cls, chosen: np.ndarray) -> "Stack":
        """Equal weights on some members, which have spreads."""
        return cls(chosen / chosen.sum(), chosen / chosen.sum())


@dataclass(frozen=True)
class OutOfFold:
    """One entry for each time that a row was held out."""

    rows: Ints
    folds: Ints
    errors: Floats  # (entries, members): prediction less response
    deviations: Floats  # (entries, members); NaN for a member that has no spread
    n_sure: Floats  # (entries, members): the features of which the fold's fit was sure
    counts: Floats  # how many observations an entry stands for
    emphases: Floats  # the inverse of its noise variance, its group's part included

    @classmethod
    def joining(cls, parts: Sequence["OutOfFold"]) -> "OutOfFold":
        """The entries of several responses, for them to share their weights."""
        return cls(**{k: np.concatenate([vars(part)[k] for part in parts]) for k in vars(parts[0])})

    def take(self, entries: np.ndarray) -> "OutOfFold":
        return OutOfFold(**{name: field[entries] for name, field in vars(self).items()})

    def with_member(self, number: int, alone: "OutOfFold") -> "OutOfFold":
        """With the answers of one member replaced by those of its own run."""
        fields = {name: getattr(self, name).copy() for name in ("errors", "deviations", "n_sure")}
        for name, field in fields.items():
            field[:, number] = getattr(alone, name)[:, 0]
        return replace(self, **fields)

    def by_fold(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each fold's entries; and those of other rows, to learn from on its behalf."""
        for fold in np.unique(self.folds):
            own = self.folds == fold
            yield own, ~np.isin(self.rows, self.rows[own]) & (self.counts > 0)

    def blended(self, stack: Stack) -> tuple[Floats, Floats]:
        """The errors and the standard deviations of a blend."""
        return self.errors @ stack.weights, np.nan_to_num(self.deviations) @ stack.spread_weights

    def stack(self, weights: Floats | None = None) -> Stack:
        """Find the weights of the means, unless they are given, and those of the spreads."""
        has_spread = ~np.isnan(self.deviations).any(axis=0)
        products = self._products()
        if weights is None:
            weights = _trimmed(_simplex_weights(products, _PULL / self.counts.sum()))
        spread_weights = weights * has_spread
        if not spread_weights.any():
            spread_weights[np.where(has_spread, products.diagonal(), np.inf).argmin()] = 1.0
        return Stack(weights, spread_weights / spread_weights.sum())

    def weights_with_sparse_truth(self) -> Floats:
        """The posterior mean of the weights, if one sparse member may be the whole truth.

        The pull makes a blend hedge, which is a loss when it is. The prior odds of that are the
        number of features of which the member is sure. The likelihood ratio is against the best
        of all blends, so any member that adds something counts against it.
        """
        products, n = self._products(), self.counts.sum()
        best = _simplex_weights(products, _NO_PULL)
        ratios = np.maximum(products.diagonal(), 1e-24) / max(best @ products @ best, 1e-24)
        odds = np.average(self.n_sure, axis=0, weights=self.counts)
        shares = softmax(np.append(xlogy(1, odds) - 0.5 * n * np.log(np.maximum(ratios, 1)), 0.0))
        return _trimmed(shares[:-1] + shares[-1] * _simplex_weights(products, _PULL / n))

    def mean_squares(self, errors: Floats) -> Floats:
        return np.average(errors**2, weights=self.counts * self.emphases, axis=0)

    def _products(self) -> Floats:
        """The members' inner products of errors, in units that keep the squares within range."""
        errors = self.errors * np.sqrt(self.counts * self.emphases)[:, None]
        errors /= np.abs(errors).max() or 1.0
        return errors.T @ errors


def _simplex_weights(products: Floats, pull: float) -> Floats:
    """Penalised least squares, over weights that are not negative and sum to 1."""
    own = np.maximum(products.diagonal(), 1e-24)
    # In units of each member's own error, the problem is well conditioned however they differ.
    relative = np.sqrt(own / own.min())
    correlations = products / np.sqrt(np.outer(own, own))
    root = linalg.cholesky(correlations + np.diag(pull * relative**2))
    target = np.append(np.zeros(len(own)), 1.0)
    # scipy's nnls fails on members that differ widely in error, before its release 1.15.
    system = np.vstack([root, 1 / relative])
    weights = optimize.lsq_linear(system, target, (0, np.inf), "bvls").x / relative
    return weights / weights.sum()


def _trimmed(weights: Floats) -> Floats:
    kept = weights * (weights >= min(_LEAST_WEIGHT, weights.max()))
    return kept / kept.sum()
