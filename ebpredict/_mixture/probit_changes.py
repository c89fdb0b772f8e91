"""How a probit posterior's log odds respond to changes of the columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, logsumexp, ndtri
from scipy.stats import rankdata

from ebpredict._mixture.linear_forms import forms_of_changes
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._numerics.arrays import Floats, Matrix, blocks, evenly_spaced, ragged_index

# So many draws give the shape of the link, and the interval of a column that is seldom selected.
_DRAWS_FOR_LINK, _DRAWS_FOR_RARE = 64, 256


def probit_change_interval(
    draws: ProbitDraws, changes: sparse.csr_array, coverage: float, given: np.ndarray
) -> Floats:
    """Return an equal-tailed interval for each row of ``changes @ coef_``, as two rows.

    For a row that is `given`, only the draws that select one of its columns count.
    """
    forms, tail = forms_of_changes(draws.scaling, changes), (1 - coverage) / 2
    inclusion = np.bincount(draws.members, minlength=forms.free.shape[1]) / len(draws.sizes)
    is_rare = (forms.free != 0) @ inclusion + forms.fixed.any(axis=1) < tail / 2
    ends = np.empty((2, len(is_rare)))
    for own, mask in ((draws, ~is_rare), (_thinned(draws, _DRAWS_FOR_RARE), is_rare)):
        chosen = np.flatnonzero(mask)
        for rows in (chosen[block] for block in blocks(len(chosen), len(own.sizes))):
            values = own.values_of(forms.take(rows))
            ends[:, rows] = np.quantile(values, [tail, 1 - tail], axis=1)
    for row in np.flatnonzero(given):
        is_member = np.isin(draws.members, forms.free[[row]].indices)
        held = np.unique(np.repeat(np.arange(len(draws.sizes)), draws.sizes)[is_member])
        if len(held):
            values = draws.values_of(forms.take(np.array([row])))
            ends[:, row] = np.quantile(values[0, held], [tail, 1 - tail])
    return ends


def log_odds_link(draws: ProbitDraws, X: Matrix) -> Callable[[Floats], Floats]:
    """Return the map from changes in ``X @ coef_`` to changes in each row's log odds.

    The draws differ above all in the scale of their coefficients. So each draw's linear predictor
    moves in proportion to the regression of its coefficients on the mean ones.
    """
    few, scales = _thinned(draws, _DRAWS_FOR_LINK), draws.report_scales / len(draws.sizes)
    free = draws.coef_matrix().T @ scales + draws.ridge_term.columns @ (scales @ draws.pulls)
    fixed = scales @ draws.fixed[:, 1:]
    along = (
        few.coef_matrix() @ free
        + few.pulls @ (free @ draws.ridge_term.columns)
        + few.fixed[:, 1:] @ fixed
    )
    # The draws that were kept must have the mean slope of them all.
    rates = along / (np.mean(along * few.report_scales) or 1.0)
    means, variances = map(np.vstack, zip(*(own[1:] for own in few.moments(X)), strict=True))
    sds = np.sqrt(1 + variances)[:, None]

    def log_odds(changes: Floats) -> Floats:
        margins = (means[:, None] + changes[..., None] * rates) / sds
        return logsumexp(log_ndtr(margins), axis=2) - logsumexp(log_ndtr(-margins), axis=2)

    start = log_odds(np.zeros((len(means), 1)))
    return lambda changes: log_odds(changes) - start


def _thinned(draws: ProbitDraws, count: int) -> ProbitDraws:
    kept = evenly_spaced(np.arange(len(draws.sizes)), count)
    entries = ragged_index(draws.sizes, kept)
    return replace(
        draws,
        members=draws.members[entries],
        coefs=draws.coefs[entries],
        normals=ndtri((rankdata(draws.normals[kept]) - 0.5) / len(kept)),
        **{name: getattr(draws, name)[kept] for name in draws.by_draw},
    )
