"""The text of `summary()`."""

from typing import Any

import numpy as np

_LEADING = 10
# Beyond the leading features, any that is more likely in than out is listed too, up to this many.
_MOST_LISTED = 50


class _Text(str):
    """A string that a notebook or a prompt shows as a table, not as a quoted literal."""

    def __repr__(self) -> str:
        return str(self)


def summarise_regressor(model: Any) -> str:
    probabilities, diagnostics = model.inclusion_probabilities_, model.diagnostics_
    lines = [
        f"{type(model).__name__}: {diagnostics['n_observations']:g} observations, "
        f"{model.n_features_in_} features",
        "",
        *_feature_table(model),
        "",
        f"intercept    {model.intercept_:.4g}",
        f"model size   {probabilities.sum():.1f} features on average; the heaviest of "
        f"{len(model.configurations_)} configurations has weight "
        f"{model.configuration_weights_[0]:.2f}",
        f"noise        standard deviation {np.sqrt(model.sigma2_):.4g} "
        f"(lasso pilot {np.sqrt(model.sigma2_pilot_):.4g})",
    ]
    if model.dense_background:
        lines.append(f"background   {model.background_share_:.0%} of the variance of y")
    lines.append(
        f"sampler      {diagnostics['n_draws']} draws, R-hat {diagnostics['rhat']:.3f}, "
        f"ESS {diagnostics['ess']:.0f}, acceptance {diagnostics['acceptance_rate']:.2f}, "
        f"Monte Carlo error {diagnostics['mc_error']:.3f}"
    )
    return _Text("\n".join(lines))


def _feature_table(model: Any) -> list[str]:
    probabilities = model.inclusion_probabilities_
    count = min(max(_LEADING, np.sum(probabilities > 0.5)), _MOST_LISTED)
    leading = np.argsort(-probabilities, kind="stable")[:count]
    known = getattr(model, "feature_names_in_", None)
    names = [f"x{feature}" if known is None else str(known[feature]) for feature in leading]
    width = max(map(len, [*names, "feature"]))
    intervals = model.coef_interval(0.95)
    rows = [f"{'feature':<{width}}  inclusion {'coef':>11} {'2.5%':>11} {'97.5%':>11}"]
    for name, feature in zip(names, leading, strict=True):
        numbers = " ".join(
            f"{value:11.4g}" for value in (model.coef_[feature], *intervals[feature])
        )
        rows.append(f"{name:<{width}}  {probabilities[feature]:9.3f} {numbers}")
    return rows
