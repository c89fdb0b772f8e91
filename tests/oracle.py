"""A short reference implementation: the posterior, by enumerating every configuration S.

It shares no code with the package. The paper's model is `sigma2="inverse-gamma"`, or a known σ²,
with no intercept and no ridge term (tau = 0, so V = I). Its equations are computed here:

- the prior on S, equations (2) and (3) of Martin and Tang: `Oracle._at_level`;
- the posterior of β given S, equation (8) of Martin and Tang: `Oracle._at_level`;
- the posterior of S, equation (9) of Martin and Tang: `Oracle._at_level` and `Oracle._fit_term`;
- the predictive mixture, equation (10) of Martin and Tang: `Oracle.log_density`;
- the scale of its Student t components, equation (11) of Martin and Tang: `Oracle.moments`.
"""

from copy import copy
from dataclasses import dataclass
from itertools import combinations
from math import comb, lgamma, log

import numpy as np
from scipy import optimize, stats
from scipy.special import betaln, logsumexp

TAUS = 0.03 * (1000 / 0.03) ** (np.arange(23) / 11)
TAU_PRIOR = np.minimum(1, 1000 / TAUS) / np.minimum(1, 1000 / TAUS).sum() / 2


@dataclass
class Component:
    """The posterior given one configuration and one variance `tau` of the ridge term."""

    subset: tuple
    tau: float
    log_weight: float
    mean: np.ndarray  # of (intercept, coefficients)
    shape: np.ndarray  # their covariance over σ²
    variance: float
    dof: float


