"""What all the estimators share: all-or-nothing fits, checks on new rows, and saving."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._inputs.features import check_new_features
from ebpredict._numerics.arrays import Matrix
from ebpredict.estimators import _persistence


class Estimator(BaseEstimator):
    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(self.__dict__)
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _check_rows(self, X: ArrayLike) -> Matrix:
        check_is_fitted(self)
        return check_new_features(self, X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return _persistence.encode(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_persistence.decode(state))
