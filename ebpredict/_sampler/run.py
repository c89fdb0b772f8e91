"""The schedule of a run: burn in, then sample for a fixed length or to a tolerance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from joblib import Parallel

from ebpredict._posterior import Posterior
from ebpredict._progress import Progress
from ebpredict._sampler.convergence import find_stuck, monte_carlo_error, traces_of
from ebpredict._sampler.draws import Draws, State, join
from ebpredict._sampler.ensemble import Ensemble
from ebpredict._sampler.mixing import split_rhat

# The cap on an automatic run, in the units of `Ensemble.work_per_step`: about half a minute.
WORK_CAP = 3e10
# An automatic run goes on while R-hat is above this.
_RHAT_GOAL = 1.05
# Draws per chain in a round of automatic burn-in, and the range of an automatic sample's size.
_BURN_IN_DRAWS = 32
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 100_000


@dataclass(frozen=True)
class Schedule:
    """Counts are over all chains; None stands for "auto"."""

    n_draws: int | None
    n_burnin: int | None
    n_chains: int
    tol: float
    n_jobs: int | None


@dataclass(frozen=True)
class Run:
    chains: list[Draws]
    n_stuck: int  # chains that were left out
    error: float
    reached_cap: bool
    n_steps: int
    acceptance_rate: float


def sample(
    posterior: Posterior,
    starts: Sequence[State],
    schedule: Schedule,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> Run:
    """Run one chain from each start. The kernel is fixed while the kept draws are made."""
    with Parallel(n_jobs=schedule.n_jobs, prefer="threads", batch_size=1) as parallel:
        ensemble = Ensemble(posterior, starts, seed, parallel, progress)
        _burn_in(ensemble, schedule.n_burnin)
        if schedule.n_draws is None:
            chains, reached_cap = _sample_to_tolerance(ensemble, schedule.tol)
        else:
            spacing = fixed_steps_per_draw(len(posterior.columns))
            chains, reached_cap = ensemble.advance("sampling", schedule.n_draws, spacing), False
    sound = [chain for chain, stuck in zip(chains, find_stuck(chains), strict=True) if not stuck]
    return Run(
        chains=sound,
        n_stuck=len(chains) - len(sound),
        error=monte_carlo_error(posterior, sound),
        reached_cap=reached_cap,
        n_steps=ensemble.steps,
        acceptance_rate=ensemble.accepted / ensemble.steps,
    )


def fixed_steps_per_draw(n_columns: int) -> int:
    """The spacing of the draws that `n_draws` and `n_burnin` count."""
    return min(max(n_columns // 4, 10), 500)


def _burn_in(ensemble: Ensemble, n_draws: int | None) -> None:
    """Two rounds: the first tries every column alike, and the second follows up."""
    n_columns = len(ensemble.posterior.columns)
    if n_draws is None:
        per_round = _BURN_IN_DRAWS * len(ensemble.states)
        rounds, spacing = [per_round, per_round], math.ceil(max(3 * n_columns, 2000) / per_round)
    else:
        rounds, spacing = [n_draws // 2, n_draws - n_draws // 2], fixed_steps_per_draw(n_columns)
    for count in filter(None, rounds):
        ensemble.adapt(find_stuck(ensemble.advance("burn-in", count, spacing)))


def _sample_to_tolerance(ensemble: Ensemble, tol: float) -> tuple[list[Draws], bool]:
    """Return the draws, and whether the cap was reached first.

    A run that is nearly long enough is extended. One that is far short becomes burn-in for a
    better-tuned run with more steps between draws, so the fitted model stays small.
    """
    n_draws = int(np.clip(0.4 / max(tol, 1e-6) ** 2, _FEWEST_DRAWS, _MOST_DRAWS))
    n_draws = max(n_draws, _BURN_IN_DRAWS * len(ensemble.states))
    spacing = max(math.ceil(2 * len(ensemble.posterior.columns) / n_draws), 5)
    chains = ensemble.advance("sampling", n_draws, spacing)
    while (shortfall := _shortfall(ensemble.posterior, chains, tol)) > 1:
        held = sum(chain.n_draws for chain in chains)
        affordable = (WORK_CAP - ensemble.work) / ensemble.work_per_step() / spacing
        wanted = held * min(1.2 * shortfall, 8.0)
        stuck = find_stuck(chains)
        if wanted > 3 * n_draws and affordable > 1.5 * held or any(stuck) and affordable > held:
            spacing = math.ceil(spacing * min(wanted, affordable) / n_draws)
            ensemble.adapt(stuck)
            chains = ensemble.advance("sampling", n_draws, spacing)
        elif affordable > 0.2 * held:
            more = ensemble.advance("sampling", int(min(wanted - held, affordable)), spacing)
            chains = [join(pair) for pair in zip(chains, more, strict=True)]
        else:
            return chains, True
    return chains, False


def _shortfall(posterior: Posterior, chains: Sequence[Draws], tol: float) -> float:
    """How many times longer the run should be."""
    ratio = min(monte_carlo_error(posterior, chains) / tol, 1e3) ** 2
    rhat = max(split_rhat(trace) for trace in traces_of(posterior, chains).values())
    return max(ratio, 2.0 if rhat > _RHAT_GOAL else 0.0)
