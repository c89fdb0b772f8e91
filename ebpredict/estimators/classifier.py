"""The classifier that samples one probit posterior, for two classes."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._data import parameters
from ebpredict._data.columns.gaps import Filled, Sensitivity
from ebpredict._data.columns.transforms import AsinhParameters, LongTailTransform
from ebpredict._data.messages import listed, warn
from ebpredict._data.parameters import PROBIT_DEFAULTS, Seed, Settings, interval_levels
from ebpredict._data.rows.duplicates import merged
from ebpredict._data.training import TrainingData
from ebpredict._explanation.score import Score
from ebpredict._mixture.probit import ONE_SD, ProbitDraws, relabelled
from ebpredict._mixture.without_rows import draws_without_rows
from ebpredict._model.categories import with_category_terms
from ebpredict._model.ridge import for_size
from ebpredict._numerics.arrays import Floats, Matrix, evenly_spaced
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.classification.terms import probit_score
from ebpredict._posterior.noise import learn_gap_noise
from ebpredict._posterior.probit import ProbitPosterior, fit_probits
from ebpredict._posterior.regression import averaged
from ebpredict.estimators._base import stored
from ebpredict.estimators._classification import Classifier
from ebpredict.estimators._summary import summarise_classifier

# One factor is fitted to the probabilities of at most so many rows.
_MOST_ROWS_FOR_LINE = 200


class EmpiricalBayesClassifier(Classifier):
    """Sparse probit regression for two classes, with credible intervals for probabilities.

    `fit` samples configurations, which are subsets of the features, by MCMC under a probit model.
    It has the regressor's prior on configurations, and by default a ridge term. The units of X do
    not matter. Use this single posterior to study features, or for an equation to export;
    the stacked ensemble `EmpiricalBayesClassifierCV` predicts better.

    Parameters
    ----------
    a : float, default=0.05
        Each feature divides a configuration's prior probability by ``c * p**a``. At least 0.
    c : float, default=2.0
        See `a`. Above 0. Larger values of either give smaller models.
    class_weight : dict or "balanced", default=None
        A factor on each class's weight, by label; "balanced" gives both the same total. It moves
        the odds, and adds no evidence.
    linear : bool, default=True
        Whether `decision_function` is exactly ``X @ coef_.T + intercept_``. False gives long-tailed
        columns an asinh transform, clips new values and averages the probabilities over the
        posterior. That predicts better, but there is then no `coef_`.
    fit_intercept : bool, default=True
    max_size : int, default=None
        The most features in a configuration, not counting `always_include`. None leaves it to the
        data.
    always_include : sequence of int or str, or boolean mask, default=None
        Columns that are in every model, by index or by name.
    prior_weights : array-like of shape (n_features,) or dict, default=None
        A factor on each feature's prior odds of inclusion; 0 rules a feature out.
    dense_background : bool, default=True
        Add the ridge term: a small Gaussian random effect for every feature, with a variance that
        is learnt from the data.
    n_draws : int or "auto", default="auto"
        Draws kept, over all chains. "auto" samples until the error is under `tol`.
    n_burnin : int or "auto", default="auto"
        Draws made and discarded first, over all chains.
    n_chains : int, default=4
    tol : float, default=0.012
        The Monte Carlo error of the probabilities at which ``n_draws="auto"`` stops.
    n_jobs : int, default=None
        Chains run at once, through joblib. It does not change the result.
    random_state : int, RandomState or Generator, default=None
    verbose : bool, default=False
        Show a progress bar on standard error.
    categorical_features : "auto", sequence of int or str, or boolean mask, default="auto"
        The columns that hold categories. "auto" takes those of text or of a categorical dtype. Name
        a column of numeric codes here to give each code its own effect.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    coef_ : ndarray of shape (1, n_coefs)
        The posterior mean coefficients, including the ridge term, as log odds of ``classes_[1]``.
        All are shrunk by one factor, so that the probabilities allow for their uncertainty.
        This and `intercept_` are available only with ``linear=True``.
    intercept_ : ndarray of shape (1,)
    inclusion_probabilities_ : ndarray of shape (n_features,)
        The posterior probability that each feature is selected, in the model with no ridge term.
    configurations_ : list of ndarray
        The distinct sampled configurations, as sorted column indices, the most probable first.
    configuration_weights_ : ndarray of shape (n_configurations,)
        Their posterior probabilities.
    diagnostics_ : dict
        As in `EmpiricalBayesRegressor`, but "mc_error" is a probability, and the trace "slab" (the
        prior variance g of a selected feature's effect) replaces "sigma2".
        "cluster_share" is 0, except in models that release 0.2.0 fitted.
    coef_names_ : ndarray of shape (n_coefs,)
        The name of each entry of `coef_`: a numeric column, or a level such as "sex=F".
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> import numpy as np
    >>> from ebpredict import EmpiricalBayesClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 300))
    >>> y = np.where(3 * X[:, 4] + rng.logistic(size=100) > 0, "ill", "well")
    >>> model = EmpiricalBayesClassifier(random_state=0).fit(X, y)
    >>> int(model.inclusion_probabilities_.argmax())
    4
    >>> model.predict_proba_interval(X[:5]).shape
    (5, 2)
    """

    _RAW_SHARE: ClassVar = 0.0

    def __init__(
        self,
        *,
        a: float = 0.05,
        c: float = PROBIT_DEFAULTS["c"],
        class_weight: dict[Any, float] | Literal["balanced"] | None = None,
        linear: bool = True,
        fit_intercept: bool = True,
        max_size: int | None = None,
        always_include: ArrayLike | None = None,
        prior_weights: ArrayLike | dict[Any, float] | None = None,
        dense_background: bool = True,
        n_draws: int | Literal["auto"] = "auto",
        n_burnin: int | Literal["auto"] = "auto",
        n_chains: int = 4,
        tol: float = PROBIT_DEFAULTS["tol"],
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        categorical_features: ArrayLike | Literal["auto"] | None = "auto",
    ) -> None:
        self.a = a
        self.c = c
        self.class_weight = class_weight
        self.linear = linear
        self.fit_intercept = fit_intercept
        self.max_size = max_size
        self.always_include = always_include
        self.prior_weights = prior_weights
        self.dense_background = dense_background
        self.n_draws = n_draws
        self.n_burnin = n_burnin
        self.n_chains = n_chains
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.categorical_features = categorical_features

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior. If this fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
            Two distinct labels, of any type.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights of any size; 2 is the same as repeating a row. In a contingency table
            they count in full. In wide data duplicates add no evidence, and a class's total weight
            shifts its odds.

        Returns
        -------
        self
        """
        with self._all_or_nothing():
            settings = Settings.of(self.__dict__)
            linear, verbose = (
                parameters.check_flag(name, getattr(self, name)) for name in ("linear", "verbose")
            )
            seed = parameters.seed_sequence(self.random_state)
            labelled = self._check_training(X, y, sample_weight, None)
            if len(self.classes_) > 2:
                raise ValueError(
                    "Only binary classification is supported. y has the "
                    f"{listed('label', self.classes_)}: use EmpiricalBayesClassifierCV, which "
                    "takes any number of classes."
                )
            data = labelled.account.counted(labelled.data)
            n_units = len(np.unique(labelled.account.units[data.rows.present]))
            settings = for_size(settings, n_units, len(data.candidates))
            self._warn_of_rows(labelled)
            study = data, labelled.account, data.y[None], labelled.filled.missing
            confounders = self._adjusted(*study, self.max_size)
            data, sets = replace(data, confounders=confounders), labelled.account.replicate_sets
            if (gaps := labelled.filled.gaps) is not None:
                noise = learn_gap_noise(
                    data, gaps, data.y[None], labelled.account, are_classes=True
                )
                data = noise.weighted(data)
                self._keep_gap_noise(noise)
            units = averaged(with_category_terms(data, data.y[None], settings, sets), sets)
            # Averaging replicates takes observations from a class, which must not change its odds.
            totals = [np.bincount(d.y.astype(np.int64), d.rows.weights) for d in (data, units)]
            shift = float(np.diff(labelled.shifts + np.log(totals[0] / totals[1]))[0])
            with Progress(verbose) as progress:
                asinh = None if linear else AsinhParameters.learn(data)
                transform = None if asinh is None else LongTailTransform.of(data, asinh)
                own = units if transform is None else replace(units, X=transform(units.X))
                (posterior,) = fit_probits(own, [1], settings, transform, seed.spawn(1), progress)
            coef = posterior.draws.mean_coefs()[0]
            loadings = self._learn_factor_model(data, labelled.filled, coef)
            self._components.probits = [
                draws_without_rows(posterior.draws, posterior.sample, loadings)
            ]
            self._adopt(posterior, data, shift, linear)
            self._keep_summaries(labelled.filled, labelled.data.rows.weights, coef, asinh)
            self._learn_typicality(labelled.filled.X, loadings)
            for problem in posterior.problems:
                warn(problem, ConvergenceWarning)
        return self

    def _adopt(
        self, posterior: ProbitPosterior, data: TrainingData, shift: float, linear: bool
    ) -> None:
        self._link.shift = shift
        for name in ("coef_", "intercept_"):
            self.__dict__.pop(name, None)
        if linear:
            distinct = merged(data)
            rows = evenly_spaced(np.arange(len(distinct.y)), _MOST_ROWS_FOR_LINE)
            factor = self._draws.line_factor(distinct.X[rows], distinct.rows.weights[rows])
            self._link.line_factor = factor
            coef, intercept = self._mean_line()
            self.__dict__.update(coef_=coef[None], intercept_=np.array([intercept]))
            self._set_lines(factor * self._draws.mean_coefs()[0][None], self.intercept_)
        (selection,), _ = self._adopt_selections([posterior.selection])
        self.configurations_, self.configuration_weights_ = selection.sets, selection.weights
        self.diagnostics_ = posterior.diagnostics | {"cluster_share": 0.0}

    @property
    def coef_(self) -> Floats:
        return self._for_user(stored(self, "coef_"))

    @property
    def intercept_(self) -> Floats:
        return stored(self, "intercept_")

    def _mean_line(self) -> tuple[Floats, float]:
        (coef, intercept), factor = self._draws.mean_coefs(), self._link.line_factor
        return factor * self._of_values(coef), factor * intercept + self._link.shift

    @property
    def _draws(self) -> ProbitDraws:
        return self._components.probits[0]

    def _scores(self, rows: Matrix) -> Floats:
        return self._draws.log_odds(rows) + self._link.shift

    def _shifts(self) -> float:
        return self._link.shift

    def _decomposed(self, rows: Filled) -> list[Score]:
        values, factors = self._scores_and_factors(rows)
        score = probit_score(self._draws, rows.X, values, self._link.line_factor * factors, 2)
        # An effect's interval also holds that of the true coefficient, which is not shrunk.
        return self._checked([score._replace(straight_slope=float(factors.mean()))], factors)

    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(
            lambda low, high: self._draws.steps(low, high)[:, None],
            lambda X: np.diff(self._draws.log_odds_quantiles(X, ONE_SD)) / 2,
        )

    def predict_proba_interval(self, X: ArrayLike, coverage: float = 0.95) -> Floats:
        """Return equal-tailed credible intervals for the true probability of ``classes_[1]``.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        coverage : float, default=0.95

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        rows, levels = self._check_rows(X), interval_levels(coverage)
        ends = self._draws.log_odds_quantiles(rows.X, levels) + self._link.shift
        return self._interval(rows, ends, levels[1])

    def sample_predictive(
        self, X: ArrayLike, n_samples: int = 1000, random_state: Seed = None
    ) -> np.ndarray:
        """Simulate labels, of shape (n_rows, n_samples). A column is one joint draw."""
        rows = self._check_rows(X)
        count, rng = parameters.read_sampling(n_samples, random_state)
        is_second = self._draws.sample_classes(rows.X, count, rng)
        drawn, wanted = self._draws.log_odds(rows.X), self._decide(rows)
        if (drawn != wanted).any():
            is_second = relabelled(is_second, drawn, wanted, rng)
        return self.classes_[is_second.astype(int)]

    def sample_coef(self, n_samples: int = 1000, random_state: Seed = None) -> Floats:
        """Draw coefficients as log odds, of shape (n_samples, n_coefs)."""
        check_is_fitted(self)
        count, rng = parameters.read_sampling(n_samples, random_state)
        return self._widened(self._draws.sample_coefs(count, rng))

    def coef_interval(self, coverage: float = 0.95) -> Floats:
        """Return equal-tailed credible intervals for `coef_`, of shape (n_coefs, 2).

        With ``linear=False``, a transformed column's interval is for the mean slope of its curve.
        """
        check_is_fitted(self)
        return self._widened(self._draws.coef_quantiles(interval_levels(coverage)).T).T

    def _widened(self, coefs: Floats) -> Floats:
        return self._of_values(self._report.confounding.widened(coefs, self._draws.mean_coefs()[0]))

    def summary(self) -> str:
        """Return a table of the leading features, with the model size and diagnostics."""
        check_is_fitted(self)
        return summarise_classifier(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
