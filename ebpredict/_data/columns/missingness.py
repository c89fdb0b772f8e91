"""Why cells are missing: at random, below a detection limit, or in a way that predicts y.

The response decides only one number for the whole table, and tests at a strict level, so it cannot
flatter the out-of-fold scores.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit, log_ndtr, logit, logsumexp, ndtri
from scipy.stats import norm, rankdata

from ebpredict._numerics.arrays import Floats, Ints, blocks, reciprocal

# A column's prior chance of being censored, in a table without and with detection limits. The
# second is below 1 because such a table has clinical columns too.
_CHANCES = np.array([0.001, 0.9])
# The prior chance that a table has detection limits.
_PRIOR = 0.25
# The mean and standard deviation of the statistic of `edge_evidence`, for a hundred normal values
# that are cut off at a fifth, and that are not; and the most that it counts for in a table.
_ABRUPT, _THINNING, _MOST_SHAPE = (0.15, 0.55), (0.95, 0.55), 5.0
# A column with fewer distinct values is a code or a count, which has no detection limit.
FEWEST_DISTINCT = 6
# A bound on the chance that any gap indicator passes its test by chance. The real chance is about a
# fifth of it.
_FALSE_ALARM = 0.05
# The rough fits take this many steps, or rows, at most.
_MOST_STEPS, _MOST_ROWS = 30, 500
_RIDGES = np.geomspace(0.03, 1000, 12)
_TILTS = np.sinh(np.linspace(-3, 3, 61))


class Selected(NamedTuple):
    log_evidence: float
    residuals: Floats  # of the responses, less what the selected values explain


def below_limit(means: Floats, variances: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Return the means and variances of normal variables, given that they are below the limits."""
    sds = np.sqrt(variances)
    ends = np.maximum((limits - means) / sds, -1e3)
    ratios = np.exp(norm.logpdf(ends) - log_ndtr(ends))
    return limits - sds * (ends + ratios), variances * (1 - ratios * (ends + ratios)).clip(1e-6)


def censoring_evidence(shortfalls: Floats, errors: Floats, rates: Floats, n_rows: int) -> Floats:
    """Return each column's log likelihood ratio for a detection limit, from X alone.

    If low values go missing, so do the rows with low predictions. The t statistic for that then has
    about the mean 1.5 R √(n r (1 - r)), for the share r of gaps and the regression's R.
    """
    expected = 1.5 * np.sqrt((1 - errors).clip(0) * n_rows * rates * (1 - rates))
    return norm.logpdf(shortfalls, expected, np.hypot(1, expected / 2)) - norm.logpdf(shortfalls)


