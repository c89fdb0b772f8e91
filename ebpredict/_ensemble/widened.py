"""A stacked ensemble for particular rows, whose spread allows for their own gaps and noise."""

from dataclasses import dataclass

import numpy as np

from ebpredict._data.columns.gaps import Widening
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._numerics.arrays import Floats, Matrix


@dataclass(frozen=True)
class WidenedEnsemble:
    """The ensemble has one response, and X must be the rows that `widening` was found for."""

    plain: StackedEnsemble
    widening: Widening

    def means(self, X: Matrix) -> Floats:
        return self.plain.means(X)

    def stds(self, X: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        precisions = self.widening.precisions(precisions)
        stds = np.sqrt(self.widening.kept) * self.plain.stds(X, precisions)
        if not noise:
            stds = np.minimum(
                stds, self.plain.stds(X, precisions, noise=False) * self.widening.of_means
            )
        return np.hypot(stds, self.widening.sds)

    def covariance(self, response: int, X: Matrix, precisions: Floats | None) -> Floats:
        precisions = self.widening.precisions(precisions)
        return self.widening.of_covariance(self.plain.covariance(response, X, precisions))

    def draw_errors(
        self,
        response: int,
        X: Matrix,
        n_samples: int,
        rng: np.random.Generator,
        precisions: Floats | None,
    ) -> Floats:
        precisions = self.widening.precisions(precisions)
        draws = self.plain.draw_errors(response, X, n_samples, rng, precisions)
        return np.sqrt(self.widening.kept) * draws + self.widening.sds * rng.normal(
            size=draws.shape
        )
