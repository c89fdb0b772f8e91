"""The stacked ensemble for any number of classes."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from ebpredict._data import parameters
from ebpredict._data.columns.gaps import Filled, Sensitivity
from ebpredict._data.parameters import PROBIT_DEFAULTS, Seed, interval_levels
from ebpredict._data.rows.folds import Folds
from ebpredict._data.targets.classes import check_order, find_class
from ebpredict._ensemble import report
from ebpredict._ensemble.curves import curve_findings
from ebpredict._ensemble.predictors import Line
from ebpredict._explanation.score import Score
from ebpredict._numerics.arrays import Floats, Matrix
from ebpredict._outcomes.classification.fit import ClassificationFit
from ebpredict._outcomes.classification.model import ClassModel
from ebpredict._outcomes.classification.ordered import OrderedModel
from ebpredict._outcomes.classification.outcome import Classification
from ebpredict._outcomes.classification.terms import pooled_scores
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict.estimators._base import not_linear
from ebpredict.estimators._classification import Classifier, as_log_probabilities
from ebpredict.estimators._stacked import StackedEstimator
from ebpredict.estimators._summary import summarise_classifier_cv
from ebpredict.estimators.results import CredibleSet


class EmpiricalBayesClassifierCV(Classifier, StackedEstimator[ClassificationFit]):
    """A stacked ensemble for any number of classes, with intervals for its probabilities.

    `fit` stacks the learners of `EmpiricalBayesRegressorCV` (sparse, ridge and others) on each
    class's 0/1 indicator, and calibrates their out-of-fold predictions into probabilities. It then
    pools those with the probit posterior of `EmpiricalBayesClassifier`. The units of X do not
    matter.

    Parameters
    ----------
    cv : int, splitter or iterable of (train, test), default=5
        An integer gives that many shuffled, stratified folds. The rows of a group always stay
        together, and so do duplicates.
    class_weight : dict or "balanced", default=None
        A factor on each class's weight, by label; "balanced" gives all the same total. It moves
        the odds, and adds no evidence.
    linear : bool, default=False
        Do not transform or clip X, so that `decision_function` is exactly
        ``X @ coef_.T + intercept_``.
    always_include : sequence of int or str, or boolean mask, default=None
        Columns that are in every learner, with a linear effect.
    prior_weights : array-like of shape (n_features,) or dict, default=None
        As in `EmpiricalBayesRegressor`. A weight of 0 removes a feature from every learner.
    tol : float, default=0.012
        The Monte Carlo error of the probabilities at which sampling stops.
    n_jobs : int, default=None
        Folds, and then chains, run at once through joblib. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        Makes the folds and the fit reproducible.
    verbose : bool, default=False
        Show a progress bar on standard error.
    categorical_features : "auto", sequence of int or str, or boolean mask, default="auto"
        The columns that hold categories. "auto" takes those of text or of a categorical dtype. Name
        a column of numeric codes here to give each code its own effect.
    ordered : "auto", bool or sequence of labels, default="auto"
        The classes' order, as for grades or ratings. "auto" reads that of an ordered pandas
        Categorical or a polars Enum, and True otherwise takes the sorted labels. An ordinal model
        then joins the pool, with a weight that is learnt out of fold.
    n_draws : int or "auto", default="auto"
        The number of draws in each sampled learner's fit to all the rows, in place of sampling
        until `tol` is met. A warning about the sampling names a value to try.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that have some weight, sorted.
    cv_probabilities_ : ndarray of shape (n_samples, n_classes)
        Out-of-fold probabilities for the training rows; NaN for a row that no fold held out.
    class_inclusion_probabilities_ : ndarray of shape (n_classes, n_features)
        The probability that each feature helps to tell each class from the rest.
    inclusion_probabilities_ : ndarray of shape (n_features,)
        The largest of those over the classes.
    weights_ : ndarray of shape (n_learners,)
        The learners' stacking weights, which sum to 1. The last learner is the probit posterior.
    cv_results_ : dict
        A table for a DataFrame, with an entry for each learner: "model" (its name), "view" (its
        transform of X), "params", "weight", and the out-of-fold "mean_squared_error" and "r2".
        The errors are those of the classes' indicators. The names are explained in
        `EmpiricalBayesRegressorCV`.
    coef_ : ndarray of shape (n_classes, n_coefs), or (1, n_coefs) for two classes
        Available only with ``linear=True``.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        Available only with ``linear=True``.
    diagnostics_ : dict
        The sampler's diagnostics for the probit posterior with the largest Monte Carlo error, with
        the whole model's "mc_error"; and "cv_log_loss", "baseline_log_loss", "cv_gain_error",
        "cv_accuracy", "cv_auc", "cv_auc_error", "n_folds" and "notes".
    feature_importances_ : ndarray of shape (n_features,)
        The standard deviation of each column's contributions on the training rows, as a share.
    coef_names_ : ndarray of shape (n_coefs,)
        The name of each entry of `coef_`: a numeric column, or a level such as "sex=F".
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> import numpy as np
    >>> from ebpredict import EmpiricalBayesClassifierCV
    >>> rng = np.random.default_rng(0)
    >>> y = np.repeat(["A", "B", "C"], 30)
    >>> X = rng.normal(size=(90, 200))
    >>> X[y == "B", 4] += 3
    >>> model = EmpiricalBayesClassifierCV(random_state=0).fit(X, y)
    >>> [found.names for found in model.credible_sets(X, label="B")]
    [['x4']]
    >>> model.predict_set(X[:5], coverage=0.9).shape
    (5, 3)
    """

    # With metadata routing on, a Pipeline or a search forwards only what the estimator asks for.
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        *,
        cv: Any = 5,
        class_weight: dict[Any, float] | Literal["balanced"] | None = None,
        linear: bool = False,
        always_include: ArrayLike | None = None,
        prior_weights: ArrayLike | dict[Any, float] | None = None,
        tol: float = PROBIT_DEFAULTS["tol"],
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        categorical_features: ArrayLike | Literal["auto"] | None = "auto",
        ordered: Literal["auto"] | bool | ArrayLike = "auto",
        n_draws: int | Literal["auto"] = "auto",
    ) -> None:
        self.cv = cv
        self.class_weight = class_weight
        self.linear = linear
        self.always_include = always_include
        self.prior_weights = prior_weights
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.categorical_features = categorical_features
        self.ordered = ordered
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
        y : array-like of shape (n_samples,)
            Labels of any type.
        sample_weight : array-like of shape (n_samples,), default=None
            As in `EmpiricalBayesClassifier.fit`.
        groups : array-like of shape (n_samples,), default=None
            Labels of any hashable type, for rows that belong together, such as the samples of a
            patient. New rows are from new groups. The labels also go to `cv`.

        Returns
        -------
        self
        """
        return self._fit(X, y, sample_weight, groups)

    def _check_outcome(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, **metadata: Any
    ) -> Classification:
        labelled = self._check_training(X, y, sample_weight, groups)
        self._warn_of_rows(labelled)
        return Classification(
            labelled.data,
            labelled.account,
            self.classes_,
            labelled.shifts,
            is_weighted=sample_weight is not None or self.class_weight is not None,
            filled=labelled.filled,
            ranks=check_order(self.ordered, y, self.classes_, linear=bool(self.linear)),
        )

    def _adopt(self, fit: ClassificationFit, folds: Folds, outcome: Classification) -> None:
        model, link = fit.model, self._link
        self._components.ensembles, self._components.probits = [model.ensemble], model.probits
        link.classes, link.label_sets = model.link, fit.label_sets()
        if (ordered := model.ordered) is not None:
            self._components.ensembles.append(ordered.survival.ensemble)
            link.survival, link.ranks = ordered.survival.link, ordered.ranks
            link.order_weight = ordered.weight
        self._report.sentences = curve_findings(fit.ensembles)
        self._report.selections, inclusion = self._adopt_selections(fit.selections())
        shape = len(self.classes_), self.n_features_in_
        self.class_inclusion_probabilities_ = np.resize(inclusion, shape)
        self._keep_gap_noise(fit.gap_noise)
        rows = folds.sources[fit.held_out.rows]
        self.cv_probabilities_ = np.column_stack(
            [
                report.mean_by_row(rows, own, folds.n_given)
                for own in np.exp(fit.log_probabilities).T
            ]
        )
        if fit.task.is_linear:
            coefs, intercepts = fit.model.line()
            if len(self.classes_) == 2:
                coefs, intercepts = np.diff(coefs, axis=0), np.diff(intercepts)
            self._set_lines(coefs, intercepts)

    @property
    def coef_(self) -> Floats:
        coefs = np.array([line.coef for line in self._linear_part("coef_")])
        return self._for_user(self._of_values(coefs))

    @property
    def intercept_(self) -> Floats:
        return np.array([line.intercept for line in self._linear_part("intercept_")])

    def _linear_part(self, name: str) -> list[Line]:
        check_is_fitted(self)
        if not self._components.lines:
            raise not_linear(name)
        return self._components.lines

    def _shifts(self) -> Floats:
        return np.diff(self._model.shifts) if len(self.classes_) == 2 else self._model.shifts

    def _decomposed(self, rows: Filled) -> list[Score]:
        values, factors = self._scores_and_factors(rows)
        return self._checked(pooled_scores(self._model, rows.X, values, factors), factors)

    @property
    def _model(self) -> ClassModel:
        link, (ensemble, *others), ordered = self._link, self._components.ensembles, None
        if link.ranks is not None:
            survival = SurvivalModel(**vars(link.survival), ensemble=others[0])
            ordered = OrderedModel(survival, link.ranks, link.order_weight)
        probits = self._components.probits
        return ClassModel(**vars(link.classes), ensemble=ensemble, probits=probits, ordered=ordered)

    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self._model.steps, self._model.log_odds_stds, self._model.bends)

    def _scores(self, rows: Matrix) -> Floats:
        scores = self._model.scores(rows)
        return np.diff(scores)[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba_interval(self, X: ArrayLike, coverage: float = 0.95) -> Floats:
        """Return equal-tailed intervals for each row's true probabilities.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        coverage : float, default=0.95

        Returns
        -------
        ndarray of shape (n_rows, n_classes, 2), or (n_rows, 2) for ``classes_[1]`` of two
            The lower and upper ends.
        """
        rows, levels = self._check_rows(X), interval_levels(coverage)
        ends = self._model.log_odds_interval(rows.X, levels)
        return self._interval(rows, ends[:, 1] if len(self.classes_) == 2 else ends, levels[1])

    def predict_set(self, X: ArrayLike, coverage: float = 0.95) -> np.ndarray:
        """Return small sets of labels that contain the true one with probability `coverage`.

        That holds for the rows of each class, so a rare class is in many sets.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        coverage : float, default=0.95

        Returns
        -------
        boolean ndarray of shape (n_rows, n_classes)
            The most probable label is always in the set. Ordered classes give a run of neighbours.
        """
        probabilities = self.predict_proba(X)
        coverage = parameters.check_coverage(coverage)
        least = [rule.threshold(coverage, len(self.classes_)) for rule in self._link.label_sets]
        sets = probabilities >= np.array(least) * (1 - 1e-9)
        sets[np.arange(len(sets)), probabilities.argmax(axis=1)] = True
        if (ordered := self._model.ordered) is None:
            return sets
        places = np.where(sets, ordered.ranks, np.nan)
        first, last = (
            np.nanmin(places, axis=1, keepdims=True),
            np.nanmax(places, axis=1, keepdims=True),
        )
        return (first <= ordered.ranks) & (ordered.ranks <= last)

    def sample_predictive(
        self, X: ArrayLike, n_samples: int = 1000, random_state: Seed = None
    ) -> np.ndarray:
        """Simulate labels, of shape (n_rows, n_samples). A column is one joint draw."""
        rows = self._check_rows(X)
        count, rng = parameters.read_sampling(n_samples, random_state)
        logs = as_log_probabilities(self._decide(rows))
        return self.classes_[self._model.sample(rows.X, logs, count, rng)]

    def credible_sets(
        self, X: ArrayLike, coverage: float = 0.95, min_correlation: float = 0.5, label: Any = None
    ) -> list[CredibleSet]:
        """Find small sets of correlated features that very probably contain a class's marker.

        Parameters
        ----------
        X, coverage, min_correlation
            As in `EmpiricalBayesClassifier.credible_sets`.
        label : one of `classes_`, default=None
            The class to tell from the rest, by high values or by low. None is any class.

        Returns
        -------
        list of (indices, names, probability, min_correlation)
        """
        check_is_fitted(self)
        selections = self._report.selections
        if label is not None:
            selections = [selections[find_class(label, self.classes_) % len(selections)]]
        return self._credible_sets(X, coverage, min_correlation, selections)

    def summary(self) -> str:
        """Return a report on the fit, with tables of the learners and the leading features."""
        check_is_fitted(self)
        return summarise_classifier_cv(self)
