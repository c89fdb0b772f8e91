"""The transform of X under which the ridge term is a Gaussian process."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.training import SharedLoadings, TrainingData
from ebpredict._ensemble.matern import spectrum
from ebpredict._ensemble.waves import Waves
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    cells,
    dense,
    reciprocal,
    run_or_index,
)
from ebpredict._numerics.axes import Axes
from ebpredict._numerics.lazy import lazy
from ebpredict._numerics.weighted import column_moments

# The mean squared distance between rows, in units of the kernel's length.
_MEAN_SQUARE = 0.5
# The linear term's variance for a unit of squared length. It is about that of the kernel's lowest
# frequencies, which the waves leave out.
_LINEAR = 0.4
# Between rows at the mean distance, the kernel's variance is 0.35, of which 0.22 is linear.
_BEYOND_LINEAR = 0.13 / 0.22
# A column with this share of the distance is an input by itself, so at most 64 are.
_DIRECT_SHARE = 1 / 64
# The error of random waves grows with the rows and the inputs, and falls with their own number.
_WAVES_PER_ROW, _WAVES_PER_INPUT, _MOST_WAVES = 8, 200, 1024
# A fit is cubic in the lesser of the rows and the features. So beyond this many rows, there are
# only so many waves, and so many columns with a linear term.
_MANY_ROWS, _FEW_FEATURES = 1200, 400
# Otherwise the linear term takes the most relevant columns up to this many cells, which is 32 MB.
_MOST_CELLS = 2**22


class Curve(Protocol):
    """A process's mean as a function of the points."""

    def gradient(self, points: Floats) -> Floats: ...

    def integrated_gradients(self, points: Floats, start: Floats) -> Floats:
        """Return each coordinate's part of f(point) - f(start), along the line between them."""

    def changer(self, points: Floats) -> Callable[[Moves, Ints, Floats], Floats]:
        """Return a function for f(point + shift) - f(point), of shape (ends, points, moves).

        It takes the moves, each entry's coordinate, and shifts of shape (ends, points, entries).
        """


@dataclass(frozen=True)
class Points:
    """A row's *point* is its transformed columns, scaled so that the kernel's length is 1."""

    columns: ClippedTransform
    forced: Ints
    centres: Floats
    scales: Floats
    lows: Floats  # the range of the training rows' points
    highs: Floats

    @classmethod
    def learn(cls, data: TrainingData, columns: ClippedTransform) -> "Points":
        """Give all columns the same variance, in data that `columns` has transformed."""
        present, features = data.rows.present, columns.features
        terms = np.empty((4, len(features)))
        for block in blocks(len(features), len(data.y)):
            values = dense(cells(data.X, present, features[block]))
            moments = column_moments(values, data.rows.weights[present])
            terms[:, block] = *moments, values.min(axis=0), values.max(axis=0)
        centres, sds = terms[:2]
        scales = reciprocal(sds) * np.sqrt(_MEAN_SQUARE / 2 / max(int(np.count_nonzero(sds)), 1))
        return cls(columns, data.fixed, centres, scales, *((terms[2:] - centres) * scales))

    def reweighted(self, relevance: Floats) -> "Points":
        """Return the points in which each column's part in a squared distance has this factor."""
        kept = np.flatnonzero(relevance)
        scaled = np.array([self.scales, self.lows, self.highs])[:, kept] * np.sqrt(relevance[kept])
        return Points(self.columns.select(kept), self.forced, self.centres[kept], *scaled)

    def __call__(self, Z: Matrix) -> Floats:
        points = dense(Z[:, run_or_index(self.columns.features)]) - self.centres
        points *= self.scales
        return points


@dataclass(frozen=True)
class KernelFeatures(ABC):
    """A feature map: the forced columns, then *coordinates* whose inner products give a kernel."""

    points: Points

    @abstractmethod
    def coordinates(self, points: Floats) -> Floats: ...

    @abstractmethod
    def curve(self, coef: Floats) -> Curve:
        """Return the function that has these coefficients on the coordinates."""

    def __call__(self, X: Matrix) -> Floats:
        return self.of_transformed(self.points.columns(X))

    def of_transformed(self, Z: Matrix) -> Floats:
        parts = (dense(Z[rows]) for rows in blocks(Z.shape[0], Z.shape[1], at_least=64))
        return np.vstack(
            [np.hstack([z[:, self.points.forced], self.coordinates(self.points(z))]) for z in parts]
        )

    def of_columns(self, values: Floats, columns: Ints) -> Floats:
        return self.points.columns.of_columns(values, columns)


