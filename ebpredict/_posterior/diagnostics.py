"""The `diagnostics_` dictionary of a run, and the messages of its convergence warnings."""

import math
from typing import Any

import numpy as np

from ebpredict._model.weak_prior import FalseFeatureRatio
from ebpredict._numerics.arrays import Floats
from ebpredict._sampler.schedule import Run, fixed_steps_per_draw
from ebpredict._sampler.trace_statistics import effective_sample_size

_RHAT_LIMIT = 1.1
_SHARE_AT_LIMIT = 0.1
# A mean size is large from a third of the rows or three quarters of the size limit, clipped to this
# range. At 100 × 500, five signals give 7 features by default, 17 at r = 0.7 and 50 at r = 1.6.
_LARGE_SIZES = (10, 20)
# A size of this many, or of half the rows, has run away if r ≥ 1, however certain its features are.
_RUNAWAY_SIZE = 50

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


def weak_prior_problem(
    ratio: FalseFeatureRatio,
    inclusion: Floats,
    prior_weights: Floats,
    diagnostics: dict[str, Any],
    remedy: str,
) -> str | None:
    """Return a warning's text if a weak prior has filled the models with false features.

    `inclusion` and `prior_weights` have an entry for each candidate. The prior must be weak, the
    models large, and their size due to the prior: either most of their features come and go
    (Σ Pⱼ² ≤ Σ Pⱼ / 2), or r ≥ 1 and the size has run away.
    """
    size, n_observations = float(inclusion.sum()), diagnostics["n_observations"]
    if size < np.clip(min(n_observations / 3, 0.75 * diagnostics["size_limit"]), *_LARGE_SIZES):
        return None
    # Weights count as far as their features are left out, so favouring true signals is not weak.
    weight = float(np.average(prior_weights, weights=np.maximum(1 - inclusion, 1e-12)))
    log_ratio = ratio.log_value + math.log(weight)
    uncertain = inclusion @ inclusion <= size / 2
    runaway = log_ratio >= 0 and size >= min(n_observations / 2, _RUNAWAY_SIZE)
    if log_ratio <= math.log(ratio.most_sound) or not (uncertain or runaway):
        return None
    return (
        f"The prior is too weak to keep the models small: they have {size:.0f} features on "
        f"average, many of them probably false, and sampling is slow. {remedy}"
        + (" Prior weights above 1 also weaken the prior." if weight > 1.01 else "")
    )


def sampling_problems(
    diagnostics: dict[str, Any],
    run: Run,
    n_candidates: int,
    tol: float,
    max_size: int | None,
    weak_prior: str | None,
) -> list[str]:
    """Return the texts of the run's convergence warnings, `weak_prior` first if there is one."""
    if weak_prior:
        # Neither a longer run nor a larger max_size would help.
        problems = (
            weak_prior,
            _convergence_problem(diagnostics, run, tol, "Strengthen the prior first."),
        )
        return list(filter(None, problems))
    longer = float(f"{4 * run.n_steps / fixed_steps_per_draw(n_candidates):.1g}")
    advice = f"For a longer run, set n_draws={max(int(longer), 1000)} or more."
    convergence = _convergence_problem(diagnostics, run, tol, advice)
    return list(filter(None, (convergence, _size_problem(diagnostics, n_candidates, max_size))))


def _convergence_problem(
    diagnostics: dict[str, Any], run: Run, tol: float, advice: str
) -> str | None:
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
