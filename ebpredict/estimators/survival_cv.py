"""The stacked ensemble for right-censored times."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._censoring.concordance import pair_sums
from ebpredict._data import parameters
from ebpredict._data.columns.features import check_training_features
from ebpredict._data.columns.gaps import Filled, Sensitivity
from ebpredict._data.messages import warn
from ebpredict._data.parameters import Seed
from ebpredict._data.rows.folds import Folds
from ebpredict._data.rows.metadata import check_rows, check_score_weights
from ebpredict._data.targets.times import check_follow_up, check_times
from ebpredict._ensemble import report
from ebpredict._ensemble.curves import curve_findings
from ebpredict._explanation.score import Score
from ebpredict._numerics.arrays import Floats
from ebpredict._outcomes.regression.findings import lost_features_findings
from ebpredict._outcomes.survival.fit import SurvivalFit
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict._outcomes.survival.outcome import Survival, rough_scores
from ebpredict._outcomes.survival.strata import Strata
from ebpredict.estimators._base import not_linear
from ebpredict.estimators._stacked import StackedEstimator
from ebpredict.estimators._summary import summarise_survival


class EmpiricalBayesSurvivalCV(StackedEstimator[SurvivalFit]):
    """A stacked ensemble for right-censored times, which gives survival curves with intervals.

    `fit` turns the times into normal scores through the Kaplan-Meier curve, and stacks the learners
    of `EmpiricalBayesRegressorCV` (sparse, ridge and others) on those. It then calibrates their
    out-of-fold predictions into survival curves. The units of X do not matter, and only the order
    of the times is used.

    Parameters
    ----------
    cv : int, splitter or iterable of (train, test), default=5
        An integer gives that many shuffled folds, stratified by event. A splitter gets the event
        flags as its y. Shuffled folds keep each group together.
    linear : bool, default=False
        Do not transform or clip X, so that the risk is linear in X.
    always_include : sequence of int or str, or boolean mask, default=None
        Columns that are in every learner, with a linear effect, such as age and stage.
    prior_weights : array-like of shape (n_features,) or dict, default=None
        As in `EmpiricalBayesRegressor`. A weight of 0 removes a feature from every learner.
    tol : float, default=0.04
        The Monte Carlo error at which sampling stops, in predictive standard deviations of the
        normal score.
    n_jobs : int, default=None
        Folds, and then chains, run at once through joblib. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        Makes the folds and the fit reproducible.
    verbose : bool, default=False
        Show a progress bar on standard error.
    strata : str or int, default=None
        The label or position of one column of X. Each of its values, such as a study's centres,
        gets its own baseline curve, and features are judged within those strata.
    categorical_features : "auto", sequence of int or str, or boolean mask, default="auto"
        The columns that hold categories. "auto" takes those of text or of a categorical dtype. Name
        a column of numeric codes here to give each code its own effect.
    n_draws : int or "auto", default="auto"
        The number of draws in each sampled learner's fit to all the rows, in place of sampling
        until `tol` is met. A warning about the sampling names a value to try.

    Attributes
    ----------
    unique_times_ : ndarray of shape (n_times,)
        The training times, sorted; in days if they were timedeltas. The last ends the follow-up.
    cv_predictions_ : ndarray of shape (n_samples,)
        Out-of-fold risks for the training rows; NaN for a row that no fold held out.
    inclusion_probabilities_ : ndarray of shape (n_features,)
        The probability that each feature is selected, as a weighted mean over the learners that
        sample configurations.
    weights_ : ndarray of shape (n_learners,)
        The learners' stacking weights, in the order of `cv_results_`. They sum to 1.
    cv_results_ : dict
        A table for a DataFrame, with an entry for each learner: "model" (its name), "view" (its
        transform of X), "params", "weight", and the out-of-fold "mean_squared_error" and "r2".
        The errors are those of the normal scores. The names are explained in
        `EmpiricalBayesRegressorCV`.
    coef_ : ndarray of shape (n_coefs,)
        Only with ``linear=True``, under which the risk is exactly ``X @ coef_ + intercept_``.
    intercept_ : float
        Only with ``linear=True``.
    diagnostics_ : dict
        The sampler's diagnostics for the sampled learner with the most weight, with the whole
        ensemble's "mc_error"; and "cv_concordance", "cv_concordance_error", "cv_gain",
        "cv_gain_error", "n_events", "n_folds" and "notes". The gain in concordance is over the
        columns of `always_include` alone, or over chance if there are none.
    feature_importances_ : ndarray of shape (n_features,)
        The standard deviation of each column's contributions on the training rows, as a share.
    coef_names_ : ndarray of shape (n_coefs,)
        The name of each entry of `coef_`: a numeric column, or a level such as "sex=F".
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> import numpy as np
    >>> from ebpredict import EmpiricalBayesSurvivalCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 200))
    >>> event, censor = rng.exponential(np.exp(-1.5 * X[:, 4])), rng.uniform(0, 5, size=100)
    >>> y = np.column_stack([np.minimum(event, censor), event <= censor])
    >>> model = EmpiricalBayesSurvivalCV(random_state=0).fit(X, y)
    >>> [found.names for found in model.credible_sets(X)]
    [['x4']]
    >>> model.predict_survival_interval(X[:5], times=[1, 2, 3]).shape
    (5, 3, 2)
    """

    # With metadata routing on, a Pipeline or a search forwards only what the estimator asks for.
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        *,
        cv: Any = 5,
        linear: bool = False,
        always_include: ArrayLike | None = None,
        prior_weights: ArrayLike | dict[Any, float] | None = None,
        tol: float = 0.04,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        strata: Any = None,
        categorical_features: ArrayLike | Literal["auto"] | None = "auto",
        n_draws: int | Literal["auto"] = "auto",
    ) -> None:
        self.cv = cv
        self.linear = linear
        self.always_include = always_include
        self.prior_weights = prior_weights
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.strata = strata
        self.categorical_features = categorical_features
        self.n_draws = n_draws

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Cross-validate and stack the learners. If this fails, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : record array of two fields, or array-like of shape (n_samples, 2)
            A time and an event flag, in either order. The flag is true, or 1, where the event was
            seen, and false, or 0, where the row was censored. Timedeltas are read as days.
        sample_weight, groups : array-like of shape (n_samples,), default=None
            As in `EmpiricalBayesRegressorCV.fit`. The weights are sampling weights, of any scale.

        Returns
        -------
        self
        """
        return self._fit(X, y, sample_weight, groups)

    def _check_outcome(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any
    ) -> Survival:
        features = check_training_features(self, X, y)
        n_rows = features[0].shape[0]
        rows = check_rows(X, n_rows, sample_weight, None, groups)
        follow_up = check_follow_up(y, X, n_rows)
        if not follow_up.events[rows.present].any():
            raise ValueError(
                "y has no events: every row that has weight is censored, so nothing shows who "
                "fails first. The flag must be 1, or true, where the event was seen."
            )
        scores = rough_scores(follow_up, rows.weights)
        data, filled = self._encode(X, features, follow_up.times, rows, scores[:, None])
        data, layout = self._with_replicates_grouped(data), self._encoder.table.layout
        return Survival(data, follow_up, Strata.of(data, layout.encoded(layout.strata)), filled)

    def _adopt(self, fit: SurvivalFit, folds: Folds, outcome: Survival) -> None:
        self._components.ensembles = [fit.model.ensemble]
        self._link.survival, self._link.in_days = fit.model.link, fit.follow_up.in_days
        self._report.selections, _ = self._adopt_selections(fit.selections())
        self._keep_gap_noise(fit.regression.gap_noise)
        curves = curve_findings([fit.regression.ensemble])
        self._report.sentences = curves + lost_features_findings(fit.regression)
        self.unique_times_ = fit.model.times.copy()
        rows = fit.regression.held_out.rows
        self.cv_predictions_ = report.mean_by_row(rows, fit.risks, folds.n_given)
        self._components.lines = [fit.regression.line()] if fit.task.is_linear else []

    @property
    def _model(self) -> SurvivalModel:
        return SurvivalModel(**vars(self._link.survival), ensemble=self._components.ensembles[0])

    @property
    def coef_(self) -> Floats:
        return self._for_user(self._risk_line("coef_")[0])

    @property
    def intercept_(self) -> float:
        return self._risk_line("intercept_")[1]

    def _risk_line(self, name: str) -> tuple[Floats, float]:
        check_is_fitted(self)
        if not self._components.lines:
            raise not_linear(name)
        return self._model.line(self._encoder.table.layout.n_values)

    def predict(self, X: ArrayLike) -> Floats:
        """Return risks, of shape (n_rows,): higher for earlier events, and about 0 on average.

        With `strata`, a risk leaves out its stratum's baseline, so compare risks within a stratum.
        """
        rows = self._check_rows(X).X
        return self._model.risks(rows)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Harrell's concordance: the share of comparable pairs that are ranked right.

        With `strata`, only pairs within a stratum are comparable.
        """
        rows = self._check_rows(X).X
        risks, codes = self._model.risks(rows), self._model.strata.codes(rows)
        follow_up = check_follow_up(y, X, len(risks))
        weights = check_score_weights(sample_weight, X, len(risks))
        right, pairs = pair_sums(follow_up, risks, weights, codes).sum(axis=1)
        if not pairs:
            warn("No row of y outlives another's event, so the concordance is NaN.")
        return float(right / pairs) if pairs else np.nan

    def predict_survival(self, X: ArrayLike, times: ArrayLike) -> Floats:
        """Return each row's probability of no event up to each time, that time included.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        times : array-like of shape (n_times,)
            In the unit of y. If y held timedeltas, these are timedeltas or numbers of days.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
            NaN, with a warning, for a time beyond the last follow-up.
        """
        rows = self._check_rows(X)
        read, known = self._read_times(times)
        return np.exp(self._log_survival(rows, read)) * known

    def predict_survival_interval(
        self, X: ArrayLike, times: ArrayLike, coverage: float = 0.95
    ) -> Floats:
        """Return pointwise intervals for each row's true probability of survival.

        Parameters
        ----------
        X, times
            As in `predict_survival`.
        coverage : float, default=0.95

        Returns
        -------
        ndarray of shape (n_rows, n_times, 2)
            The lower and upper ends.
        """
        rows, levels = self._check_rows(X), parameters.interval_levels(coverage)
        read, known = self._read_times(times)
        return (
            self._model.survival_interval(rows.X, self._widening(rows), read, levels)
            * known[:, None]
        )

    def predict_survival_function(self, X: ArrayLike, return_array: bool = False) -> np.ndarray:
        """Return each row's survival curve, as scikit-survival's estimators do.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        return_array : bool, default=False
            Return the values at `unique_times_` in place of functions.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, n_times) with `return_array`
            Step functions of time, with the attributes `x`, `y`, `a`, `b` and `domain`.
        """
        rows = self._check_rows(X)
        return self._curves(np.exp(self._log_survival(rows, self.unique_times_)), 1.0, return_array)

    def predict_cumulative_hazard_function(
        self, X: ArrayLike, return_array: bool = False
    ) -> np.ndarray:
        """Return minus the logarithm of each curve of `predict_survival_function`, in its form."""
        rows = self._check_rows(X)
        return self._curves(0.0 - self._log_survival(rows, self.unique_times_), 0.0, return_array)

    def _curves(self, values: Floats, start: float, return_array: bool) -> np.ndarray:
        if parameters.check_flag("return_array", return_array):
            return values
        return np.array(
            [_Curve(self.unique_times_, own, self._link.in_days, _start=start) for own in values]
        )

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Floats:
        """Return quantiles of each row's event time; 0.5 gives the median survival time.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1, in any order.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            Infinity stands for any time beyond the follow-up.
        """
        rows, levels = self._check_rows(X), parameters.check_fractions("quantiles", quantiles)
        probits = np.tile(ndtri(levels), (rows.X.shape[0], 1))
        return self._model.times_at(rows.X, self._widening(rows), probits)

    def sample_predictive(
        self, X: ArrayLike, n_samples: int = 1000, random_state: Seed = None
    ) -> Floats:
        """Simulate event times, of shape (n_rows, n_samples). A column is one joint draw.

        Infinity stands for any time beyond the follow-up.
        """
        rows = self._check_rows(X)
        count, rng = parameters.read_sampling(n_samples, random_state)
        return self._model.sample(rows.X, self._widening(rows), count, rng)

    def summary(self) -> str:
        """Return a report on the fit, with tables of the learners and the leading features."""
        check_is_fitted(self)
        return summarise_survival(self)

    def _log_survival(self, rows: Filled, times: Floats) -> Floats:
        return self._model.log_survival(rows.X, self._widening(rows), times)

    def _decomposed(self, rows: Filled) -> list[Score]:
        return [self._model.score(rows.X)]

    def _sensitivity(self) -> Sensitivity:
        return self._model.sensitivity

    def _read_times(self, times: ArrayLike) -> tuple[Floats, Floats]:
        return _read_times(times, self._model.times[-1], self._link.in_days)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


@dataclass(frozen=True, eq=False)
class _Curve:
    """The step function ``a * y[i] + b`` from the time ``x[i]`` on."""

    x: Floats
    y: Floats
    _in_days: bool = field(repr=False)
    a: float = 1.0
    b: float = 0.0
    _start: float = field(default=1.0, repr=False)  # the value before x[0]

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike) -> Floats:
        read, known = _read_times(times, self.x[-1], self._in_days)
        steps = np.append(self._start, self.y)[np.searchsorted(self.x, read, side="right")]
        found = (self.a * steps + self.b) * known
        return found if np.ndim(times) else found[0]

    def __eq__(self, other: object) -> bool:
        names = ("x", "y", "a", "b")
        return isinstance(other, _Curve) and all(
            np.array_equal(getattr(self, k), getattr(other, k)) for k in names
        )

    def __hash__(self) -> int:
        return hash(self.y.tobytes())


def _read_times(times: ArrayLike, last: float, in_days: bool) -> tuple[Floats, Floats]:
    """Return the checked times, and a factor for each: 1, or NaN beyond the follow-up."""
    read = check_times(times, in_days=in_days)
    if (beyond := read > last).any():
        warn(
            f"The follow-up ends at {last:g}{' days' * in_days}, and the data are silent on later "
            f"times such as {read[beyond][0]:g}. The survival there is NaN."
        )
    return read, np.where(beyond, np.nan, 1.0)
