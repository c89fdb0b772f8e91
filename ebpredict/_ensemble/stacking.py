"""Stacking: the learners' weights, from their out-of-fold predictions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.special import softmax, xlogy

from ebpredict._ensemble.learners.base import Learner
from ebpredict._numerics.arrays import Floats, Ints

# The ridge penalty on the weights, in rows' worth of the best learner's error. It grows with the
# square of a learner's own error, so that it does not give weight to a poor learner.
_PENALTY = 30.0
# This is just enough to keep the problem regular when two learners are equal.
_NO_PENALTY = 1e-6
# A learner with less weight changes no answer, and is not worth fitting to all the rows.
_LEAST_WEIGHT = 0.01
_BY_LEARNER = ("predictions", "stds", "n_sure")


class Stack(NamedTuple):
    weights: Floats  # of the learners' means
    spread_weights: Floats  # of their standard deviations

    @classmethod
    def even(cls, learners: Sequence[Learner]) -> "Stack":
        """Return equal weights on the learners that have a spread, for when there are no folds."""
        chosen = np.array([learner.has_spread for learner in learners])
        return cls(chosen / chosen.sum(), chosen / chosen.sum())


@dataclass(frozen=True)
class OutOfFold:
    """The learners' predictions of one response, with an *entry* for each held-out row."""

    rows: Ints
    folds: Ints
    observed: Floats
    predictions: Floats  # (entries, learners)
    stds: Floats  # (entries, learners); NaN for a learner that has no spread
    n_sure: Floats  # (entries, learners): `LearnerFit.n_sure` in the entry's fold
    counts: Floats  # how many observations an entry stands for; 0 for an outlier
    population: Floats  # the same by the user's weights, as in `RowAccount`
    precisions: Floats  # the inverse of its relative noise variance, its group's part included

    @classmethod
    def joining(cls, parts: Sequence["OutOfFold"]) -> "OutOfFold":
        """Return the entries of several responses as one, so that they can share their weights."""
        return cls(**{k: np.concatenate([vars(part)[k] for part in parts]) for k in vars(parts[0])})

    @property
    def errors(self) -> Floats:
        return self.predictions - self.observed[:, None]

    def take(self, entries: np.ndarray) -> "OutOfFold":
        return OutOfFold(**{name: field[entries] for name, field in vars(self).items()})

    def scored(self) -> "OutOfFold | None":
        """Return the entries with a count above 0, or None if there are none."""
        return self.take(self.counts > 0) if self.counts.any() else None

    def in_population(self) -> "OutOfFold":
        """Return the entries counted by the user's weights, as scores and calibrations need."""
        return replace(self, counts=self.population)

    def of_learners(self, numbers: slice) -> "OutOfFold":
        return replace(self, **{k: getattr(self, k)[:, numbers].copy() for k in _BY_LEARNER})

    def with_learner(self, number: int, alone: "OutOfFold") -> "OutOfFold":
        """Return a copy in which one learner's predictions are those of a run of it alone."""
        changed = self.of_learners(slice(None))
        for name in _BY_LEARNER:
            getattr(changed, name)[:, number] = getattr(alone, name)[:, 0]
        return changed

    def by_fold(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield masks of each fold's entries, and of the scored entries of all other rows."""
        for fold in np.unique(self.folds):
            own = self.folds == fold
            yield own, ~np.isin(self.rows, self.rows[own]) & (self.counts > 0)

    def stacked(self, stack: Stack) -> tuple[Floats, Floats]:
        """Return the errors and the standard deviations of the ensemble with these weights."""
        return self.errors @ stack.weights, np.nan_to_num(self.stds) @ stack.spread_weights

    def mean_squares(self, errors: Floats) -> Floats:
        return np.average(errors**2, weights=self.counts * self.precisions, axis=0)

    def variance_of(self, values: Floats) -> float:
        """Return the weighted variance of a value for each entry; NaN if it is 0."""
        centred = values - np.average(values, weights=self.counts * self.precisions)
        return float(self.mean_squares(centred)) or np.nan


def per_entry(amounts: Floats, rows: Ints) -> Floats:
    """Share each held-out row's amount among the times that it was held out."""
    return amounts[rows] / np.bincount(rows)[rows]


def stack_by_least_squares(scored: OutOfFold) -> Stack:
    """Return the weights on the simplex that minimise the penalised out-of-fold squared error."""
    products = _error_products(scored)
    return _stack(_simplex_weights(products, _PENALTY / scored.counts.sum()), scored, products)


def stack_allowing_sparse_truth(scored: OutOfFold | None, learners: Sequence[Learner]) -> Stack:
    """Average those weights with the hypotheses that one sparse learner is the true model.

    The penalty spreads the weight, which is a loss if one learner is right. Each such hypothesis
    has the prior odds `n_sure`. Its likelihood ratio is (its squared error over that of the best
    unpenalised weights)^(-n/2), so any other learner that adds something counts against it.
    """
    if scored is None:
        return Stack.even(learners)
    products, n = _error_products(scored), scored.counts.sum()
    best = _simplex_weights(products, _NO_PENALTY)
    ratios = np.maximum(products.diagonal(), 1e-24) / max(best @ products @ best, 1e-24)
    odds = np.average(scored.n_sure, axis=0, weights=scored.counts)
    chances = softmax(np.append(xlogy(1, odds) - 0.5 * n * np.log(np.maximum(ratios, 1)), 0.0))
    weights = chances[:-1] + chances[-1] * _simplex_weights(products, _PENALTY / n)
    return _stack(weights, scored, products)


def _stack(weights: Floats, scored: OutOfFold, products: Floats) -> Stack:
    """Drop negligible weights, and share the spread among the learners that have one."""
    weights = weights * (weights >= min(_LEAST_WEIGHT, weights.max()))
    weights /= weights.sum()
    has_spread = ~np.isnan(scored.stds).any(axis=0)
    spread_weights = weights * has_spread
    if not spread_weights.any():
        spread_weights[np.where(has_spread, products.diagonal(), np.inf).argmin()] = 1.0
    return Stack(weights, spread_weights / spread_weights.sum())


def _error_products(scored: OutOfFold) -> Floats:
    """Return the inner products of the learners' errors, scaled so that they cannot overflow."""
    errors = scored.errors * np.sqrt(scored.counts * scored.precisions)[:, None]
    errors /= np.abs(errors).max() or 1.0
    return errors.T @ errors


def _simplex_weights(products: Floats, penalty: float) -> Floats:
    """Minimise w'Pw + penalty Σ (wₖ Pₖₖ)² / min Pₖₖ over w ≥ 0 with Σ w = 1, for the products P."""
    own = np.maximum(products.diagonal(), 1e-24)
    # In units of each learner's own error, the problem is well conditioned however they differ.
    relative = np.sqrt(own / own.min())
    correlations = products / np.sqrt(np.outer(own, own))
    root = linalg.cholesky(correlations + np.diag(penalty * relative**2))
    target = np.append(np.zeros(len(own)), 1.0)
    # Before its release 1.15, scipy's nnls fails on learners that differ widely in error.
    system = np.vstack([root, 1 / relative])
    weights = optimize.lsq_linear(system, target, (0, np.inf), "bvls").x / relative
    return weights / weights.sum()
