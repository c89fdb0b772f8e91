"""Quick fits of y to the filled columns, from which the reasons for the gaps are judged."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtri
from scipy.stats import rankdata

from ebpredict._numerics.arrays import Floats, Ints, reciprocal

# The fits take this many steps, or rows, at most.
_MOST_STEPS, _MOST_ROWS = 30, 500
_RIDGES = np.geomspace(0.03, 1000, 12)


class RoughFit(NamedTuple):
    """The arrays come from forward selection, and their last axis is the response."""

    log_evidence: float  # against no features, whether few of them matter or many
    columns: Ints  # those that any response selected
    coefs: Floats  # of those columns
    values: Floats  # of those columns, as they were filled
    residuals: Floats  # the responses less what those explain, whatever gap indicators add

    @classmethod
    def of(cls, values: Floats, indicators: sparse.csc_array, responses: Floats) -> "RoughFit":
        coefs, evidence = np.zeros((values.shape[1], responses.shape[1])), 0.0
        for response, y in enumerate(responses.T):
            chosen, found, gain = _select_forward(values, indicators, y)
            coefs[chosen[chosen < len(coefs)], response] = found[chosen < len(coefs)]
            evidence += gain
        columns = np.flatnonzero(coefs.any(axis=1))
        evidence = float(np.logaddexp(evidence, _ridge_evidence(values, responses)))
        own = values[:, columns]
        return cls(evidence, columns, coefs[columns], own, responses - own @ coefs[columns])

    def without(self, places: Ints | list[int]) -> Floats:
        """Return the residuals with the effects of some of `columns`, by their places, put back."""
        return self.residuals + self.values[:, places] @ self.coefs[places]


def normal_scores(responses: Floats) -> Floats:
    """Return the standardised normal scores of each column, so that no outlier decides a test."""
    scores = ndtri((rankdata(responses, axis=0) - 0.5) / len(responses))
    return (scores - scores.mean(axis=0)) * reciprocal(scores.std(axis=0))


def _select_forward(
    values: Floats, indicators: sparse.csc_array, y: Floats
) -> tuple[Ints, Floats, float]:
    """Add columns, or after them gap indicators, while the extended BIC improves.

    Return those that were added, their coefficients, and the gain in log evidence.
    """
    (n, p), counts = values.shape, np.diff(indicators.indptr)
    squares = np.einsum("ij,ij->j", values, values) - n * values.mean(axis=0) ** 2
    scales = reciprocal(np.append(squares * (squares > 1e-9), counts * (1 - counts / n)))
    chosen: list[int] = []
    coefs: np.ndarray = np.zeros(1)
    design, left, evidence = np.ones((n, 1)), y, 0.0
    for _ in range(min(_MOST_STEPS, n // 5) * bool(y.any() and scales.any())):
        best = int(np.argmax(np.append(left @ values, left @ indicators) ** 2 * scales))
        added = values[:, best] if best < p else indicators[:, [best - p]].toarray()
        design = np.column_stack([design, added])
        fit = np.linalg.lstsq(design, y, rcond=None)[0]
        rest = y - design @ fit
        gain = 0.5 * n * np.log((left @ left + 1e-9) / (rest @ rest + 1e-9))
        if (gain := gain - np.log(len(scales) * np.sqrt(n))) <= 0:
            break
        chosen.append(best)
        coefs, left, evidence = fit, rest, evidence + gain
    return np.array(chosen, dtype=np.int64), coefs[1:], evidence


def _ridge_evidence(values: Floats, responses: Floats) -> float:
    """Return the log Bayes factor for small effects of all the columns, against none."""
    rows = slice(None, None, -(-len(values) // _MOST_ROWS))
    values, responses = values[rows], responses[rows] - responses[rows].mean(axis=0)
    gram = values @ values.T
    gram -= gram.mean(axis=0) + gram.mean(axis=1, keepdims=True) - gram.mean()
    eigenvalues, axes = np.linalg.eigh(gram / (gram.diagonal().mean() or 1.0))
    variances, squares = 1 + np.outer(_RIDGES, eigenvalues.clip(0)), (axes.T @ responses) ** 2
    shares = (1 / variances) @ squares * reciprocal(squares.sum(axis=0)) + ~squares.any(axis=0)
    fits = np.log(variances).sum(axis=1)[:, None] + (len(gram) - 1) * np.log(shares)
    return float(np.sum(logsumexp(-0.5 * fits, axis=0) - np.log(len(_RIDGES))))
