"""Ways of looking at X. Each is learnt from the training rows, and does not depend on units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ebpredict._inputs.training import Training
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense, reciprocal
from ebpredict._numerics.quantiles import quantiles

# A new value is held within the training range, or this many standard deviations if that is wider.
# The range alone would ruin spectra, which rightly extrapolate a little.
_GUARD_SDS = 5.0
# The similarity's squared length, over the mean squared distance between rows.
_REACH = 2.0
# A column is skewed if one of its outer deciles is this many times as far from the median as the
# other. The margin keeps counts, which can hit the ratio exactly, clear of rounding.
_SKEWED = 2 + 1e-6
# A column has long tails if it is less correlated than this with its compressed self. A normal
# column has 0.993.
_STRAIGHT = 0.985
_MOST_ANCHORS = 1000
_JITTER = 1e-6


@dataclass(frozen=True)
class ColumnView:
    """Each candidate, compressed or not, and then held within bounds. Other columns pass through.

    To compress is to take asinh((x - centre) / spread): about a logarithm for counts, and about a
    line for a normal column.
    """

    features: Ints
    centres: Floats  # empty if the view does not compress
    spreads: Floats
    lows: Floats
    highs: Floats

    @classmethod
    def learn(cls, data: Training, *, compress: bool) -> "ColumnView":
        features, present = data.eligible, data.rows.present
        weights = data.rows.weights[present]
        centres, spreads = np.empty((2, len(features) * compress))
        lows, highs = np.empty((2, len(features)))
        for block in blocks(len(features), len(weights)):
            values = np.ascontiguousarray(dense(data.X[:, features[block]][present]).T)
            if compress:
                centres[block], spreads[block] = _compression(values, weights)
                values = _compress(values.T, centres[block], spreads[block]).T
            means, sds = _moments(values.T, weights)
            lows[block] = np.minimum(values.min(axis=1), means - _GUARD_SDS * sds)
            highs[block] = np.maximum(values.max(axis=1), means + _GUARD_SDS * sds)
        return cls(features, centres, spreads, lows, highs)

    def __call__(self, X: Matrix) -> Floats:
        seen = np.array(dense(X))
        features = slice(None) if len(self.features) == X.shape[1] else self.features
        values = seen[:, features]
        if len(self.centres):
            values = _compress(values, self.centres, self.spreads)
        seen[:, features] = np.clip(values, self.lows, self.highs)
        return seen


@dataclass(frozen=True)
class TamedView:
    """X with only its long-tailed candidates compressed, and then guarded.

    Each keeps its units: the least-squares line of the compressed column on the raw one is y = x.
    A coefficient in this view is then the mean slope of the feature's effect.
    """

    bent: Ints
    centres: Floats
    spreads: Floats
    gains: Floats
    offsets: Floats
    guard: ColumnView | None

    @classmethod
    def learn(cls, data: Training) -> tuple["TamedView", Training]:
        """The view, and the data in it."""
        features, present = data.eligible, data.rows.present
        weights = data.rows.weights[present]
        curves, is_bent = np.empty((4, len(features))), np.empty(len(features), dtype=bool)
        for block in blocks(len(features), len(weights)):
            values = np.ascontiguousarray(dense(data.X[:, features[block]][present]).T)
            is_bent[block], curves[:, block] = _taming(values, weights)
        centres, spreads, gains, offsets = curves[:, is_bent]
        view = cls(features[is_bent], centres, spreads, gains, offsets * data.fit_intercept, None)
        seen = replace(data, X=view(data.X))
        return replace(view, guard=ColumnView.learn(seen, compress=False)), seen

    def __call__(self, X: Matrix) -> Matrix:
        if len(self.bent):
            X = np.array(dense(X))
            for block in blocks(len(X), len(self.bent)):
                curved = _compress(X[block, self.bent], self.centres, self.spreads)
                X[block, self.bent] = self.gains * curved + self.offsets
        return X if self.guard is None else self.guard(X)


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
        centres, sds = _moments(values, data.rows.weights[present])
        sds[sds <= 1e-14 * np.abs(centres)] = 0.0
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


def compressing_matters(data: Training) -> bool:
    """Whether some candidate has more than two values."""
    features = data.eligible
    for block in blocks(len(features), len(data.y)):
        values = dense(data.X[:, features[block]][data.rows.present])
        if np.any((values > values.min(axis=0)) & (values < values.max(axis=0))):
            return True
    return False


def _compression(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The centre and the spread for each row of `values`.

    A symmetric column is centred on its median, so that only its tails bend. A skewed one is
    centred on the origin of the log-normal distribution that has its deciles.
    """
    low, median, high = quantiles(values, weights, [0.1, 0.5, 0.9])
    distances = np.abs(values - median[:, None])
    typical = quantiles(distances, weights, [0.5], positive_only=True)[0]
    typical[typical == 0] = 1.0
    near, far = np.sort([median - low, high - median], axis=0)
    skewed = far > _SKEWED * near
    reach = skewed * near * (far * reciprocal(far - near))
    spreads = np.where(near > 0, np.maximum(reach - near, 0.1 * typical), typical)
    centres = median - np.sign(high - median - (median - low)) * reach
    return centres, np.where(skewed, spreads, 2 * typical)


def _taming(values: Floats, weights: Floats) -> tuple[np.ndarray, Floats]:
    """Which rows of `values` have long tails; and the centre, spread, gain and offset of each."""
    centres, spreads = _compression(values, weights)
    curved = _compress(values.T, centres, spreads)
    (means, sds), (curved_means, curved_sds) = (
        _moments(values.T, weights),
        _moments(curved, weights),
    )
    products = (values.T - means) * reciprocal(sds) * (curved - curved_means)
    covariances = weights @ products / weights.sum()
    gains = sds * reciprocal(covariances)
    curves = np.array([centres, spreads, gains, means - gains * curved_means])
    # Rounding error can have long tails too.
    return (covariances < _STRAIGHT * curved_sds) & (sds > 1e-14 * np.abs(means)), curves


def _compress(values: Floats, centres: Floats, spreads: Floats) -> Floats:
    """Zero stays zero, for models with no intercept."""
    return np.arcsinh((values - centres) / spreads) + np.arcsinh(centres / spreads)


def _moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each column, whose squares need not be within range."""
    shares, widths = weights / weights.sum(), np.ptp(values, axis=0)
    relative = (values - values[0]) * reciprocal(widths)
    means = shares @ relative
    return values[0] + widths * means, widths * np.sqrt(shares @ (relative - means) ** 2)


def _similarities(rows: Floats, anchors: Floats) -> Floats:
    squares = np.sum(rows**2, axis=1)[:, None] + np.sum(anchors**2, axis=1) - 2 * rows @ anchors.T
    distances = np.sqrt(3 * np.maximum(squares, 0.0))
    return (1 + distances) * np.exp(-distances)
