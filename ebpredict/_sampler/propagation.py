"""A ranking of the columns by expectation propagation, for starts that the lasso cannot give.

When the signals number about a quarter of the rows, the lasso path can miss several of them, and
no short sequence of moves leads from its set to the true one. Expectation propagation under a
spike-and-slab prior recovers denser supports. It only suggests a start, so its priors have no
bearing on the posterior.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ebpredict._numerics.arrays import Floats, Ints


class Attempt(NamedTuple):
    """A prior, and how to iterate. The slab is two normal humps, at plus and minus one size."""

    signals_per_row: float
    noise_share: float
    spread_share: float  # of the slab's variance, within a hump; at 1 the humps coincide
    iterations: int
    damping: float


# First for effects of any size; then for effects of one size, where no large one leads the way.
ATTEMPTS = (Attempt(0.6, 0.02, 1.0, 25, 0.5), Attempt(0.4, 0.01, 0.03, 80, 0.7))


def rank_columns(columns: Floats, response: Floats, dof: float, attempt: Attempt) -> Ints:
    """Unit-norm columns, more of them than `dof`, from the likeliest to the least likely."""
    n_columns, n_rows = columns.shape
    y = response / np.linalg.norm(response)
    n_signals = attempt.signals_per_row * dof
    share, slab = n_signals / n_columns, 1 / n_signals
    log_priors = np.log([[1 - share], [share / 2], [share / 2]])
    centres = np.sqrt(slab * (1 - attempt.spread_share)) * np.array([[0.0], [1.0], [-1.0]])
    spreads = slab * attempt.spread_share * np.array([[0.0], [1.0], [1.0]])

    # Each coefficient's prior is stood in for by a normal distribution.
    means, variances = np.zeros(n_columns), np.full(n_columns, share * slab)
    for _ in range(attempt.iterations):
        scaled = columns * np.sqrt(variances)[:, None]
        covariance = scaled.T @ scaled + attempt.noise_share / dof * np.eye(n_rows)
        solved = columns @ linalg.inv(covariance)
        precisions = np.einsum("ij,ij->i", solved, columns)
        # What the data and the other stand-ins say about each coefficient.
        seen = means + solved @ (y - means @ columns) / precisions
        doubt = np.maximum(1 / precisions - variances, 1e-12)

        # Its posterior under the true prior: one row for the spike, and one for each hump.
        total = spreads + doubt
        log_masses = log_priors - 0.5 * (np.log(total) + (seen - centres) ** 2 / total)
        masses = np.exp(np.maximum(log_masses - log_masses.max(axis=0), -40))
        masses /= masses.sum(axis=0)
        modes = (seen * spreads + centres * doubt) / total
        mean = np.sum(masses * modes, axis=0)
        variance = np.sum(masses * (spreads * doubt / total + (modes - mean) ** 2), axis=0)

        matched = 1 / np.clip(1 / variance - 1 / doubt, 0.1 / slab, 1e12)
        means += (1 - attempt.damping) * (mean + matched * (mean - seen) / doubt - means)
        variances += (1 - attempt.damping) * (matched - variances)
    log_odds = log_masses[1:].max(axis=0) - log_masses[0]
    return np.argsort(-log_odds.round(6), kind="stable")
