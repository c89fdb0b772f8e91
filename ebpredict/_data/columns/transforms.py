"""Ways of looking at X. Each is learnt from the training rows, and does not depend on units.

To *compress* a column is to take asinh((x - centre) / spread): about a logarithm for counts, and
about a line for a normal column. To *guard* it is to hold new values within bounds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebpredict._data.training import TrainingData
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
from ebpredict._numerics.weighted import column_moments, quantiles

# A new value is held within the training range, or this many standard deviations if that is wider.
# The range alone would ruin spectra, which rightly extrapolate a little.
_CLIP_SDS, _UNCLIPPED_WIDTHS = 5.0, 1e6
# A column is skewed if one of its outer deciles is this many times as far from the median as the
# other. The margin keeps counts, which can hit the ratio exactly, clear of rounding.
_SKEWED = 2 + 1e-6
# A column has long tails if it is less correlated than this with its compressed self. A normal
# column has 0.993.
_STRAIGHT = 0.985


class AsinhParameters(NamedTuple):
    """Of each column. The gain and the offset bring its compressed values back to its units."""

    centres: Floats
    spreads: Floats
    gains: Floats
    offsets: Floats
    is_long: np.ndarray  # whether it has long tails, which compressing bends

    @classmethod
    def learn(cls, data: TrainingData) -> "AsinhParameters":
        features, present = np.arange(data.X.shape[1]), data.rows.present
        weights = data.rows.weights[present]
        terms, is_long = np.empty((4, len(features))), np.empty(len(features), dtype=bool)
        for block in blocks(len(features), len(weights)):
            values = np.array(cells(data.X, present, features[block]).T, np.float64, order="C")
            is_long[block], terms[:, block] = _long_tails(values, weights)
        return cls._make([*terms, is_long])


@dataclass(frozen=True)
class ClippedTransform:
    """Each candidate, compressed or not, and then guarded. Other columns pass through."""

    features: Ints
    centres: Floats  # empty if the view does not compress
    spreads: Floats
    lows: Floats
    highs: Floats

    @classmethod
    def unbounded(cls, features: Ints, terms: AsinhParameters | None = None) -> "ClippedTransform":
        far, none = np.full(len(features), np.inf), np.empty(0)
        own = (none, none) if terms is None else (terms.centres[features], terms.spreads[features])
        return cls(features, *own, -far, far)

    def with_bounds(self, data: TrainingData) -> "ClippedTransform":
        """`data` is already compressed, if this view compresses."""
        features, present = self.features, data.rows.present
        weights = data.rows.weights[present]
        lows, highs = np.empty((2, len(features)))
        for block in blocks(len(features), len(weights)):
            values = dense(cells(data.X, present, features[block]))
            least, most = values.min(axis=0), values.max(axis=0)
            means, sds = column_moments(values, weights, most - least)
            lows[block] = np.minimum(least, means - _CLIP_SDS * sds)
            highs[block] = np.maximum(most, means + _CLIP_SDS * sds)
        return replace(self, lows=lows, highs=highs)

    def __call__(self, X: Matrix) -> Floats:
        return self.overwrite(np.array(dense(X)))

    def unclipped(self) -> "ClippedTransform":
        # Squares of these stay within range.
        far = np.maximum(self.highs - self.lows, 0.0) * _UNCLIPPED_WIDTHS
        return replace(self, lows=self.lows - far, highs=self.highs + far)

    def is_clipped(self, X: Matrix) -> np.ndarray:
        """For each value of X, whether the guard holds it."""
        lows, highs = self.lows, self.highs
        if len(self.centres):
            origins = np.arcsinh(self.centres / self.spreads)
            lows, highs = (
                self.centres + self.spreads * np.sinh(end - origins) for end in (lows, highs)
            )
        held, values = np.zeros(X.shape, dtype=bool), dense(X[:, self.features])
        # The margin is for the rounding of a bound that a training value set.
        margins = 1e-9 * (highs - lows)
        held[:, self.features] = ((values < lows - margins) | (values > highs + margins)) & (
            margins > 0
        )
        return held

    def overwrite(self, seen: Floats) -> Floats:
        features = run_or_index(self.features)
        for rows in blocks(len(seen), seen.shape[1], at_least=8):
            values = seen[rows, features]
            if len(self.centres):
                values = asinh_values(values, self.centres, self.spreads)
            seen[rows, features] = np.minimum(np.maximum(values, self.lows), self.highs)
        return seen


@dataclass(frozen=True)
class LongTailTransform:
    """X with only its long-tailed candidates compressed, and then guarded.

    Each keeps its units: the least-squares line of the compressed column on the raw one is y = x.
    A coefficient in this view is then the mean slope of the feature's effect.
    """

    features: Ints
    centres: Floats
    spreads: Floats
    gains: Floats
    offsets: Floats
    clipping: ClippedTransform | None

    @classmethod
    def of(cls, data: TrainingData, terms: AsinhParameters) -> "LongTailTransform":
        """With no guard yet."""
        features = data.candidates[terms.is_long[data.candidates]]
        centres, spreads, gains, offsets = (term[features] for term in terms[:4])
        return cls(features, centres, spreads, gains, offsets * data.fit_intercept, None)

    def with_bounds(self, data: TrainingData) -> tuple["LongTailTransform", TrainingData]:
        """Also returns the data in this view."""
        seen = replace(data, X=self(data.X))
        return replace(
            self, clipping=ClippedTransform.unbounded(data.candidates).with_bounds(seen)
        ), seen

    def __call__(self, X: Matrix) -> Matrix:
        if self.clipping is None and not len(self.features):
            return X
        seen = np.array(dense(X))
        for block in blocks(len(seen), len(self.features)):
            compressed = asinh_values(seen[block, self.features], self.centres, self.spreads)
            seen[block, self.features] = self.gains * compressed + self.offsets
        return seen if self.clipping is None else self.clipping.overwrite(seen)

    def unclipped(self) -> "LongTailTransform":
        return replace(self, clipping=self.clipping and self.clipping.unclipped())

    def is_clipped(self, X: Matrix) -> np.ndarray:
        if self.clipping is None:
            return np.zeros(X.shape, dtype=bool)
        return self.clipping.is_clipped(replace(self, clipping=None)(X))


def asinh_parameters(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The centre and the spread for each row of `values`.

    A symmetric column is centred on its median, so that only its tails are compressed. A skewed
    one is centred on the origin of the log-normal distribution that has its deciles.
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


def _long_tails(values: Floats, weights: Floats) -> tuple[np.ndarray, Floats]:
    """Which rows of `values` have long tails; and the centre, spread, gain and offset of each."""
    centres, spreads = asinh_parameters(values, weights)
    compressed = asinh_values(values.T, centres, spreads)
    (means, sds), (compressed_means, compressed_sds) = (
        column_moments(values.T, weights),
        column_moments(compressed, weights),
    )
    products = (values.T - means) * reciprocal(sds) * (compressed - compressed_means)
    covariances = weights @ products / weights.sum()
    gains = sds * reciprocal(covariances)
    terms = np.array([centres, spreads, gains, means - gains * compressed_means])
    is_long = (covariances < _STRAIGHT * compressed_sds) & (sds > 0)
    # Three evenly spaced values, as in genotypes, have no tail, however their deciles fall.
    bent = values[is_long]
    steps = 2 * (bent - bent.min(axis=1)[:, None]) / np.ptp(bent, axis=1)[:, None]
    is_long[is_long] = np.abs(steps - steps.round()).max(axis=1) > 1e-6
    return is_long, terms


def asinh_values(values: Floats, centres: Floats, spreads: Floats) -> Floats:
    """Zero stays zero, for models with no intercept."""
    return np.arcsinh((values - centres) / spreads) + np.arcsinh(centres / spreads)
