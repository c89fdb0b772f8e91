"""The transform of X under which the ridge term is a Gaussian process."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.memory import BYTES_PER_CELL_OF_ENSEMBLE, require_memory
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.process_parts import (
    ProcessMean,
    matern,
    matern_at,
    squared_distances,
)
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    cells,
    dense,
    evenly_spaced,
    find_among,
    reciprocal,
    run_or_index,
)
from ebpredict._numerics.weighted import column_moments

# The kernel's squared length scale, over the mean squared distance between rows.
_SQUARED_LENGTH = 2.0
_MOST_ANCHORS, _MOST_SLOPES = 1000, 64
_JITTER = 1e-6


@dataclass(frozen=True)
class KernelFeatures:
    """A Nyström feature map: the forced columns, then coordinates that reproduce the kernel.

    A ridge term on those coordinates is a Gaussian process with a Matérn 3/2 kernel. The *anchors*
    are its inducing points.
    """

    columns: ClippedTransform
    forced: Ints
    centres: Floats
    scales: Floats  # factors that make the mean squared distance between rows 1 / _SQUARED_LENGTH
    anchors: Floats  # the distinct training rows, or an even sample of them
    unmixing: Floats  # the inverse Cholesky factor of the anchors' kernel matrix
    anchor_rows: Ints  # the anchors' row indices; empty in models saved before these were kept

    @classmethod
    def learn(cls, data: TrainingData, columns: ClippedTransform, chosen: Ints) -> "KernelFeatures":
        """Scale the data that `columns` has transformed, and take the `chosen` rows as anchors.

        `with_features` completes the map.
        """
        present, features = np.flatnonzero(data.rows.weights), columns.features
        centres, sds = np.empty((2, len(features)))
        require_memory(data.X.shape, BYTES_PER_CELL_OF_ENSEMBLE * len(present) * len(chosen))
        anchors = np.empty((len(chosen), len(features)))
        for block in blocks(len(features), len(present)):
            values = dense(cells(data.X, slice(None), features[block]))
            centres[block], sds[block] = column_moments(values[present], data.rows.weights[present])
            anchors[:, block] = values[chosen] - centres[block]
        scales = reciprocal(sds) / np.sqrt(2 * _SQUARED_LENGTH * max(int(np.count_nonzero(sds)), 1))
        anchors *= scales
        return cls(columns, data.forced, centres, scales, anchors, np.empty((0, 0)), chosen)

    def thinned(self, kept: Ints) -> "KernelFeatures":
        """Return the map with only those of its anchors. `with_features` completes it."""
        anchors = self.anchors[run_or_index(kept)]
        return replace(self, anchors=anchors, anchor_rows=self.anchor_rows[kept])

    def reweighted(self, relevance: Floats) -> "KernelFeatures":
        """Return the map in which each column's part in a squared distance has this factor.

        `with_features` completes it.
        """
        kept = np.flatnonzero(relevance)
        roots, anchors = np.sqrt(relevance[kept]), self.anchors.take(kept, axis=1)
        anchors *= roots
        centres, scales = self.centres[kept], self.scales[kept] * roots
        columns = self.columns.select(kept)
        return replace(self, columns=columns, centres=centres, scales=scales, anchors=anchors)

    def squares(self, Z: Matrix) -> Floats:
        """Return the squared distances to the anchors, of all the transformed training rows."""
        if Z.shape[0] == len(self.anchors):
            return squared_distances(self.anchors, self.anchors)
        parts = blocks(Z.shape[0], len(self.scales), at_least=256)
        return np.vstack([squared_distances(self.points(Z[rows]), self.anchors) for rows in parts])

    def with_features(self, Z: Matrix, squares: Floats) -> tuple["KernelFeatures", Floats]:
        """Return the map and the features of the training rows, given their `squares`."""
        kernel = matern_at(squares)
        unmixing = _unmixing(kernel[self.anchor_rows])
        features = np.hstack([dense(Z[:, self.forced]), kernel @ unmixing])
        return replace(self, unmixing=unmixing), features

    def anchored_in(self, X: Matrix) -> "KernelFeatures":
        """Return a copy whose anchors and `unmixing` are rebuilt from the training rows X."""
        anchors = self.points(self.columns(X[self.anchor_rows]))
        return replace(self, anchors=anchors, unmixing=_unmixing(matern(anchors, anchors)))

    def __call__(self, X: Matrix) -> Floats:
        Z = self.columns(X)
        parts = (dense(Z[rows]) for rows in blocks(Z.shape[0], Z.shape[1], at_least=256))
        return np.vstack(
            [np.hstack([p[:, self.forced], self._coordinates(self.points(p))]) for p in parts]
        )

    def of_columns(self, values: Floats, columns: Ints) -> Floats:
        return self.columns.of_columns(values, columns)

    def unclipped(self) -> "KernelFeatures":
        return replace(self, columns=self.columns.unclipped())

    def points(self, Z: Matrix) -> Floats:
        points = dense(Z[:, run_or_index(self.columns.features)]) - self.centres
        points *= self.scales
        return points

    def _coordinates(self, points: Floats) -> Floats:
        return matern(points, self.anchors) @ self.unmixing

    def mean(self, coef: Floats) -> ProcessMean:
        """Return the function of the points that has these coefficients on the features."""
        return ProcessMean(self.anchors, self.unmixing @ coef[len(self.forced) :])

    def steps(self, low: Floats, high: Floats, coef: Floats) -> Floats:
        """Return each column's change between two rows, times its slope at each of some anchors."""
        own = self._slopes(coef) * self.scales
        slopes = np.zeros((len(own), len(low)))
        slopes[:, self.columns.features] = own
        slopes[:, self.forced] = coef[: len(self.forced)]
        return slopes * np.diff(self.columns(np.array([low, high])), axis=0)

    def overshoots(self, X: Matrix, coef: Floats) -> Floats:
        """Return what each row's distance beyond the anchors' range is worth, at usual slopes."""
        points, slopes = self.points(self.columns(X)), self._slopes(coef)
        beyond = points - points.clip(self.anchors.min(axis=0), self.anchors.max(axis=0))
        return np.sqrt(beyond**2 @ np.mean(slopes**2, axis=0))

    def _slopes(self, coef: Floats) -> Floats:
        return self.mean(coef).gradient(self.anchors[:: -(-len(self.anchors) // _MOST_SLOPES)])

    def residual_variance(self, Z: Floats) -> Floats:
        """Return the share of the process's variance at each row that the coordinates omit."""
        return np.maximum(1 - np.sum(Z[:, len(self.forced) :] ** 2, axis=1), 0.0)

    def residual_covariance(self, X: Matrix) -> Floats:
        """Return the covariance matrix whose diagonal is `residual_variance`."""
        points = self.points(self.columns(X))
        coordinates = self._coordinates(points)
        return matern(points, points) - coordinates @ coordinates.T

    def residual_sampler(self, X: Matrix, rng: np.random.Generator) -> Callable[[int], Floats]:
        """Return a function that draws columns of normals with covariance `residual_covariance`.

        It is exact up to _MOST_ANCHORS distinct rows. Beyond that, the covariance has a low-rank
        approximation from an even sample of the rows, with the rest of each variance independent.
        """
        first, places = _distinct(X, np.arange(X.shape[0]))
        chosen = X[evenly_spaced(first, _MOST_ANCHORS)]
        eigenvalues, axes = linalg.eigh(self.residual_covariance(chosen))
        spanned = eigenvalues > _JITTER**2 * len(eigenvalues)
        unmixing = axes[:, spanned] / np.sqrt(eigenvalues[spanned])
        if len(self.anchor_rows):
            # Rebuilding can flip an eigenvector's sign; the symmetric root is invariant to that.
            unmixing = unmixing @ axes[:, spanned].T
        anchors = self.points(self.columns(chosen))
        known = self._coordinates(anchors)
        factor, left = np.empty((len(first), unmixing.shape[1])), np.empty(len(first))
        for block in blocks(len(first), X.shape[1], at_least=256):
            points = self.points(self.columns(X[first[block]]))
            coordinates = self._coordinates(points)
            factor[block] = (matern(points, anchors) - coordinates @ known.T) @ unmixing
            left[block] = 1 - np.sum(coordinates**2, axis=1) - np.sum(factor[block] ** 2, axis=1)
        own = np.sqrt(np.maximum(left, 0.0))[:, None]

        def draw(count: int) -> Floats:
            shared = factor @ rng.standard_normal((factor.shape[1], count))
            return (shared + own * rng.standard_normal(shared.shape))[places]

        return draw

    def training_data(self, data: TrainingData, X: Floats) -> TrainingData:
        """Return `data` with the kernel features X in place of its own columns."""
        forced, prior_weights = np.arange(len(self.forced)), np.ones(X.shape[1])
        return replace(
            data, X=X, forced=forced, prior_weights=prior_weights, given_labels=None, layout=None
        )


class EvenKernel(NamedTuple):
    """The kernel in which all columns count alike. It does not look at y, so all folds share it."""

    kernel: KernelFeatures
    features: Floats  # of all the rows
    X: Matrix  # all the rows, after the kernel's transform of the columns
    squares: Floats  # their squared distances to the anchors
    places: Ints  # the anchor that each row equals, or -1

    @classmethod
    def learn(cls, data: TrainingData, columns: ClippedTransform) -> "EvenKernel":
        """Choose the anchors, from data that `columns` has already transformed."""
        present, places = np.flatnonzero(data.rows.weights), np.full(len(data.y), -1)
        first, sets = _distinct(data.X, present)
        chosen = evenly_spaced(np.arange(len(first)), _MOST_ANCHORS)
        is_anchor, found = find_among(chosen, sets)
        places[present[is_anchor]] = found
        kernel = KernelFeatures.learn(data, columns, present[first[chosen]])
        squares = kernel.squares(data.X)
        return cls(*kernel.with_features(data.X, squares), data.X, squares, places)


def _unmixing(kernel: Floats) -> Floats:
    kernel = kernel + _JITTER * np.eye(len(kernel))
    return linalg.lapack.dtrtri(linalg.cholesky(kernel), overwrite_c=True)[0]


def _distinct(X: Matrix, rows: Ints) -> tuple[Ints, Ints]:
    """Return the first of each set of equal rows, and the index of each row's set."""
    places = label_duplicates(X, np.zeros(X.shape[0]), rows)
    return np.unique(places, return_index=True)[1], places
