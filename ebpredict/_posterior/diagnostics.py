"""The `diagnostics_` dictionary of a run, and the messages of its convergence warnings."""

from typing import Any

import numpy as np

from ebpredict._sampler.schedule import Run, fixed_steps_per_draw
from ebpredict._sampler.trace_statistics import effective_sample_size

_RHAT_LIMIT = 1.1
_SHARE_AT_LIMIT = 0.1

LOST_SIGNALS = (
    "The fit has probably missed signals: the lasso, or a model of many small effects, "
    "explains much that it takes for noise. The signals are too many for the rows, "
    "or each is too weak. Its features and its intervals for the mean are not to be trusted. "
    "To predict, use EmpiricalBayesRegressorCV or dense_background=True."
)


def diagnose(run: Run, n_observations: float, size_limit: int) -> dict[str, Any]:
    return {
        "rhat": run.rhat,
        "ess": min(effective_sample_size(trace) for trace in run.traces.values()),
        "acceptance_rate": run.acceptance_rate,
        "mc_error": run.error,
        "n_draws": sum(chain.n_draws for chain in run.chains),
        "n_steps": run.n_steps,
        "n_stuck_chains": run.n_stuck,
        "n_observations": n_observations,
        "size_limit": size_limit,
        "traces": dict(run.traces),
    }


def sampling_problems(
    diagnostics: dict[str, Any], run: Run, n_candidates: int, tol: float, max_size: int | None
) -> list[str]:
    problems = (
        _convergence_problem(diagnostics, run, n_candidates, tol),
        _size_problem(diagnostics, n_candidates, max_size),
    )
    return list(filter(None, problems))


def _convergence_problem(
    diagnostics: dict[str, Any], run: Run, n_candidates: int, tol: float
) -> str | None:
    longer = float(f"{4 * run.n_steps / fixed_steps_per_draw(n_candidates):.1g}")
    advice = f"For a longer run, set n_draws={max(int(longer), 1000)} or more."
    if run.reached_cap and run.error > tol:
        return (
            f"Sampling reached its cap with a Monte Carlo error of {run.error:.2g}, "
            f"above tol={tol:g}. Raise tol if that is precise enough. {advice}"
        )
    if run.n_stuck:
        return (
            f"The chains disagree: {run.n_stuck} of them stayed among far less probable "
            f"configurations, and their draws were left out. {advice}"
        )
    if diagnostics["rhat"] > _RHAT_LIMIT:
        return (
            f"The chains disagree (R-hat {diagnostics['rhat']:.2f}), so the results depend on "
            f"random_state. {advice}"
        )
    return None


def _size_problem(
    diagnostics: dict[str, Any], n_candidates: int, max_size: int | None
) -> str | None:
    limit = diagnostics["size_limit"]
    share = np.mean(diagnostics["traces"]["size"] == limit)
    if limit == n_candidates or share <= _SHARE_AT_LIMIT or max_size == 0:
        return None
    if limit == max_size:
        return (
            f"{share:.0%} of the draws are at the size limit max_size={limit}, so the data may "
            "call for more features. Raise max_size unless the limit is deliberate."
        )
    return (
        f"{share:.0%} of the draws are at the size limit of {limit} features, the most that "
        f"{diagnostics['n_observations']:g} observations support. "
        "Add rows, or favour smaller models by raising a or c."
    )
