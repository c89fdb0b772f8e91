"""Posterior quantiles of the change in the mean response, for given changes of the columns."""

import numpy as np
from scipy import sparse

from ebpredict._mixture.linear_forms import LinearForms, forms_of_changes
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.moments import component_moments
from ebpredict._mixture.predictive import interval_tails, solve_tails, standard_components
from ebpredict._mixture.selection import column_probabilities, members_and_sizes
from ebpredict._numerics import student
from ebpredict._numerics.arrays import Floats, blocks


def change_interval(
    mixture: Mixture, changes: sparse.csr_array, coverage: float, given: np.ndarray
) -> Floats:
    """Return an equal-tailed interval for each row of ``changes @ coefficients``, as two rows.

    For a row that is `given`, only the configurations that hold one of its columns count.
    Most columns are selected too seldom for that to move an end. Theirs come from the ridge term
    alone, which takes a component for each level and not one for each configuration.
    """
    forms, tails = forms_of_changes(mixture.scaling, changes), interval_tails(coverage)
    chances = (forms.free != 0) @ column_probabilities(mixture) + forms.fixed.any(axis=1)
    is_rare = (chances < tails[0].mass / 2) & ~given
    ends, often = np.zeros((len(chances), 2)), np.flatnonzero(~is_rare)
    for block in blocks(len(often), len(mixture.gather("weights"))):
        components = standard_components(mixture)
        own = LinearForms(forms.fixed[often[block]], forms.free[often[block]])
        ends[often[block]] = solve_tails(components, *component_moments(mixture, own, 0.0), tails)
    members, sizes = members_and_sizes(mixture)
    for row in np.flatnonzero(given):
        is_member = np.isin(members, forms.free[[row]].indices)
        held = np.unique(np.repeat(np.arange(len(sizes)), sizes)[is_member])
        if 0 < len(held) < len(sizes):
            weights, dofs = (mixture.gather(name)[held] for name in ("weights", "dofs"))
            moments = component_moments(
                mixture, LinearForms(forms.fixed[[row]], forms.free[[row]]), 0.0
            )
            locations, scales = (np.ascontiguousarray(each[:, held]) for each in moments)
            ends[row] = solve_tails(
                student.student_mixture(weights / weights.sum(), dofs), locations, scales, tails
            )[0]
    if any(level.ridge for level in mixture.levels) and is_rare.any():
        weights = np.array([level.weights.sum() for level in mixture.levels])
        levels = student.student_mixture(weights, np.array([own.dofs[0] for own in mixture.levels]))
        moments = _ridge_moments(mixture, forms.free[np.flatnonzero(is_rare)])
        ends[is_rare] = solve_tails(levels, *moments, tails)
    return mixture.scaling.y_scale * ends.T


def _ridge_moments(mixture: Mixture, free: sparse.csr_array) -> tuple[Floats, Floats]:
    """Return the location and the scale of each form of the ridge coefficients, at each level."""
    term = mixture.ridge_term
    forms = term.project(free[:, : mixture.n_features])
    locations, scales = np.empty((2, free.shape[0], len(mixture.levels)))
    for place, level in enumerate(mixture.levels):
        noise = np.average(level.noise_variances, weights=level.weights)
        locations[:, place] = forms.along @ level.pull
        scales[:, place] = np.sqrt(noise * term.variances(forms, level.ridge, level.coef_share))
    return locations, scales
