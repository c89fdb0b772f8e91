"""Each numeric column's own distribution, from the cells that are not missing."""

from dataclasses import dataclass, replace

import numpy as np

from ebpredict._data.columns.transforms import long_tails
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, cells, dense, reciprocal
from ebpredict._numerics.weighted import column_moments, without_gaps

# A score may lie this far outside the training range, so that a wild value cannot ruin the fills.
MARGIN = 2.0


@dataclass(frozen=True)
class Margins:
    """A value's *score* is standardised, after the asinh transform if its column is long-tailed."""

    centres: Floats
    spreads: Floats  # 0 for a column with no asinh step
    means: Floats
    sds: Floats  # 0 for a column that does not vary
    lows: Floats  # the least and greatest scores in training
    highs: Floats
    lifts: Floats  # the score of the column's plain mean

    @classmethod
    def of(cls, X: Matrix, columns: Ints, weights: Floats) -> "Margins":
        terms, rows = np.zeros((7, len(columns))), np.flatnonzero(weights)
        shares = weights[rows] / weights.max()
        for block in blocks(len(columns), len(rows)):
            values = dense(cells(X, rows, columns[block]))
            even = without_gaps(values.T)
            is_long, (centres, spreads, _, _) = long_tails(even, np.ones(len(rows)))
            centres, spreads = centres * is_long, spreads * is_long
            low, high = _bent(even[:, [0, -1]].T, centres, spreads)
            # Values are taken relative to their range, so that their squares cannot overflow.
            places = (_bent(values, centres, spreads) - low) * reciprocal(high - low)
            seen = ~np.isnan(places)
            places, totals = np.where(seen, places, 0.0), reciprocal(shares @ seen)
            means = shares @ places * totals
            sds = np.sqrt(shares @ (seen * (places - means) ** 2) * totals)
            ends = np.array([-means, 1 - means]) * reciprocal(sds)
            plain = shares @ np.nan_to_num(values) * totals
            lifts = (_bent(plain[None], centres, spreads)[0] - low) * reciprocal(high - low) - means
            terms[6, block] = lifts * reciprocal(sds) * is_long
            terms[:6, block] = (
                centres,
                spreads,
                low + (high - low) * means,
                (high - low) * sds,
                *ends,
            )
        return cls(*terms)

    def standardised(self, values: Floats, weights: Floats) -> "Margins":
        """Return the margins of these complete values, with this one's asinh steps."""
        bent = _bent(values, self.centres, self.spreads)
        means, sds = column_moments(bent, weights)
        lows, highs = (np.array([bent.min(axis=0), bent.max(axis=0)]) - means) * reciprocal(sds)
        return replace(self, means=means, sds=sds, lows=lows, highs=highs)

    def scores(self, values: Floats) -> Floats:
        """Return the scores of all the columns' values. NaN stays NaN."""
        return self.unclipped(values).clip(self.lows - MARGIN, self.highs + MARGIN)

    def unclipped(self, values: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """Return the scores of these `columns`, cut only so that their squares cannot overflow."""
        with np.errstate(over="ignore"):
            scores = _bent(values, self.centres[columns], self.spreads[columns])
            scores -= self.means[columns]
            scores *= reciprocal(self.sds[columns])
        return np.clip(scores, -1e9, 1e9, out=scores)

    def values(self, scores: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """Return the values that have these scores, which belong to `columns`."""
        scores = np.clip(scores, self.lows[columns] - MARGIN, self.highs[columns] + MARGIN)
        bent, spreads = self.means[columns] + self.sds[columns] * scores, self.spreads[columns]
        unbent = self.centres[columns] + spreads * np.sinh(np.where(spreads > 0, bent, 0.0))
        return np.where(spreads > 0, unbent, bent)


def _bent(values: Floats, centres: Floats, spreads: Floats) -> Floats:
    bent, is_long = np.array(values, dtype=np.float64), spreads > 0
    bent[:, is_long] = np.arcsinh((bent[:, is_long] - centres[is_long]) / spreads[is_long])
    return bent
