"""Whether a column's gaps are *censored*: missing because they lie below a detection limit.

The response decides one number for the whole table, and one for each column that clearly matters,
so it cannot flatter the out-of-fold scores. Each piece of *evidence* is a log likelihood ratio.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, log_ndtr, logit, ndtri
from scipy.stats import norm

from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._data.columns.rough_fit import RoughFit
from ebpredict._numerics.arrays import Floats, Ints, blocks, reciprocal, run_or_index

# A column's prior chance of being censored, in a table without and with detection limits. The
# second is below 1 because such a table has clinical columns too.
_CHANCES = np.array([0.001, 0.9])
# The prior chance that a table has detection limits.
_PRIOR = 0.25
# X alone has other explanations, such as skew, or gaps that depend on another column. So it counts
# for at most this much in one column, and the columns' shapes for the second number in all.
_MOST_OF_COLUMN, _MOST_OF_SHAPES = 2.0, 5.0
# A column with fewer distinct values is a code or a count, which has no detection limit.
_FEWEST_DISTINCT = 6
# The standard deviation of the statistic of `_edge_evidence`, in a hundred normal values.
_EDGE_SD = 0.55
# With this many gaps, the odds that they are censored are a quarter of what they are with many.
_STRAY_GAPS = 2


class Clues(NamedTuple):
    """What X alone says, for each of the factor model's columns."""

    is_able: np.ndarray
    from_predictions: Floats
    from_counts: Floats
    from_shapes: float  # for the whole table

    @classmethod
    def of(
        cls, X: Floats, factor_model: FactorModel, shortfalls: Floats, is_own: np.ndarray
    ) -> "Clues":
        """X holds the rows that taught the factor model. `is_own` marks columns that share no gaps.

        If low values go missing, so do the rows with low predictions. The t statistic for that has
        about the mean 1.5 R √(n r (1 - r)), for the share r of gaps and the regression's R.
        """
        is_able, terms = is_own.copy(), np.empty((3, len(is_own)))
        for block in blocks(len(is_own), len(X)):
            ordered = np.sort(X[:, run_or_index(factor_model.columns[block])].T)
            rates, n_steps = np.isnan(ordered).mean(axis=1), np.sum(np.diff(ordered) > 0, axis=1)
            is_able[block] &= (rates > 0) & (n_steps + 1 >= _FEWEST_DISTINCT)
            terms[:, block] = rates, *(_edge_evidence(ordered, side) for side in (True, False))
        rates, lower, upper = terms
        means = 1.5 * np.sqrt((1 - factor_model.errors).clip(0) * len(X) * rates * (1 - rates))
        evidence = norm.logpdf(shortfalls, means, np.hypot(1, means / 2)) - norm.logpdf(shortfalls)
        # Bounded columns end abruptly on both sides.
        low, high = np.clip([lower @ is_able, upper @ is_able], -_MOST_OF_SHAPES, _MOST_OF_SHAPES)
        shapes = float(max(low - 2 * max(high, 0.0), -_MOST_OF_SHAPES))
        # A stray gap or two can have any cause.
        counts = rates * len(X) * is_able
        own, pooled = (
            -2 * np.log1p(_STRAY_GAPS / np.maximum(k, 1.0)) for k in (counts, counts.sum())
        )
        return cls(is_able, evidence, own, shapes + float(pooled))

    def chances(self, own: Floats | float, pooled: float) -> Floats:
        """Return each column's chance, given the response's evidence on it and on the table."""
        evidence, priors = self.from_predictions.clip(max=_MOST_OF_COLUMN) + own, _CHANCES[:, None]
        fits = np.logaddexp(np.log(priors) + evidence, np.log1p(-priors)) @ self.is_able
        odds = logit(_PRIOR) + fits[1] - fits[0] + self.from_shapes + pooled
        # Once the table is known to have limits, there is no need of another explanation.
        chances = expit(
            logit(priors) + np.array([evidence, self.from_predictions + own]) + self.from_counts
        )
        return expit([-odds, odds]) @ chances * self.is_able


