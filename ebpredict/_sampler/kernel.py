"""The base class of Markov kernels: what the schedule needs from each likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ebpredict._model.log_posterior import LogPosterior
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.compile import refrozen
from ebpredict._numerics.least_squares import Fit, Problem, empty_fit
from ebpredict._numerics.variates import Stream, stream_from
from ebpredict._sampler.draws import Draws, State
from ebpredict._sampler.mode_cache import ModeCache
from ebpredict._sampler.moves import TuningRecord
from ebpredict._sampler.proposal import EntryOdds, Proposal

# The table of the columns' inner products holds at most this many numbers, or 64 MB.
_LARGEST_TABLE = 2**23
# Storing an entry of that table takes as long as its sum over this many rows.
_ROWS_PER_ENTRY = 120


class StepResult(NamedTuple):
    n_draws: int
    accepted: int  # the number of single-column moves accepted
    latent: Floats


class Stretch(NamedTuple):
    """The result of running one chain for a short while."""

    draws: Draws
    end: State
    accepted: int
    tuning: TuningRecord


@dataclass(frozen=True)
class Kernel(ABC):
    """A Markov kernel, which advances one chain and measures the Monte Carlo error of several."""

    log_posterior: LogPosterior
    problem: Problem
    dof: float
    compares_chains: ClassVar = True

    @property
    def n_recorded(self) -> int:
        """Return the length of a draw's `latent`."""
        return 0

    @property
    def n_columns(self) -> int:
        return self.problem.columns.shape[0]

    @property
    def n_levels(self) -> int:
        return len(self.problem.row_weights)

    def run_stretch(
        self,
        proposal: Proposal,
        start: State,
        seed: np.random.SeedSequence,
        n_draws: int,
        steps_per_draw: int,
    ) -> Stretch:
        """Make up to `n_draws` draws, or fewer if the configurations grow well beyond `start`.

        This is a pure function of its arguments, so any worker can run it.
        """
        kernel = replace(
            self, log_posterior=refrozen(self.log_posterior), problem=refrozen(self.problem)
        )
        room = n_draws * (2 * len(start.members) + 8) + self.log_posterior.max_size
        draws = Draws.with_room(n_draws, room, self.n_recorded)
        modes = ModeCache.empty(proposal.jumps.modes.heads.shape[1])
        tuning = TuningRecord(EntryOdds.none(self.n_columns), modes)
        capacity = max(self.log_posterior.max_size, len(start.members))
        fit = empty_fit(capacity, len(self.problem.response), start.members)
        made, accepted, latent = kernel.step(
            refrozen(proposal), fit, start, steps_per_draw, stream_from(seed), draws, tuning
        )
        draws = draws.head(made)
        return Stretch(draws, draws.last_state()._replace(latent=latent), accepted, tuning)

    def work_per_step(self, size: int) -> float:
        """Return a step's estimated cost in nanoseconds. A clock would not be reproducible."""
        # `dof` is the same for weights as for repeated rows, which the number of rows is not.
        n_rows = 0 if self._has_room_for_table() else min(self.dof, 2 * self.n_columns)
        work = 150 + (size + 2) * (15 + 0.2 * n_rows + 0.4 * size)
        return work * (1.3 if self.n_levels > 1 else 1)

    def ready_for(self, n_steps: float, size: int) -> Self:
        """Return this kernel, with a table of inner products if `n_steps` steps would repay one."""
        cost = self.n_levels * self.n_columns**2 * (1 + _ROWS_PER_ENTRY / max(self.dof, 1))
        repaid = 4 * n_steps * (size + 4) > cost
        if len(self.problem.table) or not (repaid and self._has_room_for_table()):
            return self
        return replace(self, problem=self.problem.tabulated())

    def _has_room_for_table(self) -> bool:
        return self.n_levels * self.n_columns**2 <= _LARGEST_TABLE

    @abstractmethod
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
        """Advance the chain from `start`, until `draws` is full."""

    @abstractmethod
    def scale_trace(self, draws: Draws) -> tuple[str, Floats]:
        """Return the name and the values of a positive scale parameter, for R-hat to monitor."""

    @abstractmethod
    def monte_carlo_error(self, chains: Sequence[Draws]) -> float:
        """Return the root-mean-square Monte Carlo error of the predictions, in units of `tol`."""
