"""A fitted blend: for each response, weighted means of its members' means and of their spreads.

Rows are correlated as in the members, on average.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._design.row_map import RowMap
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._mixture.coefficients import posterior_mean
from ebpredict._mixture.linear_forms import forms_of_rows
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import variance_factors
from ebpredict._mixture.predictive import MixturePredictive
from ebpredict._mixture.simulate import draw_normal_deviations
from ebpredict._numerics.arrays import Floats, Matrix, blocks, matvec


@dataclass(frozen=True)
class Member:
    """A line in its own view of X, and the mixture that gives its spread, if it has one."""

    transform: ClippedTransform | KernelFeatures | None
    mixture: Mixture | None
    coef: Floats
    intercept: float
    row_map: RowMap | None = None  # if the mixture's rotated data follow from the blend's X

    @classmethod
    def of(
        cls,
        transform: ClippedTransform | KernelFeatures | None,
        mixture: Mixture,
        row_map: RowMap | None,
    ) -> "Member":
        # With no background in any draw, it keeps few columns or none.
        has_background = any(level.ridge for level in mixture.levels)
        return cls(
            transform, mixture, *posterior_mean(mixture), row_map if has_background else None
        )

    def see(self, X: Matrix) -> Matrix:
        return X if self.transform is None else self.transform(X)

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
        if (curve := self._curve) is None:
            return spanned
        return np.hypot(spanned, self._curve_sd * np.sqrt(curve.beyond(seen)))

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        covariance = MixturePredictive(self._posterior).covariance(self.see(X), precisions)
        if (curve := self._curve) is None:
            return covariance
        return covariance + self._curve_sd**2 * curve.covariance_beyond(X)

    def draw_errors(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Iterator[tuple[slice, Floats]]:
        """Normal draws about zero with that `covariance`, a block of columns at a time."""
        mixture, scaling = self._posterior, self._posterior.scaling
        noise = np.sqrt(
            self._noise_masses().sum() * mixture.row_noise.factors(precisions, X.shape[0])
        )
        beyond = None if self._curve is None else self._curve.draw_beyond(X, rng)
        for columns in blocks(n_samples, X.shape[1], at_least=1024):
            count = columns.stop - columns.start
            parameters = draw_normal_deviations(mixture, rng, count)
            values = noise[:, None] * rng.standard_normal((X.shape[0], count))
            for rows in _row_blocks(X):
                values[rows] += parameters.at(forms_of_rows(scaling, self.see(X[rows])))
            values *= scaling.y_scale
            if beyond is not None:
                values += self._curve_sd * beyond(count)
            yield columns, values

    @property
    def _curve(self) -> KernelFeatures | None:
        transform = self.transform
        return (
            transform
            if isinstance(transform, KernelFeatures) and self._posterior.n_features
            else None
        )

    @property
    def _curve_sd(self) -> float:
        """The prior standard deviation of the curve, of which the coordinates span a part."""
        mixture = self._posterior
        ridges = np.concatenate([np.full(len(lv.sizes), lv.ridge) for lv in mixture.levels])
        strength = np.sqrt(self._noise_masses() @ ridges) / mixture.scaling.scales[0]
        return float(mixture.scaling.y_scale * strength)

    def _noise_masses(self) -> Floats:
        gather = self._posterior.gather
        return gather("weights") * gather("noise_variances") * variance_factors(gather("dofs"))


def in_views(X: Matrix) -> Callable[[Member], Matrix]:
    """X as each member sees it. Members that follow each other in one view share the work."""
    last: list[Any] = [None, X]

    def see(member: Member) -> Matrix:
        if member.transform is not last[0]:
            last[:] = member.transform, member.see(X)
        return last[1]

    return see


@dataclass(frozen=True)
class StackedEnsemble:
    """Both kinds of weight have the shape (members, responses). A member serves one response."""

    members: list[Member]
    weights: Floats  # of the means
    spread_weights: Floats  # of the standard deviations
    X: Matrix | None = None  # the training rows, if it is smaller to save them than what they give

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

    def unclipped(self) -> "StackedEnsemble":
        """The same, if no new value were held within bounds."""
        views = {id(m.transform): m.transform and m.transform.unclipped() for m in self.members}
        return replace(
            self, members=[replace(m, transform=views[id(m.transform)]) for m in self.members]
        )

    @property
    def clippers(self) -> list[ClippedTransform]:
        views = (
            m.transform.columns if isinstance(m.transform, KernelFeatures) else m.transform
            for m in self.members
        )
        return list(
            {id(transform): transform for transform in views if transform is not None}.values()
        )

    def line(self) -> tuple[Floats, Floats]:
        """The coefficients and the intercept of each response, if no member has a view."""
        coefs = self.weights.T @ np.array([member.coef for member in self.members])
        return coefs, self.weights.T @ [member.intercept for member in self.members]

    def covariance(self, response: int, X: Matrix, precisions: Floats | None) -> Floats:
        correlations, unit = np.zeros((X.shape[0], X.shape[0])), np.zeros(X.shape[0])
        for weight, member in self._spreading(response):
            covariance = member.covariance(X, precisions)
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
            total = np.empty(X.shape[0])
            for rows in _row_blocks(X):
                total[rows] = member.deviation(member.see(X[rows]), _part(precisions, rows))
            unit += weight * total
            for columns, values in member.draw_errors(X, n_samples, rng, precisions):
                draws[:, columns] += values * (np.sqrt(weight) / total[:, None])
        draws *= unit[:, None]
        return draws

    def _spreading(self, response: int) -> Iterator[tuple[float, Member]]:
        pairs = zip(self.spread_weights[:, response], self.members, strict=True)
        return (pair for pair in pairs if pair[0])


def _row_blocks(X: Matrix) -> Iterator[slice]:
    return blocks(X.shape[0], X.shape[1] + 256, at_least=256)


def _part(precisions: Floats | None, rows: slice) -> Floats | None:
    return None if precisions is None else precisions[rows]
