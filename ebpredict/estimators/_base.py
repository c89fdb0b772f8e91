"""What all the estimators share: all-or-nothing fits, checks on new rows, and saving."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._data.columns.features import (
    check_new_features,
    check_strata_are_known,
    fitted_labels,
)
from ebpredict._data.columns.gaps import Filled, Sensitivity, Widening
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.learning import learn_table
from ebpredict._data.columns.margins import Margins
from ebpredict._data.columns.principal_components import learn_factor_model
from ebpredict._data.columns.recoding import find_tick_boxes, recoded
from ebpredict._data.columns.text import refuse_row_numbers
from ebpredict._data.columns.typicality import Typicality
from ebpredict._data.messages import labelled, shown
from ebpredict._data.parameters import check_correlation, check_coverage
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.rows.near_duplicates import infer_groups
from ebpredict._data.training import SharedLoadings, TrainingData
from ebpredict._ensemble.extrapolation import Excess
from ebpredict._mixture.credible_sets import find_credible_sets
from ebpredict._mixture.selection import Selection
from ebpredict._model.confounding import Confounding, Study, find_confounders
from ebpredict._numerics.arrays import Floats, Ints, Matrix, evenly_spaced, matvec
from ebpredict._posterior.noise import GapNoise
from ebpredict._posterior.noise_terms import NoiseTerms
from ebpredict._records import Components, Encoder, Link, Report
from ebpredict._saving.state import decode, encode
from ebpredict.estimators._selectors import refuse_coefs_of_levels, refuse_shifted_options
from ebpredict.estimators.results import CredibleSet

# So many columns span a spectrum, and cost a sparse fit little.
_HELPERS = 1000


class Estimator(BaseEstimator):
    # The share of the model that is linear in a long-tailed column itself, and not in its asinh.
    _RAW_SHARE: ClassVar = 0.5

    _encoder: Encoder
    _components: Components
    _link: Link
    _report: Report

    def _encode(
        self, X: Any, features: tuple[Matrix, Layout], y: Floats, rows: Rows, responses: Floats
    ) -> tuple[TrainingData, Filled]:
        """Learn the table's encoding, and return the data that the models see, and their gaps.

        X is the user's own. `responses` is y as columns of numbers, which may show why cells are
        missing.
        """
        (values, layout), labels = features, fitted_labels(self)
        options = getattr(self, "fit_intercept", True), self.always_include, self.prior_weights
        given = TrainingData.from_options(values, y, rows, labels, *options)
        refuse_row_numbers(
            values, np.intersect1d(layout.numeric_features, given.candidates), labels
        )
        refuse_shifted_options(self)
        values, categories = layout.categories.among(values, rows.weights, layout.strata)
        boxes = find_tick_boxes(values, layout.numeric_features, rows.present)
        values = recoded(values, boxes)
        layout = replace(layout, categories=categories, recodings=layout.recodings + boxes)
        check_strata_are_known(values, layout.strata, labels, rows.weights > 0, X)
        is_used = self._used_columns(given, layout)
        raw_share = 1.0 if getattr(self, "linear", False) else self._RAW_SHARE
        self._encoder.table, filled = learn_table(
            values, layout, rows, responses, is_used, raw_share
        )
        self._encoder.forced = np.setdiff1d(given.forced, layout.strata).tolist()
        data = given.encoded(filled.X, self._encoder.table.layout)
        return replace(data, short_tailed=self._encoder.table.short_tailed), filled

    def _keep_gap_noise(self, noise: GapNoise | None) -> None:
        if noise is not None:
            layout = self._encoder.table.layout
            gains = noise.gains[: layout.n_values + len(layout.marked)]
            self._encoder.table = replace(self._encoder.table, gains=gains)

    def _report_noise(self, terms: NoiseTerms, data: TrainingData, means: Floats) -> None:
        """Say what the noise follows, and widen the intervals of coefficients for it."""
        self._report.actions.append(terms.sentence(data))
        factors = terms.of_coefs(data, means)[: self._encoder.table.layout.n_values]
        factors *= self._report.confounding.of_columns(np.arange(len(factors)))
        self._report.confounding = Confounding(np.flatnonzero(factors > 1), factors[factors > 1])

    @property
    def _is_papers(self) -> bool:
        """Whether the user chose one of the paper's models, to which nothing may be added."""
        return False

    def _with_replicates_grouped(
        self, data: TrainingData, *, are_classes: bool = False
    ) -> TrainingData:
        """Return the data with any replicates as groups, unless the user gave groups."""
        if data.rows.groups is not None or self._is_papers:
            return data
        if (groups := infer_groups(data, are_classes=are_classes)) is None:
            return data
        present = groups[data.rows.present]
        self._report.actions.append(
            f"The {len(present)} rows seem to be replicates of {len(np.unique(present))} "
            "specimens, which are treated as groups."
        )
        return replace(data, rows=replace(data.rows, groups=groups))

    def _adjusted(
        self,
        data: TrainingData,
        account: RowAccount,
        responses: Floats,
        missing: Matrix | None,
        most: float | None,
    ) -> Ints:
        """Return at most so many confounders of the forced columns, and keep any widening."""
        # Any later columns are the indicators of strata.
        treatments = data.forced[data.forced < self._encoder.table.layout.n_values]
        if not len(treatments) or self._is_papers:
            return treatments[:0]
        gaps = sparse.csr_array(data.X.shape) if missing is None else missing
        study = Study(account.counted(data), responses, gaps)
        if account.replicate_sets is not None:
            study = study.averaged(account.replicate_sets)
        found, self._report.confounding = find_confounders(study, treatments, most)
        labels, widened = self._encoded_labels(), self._report.confounding.columns
        if len(found):
            names = dict.fromkeys(shown(j if labels is None else labels[j]) for j in found)
            self._report.actions.append(
                f"The model is adjusted for what predicts a column of always_include: "
                f"{', '.join(names)}. That is no finding about y."
            )
        if len(widened):
            self._report.actions.append(
                f"The interval for {labelled('column', widened, labels)} is widened, as the "
                "features that predict it are too many to adjust for, or have gaps."
            )
        return found

    def _used_columns(self, data: TrainingData, layout: Layout) -> np.ndarray:
        """Return which of the user's columns a model may use."""
        # The points of a grid may have columns of their own.
        is_used = np.full(layout.n_features, getattr(self, "param_grid", None) is not None)
        used = np.append(data.candidates, data.forced)
        if data.layout is not None:
            used = layout.sources[used[used < layout.n_values]]
        is_used[used] = True
        is_used[layout.strata] = False
        return is_used

    def _learn_factor_model(
        self,
        data: TrainingData,
        filled: Filled,
        coef: Floats | None = None,
        needed: Ints | None = None,
    ) -> SharedLoadings:
        """Keep the factor model of the encoded columns.

        If a plain model's `coef` uses only some, or rests on a few `needed` ones, a sample of the
        others helps to fill their gaps.
        """
        table = self._encoder.table
        columns = table.layout.encoded(np.flatnonzero(self._used_columns(data, table.layout)))
        if coef is not None and filled.gaps is None:
            needed = np.flatnonzero(coef) if needed is None else needed
            columns = np.union1d(np.intersect1d(needed, columns), evenly_spaced(columns, _HELPERS))
            if np.delete(coef, columns).any():
                shares = data.rows.weights / data.rows.weights.sum()
                table = replace(table, means=matvec(filled.X.T, shares))
        fitted = None if coef is None else matvec(filled.X, coef)
        model, loadings = learn_factor_model(filled, columns, data.rows, fitted)
        self._encoder.table = replace(table, factor_model=model)
        return loadings

    def _adopt_selections(self, selections: list[Selection]) -> tuple[list[Selection], Floats]:
        """Return each response's selection and inclusion probabilities, by the user's columns."""
        layout = self._encoder.table.layout
        width = layout.n_values + len(layout.marked)
        self._report.gap_probabilities = np.max(
            [own.inclusion(width)[layout.n_values :] for own in selections], axis=0
        )
        selections = [own.by_source(layout) for own in selections]
        inclusion = np.array([own.inclusion(layout.n_features) for own in selections])
        self.inclusion_probabilities_ = inclusion.max(axis=0)
        return selections, inclusion

    @property
    def coef_names_(self) -> np.ndarray:
        check_is_fitted(self)
        names = self._encoder.table.layout.value_names(self._names())
        return np.fromiter(names, dtype=object, count=len(names))

    def _names(self) -> list[Any]:
        return fitted_labels(self) or [f"x{j}" for j in range(self.n_features_in_)]

    def _for_user(self, coef: Floats) -> Floats:
        """Return `coef_`, unless one of scikit-learn's selectors would misread it."""
        if self._encoder.table.layout.levels:
            refuse_coefs_of_levels()
        return coef

    def _of_values(self, coefs: Floats) -> Floats:
        """Drop the gap indicators from the last axis."""
        return coefs[..., : self._encoder.table.layout.n_values]

    def _encoded_labels(self) -> list[Any] | None:
        return self._encoder.table.layout.labels(fitted_labels(self))

    def _sensitivity(self) -> Sensitivity:
        raise NotImplementedError

    def _widening(self, rows: Filled) -> Widening:
        model = self._sensitivity()
        return self._beyond_range(self._link.gaps.widening(rows.gaps, model), rows, model)

    def _beyond_range(self, widening: Widening, rows: Filled, model: Sensitivity) -> Widening:
        """Return the widening with the variance of values beyond the training range added."""
        table = self._encoder.table
        if not self._link.doubts_trends or table.factor_model is None:
            return widening
        excess = Excess(table.factor_model.columns, table.factor_model.margins)
        forced = table.layout.encoded(np.array(self._encoder.forced, dtype=np.int64))
        return widening._replace(added=widening.added + excess.variances(rows.X, model, forced))

    def _learn_typicality(self, X: Matrix, shared: SharedLoadings) -> None:
        """Call this last, since it reads the fitted model."""
        profile, columns, margins = self._encoder.profile, shared.columns, shared.margins
        self._link.doubts_trends = not self._components.lines
        if self._components.lines:
            # A line follows a long tail all the way, so its values count as they are.
            columns, zeros = profile.columns, 0 * profile.sds
            margins = Margins(zeros, zeros, profile.centres, profile.sds, zeros, zeros, zeros)
        model, ends = self._sensitivity(), profile.rows(X.shape[1])
        sizes = model.steps(*ends)[columns]
        if model.bends is not None:
            sizes = np.hypot(sizes, np.sqrt(model.bends(*ends)[columns]))
        sizes = np.sum((sizes / (np.abs(sizes).max(initial=0.0) or 1.0)) ** 2, axis=1)
        self._encoder.typicality = Typicality.learn(X, shared, columns, margins, sizes)

    def typicality(self, X: ArrayLike) -> Floats:
        """Return each row's p-value for belonging with the training rows.

        It is the probability that a new row from the training population is at least as unusual,
        by its place among the columns' principal components, its distance from them, or its values
        in the columns that the model rests on. It does not look at y.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        rows, model = self._read(X), self._encoder.table.factor_model
        if self._encoder.typicality is None or model is None:
            raise ValueError(
                "This model is from before release 0.5.0. For typicality, fit it again."
            )
        return self._encoder.typicality.p_values(rows, model, np.arange(rows.X.shape[0]))

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Start a fit with empty records, and put back the old ones if it fails."""
        before = dict(self.__dict__)
        self._encoder, self._components = Encoder(), Components()
        self._link, self._report = Link(), Report()
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def credible_sets(
        self, X: ArrayLike, coverage: float = 0.95, min_correlation: float = 0.5
    ) -> list[CredibleSet]:
        """Find small sets of correlated features that very probably contain a selected one.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
            The rows in which to measure correlations; usually the training rows.
        coverage : float, default=0.95
            The least probability that a set contains at least one selected feature.
        min_correlation : float, default=0.5
            The least absolute correlation between two features of a set.

        Returns
        -------
        list of (indices, names, probability, min_correlation)
            Named tuples of disjoint sets, the most probable first. Within a set, the features are
            in decreasing order of inclusion probability. The columns of `always_include` are in no
            set. A set is built on some chains and grown until the others confirm it, so a longer
            run (`n_draws`) can give smaller sets, and more of them.
        """
        check_is_fitted(self)
        return self._credible_sets(X, coverage, min_correlation, [self._selection()])

    def _credible_sets(
        self, X: ArrayLike, coverage: float, min_correlation: float, selections: list[Selection]
    ) -> list[CredibleSet]:
        """Return the selections' credible sets, except any that overlaps a likelier one."""
        rows = self._by_source(self._read(X))
        limits = check_coverage(coverage), check_correlation(min_correlation)
        return self._sets_in(rows, *limits, selections)

    def _sets_in(
        self, rows: Matrix, coverage: float, min_correlation: float, selections: list[Selection]
    ) -> list[CredibleSet]:
        limits = np.array(self._encoder.forced, dtype=np.int64), coverage, min_correlation
        found = [each for one in selections for each in find_credible_sets(rows, one, *limits)]
        labels, sets, taken = self._names(), [], set[int]()
        found.sort(key=lambda each: (-each.probability, len(each.indices)))
        for indices, probability, correlation in found:
            if taken.isdisjoint(indices):
                sets.append(
                    CredibleSet(indices, [labels[j] for j in indices], probability, correlation)
                )
                taken.update(indices)
        return sets

    def _selection(self) -> Selection:
        return Selection(self.configurations_, self.configuration_weights_)

    def _by_source(self, rows: Filled) -> Matrix:
        """Return one column of numbers for each of the user's: for a category, its effect."""
        layout = self._encoder.table.layout
        if layout.is_trivial:
            return rows.X
        found, low = rows.X[:, layout.starts[:-1]], rows.X[0].copy()
        high, spans = low.copy(), layout.spans()
        for span in spans.values():
            low[span], high[span] = 0.0, 1.0
        steps = self._sensitivity().steps(low, high)
        for column, span in spans.items():
            found[:, column] = rows.X[:, span] @ steps[span, np.ptp(steps[span], axis=0).argmax()]
        return found

    def _read(self, X: ArrayLike) -> Filled:
        check_is_fitted(self)
        return self._encoder.table.encode(check_new_features(self, X, self._encoder.table.layout))

    def _check_rows(self, X: ArrayLike) -> Filled:
        rows = self._read(X)
        if (check := self._encoder.typicality) and (model := self._encoder.table.factor_model):
            check.warn_if_atypical(rows, model, X, self._encoded_labels())
        return rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return encode(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A user's subclass is saved as the public class that it extends.
        public = next(k for k in type(self).__mro__ if k.__module__.startswith("ebpredict."))
        attributes, finish = decode(state, public.__name__)
        super().__setstate__(attributes)
        finish(self)


def stored(estimator: Estimator, name: str) -> Any:
    """Return the fitted attribute behind a property of the same name."""
    check_is_fitted(estimator)
    if name not in vars(estimator):
        raise not_linear(name)
    return vars(estimator)[name]


def not_linear(name: str) -> AttributeError:
    return AttributeError(
        f"This model has no {name}: it clips and transforms the features, so it is not "
        "linear in X. Fit it with linear=True, or read inclusion_probabilities_."
    )
