"""What a fitted model holds. Everything here is in the units of the design."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ebpredict._model.design import Units
from ebpredict._numerics.arrays import Floats, Ints, offsets_of


@dataclass(frozen=True)
class LevelFits:
    """The components at one background level. `members`, `coefs` and `factors` are ragged."""

    ridge: float
    selected: Ints  # the design columns that any of the components holds
    weights: Floats
    noise_variances: Floats  # the squared scale of the noise
    dofs: Floats  # infinite for a normal component
    sizes: Ints
    members: Ints  # positions in `selected`
    coefs: Floats
    factors: Floats  # F with F'F the inverse Gram matrix: the lower triangle, row by row

    def coef_matrix(self) -> sparse.csr_array:
        """The least-squares coefficients, of shape (components, selected)."""
        shape = (len(self.sizes), len(self.selected))
        return sparse.csr_array(
            (self.coefs, self.members, offsets_of(self.sizes)), shape, copy=True
        )

    def unpack(self, components: Ints) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """Each of the given components, with its members, coefficients and square factor."""
        starts = offsets_of(self.sizes)
        factor_starts = offsets_of(self.sizes * (self.sizes + 1) // 2)
        for component in components:
            entries = slice(starts[component], starts[component + 1])
            lower = np.tri(self.sizes[component], dtype=bool)
            factor = np.zeros(lower.shape)
            factor[lower] = self.factors[factor_starts[component] : factor_starts[component + 1]]
            yield component, self.members[entries], self.coefs[entries], factor


@dataclass(frozen=True)
class Background:
    """The rotated training data. It has no rows in a model with no background."""

    columns: Floats
    response: Floats
    eigenvalues: Floats

    def gains(self, ridge: float) -> Floats:
        """Given σ² and the rest, the background has mean ``columns @ (gains * residual)``."""
        return ridge / (1.0 + ridge * self.eigenvalues)


@dataclass(frozen=True)
class Mixture:
    units: Units  # for the columns that prediction needs, and no others
    levels: list[LevelFits]
    background: Background
    coef_spread: float  # 1 / (alpha + gamma)

    def gather(self, field: str) -> Floats:
        """A per-component field, over all levels."""
        return np.concatenate([getattr(level, field) for level in self.levels])

    def mean_coefs(self) -> Floats:
        """The posterior mean coefficient of each design column, background included."""
        background = self.background
        coefs, pull = np.zeros(len(background.columns)), np.zeros(len(background.response))
        for level in self.levels:
            summed = level.coef_matrix().T @ level.weights
            coefs[level.selected] += summed
            fitted = summed @ background.columns[level.selected]
            residual = level.weights.sum() * background.response - fitted
            pull += background.gains(level.ridge) * residual
        return coefs + background.columns @ pull
