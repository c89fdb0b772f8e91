"""The classifier for two classes."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._inputs import parameters
from ebpredict._inputs.features import check_training_features
from ebpredict._inputs.messages import warn
from ebpredict._inputs.parameters import Seed, Settings
from ebpredict._inputs.response import check_classes
from ebpredict._inputs.rows import check_rows
from ebpredict._inputs.training import Training
from ebpredict._mixture.selection import Selection
from ebpredict._model.background import check_background_size
from ebpredict._numerics.arrays import Floats
from ebpredict._posterior.probit import ProbitPosterior, fit_two_classes
from ebpredict._sampler.progress import Progress
from ebpredict.estimators._base import Estimator
from ebpredict.estimators._summary import summarise_classifier


class EmpiricalBayesClassifier(ClassifierMixin, Estimator):
    """Probabilities for two classes, with their uncertainty, from far more features than rows.

    `fit` samples subsets of the features under a probit model, with the regressor's prior on
    subsets and its dense background. Where the classes form tight clusters, draws from a linear
    discriminant are mixed in. Long-tailed columns are compressed, and units do not matter.

    Parameters
    ----------
    a : float, default=0.05
        Each feature divides a subset's prior by ``c * p**a``. At least 0.
    c : float, default=2.0
        See `a`. Above 0. Larger values of either give smaller models.
    fit_intercept : bool, default=True
    max_size : int, default=None
        The most features in a subset, not counting `always_include`. None leaves it to the data.
    always_include : sequence of int or str, or boolean mask, default=None
        Columns that are in every model, by index or by name.
    prior_weights : array-like of shape (n_features,) or dict, default=None
        A subset's prior is multiplied by the weight of each feature in it; 0 rules a feature out.
    dense_background : bool, default=True
        Add a small Gaussian effect for every feature, of a strength learned from the data.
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

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    coef_ : ndarray of shape (1, n_features)
        The posterior mean effects, background included, converted to log odds of ``classes_[1]``.
        For a compressed column it is the mean slope. `decision_function` is only roughly linear.
    intercept_ : ndarray of shape (1,)
    inclusion_probabilities_ : ndarray of shape (n_features,)
        The posterior probability that each feature is in the subset.
    configurations_ : list of ndarray
        The distinct subsets sampled, as ascending column indices, heaviest first.
    configuration_weights_ : ndarray of shape (n_configurations,)
    diagnostics_ : dict
        As the regressor's, with "mc_error" in probability and the trace "slab" for "sigma2";
        and "cluster_share", the share of the draws that come from the discriminant.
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

    def __init__(
        self,
        *,
        a: float = 0.05,
        c: float = 2.0,
        fit_intercept: bool = True,
        max_size: int | None = None,
        always_include: ArrayLike | None = None,
        prior_weights: ArrayLike | dict[Any, float] | None = None,
        dense_background: bool = True,
        n_draws: int | Literal["auto"] = "auto",
        n_burnin: int | Literal["auto"] = "auto",
        n_chains: int = 4,
        tol: float = 0.012,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.a = a
        self.c = c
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

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior. If this fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
            Two distinct labels, of any type.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights: 2 is the same as repeating a row. Fractions are rounded up or down
            so that each class keeps its total.

        Returns
        -------
        self
        """
        with self._all_or_nothing():
            settings = Settings.of(self.__dict__)
            verbose = parameters.check_flag("verbose", self.verbose)
            seed = parameters.seed_sequence(self.random_state)
            features = check_training_features(self, X)
            rows = check_rows(X, features.shape[0], sample_weight, None, None)
            self.classes_, signs = check_classes(y, X, rows.weights)
            data = Training.of(self, features, signs, rows)
            if settings.background:
                check_background_size(int(np.count_nonzero(rows.weights)), len(data.eligible))
            with Progress(verbose) as progress:
                posterior = fit_two_classes(data, settings, seed, progress)
            self._adopt(posterior, data)
            for problem in posterior.problems:
                warn(problem, ConvergenceWarning)
        return self

    def _adopt(self, posterior: ProbitPosterior, data: Training) -> None:
        self._draws = draws = posterior.draws
        coef, intercept = draws.mean_coefs()
        self.coef_, self.intercept_ = coef[None], np.array([intercept])
        n_draws = len(draws.sizes)
        selection = Selection.merging(
            np.repeat(np.arange(n_draws), draws.sizes),
            draws.units.features[draws.members],
            np.full(n_draws, 1 / n_draws),
            data.forced,
        )
        self.configurations_, self.configuration_weights_ = selection.sets, selection.weights
        self.inclusion_probabilities_ = selection.inclusion(data.X.shape[1])
        self.diagnostics_ = posterior.diagnostics

    def decision_function(self, X: ArrayLike) -> Floats:
        """The log odds of the probability of ``classes_[1]``, of shape (n_rows,)."""
        rows = self._check_rows(X)
        return self._draws.log_odds(rows)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """The posterior mean probability of each class, of shape (n_rows, 2)."""
        return expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """The logarithm of `predict_proba`."""
        return log_expit(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The more probable class of each row."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]

    def predict_proba_interval(self, X: ArrayLike, coverage: float = 0.95) -> Floats:
        """Equal-tailed credible intervals for each row's true probability of ``classes_[1]``.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        coverage : float, default=0.95

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        rows = self._check_rows(X)
        return self._draws.probability_quantiles(rows, _ends(coverage))

    def sample_predictive(
        self, X: ArrayLike, n_samples: int = 1000, random_state: Seed = None
    ) -> np.ndarray:
        """Simulate labels, of shape (n_rows, n_samples). A column is one joint draw."""
        rows = self._check_rows(X)
        is_second = self._draws.sample_classes(
            rows, *parameters.read_sampling(n_samples, random_state)
        )
        return self.classes_[is_second.astype(int)]

    def sample_coef(self, n_samples: int = 1000, random_state: Seed = None) -> Floats:
        """Draw coefficients on the scale of `coef_`, of shape (n_samples, n_features)."""
        check_is_fitted(self)
        return self._draws.sample_coefs(*parameters.read_sampling(n_samples, random_state))

    def coef_interval(self, coverage: float = 0.95) -> Floats:
        """Equal-tailed credible intervals on the scale of `coef_`, of shape (n_features, 2)."""
        check_is_fitted(self)
        return self._draws.coef_quantiles(_ends(coverage))

    def summary(self) -> str:
        """A table of the leading features, with the model size and diagnostics."""
        check_is_fitted(self)
        return summarise_classifier(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _ends(coverage: float) -> list[float]:
    tail = (1 - parameters.check_coverage(coverage)) / 2
    return [tail, 1 - tail]
