"""The mixture that a fitted regression keeps. Everything here is in the units of the design.

A *component* is the posterior given one configuration and one *level*, which is an index into the
grid of the ridge term's variances. A *ragged* array holds the entries of all components end to end,
and `sizes` says how many each has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from ebpredict._design.design import Scaling
from ebpredict._mixture.ridge_term import RidgeTerm
from ebpredict._numerics.arrays import Floats, Ints, offsets_of
from ebpredict._numerics.triangles import row_starts, square


def variance_factors(dofs: Floats) -> Floats:
    """Return the variance of a standard Student t, dof/(dof − 2), for each entry of `dofs`.

    For dof ≤ 2 there is none, so the variance of the normal distribution with the same 95% interval
    is returned.
    """
    factors = np.empty_like(dofs)
    heavy = dofs <= 2
    factors[~heavy] = 1.0 / (1.0 - 2.0 / dofs[~heavy])
    factors[heavy] = np.minimum(stdtrit(dofs[heavy], 0.975) / ndtri(0.975), 1e100) ** 2
    return factors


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
    pull: Floats  # gives the ridge coefficients' mean over these components; see `RidgeTerm`
    row_share: float = 1.0  # see `Compression`
    coef_share: float = 1.0

    @property
    def masses(self) -> Floats:
        """Each component's probability times its expected noise variance."""
        return self.weights * self.noise_variances * variance_factors(self.dofs)

    def mean_coefs(self) -> Floats:
        """Return the mean of the least-squares coefficients on `selected`, over the components."""
        weighted = self.coefs * (self.weights / self.weights.sum()).repeat(self.sizes)
        return np.bincount(self.members, weighted, len(self.selected)).astype(np.float64)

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
    ridge_term: RidgeTerm
    coef_spread: float  # 1 / (alpha + gamma)
    row_noise: RowNoise = field(default_factory=RowNoise)

    @property
    def n_features(self) -> int:
        """The number of features in the design. Later columns allow for outliers."""
        return len(self.scaling.features)

    def gather(self, name: str) -> Floats:
        """Return the named field of `LevelFits`, concatenated over the levels."""
        return np.concatenate([getattr(level, name) for level in self.levels])

    def reweighted(self, prior_ratios: Floats) -> "Mixture":
        """Return the posterior under a prior that is so many times as high at each level."""
        if not np.ptp(prior_ratios):
            return self
        pairs = list(zip(prior_ratios, self.levels, strict=True))
        total = sum(ratio * level.weights.sum() for ratio, level in pairs)
        levels = [replace(level, weights=level.weights * (ratio / total)) for ratio, level in pairs]
        return replace(self, levels=levels)

    def mean_coefs(self) -> Floats:
        """Return the posterior mean coefficient of each design column, ridge term included."""
        coefs, pull = np.zeros(len(self.scaling.centres)), 0 * self.levels[0].pull
        for level in self.levels:
            coefs[level.selected] += level.weights.sum() * level.mean_coefs()
            pull = pull + level.weights.sum() * level.pull
        coefs[: self.n_features] += self.ridge_term.columns[: self.n_features] @ pull
        return coefs