class Oracle:
    """The exact posterior under a fitted `model`'s parameters and its pilot estimate of σ².

    `noise` is the rows' covariance over σ². Under `robust`, a configuration may hold the
    indicators of rows, which are numbered on from the features.
    """

    def __init__(self, model, X, y, noise=None):
        self.settings = s = model.get_params()
        self.pilot = model.sigma2_pilot_
        n, n_features = X.shape
        root = np.eye(n) if noise is None else np.linalg.cholesky(noise)
        self.data = np.linalg.solve(root, np.column_stack([np.ones(n), X, np.eye(n)]))
        self.y, self.n_features = np.linalg.solve(root, y), n_features
        self.prior = np.ones(n_features) if s["prior_weights"] is None else s["prior_weights"]
        self.forced = list(s["always_include"] or [])
        self.fixed = [0] * s["fit_intercept"] + [j + 1 for j in self.forced]
        self.free = [j for j in range(n_features) if j not in self.forced and self.prior[j] > 0]
        self.m = n - len(self.fixed)
        ridge = s["sigma2"] == "auto" if s["dense_background"] == "auto" else s["dense_background"]
        levels = [(0.0, 0.5), *zip(TAUS, TAU_PRIOR, strict=True)][: None if ridge else 1]
        largest = len(self.free) if s["max_size"] is None else s["max_size"]
        subsets = [c for size in range(largest + 1) for c in combinations(self.free, size)]
        if s["robust"] is True:
            rows = range(n_features, n_features + n)
            outliers = [c for size in range(n // 4 + 1) for c in combinations(rows, size)]
            subsets = [subset + marks for subset in subsets for marks in outliers]
        self.components = [c for level in levels for c in self._at_level(subsets, *level)]
        log_weights = np.array([c.log_weight for c in self.components])
        self.weights = np.exp(log_weights - logsumexp(log_weights))

    def _at_level(self, subsets, tau, mass):
        """Yield a component for each configuration, given a `tau` of prior probability `mass`."""
        s, data, p, m = self.settings, self.data, len(self.free), self.m
        n, width = data.shape
        # data @ to_z is Z: the free columns, less their fit on the fixed ones, standardised.
        to_z = np.eye(width)[:, [j + 1 for j in self.free]]
        to_z[self.fixed] -= np.linalg.lstsq(data[:, self.fixed], data @ to_z, rcond=None)[0]
        to_z /= np.sqrt(np.mean((data @ to_z) ** 2, axis=0))
        prior_cov = tau / p * to_z @ to_z.T
        V = np.eye(n) + data @ prior_cov @ data.T
        whiten, log_det = np.linalg.inv(np.linalg.cholesky(V)), np.linalg.slogdet(V)[1]
        smoother = prior_cov @ data.T @ np.linalg.inv(V)
        left = np.eye(width) - smoother @ data
        # This is left @ prior_cov, without its cancellation at a large τ.
        Z = data @ to_z
        ridge_cov = to_z @ np.linalg.inv(np.eye(p) + tau / p * Z.T @ Z) @ to_z.T * (tau / p)
        for subset in subsets:
            held, size = self.fixed + [j + 1 for j in subset], len(subset)
            design = whiten @ data[:, held]
            coefs, _, rank, _ = np.linalg.lstsq(design, whiten @ self.y, rcond=1e-8)
            rss = np.sum((whiten @ self.y - design @ coefs) ** 2)
            fit = self._fit_term(rss, size, self.pilot / np.exp(log_det / m))
            if rank < len(held) or fit is None:
                continue
            chosen = [j for j in subset if j < self.n_features]
            k, wrong = len(chosen), size - len(chosen)
            # The prior on S: equations (2) and (3) of Martin and Tang.
            log_prior = -log(comb(p, k)) - k * log(s["c"] * p ** s["a"])
            # The posterior of S: equation (9) of Martin and Tang.
            log_weight = log_prior + size / 2 * log(s["gamma"] / (s["alpha"] + s["gamma"])) + fit[0]
            # What the package adds: the ridge term, outliers and the features' prior weights.
            log_weight += log(mass) - s["alpha"] / 2 * log_det
            log_weight += betaln(1 + wrong, 30 + n - wrong)
            log_weight += sum(log(self.prior[j]) for j in chosen)
            # Given S, β has mean `coefs` and covariance σ² `spread`: equation (8) of Martin and
            # Tang. `mean` and `shape` add the ridge term's part.
            spread = np.linalg.inv(design.T @ design) / (s["alpha"] + s["gamma"])
            mean = left[:, held] @ coefs + smoother @ self.y
            shape = left[:, held] @ spread @ left[:, held].T + ridge_cov
            own = slice(1 + self.n_features)
            yield Component(subset, tau, log_weight, mean[own], shape[own, own], *fit[1:])

    def _fit_term(self, rss, size, pilot):
        """Return log L(S), the squared scale of the noise, and the degrees of freedom.

        L(S) is the factor that holds the residuals. Under "inverse-gamma" it is the last factor of
        equation (9) of Martin and Tang, and the squared scale is the first factor of their (11).
        """
        s, alpha = self.settings, self.settings["alpha"]
        if s["sigma2"] == "auto":
            A, B = (alpha * self.m - size) / 2, alpha * rss / 2
            if size and A <= 1:
                return None
            return lgamma(A) - A * log(B) - size / 2 * log(pilot), B / A, 2 * A
        if s["sigma2"] == "inverse-gamma":
            A, B = s["a0"] + alpha * self.m / 2, s["b0"] + alpha * rss / 2
            return -A * log(B), B / A, 2 * A
        known = pilot if s["sigma2"] == "plug-in" else s["sigma2"]
        return -alpha * (rss / known + self.m * log(known)) / 2, known, np.inf

    def reweighted_as(self, model):
        """Take the model's own weights, so that what follows from them can be checked exactly."""
        found = dict(
            zip(map(tuple, model.configurations_), model.configuration_weights_, strict=True)
        )
        keys = [tuple(sorted([*c.subset, *self.forced])) for c in self.components]
        self.components = [c for c, key in zip(self.components, keys, strict=True) if key in found]
        self.weights = np.array([found[key] for key in keys if key in found])
        return self

    def gather(self, field):
        return np.array([getattr(c, field) for c in self.components])

    def inclusion(self, of_rows=False):
        features = self.n_features + np.arange(len(self.y)) if of_rows else range(self.n_features)
        held = [[j in c.subset or j in self.forced for j in features] for c in self.components]
        # The features are judged without the ridge term.
        weights = self.weights * (of_rows | (self.gather("tau") == 0))
        return weights @ np.array(held) / weights.sum()

    def cautious(self):
        """Return the posterior under the prior of intervals for means and coefficients.

        It has the mass 0.05 on τ = 0, and otherwise the density 2h on h = τ / (1 + τ).
        """
        shares = np.append(0, TAUS / (1 + TAUS))
        masses = 0.95 * np.diff(np.r_[0, (shares[1:] + shares[:-1]) / 2, 1] ** 2)
        ratios = (masses + 0.05 * (shares == 0)) / np.append(0.5, TAU_PRIOR)
        other = copy(self)
        other.weights = (
            self.weights * ratios[np.searchsorted(np.append(0, TAUS), self.gather("tau"))]
        )
        other.weights /= other.weights.sum()
        return other

    def moments(self, rows, noise=True):
        """Return each component's location and scale: equation (11) of Martin and Tang.

        Each row starts with the intercept's 1 or 0.
        """
        leverages = np.einsum("ri,kij,rj->rk", rows, self.gather("shape"), rows, optimize=True)
        return rows @ self.gather("mean").T, np.sqrt(self.gather("variance") * (noise + leverages))

    def mean(self, X):
        return self.moments(with_one(X))[0] @ self.weights

    def covariance(self, rows, noise=True):
        means = self.gather("mean") - self.weights @ self.gather("mean")
        masses = self.weights * self.gather("variance") / (1 - 2 / self.gather("dof"))
        inner = (means.T * self.weights) @ means + np.tensordot(masses, self.gather("shape"), 1)
        return rows @ inner @ rows.T + noise * masses.sum() * np.eye(len(rows))

    def std(self, X):
        return np.sqrt(np.diag(self.covariance(with_one(X))))

    def log_density(self, X, y):
        """Return the log of the predictive mixture, equation (10) of Martin and Tang."""
        locations, scales = self.moments(with_one(X))
        terms = stats.t.logpdf(y[:, None], self.gather("dof"), locations, scales)
        return logsumexp(terms, b=self.weights, axis=1)

    def quantiles(self, rows, levels, noise=True):
        dofs = self.gather("dof")

        def solve(locations, scales, level):
            sign, mass = (1, level) if level <= 0.5 else (-1, 1 - level)

            def excess(x):
                t = sign * (x - locations) / np.maximum(scales, 1e-100)
                return self.weights @ stats.t.cdf(t, dofs) / mass - 1

            own = locations + sign * scales * stats.t.ppf(mass, dofs)
            return optimize.brentq(excess, own.min() - 1, own.max() + 1, xtol=1e-12, maxiter=500)

        pairs = zip(*self.moments(rows, noise), strict=True)
        return np.array([[solve(*pair, level) for level in levels] for pair in pairs])


def with_one(X):
    return np.column_stack([np.ones(len(X)), X])
