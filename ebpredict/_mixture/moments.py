"""The locations, scales and covariance of linear forms under the mixture's components."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ebpredict._mixture.linear_forms import LinearForms, fixed_coefs
from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, dense
from ebpredict._numerics.compile import compiled, frozen, subroutine
from ebpredict._numerics.triangles import row_starts


class _LevelForms(NamedTuple):
    """The linear forms at one level, with the ridge term integrated out."""

    level: LevelFits
    offsets: Floats  # the part of the mean that no configuration changes
    selected: Floats  # the forms on the selected columns, less what the ridge term accounts for
    variances: Floats  # those that the ridge coefficients add, over σ²


def component_moments(
    mixture: Mixture, forms: LinearForms, noise: Floats | float
) -> tuple[Floats, Floats]:
    """Return each form's location and scale under each component, of shape (forms, components).

    For a new row x and `noise` = 1, the location is x_S'b_S, and the squared scale is the diagonal
    of equation (11) of Martin and Tang:

        (B/A) (noise + x_S'(X_S'X_S)⁻¹x_S / (α + γ))
        with A = a₀ + αn/2 and B = b₀ + α RSS/2

    If σ² is known it takes the place of B/A, which gives the normal variance displayed above their
    equation (10). `LevelFits.noise_variances` holds whichever applies. `noise` is the new row's
    noise variance over σ², and is 0 for a mean or a coefficient. The fixed effects and the ridge
    term add their own terms to both the location and the bracket.
    """
    n_components = sum(len(level.sizes) for level in mixture.levels)
    locations, scales = np.empty((2, len(forms.fixed), n_components))
    common = noise + mixture.coef_spread * np.sum(forms.fixed**2, axis=1)
    first = 0
    for level, offsets, selected, variances in _forms_by_level(mixture, forms):
        baseline = common + variances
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
            frozen(np.asarray(level.factors, np.float64)),
            frozen(level.noise_variances),
            mixture.coef_spread,
            np.empty((level.sizes.max() + 3, len(offsets))),
            locations,
            scales,
            first,
        )
        first += len(level.sizes)
    return locations, scales


def covariance(mixture: Mixture, forms: LinearForms, noise_factors: Floats) -> Floats:
    """Return the covariance matrix of new observations whose means are the given forms.

    It is that of the mixture in equation (10) of Martin and Tang: the covariance of the components'
    locations, plus the mean of dof/(dof − 2) times their scale matrices, which are equation (11).
    `noise_factors` are the rows' noise variances over σ².
    """
    n_forms = len(forms.fixed)
    centre = forms.fixed @ fixed_coefs(mixture.scaling) + forms.free @ mixture.mean_coefs()
    total = np.zeros((n_forms, n_forms))
    noise, term, ridge_forms = 0.0, mixture.ridge_term, _ridge_forms(mixture, forms)
    for level, offsets, selected, _ in _forms_by_level(mixture, forms):
        masses = level.masses
        noise += masses.sum()
        if level.ridge:
            left = ridge_forms @ term.times(ridge_forms.T, level.ridge, level.row_share)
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


def _ridge_forms(mixture: Mixture, forms: LinearForms) -> Matrix:
    """Return the forms on the ridge term's columns, which exclude the outlier indicators."""
    everything = mixture.n_features == forms.free.shape[1]
    return forms.free if everything else forms.free[:, : mixture.n_features]


def _forms_by_level(mixture: Mixture, forms: LinearForms) -> Iterator[_LevelForms]:
    term, fixed = mixture.ridge_term, forms.fixed @ fixed_coefs(mixture.scaling)
    if any(level.ridge for level in mixture.levels):
        projected = term.project(_ridge_forms(mixture, forms))
    for level in mixture.levels:
        everything = len(level.selected) == forms.free.shape[1]
        selected = dense(forms.free if everything else forms.free[:, level.selected])
        if not level.ridge:
            yield _LevelForms(level, fixed, selected, 0 * fixed)
            continue
        shares, axes = forms.shares(level.row_share, level.coef_share), term.columns[level.selected]
        # The ridge coefficients take back (I - M) times any change in the selected ones.
        taken = (projected.along * term.gains(level.ridge)) @ axes.T
        if len(term.rest):
            outside = selected - (projected.along * term.inverses) @ axes.T
            outside *= level.selected < mixture.n_features
            taken += np.maximum(1 - shares, 0.0)[:, None] * outside
        offsets = fixed + projected.along @ level.pull + taken @ level.mean_coefs()
        variances = term.variances(projected, level.ridge, shares)
        yield _LevelForms(level, offsets, selected - taken, variances)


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
    """Write one level's locations and scales, starting at column `first` of the outputs.

    The loops over forms are innermost, so they vectorise however small the configurations are.
    """
    # Row a of `variance` sums over the first a rows of the factor, which the next one may share.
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
    """Set out = amounts[:count] @ matrix[rows[:count]], taking four rows at a time."""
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
