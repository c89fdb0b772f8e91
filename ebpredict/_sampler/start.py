"""Where the chains start."""

import numpy as np

from ebpredict._arrays import Ints
from ebpredict._basis import empty_basis, rebuild, remove, solve
from ebpredict._pilot import Pilot
from ebpredict._posterior import Posterior, log_weight
from ebpredict._sampler.draws import State


def starting_states(posterior: Posterior, pilot: Pilot, n_chains: int) -> list[State]:
    """Prune two points of the lasso path, and share the chains between them."""
    found = [prune(posterior, active)[0] for active in (pilot.active, pilot.last_active)]
    return [found[chain % len(found)] for chain in range(n_chains)]


def prune(posterior: Posterior, members: Ints) -> tuple[State, float]:
    """The heaviest set on the way from `members` to nothing, dropping the least useful first."""
    basis = empty_basis(len(members), len(posterior.response), members)
    rank = rebuild(
        basis, len(members), posterior.columns, posterior.response, posterior.row_scales[0]
    )
    coefs, variances = np.empty((2, rank))
    best, best_weight = members[:0], -np.inf
    for size in range(rank, -1, -1):
        if solve(basis, size, coefs, variances) and size <= posterior.max_size:
            weight = log_weight(posterior, 0, size, basis.residual @ basis.residual)
            weight += posterior.log_prior_weights[basis.members[:size]].sum()
            if weight > best_weight:
                best, best_weight = basis.members[:size].copy(), weight
        if size:
            remove(basis, size, int(np.argmin(coefs[:size] ** 2 / variances[:size])))
    return State(best, 0), best_weight
