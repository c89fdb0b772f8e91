"""The regressor that samples one posterior."""

from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ebpredict._data import parameters
from ebpredict._data.columns.gaps import Filled, Sensitivity, Widening
from ebpredict._data.messages import warn
from ebpredict._data.parameters import DEFAULTS, Seed, Settings
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.effective_size import check_frequencies
from ebpredict._data.targets.advice import (
    warn_of_private_features,
    warn_of_skew,
    warn_of_two_values,
)
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.predictors import Line, PosteriorPredictor
from ebpredict._explanation.score import Link, Score, Term, gaussian_posterior
from ebpredict._mixture import coefficients
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.predictive import MixturePredictive
from ebpredict._mixture.without_rows import mixture_without_rows
from ebpredict._model.evidence import has_clear_signal
from ebpredict._numerics.arrays import Floats, Ints, evenly_spaced, matvec
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import Posterior
from ebpredict._posterior.icc import reported_icc, reported_interval
from ebpredict._posterior.noise import learn_gap_noise
from ebpredict._posterior.noise_terms import noise_terms_of
from ebpredict._posterior.preparation import RowStructure
from ebpredict._posterior.regression import fit_regression
from ebpredict.estimators._base import stored
from ebpredict.estimators._regression import Regressor
from ebpredict.estimators._summary import summarise_regressor

# The data call for the ridge term once its probability has risen from 1/2 to this.
_CALLED_FOR = 0.9
# The factor model's working arrays then take about half a gigabyte each.
_MOST_COLUMNS_MODELLED = 100_000


