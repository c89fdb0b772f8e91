"""A fitted blend: for each response, weighted means of its members' means and of their spreads.

Rows are correlated as in the members, on average.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._blend.curved import CurvedView
from ebpredict._mixture.coefficients import posterior_mean
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import variance_factors
from ebpredict._mixture.predictive import MixturePredictive
from ebpredict._mixture.probes import row_probes
from ebpredict._mixture.simulate import draw_normal_deviations
from ebpredict._model.views import ColumnView
from ebpredict._numerics.arrays import Floats, Matrix, blocks, matvec


@dataclass(frozen=True)
class Member:
    """A line in its own view of X, and the mixture that gives its spread, if it has one."""

    view: ColumnView | CurvedView | None
    mixture: Mixture | None
    coef: Floats
    intercept: float

    @classmethod
    def of(cls, view: ColumnView | CurvedView | None, mixture: Mixture) -> "Member":
        return cls(view, mixture, *posterior_mean(mixture))

    def see(self, X: Matrix) -> Matrix:
        return X if self.view is None else self.view(X)

    def mean(self, seen: Matrix) -> Floats:
        return matvec(seen, self.coef) + self.intercept

    @property
    def _posterior(self) -> Mixture:
        assert self.mixture is not None
        return self.mixture

    def deviation(self, seen: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        spanned = MixturePredictive(self._posterior).standard_deviation(
            seen, precisions, noise=noise
        )
        return np.hypot(spanned, self._posterior.units.y_scale * np.sqrt(self.beyond(seen)))

    def covariance(self, seen: Matrix, precisions: Floats | None) -> Floats:
        covariance = MixturePredictive(self._posterior).covariance(seen, precisions)
        return covariance + np.diag(self._posterior.units.variance(1.0) * self.beyond(seen))

    def own_deviation(self, seen: Matrix, precisions: Floats | None) -> Floats:
        """The part of each row's standard deviation that no other row shares."""
        noise = self._noise_masses().sum() * self._posterior.row_noise.factors(
            precisions, seen.shape[0]
        )
        return self._posterior.units.y_scale * np.sqrt(noise + self.beyond(seen))

    def beyond(self, seen: Matrix) -> Floats:
        """The variance of a curve that the view's coordinates leave out, in the design's units."""
        if not isinstance(self.view, CurvedView) or not self._posterior.n_features:
            return np.zeros(seen.shape[0])
        ridges = np.concatenate([np.full(len(lv.sizes), lv.ridge) for lv in self._posterior.levels])
        strength = self._noise_masses() @ ridges / self._posterior.units.scales[0] ** 2
        return strength * self.view.beyond(seen)

    def _noise_masses(self) -> Floats:
        gather = self._posterior.gather
        return gather("weights") * gather("noise_variances") * variance_factors(gather("dofs"))

    def shared_deviations(self, rng: np.random.Generator, count: int) -> Callable[[Matrix], Floats]:
        """Normal draws of the error in the mean, as a function of the rows in this view."""
        units = self._posterior.units
        parameters = draw_normal_deviations(self._posterior, rng, count)
        return lambda seen: units.y_scale * parameters.at(row_probes(units, seen))


def in_views(X: Matrix) -> Callable[[Member], Matrix]:
    """X as each member sees it. Members that follow each other in one view share the work."""
    last: list[Any] = [None, X]

    def see(member: Member) -> Matrix:
        if member.view is not last[0]:
            last[:] = member.view, member.see(X)
        return last[1]

    return see


@dataclass(frozen=True)
class Blend:
    """Both kinds of weight have the shape (members, responses). A member serves one response."""

    members: list[Member]
    weights: Floats  # of the means
    spread_weights: Floats  # of the standard deviations

    def means(self, X: Matrix) -> Floats:
        """Of shape (rows, responses)."""
        means = np.zeros((X.shape[0], self.weights.shape[1]))
        for rows in _row_blocks(X):
            see = in_views(X[rows])
            for weights, member in zip(self.weights, self.members, strict=True):
                means[rows] += np.outer(member.mean(see(member)), weights)
        return means

    def deviations(self, X: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        """Of shape (rows, responses)."""
        deviations = np.zeros((X.shape[0], self.weights.shape[1]))
        for rows in _row_blocks(X):
            see, given = in_views(X[rows]), _part(precisions, rows)
            for weights, member in zip(self.spread_weights, self.members, strict=True):
                if weights.any():
                    own = member.deviation(see(member), given, noise=noise)
                    deviations[rows] += np.outer(own, weights)
        return deviations

    def line(self) -> tuple[Floats, Floats]:
        """The coefficients and the intercept of each response, if no member has a view."""
        coefs = self.weights.T @ np.array([member.coef for member in self.members])
        return coefs, self.weights.T @ [member.intercept for member in self.members]

    def covariance(self, response: int, X: Matrix, precisions: Floats | None) -> Floats:
        correlations, unit = np.zeros((X.shape[0], X.shape[0])), np.zeros(X.shape[0])
        for weight, member in self._spreading(response):
            covariance = member.covariance(member.see(X), precisions)
            deviations = np.sqrt(covariance.diagonal())
            correlations += weight * covariance / np.outer(deviations, deviations)
            unit += weight * deviations
        return correlations * np.outer(unit, unit)

    def draw_errors(
        self,
        response: int,
        X: Matrix,
        n_samples: int,
        rng: np.random.Generator,
        precisions: Floats | None,
    ) -> Floats:
        """Normal draws about zero with that `covariance`, of shape (rows, n_samples)."""
        draws, unit = np.zeros((X.shape[0], n_samples)), np.zeros(X.shape[0])
        for weight, member in self._spreading(response):
            total, own = np.empty((2, X.shape[0]))
            for rows in _row_blocks(X):
                seen, given = member.see(X[rows]), _part(precisions, rows)
                total[rows] = member.deviation(seen, given)
                own[rows] = member.own_deviation(seen, given)
            unit += weight * total
            for columns in blocks(n_samples, X.shape[1], at_least=1024):
                shared = member.shared_deviations(rng, columns.stop - columns.start)
                for rows in _row_blocks(X):
                    values = shared(member.see(X[rows]))
                    values += own[rows, None] * rng.standard_normal(values.shape)
                    draws[rows, columns] += values * (np.sqrt(weight) / total[rows, None])
        draws *= unit[:, None]
        return draws

    def _spreading(self, response: int) -> Iterator[tuple[float, Member]]:
        pairs = zip(self.spread_weights[:, response], self.members, strict=True)
        return (pair for pair in pairs if pair[0])


def _row_blocks(X: Matrix) -> Iterator[slice]:
    return blocks(X.shape[0], X.shape[1] + 256, at_least=256)


def _part(precisions: Floats | None, rows: slice) -> Floats | None:
    return None if precisions is None else precisions[rows]
