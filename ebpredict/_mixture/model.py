"""What a fitted model holds. Everything here is in the units of the design."""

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
    """The components at one background level. `members`, `coefs` and `factors` are ragged."""

    ridge: float
    selected: Ints  # the design columns that any of the components holds
    weights: Floats
    noise_variances: Floats  # the squared scale of the noise
    dofs: Floats  # infinite for a normal component
    sizes: Ints
    shared: Ints  # how many leading members are those of the component before
    members: Ints  # positions in `selected`
    coefs: Floats
    factors: Floats  # F with F'F the inverse Gram matrix: lower triangles, laid out by `row_starts`

    def coef_matrix(self) -> sparse.csr_array:
        """The least-squares coefficients, of shape (components, selected)."""
        shape = (len(self.sizes), len(self.selected))
        return sparse.csr_array(
            (self.coefs, self.members, offsets_of(self.sizes)), shape, copy=True
        )

    def draw_spread(self, masses: Floats, rng: np.random.Generator, count: int) -> Floats:
        """Normal draws on `selected`, whose covariance sums the inverse Gram matrices by mass."""
        draws = np.zeros((len(self.selected), count))
        for component, members, _, factor in self.unpack(np.flatnonzero(self.sizes)):
            normals = rng.standard_normal((len(members), count))
            draws[members] += np.sqrt(masses[component]) * factor.T @ normals
        return draws

    def unpack(self, components: Ints) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """Each of the given components, with its members, coefficients and square factor."""
        starts, rows = offsets_of(self.sizes), row_starts(self.sizes, self.shared)[0]
        for component in components:
            entries = slice(starts[component], starts[component + 1])
            factor = square(self.factors, rows[entries])
            yield component, self.members[entries], self.coefs[entries], factor


@dataclass(frozen=True)
class RotatedData:
    """The training data, rotated. A model with no background mostly keeps no rows of it."""

    columns: Floats
    response: Floats
    eigenvalues: Floats

    def gains(self, ridge: Floats | float) -> Floats:
        """Given σ² and the rest, the background has mean ``columns @ (gains * residual)``."""
        return ridge / (1.0 + ridge * self.eigenvalues)

    def draw_ridge_coefs(
        self, n_features: int, ridge: Any, sd: Any, residuals: Floats, rng: np.random.Generator
    ) -> Floats:
        """A draw for each column of `residuals`. `ridge` and `sd` may differ by draw.

        A draw from the prior is corrected by the misfit of data simulated from it. That is exact,
        and needs no p × p matrix.
        """
        features = self.columns[:n_features]
        prior = np.sqrt(ridge) * sd * rng.standard_normal((n_features, residuals.shape[1]))
        misfit = residuals - features.T @ prior - sd * rng.standard_normal(residuals.shape)
        return prior + features @ (ridge / (1.0 + ridge * self.eigenvalues[:, None]) * misfit)


@dataclass(frozen=True)
class RowNoise:
    """The noise variance of a new row, over σ²."""

    own: float = 1.0  # for a row of the usual precision
    of_group: float = 0.0
    usual_precision: float = 1.0

    def factors(self, precisions: Floats | None, n_rows: int) -> Floats:
        relative = np.ones(n_rows) if precisions is None else self.usual_precision / precisions
        return self.own * relative + self.of_group


@dataclass(frozen=True)
class Mixture:
    scaling: Scaling  # for the columns that prediction needs, and no others
    levels: list[LevelFits]
    data: RotatedData
    coef_spread: float  # 1 / (alpha + gamma)
    row_noise: RowNoise = field(default_factory=RowNoise)

    @property
    def n_features(self) -> int:
        """The leading design columns, which have a background. Outliers' indicators do not."""
        return len(self.scaling.features)

    def gather(self, name: str) -> Floats:
        """A per-component field, over all levels."""
        return np.concatenate([getattr(level, name) for level in self.levels])

    def mean_coefs(self) -> Floats:
        """The posterior mean coefficient of each design column, background included."""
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
        pull = np.sum(
            data.gains(np.array([[level.ridge] for level in self.levels])) * residuals, axis=0
        )
        coefs[: self.n_features] += data.columns[: self.n_features] @ pull
        return coefs
