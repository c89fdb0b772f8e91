"""Where the chains start."""

from typing import NamedTuple

import numpy as np

from ebpredict._model.gaussian import Posterior, log_weight
from ebpredict._model.pilot import Pilot
from ebpredict._numerics.arrays import Ints
from ebpredict._numerics.least_squares import empty_basis, rebuild, remove, solve
from ebpredict._sampler.draws import State
from ebpredict._sampler.propagation import ATTEMPTS, rank_columns

# A start may have lost many signals if it leaves this share of the variance, and this many
# times what the lasso leaves.
_SUSPECT_SHARE, _SUSPECT_RATIO = 0.1, 1.1
# Dense supports are recoverable only at moderate width. The work is rows² × columns: about 1 s.
_SEARCH_COLUMNS_PER_ROW, _SEARCH_WORK = 10, 2e8
_SEARCH_SIZE_PER_ROW = 0.6


class _Start(NamedTuple):
    members: Ints
    log_weight: float
    variance: float


def starting_states(posterior: Posterior, pilot: Pilot, n_chains: int) -> list[State]:
    """Prune a few generous sets, and deal them out to the chains, the heaviest first."""
    starts = [_prune(posterior, active) for active in (pilot.active, pilot.last_active)]
    for attempt in ATTEMPTS:
        if _worth_searching(posterior, pilot, max(starts, key=_by_weight)):
            ranking = rank_columns(posterior.columns, posterior.response, posterior.dof, attempt)
            starts.append(_prune(posterior, ranking[: int(_SEARCH_SIZE_PER_ROW * posterior.dof)]))
    starts.sort(key=_by_weight, reverse=True)
    return [State(starts[chain % len(starts)].members, 0) for chain in range(n_chains)]


def _worth_searching(posterior: Posterior, pilot: Pilot, best: _Start) -> bool:
    n_columns, n_rows = posterior.columns.shape
    total_variance = float(posterior.response @ posterior.response) / posterior.dof
    return bool(
        best.variance > max(_SUSPECT_SHARE * total_variance, _SUSPECT_RATIO * pilot.gcv_variance)
        and 1 < n_columns / posterior.dof <= _SEARCH_COLUMNS_PER_ROW
        and n_rows**2 * n_columns <= _SEARCH_WORK
    )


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