def judge_censoring(
    factor_model: FactorModel,
    clues: Clues,
    scores: Floats,
    missing: np.ndarray,
    indicators: sparse.csc_array,
    responses: Floats,
) -> tuple[Floats, RoughFit]:
    """Return each column's chance of being censored, and the better of two rough fits.

    `scores` are filled as if the gaps were at random. They are changed, and then restored.
    """
    at_random = RoughFit.of(scores, indicators, responses)
    if not clues.is_able.any():
        return np.zeros(len(clues.is_able)), at_random
    chances, fills = clues.chances(0.0, np.inf), scores[missing]
    for block in blocks(len(scores), scores.shape[1], at_least=1):
        part, (rows, places) = scores[block], np.nonzero(missing[block])
        part[rows, places] = with_censoring(
            factor_model, part[rows, places], places, chances[places]
        )[0]
    censored = RoughFit.of(scores, indicators, responses)
    scores[missing] = fills
    ratio, own = censored.log_evidence - at_random.log_evidence, np.zeros(len(chances))
    fit = censored if ratio > 0 else at_random
    for place, column in enumerate(fit.columns):
        if clues.is_able[column]:
            y = fit.without([place])[:, np.abs(fit.coefs[place]).argmax()]
            own[column] = _response_evidence(
                factor_model, column, scores[:, column], missing[:, column], y
            )
    return clues.chances(own, ratio), fit


def _below_limit(means: Floats, variances: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Return the means and variances of normal variables, given that they are below the limits."""
    sds = np.sqrt(variances)
    ends = np.maximum((limits - means) / sds, -1e3)
    ratios = np.exp(norm.logpdf(ends) - log_ndtr(ends))
    return limits - sds * (ends + ratios), variances * (1 - ratios * (ends + ratios)).clip(1e-6)


def _response_evidence(
    factor_model: FactorModel, column: int, scores: Floats, missing: np.ndarray, y: Floats
) -> float:
    """Return the evidence from the mean y in a column's gaps, given its line in the other rows."""
    x, seen, variance = (
        scores[~missing] - scores[~missing].mean(),
        y[~missing],
        factor_model.errors[column],
    )
    slope = x @ seen / (x @ x)
    noise, fills = np.var(seen - slope * x) + 1e-6, scores[missing]
    lows, spreads = _below_limit(fills, variance, factor_model.margins.lows[column])
    places = np.array([lows.mean(), fills.mean()]) - scores[~missing].mean()
    variances = (noise + slope**2 * np.array([spreads.mean(), variance])) / len(fills)
    # The line is only roughly right so far from the other rows.
    variances += noise / len(x) + places**2 * (noise / (x @ x) + (slope / 5) ** 2)
    fits = norm.logpdf(y[missing].mean(), seen.mean() + slope * places, np.sqrt(variances))
    return float(fits[0] - fits[1])


def _edge_evidence(ordered: Floats, is_low: bool) -> Floats:
    """Return each column's evidence for values that end abruptly, and do not thin out.

    Each row of `ordered` has a column's sorted values, and then its NaN. The statistic is the log
    of the width of the outermost tenth over that of the next, on the log scale if that exists. It
    is compared with that of a normal distribution, whole or with the gaps' share cut off.
    """
    counts, (p, n) = np.sum(~np.isnan(ordered), axis=1), ordered.shape
    places = np.outer([0, 1, 2], np.maximum(counts // 10, 2))
    values = ordered[np.arange(p), (places if is_low else counts - 1 - places).clip(0, n - 1)]
    if is_low:
        values = np.where(values[0] > 0, np.log(np.maximum(values, 1e-300)), values)

    def statistic(ends: Floats) -> Floats:
        outer, inner = np.abs(np.diff(ends, axis=0))
        return np.log(np.clip(np.nan_to_num(outer * reciprocal(inner), nan=1.0), 0.5, 10.0))

    shares = ((places + 0.6) / (counts + 0.2)).clip(max=0.99)
    cut, whole = (statistic(ndtri(1 - kept * (1 - shares))) for kept in ((counts + 1) / (n + 1), 1))
    found = (whole - statistic(values)) ** 2 - (cut - statistic(values)) ** 2
    return np.clip(found / (2 * _EDGE_SD**2), -_MOST_OF_COLUMN, _MOST_OF_COLUMN)


def with_censoring(
    factor_model: FactorModel, means: Floats, places: Ints, chances: Floats
) -> tuple[Floats, Floats]:
    """Return the gaps' means and the factors on their spreads, if each may be below its limit."""
    means, factors, some = means.copy(), np.ones(len(means)), np.flatnonzero(chances > 1e-3)
    variances, limits = factor_model.errors[places[some]], factor_model.margins.lows[places[some]]
    lows, low_variances = _below_limit(means[some], variances, limits)
    drops, chances = means[some] - lows, chances[some]
    means[some] -= chances * drops
    mixed = chances * low_variances + (1 - chances) * (variances + chances * drops**2)
    factors[some] = np.sqrt(mixed / variances)
    return means, factors