def edge_evidence(ordered: Floats, is_low: bool = True) -> Floats:
    """Return each column's log likelihood ratio for values that end abruptly, and do not thin out.

    Each row of `ordered` has a column's sorted values, and then its NaN. The statistic is the log
    of the width of the outermost tenth over that of the next, on the log scale if that exists.
    """
    counts, rows = np.sum(~np.isnan(ordered), axis=1), np.arange(len(ordered))
    places = np.outer([0, 1, 2], np.maximum(counts // 10, 2))
    values = ordered[
        rows, (places if is_low else counts - 1 - places).clip(0, ordered.shape[1] - 1)
    ]
    if is_low:
        values = np.where(values[0] > 0, np.log(np.maximum(values, 1e-300)), values)
    outer, inner = np.abs(np.diff(values, axis=0))
    ratios = np.clip(np.nan_to_num(outer * reciprocal(inner), nan=1.0), 0.5, 5.0)
    return norm.logpdf(np.log(ratios), *_ABRUPT) - norm.logpdf(np.log(ratios), *_THINNING)


def shape_evidence(lower: Floats, upper: Floats) -> float:
    """Return what the columns' `edge_evidence` says for detection limits in the whole table.

    Skewed columns can look cut off too, so it is capped. Bounded ones end abruptly on both sides.
    """
    low, high = np.clip([lower.sum(), upper.sum()], -_MOST_SHAPE, _MOST_SHAPE)
    return float(max(low - 2 * max(high, 0.0), -_MOST_SHAPE))


def censored_chances(evidence: Floats, pooled: float | None = None) -> Floats:
    """Return each column's chance of being censored, given the table's `pooled` evidence too.

    With None, return the chances in a table that is known to have detection limits.
    """
    chances = expit(logit(_CHANCES)[:, None] + evidence)
    if pooled is None:
        return chances[1]
    fits = np.logaddexp(np.log(_CHANCES)[:, None] + evidence, np.log1p(-_CHANCES)[:, None])
    odds = logit(_PRIOR) + np.sum(fits[1] - fits[0]) + pooled
    return expit([-odds, odds]) @ chances


def normal_scores(responses: Floats) -> Floats:
    """Return the standardised normal scores of each column, so that no outlier decides a test."""
    scores = ndtri((rankdata(responses, axis=0) - 0.5) / len(responses))
    return (scores - scores.mean(axis=0)) * reciprocal(scores.std(axis=0))


def _select_forward(values: Floats, indicators: sparse.csc_array, responses: Floats) -> Selected:
    """Add columns of `values` and gap indicators one by one, while the extended BIC improves."""
    (n, p), counts = values.shape, np.diff(indicators.indptr)
    squares = np.einsum("ij,ij->j", values, values) - n * values.mean(axis=0) ** 2
    scales = reciprocal(np.append(squares * (squares > 1e-9), counts * (1 - counts / n)))
    cost, evidence = np.log(len(scales)) + 0.5 * np.log(n), 0.0
    residuals = responses.copy()
    for response, y in enumerate(responses.T):
        chosen: list[int] = []
        design, coefs, left = np.ones((n, 1)), np.zeros(1), y
        for _ in range(min(_MOST_STEPS, n // 5) * bool(y.any())):
            best = int(np.argmax(np.append(left @ values, left @ indicators) ** 2 * scales))
            added = values[:, best] if best < p else indicators[:, [best - p]].toarray()
            wider = np.column_stack([design, added])
            fit = np.linalg.lstsq(wider, y, rcond=None)[0]
            rest = y - wider @ fit
            gain = 0.5 * n * np.log((left @ left + 1e-9) / (rest @ rest + 1e-9)) - cost
            if gain <= 0:
                break
            chosen, design, coefs, left, evidence = (
                [*chosen, best],
                wider,
                fit,
                rest,
                evidence + gain,
            )
        residuals[:, response] -= design[:, 1:] @ (coefs[1:] * (np.array(chosen) < p))
    return Selected(evidence, residuals)


def _ridge_evidence(values: Floats, responses: Floats) -> float:
    """Return the log Bayes factor for small effects of all the columns, against none."""
    rows = slice(None, None, -(-len(values) // _MOST_ROWS))
    values, responses = values[rows], responses[rows] - responses[rows].mean(axis=0)
    gram = values @ values.T
    gram -= gram.mean(axis=0) + gram.mean(axis=1, keepdims=True) - gram.mean()
    eigenvalues, axes = linalg.eigh(gram / (gram.diagonal().mean() or 1.0), driver="evd")
    variances, squares = 1 + np.outer(_RIDGES, eigenvalues.clip(0)), (axes.T @ responses) ** 2
    shares = (1 / variances) @ squares * reciprocal(squares.sum(axis=0)) + ~squares.any(axis=0)
    fits = np.log(variances).sum(axis=1)[:, None] + (len(gram) - 1) * np.log(shares)
    return float(np.sum(logsumexp(-0.5 * fits, axis=0) - np.log(len(_RIDGES))))


def explain_responses(values: Floats, indicators: sparse.csc_array, responses: Floats) -> Selected:
    """Return the evidence for these values, whether few or many of them matter."""
    found = _select_forward(values, indicators, responses)
    evidence = np.logaddexp(found.log_evidence, _ridge_evidence(values, responses))
    return Selected(float(evidence), found.residuals)


def predictive_patterns(indicators: sparse.csc_array, residuals: Floats, units: Ints) -> np.ndarray:
    """Return which gap indicators are related to the residuals, by a test over all of them.

    The statistic is the likelihood ratio for an exponential tilt of the residuals' distribution,
    which for a class is the G test. It is divided by the design effect of the independent `units`.
    """
    (n, count), sizes = indicators.shape, np.diff(indicators.indptr)
    strongest, members = np.zeros(count), sparse.csr_array((np.ones(n), (units, np.arange(n))))
    for y in ((residuals - residuals.mean(axis=0)) * reciprocal(residuals.std(axis=0))).T:
        cumulants, sums = logsumexp(np.outer(_TILTS, y), axis=1) - np.log(n), y @ indicators
        ratios = np.zeros(count)
        for total, size in ((sums, sizes), (-sums, n - sizes)):
            ratios += (np.outer(total, _TILTS) - np.outer(size, cumulants)).max(axis=1)
        for block in blocks(count, n) if members.shape[0] < n else ():
            centred = indicators[:, block].toarray() - sizes[block] / n
            slopes = sums[block] / (sizes[block] * (1 - sizes[block] / n))
            terms = centred * (y[:, None] - centred * slopes)
            effects = np.sum((members @ terms) ** 2, axis=0) * reciprocal(np.sum(terms**2, axis=0))
            ratios[block] /= np.maximum(effects, 1.0)
        strongest = np.maximum(strongest, ratios)
    return strongest > np.log(max(count, 1) * residuals.shape[1] / _FALSE_ALARM)
