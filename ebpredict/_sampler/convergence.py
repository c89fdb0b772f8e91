"""Judging a run: chains that are stuck, and the Monte Carlo error of the fit."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ebpredict._model.gaussian import Posterior
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._sampler.draws import Draws, join

# In log weight. A diffuse mode can hold much mass in light sets, so a small gap proves nothing.
_STUCK_GAP = 10.0
_BATCHES = 16


def find_stuck(chains: Sequence[Draws]) -> list[bool]:
    """The chains whose best set is far lighter than the usual sets of the leading chain."""
    usual = max(np.median(chain.log_weights) for chain in chains)
    return [bool(chain.log_weights.max() < usual - _STUCK_GAP) for chain in chains]


def traces_of(posterior: Posterior, chains: Sequence[Draws]) -> dict[str, Floats]:
    """Summaries of each draw, of shape (chains, draws), in the units of the design."""
    length = min(chain.n_draws for chain in chains)
    levels, sizes, rss, log_weights = (
        np.array([getattr(chain, field)[:length] for chain in chains])
        for field in ("levels", "sizes", "rss", "log_weights")
    )
    # Rounding, so that ranks do not tell one set from itself by the path that led to it.
    return {
        "log_weight": np.round(log_weights - log_weights.max(), 4),
        "size": sizes.astype(np.float64),
        "sigma2": np.exp(np.round(np.log(posterior.noise_variance(levels, sizes, rss)), 6)),
    }


def monte_carlo_error(posterior: Posterior, chains: Sequence[Draws]) -> float:
    """The root-mean-square error of the fitted values, in predictive standard deviations.

    Batch means miss a correlation that outlasts a batch, so whole chains are compared as well,
    and the larger estimate stands.
    """
    per_chain = min(-(-_BATCHES // len(chains)), *(chain.n_draws for chain in chains))
    if per_chain * len(chains) < 2:
        return np.inf
    draws = join(chains)
    batches = np.concatenate(
        [
            index * per_chain + np.arange(chain.n_draws) * per_chain // chain.n_draws
            for index, chain in enumerate(chains)
        ]
    )
    residuals = _mean_residuals(posterior, draws, batches)
    variance = residuals.var(axis=0, ddof=1).sum() / len(residuals)
    if len(chains) > 1:
        by_chain = residuals.reshape(len(chains), per_chain, -1).mean(axis=1)
        variance = max(variance, by_chain.var(axis=0, ddof=1).sum() / len(chains))
    noise = posterior.noise_variance(draws.levels, draws.sizes, draws.rss).mean()
    unexplained = np.sum(residuals.mean(axis=0) ** 2)
    # New rows lie further from the span of a large set than the training rows do.
    inflation = posterior.dof / max(posterior.dof - draws.sizes.mean(), 1.0)
    return float(np.sqrt(inflation * variance / max(noise * posterior.dof, unexplained)))


def _mean_residuals(posterior: Posterior, draws: Draws, batches: Ints) -> Floats:
    """The mean residual of each batch.

    A strong background fits the training rows almost exactly, whatever it would predict for new
    ones, so its residuals are scaled up as in generalised cross-validation.
    """
    n_levels, n_rows = posterior.row_scales.shape
    precisions = posterior.row_scales**2
    absorbed = (1 - precisions).sum(axis=1, keepdims=True)
    unfitted = 1 - absorbed / max(posterior.dof, absorbed.max() + 1)
    batch_sizes = np.bincount(batches)
    cells = batches * n_levels + draws.levels
    n_cells = len(batch_sizes) * n_levels
    coef_sums = sparse.coo_array(
        (draws.coefs, (np.repeat(cells, draws.sizes), draws.members)),
        shape=(n_cells, len(posterior.columns)),
    )
    counts = np.bincount(cells, minlength=n_cells)
    sums = np.outer(counts, posterior.response) - coef_sums.tocsr() @ posterior.columns
    totals = (sums.reshape(-1, n_levels, n_rows) * precisions / unfitted).sum(axis=1)
    return totals / batch_sizes[:, None]
