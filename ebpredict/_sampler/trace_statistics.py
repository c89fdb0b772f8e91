"""Rank-normalised split R-hat and bulk effective sample size.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Each function
takes a trace of shape (chains, draws), and gives NaN for fewer than four draws.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ebpredict._numerics.arrays import Floats

_MIN_DRAWS = 4


def split_rhat(trace: Floats) -> float:
    """Return the larger of the R-hats for location and for spread, or 1 for a constant trace."""
    if trace.shape[1] < _MIN_DRAWS:
        return np.nan
    halves = _split(trace)
    folded = np.abs(halves - np.median(halves))
    return max(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


def effective_sample_size(trace: Floats) -> float:
    if trace.shape[1] < _MIN_DRAWS:
        return np.nan
    scores = _normal_scores(_split(trace))
    if np.ptp(scores) == 0:
        return float(scores.size)
    n_draws = scores.shape[1]
    length = fft.next_fast_len(2 * n_draws)
    spectrum = fft.rfft(scores - scores.mean(axis=1, keepdims=True), length)
    autocovariance = fft.irfft(np.abs(spectrum) ** 2, length)[:, :n_draws].mean(axis=0) / n_draws
    within, pooled = _variances(scores)
    correlations = 1 - (within - autocovariance) / pooled
    correlations[0] = 1.0

    # Geyer's rule: sums of adjacent lags are positive and decreasing until noise takes over.
    n_pairs = max((n_draws - 1) // 2, 1)
    pairs = correlations[: 2 * n_pairs].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else n_pairs - 1
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlations[2 * end], 0.0)
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def _split(trace: Floats) -> Floats:
    half = trace.shape[1] // 2
    return np.vstack([trace[:, :half], trace[:, -half:]])


def _normal_scores(trace: Floats) -> Floats:
    _, position, ties = np.unique(trace.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (trace.size + 1 / 4))[position].reshape(trace.shape)


def _variances(scores: Floats) -> tuple[float, float]:
    """Return the variance within chains, and the estimate that adds the variance between them."""
    n_draws = scores.shape[1]
    within = float(scores.var(axis=1, ddof=1).mean())
    return within, within * (n_draws - 1) / n_draws + float(scores.mean(axis=1).var(ddof=1))


def _rhat(scores: Floats) -> float:
    if np.ptp(scores, axis=1).max() == 0:
        return 1.0 if np.ptp(scores) == 0 else np.inf
    within, pooled = _variances(scores)
    return float(np.sqrt(pooled / within))