class EmpiricalBayesRegressor(Regressor):
    """Sparse linear regression with a full predictive distribution.

    `fit` samples configurations, which are subsets S of the p features, by MCMC from the
    empirical-prior posterior of Martin and Tang (arXiv:1903.00961). The posterior probability of a
    configuration of s features is proportional to::

        C(p, s)^-1 * (c p^a)^-s * (gamma / (alpha + gamma))^(s/2) * likelihood(S)^alpha

    Predictions average over the sampled configurations. Under the defaults, the units of X and y do
    not matter. The default fit also has a ridge term, leaves out gross errors, groups replicates,
    and adjusts forced columns for their confounders. With any other `sigma2` none of that is added,
    and ``sigma2="inverse-gamma", fit_intercept=False`` gives the paper's exact posterior.

    Parameters
    ----------
    a : float, default=0.05
        Each feature divides a configuration's prior probability by ``c * p**a``. At least 0.
    c : float, default=1.0
        See `a`. Above 0. Larger values of either give smaller models.
    alpha : float, default=0.99
        The power of the likelihood, in (0, 1]; not a penalty. Smaller values discount the data.
    gamma : float, default=0.005
        The precision of the coefficients' prior relative to the data's. Above 0. Larger values
        give larger models. ``alpha + gamma > 1`` gives up the paper's coverage guarantee.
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
        The most features in a configuration, not counting `always_include`. None leaves it to the
        data.
    always_include : sequence of int or str, or boolean mask, default=None
        Columns that are in every model, by index or by name. Their effects are adjusted for the
        features that predict them.
    prior_weights : array-like of shape (n_features,) or dict, default=None
        A factor on each feature's prior odds of inclusion; 0 rules a feature out.
        A dict maps indices or names to weights, and the other features get 1.
    dense_background : bool or "auto", default="auto"
        Add the ridge term: a small Gaussian random effect for every feature, with a variance that
        is learnt from the data. "auto" adds it if ``sigma2="auto"`` and the size allows.
    robust : bool or "auto", default="auto"
        True allows for a few outliers in y, and False keeps every row. "auto" leaves out only gross
        errors, such as a misplaced decimal point or a row of totals, with a warning.
    n_draws : int or "auto", default="auto"
        Configurations kept, over all chains. "auto" samples until the error is under `tol`.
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
    categorical_features : "auto", sequence of int or str, or boolean mask, default="auto"
        The columns that hold categories. "auto" takes those of text or of a categorical dtype. Name
        a column of numeric codes here to give each code its own effect.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefs,)
        The posterior mean of the coefficients, including the ridge term.
    intercept_ : float
        The posterior mean of the intercept.
    inclusion_probabilities_ : ndarray of shape (n_features,)
        The posterior probability that each feature is selected, in the model with no ridge term.
    configurations_ : list of ndarray
        The distinct sampled configurations, as sorted column indices, the most probable first.
    configuration_weights_ : ndarray of shape (n_configurations,)
        Their posterior probabilities.
    sigma2_ : float
        The posterior estimate of the noise variance, averaged over rows if precisions differ.
    sigma2_pilot_ : float
        The estimate of the noise variance from a preliminary lasso fit.
    background_share_ : float
        The ridge term's share of the variance of y; 0 without that term.
    group_share_ : float
        The intraclass correlation: the share of the noise variance that the rows of a group have in
        common; 0 with no groups.
    outlier_probabilities_ : ndarray of shape (n_samples,)
        The probability that each training response is an outlier; 1 for a gross error.
    diagnostics_ : dict
        "rhat", "ess", "acceptance_rate", "mc_error", "n_draws", "n_steps", "n_stuck_chains",
        "n_observations", "size_limit", "group_share_interval" and "traces".
    coef_names_ : ndarray of shape (n_coefs,)
        The name of each entry of `coef_`: a numeric column, or a level such as "sex=F".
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

    _RAW_SHARE: ClassVar = 1.0

    def __init__(
        self,
        *,
        a: float = DEFAULTS["a"],
        c: float = DEFAULTS["c"],
        alpha: float = DEFAULTS["alpha"],
        gamma: float = DEFAULTS["gamma"],
        sigma2: float | str = DEFAULTS["sigma2"],
        a0: float = DEFAULTS["a0"],
        b0: float = DEFAULTS["b0"],
        fit_intercept: bool = True,
        max_size: int | None = None,
        always_include: ArrayLike | None = None,
        prior_weights: ArrayLike | dict[Any, float] | None = None,
        dense_background: bool | Literal["auto"] = DEFAULTS["dense_background"],
        robust: bool | Literal["auto"] = DEFAULTS["robust"],
        n_draws: int | Literal["auto"] = DEFAULTS["n_draws"],
        n_burnin: int | Literal["auto"] = DEFAULTS["n_burnin"],
        n_chains: int = DEFAULTS["n_chains"],
        tol: float = DEFAULTS["tol"],
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        categorical_features: ArrayLike | Literal["auto"] | None = "auto",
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
        self.robust = robust
        self.n_draws = n_draws
        self.n_burnin = n_burnin
        self.n_chains = n_chains
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.categorical_features = categorical_features

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        precision: ArrayLike | None = None,
    ) -> Self:
        """Sample the posterior. If this fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights: 2 is the same as repeating a row, and 0 as deleting it.
        groups : array-like of shape (n_samples,), default=None
            Labels of any hashable type. Rows with one label, such as the records of a patient,
            share part of their noise. New rows are from new groups.
        precision : array-like of shape (n_samples,), default=None
            The inverse of each row's noise variance, in any unit: only the ratios matter.

        Returns
        -------
        self
        """
        with self._all_or_nothing():
            settings = Settings.of(self.__dict__)
            seed = parameters.seed_sequence(self.random_state)
            verbose = parameters.check_flag("verbose", self.verbose)
            data, filled = self._check_training(X, y, sample_weight, groups, precision)
            account = RowAccount.of_numbers(data, has_clear_signal, as_frequencies=True)
            check_frequencies(data, account, noise_known=settings.hyper.noise_known)
            account.warn_if_weights_pass_for_counts()
            warned = warn_of_two_values(data)
            found = self._adjusted(data, account, data.y[None], filled.missing, self.max_size)
            data = replace(data, confounders=found)
            if filled.gaps is not None:
                noise = learn_gap_noise(
                    data, filled.gaps, data.y[None], account, robust=settings.robust
                )
                data = noise.weighted(data)
                self._keep_gap_noise(noise)
            with Progress(verbose) as progress:
                posterior, structure, notes = fit_regression(
                    data, account.replicate_sets, settings, seed, progress
                )
            if not self._is_papers:
                self._link.noise = noise_terms_of(posterior, data, account, robust=settings.robust)
            if (terms := self._link.noise) is not None:
                coef, intercept = coefficients.posterior_mean(posterior.mixture)
                self._report_noise(terms, data, matvec(data.X, coef) + intercept)
            self._adopt(posterior, data, filled, structure)
            residuals = data.y - self._mean(Filled(data.X), None)
            for note in notes:
                warn(note)
            if not warned and not notes:
                warn_of_skew(data, residuals)
            for problem in posterior.problems:
                warn(problem, ConvergenceWarning)
            warn_of_private_features(data, posterior.selection.inclusion(data.X.shape[1]), X)
        return self

    @property
    def _is_papers(self) -> bool:
        return self.sigma2 != "auto"

    def _widening(self, rows: Filled) -> Widening:
        widening = super()._widening(rows)
        if (terms := self._link.noise) is None:
            return widening
        return terms.in_widening(widening, rows, self._mean(rows, None))

    def _adopt(
        self, posterior: Posterior, data: TrainingData, filled: Filled, structure: RowStructure
    ) -> None:
        coef, self.intercept_ = coefficients.posterior_mean(mixture := posterior.mixture)
        self.__dict__["coef_"] = self._of_values(coef).copy()
        loadings = self._learn_factor_model(data, filled, coef, _leading_columns(mixture))
        self._components.prior_ratios = posterior.prior_ratios
        self._components.mixture = mixture_without_rows(mixture, posterior.sample, loadings)
        (selection,), _ = self._adopt_selections([posterior.selection])
        self.configurations_, self.configuration_weights_ = selection.sets, selection.weights
        self.sigma2_ = coefficients.noise_variance(mixture)
        self.sigma2_pilot_ = posterior.pilot_variance
        self.background_share_ = posterior.ridge_share
        self.group_share_ = reported_icc(posterior, data, structure)
        self.outlier_probabilities_ += posterior.outlier_probabilities
        self.diagnostics_ = posterior.diagnostics | {
            "group_share_interval": reported_interval(self.group_share_, structure)
        }
        self._components.lines = [Line(coef, self.intercept_)]
        self._keep_summaries(filled, data.rows.weights, coef)
        self._learn_typicality(filled.X, loadings)

    @property
    def coef_(self) -> Floats:
        return self._for_user(stored(self, "coef_"))

    def sample_coef(self, n_samples: int = 1000, random_state: Seed = None) -> Floats:
        """Draw coefficient vectors from the posterior.

        Parameters
        ----------
        n_samples : int, default=1000
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        ndarray of shape (n_samples, n_coefs)
        """
        check_is_fitted(self)
        count, rng = parameters.read_sampling(n_samples, random_state)
        draws = self._of_values(coefficients.sample(self._cautious, count, rng))
        return self._report.confounding.widened(draws, self.coef_)

    def coef_interval(self, coverage: float = 0.95) -> Floats:
        """Return equal-tailed credible intervals for the coefficients.

        Without the ridge term, a feature that is left out has coefficient 0, so an end can be 0.

        Parameters
        ----------
        coverage : float, default=0.95

        Returns
        -------
        ndarray of shape (n_coefs, 2)
        """
        check_is_fitted(self)
        ends = coefficients.interval(self._cautious, parameters.check_coverage(coverage))
        return self._report.confounding.widened(self._of_values(ends.T), self.coef_).T

    def summary(self) -> str:
        """Return a table of the leading features, with the model size, noise and diagnostics."""
        check_is_fitted(self)
        return summarise_regressor(self)

    def _coefs(self) -> Floats:
        return np.append(self.coef_, self._components.lines[0].coef[len(self.coef_) :])

    def _mean_line(self) -> tuple[Floats, float]:
        return self.coef_, self.intercept_

    def _mean(self, rows: Filled, precisions: Floats | None) -> Floats:
        return matvec(rows.X, self._coefs()) + self.intercept_

    def _distribution(self, rows: Filled) -> MixturePredictive:
        return MixturePredictive(self._components.mixture, self._widening(rows))

    def _distribution_of_means(self, rows: Filled) -> MixturePredictive:
        return MixturePredictive(self._cautious, self._widening(rows))

    @property
    def _cautious(self) -> Mixture:
        """The posterior from which all intervals for means and coefficients come."""
        return self._components.mixture.reweighted(self._components.prior_ratios)

    def _decomposed(self, rows: Filled) -> list[Score]:
        posterior = self._components.mixture, self._components.prior_ratios
        own = [(1.0, PosteriorPredictor(None, self._coefs(), self.intercept_, *posterior))]
        terms = [Term(own, Link.straight(1.0))]
        return [Score(rows.X, self._mean(rows, None), terms, gaussian_posterior(rows.X, own))]

    def _sensitivity(self) -> Sensitivity:
        return MixturePredictive(self._components.mixture).sensitivity(self._coefs())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # scikit-learn's checks set any `alpha` to 0.01, which here throws the data away.
        tags.regressor_tags.poor_score = isinstance(self.alpha, Real) and self.alpha <= 0.01
        return tags


def _leading_columns(mixture: Mixture) -> Ints:
    """Return the columns that the predictions rest on: all, only if the ridge term is needed."""
    features = mixture.scaling.features
    selected = np.concatenate([level.selected for level in mixture.levels])
    is_dense = sum(level.weights.sum() for level in mixture.levels if level.ridge) > _CALLED_FOR
    others = evenly_spaced(features, _MOST_COLUMNS_MODELLED) if is_dense else features[:0]
    return np.r_[mixture.scaling.forced, features[selected[selected < len(features)]], others]
