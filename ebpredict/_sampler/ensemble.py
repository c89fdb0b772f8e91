"""Several chains that share a proposal and advance together through joblib."""

import math
from collections.abc import Sequence

import numpy as np
from joblib import Parallel, delayed

from ebpredict._model.gaussian import Posterior
from ebpredict._sampler.chain import run_stretch
from ebpredict._sampler.draws import Draws, State, join
from ebpredict._sampler.landmarks import Landmarks
from ebpredict._sampler.progress import Progress
from ebpredict._sampler.proposal import Merits, Proposal

# About a third of a second. Ctrl-C and the progress bar get their turn between stretches.
_WORK_PER_STRETCH = 5e8
# joblib polls its workers every 10 ms, so a round of burn-in shorter than this is run in place.
_WORK_WORTH_SHARING = 4e7


class Ensemble:
    """The chains' states and random streams. No result depends on where the stretches run."""

    def __init__(
        self,
        posterior: Posterior,
        starts: Sequence[State],
        seed: np.random.SeedSequence,
        parallel: Parallel,
        progress: Progress,
    ) -> None:
        self.posterior, self.states = posterior, list(starts)
        self.parallel, self.progress = parallel, progress
        self.seeds = seed.spawn(len(starts))
        n_columns = len(posterior.columns)
        self.landmarks = Landmarks.empty(2 * max(len(start.members) for start in starts) + 16)
        self.proposal = Proposal.from_counts(np.ones(n_columns, dtype=np.int64), self.landmarks)
        self.evidence = Merits(np.zeros(n_columns), np.zeros(n_columns))
        self.steps = self.accepted = 0
        self.work = 0.0

    def work_per_step(self) -> float:
        """A model of a step's cost, in about nanoseconds. A clock would not be reproducible."""
        size = max(len(state.members) for state in self.states) + 2
        # Not the design's own count of rows, which differs between weights and repeated rows.
        n_rows = min(self.posterior.dof, 2 * len(self.posterior.columns))
        work = 400 + size * (n_rows + 2 * size)
        return work * (1 + size / 20 if len(self.posterior.row_scales) > 1 else 1)

    def advance(self, phase: str, n_draws: int, steps_per_draw: int) -> list[Draws]:
        """Make `n_draws` draws in all, and at least one in each chain."""
        share, extra = divmod(n_draws, len(self.states))
        left = [max(share + (chain < extra), 1) for chain in range(len(self.states))]
        parts: list[list[Draws]] = [[] for _ in self.states]
        total = sum(left)
        brief = total * steps_per_draw * self.work_per_step() < _WORK_WORTH_SHARING
        parallel = Parallel(n_jobs=1) if brief and phase == "burn-in" else self.parallel
        while running := [chain for chain, count in enumerate(left) if count]:
            self.progress.show(phase, total - sum(left), total)
            work_per_draw = self.work_per_step() * steps_per_draw
            most = math.ceil(_WORK_PER_STRETCH / work_per_draw)
            stretches = parallel(
                delayed(run_stretch)(
                    self.posterior,
                    self.proposal,
                    self.states[chain],
                    self.seeds[chain].spawn(1)[0],
                    min(left[chain], most),
                    steps_per_draw,
                )
                for chain in running
            )
            for chain, stretch in zip(running, stretches, strict=True):
                parts[chain].append(stretch.draws)
                left[chain] -= stretch.draws.n_draws
                self.states[chain] = stretch.draws.last
                self.evidence = self.evidence.plus(stretch.evidence)
                self.landmarks.absorb(stretch.landmarks)
                self.accepted += stretch.accepted
                self.steps += stretch.draws.n_draws * steps_per_draw
                self.work += stretch.draws.n_draws * work_per_draw
        self.progress.show(phase, total, total)
        return [join(chain_parts) for chain_parts in parts]

    def adapt(self, stuck: Sequence[bool]) -> None:
        """Tune the proposal, and move stuck chains to where the others are.

        Both depend on the past, so all draws made before this call are burn-in.
        """
        self.proposal = Proposal.informed_by(self.evidence, self.landmarks)
        sound = [state for state, is_stuck in zip(self.states, stuck, strict=True) if not is_stuck]
        for chain in np.flatnonzero(stuck):
            self.states[chain] = sound[chain % len(sound)]
