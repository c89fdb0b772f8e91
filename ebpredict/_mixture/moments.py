"""The location and scale of each component of the mixture, for a block of probes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ebpredict._mixture.linear_forms import LinearForms, fixed_coefs
from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense
from ebpredict._numerics.compile import compiled, frozen, subroutine
from ebpredict._numerics.triangles import row_starts


class _LevelView(NamedTuple):
    """The probes as one level sees them, once its background is integrated out."""

    level: LevelFits
    offsets: Floats  # the part of the mean that no configuration changes
    selected: Floats  # what is left of the probes for the selected columns to explain
    rotated: Floats  # the probes against each rotated training row
    gains: Floats
    spanned: Floats  # the part of their squared norms that those rows pin down


def component_moments(
    mixture: Mixture, forms: LinearForms, noise: Floats | float
) -> tuple[Floats, Floats]:
    """Locations and scales, each of shape (probes, components). `noise` is in units of σ²."""
    n_components = sum(len(level.sizes) for level in mixture.levels)
    locations, scales = np.empty((2, len(forms.fixed), n_components))
    shrunk = _shrunk(mixture, forms)
    squared_norms = (shrunk * shrunk).sum(axis=1)
    common = noise + mixture.coef_spread * np.sum(forms.fixed**2, axis=1)
    first = 0
    for level, offsets, selected, _, _, spanned in _views(mixture, forms):
        baseline = common + level.ridge * np.maximum(squared_norms - spanned, 0.0)
        if not len(level.members):
            own = slice(first, first := first + len(level.sizes))
            locations[:, own] = offsets[:, None]
            scales[:, own] = np.sqrt(baseline[:, None] * level.noise_variances)
            continue
        _fill_moments(
            frozen(selected.T),
            frozen(offsets),
            frozen(baseline),
            frozen(level.sizes),
            frozen(level.shared),
            frozen(row_starts(level.sizes, level.shared)[0]),
            frozen(level.members),
            frozen(level.coefs),
            frozen(level.factors),
            frozen(level.noise_variances),
            mixture.coef_spread,
            np.empty((level.sizes.max() + 3, len(offsets))),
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


def covariance(mixture: Mixture, forms: LinearForms, noise_factors: Floats) -> Floats:
    """The covariance of new observations at the probes."""
    n_forms = len(forms.fixed)
    centre = forms.fixed @ fixed_coefs(mixture.scaling) + forms.free @ mixture.mean_coefs()
    total = np.zeros((n_forms, n_forms))
    noise, shrunk = 0.0, _shrunk(mixture, forms)
    for level, offsets, selected, rotated, gains, _ in _views(mixture, forms):
        masses = level.weights * level.noise_variances * variance_factors(level.dofs)
        noise += masses.sum()
        if level.ridge:
            left = shrunk @ shrunk.T - (rotated * gains) @ rotated.T
            total += masses.sum() * level.ridge * left
        for block in blocks(len(masses), n_forms * (1 + int(level.sizes.max()))):
            components = np.arange(block.start, block.stop)
            roots = []
            for index, members, coefs, factor in level.unpack(components):
                held = selected[:, members]
                roots.append(np.sqrt(level.weights[index]) * (offsets + held @ coefs - centre))
                roots.append(np.sqrt(masses[index] * mixture.coef_spread) * held @ factor.T)
            root = np.column_stack(roots)
            total += root @ root.T
    total += noise * mixture.coef_spread * forms.fixed @ forms.fixed.T
    total[np.diag_indices(n_forms)] += noise * noise_factors
    return total


def _shrunk(mixture: Mixture, forms: LinearForms) -> Matrix:
    """The probes along the columns that have a background."""
    everything = mixture.n_features == forms.free.shape[1]
    return forms.free if everything else forms.free[:, : mixture.n_features]


def _views(mixture: Mixture, forms: LinearForms) -> Iterator[_LevelView]:
    data = mixture.data
    ridges = np.array([[level.ridge] for level in mixture.levels])
    offsets = np.tile(forms.fixed @ fixed_coefs(mixture.scaling), (len(ridges), 1))
    rotated, gains, spanned = (
        np.empty((len(forms.fixed), 0)),
        data.gains(ridges),
        np.zeros(offsets.shape),
    )
    if ridges.any():
        rotated = _shrunk(mixture, forms) @ data.columns[: mixture.n_features]
        offsets += (gains * data.response) @ rotated.T
        spanned = gains @ rotated.T**2
    for place, level in enumerate(mixture.levels):
        everything = len(level.selected) == forms.free.shape[1]
        selected = dense(forms.free if everything else forms.free[:, level.selected])
        if level.ridge and len(level.selected):
            selected = selected - (rotated * gains[place]) @ data.columns[level.selected].T
        yield _LevelView(level, offsets[place], selected, rotated, gains[place], spanned[place])


@compiled
def _fill_moments(
    selected: Floats,
    offsets: Floats,
    baseline: Floats,
    sizes: Ints,
    shared: Ints,
    starts: Ints,
    members: Ints,
    coefs: Floats,
    factors: Floats,
    noise_variances: Floats,
    coef_spread: float,
    scratch: Floats,
    locations: Floats,
    scales: Floats,
    first: int,
) -> None:
    """The probes run innermost, so that every loop vectorises however small the sets are."""
    # Row a of `variance` is the sum over a component's first a axes, which the next may share.
    mean, along, variance = scratch[0], scratch[1], scratch[2:]
    n_forms, start = len(offsets), 0
    for form in range(n_forms):
        variance[0, form] = baseline[form]
    for component in range(len(sizes)):
        size = sizes[component]
        for axis in range(shared[component], size):
            _combine(selected, members[start:], factors[starts[start + axis] :], axis + 1, along)
            for form in range(n_forms):
                added = coef_spread * along[form] * along[form]
                variance[axis + 1, form] = variance[axis, form] + added
        _combine(selected, members[start:], coefs[start:], size, mean)
        start += size
        for form in range(n_forms):
            locations[form, first + component] = offsets[form] + mean[form]
            total = noise_variances[component] * variance[size, form]
            scales[form, first + component] = np.sqrt(total)


@subroutine
def _combine(matrix: Floats, rows: Ints, amounts: Floats, count: int, out: Floats) -> None:
    """out = amounts[:count] @ matrix[rows[:count]], four rows at a time."""
    for entry in range(len(out)):
        out[entry] = 0.0
    for a in range(0, count, 4):
        # Past the end, the last row is repeated with an amount of zero.
        b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        first, second = amounts[a], (b - a) * amounts[b]
        third, fourth = (c - b) * amounts[c], (d - c) * amounts[d]
        w, x, y, z = matrix[rows[a]], matrix[rows[b]], matrix[rows[c]], matrix[rows[d]]
        for entry in range(len(out)):
            out[entry] += (
                first * w[entry] + second * x[entry] + third * y[entry] + fourth * z[entry]
            )
