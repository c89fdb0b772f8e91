"""The view in which a dense background is a Gaussian process."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ebpredict._inputs.training import Training
from ebpredict._model.views import ColumnView, column_moments
from ebpredict._numerics.arrays import Floats, Ints, Matrix, reciprocal

# The similarity's squared length, over the mean squared distance between rows.
_REACH = 2.0
_MOST_ANCHORS = 1000
_JITTER = 1e-6


@dataclass(frozen=True)
class CurvedView:
    """The forced columns, and then coordinates whose inner products are the rows' similarities.

    A dense background on those coordinates is a Gaussian process with a Matérn 3/2 kernel.
    """

    columns: ColumnView
    forced: Ints
    centres: Floats
    scales: Floats  # multiply, to make the squared distance between rows 1 / _REACH on average
    anchors: Floats  # the distinct training rows, or an even sample of them
    unmixing: Floats  # from similarities with the anchors to coordinates

    @classmethod
    def learn(cls, data: Training, columns: ColumnView) -> "CurvedView":
        present = data.rows.present
        values = columns(data.X[present])[:, columns.features]
        centres, sds = column_moments(values, data.rows.weights[present])
        scales = reciprocal(sds) / np.sqrt(2 * _REACH * max(int(np.count_nonzero(sds)), 1))
        distinct = list({row.tobytes(): index for index, row in enumerate(values + 0.0)}.values())
        chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_ANCHORS)).astype(int)
        anchors = (values[np.array(distinct)[chosen]] - centres) * scales
        kernel = _similarities(anchors, anchors) + _JITTER * np.eye(len(anchors))
        unmixing = linalg.lapack.dtrtri(linalg.cholesky(kernel), overwrite_c=True)[0]
        return cls(columns, data.forced, centres, scales, anchors, unmixing)

    def __call__(self, X: Matrix) -> Floats:
        seen = self.columns(X)
        values = (seen[:, self.columns.features] - self.centres) * self.scales
        return np.hstack(
            [seen[:, self.forced], _similarities(values, self.anchors) @ self.unmixing]
        )

    def beyond(self, seen: Floats) -> Floats:
        """The share of the process's variance at each row that the coordinates leave out."""
        return np.maximum(1 - np.sum(seen[:, len(self.forced) :] ** 2, axis=1), 0.0)

    def training(self, data: Training) -> Training:
        X = self(data.X)
        forced, prior_weights = np.arange(len(self.forced)), np.ones(X.shape[1])
        return replace(data, X=X, forced=forced, prior_weights=prior_weights, labels=None)


def _similarities(rows: Floats, anchors: Floats) -> Floats:
    squares = np.sum(rows**2, axis=1)[:, None] + np.sum(anchors**2, axis=1) - 2 * rows @ anchors.T
    distances = np.sqrt(3 * np.maximum(squares, 0.0))
    return (1 + distances) * np.exp(-distances)
