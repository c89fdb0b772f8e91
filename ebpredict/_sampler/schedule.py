"""The schedule of a run: burn in, then sample for a fixed length or to a tolerance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebpredict._data.parameters import Schedule
from ebpredict._numerics.arrays import Floats
from ebpredict._numerics.lazy import lazy
from ebpredict._numerics.progress import Progress
from ebpredict._numerics.workers import workers
from ebpredict._sampler.chains import ChainRunner
from ebpredict._sampler.convergence import inclusion_error, traces_of
from ebpredict._sampler.draws import Draws, State, join
from ebpredict._sampler.families import Families
from ebpredict._sampler.kernel import Kernel
from ebpredict._sampler.trace_statistics import split_rhat

# An automatic run stops at this much work (see `Kernel.work_per_step`): about half a minute.
WORK_CAP = 2.5e10
# An automatic run goes on while some inclusion probability has a Monte Carlo error above the first,
# or R-hat is above the second. R-hat does not count for a learner, as no user reads its draws.
_INCLUSION_GOAL, _RHAT_GOAL = 0.15, 1.05
# A learner's run can be too short for its credible sets: chains that have not yet moved agree by
# chance. So a run with a set takes this many steps for each column, within a limit on the work.
_SET_SWEEPS, _SET_WORK = 500, 1e8
# The automatic burn-in has this many steps for each column, and at least this many for each chain.
_BURN_IN_SWEEPS, _LEAST_BURN_IN = 4, 2500
# Slow mixing hints at modes that no error estimate can see, so it extends the burn-in to this much
# work for each column: some 200 steps with small configurations. A Monte Carlo error above
# _SLOW_MIXING in the burn-in is one sign of it, and a first sample that misses `tol` is another.
_SEARCH_WORK = 6e4
_SLOW_MIXING = 0.035
_WITHHOLDING_SHARE, _WITHHOLDING_ROUNDS = 0.5, 4
# Draws per chain in a round of burn-in: enough to tell whether the chain is stuck.
_DRAWS_PER_ROUND = 32
# A round has at most this many steps, since Ctrl-C has to wait for the next draw.
_LONGEST_ROUND = 1e6
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 100_000
_MOST_GROWTH = 3.0
_LEAST_SPACING = 8
# A brief run burns in for _BRIEF_SWEEPS × columns + _BRIEF_STEPS steps, and samples half as many.
_BRIEF_SWEEPS, _BRIEF_STEPS, _BRIEF_DRAWS = 2, 2000, 100

SetCheck = Callable[[Kernel, Sequence[Draws]], bool]


@dataclass(frozen=True)
class Run:
    """The kept draws of each chain, and their diagnostics."""

    chains: list[Draws]
    n_stuck: int  # the number of chains that were left out
    error: float  # the Monte Carlo error; NaN for a brief run, which has no traces either
    inclusion_error: float  # the largest of any feature; likewise
    traces: dict[str, Floats]
    n_steps: int
    acceptance_rate: float
    reached_cap: bool = False

    @lazy
    def rhat(self) -> float:
        return max(map(split_rhat, self.traces.values()))


def sample(
    kernel: Kernel,
    starts: Sequence[State],
    families: Families,
    schedule: Schedule,
    seed: np.random.SeedSequence,
    progress: Progress,
    has_set: SetCheck | None = None,
) -> Run:
    """Run one chain from each start. The kernel is fixed while the kept draws are made."""
    with workers(schedule.n_jobs) as parallel:
        runner = ChainRunner(kernel, starts, families, seed, parallel, progress)
        if schedule.is_brief:
            return _assess(runner, _sample_briefly(runner), roughly=True)
        _burn_in(runner, schedule)
        if schedule.n_draws is None:
            return _sample_to_tolerance(runner, schedule, has_set)
        spacing = fixed_steps_per_draw(kernel.n_columns)
        return _assess(runner, runner.advance("sampling", schedule.n_draws, spacing))


def _assess(runner: ChainRunner, chains: list[Draws], *, roughly: bool = False) -> Run:
    """Leave out stuck chains, and compute the diagnostics of the rest unless `roughly` is set."""
    stuck = runner.find_stuck(chains)
    sound = [chain for chain, is_stuck in zip(chains, stuck, strict=True) if not is_stuck]
    n_features = runner.kernel.log_posterior.n_features
    return Run(
        chains=sound,
        n_stuck=sum(stuck),
        error=math.nan if roughly else runner.kernel.monte_carlo_error(sound),
        inclusion_error=math.nan if roughly else inclusion_error(sound, n_features),
        traces={} if roughly else traces_of(runner.kernel, sound),
        n_steps=runner.steps,
        acceptance_rate=runner.accepted / runner.steps,
    )


def _sample_briefly(runner: ChainRunner) -> list[Draws]:
    steps = _BRIEF_SWEEPS * runner.kernel.n_columns + _BRIEF_STEPS
    _explore(runner, steps, first_round=steps / 2)
    return runner.advance("sampling", _BRIEF_DRAWS, math.ceil(steps / 2 / _BRIEF_DRAWS))


def fixed_steps_per_draw(n_columns: int) -> int:
    """Return the number of steps between the draws that `n_draws` and `n_burnin` count."""
    return min(max(n_columns // 4, 10), 500)


def _burn_in(runner: ChainRunner, schedule: Schedule) -> None:
    n_columns = runner.kernel.n_columns
    spacing = fixed_steps_per_draw(n_columns)
    if schedule.n_burnin is None:
        least = max(_BURN_IN_SWEEPS * n_columns, _LEAST_BURN_IN * schedule.n_chains)
        steps = max(least, (schedule.n_draws or 0) * spacing // 10)
    else:
        steps = schedule.n_burnin * spacing
    rounds = _explore(runner, steps, first_round=min(steps / 3, max(2 * n_columns, 3400)))
    if schedule.n_burnin is None:
        settled = [join(parts) for parts in zip(*rounds[1:], strict=True)]
        if runner.kernel.monte_carlo_error(settled) > _SLOW_MIXING:
            _search(runner, _search_steps_left(runner, schedule), settled)


def _search(runner: ChainRunner, steps: float, chains: Sequence[Draws]) -> None:
    """Search for modes for `steps` steps, partly without the columns that most draws have."""
    until, draws, n_chains = runner.steps + steps, join(chains), len(runner.states)
    counts = np.bincount(draws.members)
    leading = np.argsort(-counts, kind="stable")[: np.sum(counts > 0.5 * draws.n_draws)]
    n_draws = _DRAWS_PER_ROUND * n_chains
    spacing = int(min(_WITHHOLDING_SHARE * steps / _WITHHOLDING_ROUNDS, _LONGEST_ROUND) / n_draws)
    if len(leading) and spacing:
        for withheld in np.resize(leading, (_WITHHOLDING_ROUNDS, n_chains)):
            runner.explore_without(withheld.tolist(), n_draws, spacing)
    _explore(runner, until)


def _search_steps_left(runner: ChainRunner, schedule: Schedule) -> float:
    """Return the number of steps left in the budget for finding modes."""
    if not runner.kernel.compares_chains:
        # The modes that a search would cache hold only for one value of the latent responses.
        return 0.0
    work = min(_SEARCH_WORK * runner.kernel.n_columns, WORK_CAP / 3) / schedule.tolerance_factor**2
    return max(work - runner.work, 0.0) / runner.work_per_step()


def _explore(runner: ChainRunner, until_steps: float, first_round: float = 0) -> list[list[Draws]]:
    """Burn in until step `until_steps`, retuning the proposal after each round.

    Return each round's draws, by chain.
    """
    n_draws = _DRAWS_PER_ROUND * len(runner.states)
    rounds = []
    while (left := until_steps - runner.steps) > 0:
        steps = min(max(first_round, runner.steps / 2), left, _LONGEST_ROUND)
        rounds.append(runner.advance("burn-in", n_draws, math.ceil(steps / n_draws)))
        runner.adapt(runner.find_stuck(rounds[-1]))
    return rounds


def _affordable_steps(runner: ChainRunner, schedule: Schedule) -> float:
    # A tolerance factor f cuts the draws that the error needs by f², and other needs by less.
    return (WORK_CAP / schedule.tolerance_factor - runner.work) / runner.work_per_step()


def _sample_to_tolerance(runner: ChainRunner, schedule: Schedule, has_set: SetCheck | None) -> Run:
    """Extend the run until it is precise enough, thinning it so that the model stays small.

    The run so far becomes burn-in instead if a chain is stuck, if the search for modes is still
    to come, or if most of the work lies ahead and the proposal was tuned on far less.
    """
    tol = schedule.tol
    n_draws = int(np.clip(0.6 / np.clip(tol, 1e-3, 1) ** 2, _FEWEST_DRAWS, _MOST_DRAWS))
    n_draws = max(n_draws, _DRAWS_PER_ROUND * len(runner.states))
    spacing = max(math.ceil(2 * runner.kernel.n_columns / n_draws), _LEAST_SPACING)
    chains = runner.advance("sampling", n_draws, spacing)
    while True:
        run = _assess(runner, chains)
        agree = schedule.only_predicts or run.inclusion_error <= _INCLUSION_GOAL
        agree = agree and (schedule.in_ensemble or run.rhat <= _RHAT_GOAL)
        held = sum(chain.n_draws for chain in chains) * spacing
        growth = min(run.error / tol, _MOST_GROWTH) ** 2
        wanted = held * min(max(growth, 1.2 if agree else 1.5), _MOST_GROWTH)
        if run.error <= tol and agree and not run.n_stuck:
            wanted = min(_SET_SWEEPS * runner.kernel.n_columns, _SET_WORK / runner.work_per_step())
            is_loose = schedule.in_ensemble or schedule.tolerance_factor > 1
            is_short = is_loose and not schedule.only_predicts and wanted > 1.5 * held
            if not (is_short and has_set and has_set(runner.kernel, run.chains)):
                return run

        affordable = _affordable_steps(runner, schedule)
        search = _search_steps_left(runner, schedule) if run.error > tol else 0.0
        outgrown = growth > 2 * _MOST_GROWTH and held > runner.steps / 2
        if (run.n_stuck or search > held or outgrown) and affordable > 1.5 * held:
            runner.adapt(runner.find_stuck(chains))
            _search(runner, search, chains)
            steps = min(max(wanted, runner.steps / 2), _affordable_steps(runner, schedule))
            spacing = max(math.ceil(steps / n_draws), spacing)
            chains = runner.advance("sampling", n_draws, spacing)
        elif affordable > 0.15 * held:
            while min(wanted, held + affordable) > 2 * n_draws * spacing:
                chains = [
                    chain.take(np.arange(chain.n_draws - 1, -1, -2)[::-1]) for chain in chains
                ]
                spacing *= 2
            count = int(min(wanted - held, affordable) / spacing)
            more = runner.advance("sampling", count, spacing)
            chains = [join(pair) for pair in zip(chains, more, strict=True)]
        else:
            return replace(run, reached_cap=True)
