"""The one step that turns a user's table into the complete matrix of numbers that a model sees."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ebpredict._data.columns.detection_limits import with_censoring
from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._data.columns.gaps import Filled, Gaps
from ebpredict._data.columns.layout import Layout
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, has_nan, run_or_index, unsparse
from ebpredict._numerics.lazy import lazy


@dataclass(frozen=True)
class Table:
    """`rates` and `censored` have an entry for each of the user's columns, if training had gaps."""

    layout: Layout
    shares: list[Floats]  # of the levels of each category in `layout.levels`
    factor_model: FactorModel | None  # None until `fit` has learnt it
    raw_share: float  # how far a long-tailed column's fill goes from its median to its mean
    rates: Floats  # the share of training rows that lack the column
    censored: Floats  # the chance that a gap in it lies below a detection limit
    most_gaps: int  # in a training row that is not wholly missing
    are_predictive: np.ndarray  # these two are the results of `Patterns.test`
    are_related: np.ndarray
    means: Floats | float = 0.0  # of the encoded columns, if the factor model omits any in use
    # By encoded column, the factor on the variance of a gap like those in training; see `GapNoise`.
    gains: Floats | float = 1.0

    def encode(self, values: Matrix) -> Filled:
        """Return the encoded rows, given their values and codes with NaN in the gaps."""
        is_complete = not has_nan(values)
        if is_complete and self.layout.is_trivial:
            return Filled(values)
        X = self.layout.expanded(values := unsparse(values))
        if is_complete and not X[:, list(self.layout.blanks.values())].any():
            return Filled(X)
        return self.filled(X, np.isnan(values))

    def refilled(self, X: Matrix, missing: np.ndarray) -> Filled:
        """Return encoded training rows as `encode` would, given gaps by the user's columns."""
        if not missing.any() and not (missing.shape[1] and self.layout.blanks):
            return Filled(X)
        X = np.array(X, dtype=np.float64)
        X[:, : self.layout.n_values][np.repeat(missing, self.layout.widths, axis=1)] = np.nan
        return self.filled(X, missing)

    def filled(self, X: Floats, missing: np.ndarray, known: Floats | None = None) -> Filled:
        """Fill the encoded X in place. `missing` marks the gaps by the user's columns.

        `known` has the scores of the factor model's columns, if they are already filled at random.
        """
        layout, factor_model, spans = self.layout, self.factor_model, self.layout.spans()
        assert factor_model is not None
        columns, sources = run_or_index(factor_model.columns), layout.sources[factor_model.columns]
        is_number = ~np.isin(sources, list(spans))
        encoded_gaps, parts = sparse.csr_array(np.isnan(X)), []
        gains, categories = self.gains * np.ones(X.shape[1]), np.empty((len(X), len(spans)))
        for block in blocks(len(X), X.shape[1], at_least=4):
            part, usual = X[block], self._usual(missing[block])
            rows, places = np.nonzero(missing[block][:, run_or_index(sources)] & is_number)
            scores = (
                factor_model.margins.scores(part[:, columns]) if known is None else known[block]
            )
            variances = factor_model.errors[places]
            if known is None:
                variances = factor_model.fill(scores)[rows, places]
            chances = usual[rows, sources[places]] * self._censored[sources[places]]
            fills, factors = with_censoring(factor_model, scores[rows, places], places, chances)
            lifts = factor_model.margins.lifts[places] * variances * (1 - chances)
            fills += self.raw_share * lifts
            part[rows, factor_model.columns[places]] = factor_model.margins.values(fills, places)
            factors *= np.sqrt(1 + usual[rows, sources[places]] * (gains[columns][places] - 1))
            parts.append(sparse.csr_array((factors, (rows, places)), scores.shape))
            for number, own in enumerate(layout.marked):
                part[:, layout.n_values + number] = (usual[:, own] * missing[block][:, own]).mean(1)
            for number, (column, span) in enumerate(spans.items()):
                lacks, gain = missing[block][:, column], gains[span.start]
                variances = lacks * (1 + usual[:, column] * (gain - 1))
                if column in layout.blanks:
                    # The blank is a level of its own, so what is missing here is a new level.
                    variances = np.where(lacks, 1.0, gain * part[:, layout.blanks[column]])
                part[lacks, span], categories[block, number] = (
                    self.shares[number],
                    np.sqrt(variances),
                )
            # What is left lies in columns that hardly matter to the model.
            np.copyto(part, self.means, where=np.isnan(part))
        numbers = sparse.csr_array(sparse.vstack(parts))
        numbers.sort_indices()
        gaps = Gaps(
            factor_model, X.shape[1], numbers, list(spans.values()), self.shares, categories
        )
        return Filled(X, gaps, encoded_gaps)

    @property
    def short_tailed(self) -> Ints:
        """The encoded columns in which only the fills could pass for a long tail."""
        if self.factor_model is None or not len(self.rates):
            return np.empty(0, dtype=np.int64)
        long_tailed = self.factor_model.columns[self.factor_model.margins.spreads > 0]
        return np.setdiff1d(np.arange(self.layout.n_values + len(self.layout.marked)), long_tailed)

    @lazy
    def _censored(self) -> Floats:
        return self.censored if len(self.censored) else np.zeros(self.layout.n_features)

    def _usual(self, missing: np.ndarray) -> Floats:
        """Return the chance that a gap in each cell would mean what gaps meant in training.

        A row with more gaps than any in training has lost a share q of its cells at random. In a
        column with the rate r, a gap is then a usual one with the chance r / (r + (1 - r) q).
        """
        if not len(self.rates):
            return np.broadcast_to(0.0, missing.shape)
        spare = self.layout.n_features - len(self.layout.strata) - self.most_gaps
        lost = (missing.sum(axis=1, keepdims=True) - self.most_gaps).clip(0) / max(spare, 1)
        if not lost.any():
            return np.broadcast_to(1.0, missing.shape)
        totals = self.rates + (1 - self.rates) * lost
        return np.divide(self.rates, totals, out=np.ones(totals.shape), where=totals > 0)
