"""What all the estimators share: all-or-nothing fits, checks on new rows, and saving."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._data.columns.drift import DriftCheck
from ebpredict._data.columns.features import check_new_features, fitted_labels
from ebpredict._data.columns.options import check_forced
from ebpredict._data.messages import warn
from ebpredict._data.parameters import check_correlation, check_coverage
from ebpredict._data.training import TrainingData
from ebpredict._mixture.credible_sets import find_credible_sets
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Matrix
from ebpredict._saving.state import decode, encode
from ebpredict.estimators.results import CredibleSet


class Estimator(BaseEstimator):
    _drift_check: DriftCheck | None
    _forced: list[int] | None

    def _remember(self, data: TrainingData) -> None:
        self._drift_check, self._forced = DriftCheck.of(data), data.forced.tolist()

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(self.__dict__)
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
            set.
        """
        check_is_fitted(self)
        return self._credible_sets(X, coverage, min_correlation, [self._selection()])

    def _credible_sets(
        self, X: ArrayLike, coverage: float, min_correlation: float, selections: list[Selection]
    ) -> list[CredibleSet]:
        """Return the selections' credible sets, except any that overlaps a likelier one."""
        rows = check_new_features(self, X)
        limits = check_coverage(coverage), check_correlation(min_correlation)
        if self._forced is None:
            # Older saved models did not record their forced columns.
            forced = check_forced(self.always_include, rows.shape[1], fitted_labels(self))
        else:
            forced = np.array(self._forced, dtype=np.int64)
        found = [
            each for own in selections for each in find_credible_sets(rows, own, forced, *limits)
        ]
        labels, sets, taken = fitted_labels(self), [], set[int]()
        for indices, *figures in sorted(found, key=lambda each: (-each[1], len(each[0]))):
            if taken.isdisjoint(indices):
                names = [f"x{j}" if labels is None else labels[j] for j in indices]
                sets.append(CredibleSet(indices, names, *figures))
                taken.update(indices)
        return sets

    def _selection(self) -> Selection:
        return Selection(self.configurations_, self.configuration_weights_)

    def _check_rows(self, X: ArrayLike) -> Matrix:
        check_is_fitted(self)
        rows = check_new_features(self, X)
        if (
            not self._warn_of_values(rows)
            and self._drift_check
            and self._drift_check.is_far_from(rows)
        ):
            warn(
                "Most rows of X lie far beyond the training range, taken over all their features, "
                "so the predictions rest on no evidence. Check that X has the units and the "
                "preprocessing of the training rows."
            )
        return rows

    def _warn_of_values(self, rows: Matrix) -> bool:
        """Warn if extreme values decide a prediction, and return whether a warning was given."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return encode(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A user's subclass is saved as the public class that it extends.
        public = next(k for k in type(self).__mro__ if k.__module__.startswith("ebpredict."))
        super().__setstate__(decode(state, public.__name__))


def not_linear(name: str) -> AttributeError:
    return AttributeError(
        f"This model has no {name}: it clips and transforms the features, so it is not "
        "linear in X. Fit it with linear=True, or read inclusion_probabilities_."
    )
