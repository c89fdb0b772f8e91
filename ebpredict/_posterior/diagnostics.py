"""The `diagnostics_` dictionary of a run, and the messages of its convergence warnings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.parameters import Schedule
from ebpredict._model.weak_prior import FalseFeatureRatio
from ebpredict._numerics.arrays import Floats
from ebpredict._sampler.schedule import Run, fixed_steps_per_draw
from ebpredict._sampler.trace_statistics import effective_sample_size

_RHAT_LIMIT = 1.1
# One chain of four that alone holds a feature gives a Monte Carlo error of 0.25.
_INCLUSION_LIMIT = 0.2
_SHARE_AT_LIMIT = 0.1
# A mean size is large from 20 features: at 100 × 500, five signals give 7 by default, 17 at r = 0.7
# and 50 at r = 1.6. With few rows or a low size limit it is large sooner, but not below these.
_LARGE_SIZE, _LEAST_FOR_FEW_ROWS, _LEAST_FOR_LIMIT = 20, 5, 10

LOST_SIGNALS = (
    "The fit has probably missed signals: the lasso, or a model of many small effects, "
    "explains much that it takes for noise. The signals are too many for the rows, "
    "or each is too weak. Its features and its intervals for the mean are not to be trusted. "
    "To predict, set dense_background=True, or use EmpiricalBayesRegressorCV."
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
    (Σ Pⱼ² ≤ Σ Pⱼ / 2), or r ≥ 1, at which they grow until something stops them.
    """
    size, n_observations = float(inclusion.sum()), diagnostics["n_observations"]
    large, limit = (
        min(_LARGE_SIZE, max(n_observations / 3, _LEAST_FOR_FEW_ROWS)),
        diagnostics["size_limit"],
    )
    if size < (
        min(large, max(0.75 * limit, _LEAST_FOR_LIMIT)) if limit < len(inclusion) else large
    ):
        return None
    # Weights count as far as their features are left out, so favouring true signals is not weak.
    weight = float(np.average(prior_weights, weights=np.maximum(1 - inclusion, 1e-12)))
    log_ratio = ratio.log_value + math.log(weight)
    uncertain = inclusion @ inclusion <= size / 2
    if log_ratio <= math.log(ratio.most_sound) or not (uncertain or log_ratio >= 0):
        return None
    return (
        f"The prior is too weak to keep the models small: they have {size:.0f} features on "
        f"average, many of them probably false, which also slows the sampler. {remedy}"
        + (" Prior weights above 1 also weaken the prior." if weight > 1.01 else "")
    )


class Accuracy(NamedTuple):
    """What an ensemble needs to know of a run, beside its `mc_error`, to judge its own answers."""

    reached_cap: bool
    inclusion_error: float
    longer: int  # a value of `n_draws` for a run about four times as long

    @classmethod
    def of(cls, run: Run, n_candidates: int) -> "Accuracy":
        return cls(run.reached_cap, run.inclusion_error, _longer(run.n_steps, n_candidates))


def _longer(n_steps: int, n_candidates: int) -> int:
    return max(int(float(f"{4 * n_steps / fixed_steps_per_draw(n_candidates):.1g}")), 1000)


def sampling_problems(
    diagnostics: dict[str, Any],
    run: Run,
    n_candidates: int,
    schedule: Schedule,
    max_size: int | None,
    weak_prior: str | None,
) -> list[str]:
    """Return the texts of the run's convergence warnings, any about the model first."""
    advice = _advice([Accuracy.of(run, n_candidates)])
    about_model = _size_problem(diagnostics, n_candidates, max_size)
    if weak_prior:
        # Neither a longer run nor a larger max_size would help.
        advice, about_model = "Strengthen the prior first.", weak_prior
    found = (
        None if schedule.only_predicts else about_model,
        _convergence_problem(run, schedule, advice),
    )
    return list(filter(None, found))


def prediction_problems(runs: Sequence[Accuracy], error: float, tol: float) -> list[str]:
    """Return a warning's text if the cap left an ensemble's Monte Carlo `error` above `tol`."""
    capped = [run for run in runs if run.reached_cap]
    return [f"{_at_cap(error, tol)} {_advice(capped)}"] if capped and error > tol else []


def inclusion_problems(runs: Sequence[Accuracy], shares: Floats, of: str = "") -> list[str]:
    """Return a warning's text if the runs' inclusion probabilities, pooled, are not precise."""
    error = np.linalg.norm(shares * [run.inclusion_error for run in runs])
    if error <= _INCLUSION_LIMIT:
        return []
    return [f"{_about_features(float(error), of)} {_advice(runs)}"]


def _convergence_problem(run: Run, schedule: Schedule, advice: str) -> str | None:
    """An ensemble judges its pooled answers itself, so its learners report only stuck chains."""
    found = [_disagreement(run, schedule)]
    is_read = not (schedule.in_ensemble or schedule.only_selects)
    if run.reached_cap and run.error > schedule.tol and is_read:
        found.insert(0, _at_cap(run.error, schedule.tol))
    return " ".join([*filter(None, found), advice]) if any(found) else None


def _disagreement(run: Run, schedule: Schedule) -> str | None:
    if run.n_stuck:
        return (
            f"The chains disagree: {run.n_stuck} of them stayed among far less probable "
            "configurations, and their draws were left out. If a better one was missed too, the "
            "features and the predictions are affected."
        )
    if schedule.in_ensemble:
        return None
    if run.rhat > _RHAT_LIMIT:
        return (
            f"The chains disagree (R-hat {run.rhat:.2f}), so the coefficients and the inclusion "
            "probabilities depend on random_state."
        )
    is_rough = run.inclusion_error > _INCLUSION_LIMIT and not schedule.only_predicts
    return _about_features(run.inclusion_error) if is_rough else None


def _about_features(error: float, of: str = "") -> str:
    return (
        f"The chains disagree about which features matter{of}, so the inclusion probabilities and "
        "the credible sets depend on random_state. A probability has a Monte Carlo error of up to "
        f"{min(error, 0.5):.2f}."
    )


def _at_cap(error: float, tol: float) -> str:
    return (
        f"Sampling reached its cap, and the predictions have a Monte Carlo error of {error:.2g}, "
        f"above tol={tol:g}. Raise tol if that is precise enough."
    )


def _advice(runs: Sequence[Accuracy]) -> str:
    return f"For a longer run, set n_draws={max(run.longer for run in runs)} or more."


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
        + ("Add rows, or favour smaller models by raising a or c." if limit else "Add rows.")
    )
