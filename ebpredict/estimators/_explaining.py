"""The methods that say why: effects, contributions, and the findings that `summary` lists."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ebpredict._data.columns.categories import given_cells
from ebpredict._data.columns.features import fitted_labels
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.options import check_items
from ebpredict._data.columns.profile import Profile
from ebpredict._data.columns.transforms import AsinhParameters
from ebpredict._data.frames import as_table
from ebpredict._data.parameters import check_coverage
from ebpredict._explanation.contributions import contributions
from ebpredict._explanation.effects import measure_effects
from ebpredict._explanation.findings import Findings, leading_features
from ebpredict._explanation.requests import request_moves
from ebpredict._explanation.score import Score
from ebpredict._mixture.credible_sets import USUAL_CORRELATION, USUAL_COVERAGE
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints, evenly_spaced, offsets_of
from ebpredict.estimators._base import Estimator
from ebpredict.estimators.results import Explanation

# The summary's figures come from at most this many training rows.
MOST_ROWS = 1000
_MOST_CELLS = 2**22


class Explaining(Estimator):
    """A subclass gives its score as terms. An *output* is a column of that score."""

    def _decomposed(self, rows: Filled) -> list[Score]:
        """Return each output's score."""
        raise NotImplementedError

    def _selections_by_output(self) -> list[Selection]:
        return [self._selection()]

    def _output_of(self, label: Any) -> tuple[int, float]:
        """Return the output that `label` names, and the sign of its score."""
        if label is not None:
            raise TypeError(f"{type(self).__name__} has no classes, so it takes no label.")
        return 0, 1.0

    def effects(
        self, X: ArrayLike, features: Any = None, coverage: float = 0.95, *, label: Any = None
    ) -> dict[str, np.ndarray]:
        """Return the direction and the size of each feature's effect on the score.

        The score is what `predict` returns, or `decision_function` for classes. An effect is its
        mean change over the rows of X, for one training standard deviation more of a feature, with
        the others fixed. For a two-valued column it is the change from the lower value to the
        higher. A category has a row for each level, which is compared with the usual mix of levels.
        An effect is an association given the other features, and is shrunk towards 0.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
            The rows to average over; usually the training rows.
        features : list, default=None
            Column labels or positions, credible sets, or lists of columns. The members of a set
            move together, each by its regression in X on the first. None is every column.
        coverage : float, default=0.95
            The probability within each interval. A credible set's interval takes it as given that
            one of its members is selected.
        label : one of `classes_`, default=None
            For a classifier, the class whose score is meant. More than two classes need it.

        Returns
        -------
        dict of ndarray, ready for a DataFrame
            "feature", "inclusion_probability", "effect", "lower" and "upper".
        """
        return self._effects(X, features, coverage, label, None, None)

    def _effects(
        self,
        X: ArrayLike,
        features: Any,
        coverage: float,
        label: Any,
        names: list[Any] | None,
        outer: Callable[[Floats], Floats] | None,
    ) -> dict[str, np.ndarray]:
        """A wrapper passes the columns' `names`, and its `outer` map of the score."""
        rows, coverage = self._check_rows(X), check_coverage(coverage)
        names, (output, sign) = names or self._names(), self._output_of(label)
        items, given = check_items(features, self.n_features_in_, names)
        found, numbers, labels = self._measured(rows, output, items, given, names, coverage, outer)
        chances = self._selections_by_output()[output].any_of(items, self.n_features_in_)
        effect, lower, upper = found if sign > 0 else 0.0 - found[[0, 2, 1]]
        return {
            "feature": np.fromiter(labels, dtype=object, count=len(labels)),
            "inclusion_probability": chances[numbers],
            "effect": effect,
            "lower": lower,
            "upper": upper,
        }

    def _measured(
        self,
        rows: Filled,
        output: int,
        items: list[Ints],
        given: np.ndarray,
        names: list[Any],
        coverage: float = 0.95,
        outer: Callable[[Floats], Floats] | None = None,
    ) -> tuple[Floats, Ints, list[Any]]:
        """Return the effects and their ends, and each one's item and name."""
        if not items:
            return np.empty((3, 0)), np.empty(0, dtype=np.int64), []
        table, profile = self._encoder.table, self._encoder.profile.given(rows)
        request = request_moves(rows.X, items, names, table.layout, profile, table.shares)
        # Each level's move takes in all the levels, so a wide category is averaged over fewer rows.
        most = max(_MOST_CELLS // int(table.layout.widths[np.concatenate(items)].max()) ** 2, 8)
        score = self._decomposed(rows.take(evenly_spaced(np.arange(rows.X.shape[0]), most)))[output]
        found = measure_effects(score, request.moves, given[request.items], coverage, outer)
        # A level's move takes in all the levels of its category, of which the last is redundant.
        moves = request.moves
        factors = self._report.confounding.of_columns(moves.columns)
        found[1:] += (np.maximum.reduceat(factors, offsets_of(moves.sizes)[:-1]) - 1) * (
            found[1:] - found[0]
        )
        return found, request.items, request.names

    def explain(self, X: ArrayLike) -> Bunch:
        """Return each column's contribution to each row's score, as `shap.Explanation` takes them.

        The score is what `predict` returns, or `decision_function` for classes.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)

        Returns
        -------
        Bunch
            `values` (n_rows, n_features) and `base_values` (n_rows,), each with a last axis for the
            class if there are more than two; `data`, the cells of X; and `feature_names`, as text.
            ``base_values + values.sum(axis=1)`` is the score, and the base is that of a typical
            training row.
        """
        values, scores = self._contributions(self._check_rows(X))
        values -= self._report.mean_contributions
        if values.shape[2] == 1:
            values, scores = values[..., 0], scores[:, 0]
        return Explanation(
            values=values,
            base_values=scores - values.sum(axis=1),
            data=given_cells(as_table(X), self._encoder.other_labels),
            feature_names=list(map(str, self._names())),
        )

    def _contributions(self, rows: Filled) -> tuple[Floats, Floats]:
        """Return them by the user's columns, and the scores. The last axis is the output."""
        layout, width = self._encoder.table.layout, rows.X.shape[1]
        typical = self._encoder.profile.given(rows).rows(width)
        # The score does not depend on the stratum, but it must be a known one.
        strata = layout.encoded(layout.strata)
        typical[:, strata] = rows.observed(np.zeros(1, dtype=np.int64), strata)
        missing = None if rows.missing is None else rows.missing.toarray()
        scores = self._decomposed(rows)
        found = np.empty((rows.X.shape[0], layout.n_features, len(scores)))
        for output, pair in enumerate(zip(scores, self._decomposed(Filled(typical)), strict=True)):
            found[..., output] = layout.gathered(contributions(*pair, missing)[:, :width].T).T
        return found, np.column_stack([score.values for score in scores])

    def _keep_summaries(
        self, filled: Filled, weights: Floats, coef: Floats, asinh: AsinhParameters | None = None
    ) -> None:
        """Keep a plain model's typical row and credible sets."""
        layout, used = self._encoder.table.layout, np.flatnonzero(coef)
        self._encoder.profile = Profile.of(filled, used[used < layout.n_values], weights, asinh)
        sample = self._as_new(filled, population_sample(weights))
        self._report.findings = self._find(sample, sets_only=True)

    def _as_new(self, filled: Filled, rows: Ints) -> Filled:
        """Return some training rows, with their gaps filled as those of new rows are."""
        table, X = self._encoder.table, filled.X
        X = X if np.array_equal(rows, np.arange(X.shape[0])) else X[rows]
        return table.refilled(X, table.layout.gaps(filled.missing, rows))

    def _find(self, rows: Filled, *, sets_only: bool = False) -> list[Findings]:
        """Return each output's credible sets and leading features, with their effects."""
        found, X = [], self._by_source(rows)
        positions = self._shown_names()
        for output, selection in enumerate(self._selections_by_output()):
            usual = USUAL_COVERAGE, USUAL_CORRELATION, [selection]
            named = self._sets_in(X, *usual) if X.shape[0] > 2 else []
            sets = [own.indices for own in named]
            inclusion = selection.inclusion(self.n_features_in_)
            others = leading_features(inclusion, sets, self._encoder.forced)[
                : 0 if sets_only else None
            ]
            items = [*sets, *others[:, None]]
            effects, numbers, names = self._measured(
                rows, output, items, np.arange(len(items)) < len(sets), positions
            )
            chances = selection.any_of(items, self.n_features_in_)
            lines = numbers, list(map(str, names)), effects
            found.append(Findings(items, len(sets), chances, *lines))
        return found

    def _shown_names(self) -> list[Any]:
        labels = fitted_labels(self)
        is_bare = labels is None or labels == list(range(len(labels)))
        return [f"x{j}" for j in range(self.n_features_in_)] if is_bare else self._names()


def population_sample(weights: Floats) -> Ints:
    """Return evenly spaced rows; or if the weights differ, draws in proportion to them."""
    if np.ptp(weights[weights > 0]) <= 1e-9 * weights.max():
        return evenly_spaced(np.flatnonzero(weights), MOST_ROWS)
    count, totals = min(3 * int(np.count_nonzero(weights)), MOST_ROWS), np.cumsum(weights)
    return np.searchsorted(totals, (np.arange(count) + 0.5) * (totals[-1] / count))
