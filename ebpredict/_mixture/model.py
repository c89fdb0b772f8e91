"""The mixture that a fitted regression keeps. Everything here is in the units of the design.

A *component* is the posterior given one configuration and one *level*, which is an index into the
grid of the ridge term's variances. A *ragged* array holds the entries of all components end to end,
and `sizes` says how many each has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ebpredict._design.design import Scaling
from ebpredict._numerics.arrays import Floats, Ints, offsets_of
from ebpredict._numerics.triangles import row_starts, square


@dataclass(frozen=True)
class LevelFits:
    """The components at one ridge level. `members`, `coefs` and `factors` are ragged."""

    ridge: float  # the prior variance of each of the ridge term's coefficients, over σ²
    selected: Ints  # the design columns that are in any of the configurations
    weights: Floats  # the posterior probabilities
    noise_variances: Floats  # the squared scale of the noise
    dofs: Floats  # infinite for a normal component
    sizes: Ints
    shared: Ints  # how many leading members are the same as in the previous component
    members: Ints  # each configuration's columns, as positions in `selected`
    coefs: Floats  # the least-squares estimates b_S
    factors: Floats  # F with F'F the inverse Gram matrix: lower triangles, laid out by `row_starts`

    def coef_matrix(self) -> sparse.csr_array:
        """Return the least-squares coefficients, of shape (components, selected)."""
        shape = (len(self.sizes), len(self.selected))
        return sparse.csr_array(
            (self.coefs, self.members, offsets_of(self.sizes)), shape, copy=True
        )

    def draw_spread(self, masses: Floats, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` draws on `selected` from N(0, Σ_k masses[k] (X_k'X_k)⁻¹), as columns."""
        draws = np.zeros((len(self.selected), count))
        for component, members, _, factor in self.unpack(np.flatnonzero(self.sizes)):
            normals = rng.standard_normal((len(members), count))
            draws[members] += np.sqrt(masses[component]) * factor.T @ normals
        return draws

    def unpack(self, components: Ints) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """Yield the index, members, coefficients and square factor of each given component."""
        starts, rows = offsets_of(self.sizes), row_starts(self.sizes, self.shared)[0]
        for component in components:
            entries = slice(starts[component], starts[component + 1])
            factor = square(self.factors, rows[entries])
            yield component, self.members[entries], self.coefs[entries], factor


@dataclass(frozen=True)
class RotatedData:
    """The training data, rotated so that the ridge term gives the rows a diagonal covariance.

    Row i then has the variance σ²(1 + ridge × eigenvalues[i]). A model with no ridge term usually
    keeps no rows.
    """

    columns: Floats  # (design columns, rotated rows)
    response: Floats
    eigenvalues: Floats

    def gains(self, ridge: Floats | float) -> Floats:
        """Return g such that the ridge coefficients have the mean ``columns @ (g * residual)``."""
        return ridge / (1.0 + ridge * self.eigenvalues)

    def draw_ridge_coefs(
        self, n_features: int, ridge: Any, sd: Any, residuals: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return a posterior draw of the ridge coefficients for each column of `residuals`.

        `ridge` and the noise's standard deviation `sd` may differ by draw. A draw from the prior is
        corrected by the misfit of data simulated from it. That is exact, and needs no p × p matrix.
        """
        features = self.columns[:n_features]
        prior = np.sqrt(ridge) * sd * rng.standard_normal((n_features, residuals.shape[1]))
        misfit = residuals - features.T @ prior - sd * rng.standard_normal(residuals.shape)
        return prior + features @ (ridge / (1.0 + ridge * self.eigenvalues[:, None]) * misfit)


@dataclass(frozen=True)
class RowNoise:
    """The parts of a new row's noise variance, as multiples of σ²."""

    own: float = 1.0  # the independent part, for a row of the usual precision
    of_group: float = 0.0  # the part that the row shares with its group
    usual_precision: float = 1.0

    def factors(self, precisions: Floats | None, n_rows: int) -> Floats:
        """Return each row's noise variance over σ². No `precisions` means the usual precision."""
        relative = np.ones(n_rows) if precisions is None else self.usual_precision / precisions
        return self.own * relative + self.of_group


@dataclass(frozen=True)
class Mixture:
    """The posterior, as a finite mixture over configurations and levels of the ridge term."""

    scaling: Scaling  # for the columns that prediction needs, and no others
    levels: list[LevelFits]
    data: RotatedData
    coef_spread: float  # 1 / (alpha + gamma)
    row_noise: RowNoise = field(default_factory=RowNoise)

    @property
    def n_features(self) -> int:
        """The number of features in the design. Later columns are outlier indicators."""
        return len(self.scaling.features)

    def gather(self, name: str) -> Floats:
        """Return the named field of `LevelFits`, concatenated over the levels."""
        return np.concatenate([getattr(level, name) for level in self.levels])

    def mean_coefs(self) -> Floats:
        """Return the posterior mean coefficient of each design column, ridge term included."""
        data = self.data
        coefs, residuals = (
            np.zeros(len(data.columns)),
            np.empty((len(self.levels), len(data.response))),
        )
        for residual, level in zip(residuals, self.levels, strict=True):
            residual[:] = level.weights.sum() * data.response
            if len(level.selected):
                weighted = level.coefs * level.weights.repeat(level.sizes)
                summed = np.bincount(level.members, weighted, len(level.selected))
                coefs[level.selected] += summed
                residual -= summed @ data.columns[level.selected]
        dual_coefs = np.sum(
            data.gains(np.array([[level.ridge] for level in self.levels])) * residuals, axis=0
        )
        coefs[: self.n_features] += data.columns[: self.n_features] @ dual_coefs
        return coefs
