"""Transforms of the columns of X, learnt from the training rows and independent of their units.

The *asinh* transform is asinh((x - centre) / spread), which is close to a logarithm for counts and
close to linear for a normal column. *Clipping* limits new values to bounds around the training
values, so that one wild value cannot ruin a prediction.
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
    find_among,
    reciprocal,
    run_or_index,
)
from ebpredict._numerics.weighted import column_moments, quantiles

# A new value is clipped to the training range, or to the mean ± this many standard deviations if
# that is wider. The range alone would ruin spectra, which rightly extrapolate a little.
CLIP_SDS = 5.0
# A column is skewed if one of its outer deciles is this many times as far from the median as the
# other. The margin keeps counts, which can hit the ratio exactly, clear of rounding.
_SKEWED = 2 + 1e-6
# A column is long-tailed if its correlation with its own asinh transform is below this. A normal
# column has 0.993.
_LONG_TAIL_CORRELATION = 0.985


class AsinhParameters(NamedTuple):
    """The asinh transform of every column. ``gain * asinh + offset`` is in the column's units."""

    centres: Floats
    spreads: Floats
    gains: Floats
    offsets: Floats
    is_long: np.ndarray  # whether the column is long-tailed

    @classmethod
    def learn(cls, data: TrainingData) -> "AsinhParameters":
        features, present = np.arange(data.X.shape[1]), data.rows.present
        weights = data.rows.weights[present]
        terms, is_long = np.empty((4, len(features))), np.empty(len(features), dtype=bool)
        for block in blocks(len(features), len(weights)):
            values = np.array(cells(data.X, present, features[block]).T, np.float64, order="C")
            is_long[block], terms[:, block] = long_tails(values, weights)
        is_long[data.short_tailed] = False
        return cls._make([*terms, is_long])

    def typical(self, columns: Ints, means: Floats) -> Floats:
        """Return the columns' means, but for a long-tailed one the value of mean asinh."""
        is_long, found = self.is_long[columns], means.copy()
        centres, spreads, gains, offsets = (term[columns[is_long]] for term in self[:4])
        asinh = (means[is_long] - offsets) / gains - np.arcsinh(centres / spreads)
        found[is_long] = centres + spreads * np.sinh(asinh)
        return found


@dataclass(frozen=True)
class ClippedTransform:
    """A transform that clips `features`, optionally after asinh, and leaves other columns alone."""

    features: Ints
    centres: Floats  # `centres` and `spreads` are empty if there is no asinh step
    spreads: Floats
    lows: Floats  # the bounds apply after the asinh step
    highs: Floats

    @classmethod
    def unbounded(cls, features: Ints, terms: AsinhParameters | None = None) -> "ClippedTransform":
        """Return a transform with infinite bounds, and with an asinh step if `terms` is given."""
        far, none = np.full(len(features), np.inf), np.empty(0)
        own = (none, none) if terms is None else (terms.centres[features], terms.spreads[features])
        return cls(features, *own, -far, far)

    def with_bounds(self, data: TrainingData) -> "ClippedTransform":
        """Return this transform with bounds learnt from `data`.

        If there is an asinh step, it must already have been applied to `data`.
        """
        features, present = self.features, data.rows.present
        weights = data.rows.weights[present]
        if data.rows.gap_factors is not None:
            # Fills vary less than the values that they stand for.
            weights = weights / data.rows.gap_factors[present]
        lows, highs = np.empty((2, len(features)))
        for block in blocks(len(features), len(weights)):
            values = dense(cells(data.X, present, features[block]))
            least, most = values.min(axis=0), values.max(axis=0)
            means, sds = column_moments(values, weights, most - least)
            lows[block] = np.minimum(least, means - CLIP_SDS * sds)
            highs[block] = np.maximum(most, means + CLIP_SDS * sds)
        return replace(self, lows=lows, highs=highs)

    def select(self, places: Ints) -> "ClippedTransform":
        """Return the transform of those of its features alone."""
        terms = vars(self).values()
        return ClippedTransform(*(term[places] if len(term) else term for term in terms))

    def __call__(self, X: Matrix) -> Floats:
        return self.overwrite(np.array(dense(X)))

    def of_columns(self, values: Floats, columns: Ints) -> Floats:
        """Transform the values of some columns alone."""
        own, places = find_among(self.features, columns)
        found, chosen = np.array(values), values[:, own]
        if len(self.centres):
            chosen = asinh_values(chosen, self.centres[places], self.spreads[places])
        found[:, own] = np.clip(chosen, self.lows[places], self.highs[places])
        return found

    def overwrite(self, transformed: Floats) -> Floats:
        """Transform a dense float array in place, and return it."""
        features = run_or_index(self.features)
        for rows in blocks(len(transformed), transformed.shape[1], at_least=8):
            values = transformed[rows, features]
            if len(self.centres):
                values = asinh_values(values, self.centres, self.spreads)
            transformed[rows, features] = np.minimum(np.maximum(values, self.lows), self.highs)
        return transformed


