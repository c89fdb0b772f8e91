"""The ridge term (`dense_background`): a small Gaussian coefficient on every candidate column.

With u ~ N(0, σ² ridge I) on the unit-norm columns, the rows have covariance σ² V, where V = I +
ridge X X'. The variance `ridge` lies on a grid, and a *level* is an index into that grid. Rotating
the rows to the eigenvectors of X X' makes V diagonal at every level, so the sampler sees a change
of level as a rescaling of the rows.
"""

from dataclasses import dataclass

import numpy as np

from ebpredict._data.parameters import Settings
from ebpredict._design.design import Design
from ebpredict._model.log_posterior import RSS_FLOOR
from ebpredict._numerics.arrays import Floats

# τ is the ridge term's variance over the noise's. It is 0 with prior probability 1/2, and otherwise
# equally likely to be each of these.
TAU_GRID = np.geomspace(0.03, 1000.0, 12)
# Data with almost no noise need the grid to go on. Beyond 1000, the prior falls as 1/τ.
LONG_TAU_GRID = np.append(TAU_GRID, TAU_GRID[1:] * (TAU_GRID[-1] / TAU_GRID[0]))
# The cautious prior's mass on τ = 0. Beside a flat prior on the share, it covers faint signals a
# little more often, and widens the intervals of a clear sparse truth less.
_CAUTIOUS_ZERO = 0.05
# The eigendecomposition is cubic in the smaller of the numbers of rows and columns.
MAX_RANK = 10_000


@dataclass(frozen=True)
class RidgeLevels:
    """The grid of the ridge term's variances, with one entry for each level."""

    ridges: Floats  # τ n / p
    log_priors: Floats
    eigenvalues: Floats  # of X X', one for each row of the design

    @classmethod
    def none(cls, design: Design) -> "RidgeLevels":
        """Return the grid of a model with no ridge term: one level, of variance zero."""
        return cls(np.zeros(1), np.zeros(1), np.zeros(len(design.response)))

    @classmethod
    def over(cls, design: Design, eigenvalues: Floats, taus: Floats = TAU_GRID) -> "RidgeLevels":
        """Return the grid with τ = 0 and each of `taus`, for a rotated design."""
        if design.n_features == 0:
            return cls.none(design)
        return cls(
            ridges=np.append(0.0, taus) * design.n_observations / design.n_features,
            log_priors=np.log(default_prior(1 + len(taus))),
            eigenvalues=eigenvalues,
        )

    @property
    def row_variances(self) -> Floats:
        """Return the diagonal of V at each level."""
        return 1.0 + np.outer(self.ridges, self.eigenvalues)


def cautious_ratios(n_levels: int) -> Floats:
    """Return, for each level, the ratio of the cautious prior to that of `RidgeLevels.over`.

    The ridge term has the share h = τ / (1 + τ) of the variance. The cautious prior has a small
    mass on h = 0, and otherwise the density 2h. Each level takes the values of h nearest to it.
    """
    if n_levels == 1:
        return np.ones(1)
    shares = np.append(0.0, LONG_TAU_GRID / (1 + LONG_TAU_GRID))[:n_levels]
    masses = (1 - _CAUTIOUS_ZERO) * np.diff(np.r_[0.0, (shares[1:] + shares[:-1]) / 2, 1.0] ** 2)
    masses[0] += _CAUTIOUS_ZERO
    return masses / default_prior(n_levels)


def log_marginal(log_determinant: Floats | float, rss: Floats | float, dof: float) -> Floats:
    """Return the log marginal likelihood of a level, from log |V| and y'V⁻¹y.

    No feature is selected, and σ² has the Jeffreys prior.
    """
    return -0.5 * (log_determinant + dof * np.log(np.maximum(rss, RSS_FLOOR)))


def average_over_levels(
    log_priors: Floats, log_determinants: Floats, rss: Floats, dof: float
) -> tuple[Floats, Floats]:
    """Return the levels' posterior probabilities and the log evidence, for each response.

    `rss` is y'V⁻¹y, by level and response.
    """
    logs = log_priors[:, None] + log_marginal(log_determinants[:, None], rss, dof)
    evidence = np.logaddexp.reduce(logs)
    return np.exp(logs - evidence), evidence


def default_prior(n_levels: int) -> Floats:
    masses = np.minimum(TAU_GRID[-1] / LONG_TAU_GRID[: n_levels - 1], 1.0)
    return np.append(0.5, 0.5 * masses / masses.sum())


def ridge_term_fits(n_rows: int, n_columns: int) -> bool:
    """Return whether data of this shape are small enough for the ridge term."""
    return min(n_rows, n_columns) <= MAX_RANK


def for_size(settings: Settings, n_rows: int, n_columns: int) -> Settings:
    """Return settings that suit this shape. A ridge term that the user asked for must fit."""
    if not settings.ridge_term or ridge_term_fits(n_rows, n_columns):
        return settings
    if not settings.ridge_is_optional:
        raise ValueError(
            f"dense_background=True needs an eigendecomposition, and so at most {MAX_RANK} rows "
            f"or at most {MAX_RANK} features; X has {n_rows} rows and {n_columns} features. "
            "Fit on fewer rows, or set dense_background=False."
        )
    return settings.without_ridge_term()
