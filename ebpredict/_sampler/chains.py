"""Several chains that share a proposal and advance together through joblib."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from joblib import Parallel, delayed

from ebpredict._numerics.progress import Progress
from ebpredict._numerics.workers import run_calls
from ebpredict._sampler.convergence import find_stuck
from ebpredict._sampler.draws import Draws, State, join
from ebpredict._sampler.families import Families
from ebpredict._sampler.kernel import Kernel
from ebpredict._sampler.mode_cache import ModeCache
from ebpredict._sampler.proposal import EntryOdds, Proposal

# Chains run in stretches of this much work, about a third of a second. Ctrl-C and the progress bar
# get their turn between stretches.
_WORK_PER_STRETCH = 3e8
# joblib polls its workers every 10 ms, so a round of burn-in shorter than this is run in place.
_WORK_WORTH_SHARING = 4e7
# A column is withheld by lowering its log prior weight by this much.
_WITHHOLDING_PENALTY = 30.0


class ChainRunner:
    """The chains' states and random streams. No result depends on which worker runs a chain."""

    def __init__(
        self,
        kernel: Kernel,
        starts: Sequence[State],
        families: Families,
        seed: np.random.SeedSequence,
        parallel: Parallel | None,
        progress: Progress,
    ) -> None:
        self.kernel, self.states, self.families = kernel, list(starts), families
        self.parallel, self.progress = parallel, progress
        self.seeds = seed.spawn(len(starts))
        self.log_family_sizes = families.log_sizes()
        self.modes = ModeCache.empty(2 * self.size + 16)
        self.entry_odds = EntryOdds.none(kernel.n_columns)
        self.adapt([False] * len(starts))
        self.steps = self.accepted = 0
        self.work = 0.0

    @property
    def size(self) -> int:
        return max(len(state.members) for state in self.states)

    def work_per_step(self) -> float:
        return self.kernel.work_per_step(self.size)

    def find_stuck(self, chains: Sequence[Draws]) -> list[bool]:
        if not self.kernel.compares_chains:
            return [False] * len(chains)
        return find_stuck(chains, self.log_family_sizes)

    def explore_without(self, withheld: Sequence[int], n_draws: int, steps_per_draw: int) -> None:
        """Run each chain without one column, to cache the modes that lack it, then put it back."""
        origins = list(self.states)
        self.advance("burn-in", n_draws, steps_per_draw, withheld)
        self.states = origins
        self.adapt([False] * len(origins))

    def advance(
        self, phase: str, n_draws: int, steps_per_draw: int, withheld: Sequence[int] = ()
    ) -> list[Draws]:
        """Make `n_draws` draws in all, and at least one in each chain.

        `phase` labels the progress bar. `withheld` is empty, or has a column for each chain to
        avoid.
        """
        share, extra = divmod(n_draws, len(self.states))
        left = [max(share + (chain < extra), 1) for chain in range(len(self.states))]
        parts: list[list[Draws]] = [[] for _ in self.states]
        total = sum(left)
        self.kernel = self.kernel.ready_for(self.steps + total * steps_per_draw, self.size)
        brief = total * steps_per_draw * self.work_per_step() < _WORK_WORTH_SHARING
        parallel = None if brief and phase == "burn-in" else self.parallel
        kernels = list(map(self._without, withheld)) or [self.kernel] * len(left)
        while running := [chain for chain, count in enumerate(left) if count]:
            self.progress.show(phase, total - sum(left), total)
            work_per_draw = self.work_per_step() * steps_per_draw
            most = math.ceil(_WORK_PER_STRETCH / work_per_draw)
            calls = (
                delayed(kernels[chain].run_stretch)(
                    self.proposal,
                    self.states[chain],
                    self.seeds[chain].spawn(1)[0],
                    min(left[chain], most),
                    steps_per_draw,
                )
                for chain in running
            )
            for chain, stretch in zip(running, run_calls(parallel, calls), strict=True):
                parts[chain].append(stretch.draws)
                left[chain] -= stretch.draws.n_draws
                self.states[chain] = stretch.end
                self.entry_odds.absorb(stretch.tuning.entry_odds)
                self.modes.absorb(stretch.tuning.modes)
                self.accepted += stretch.accepted
                self.steps += stretch.draws.n_draws * steps_per_draw
                self.work += stretch.draws.n_draws * work_per_draw
        self.progress.show(phase, total, total)
        return [join(chain_parts) for chain_parts in parts]

    def _without(self, column: int) -> Kernel:
        """Return a kernel in which `column` and the rest of its family are all but ruled out."""
        log_posterior, heads = self.kernel.log_posterior, self.families.heads
        lowered = log_posterior.log_prior_weights - _WITHHOLDING_PENALTY * (heads == heads[column])
        return replace(self.kernel, log_posterior=log_posterior._replace(log_prior_weights=lowered))

    def adapt(self, stuck: Sequence[bool]) -> None:
        """Tune the proposal, and move stuck chains to where the others are.

        Both depend on the past, so all draws made before this call are burn-in.
        """
        sound = [state for state, is_stuck in zip(self.states, stuck, strict=True) if not is_stuck]
        for chain in np.flatnonzero(stuck):
            self.states[chain] = sound[chain % len(sound)]
        self.proposal = Proposal.informed_by(
            self.entry_odds, self.families, self.modes, self.size, self.kernel.n_levels
        )
