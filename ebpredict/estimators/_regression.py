"""The predictive methods of both regressors."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from ebpredict._data import parameters
from ebpredict._data.columns.features import check_training_features
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.frames import named_rows
from ebpredict._data.messages import warn
from ebpredict._data.parameters import Seed
from ebpredict._data.rows.metadata import check_new_precision, check_rows
from ebpredict._data.targets.numbers import check_response
from ebpredict._data.training import TrainingData
from ebpredict._mixture.predictive import Predictive, interval_tails, quantile_tails
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._posterior.gross_errors import find_gross_errors, find_totals
from ebpredict.estimators._explaining import Explaining


class Regressor(RegressorMixin, Explaining):
    """A subclass supplies the predictive mean and distribution of new rows."""

    # With metadata routing on, a Pipeline or a search forwards only what the estimator asks for.
    __metadata_request__fit: ClassVar = {"groups": True, "precision": True}
    __metadata_request__predict: ClassVar = {
        "return_std": True,
        "return_cov": True,
        "precision": True,
    }

    def _mean(self, rows: Filled, precisions: Floats | None) -> Floats:
        raise NotImplementedError

    def _distribution(self, rows: Filled) -> Predictive:
        raise NotImplementedError

    def _distribution_of_means(self, rows: Filled) -> Predictive:
        return self._distribution(rows)

    @property
    def _may_take_logs(self) -> bool:
        return False

    def _is_point_mass(self, y: Floats) -> np.ndarray:
        """Return where `log_predictive_density` is a log probability."""
        return np.zeros(len(y), dtype=bool)

    def _check_training(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, precision: Any
    ) -> tuple[TrainingData, Filled]:
        """Return the data, in which any gross errors have no weight. Start their probabilities."""
        features = check_training_features(self, X, y)
        rows = check_rows(X, features[0].shape[0], sample_weight, precision, groups)
        response = check_response(y, X)
        self.outlier_probabilities_ = np.zeros(len(response))

        def encoded() -> tuple[TrainingData, Filled]:
            sound = replace(rows, weights=rows.weights * (1 - self.outlier_probabilities_))
            return self._encode(X, features, response, sound, response[:, None])

        if parameters.check_switch("robust", self.robust) is not None:
            data, filled = encoded()
        else:
            totals = find_totals(*features, response, rows.weights)
            self._leave_out(totals, X, response, "the total of the other rows")
            data, filled = encoded()
            errors, doubtful = find_gross_errors(data, may_take_logs=self._may_take_logs)
            reason = "far beyond the other rows, with no feature to explain it"
            self._leave_out(doubtful, X, response, reason, is_sure=False)
            if self._leave_out(errors, X, response, reason):
                data, filled = encoded()
        return self._with_replicates_grouped(data), filled

    def _leave_out(
        self, rows: Ints, X: Any, y: Floats, reason: str, *, is_sure: bool = True
    ) -> bool:
        """Warn of any such rows, and return whether they are now marked as errors."""
        if not len(rows):
            return False
        found = f"{named_rows(rows, X)}, where y reaches {max(y[rows], key=abs):.6g}: {reason}."
        if is_left_out := is_sure and not self._is_papers:
            self.outlier_probabilities_[rows] = 1.0
            warn(f"Left out {found} Correct that; or if it is real, set robust=False.")
        else:
            warn(f"Check {found} If that is wrong, delete it; if it is real, set robust=False.")
        return is_left_out

    def _new_rows(self, X: ArrayLike, precision: ArrayLike | None) -> tuple[Filled, Floats | None]:
        rows = self._check_rows(X)
        return rows, check_new_precision(precision, X, rows.X.shape[0])

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        precision: ArrayLike | None = None,
    ) -> Floats | tuple[Floats, Floats]:
        """Return the mean of the predictive distribution.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        return_std : bool, default=False
            Also return the standard deviation of a new observation, noise included.
        return_cov : bool, default=False
            Also return the covariance of the new observations instead.
        precision : array-like of shape (n_rows,), default=None
            The rows' inverse noise variances, in the units given to `fit`. With None, each row has
            the training rows' mean noise variance.

        Returns
        -------
        mean : ndarray of shape (n_rows,)
        std : ndarray of shape (n_rows,), if `return_std`
        cov : ndarray of shape (n_rows, n_rows), if `return_cov`
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        rows, precisions = self._new_rows(X, precision)
        mean = self._mean(rows, precisions)
        if return_std:
            return mean, self._distribution(rows).standard_deviation(rows.X, precisions)
        if return_cov:
            return mean, self._distribution(rows).covariance(rows.X, precisions)
        return mean

    def predict_interval(
        self,
        X: ArrayLike,
        coverage: float = 0.95,
        kind: Literal["observation", "mean"] = "observation",
        *,
        precision: ArrayLike | None = None,
    ) -> Floats:
        """Return equal-tailed prediction intervals.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        coverage : float, default=0.95
            The probability within each interval.
        kind : {"observation", "mean"}, default="observation"
            Whether to cover a new observation, or its mean, which leaves out the noise.
        precision : array-like of shape (n_rows,), default=None
            The rows' inverse noise variances, in the units given to `fit`. With None, each row has
            the training rows' mean noise variance.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        rows, precisions = self._new_rows(X, precision)
        tails = interval_tails(parameters.check_coverage(coverage))
        if parameters.check_kind(kind) == "observation":
            return self._distribution(rows).quantiles(rows.X, tails, precisions)
        return self._distribution_of_means(rows).quantiles(rows.X, tails, precisions, noise=False)

    def predict_quantiles(
        self, X: ArrayLike, quantiles: ArrayLike, *, precision: ArrayLike | None = None
    ) -> Floats:
        """Return quantiles of each row's predictive distribution.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1, in any order.
        precision : array-like of shape (n_rows,), default=None
            The rows' inverse noise variances, in the units given to `fit`. With None, each row has
            the training rows' mean noise variance.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
        """
        rows, precisions = self._new_rows(X, precision)
        tails = quantile_tails(parameters.check_fractions("quantiles", quantiles))
        return self._distribution(rows).quantiles(rows.X, tails, precisions)

    def log_predictive_density(
        self, X: ArrayLike, y: ArrayLike, *, precision: ArrayLike | None = None
    ) -> Floats:
        """Return the log density of each response under its row's predictive distribution.

        For a count or a rating, or at a bound of y, this is a log probability.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        precision : array-like of shape (n_rows,), default=None
            The rows' inverse noise variances, in the units given to `fit`. With None, each row has
            the training rows' mean noise variance.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        rows, precisions = self._new_rows(X, precision)
        return self._distribution(rows).log_density(rows.X, check_response(y, X), precisions)

    def sample_predictive(
        self,
        X: ArrayLike,
        n_samples: int = 1000,
        random_state: Seed = None,
        *,
        precision: ArrayLike | None = None,
    ) -> Floats:
        """Simulate new observations, jointly for all rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        n_samples : int, default=1000
        random_state : int, RandomState or Generator, default=None
        precision : array-like of shape (n_rows,), default=None
            The rows' inverse noise variances, in the units given to `fit`. With None, each row has
            the training rows' mean noise variance.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            A column is one joint draw: its rows share one draw of the model's parameters.
        """
        rows, precisions = self._new_rows(X, precision)
        count, rng = parameters.read_sampling(n_samples, random_state)
        return self._distribution(rows).sample(rows.X, count, rng, precisions)
