"""The stacked ensemble for a numeric response."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import ParameterGrid
from sklearn.utils.validation import check_is_fitted

from ebpredict._data import parameters
from ebpredict._data.columns.gaps import Filled, Sensitivity
from ebpredict._data.parameters import Seed
from ebpredict._data.rows.folds import Folds
from ebpredict._data.targets.advice import warn_of_private_features, warn_of_two_values
from ebpredict._ensemble import report
from ebpredict._ensemble.predictors import Line
from ebpredict._explanation.score import Score, Term, gaussian_posterior
from ebpredict._numerics.arrays import Floats, matvec
from ebpredict._outcomes.regression.bounded import BoundedPredictive
from ebpredict._outcomes.regression.findings import findings
from ebpredict._outcomes.regression.fit import RegressionFit
from ebpredict._outcomes.regression.mixed import MixedPredictive
from ebpredict._outcomes.regression.outcome import Regression
from ebpredict._outcomes.regression.student import StudentPredictive
from ebpredict.estimators._base import not_linear
from ebpredict.estimators._regression import Regressor
from ebpredict.estimators._stacked import StackedEstimator
from ebpredict.estimators._summary import summarise_regressor_cv


class EmpiricalBayesRegressorCV(Regressor, StackedEstimator[RegressionFit]):
    """A stacked ensemble for regression with prediction intervals, for sparse or dense signals.

    `fit` cross-validates a few *learners*, such as `EmpiricalBayesRegressor` with a ridge term,
    the lasso and Gaussian processes, on X and on an asinh transform of X. It learns their stacking
    weights from the out-of-fold predictions, and calibrates the intervals on the same predictions.
    The units of X and y do not matter.

    Parameters
    ----------
    cv : int, splitter or iterable of (train, test), default=5
        An integer gives that many shuffled folds, or consecutive ones if the rows are a series.
        Shuffled folds keep each group together; any others are used as they are.
    param_grid : dict or list of dicts, default=None
        A grid over the parameters of `EmpiricalBayesRegressor`, whose points replace the built-in
        learners.
    linear : bool, default=False
        Do not transform or clip X, so that predictions are exactly ``X @ coef_ + intercept_``.
        With another `response_scale`, that formula predicts the transformed y, which `summary`
        states.
    response_scale : {"auto", "linear", "log", "count"}, default="auto"
        The scale on which the learners fit y. "log" is for a skewed response that is not negative,
        and may have ties at a lower bound, such as a detection limit. "count" also gives whole
        numbers for quantiles and draws, and probabilities for densities. "auto" chooses by
        cross-validation, but stays linear with `linear`, `precision` or no intercept.
    fit_intercept : bool, default=True
    always_include : sequence of int or str, or boolean mask, default=None
        Columns that are in every learner, with a linear effect.
    prior_weights : array-like of shape (n_features,) or dict, default=None
        As in `EmpiricalBayesRegressor`. A weight of 0 removes a feature from every learner.
    robust : bool or "auto", default="auto"
        As in `EmpiricalBayesRegressor`: "auto" leaves out only gross errors in y.
    tol : float, default=0.04
        The Monte Carlo error at which sampling stops, in predictive standard deviations.
    n_jobs : int, default=None
        Folds, and then chains, run at once through joblib. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        Makes the folds and the fit reproducible.
    verbose : bool, default=False
        Show a progress bar on standard error.
    categorical_features : "auto", sequence of int or str, or boolean mask, default="auto"
        The columns that hold categories. "auto" takes those of text or of a categorical dtype. Name
        a column of numeric codes here to give each code its own effect.
    bounds : (float or None, float or None), default=None
        The least and the greatest value that y can take, such as (0, 1) for a proportion. None
        is an open end. Without `bounds`, an extreme on which many rows are tied may be a bound.
    n_draws : int or "auto", default="auto"
        The number of draws in each sampled learner's fit to all the rows, in place of sampling
        until `tol` is met. A warning about the sampling names a value to try.

    Attributes
    ----------
    response_scale_ : {"linear", "log", "count", "bounded"}
        The scale that was used. "bounded" has an upper bound.
    weights_ : ndarray of shape (n_learners,)
        The learners' stacking weights, in the order of `cv_results_`. They sum to 1.
    cv_results_ : dict
        A table for a DataFrame, with an entry for each learner: "model" (its name), "view" (its
        transform of X), "params", "weight", and the out-of-fold "mean_squared_error" and "r2".
        The errors are on the scale that the learners fit. In "model", "background" means ridge,
        "focused background" adaptive ridge, and "curved background" a Gaussian process. In "view",
        "linear" means no transform, "guarded" clipped, "compressed" asinh, and "long tails" asinh
        of the long-tailed columns only.
    cv_predictions_ : ndarray of shape (n_samples,)
        Out-of-fold predictions for the training rows; NaN for a row that no fold held out.
    inclusion_probabilities_ : ndarray of shape (n_features,)
        The probability that each feature is selected, as a weighted mean over the learners that
        sample configurations.
    coef_ : ndarray of shape (n_coefs,)
        Available only with ``linear=True``.
    intercept_ : float
        Available only with ``linear=True``.
    group_share_ : float
        The intraclass correlation: the share of the noise variance that the rows of a group have in
        common; 0 with no groups.
    outlier_probabilities_ : ndarray of shape (n_samples,)
        The probability that each training response is an outlier; 1 for a gross error.
    diagnostics_ : dict
        The sampler's diagnostics for the sampled learner with the most weight, with the whole
        ensemble's "mc_error"; and "cv_r2", "cv_coverage", "n_folds" and "notes". "cv_r2_unflagged"
        and "cv_coverage_unflagged" leave out the rows that `robust` flags.
    feature_importances_ : ndarray of shape (n_features,)
        The standard deviation of each column's contributions on the training rows, as a share.
    coef_names_ : ndarray of shape (n_coefs,)
        The name of each entry of `coef_`: a numeric column, or a level such as "sex=F".
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> import numpy as np
    >>> from ebpredict import EmpiricalBayesRegressorCV
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.lognormal(sigma=2, size=(80, 100))
    >>> y = np.log1p(counts[:, 7]) + 0.3 * rng.normal(size=80)
    >>> model = EmpiricalBayesRegressorCV(random_state=0).fit(counts, y)
    >>> model.cv_results_["view"][model.weights_.argmax()]
    'compressed'
    >>> model.cv_interval().shape
    (80, 2)
    """

    def __init__(
        self,
        *,
        cv: Any = 5,
        param_grid: dict[str, Any] | list[dict[str, Any]] | None = None,
        linear: bool = False,
        response_scale: Literal["auto", "linear", "log", "count"] = "auto",
        fit_intercept: bool = True,
        always_include: ArrayLike | None = None,
        prior_weights: ArrayLike | dict[Any, float] | None = None,
        robust: bool | Literal["auto"] = "auto",
        tol: float = 0.04,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        categorical_features: ArrayLike | Literal["auto"] | None = "auto",
        bounds: tuple[float | None, float | None] | None = None,
        n_draws: int | Literal["auto"] = "auto",
    ) -> None:
        self.cv = cv
        self.param_grid = param_grid
        self.linear = linear
        self.response_scale = response_scale
        self.fit_intercept = fit_intercept
        self.always_include = always_include
        self.prior_weights = prior_weights
        self.robust = robust
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.categorical_features = categorical_features
        self.bounds = bounds
        self.n_draws = n_draws

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        precision: ArrayLike | None = None,
    ) -> Self:
        """Cross-validate and stack the learners. If this fails, the estimator stays as it was.

        The arguments are those of `EmpiricalBayesRegressor.fit`, and `groups` also goes to `cv`.
        But `sample_weight` holds sampling weights. They describe the population, and their scale
        does not matter unless the rows are a table of counts.
        """
        return self._fit(X, y, sample_weight, groups, precision=precision)

    @property
    def _is_papers(self) -> bool:
        points = ParameterGrid(self.param_grid or {})
        return all(point.get("sigma2", "auto") != "auto" for point in points)

    @property
    def _may_take_logs(self) -> bool:
        return self.response_scale != "linear" and not (
            self.linear and self.response_scale == "auto"
        )

    def _check_outcome(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any
    ) -> Regression:
        robust = bool(parameters.check_switch("robust", self.robust))
        precision = metadata["precision"]
        data, filled = self._check_training(X, y, sample_weight, groups, precision)
        return Regression(
            data,
            self.response_scale,
            robust,
            self.param_grid,
            precision is not None,
            filled,
            self.bounds,
            X,
        )

    def _adopt(self, fit: RegressionFit, folds: Folds, outcome: Regression) -> None:
        task, held_out, n_rows = fit.task, fit.held_out, folds.n_given
        forced = np.concatenate([own.own_data(task.data).forced for own in task.learners])
        self._encoder.forced = np.unique(self._encoder.table.layout.sources[forced]).tolist()
        self._report.selections, _ = self._adopt_selections(fit.selections())
        self._components.ensembles, self._link.scales = map(list, zip(*fit.scales(), strict=True))
        self._report.held_out = held_out
        self._keep_gap_noise(fit.gap_noise)
        self.response_scale_ = "linear" if held_out.scale is None else held_out.scale.name
        self.cv_predictions_ = report.mean_by_row(held_out.rows, held_out.predictions(), n_rows)
        self.group_share_ = fit.icc()
        self.outlier_probabilities_ += report.outlier_probabilities(fit.ensemble)[:n_rows]
        self._report.sentences = findings(fit, self.cv_results_)
        if fit.noise is not None:
            self._report_noise(fit.noise, task.data, fit.stacked.means(task.data.X)[:, 0])
        self._components.lines = [fit.line()] if task.is_linear else []
        warn_of_two_values(task.data)
        inclusion = fit.selection.inclusion(task.data.X.shape[1])
        warn_of_private_features(outcome.data, inclusion, outcome.given)

    @property
    def coef_(self) -> Floats:
        return self._for_user(self._of_values(self._linear_part("coef_").coef))

    @property
    def intercept_(self) -> float:
        return self._linear_part("intercept_").intercept

    def _linear_part(self, name: str) -> Line:
        check_is_fitted(self)
        if not self._components.lines:
            raise not_linear(name)
        return self._components.lines[0]

    def cv_interval(self, coverage: float = 0.95) -> Floats:
        """Return out-of-fold prediction intervals for the training rows.

        Parameters
        ----------
        coverage : float, default=0.95

        Returns
        -------
        ndarray of shape (n_samples, 2)
            NaN for a row that no fold held out; the mean of its intervals if several did.
        """
        check_is_fitted(self)
        ends, n_rows = (
            self._report.held_out.intervals(parameters.check_coverage(coverage)),
            len(self.cv_predictions_),
        )
        return np.column_stack(
            [report.mean_by_row(self._report.held_out.rows, end, n_rows) for end in ends.T]
        )

    def summary(self) -> str:
        """Return a report on the fit, with tables of the learners and the leading features."""
        check_is_fitted(self)
        return summarise_regressor_cv(self)

    def _mean(self, rows: Filled, precisions: Floats | None) -> Floats:
        if self.response_scale_ != "linear":
            # A wild value widens the interval, which on a log scale would also ruin the mean.
            return self._distribution(rows, with_doubt=False).mean(rows.X, precisions)
        if lines := self._components.lines:
            return matvec(rows.X, lines[0].coef) + lines[0].intercept
        return self._components.ensembles[0].means(rows.X)[:, 0]

    def _is_point_mass(self, y: Floats) -> np.ndarray:
        if (scale := self._link.scales[0].scale) is None:
            return super()._is_point_mass(y)
        return scale.is_point_mass(y)

    def _distribution(
        self, rows: Filled, *, with_doubt: bool = True
    ) -> StudentPredictive | BoundedPredictive | MixedPredictive:
        weights, parts = zip(*self._parts(rows, with_doubt=with_doubt), strict=True)
        return parts[0] if len(parts) == 1 else MixedPredictive(list(parts), np.array(weights))

    def _parts(self, rows: Filled, *, with_doubt: bool = False) -> list[tuple[float, Any]]:
        """Return each component's weight, and its distribution for these rows."""
        parts = []
        for ensemble, link in zip(self._components.ensembles, self._link.scales, strict=True):
            widening = link.gaps.widening(rows.gaps, ensemble.sensitivity)
            if with_doubt:
                widening = self._beyond_range(widening, rows, ensemble.sensitivity)
            if (terms := link.noise) is not None:
                means = ensemble.means(rows.X)[:, 0] if terms.uses_mean else 0.0
                widening = terms.in_widening(widening, rows, means)
            parts += [(w, part.widened(widening)) for w, part in link.predictives(ensemble)]
        return parts

    def _decomposed(self, rows: Filled) -> list[Score]:
        terms = [
            Term(part.encoded.stacked.parts(0), part.link(rows.X, None), weight)
            for weight, part in self._parts(rows)
        ]
        posterior = gaussian_posterior(rows.X, self._components.ensembles[0].posteriors())
        score = Score(rows.X, self._mean(rows, None), terms, posterior)
        if any(link.noise and link.scale for link in self._link.scales):
            # On a curved scale, a column also moves the mean through the noise.
            score = score._replace(
                exact=lambda some, X: self._mean(rows.take(some)._replace(X=X), None)
            )
        return [score]

    def _sensitivity(self) -> Sensitivity:
        return self._components.ensembles[0].sensitivity
