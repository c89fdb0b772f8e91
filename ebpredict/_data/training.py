"""The validated training data that every fit receives."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.options import check_columns, check_prior_weights
from ebpredict._data.parameters import check_flag
from ebpredict._data.rows.metadata import Rows
from ebpredict._numerics.arrays import Floats, Ints, Matrix


class SharedLoadings(NamedTuple):
    """The leading components of the factor model, as the learners use them."""

    columns: Ints  # of X
    loadings: Floats  # (columns, components), for standardised columns
    overfit: float  # the share of the components' variance in the training rows that new rows lack
    n_rows: int  # those training rows may be a sample of all
    # For the factor model: its margins, those rows, their held-out T² and Q, and Q's columns.
    margins: Any = None
    rows: Any = None
    distances: Any = None
    is_counted: Any = None

    @classmethod
    def none(cls) -> "SharedLoadings":
        return cls(np.empty(0, dtype=np.int64), np.empty((0, 0)), 0.0, 0)


@dataclass(frozen=True)
class CategoryTerms:
    """The categories that are in the model as a whole, each with a random effect of its levels."""

    # Each one's columns, and the prior covariance of their effects over the noise's variance.
    priors: list[tuple[Ints, Floats]] = field(default_factory=list)
    # For each place in the model, the columns that could fill it, and their chances by response.
    rivals: list[tuple[Ints, Floats]] = field(default_factory=list)

    def among(self, candidates: Ints) -> tuple[Ints, Floats]:
        """Return those of the columns that are candidates, and a root of their covariance."""
        columns, roots = [candidates[:0]], [np.empty((0, 0))]
        for own, covariance in self.priors:
            kept = np.isin(own, candidates)
            eigenvalues, axes = np.linalg.eigh(covariance[np.ix_(kept, kept)])
            columns.append(own[kept])
            roots.append(axes * np.sqrt(eigenvalues.clip(0)))
        return np.concatenate(columns), linalg.block_diag(*roots)

    def chances(self, response: int, candidates: Ints) -> list[tuple[Ints, Floats]]:
        return [(own, each[response] * np.isin(own, candidates)) for own, each in self.rivals]


@dataclass(frozen=True)
class TrainingData:
    """X and y, with what the user said about their rows and columns."""

    X: Matrix
    y: Floats
    rows: Rows
    fit_intercept: bool
    forced: Ints  # the columns in `always_include`
    prior_weights: Floats
    given_labels: list[Any] | None  # of the user's columns, if they had any
    layout: Layout | None = None  # None if X is the user's own columns
    short_tailed: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))  # if known
    loadings: SharedLoadings = field(default_factory=SharedLoadings.none)
    # Candidates that predict a forced column. They are transformed as candidates, and then forced.
    confounders: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    terms: CategoryTerms = field(default_factory=CategoryTerms)

    @classmethod
    def from_options(
        cls,
        X: Matrix,
        y: Floats,
        rows: Rows,
        labels: list[Any] | None,
        fit_intercept: Any = True,
        always_include: Any = None,
        prior_weights: Any = None,
    ) -> "TrainingData":
        return cls(
            X,
            y,
            rows,
            check_flag("fit_intercept", fit_intercept),
            check_columns("always_include", always_include, X.shape[1], labels),
            check_prior_weights(prior_weights, X.shape[1], labels),
            labels,
        )

    def encoded(self, X: Matrix, layout: Layout | None) -> "TrainingData":
        """Return the data with the encoded X, and the options for the user's columns spread out."""
        if layout is None or layout.is_trivial:
            return replace(self, X=X, layout=layout)
        forced, prior_weights = (
            layout.encoded(self.forced),
            layout.prior_weights(self.prior_weights),
        )
        return replace(self, X=X, forced=forced, prior_weights=prior_weights, layout=layout)

    def with_options(self, **options: Any) -> "TrainingData":
        """Return the data with other values of the options of `from_options`, or their defaults."""
        width = self.X.shape[1] if self.layout is None else self.layout.n_features
        given = self.from_options(
            np.empty((0, width)), self.y, self.rows, self.given_labels, **options
        )
        return given.encoded(self.X, self.layout)

    @property
    def labels(self) -> list[Any] | None:
        """What to call each column of X in a message."""
        return self.given_labels if self.layout is None else self.layout.labels(self.given_labels)

    @property
    def candidates(self) -> Ints:
        """The columns that may be selected: those with a positive prior weight and not forced."""
        allowed = self.prior_weights > 0
        allowed[self.forced] = False
        return np.flatnonzero(allowed)

    @property
    def fixed(self) -> Ints:
        """The columns that are in every model: the forced ones, and then their confounders."""
        is_allowed = np.isin(self.confounders, self.candidates)
        return np.append(self.forced, self.confounders[is_allowed])

    def with_weights(self, weights: Floats) -> "TrainingData":
        return replace(self, rows=replace(self.rows, weights=weights))

    def without(self, features: Ints) -> "TrainingData":
        """Return the data with these features excluded from selection. X keeps its columns."""
        prior_weights = self.prior_weights.copy()
        prior_weights[features] = 0.0
        return replace(self, prior_weights=prior_weights)
