"""Checks of convergence: stuck chains, traces, and the Monte Carlo error of a mean."""

from collections.abc import Sequence
from statistics import median

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._sampler.draws import Draws, join
from ebpredict._sampler.kernel import Kernel

# The gap in log posterior mass that marks a chain as stuck. A mode can be diffuse in ways that
# families do not show, so a small gap is no proof.
_STUCK_GAP = 10.0
_BATCHES = 16


def find_stuck(chains: Sequence[Draws], log_family_sizes: Floats) -> list[bool]:
    """Return whether each chain is stuck in a mode of negligible posterior mass.

    A draw's mass is its probability times the number of configurations that its members' families
    can form. A chain is stuck if its largest log mass is _STUCK_GAP below the best chain's median
    log probability.
    """
    usual = max(median(chain.log_weights.tolist()) for chain in chains)
    masses = [c.log_weights + _sum_by_draw(c, log_family_sizes[c.members]) for c in chains]
    return [bool(mass.max() < usual - _STUCK_GAP) for mass in masses]


def _sum_by_draw(draws: Draws, values: np.ndarray) -> Floats:
    """Return the sum of `values` over each draw's members."""
    owners = np.repeat(np.arange(draws.n_draws), draws.sizes)
    return np.bincount(owners, values, draws.n_draws).astype(np.float64)


def traces_of(kernel: Kernel, chains: Sequence[Draws]) -> dict[str, Floats]:
    """Return summaries of each draw, of shape (chains, draws), in the units of the design."""
    length = min(chain.n_draws for chain in chains)
    log_weights = np.array([chain.log_weights[:length] for chain in chains])
    names, scales = zip(*map(kernel.scale_trace, chains), strict=True)
    n_features = kernel.log_posterior.n_features
    # Rounding gives a configuration one rank, whatever rounding errors the path to it left.
    return {
        "log_weight": np.round(log_weights - log_weights.max(), 4),
        "size": np.array([_sum_by_draw(c, c.members < n_features)[:length] for c in chains]),
        names[0]: np.exp(np.round(np.log([scale[:length] for scale in scales]), 6)),
    }


def batch_labels(chains: Sequence[Draws]) -> Ints:
    """Return the batch number of each of the joined draws. Chains have equally many batches."""
    per_chain = min(-(-_BATCHES // len(chains)), *(chain.n_draws for chain in chains))
    return np.concatenate(
        [
            index * per_chain + np.arange(chain.n_draws) * per_chain // chain.n_draws
            for index, chain in enumerate(chains)
        ]
    )


def inclusion_error(chains: Sequence[Draws], n_features: int) -> float:
    """Return the largest Monte Carlo standard error of a feature's inclusion probability."""
    draws, batches = join(chains), batch_labels(chains)
    is_feature, sizes = draws.members < n_features, np.bincount(batches)
    seen, places = np.unique(draws.members[is_feature], return_inverse=True)
    cells = np.repeat(batches, draws.sizes)[is_feature] * len(seen) + places
    shares = np.bincount(cells, minlength=len(sizes) * len(seen)).reshape(len(sizes), len(seen))
    return float(np.sqrt(np.max(_variances(shares / sizes[:, None], len(chains)), initial=0.0)))


def variance_of_mean(batch_means: Floats, n_chains: int) -> Floats:
    """Return the Monte Carlo variance of each column's mean, by the estimate of larger sum."""
    return max(_variances(batch_means, n_chains), key=np.sum)


def _variances(batch_means: Floats, n_chains: int) -> list[Floats]:
    """Batch means miss a correlation that outlasts a batch, so whole chains are compared too."""
    if len(batch_means) < 2:
        return [np.full(batch_means.shape[1], np.inf)]
    estimates = [batch_means.var(axis=0, ddof=1) / len(batch_means)]
    if n_chains > 1:
        by_chain = batch_means.reshape(
            n_chains, len(batch_means) // n_chains, batch_means.shape[1]
        ).mean(axis=1)
        estimates.append(by_chain.var(axis=0, ddof=1) / n_chains)
    return estimates
