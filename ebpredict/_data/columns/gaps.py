"""The gaps in some rows, and the variance that they add to a model's predictions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense

# A column's slope is that of the secant between these scores, which span most of its values.
_REACH = 2.0
_N_PROBES = 16


class Sensitivity(NamedTuple):
    """What the gaps need to know of a model. The last axis of both is the response."""

    steps: Callable[[Floats, Floats], Floats]  # what each column adds, between a low and a high row
    spreads: Callable[[Floats], Floats]  # the standard deviation of each row's prediction
    # The variance of each column's step between training rows, if the model is not additive.
    bends: Callable[[Floats, Floats], Floats] | None = None


class Widening(NamedTuple):
    """A row's variance becomes `kept` times the model's own, plus its entry in `added`."""

    kept: float = 1.0
    added: Floats | float = 0.0
    by_slopes: Floats | float = 0.0  # the part of that which the fitted slopes give
    noise_factors: Floats | None = None  # on the variance of each row's own noise
    usual_precision: float = 1.0

    @property
    def is_idle(self) -> bool:
        return self.kept == 1 and not np.any(self.added)

    @property
    def of_means(self) -> Floats:
        """The factor on the uncertainty of a mean, which rests on rows as noisy as its own."""
        return np.sqrt(
            np.reshape(1.0 if self.noise_factors is None else self.noise_factors, (-1, 1)).clip(1)
        )

    def precisions(self, given: Floats | None) -> Floats | None:
        """Return the rows' precisions, given those that the user gave."""
        if self.noise_factors is None:
            return given
        return (self.usual_precision if given is None else given) / self.noise_factors

    @property
    def sds(self) -> Floats:
        """The standard deviations that are added, as a column."""
        return np.sqrt(np.reshape(self.added, (-1, 1)))

    def of_covariance(self, covariance: Floats) -> Floats:
        return self.kept * covariance + np.diag(np.broadcast_to(self.added, len(covariance)))

    def shrinkage(self, noise: float = 1.0) -> Floats:
        """Return the factor on a latent mean that averages its probability over the gaps."""
        return np.atleast_1d(self.kept + self.by_slopes / noise) ** -0.5


NO_WIDENING = Widening()