@dataclass(frozen=True)
class LongTailTransform:
    """A transform that applies asinh to the long-tailed candidates, then clips all candidates.

    Each column keeps its units: the least-squares line of the transformed column on the raw one is
    y = x. A coefficient of a transformed column is then the mean slope of the feature's effect.
    """

    features: Ints
    centres: Floats
    spreads: Floats
    gains: Floats
    offsets: Floats
    clipping: ClippedTransform | None

    @classmethod
    def of(cls, data: TrainingData, terms: AsinhParameters) -> "LongTailTransform":
        """Return the transform without clipping, which `with_bounds` adds."""
        features = data.candidates[terms.is_long[data.candidates]]
        centres, spreads, gains, offsets = (term[features] for term in terms[:4])
        return cls(features, centres, spreads, gains, offsets * data.fit_intercept, None)

    def with_bounds(self, data: TrainingData) -> "LongTailTransform":
        """Return this transform with bounds learnt from `data`, to which it has been applied."""
        clipping = ClippedTransform.unbounded(data.candidates).with_bounds(data)
        return replace(self, clipping=clipping)

    def __call__(self, X: Matrix) -> Matrix:
        if self.clipping is None and not len(self.features):
            return X
        transformed = np.array(dense(X))
        for block in blocks(len(transformed), len(self.features)):
            asinh = asinh_values(transformed[block, self.features], self.centres, self.spreads)
            transformed[block, self.features] = self.gains * asinh + self.offsets
        return transformed if self.clipping is None else self.clipping.overwrite(transformed)

    def of_columns(self, values: Floats, columns: Ints) -> Floats:
        """Transform the values of some columns alone."""
        (own, places), found = find_among(self.features, columns), np.array(values)
        asinh = asinh_values(values[:, own], self.centres[places], self.spreads[places])
        found[:, own] = self.gains[places] * asinh + self.offsets[places]
        return found if self.clipping is None else self.clipping.of_columns(found, columns)


def asinh_parameters(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the centre and spread of the asinh transform for each feature (row of `values`).

    A symmetric feature is centred on its median, so that only its tails are pulled in. A skewed one
    is centred on the origin of the shifted log-normal distribution that has the same median and
    outer deciles.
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


def asinh_values(values: Floats, centres: Floats, spreads: Floats) -> Floats:
    """Return asinh((x - centre) / spread), shifted so that 0 maps to 0.

    The shift matters only to models with no intercept.
    """
    return np.arcsinh((values - centres) / spreads) + np.arcsinh(centres / spreads)


def long_tails(values: Floats, weights: Floats) -> tuple[np.ndarray, Floats]:
    """Return which features (rows of `values`) are long-tailed, and their asinh parameters.

    The parameters have shape (4, features): the centres, spreads, gains and offsets.
    """
    centres, spreads = asinh_parameters(values, weights)
    asinh = asinh_values(values.T, centres, spreads)
    (means, sds), (asinh_means, asinh_sds) = (
        column_moments(values.T, weights),
        column_moments(asinh, weights),
    )
    products = (values.T - means) * reciprocal(sds) * (asinh - asinh_means)
    covariances = weights @ products / weights.sum()
    gains = sds * reciprocal(covariances)
    terms = np.array([centres, spreads, gains, means - gains * asinh_means])
    is_long = (covariances < _LONG_TAIL_CORRELATION * asinh_sds) & (sds > 0)
    # Three evenly spaced values, as in genotypes, have no tail, however their deciles fall.
    flagged = values[is_long]
    steps = 2 * (flagged - flagged.min(axis=1)[:, None]) / np.ptp(flagged, axis=1)[:, None]
    is_long[is_long] = np.abs(steps - steps.round()).max(axis=1) > 1e-6
    return is_long, terms
