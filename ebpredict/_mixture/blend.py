"""Several models as one distribution.

A new row is Student t, about the weighted mean of the members' means and with a multiple of the
weighted mean of their standard deviations. Rows are correlated as in the members, on average.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ebpredict._mixture.coefficients import posterior_mean
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import variance_factors
from ebpredict._mixture.predictive import MixturePredictive, Tail
from ebpredict._mixture.probes import row_probes
from ebpredict._mixture.simulate import draw_normal_deviations
from ebpredict._model.views import ColumnView, CurvedView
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


class Shape(NamedTuple):
    """The Student t of a row whose members give a standard deviation of 1."""

    scale: float
    dof: float

    def quantiles(self, tails: Sequence[Tail]) -> Floats:
        signs = [-1.0 if tail.upper else 1.0 for tail in tails]
        return self.scale * special.stdtrit(self.dof, [tail.mass for tail in tails]) * signs

    @property
    def deviation(self) -> float:
        return float(self.scale * np.sqrt(self.dof / (self.dof - 2)))


@dataclass(frozen=True)
class Blend:
    members: list[Member]
    weights: Floats  # of the means
    spread_weights: Floats
    scale: float
    dof: float

    @property
    def shape(self) -> Shape:
        return Shape(self.scale, self.dof)

    def mean(self, X: Matrix) -> Floats:
        mean = np.zeros(X.shape[0])
        for rows in _row_blocks(X):
            for weight, member in zip(self.weights, self.members, strict=True):
                mean[rows] += weight * member.mean(member.see(X[rows]))
        return mean

    def quantiles(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None, *, noise: bool = True
    ) -> Floats:
        unit = self._unit(X, precisions, noise)
        return self.mean(X)[:, None] + np.outer(unit, self.shape.quantiles(tails))

    def standard_deviation(self, X: Matrix, precisions: Floats | None) -> Floats:
        return self.shape.deviation * self._unit(X, precisions)

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        correlations, unit = np.zeros((X.shape[0], X.shape[0])), np.zeros(X.shape[0])
        for weight, member in self._spreading():
            covariance = member.covariance(member.see(X), precisions)
            deviations = np.sqrt(covariance.diagonal())
            correlations += weight * covariance / np.outer(deviations, deviations)
            unit += weight * deviations
        return correlations * np.outer(unit, unit) * self.shape.deviation**2

    def log_density(self, X: Matrix, y: Floats, precisions: Floats | None) -> Floats:
        return stats.t.logpdf(y, self.dof, self.mean(X), self.scale * self._unit(X, precisions))

    def sample(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Floats:
        draws, unit = np.zeros((X.shape[0], n_samples)), np.zeros(X.shape[0])
        for weight, member in self._spreading():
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
        draws *= self.scale * np.sqrt(self.dof / rng.chisquare(self.dof, n_samples))
        draws *= unit[:, None]
        draws += self.mean(X)[:, None]
        return draws

    def _unit(self, X: Matrix, precisions: Floats | None, noise: bool = True) -> Floats:
        """The weighted mean of the members' standard deviations."""
        unit = np.zeros(X.shape[0])
        for rows in _row_blocks(X):
            for weight, member in self._spreading():
                seen, given = member.see(X[rows]), _part(precisions, rows)
                unit[rows] += weight * member.deviation(seen, given, noise=noise)
        return unit

    def _spreading(self) -> Iterator[tuple[float, Member]]:
        return (pair for pair in zip(self.spread_weights, self.members, strict=True) if pair[0])


def _row_blocks(X: Matrix) -> Iterator[slice]:
    return blocks(X.shape[0], X.shape[1] + 256, at_least=256)


def _part(precisions: Floats | None, rows: slice) -> Floats | None:
    return None if precisions is None else precisions[rows]