@dataclass(frozen=True)
class RandomFeatures(KernelFeatures):
    """Random Fourier features of a few *inputs* (Rahimi and Recht, 2007), and a linear term.

    The inputs are the most relevant columns, and the factor model's components of the others. What
    those leave out of two rows is nearly orthogonal, so its length only damps the waves.
    """

    direct: Ints  # the columns that are inputs, as positions in a point
    components: Axes
    signs: Floats  # of the inputs
    n_waves: int
    linear: Ints  # the positions that have a linear term

    @classmethod
    def learn(
        cls, even: Points, relevance: Floats, shared: SharedLoadings, sample: Floats, n_rows: int
    ) -> "RandomFeatures":
        """`sample` has the `even` points of some distinct training rows."""
        kept = np.flatnonzero(relevance * even.scales)
        points, roots = even.reweighted(relevance * (even.scales > 0)), np.sqrt(relevance[kept])
        shares = (roots**2 / (roots @ roots)).round(9)
        is_direct = shares >= _DIRECT_SHARE
        axes = Axes.spanning(
            shared.loadings, shared.columns, points.columns.features, roots * ~is_direct
        )
        weights = np.zeros((len(relevance), axes.mixing.shape[1]))
        weights[kept] = roots[:, None] * axes.matrix(len(kept))
        scores = sample @ weights
        turns = np.linalg.svd(scores, full_matrices=False)[2].T
        inputs = np.hstack([sample[:, kept[is_direct]], scores @ turns])
        # A column's or a component's sign is arbitrary, and must not change the features.
        skews = np.sum((inputs * reciprocal(inputs.std(axis=0))) ** 3, axis=0).round(6)
        is_large = n_rows > _MANY_ROWS
        n_waves = min(_WAVES_PER_ROW * len(sample), _WAVES_PER_INPUT * inputs.shape[1] + 8)
        most = _FEW_FEATURES if is_large else _MOST_CELLS // n_rows
        return cls(
            points,
            np.flatnonzero(is_direct),
            axes.mixed(turns),
            np.where(skews < 0, -1.0, 1.0),
            min(n_waves, _FEW_FEATURES if is_large else _MOST_WAVES),
            np.sort(np.argsort(-shares, kind="stable")[:most]),
        )

    @lazy
    def _waves(self) -> Waves:
        count = len(self.points.centres)
        direct = np.arange(count)[:, None] == self.direct
        axes = np.hstack([direct, self.components.matrix(count)]) * self.signs
        waves = spectrum(len(self.signs), self.n_waves)
        return Waves(axes, waves, waves.amplitudes, np.zeros(count))

    def coordinates(self, points: Floats) -> Floats:
        waves = self._waves.terms(points)
        linear = np.sqrt(_LINEAR) * points[:, run_or_index(self.linear)]
        return np.hstack([waves.real, waves.imag, linear])

    def unspanned(self, Z: Matrix) -> float:
        """Return the kernel's variance that the features omit, over theirs, in transformed rows."""
        points = self.points(Z)
        inputs, whole = points @ self._waves.axes, float(np.vdot(points, points))
        return _BEYOND_LINEAR * max(1 - float(np.vdot(inputs, inputs)) / (whole or 1.0), 0.0)

    def curve(self, coef: Floats) -> Waves:
        (cosines, sines), slopes = (
            coef[: 2 * self.n_waves].reshape(2, -1),
            self._waves.slopes.copy(),
        )
        slopes[self.linear] = np.sqrt(_LINEAR) * coef[2 * self.n_waves :]
        weights = self._waves.weights * (cosines - 1j * sines)
        return self._waves._replace(weights=weights, slopes=slopes)

    def training_data(self, data: TrainingData, X: Floats) -> TrainingData:
        """Return `data` with the features X in place of its own columns."""
        forced, weights = np.arange(len(self.points.forced)), np.ones(X.shape[1])
        return TrainingData(X, data.y, data.rows, data.fit_intercept, forced, weights, None)
