"""Two corrections for false features that a Gaussian fit to normal scores would select."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logsumexp

from ebpredict._censoring.interval_fit import fit_to_intervals
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, blocks, dense, reciprocal
from ebpredict._numerics.weighted import column_moments
from ebpredict._outcomes.survival.calibration import TRUST, SurvivalCalibration

# A feature with less log evidence than this is not selected in any case.
_NOTABLE = 2.0
# Among p features, a Bayes factor of this times p arises by chance in under 1 fit in this many.
_SURE_ODDS = 100.0
_ARGUMENTS = np.sinh(np.linspace(-7, 7, 280)) / 4
_TILTS = np.geomspace(0.05, 2, 28)
_NORMAL, _MASSES = np.polynomial.hermite_e.hermegauss(15)
_MASSES /= _MASSES.sum()
# A feature is suspect if its censored z-statistic is under the first, below which features are
# seldom selected, and at least the second below its least-squares z-statistic.
_LEAST_Z, _Z_GAP = 3.0, 2.0


def skew_discounts(data: TrainingData) -> Floats:
    """Return a factor on each feature's prior odds that cancels the evidence due to y's skew.

    With few events, a rare feature coincides with an early event far more often than a Gaussian y
    would allow. A saddlepoint approximation gives that chance under y's empirical distribution.
    """
    present, factors = data.rows.present, np.ones(data.X.shape[1])
    weights = data.rows.weights[present]
    n, y = weights.sum(), _standardised(data.y[present, None], weights)[:, 0]
    # The cumulant generating function of y, over the Gaussian's.
    cumulants = logsumexp(np.outer(_ARGUMENTS, y), b=weights / n, axis=1) / (_ARGUMENTS**2 / 2)
    for block in blocks(len(factors), len(y)):
        X = _standardised(dense(data.X[:, block][present]), weights)
        correlations = (weights * y) @ X / n
        chosen = np.flatnonzero(n * correlations**2 / 2 > _NOTABLE)
        X, correlations = X[:, chosen], correlations[chosen]
        shares = _shares_of_evidence(X, weights / n, correlations, cumulants)
        # For a normal feature the Gaussian evidence is exact, whatever y is like.
        shares /= _shares_of_evidence(_NORMAL[:, None], _MASSES, correlations, cumulants)
        evidence = -n / 2 * np.log1p(-np.minimum(correlations**2, 0.99))
        # The discount fades out where the corrected evidence is decisive. Such a feature may have
        # little evidence to spare once the ridge term and other features are fitted.
        by_chance = expit(np.log(_SURE_ODDS * len(factors)) - evidence * shares)
        discounts = by_chance * evidence * (1 - shares).clip(0)
        factors[block.start + chosen] = np.exp(-np.minimum(discounts, 300))
    return factors


def _shares_of_evidence(
    X: Floats, masses: Floats, correlations: Floats, cumulants: Floats
) -> Floats:
    """Return the ratio of the saddlepoint log evidence to the Gaussian, for each correlation."""
    shares = np.full(len(correlations), 1e-3)
    for tilt in _TILTS:
        ratios = np.interp(tilt * correlations * X, _ARGUMENTS, cumulants)
        shares = np.maximum(shares, 2 * tilt - tilt**2 * (masses @ (X**2 * ratios)))
    return shares


def censoring_features(data: TrainingData, suspects: Ints, bounds: Floats, weights: Floats) -> Ints:
    """Return the suspects that predict the encoded y, but fail a censored likelihood-ratio test.

    Censoring dilutes the effects of true features, so a feature that drives only the censoring
    can seem to affect survival.
    """
    present = np.flatnonzero(weights)
    columns, weights = np.union1d(suspects, data.forced), weights[present]
    if len(columns) < 2 or len(columns) > weights.sum() / 4:
        return suspects[:0]
    values = _standardised(dense(data.X[:, columns][present]), weights)
    X, y = np.column_stack([values, np.ones(len(values))]), data.y[present]
    inverse = np.linalg.inv(X.T @ (weights[:, None] * X) + np.eye(X.shape[1]))
    coefs = inverse @ ((weights * y) @ X)
    noise = weights @ (y - X @ coefs) ** 2 / (weights.sum() - X.shape[1])
    linear = (coefs * reciprocal(np.sqrt(noise * inverse.diagonal())))[:-1]
    ends, thresholds = bounds[:, present], np.minimum(_LEAST_Z, np.abs(linear) - _Z_GAP)
    scores, best = _censored_fit(values, ends, weights)
    # Wald statistics only screen: they collapse under separation, or with one event time.
    return np.array(
        [
            columns[k]
            for k in np.flatnonzero((np.abs(scores) < thresholds) & np.isin(columns, suspects))
            if 2 * (best - _censored_fit(np.delete(values, k, 1), ends, weights)[1])
            < thresholds[k] ** 2
        ],
        dtype=np.int64,
    )


def _censored_fit(X: Floats, bounds: Floats, weights: Floats) -> tuple[Floats, float]:
    """Fit a risk that is linear in X, and return its Wald statistics and the log posterior."""
    start, inside = SurvivalCalibration.prior(bounds[1]), np.where(np.isfinite(bounds), bounds, 0.0)
    split = [len(start.terms)]

    def ends_at(terms: Floats) -> tuple[Floats, Floats]:
        own, coefs = np.split(terms, split)
        # The coefficients take the place of the factor on the risks.
        calibration = replace(start, terms=own * (np.arange(len(own)) != TRUST))
        ends, slopes = calibration.slopes(bounds, X @ coefs, X[:, :0])
        slopes[..., TRUST] = 0.0
        gains = (
            calibration.gains(inside, X @ coefs)
            * np.isfinite(bounds)
            * calibration.steepness
            * calibration.trust
        )
        return ends, np.dstack([slopes, gains[..., None] * X])

    terms, covariance, best = fit_to_intervals(ends_at, len(start.terms) + X.shape[1], weights)
    return np.split(terms / np.sqrt(covariance.diagonal()), split)[1], best


def _standardised(values: Floats, weights: Floats) -> Floats:
    means, sds = column_moments(values, weights)
    return (values - means) * reciprocal(sds)
