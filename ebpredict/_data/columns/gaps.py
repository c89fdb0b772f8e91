"""The gaps in some rows, and the variance that they add to a model's predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import softmax

from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense

# A column's slope is that of the secant between these scores, which span most of its values.
_REACH = 2.0
_N_PROBES = 16
# The prior standard deviation of the log of the factor by which the gaps' variances are off.
_GAIN_SD = 0.35
# Rows without gaps keep at least this share of the noise of a class or a time.
_LEAST_KEPT = 0.5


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

    @property
    def is_idle(self) -> bool:
        return self.kept == 1 and not np.any(self.added)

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
    categories: np.ndarray  # (rows, categories): which are missing

    def variances(self, model: Sensitivity) -> Floats:
        """Return the variance that the gaps add to each row's prediction, of shape (rows, k).

        A gap's variance counts through its squared slope, and through that slope's uncertainty.
        """
        return self.by_slopes(model) + self.by_uncertainty(model)

    def by_slopes(self, model: Sensitivity) -> Floats:
        factor_model = self.factor_model
        low, high = self._rows(np.outer([-_REACH, _REACH], np.ones(len(factor_model.columns))))
        for span in self.spans:
            low[span], high[span] = 0.0, 1.0
        steps = model.steps(low, high)[: self.width]
        found = factor_model.variances(self.numbers, steps[factor_model.columns] / (2 * _REACH))
        for span, shares, lacks in zip(self.spans, self.shares, self.categories.T, strict=True):
            found[lacks] += shares @ (steps[span] - shares @ steps[span]) ** 2
        if model.bends is not None:
            bends = model.bends(low, high)
            found += (
                self.numbers.power(2)
                @ (factor_model.errors[:, None] * bends[factor_model.columns])
                / (2 * _REACH) ** 2
            )
            for span, shares, lacks in zip(self.spans, self.shares, self.categories.T, strict=True):
                found[lacks] += (shares * (1 - shares)) @ bends[span]
        return found

    def by_uncertainty(self, model: Sensitivity) -> Floats:
        """Return each row's missing share of the variance that a whole row has beyond the mean."""
        spreads, own = model.spreads(self.probes()), self._own_variances
        unknown = np.maximum(np.mean(spreads[1:] ** 2, axis=0) - spreads[0] ** 2, 0.0)
        lost = self.numbers.power(2) @ own + self.categories.sum(axis=1)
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
class GapCalibration:
    """The gaps in the training rows passed for noise, which the other rows must get back."""

    kept: float = 1.0
    gain: float = 1.0  # the factor on the gaps' variances
    # If above 0, the gaps lowered the rows' precisions instead, and a whole row has this one.
    precision: float = 0.0

    @classmethod
    def of_errors(cls, errors: Floats, added: Floats, counts: Floats) -> "GapCalibration":
        """Return the posterior mean, given errors and gap variances in units of the model's spread.

        An error has the variance kept + gain * added, whose mean over the rows stays 1. The prior
        is uniform on `kept`, times a log-normal density for `gain`.
        """
        mean, squares = np.average(added, weights=counts), errors**2
        if not mean > 1e-12 or not counts @ squares:
            return cls()
        squares = squares / np.average(squares, weights=counts)
        ratios = np.geomspace(0.01, 1e4, 100)
        kept = 1 / (1 + ratios * mean)
        fits = [
            counts @ (np.log(own) + squares / own)
            for own in (1 + np.outer(ratios, added)) * kept[:, None]
        ]
        gains = ratios * kept
        chances = softmax(np.log(kept) - 0.5 * (np.array(fits) + (np.log(gains) / _GAIN_SD) ** 2))
        return cls(float(chances @ kept), float(chances @ gains))

    @classmethod
    def of_latent(cls, added: Floats, weights: Floats) -> "GapCalibration":
        """Return the terms that leave the mean slope as it was fitted, for noise of variance 1.

        The gaps get their variance from the noise. If that cannot spare it, theirs is scaled down.
        """

        def terms(place: float) -> tuple[float, float]:
            return 1 - (1 - _LEAST_KEPT) * min(place, 1.0), min(2 - place, 1.0)

        def excess(place: float) -> float:
            kept, gain = terms(place)
            return float(
                np.average(Widening(kept, by_slopes=gain * added).shrinkage(), weights=weights) - 1
            )

        return cls(*terms(optimize.brentq(excess, 0.0, 2.0))) if excess(0.0) < 0 else cls()

    def widening(self, gaps: Gaps | None, model: Sensitivity) -> Widening:
        """Return the widening of these rows, with the mean variance of the model's responses."""
        if gaps is None:
            return Widening(self.kept)
        known, rest = (
            self.gain * f(model).mean(axis=1) for f in (gaps.by_slopes, gaps.by_uncertainty)
        )
        return Widening(self.kept, known + rest, known)
