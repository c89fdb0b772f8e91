"""The location and scale of each component of the mixture, for a block of probes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._mixture.probes import Probes, fixed_coefs
from ebpredict._numerics.arrays import Floats, Ints, blocks, dense
from ebpredict._numerics.compile import compiled, frozen


class _LevelView(NamedTuple):
    """The probes as one level sees them, once its background is integrated out."""

    level: LevelFits
    offsets: Floats  # the part of the mean that no configuration changes
    selected: Floats  # what is left of the probes for the selected columns to explain
    rotated: Floats  # the probes against each rotated training row
    gains: Floats


def component_moments(mixture: Mixture, probes: Probes, *, noise: bool) -> tuple[Floats, Floats]:
    """Locations and scales, each of shape (probes, components)."""
    n_components = sum(len(level.sizes) for level in mixture.levels)
    locations, scales = np.empty((2, len(probes.fixed), n_components))
    shared = noise + mixture.coef_spread * np.sum(probes.fixed**2, axis=1)
    first = 0
    for level, offsets, selected, rotated, gains in _views(mixture, probes):
        baseline = shared
        if level.ridge:
            left = (probes.free * probes.free).sum(axis=1) - rotated**2 @ gains
            baseline = shared + level.ridge * np.maximum(left, 0.0)
        _fill_moments(
            frozen(selected.T),
            frozen(offsets),
            frozen(baseline),
            frozen(level.sizes),
            frozen(level.members),
            frozen(level.coefs),
            frozen(level.factors),
            frozen(level.noise_variances),
            mixture.coef_spread,
            np.empty((3, len(offsets))),
            locations,
            scales,
            first,
        )
        first += len(level.sizes)
    return locations, scales


def variance_factors(dofs: Floats) -> Floats:
    """The variance of each standard component.

    With two degrees of freedom or fewer there is none, and the variance of the normal
    distribution with the same 95% interval stands in.
    """
    factors = np.empty_like(dofs)
    heavy = dofs <= 2
    factors[~heavy] = 1.0 / (1.0 - 2.0 / dofs[~heavy])
    factors[heavy] = np.minimum(stdtrit(dofs[heavy], 0.975) / ndtri(0.975), 1e100) ** 2
    return factors


def covariance(mixture: Mixture, probes: Probes) -> Floats:
    """The covariance of new observations at the probes."""
    n_probes = len(probes.fixed)
    centre = probes.fixed @ fixed_coefs(mixture.units) + probes.free @ mixture.mean_coefs()
    total = np.zeros((n_probes, n_probes))
    noise = 0.0
    for level, offsets, selected, rotated, gains in _views(mixture, probes):
        masses = level.weights * level.noise_variances * variance_factors(level.dofs)
        noise += masses.sum()
        if level.ridge:
            left = probes.free @ probes.free.T - (rotated * gains) @ rotated.T
            total += masses.sum() * level.ridge * left
        for block in blocks(len(masses), n_probes * (1 + int(level.sizes.max()))):
            components = np.arange(block.start, block.stop)
            roots = []
            for index, members, coefs, factor in level.unpack(components):
                held = selected[:, members]
                roots.append(np.sqrt(level.weights[index]) * (offsets + held @ coefs - centre))
                roots.append(np.sqrt(masses[index] * mixture.coef_spread) * held @ factor.T)
            root = np.column_stack(roots)
            total += root @ root.T
    total += noise * mixture.coef_spread * probes.fixed @ probes.fixed.T
    total[np.diag_indices(n_probes)] += noise
    return total


def _views(mixture: Mixture, probes: Probes) -> Iterator[_LevelView]:
    background = mixture.background
    rotated = probes.free @ background.columns
    fixed_part = probes.fixed @ fixed_coefs(mixture.units)
    for level in mixture.levels:
        gains = background.gains(level.ridge)
        everything = len(level.selected) == probes.free.shape[1]
        selected = dense(probes.free if everything else probes.free[:, level.selected])
        offsets = fixed_part
        if level.ridge:
            smoother = rotated * gains
            offsets = fixed_part + smoother @ background.response
            selected = selected - smoother @ background.columns[level.selected].T
        yield _LevelView(level, offsets, selected, rotated, gains)


@compiled
def _fill_moments(
    selected: Floats,
    offsets: Floats,
    baseline: Floats,
    sizes: Ints,
    members: Ints,
    coefs: Floats,
    factors: Floats,
    variances: Floats,
    coef_spread: float,
    scratch: Floats,
    locations: Floats,
    scales: Floats,
    first: int,
) -> None:
    """The probes run innermost, so that every loop vectorises however small the sets are."""
    mean, variance, along = scratch[0], scratch[1], scratch[2]
    n_probes = len(offsets)
    start = entry = 0
    for component in range(len(sizes)):
        for probe in range(n_probes):
            mean[probe], variance[probe], along[probe] = offsets[probe], baseline[probe], 0.0
        for axis in range(sizes[component]):
            for member in range(axis):
                column, factor = selected[members[start + member]], factors[entry + member]
                for probe in range(n_probes):
                    along[probe] += factor * column[probe]
            column, factor = selected[members[start + axis]], factors[entry + axis]
            coef = coefs[start + axis]
            for probe in range(n_probes):
                total = along[probe] + factor * column[probe]
                variance[probe] += coef_spread * total * total
                mean[probe] += coef * column[probe]
                along[probe] = 0.0
            entry += axis + 1
        start += sizes[component]
        for probe in range(n_probes):
            locations[probe, first + component] = mean[probe]
            scales[probe, first + component] = np.sqrt(variances[component] * variance[probe])
