"""The kernel for two classes, which alternates the usual moves with draws of the latent z."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from ebpredict._model.log_posterior import LogPosterior
from ebpredict._model.probit import (
    Latent,
    condition_on_latent,
    project,
    quadratic_forms,
    redraw_latent,
)
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled, refrozen, subroutine
from ebpredict._numerics.least_squares import RSS, Fit, Problem
from ebpredict._numerics.variates import Stream, chi_square, uniform
from ebpredict._sampler.convergence import batch_labels, variance_of_mean
from ebpredict._sampler.draws import Draws, State, record
from ebpredict._sampler.kernel import Kernel, StepResult
from ebpredict._sampler.moves import TuningRecord, Workspace, run_steps
from ebpredict._sampler.probit_swap import N_SCRATCH, SwapProposal, swap_features
from ebpredict._sampler.proposal import Proposal

# The schedule treats this difference in probability as one predictive standard deviation.
PROBABILITY_UNIT = 0.3
# The Monte Carlo error is measured on at most this many rows, the *watched* rows.
_MOST_WATCHED = 256
# This share of the sweeps start by trying so many swaps, which adds about a third to their cost.
_SWAPPING_SHARE, _SWAPS = 0.25, 10
# On real data, a second buys the most precision if the steps take this many times as long as z.
_STEP_FACTOR = 2.5


class _Chain(NamedTuple):
    """A chain's latent responses and scratch arrays.

    The last three are writable parts of the `Problem` and `LogPosterior` that the moves read.
    """

    z: Floats
    along: Floats
    loadings: Floats
    whitened: Floats
    tags: Ints
    scratch: Floats
    margins: Floats
    swapping: Floats
    last: Draws  # room for one draw
    response: Floats
    constants: Floats
    rss_offsets: Floats


@dataclass(frozen=True)
class ProbitKernel(Kernel):
    """A Gibbs sampler over the configuration, the slab's scale g and the latent responses z.

    `State.latent` holds z, then the index of g. `Draws.latent` holds g, the coordinates of z on the
    axes, then the margins of the watched rows.
    """

    latent: Latent
    swaps: SwapProposal
    # The log posterior depends on the chain's own z, so it cannot be compared between chains.
    compares_chains = False

    @property
    def n_recorded(self) -> int:
        return 1 + self.latent.axes.shape[1] + min(len(self.latent.counts), _MOST_WATCHED)

    def start_from(self, state: State) -> State:
        """Return `state` with each z set to its class's sign, and a fairly small slab."""
        z = np.repeat(self.latent.signs, self.latent.counts)
        return state._replace(latent=np.append(z, self.latent.n_slabs[len(state.members)] // 3))

    def steps_per_sweep(self, size: int) -> float:
        """Return the number of steps between redraws of z. It grows with their cost."""
        n_rows, n_directions = self.latent.axes.shape
        sweep = 40 * self.latent.counts.sum() + 0.15 * n_rows * (n_directions + size) * (size + 4)
        return max(
            _STEP_FACTOR * float(sweep) / super().work_per_step(size), self.n_columns / 80, 8
        )

    def work_per_step(self, size: int) -> float:
        return 1.6 * super().work_per_step(size)

    def ready_for(self, n_steps: float, size: int) -> Self:
        return self

    def _has_room_for_table(self) -> bool:
        # A table would hold the products with a response that keeps changing.
        return False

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
        latent, size, state = refrozen(self.latent), len(start.members), start.latent.copy()
        n_rows, n_directions = latent.axes.shape
        scratch, margins = np.zeros((2, max(n_rows, len(latent.slabs))))
        chain = _Chain(
            z=state[:-1],
            along=np.zeros(n_directions),
            loadings=np.zeros((len(fit.members), n_rows)),
            whitened=np.zeros((len(fit.members), n_rows)),
            tags=np.full(len(fit.members), -1),
            scratch=scratch,
            margins=margins,
            swapping=np.zeros((N_SCRATCH, max(n_rows, n_directions))),
            last=Draws.with_room(1, len(fit.members), 0),
            response=np.zeros_like(self.problem.response),
            constants=np.zeros_like(self.log_posterior.constants),
            rss_offsets=np.zeros_like(self.log_posterior.rss_offsets),
        )
        # The moves get read-only views of what the sweeps write, as they do for a regression.
        problem = refrozen(self.problem._replace(response=chain.response))
        log_posterior = refrozen(
            self.log_posterior._replace(constants=chain.constants, rss_offsets=chain.rss_offsets)
        )
        sweeps = math.ceil(steps_per_draw / self.steps_per_sweep(size))
        position = (fit, size, int(start.level), int(state[-1]))
        lengths = (sweeps, math.ceil(steps_per_draw / sweeps))
        work = Workspace.beside(fit)
        made, accepted, state[-1] = _run_sweeps(
            log_posterior,
            problem,
            latent,
            proposal,
            refrozen(self.swaps),
            chain,
            *position,
            *lengths,
            stream,
            work,
            draws,
            tuning,
        )
        return StepResult(made, accepted, state)

    def scale_trace(self, draws: Draws) -> tuple[str, Floats]:
        return "slab", draws.latent[:, 0] / self.latent.counts.sum()

    def monte_carlo_error(self, chains: Sequence[Draws]) -> float:
        """Return the Monte Carlo error of the watched rows' probabilities, over PROBABILITY_UNIT.

        Each probability is given the other rows' z, so it varies as a new row's does.
        """
        batches = batch_labels(chains)
        first = 1 + self.latent.axes.shape[1]
        probabilities = np.vstack([ndtr(chain.latent[:, first:]) for chain in chains])
        firsts = np.flatnonzero(np.diff(batches, prepend=-1))
        means = np.add.reduceat(probabilities, firsts) / np.bincount(batches)[:, None]
        return float(np.sqrt(variance_of_mean(means, len(chains)).mean())) / PROBABILITY_UNIT


@compiled
def _run_sweeps(
    log_posterior: LogPosterior,
    problem: Problem,
    latent: Latent,
    proposal: Proposal,
    swaps: SwapProposal,
    chain: _Chain,
    fit: Fit,
    size: int,
    level: int,
    slab: int,
    sweeps_per_draw: int,
    steps_per_sweep: int,
    stream: Stream,
    work: Workspace,
    draws: Draws,
    tuning: TuningRecord,
) -> tuple[int, int, int]:
    """Fill `draws` by sweeps that update the configuration, the slab, the length of z, then z.

    Some sweeps begin with the swaps of `probit_swap`.

    Return the numbers of draws made and of single-column moves accepted, and the last slab's index.
    """
    z, along, response, odds = chain.z, chain.along, chain.response, chain.scratch
    accepted = written = size - size
    squares, scale = project(latent, z, 1.0, along, response), 1.0
    for draw in range(len(draws.sizes)):
        for sweep in range(sweeps_per_draw):
            # Before the first sweep, `fit` holds only the members.
            if draw + sweep and size and len(swaps.table) and uniform(stream) < _SWAPPING_SHARE:
                g = latent.slabs[slab]
                swap_features(
                    problem,
                    latent,
                    swaps,
                    fit,
                    size,
                    level,
                    g,
                    _SWAPS,
                    stream,
                    z,
                    along,
                    chain.swapping,
                )
                squares = _squared_norm(z)
            # The configuration, the level and the slab depend only on the direction of z.
            squares = project(latent, z, 1 / math.sqrt(squares), along, response)
            largest = min(
                size + steps_per_sweep + tuning.modes.heads.shape[1], log_posterior.max_size
            )
            tables = (chain.constants, chain.rss_offsets)
            condition_on_latent(latent, slab, squares, along, response, largest, *tables)
            accepted += run_steps(
                log_posterior,
                problem,
                proposal,
                fit,
                size,
                level,
                steps_per_sweep,
                stream,
                work,
                chain.last,
                tuning,
            )[1]
            size, level = chain.last.sizes[0], chain.last.levels[0]
            whole, within = quadratic_forms(latent, level, squares, along, response)
            explained, top, total = within - fit.sums[RSS], -math.inf, 0.0
            for option in range(latent.n_slabs[size]):
                g = latent.slabs[option]
                odds[option] = -0.5 * (
                    size * math.log1p(g) + len(z) * math.log(whole - g / (1 + g) * explained)
                )
                top = max(top, odds[option])
            for option in range(latent.n_slabs[size]):
                total += math.exp(odds[option] - top)
                odds[option] = total
            threshold, slab = uniform(stream) * total, size - size
            while odds[slab] < threshold:
                slab += 1

            g = latent.slabs[slab]
            scale = math.sqrt(chi_square(stream, float(len(z))) / (whole - g / (1 + g) * explained))
            for copy in range(len(z)):
                z[copy] *= scale
            for direction in range(len(along)):
                along[direction] *= scale
                draws.latent[draw, 1 + direction] = along[direction]
            for axis in range(size):
                fit.scores[axis] *= scale
            redraw_latent(
                latent,
                fit,
                size,
                level,
                g,
                stream,
                z,
                along,
                chain.loadings,
                chain.whitened,
                chain.tags,
                chain.scratch,
                chain.margins,
            )
            squares = _squared_norm(z)

        # The coefficients are still those of the z that was recorded.
        for member in range(size):
            fit.coefs[member] *= scale
        written = record(draws, draw, written, fit, size, level, chain.last.log_weights[0])
        draws.latent[draw, 0] = latent.slabs[slab]
        n_watched = draws.latent.shape[1] - 1 - len(along)
        for watched in range(n_watched):
            row = watched * len(latent.counts) // n_watched
            draws.latent[draw, 1 + len(along) + watched] = chain.margins[row]
        if written + log_posterior.max_size > len(draws.members):
            return draw + 1, accepted, slab
    return len(draws.sizes), accepted, slab


@subroutine
def _squared_norm(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value * value
    return total
