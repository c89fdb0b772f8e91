"""How much each column should count in a Gaussian process's distance between rows.

A column's *relevance* is a factor on its part in the squared distance, and the factors have mean 1.
If all are equal, a curve in a few of many columns is lost among the others. There are two cures:

- Forward selection among the columns and their squares finds a few among very many.
- The process's own mean squared gradient along each column finds many of modest effect. That is a
  recursive feature machine (Radhakrishnan, Beaglehole, Pandit and Belkin, 2024), kept diagonal.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebpredict._design.standardise import Standardiser, orthonormalise
from ebpredict._design.whitening import Whitening
from ebpredict._ensemble.kernel_features import EvenKernel
from ebpredict._ensemble.process_parts import kernel_distances, matern_of, squared_distances
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._model.ridge import TAU_GRID, average_over_levels, default_prior
from ebpredict._numerics.arrays import Floats, Ints, dense, evenly_spaced, reciprocal
from ebpredict._numerics.lazy import lazy
from ebpredict._numerics.shifted import solve_shifted

# Each fit is cubic in the rows, so at most this many are used.
_MOST_ROWS = 500
# On real data a second round of gradients gains as much as the first, and a third gains nothing.
_ROUNDS = 2
# The gradients are averaged over at most this many rows.
_MOST_GRADIENTS = 100
# A column with less than this share of the mean relevance is left out, to save time.
_NEGLIGIBLE = 0.02
# The selected columns' shares of the distance, which are tried in turn while the evidence rises.
_SELECTED_SHARES = (0.9, 1.0)
_MOST_SELECTED = 20
# Squares are capped at this many variances, so that one extreme row cannot select a column.
_MOST_SQUARE = 6.0
_TAUS = np.append(0.0, TAU_GRID)
# Differences below this are rounding error. As ties, they leave the choice to the columns' order.
_TIE = 1e-9


class _Fit(NamedTuple):
    squares: Floats  # of the distances between the rows
    residuals: Floats  # (responses, rows), in proportion to the mean's weights on the rows' kernels
    log_evidence: float


@dataclass(frozen=True)
class Sample:
    """Some distinct training rows, few enough for an exact Gaussian process."""

    points: Floats  # (rows, columns), centred and of equal variance
    squares: Floats  # of the distances between them, with equal relevance
    responses: Floats  # (responses, rows), after `projection`, and of unit norm
    projection: Floats  # vectors @ projection whitens them, and takes out the fixed effects
    dof: int

    @classmethod
    def of(cls, rows: TrainingSet, even: EvenKernel) -> "Sample":
        """Take the anchors that are trained on."""
        data, kernel = rows.data, even.kernel
        count = len(kernel.anchors)
        weights, responses = _pooled(even.places, count, rows.inlier_weights, rows.responses)
        chosen = np.flatnonzero(weights)
        if (sets := rows.structure.replicate_sets) is not None:
            # Replicates share one response, so only the first of each set is evidence.
            firsts = np.unique(sets[kernel.anchor_rows[chosen]], return_index=True)[1]
            chosen = np.sort(chosen[firsts])
        chosen = evenly_spaced(chosen, _MOST_ROWS)
        own = kernel.anchor_rows[chosen]
        taken = data.with_weights(np.bincount(own, weights[chosen], len(data.y)).astype(float)).rows
        plain = Standardiser(Whitening.of(taken, rows.structure.icc), True, np.empty((0, len(own))))
        axes = orthonormalise(plain(dense(data.X[:, data.forced][own]).T).vectors)[1]
        standardise = replace(plain, axes=axes)
        units = standardise(np.eye(len(own)))
        return cls(
            kernel.anchors[chosen],
            even.squares[np.ix_(own, chosen)],
            standardise(responses[:, chosen]).vectors,
            units.vectors * (units.spreads * np.sqrt(len(own)))[:, None],
            len(own) - 1 - len(axes),
        )

    def selected_relevance(self) -> Floats:
        """Return the selected columns' part of the relevance. All columns share the rest equally.

        It is 0 unless it raises the marginal likelihood, after a charge for each column's choice.
        """
        if not (selected := self._select()).any():
            return selected
        selected /= selected.mean()
        squares, charge = self._squares(selected), np.count_nonzero(selected) * self._log_choices
        best, most = 0.0, float(self._even_fit.log_evidence + charge)
        for share in _SELECTED_SHARES:
            evidence = self._fit((1 - share) * self.squares + share * squares).log_evidence
            if evidence < most + _TIE * abs(most):
                break
            best, most = share, evidence
        return best * selected

    def gradient_relevance(self) -> Floats:
        """Return a relevance in proportion to the mean squared gradient, after a few rounds."""
        relevance = np.ones(self.points.shape[1])
        for done in range(_ROUNDS * (self.dof > 0)):
            fit = self._fit(self._squares(relevance)) if done else self._even_fit
            found = self._squared_gradients(fit, relevance)
            if found.any():
                found *= found > _NEGLIGIBLE * found.mean()
                relevance = found / found.mean()
        return relevance

    @lazy
    def _even_fit(self) -> _Fit:
        return self._fit(self.squares)

    @property
    def _log_choices(self) -> float:
        """The log of the number of terms that can be selected: each column, and its square."""
        return float(np.log(2 * self.points.shape[1]))

    def _squares(self, relevance: Floats) -> Floats:
        kept = np.flatnonzero(relevance)
        points = self.points.take(kept, axis=1)
        points *= np.sqrt(relevance[kept])
        return squared_distances(points, points)

    def _fit(self, squares: Floats) -> _Fit:
        """Fit the process, averaged over its variance relative to the noise's."""
        gram = self.projection.T @ matern_of(kernel_distances(squares)) @ self.projection
        ridges = _TAUS * self.dof / max(gram.trace(), _TIE)
        solutions, log_determinants = solve_shifted(gram, ridges, self.responses)
        rss, log_priors = (
            np.sum(solutions * self.responses, axis=2),
            np.log(default_prior(len(ridges))),
        )
        shares, log_evidence = average_over_levels(log_priors, log_determinants, rss, self.dof)
        residuals = np.einsum("lr,lrn->rn", shares, solutions) @ self.projection.T
        return _Fit(squares, residuals, log_evidence)

    def _squared_gradients(self, fit: _Fit, relevance: Floats) -> Floats:
        """Return the sum of squares of the fitted mean's gradient along each column.

        At the point x, that along column j is in proportion to r_j Σ_a w_a exp(-d_a) (a_j - x_j),
        where r is the relevance and the rest is as in `process_parts`. The responses count equally.
        """
        rows = evenly_spaced(np.arange(len(self.points)), _MOST_GRADIENTS)
        decays, kept = np.exp(-kernel_distances(fit.squares[rows])), np.flatnonzero(relevance)
        sizes = reciprocal(np.linalg.norm(fit.residuals, axis=1))
        pulls = decays * (fit.residuals * sizes[:, None])[:, None, :]
        pulls[:, np.arange(len(rows)), rows] -= pulls.sum(axis=2)
        pulls = pulls.reshape(-1, len(self.points))
        if len(pulls) > len(self.points):
            pulls = np.asarray(np.linalg.qr(pulls, "r"))
        gradients = pulls @ (self.points if len(kept) == len(relevance) else self.points[:, kept])
        found = np.zeros(len(relevance))
        found[kept] = np.einsum("ij,ij->j", gradients, gradients)
        return found * relevance**2

    def _select(self) -> Floats:
        """Add the columns or squares that correlate most with the residual, while they pay.

        A term pays if its gain in log likelihood is above 1 + log(number of terms), which chance
        seldom reaches. Return, for each column, the standard deviations that its terms explain.
        """
        n_columns = self.points.shape[1]
        cap = (
            _MOST_SQUARE * np.einsum("ij,ij->j", self.points, self.points).max() / len(self.points)
        )
        forms = self.points, np.minimum(self.points**2, cap)
        variances = np.concatenate([_variances(form) for form in forms])
        scales, found = reciprocal(variances), np.zeros(n_columns)
        for residual in self.responses:
            axes = np.empty((0, len(residual)))
            while len(axes) < min(_MOST_SELECTED, self.dof // 5) and residual @ residual > _TIE:
                pulls = self.projection @ residual
                scores = np.concatenate([pulls @ form for form in forms]) ** 2 * scales
                form, column = divmod(
                    int(np.argmax(scores >= scores.max() * (1 - _TIE))), n_columns
                )
                axis = forms[form][:, column] @ self.projection
                axis -= (axes @ axis) @ axes
                axis /= (
                    max(np.linalg.norm(axis), _TIE * np.linalg.norm(forms[form][:, column])) or 1.0
                )
                explained = axis @ residual
                left = max(1 - explained**2 / (residual @ residual), _TIE)
                if -0.5 * (self.dof - len(axes)) * np.log(left) < 1 + self._log_choices:
                    break
                found[column] += abs(explained)
                axes, residual = np.vstack([axes, axis]), residual - explained * axis
        return found


def _variances(values: Floats) -> Floats:
    """Return each column's variance, or 0 where that is rounding error."""
    squares = np.einsum("ij,ij->j", values, values) / len(values)
    variances = squares - values.mean(axis=0) ** 2
    return variances * (variances > _TIE * squares)


def _pooled(places: Ints, count: int, weights: Floats, responses: Floats) -> tuple[Floats, Floats]:
    """Return the total weight and the mean responses of the rows that equal each anchor."""
    sums = np.zeros((count + 1, 1 + len(responses)))
    np.add.at(sums, places, np.vstack([weights, weights * responses]).T)
    return sums[:-1, 0], sums[:-1, 1:].T * reciprocal(sums[:-1, 0])
