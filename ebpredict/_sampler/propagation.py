"""A ranking of the columns by expectation propagation, for starts that the lasso cannot give.

When the signals number about a quarter of the rows, the lasso path can miss several of them, and
no short sequence of moves leads from its set to the true one. Expectation propagation under a
spike-and-slab prior recovers denser supports. It only suggests a start, so its priors have no
bearing on the posterior.
"""

import numpy as np
from scipy import linalg
from scipy.special import expit, logit

from ebpredict._numerics.arrays import Floats, Ints

# The prior: this many signals for each row, with normal sizes, and this share of noise.
_SIGNALS_PER_ROW, _NOISE_SHARE = 0.6, 0.02
_ITERATIONS, _DAMPING = 25, 0.5


def rank_columns(columns: Floats, response: Floats, dof: float) -> Ints:
    """Unit-norm columns, more of them than `dof`, from the likeliest to the least likely."""
    n_columns, n_rows = columns.shape
    y = response / np.linalg.norm(response)
    n_signals = _SIGNALS_PER_ROW * dof
    share, slab = n_signals / n_columns, 1 / n_signals

    # Each coefficient's prior is stood in for by a normal distribution.
    means, variances = np.zeros(n_columns), np.full(n_columns, share * slab)
    for _ in range(_ITERATIONS):
        scaled = columns * np.sqrt(variances)[:, None]
        covariance = scaled.T @ scaled + _NOISE_SHARE / dof * np.eye(n_rows)
        solved = columns @ linalg.inv(covariance)
        information = np.einsum("ij,ij->i", solved, columns)
        # What the data and the other stand-ins say about each coefficient.
        seen = means + solved @ (y - means @ columns) / information
        uncertainty = np.maximum(1 / information - variances, 1e-12)

        # Its posterior under the true prior.
        shrinkage = slab / (slab + uncertainty)
        log_odds = logit(share) + 0.5 * (
            shrinkage * seen**2 / uncertainty - np.log1p(slab / uncertainty)
        )
        held, mode = expit(np.maximum(log_odds, -40)), shrinkage * seen
        mean = held * mode
        variance = held * (shrinkage * uncertainty + (1 - held) * mode**2)

        matched = 1 / np.clip(1 / variance - 1 / uncertainty, 0.1 / slab, 1e12)
        means += (1 - _DAMPING) * (mean + matched * (mean - seen) / uncertainty - means)
        variances += (1 - _DAMPING) * (matched - variances)
    return np.argsort(-log_odds.round(6), kind="stable")
