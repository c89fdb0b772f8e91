"""The stacked ensemble that a fitted estimator keeps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from ebpredict._data.columns.gaps import Sensitivity
from ebpredict._ensemble.predictors import (
    LinearPredictor,
    PosteriorPredictor,
    Predictor,
    SpreadPredictor,
    row_blocks,
    shared_features,
)
from ebpredict._numerics.arrays import Floats, Matrix


@dataclass(frozen=True)
class StackedEnsemble:
    """Weighted means of the predictors' means, standard deviations and correlations.

    Each predictor serves one response, and both kinds of weight have the shape (predictors,
    responses).
    """

    predictors: list[Predictor]
    weights: Floats  # of the means
    spread_weights: Floats  # of the standard deviations and the correlations
    offsets: Floats  # added to each response's mean
    offset_std: float  # the uncertainty that this adds to a mean

    def means(self, X: Matrix) -> Floats:
        """Return the predicted means, of shape (rows, responses)."""
        means = np.zeros((X.shape[0], self.weights.shape[1]))
        for rows in row_blocks(X):
            features = shared_features(X[rows])
            for weights, predictor in zip(self.weights, self.predictors, strict=True):
                if weights.any():
                    means[rows] += np.outer(predictor.mean(features(predictor)), weights)
        return means + self.offsets

    def stds(self, X: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        """Return the standard deviations before calibration, of shape (rows, responses)."""
        stds = np.zeros((X.shape[0], self.weights.shape[1]))
        for rows in row_blocks(X):
            features, given = shared_features(X[rows]), _part(precisions, rows)
            for weights, predictor in self._with_spread(slice(None)):
                Z = features(predictor)
                own = predictor.std(Z, given)
                if not noise:
                    cautious = predictor.cautious()
                    own *= cautious.std(Z, given, noise=False) / cautious.std(Z, given)
                stds[rows] += np.outer(own, weights)
        return stds if noise else np.hypot(stds, self.offset_std)

    def covariance(self, response: int, X: Matrix, precisions: Floats | None) -> Floats:
        """Return the covariance of new observations of one response, before calibration."""
        correlations, stds = (
            np.zeros((X.shape[0], X.shape[0])),
            self.stds(X, precisions)[:, response],
        )
        for weight, predictor in self._with_spread(response):
            covariance = predictor.cautious().covariance(X, precisions)
            own = np.sqrt(covariance.diagonal())
            correlations += weight * covariance / np.outer(own, own)
        return correlations * np.outer(stds, stds)

    def draw_errors(
        self,
        response: int,
        X: Matrix,
        n_samples: int,
        rng: np.random.Generator,
        precisions: Floats | None,
    ) -> Floats:
        """Return normal draws with mean 0 and that covariance, of shape (rows, n_samples)."""
        draws, stds = np.zeros((X.shape[0], n_samples)), np.zeros(X.shape[0])
        for weight, predictor in self._with_spread(response):
            cautious, own = predictor.cautious(), np.empty(X.shape[0])
            for rows in row_blocks(X):
                Z, given = predictor.features(X[rows]), _part(precisions, rows)
                own[rows] = cautious.std(Z, given)
                stds[rows] += weight * predictor.std(Z, given)
            for columns, values in cautious.draw_errors(X, n_samples, rng, precisions):
                draws[:, columns] += values * (np.sqrt(weight) / own[:, None])
        draws *= stds[:, None]
        return draws

    def parts(self, response: int) -> list[tuple[float, LinearPredictor]]:
        """Return the predictors of one response's mean that can explain it, with their weights."""
        pairs = zip(self.weights[:, response].tolist(), self.predictors, strict=True)
        return [
            (weight, own) for weight, own in pairs if weight and isinstance(own, LinearPredictor)
        ]

    def posteriors(self) -> list[tuple[float, PosteriorPredictor]]:
        """Return the one response's linear posteriors that select features, or else any others."""
        linear = [
            (weight or 1e-9, own)
            for weight, own in zip(self.spread_weights[:, 0].tolist(), self.predictors, strict=True)
            if type(own) is PosteriorPredictor
        ]
        chosen = [pair for pair in linear if pair[1].mixture.gather("sizes").any()] or linear
        return [(weight / sum(each for each, _ in chosen), own) for weight, own in chosen]

    def steps(self, low: Floats, high: Floats) -> Floats:
        """Return what each column adds between two rows, of shape (columns, responses)."""
        return np.column_stack([each.steps(low, high) for each in self.predictors]) @ self.weights

    def bends(self, low: Floats, high: Floats) -> Floats:
        """Return the variance of `steps` between the training rows."""
        variances = np.column_stack([each.bends(low, high) for each in self.predictors])
        # The processes fit the same curve, so their standard deviations add.
        return (np.sqrt(variances) @ self.weights) ** 2

    @property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.steps, lambda X: self.stds(X, None), self.bends)

    def line(self) -> tuple[Floats, Floats]:
        """Return each response's coefficients and intercept, for a fit with linear=True."""
        lines = cast(list[LinearPredictor], self.predictors)
        coefs = self.weights.T @ np.array([line.coef for line in lines])
        return coefs, self.weights.T @ [line.intercept for line in lines] + self.offsets

    def _with_spread(self, responses: int | slice) -> Iterator[tuple[Floats, SpreadPredictor]]:
        for weights, predictor in zip(
            self.spread_weights[:, responses], self.predictors, strict=True
        ):
            if weights.any():
                yield weights, cast(SpreadPredictor, predictor)


def _part(precisions: Floats | None, rows: slice) -> Floats | None:
    return None if precisions is None else precisions[rows]
