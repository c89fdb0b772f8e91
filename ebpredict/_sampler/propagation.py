"""A ranking of the columns by expectation propagation, for starts that the lasso cannot give.

When the signals number about a quarter of the rows, the lasso path can miss several of them, and no
short sequence of moves leads from its configuration to the true one. Expectation propagation under
a spike-and-slab prior recovers more signals. It only suggests a start, so its priors have no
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
    """Return the indices of the columns, from the most to the least likely to have an effect.

    The columns must have unit norm, and number more than `dof`.
    """
    n_columns, n_rows = columns.shape
    y = response / np.linalg.norm(response)
    n_signals = _SIGNALS_PER_ROW * dof
    share, slab = n_signals / n_columns, 1 / n_signals

    # Each coefficient's prior is approximated by a normal distribution.
    means, variances = np.zeros(n_columns), np.full(n_columns, share * slab)
    for _ in range(_ITERATIONS):
        scaled = columns * np.sqrt(variances)[:, None]
        covariance = scaled.T @ scaled + _NOISE_SHARE / dof * np.eye(n_rows)
        solved = columns @ linalg.inv(covariance)
        information = np.einsum("ij,ij->i", solved, columns)
        # This is the cavity distribution: what the data and the other approximations say of each.
        cavity_means = means + solved @ (y - means @ columns) / information
        cavity_variances = np.maximum(1 / information - variances, 1e-12)

        # Combine that with the true prior, and match the moments of the result.
        shrinkage = slab / (slab + cavity_variances)
        log_odds = logit(share) + 0.5 * (
            shrinkage * cavity_means**2 / cavity_variances - np.log1p(slab / cavity_variances)
        )
        inclusion, mode = expit(np.maximum(log_odds, -40)), shrinkage * cavity_means
        mean = inclusion * mode
        variance = inclusion * (shrinkage * cavity_variances + (1 - inclusion) * mode**2)

        matched = 1 / np.clip(1 / variance - 1 / cavity_variances, 0.1 / slab, 1e12)
        means += (1 - _DAMPING) * (
            mean + matched * (mean - cavity_means) / cavity_variances - means
        )
        variances += (1 - _DAMPING) * (matched - variances)
    return np.argsort(-log_odds.round(6), kind="stable")
