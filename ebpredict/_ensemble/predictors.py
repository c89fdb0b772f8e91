"""What a fitted learner keeps in order to predict: a mean, and perhaps a spread about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.parameters import Settings
from ebpredict._mixture.coefficients import posterior_mean
from ebpredict._mixture.linear_forms import forms_of_rows
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.predictive import MixturePredictive
from ebpredict._mixture.simulate import draw_normal_deviations
from ebpredict._mixture.without_rows import mixture_without_rows
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, matvec
from ebpredict._posterior.preparation import PreparedDesign


class Transform(Protocol):
    def __call__(self, X: Matrix) -> Matrix: ...

    def of_columns(self, values: Floats, columns: Ints) -> Floats: ...


@dataclass(frozen=True)
class Line:
    """A model that is linear in X."""

    coef: Floats
    intercept: float


@dataclass(frozen=True)
class Predictor(ABC):
    """A predictor of one response. Z is ``features(X)``, which several predictors may share."""

    transform: Transform | None

    def features(self, X: Matrix) -> Matrix:
        return X if self.transform is None else self.transform(X)

    @property
    def clipping(self) -> ClippedTransform | None:
        """The step of the transform that clips new values, if it has one."""
        return self.transform if isinstance(self.transform, ClippedTransform) else None

    def steps(self, low: Floats, high: Floats) -> Floats:
        """Return what each column adds to the mean between a low row and a high one, if known."""
        return np.zeros(len(low))

    def bends(self, low: Floats, high: Floats) -> Floats:
        """Return the variance of `steps` between training rows, which is 0 if it is additive."""
        return np.zeros(len(low))

    @abstractmethod
    def mean(self, Z: Matrix) -> Floats: ...


@dataclass(frozen=True)
class SpreadPredictor(Predictor):
    """A predictor that also has a predictive standard deviation, and correlations between rows."""

    @abstractmethod
    def std(self, Z: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        """Return the standard deviation of each new observation, or without `noise` of its mean."""

    @abstractmethod
    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        """Return the covariance of the new observations."""

    @abstractmethod
    def draw_errors(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield normal draws with mean 0 and that covariance, a block of columns at a time."""

    def cautious(self) -> Self:
        """Return the predictor that says how much of the spread is uncertainty about the mean."""
        return self


@dataclass(frozen=True)
class LinearPredictor(Predictor):
    coef: Floats
    intercept: float

    def mean(self, Z: Matrix) -> Floats:
        return matvec(Z, self.coef) + self.intercept

    def mapped(self, values: Floats, columns: Ints) -> Floats:
        """Return the values of some columns of X after their own transforms."""
        return values if self.transform is None else self.transform.of_columns(values, columns)

    def contributions(self, X: Matrix, centre: Floats) -> Floats:
        """Return each column's part in each row's mean, less that of the row `centre`."""
        return (dense(self.features(X)) - self.features(centre[None])) * self.coef

    def changer(self, X: Matrix) -> Callable[[Moves], Floats]:
        """Return a function for the change in each row's mean at the moves' low and high ends."""

        def changes(moves: Moves) -> Floats:
            own, *ends = moves.ends(X, self.mapped)
            return moves.summed((np.array(ends) - own) * self.coef[moves.columns])

        return changes

    def steps(self, low: Floats, high: Floats) -> Floats:
        return self.coef * np.diff(self.features(np.array([low, high])), axis=0)[0]


@dataclass(frozen=True)
class PosteriorPredictor(LinearPredictor, SpreadPredictor):
    """The predictive distribution of a Gaussian posterior."""

    mixture: Mixture
    prior_ratios: Floats  # for each of the mixture's levels; see `cautious`

    @staticmethod
    def of(
        transform: Transform | None, mixture: Mixture, prepared: PreparedDesign, settings: Settings
    ) -> "PosteriorPredictor":
        """Return the predictor of a fit. That of a fold is soon dropped, so it keeps its rows."""
        ratios = prepared.cautious_ratios(mixture)
        if not settings.schedule.is_brief:
            mixture = mixture_without_rows(mixture, prepared.sample, prepared.data.loadings)
            # With many signals these are most of a saved model, and they serve only the spread.
            levels = [replace(k, factors=k.factors.astype(np.float32)) for k in mixture.levels]
            mixture = replace(mixture, levels=levels)
        return PosteriorPredictor(transform, *posterior_mean(mixture), mixture, ratios)

    def cautious(self) -> Self:
        """Return the posterior under the cautious prior of `cautious_ratios`.

        The default prior puts half its mass on no ridge term. That predicts better, but it takes
        signals that are too faint to find for noise, and is then too sure of the mean.
        """
        return replace(self, mixture=self.mixture.reweighted(self.prior_ratios))

    def std(self, Z: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        return MixturePredictive(self.mixture).standard_deviation(Z, precisions, noise=noise)

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        return MixturePredictive(self.mixture).covariance(self.features(X), precisions)

    def draw_errors(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Iterator[tuple[slice, Floats]]:
        mixture, scaling = self.mixture, self.mixture.scaling
        factors = mixture.row_noise.factors(precisions, X.shape[0])
        noise = np.sqrt(mixture.gather("masses").sum() * factors)
        for columns in blocks(n_samples, X.shape[1], at_least=1024):
            count = columns.stop - columns.start
            parameters = draw_normal_deviations(mixture, rng, count)
            values = noise[:, None] * rng.standard_normal((X.shape[0], count))
            for rows in row_blocks(X):
                values[rows] += parameters.at(forms_of_rows(scaling, self.features(X[rows])))
            values *= scaling.y_scale
            yield columns, values


def shared_features(X: Matrix) -> Callable[[Predictor], Matrix]:
    """Return a function that gives a predictor's features of X, and reuses the last if it can."""
    last: list[Any] = [None, X]

    def features(predictor: Predictor) -> Matrix:
        if predictor.transform is not last[0]:
            last[:] = predictor.transform, predictor.features(X)
        return last[1]

    return features


def row_blocks(X: Matrix) -> Iterator[slice]:
    return blocks(X.shape[0], X.shape[1] + 256, at_least=256)
