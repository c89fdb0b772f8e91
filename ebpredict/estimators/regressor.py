"""The scikit-learn estimator, which wires the stages together."""

from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._inputs import data as _inputs
from ebpredict._inputs import parameters as _parameters
from ebpredict._inputs.parameters import Seed
from ebpredict._mixture import coefficients, predictive
from ebpredict._mixture.build import build_mixture
from ebpredict._mixture.model import Mixture
from ebpredict._model.background import check_background_size, with_background, without_background
from ebpredict._model.design import build_design
from ebpredict._model.gaussian import build_posterior, pilot_variance
from ebpredict._model.pilot import fit_pilot
from ebpredict._numerics.arrays import Floats, Ints, Matrix, matvec
from ebpredict._sampler.draws import join
from ebpredict._sampler.progress import Progress
from ebpredict._sampler.run import sample
from ebpredict._sampler.start import starting_states
from ebpredict.estimators import _persistence
from ebpredict.estimators._diagnostics import diagnose, warn_of_problems
from ebpredict.estimators._summary import summarise


class EmpiricalBayesRegressor(RegressorMixin, BaseEstimator):
    """Sparse linear regression with a full predictive distribution.

    `fit` samples subsets S of the p features from the empirical-prior posterior of Martin and
    Tang, in which a subset of s features has the weight::

        C(p, s)^-1 * (c p^a)^-s * (gamma / (alpha + gamma))^(s/2) * likelihood(S)^alpha

    Predictions average over the sampled subsets. Under the defaults, the units of X and y do
    not matter.

    Parameters
    ----------
    a : float, default=0.05
        Each feature divides a subset's prior by ``c * p**a``. At least 0.
    c : float, default=1.0
        See `a`. Above 0. Larger values of either give smaller models.
    alpha : float, default=0.99
        The power of the likelihood, in (0, 1]; not a penalty. Smaller values discount the data.
    gamma : float, default=0.005
        The precision of the coefficients' prior relative to the data's. Above 0. Larger values
        give larger models. ``alpha + gamma > 1`` gives up the coverage guarantee.
    sigma2 : {"auto", "plug-in", "inverse-gamma"} or float, default="auto"
        The noise variance. "auto" leaves it unknown, with a prior that has no units; "plug-in"
        fixes it at the lasso's estimate; "inverse-gamma" is the paper's prior; a number is the
        known variance.
    a0 : float, default=0.01
        The shape of the prior under ``sigma2="inverse-gamma"``.
    b0 : float, default=4.0
        Its scale, in the units of y squared.
    fit_intercept : bool, default=True
        Whether every model has an intercept.
    max_size : int, default=None
        The most features in a subset, not counting `always_include`. None leaves it to the data.
    always_include : sequence of int or str, or boolean mask, default=None
        Columns that are in every model, by index or by name.
    prior_weights : array-like of shape (n_features,) or dict, default=None
        A subset's prior is multiplied by the weight of each feature in it; 0 rules a feature out.
        A dict maps indices or names to weights, and the other features get 1.
    dense_background : bool, default=False
        Add a small Gaussian effect for every feature, of a strength learned from the data.
        This helps when signals are many and weak.
    n_draws : int or "auto", default="auto"
        Subsets kept, over all chains. "auto" samples until the error is under `tol`.
    n_burnin : int or "auto", default="auto"
        Draws made and discarded first, over all chains. They also tune the proposals.
    n_chains : int, default=4
        The number of Markov chains.
    tol : float, default=0.04
        The Monte Carlo error at which ``n_draws="auto"`` stops, in predictive standard deviations.
    n_jobs : int, default=None
        Chains run at once, through joblib. It does not change the result.
    random_state : int, RandomState or Generator, default=None
        Makes the fit reproducible.
    verbose : bool, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The posterior mean of the coefficients, background included.
    intercept_ : float
        The posterior mean of the intercept.
    inclusion_probabilities_ : ndarray of shape (n_features,)
        The posterior probability that each feature is in the subset.
    configurations_ : list of ndarray
        The distinct subsets sampled, as ascending column indices, heaviest first.
    configuration_weights_ : ndarray of shape (n_configurations,)
        Their posterior probabilities.
    sigma2_ : float
        The posterior estimate of the noise variance.
    sigma2_pilot_ : float
        The lasso's estimate of it.
    background_share_ : float
        The share of the variance of y that the dense background carries; 0 without one.
    diagnostics_ : dict
        "rhat", "ess", "acceptance_rate", "mc_error", "n_draws", "n_steps", "n_stuck_chains",
        "n_observations", "size_limit" and "traces".
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from ebpredict import EmpiricalBayesRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 300))
    >>> y = 3 * X[:, 4] - 2 * X[:, 17] + rng.normal(size=60)
    >>> model = EmpiricalBayesRegressor(random_state=0).fit(X, y)
    >>> model.configurations_[0].tolist()
    [4, 17]
    >>> model.predict_interval(X[:5], coverage=0.9).shape
    (5, 2)
    """

    # With metadata routing on, a Pipeline forwards only what the estimator asks for.
    __metadata_request__predict: ClassVar = {"return_std": True, "return_cov": True}

    def __init__(
        self,
        *,
        a: float = 0.05,
        c: float = 1.0,
        alpha: float = 0.99,
        gamma: float = 0.005,
        sigma2: float | str = "auto",
        a0: float = 0.01,
        b0: float = 4.0,
        fit_intercept: bool = True,
        max_size: int | None = None,
        always_include: ArrayLike | None = None,
        prior_weights: ArrayLike | dict[Any, float] | None = None,
        dense_background: bool = False,
        n_draws: int | Literal["auto"] = "auto",
        n_burnin: int | Literal["auto"] = "auto",
        n_chains: int = 4,
        tol: float = 0.04,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.a = a
        self.c = c
        self.alpha = alpha
        self.gamma = gamma
        self.sigma2 = sigma2
        self.a0 = a0
        self.b0 = b0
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
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights: 2 is the same as repeating a row, and 0 as deleting it.

        Returns
        -------
        self
        """
        before = dict(self.__dict__)
        try:
            self._fit(X, y, sample_weight)
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        return self

    def _fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None) -> None:
        hyper = _parameters.read_hyperparameters(self.__dict__)
        schedule = _parameters.read_schedule(self.__dict__)
        seed = _parameters.seed_sequence(self.random_state)
        for flag in ("fit_intercept", "dense_background", "verbose"):
            _parameters.check_flag(flag, getattr(self, flag))

        X = _inputs.check_features(self, X, fitting=True)
        response = _inputs.check_response(y, X)
        weights = _inputs.check_sample_weight(sample_weight, X.shape[0])
        names = getattr(self, "feature_names_in_", None)
        forced = _inputs.check_forced(self.always_include, X.shape[1], names)
        prior_weights = _inputs.check_prior_weights(self.prior_weights, X.shape[1], names)
        eligible = np.setdiff1d(np.flatnonzero(prior_weights), forced, assume_unique=True)
        if self.dense_background:
            check_background_size(int(np.count_nonzero(weights)), len(eligible))

        with Progress(self.verbose) as progress:
            design = build_design(
                X,
                response,
                weights,
                fit_intercept=bool(self.fit_intercept),
                forced=forced,
                eligible=eligible,
                noise_known=not isinstance(hyper.sigma2, str),
            )
            pilot = fit_pilot(design)
            lay_out_levels = with_background if self.dense_background else without_background
            design, levels = lay_out_levels(design)
            posterior = build_posterior(design, levels, pilot, hyper, prior_weights)
            starts = starting_states(posterior, pilot, schedule.n_chains)
            run = sample(posterior, starts, schedule, seed, progress)
            mixture = build_mixture(posterior, levels, design.units, join(run.chains), hyper)

        self._adopt(mixture, forced, design.dof)
        self.sigma2_pilot_ = design.units.variance(pilot_variance(pilot, hyper))
        self.diagnostics_ = diagnose(run, posterior, design)
        warn_of_problems(self.diagnostics_, run, design, hyper, schedule.tol)

    def _adopt(self, mixture: Mixture, forced: Ints, dof: float) -> None:
        self._mixture = mixture
        self.coef_, self.intercept_ = coefficients.posterior_mean(mixture)
        self.inclusion_probabilities_ = coefficients.inclusion_probabilities(mixture, forced)
        self.configurations_, self.configuration_weights_ = coefficients.configurations(
            mixture, forced
        )
        self.sigma2_ = coefficients.noise_variance(mixture)
        self.background_share_ = coefficients.background_share(mixture, dof)

    def predict(
        self, X: ArrayLike, return_std: bool = False, return_cov: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """The mean of the predictive distribution, ``X @ coef_ + intercept_``.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        return_std : bool, default=False
            Also return the standard deviation of a new observation, noise included.
        return_cov : bool, default=False
            Also return the covariance of the new observations instead.

        Returns
        -------
        mean : ndarray of shape (n_rows,)
        std : ndarray of shape (n_rows,), if `return_std`
        cov : ndarray of shape (n_rows, n_rows), if `return_cov`
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        rows = self._check_rows(X)
        mean = matvec(rows, self.coef_) + self.intercept_
        if return_std:
            return mean, predictive.standard_deviation(self._mixture, rows)
        if return_cov:
            return mean, predictive.covariance(self._mixture, rows)
        return mean

    def predict_interval(
        self,
        X: ArrayLike,
        coverage: float = 0.95,
        kind: Literal["observation", "mean"] = "observation",
    ) -> Floats:
        """Equal-tailed intervals.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        coverage : float, default=0.95
            The probability within each interval.
        kind : {"observation", "mean"}, default="observation"
            Whether to cover a new observation, or its mean, which leaves out the noise.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        rows = self._check_rows(X)
        tails = predictive.interval_tails(_parameters.check_coverage(coverage))
        noise = _parameters.check_kind(kind) == "observation"
        return predictive.quantiles(self._mixture, rows, tails, noise=noise)

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Floats:
        """Quantiles of each row's predictive distribution.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        quantiles : array-like of shape (n_quantiles,)
            Levels strictly between 0 and 1, in any order.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
        """
        rows = self._check_rows(X)
        tails = predictive.quantile_tails(_parameters.check_fractions("quantiles", quantiles))
        return predictive.quantiles(self._mixture, rows, tails, noise=True)

    def log_predictive_density(self, X: ArrayLike, y: ArrayLike) -> Floats:
        """The log density of each response under its own row's predictive distribution.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        rows = self._check_rows(X)
        return predictive.log_density(self._mixture, rows, _inputs.check_response(y, rows))

    def sample_predictive(
        self, X: ArrayLike, n_samples: int = 1000, random_state: Seed = None
    ) -> Floats:
        """Simulate new observations, jointly for all rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features)
        n_samples : int, default=1000
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
            The rows of a column share one subset, one noise variance and one coefficient vector.
        """
        rows = self._check_rows(X)
        count = _parameters.check_count("n_samples", n_samples, 1)
        rng = np.random.default_rng(_parameters.seed_sequence(random_state))
        return predictive.sample(self._mixture, rows, count, rng)

    def sample_coef(self, n_samples: int = 1000, random_state: Seed = None) -> Floats:
        """Draw coefficient vectors from the posterior.

        Parameters
        ----------
        n_samples : int, default=1000
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        ndarray of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        count = _parameters.check_count("n_samples", n_samples, 1)
        rng = np.random.default_rng(_parameters.seed_sequence(random_state))
        return coefficients.sample(self._mixture, count, rng)

    def coef_interval(self, coverage: float = 0.95) -> Floats:
        """Equal-tailed credible intervals for the coefficients.

        A feature that is left out has coefficient 0, so one or both ends can be exactly 0.

        Parameters
        ----------
        coverage : float, default=0.95

        Returns
        -------
        ndarray of shape (n_features, 2)
        """
        check_is_fitted(self)
        return coefficients.interval(self._mixture, _parameters.check_coverage(coverage))

    def summary(self) -> str:
        """A table of the leading features, with the model size, the noise and diagnostics."""
        check_is_fitted(self)
        return summarise(self)

    def _check_rows(self, X: ArrayLike) -> Matrix:
        check_is_fitted(self)
        return _inputs.check_features(self, X, fitting=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        # scikit-learn's checks set any `alpha` to 0.01, which here throws the data away.
        tags.regressor_tags.poor_score = isinstance(self.alpha, Real) and self.alpha <= 0.01
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return _persistence.encode(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_persistence.decode(state))
