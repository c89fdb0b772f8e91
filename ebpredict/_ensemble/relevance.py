"""How much each column should count in a Gaussian process's distance between rows.

A column's *relevance* is a factor on its part in the squared distance, and the factors have mean 1.
If all are equal, a curve in a few of many columns is lost among the others. There are two cures:

- Forward selection among columns, squares and products finds a few among very many.
- The process's own mean squared gradient along each column finds many of modest effect. That is a
  recursive feature machine (Radhakrishnan, Beaglehole, Pandit and Belkin, 2024), kept diagonal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._design.standardise import Standardiser, orthonormalise
from ebpredict._design.whitening import Whitening
from ebpredict._ensemble.forward_selection import Terms
from ebpredict._ensemble.kernel_features import Points
from ebpredict._ensemble.matern import kernel_distances, matern_at, squared_distances
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._model.ridge import TAU_GRID, average_over_levels, default_prior
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    dense,
    evenly_spaced,
    find_among,
    reciprocal,
    run_or_index,
)
from ebpredict._numerics.lazy import lazy
from ebpredict._numerics.shifted import solve_each, solve_shifted

# Each fit is cubic in the rows, so a fold takes at most the first number, out of the second.
_MOST_ROWS, _MOST_DISTINCT = 500, 1000
# On real data a second round of gradients gains as much as the first, and a third gains nothing.
_ROUNDS = 2
# The gradients are averaged over at most this many rows.
_MOST_GRADIENTS = 100
# A column with less than this share of the mean relevance is left out, to save time.
_NEGLIGIBLE = 0.02
# The selected columns take this share of the distance, or all of it.
_SELECTED_SHARE = 0.9
# A curve must beat a line by this log Bayes factor, which is odds of 20.
_CURVE_EVIDENCE = 3.0
_TAUS = np.append(0.0, TAU_GRID)
# A kernel whose variance is below this is constant but for rounding.
_LEAST_VARIANCE = 1e-12
# Wide points are taken in blocks of at least this many columns, which spares a copy of them all.
_BLOCK_COLUMNS = 2048


class _Fit(NamedTuple):
    residuals: Floats  # (responses, rows): V⁻¹y, in proportion to the weights on the rows' kernels
    taus: Floats  # by response, the ratio of the process's expected share to the noise's
    log_evidence: Floats  # by response


class FixedEffects(NamedTuple):
    """The linear map that whitens the rows, and then takes out the intercept and forced columns."""

    whitening: Whitening
    axes: Floats  # orthonormal rows

    @classmethod
    def of(cls, whitening: Whitening, forced: Floats) -> "FixedEffects":
        ones = whitening.ones()
        plain = Standardiser(whitening, True, ones[:0])
        return cls(whitening, np.vstack([ones, orthonormalise(plain(forced.T).vectors)[1]]))

    def removed(self, vectors: Floats) -> Floats:
        """Apply the map to each row of `vectors`, which are overwritten."""
        self.whitening.apply(vectors)
        vectors -= vectors @ self.axes.T @ self.axes
        return vectors


class DistinctRows(NamedTuple):
    """The distinct training rows, or an even sample of them. All the folds share these."""

    even: Points  # in which all columns count alike
    X: Matrix  # all the rows, after the transform of the columns
    rows: Ints
    points: Floats
    squares: Floats  # of the distances between them
    places: Ints  # for each training row, the one of them that it equals, or -1

    @classmethod
    def learn(cls, data: TrainingData, columns: ClippedTransform) -> "DistinctRows":
        """`columns` must already have transformed the data."""
        present, places = np.flatnonzero(data.rows.weights), np.full(len(data.y), -1)
        copies = label_duplicates(data.X, np.zeros(len(data.y)), present)
        chosen = evenly_spaced(np.arange(copies.max() + 1), _MOST_DISTINCT)
        is_chosen, found = find_among(chosen, copies)
        places[present[is_chosen]] = found
        rows, even = (
            present[np.unique(copies, return_index=True)[1][chosen]],
            Points.learn(data, columns),
        )
        points = even(data.X[rows])
        return cls(even, data.X, rows, points, squared_distances(points, points), places)


@dataclass(frozen=True)
class Sample:
    """Some distinct training rows, few enough for an exact Gaussian process."""

    points: Floats  # (rows, columns), centred and of equal variance
    squares: Floats  # of the distances between them, with equal relevance
    responses: Floats  # (responses, rows), with the fixed effects removed, and of unit norm
    fixed: FixedEffects

    @classmethod
    def of(cls, rows: TrainingSet, distinct: DistinctRows) -> "Sample":
        """Take those of the distinct rows that are trained on."""
        data, count = rows.data, len(distinct.rows)
        weights, responses = _pooled(distinct.places, count, rows.inlier_weights, rows.responses)
        # Among very many rows, a small fold may hold none of them. One row then teaches nothing.
        weights[0] += not weights.any()
        chosen = np.flatnonzero(weights)
        if (sets := rows.structure.replicate_sets) is not None:
            # Replicates share one response, so only the first of each set is evidence.
            firsts = np.unique(sets[distinct.rows[chosen]], return_index=True)[1]
            chosen = np.sort(chosen[firsts])
        chosen = evenly_spaced(chosen, _MOST_ROWS)
        own = distinct.rows[chosen]
        taken = data.with_weights(np.bincount(own, weights[chosen], len(data.y)).astype(float)).rows
        whitening = Whitening.of(taken, rows.structure.icc)
        fixed = FixedEffects.of(whitening, dense(data.X[:, data.forced][own]))
        scaled = Standardiser(whitening, True, fixed.axes[1:])(responses[:, chosen]).vectors
        points = distinct.points[run_or_index(chosen)]
        return cls(points, distinct.squares[np.ix_(chosen, chosen)], scaled, fixed)

    @property
    def taus(self) -> Floats:
        """Each response's ratio of signal to noise, before any relevance has been fitted to it."""
        return self._even_fit.taus

    def selected_relevance(self, *, needs_turn: bool = False) -> Floats:
        """Return the selected columns' part of the relevance, with a row for each response.

        A second such array marks those that act through a U or a product.

        All columns share the rest equally. A row is 0 unless the marginal likelihood beats two
        rivals: equal relevance, by the charge for choosing each column; and a linear kernel, as
        other learners fit lines better. With `needs_turn`, some column must also act through a U,
        or through a product.
        """
        terms = Terms.of(self.points)
        each = [self._selected(terms, k, needs_turn) for k in range(len(self.responses))]
        return np.swapaxes(each, 0, 1)

    def _selected(self, terms: Terms, response: int, needs_turn: bool) -> Floats:
        responses = self.responses[[response]]
        selected, turns = terms.select(responses[0], self._projection, self._dof)
        if not selected.any() or (needs_turn and not turns.any()):
            return np.zeros((2, len(selected)))
        selected /= selected.mean()
        squares = self._squares(selected)
        mixed = _SELECTED_SHARE * squares + (1 - _SELECTED_SHARE) * self.squares

        def evidence(kernel: Floats) -> float:
            return float(self._fit(kernel, responses).log_evidence.item())

        curved, charge = evidence(matern_at(mixed)), np.count_nonzero(selected) * terms.log_count
        # Once the intercept is out, minus the squared distance is the linear kernel.
        if (
            curved < self._even_fit.log_evidence[response] + charge
            or curved < evidence(-mixed) + _CURVE_EVIDENCE
        ):
            return np.zeros((2, len(selected)))
        share = 1.0 if evidence(matern_at(squares)) > curved else _SELECTED_SHARE
        return np.array([share * selected, turns])

    def gradient_relevance(self) -> Floats:
        """Return a relevance in proportion to the mean squared gradient, after a few rounds."""
        relevance, squares = np.ones(self.points.shape[1]), self.squares
        residuals = self._even_fit.residuals
        for done in range(_ROUNDS):
            if done:
                squares = self._squares(relevance)
                residuals = solve_each(self._gram(matern_at(squares)), self.taus, self.responses)
            found = self._squared_gradients(squares, residuals, relevance)
            if found.any():
                found *= found > _NEGLIGIBLE * found.mean()
                relevance = found / found.mean()
        return relevance

    @property
    def _dof(self) -> int:
        return len(self.points) - len(self.fixed.axes)

    @lazy
    def _projection(self) -> Floats:
        """The matrix by which `fixed` multiplies a row vector."""
        return self.fixed.removed(np.eye(len(self.points)))

    @lazy
    def _even_fit(self) -> _Fit:
        return self._fit(matern_at(self.squares), self.responses)

    def _squares(self, relevance: Floats) -> Floats:
        kept, squares = np.flatnonzero(relevance), np.zeros_like(self.squares)
        for block in blocks(len(kept), len(self.points), _BLOCK_COLUMNS):
            points = self.points.take(kept[block], axis=1)
            points *= np.sqrt(relevance[kept[block]])
            squares += squared_distances(points, points)
        return squares

    def _gram(self, kernel: Floats) -> Floats:
        """Return the kernel matrix without the fixed effects, scaled to a mean variance of 1."""
        gram = self.fixed.removed(self.fixed.removed(kernel).T)
        return gram * (self._dof / gram.trace() if gram.trace() > _LEAST_VARIANCE else 0.0)

    def _fit(self, kernel: Floats, responses: Floats) -> _Fit:
        """Fit the process, averaged over its variance relative to the noise's."""
        solutions, log_determinants = solve_shifted(self._gram(kernel), _TAUS, responses)
        rss = np.sum(solutions * responses, axis=2)
        log_priors = np.log(default_prior(len(_TAUS)))
        shares, log_evidence = average_over_levels(log_priors, log_determinants, rss, self._dof)
        taus = 1 / (1 / (1 + _TAUS) @ shares) - 1
        return _Fit(np.einsum("lr,lrn->rn", shares, solutions), taus, log_evidence)

    def _squared_gradients(self, squares: Floats, residuals: Floats, relevance: Floats) -> Floats:
        """Return the sum of squares of the fitted mean's gradient along each column.

        At the point x, that along column j is in proportion to r_j Σ_a w_a exp(-d_a) (a_j - x_j),
        for the relevance r, over the points a with their weights w. The responses count equally.
        """
        rows = evenly_spaced(np.arange(len(self.points)), _MOST_GRADIENTS)
        decays = np.exp(-kernel_distances(squares[rows]))
        weights = residuals @ self._projection.T
        weights *= reciprocal(np.linalg.norm(weights, axis=1))[:, None]
        pulls = decays * weights[:, None, :]
        pulls[:, np.arange(len(rows)), rows] -= pulls.sum(axis=2)
        pulls = pulls.reshape(-1, len(self.points))
        if len(pulls) > len(self.points):
            pulls = np.asarray(np.linalg.qr(pulls, "r"))
        found = np.empty(len(relevance))
        for block in blocks(len(found), len(pulls), _BLOCK_COLUMNS):
            gradients = pulls @ self.points[:, block]
            found[block] = np.einsum("ij,ij->j", gradients, gradients)
        return found * relevance**2


def _pooled(places: Ints, count: int, weights: Floats, responses: Floats) -> tuple[Floats, Floats]:
    """Return the total weight and the mean responses of the rows that equal each distinct one."""
    sums = np.zeros((count + 1, 1 + len(responses)))
    np.add.at(sums, places, np.vstack([weights, weights * responses]).T)
    return sums[:-1, 0], sums[:-1, 1:].T * reciprocal(sums[:-1, 0])
