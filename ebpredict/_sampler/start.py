"""Where the chains start."""

from typing import NamedTuple

import numpy as np

from ebpredict._arrays import Ints
from ebpredict._basis import empty_basis, rebuild, remove, solve
from ebpredict._pilot import Pilot
from ebpredict._posterior import Posterior, log_weight
from ebpredict._sampler.draws import State
from ebpredict._sampler.propagation import rank_columns

# A start that leaves this much more variance than the lasso does has probably lost signals.
_SUSPECT_VARIANCE_RATIO = 1.5
# The most rows² × columns at which the search for them is tried: about a second's work.
_SEARCH_WORK = 2e8
_SEARCH_SIZE_PER_ROW = 0.6


class _Start(NamedTuple):
    members: Ints
    log_weight: float
    variance: float


def starting_states(posterior: Posterior, pilot: Pilot, n_chains: int) -> list[State]:
    """Prune a few generous sets, and deal them out to the chains, the heaviest first."""
    starts = [_prune(posterior, active) for active in (pilot.active, pilot.last_active)]
    n_columns, n_rows = posterior.columns.shape
    best = max(starts, key=_by_weight)
    suspect = best.variance > _SUSPECT_VARIANCE_RATIO * pilot.gcv_variance
    if suspect and posterior.dof < n_columns and n_rows**2 * n_columns <= _SEARCH_WORK:
        ranking = rank_columns(posterior.columns, posterior.response, posterior.dof)
        starts.append(_prune(posterior, ranking[: int(_SEARCH_SIZE_PER_ROW * posterior.dof)]))
    starts.sort(key=_by_weight, reverse=True)
    return [State(starts[chain % len(starts)].members, 0) for chain in range(n_chains)]


def _by_weight(start: _Start) -> float:
    # Rounded, so that the order of equal starts does not hang on the data's units.
    return round(start.log_weight, 4)


def _prune(posterior: Posterior, members: Ints) -> _Start:
    """The heaviest set on the way from `members` to nothing, dropping the least useful first."""
    basis = empty_basis(len(members), len(posterior.response), members)
    row_scale = posterior.row_scales[0]
    rank = rebuild(basis, len(members), posterior.columns, posterior.response, row_scale)
    coefs, variances = np.empty((2, rank))
    best = _Start(members[:0], -np.inf, 0.0)
    for size in range(rank, -1, -1):
        if solve(basis, size, coefs, variances) and size <= posterior.max_size:
            kept, rss = basis.members[:size], float(basis.residual @ basis.residual)
            weight = log_weight(posterior, 0, size, rss) + posterior.log_prior_weights[kept].sum()
            if weight > best.log_weight:
                best = _Start(kept.copy(), weight, rss / max(posterior.dof - size, 1))
        if size:
            remove(basis, size, int(np.argmin(coefs[:size] ** 2 / variances[:size])))
    return best
