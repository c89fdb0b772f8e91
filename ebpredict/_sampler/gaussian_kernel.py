"""The kernel for a Gaussian response, which samples only the configuration and the ridge level."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ebpredict._model.gaussian import noise_variances
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.least_squares import Fit
from ebpredict._numerics.variates import Stream
from ebpredict._sampler.convergence import batch_labels, variance_of_mean
from ebpredict._sampler.draws import Draws, State, join
from ebpredict._sampler.kernel import Kernel, StepResult
from ebpredict._sampler.moves import TuningRecord, Workspace, run_steps
from ebpredict._sampler.proposal import Proposal


class GaussianKernel(Kernel):
    def step(
        self,
        proposal: Proposal,
        fit: Fit,
        start: State,
        steps_per_draw: int,
        stream: Stream,
        draws: Draws,
        tuning: TuningRecord,
    ) -> StepResult:
        position = (fit, len(start.members), start.level)
        outputs = (Workspace.beside(fit), draws, tuning)
        made, accepted = run_steps(
            self.log_posterior, self.problem, proposal, *position, steps_per_draw, stream, *outputs
        )
        return StepResult(made, accepted, start.latent)

    def scale_trace(self, draws: Draws) -> tuple[str, Floats]:
        return "sigma2", noise_variances(self.log_posterior, draws.levels, draws.sizes, draws.rss)

    def monte_carlo_error(self, chains: Sequence[Draws]) -> float:
        """Return the Monte Carlo error of the fitted values, in predictive standard deviations."""
        draws = join(chains)
        residuals = self._mean_residuals(draws, batch_labels(chains))
        variance = variance_of_mean(residuals, len(chains)).sum()
        noise = self.scale_trace(draws)[1].mean()
        unexplained = np.sum(residuals.mean(axis=0) ** 2)
        # New rows have more leverage under a large configuration than the training rows do.
        inflation = self.dof / max(self.dof - draws.sizes.mean(), 1.0)
        return float(np.sqrt(inflation * variance / max(noise * self.dof, unexplained)))

    def _mean_residuals(self, draws: Draws, batches: Ints) -> Floats:
        """Return the mean residuals of each batch.

        A large ridge term fits the training rows almost exactly, whatever it would predict for new
        ones, so its residuals are scaled up as in generalised cross-validation.
        """
        columns, response, row_weights, _ = self.problem
        absorbed = (1 - row_weights).sum(axis=1, keepdims=True)
        unfitted = 1 - absorbed / max(self.dof, absorbed.max() + 1)
        batch_sizes = np.bincount(batches)
        cells = batches * self.n_levels + draws.levels
        n_cells = len(batch_sizes) * self.n_levels
        is_used = np.bincount(draws.members, minlength=self.n_columns) > 0
        places = np.repeat(cells, draws.sizes), np.cumsum(is_used)[draws.members] - 1
        coef_sums = sparse.coo_array((draws.coefs, places), shape=(n_cells, is_used.sum()))
        fitted = coef_sums.toarray() @ columns.take(np.flatnonzero(is_used))
        sums = np.outer(np.bincount(cells, minlength=n_cells), response) - fitted
        totals = (sums.reshape(-1, *row_weights.shape) * row_weights / unfitted).sum(axis=1)
        return totals / batch_sizes[:, None]