@dataclass(frozen=True)
class Gaps:
    factor_model: FactorModel
    width: int  # of the encoded matrix
    numbers: sparse.csr_array  # (rows, the factor model's columns): see `FactorModel.variances`
    spans: list[slice]  # the encoded columns of each category
    shares: list[Floats]  # of its levels
    categories: Floats  # (rows, categories): the same factors, which are 0 for a known level

    @property
    def columns(self) -> Ints:
        """The encoded column of each number, and then the first one of each category."""
        return np.append(self.factor_model.columns, [span.start for span in self.spans]).astype(int)

    @property
    def missing(self) -> np.ndarray:
        """Which rows lack each of those."""
        return np.hstack([(self.numbers != 0).toarray(), self.categories > 0])

    def take(self, rows: Ints) -> "Gaps":
        return replace(self, numbers=self.numbers[rows], categories=self.categories[rows])

    def scaled(self, gains: Floats) -> "Gaps":
        """Return the gaps with a factor on the variance of each of `columns`."""
        roots, numbers = np.sqrt(gains), self.numbers.copy()
        numbers.data *= roots[numbers.indices]
        numbers.eliminate_zeros()
        return replace(
            self, numbers=numbers, categories=self.categories * roots[numbers.shape[1] :]
        )

    def sizes(self, model: Sensitivity) -> Floats:
        """Return the variance that a lone gap in each of `columns` adds to the first response."""
        slopes, of_levels = self._slopes(model)
        return np.append(self.factor_model.errors * slopes[:, 0] ** 2, of_levels[:, 0])

    def variances(self, model: Sensitivity) -> Floats:
        """Return the variance that the gaps add to each row's prediction, of shape (rows, k).

        A gap's variance counts through its squared slope, and through that slope's uncertainty.
        """
        return self.by_slopes(model) + self.by_uncertainty(model)

    def by_slopes(self, model: Sensitivity) -> Floats:
        factor_model, (slopes, of_levels) = self.factor_model, self._slopes(model)
        found = factor_model.variances(self.numbers, slopes) + self.categories**2 @ of_levels
        if model.bends is not None:
            bends = model.bends(*self._ends())
            of_numbers = factor_model.errors[:, None] * bends[factor_model.columns]
            found += self.numbers.power(2) @ of_numbers / (2 * _REACH) ** 2
            for span, shares, lacks in zip(self.spans, self.shares, self.categories.T, strict=True):
                found += np.outer(lacks**2, (shares * (1 - shares)) @ bends[span])
        return found

    def _ends(self) -> Floats:
        ends = self._rows(np.outer([-_REACH, _REACH], np.ones(len(self.factor_model.columns))))
        for span in self.spans:
            ends[:, span] = [[0.0], [1.0]]
        return ends

    def _slopes(self, model: Sensitivity) -> tuple[Floats, Floats]:
        """Return the numbers' slopes, and the variance of each category's effects, by response."""
        steps = model.steps(*self._ends())[: self.width]
        pairs = zip(self.spans, self.shares, strict=True)
        variances = [shares @ (steps[span] - shares @ steps[span]) ** 2 for span, shares in pairs]
        slopes = steps[self.factor_model.columns] / (2 * _REACH)
        return slopes, np.reshape(variances, (-1, steps.shape[1]))

    def by_uncertainty(self, model: Sensitivity) -> Floats:
        """Return each row's missing share of the variance that a whole row has beyond the mean."""
        spreads, own = model.spreads(self.probes()), self._own_variances
        unknown = np.maximum(np.mean(spreads[1:] ** 2, axis=0) - spreads[0] ** 2, 0.0)
        lost = self.numbers.power(2) @ own + np.sum(self.categories**2, axis=1)
        return np.outer(lost / ((own.sum() + len(self.spans)) or 1.0), unknown)

    @property
    def _own_variances(self) -> Floats:
        model, is_number = self.factor_model, np.ones(self.width, dtype=bool)
        for span in self.spans:
            is_number[span] = False
        return model.own_variances * (model.margins.sds > 0) * is_number[model.columns]

    def _rows(self, scores: Floats) -> Floats:
        rows = np.zeros((len(scores), self.width))
        rows[:, self.factor_model.columns] = self.factor_model.margins.values(scores)
        for span, shares in zip(self.spans, self.shares, strict=True):
            rows[:, span] = shares
        return rows

    def probes(self) -> Floats:
        """Return the mean row, and rows that differ from it by what the factors do not explain."""
        # Pairs of opposite rows cancel any term that is linear in the difference.
        rng, variances = np.random.default_rng(0), self._own_variances
        signs = rng.choice([-1.0, 1.0], size=(_N_PROBES // 2, len(variances)))
        rows = self._rows(np.vstack([0 * signs[:1], signs, -signs]) * np.sqrt(variances))
        for span, shares in zip(self.spans, self.shares, strict=True):
            rows[1:, span] = rng.multinomial(1, shares, size=_N_PROBES)
        return rows


class Filled(NamedTuple):
    """Encoded rows, with their gaps filled."""

    X: Matrix
    gaps: Gaps | None = None
    missing: sparse.csr_array | None = None  # which encoded cells were filled

    def take(self, rows: Ints) -> "Filled":
        if np.array_equal(rows, np.arange(self.X.shape[0])):
            return self
        if self.gaps is None or self.missing is None:
            return Filled(self.X[rows])
        return Filled(self.X[rows], self.gaps.take(rows), self.missing[rows])

    def observed(self, rows: Ints, columns: Ints) -> Floats:
        """Return these cells, with NaN in the gaps."""
        part = (
            self.X[:, columns][rows] if sparse.issparse(self.X) else self.X[np.ix_(rows, columns)]
        )
        values = dense(part)
        if self.missing is not None:
            values[self.missing[rows][:, columns].toarray()] = np.nan
        return values


@dataclass(frozen=True)
class GapScale:
    """A row's variance is `kept` times the model's own, plus `gain` times that of its gaps.

    Both are 1 in a fit that weighted its rows for their gaps.
    """

    kept: float = 1.0
    gain: float = 1.0

    def widening(self, gaps: Gaps | None, model: Sensitivity) -> Widening:
        """Return the widening of these rows, with the mean variance of the model's responses."""
        if gaps is None:
            return Widening(self.kept)
        known, rest = (
            self.gain * f(model).mean(axis=1) for f in (gaps.by_slopes, gaps.by_uncertainty)
        )
        return Widening(self.kept, known + rest, known)
