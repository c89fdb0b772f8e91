"""What the cross-validated regressor found, in plain words."""

from typing import Any

import numpy as np

from ebpredict._mixture import coefficients
from ebpredict._outcomes.regression.fit import RegressionFit

# Below this out-of-fold R², nothing was found; and a view helps if it saves this share of error.
_LEAST_R2, _LEAST_GAIN = 0.03, 0.03


def findings(fit: RegressionFit, table: dict[str, Any]) -> list[str]:
    """Sentences on the response's scale, the kind of signal, and the compressed view."""
    if fit.ensemble.scored is None:
        return [_scale_of_response(fit)]
    sentences = [_scale_of_response(fit), _kind_of_signal(fit), _use_of_compressing(table)]
    if fit.n_lost:
        found = f"All the rows show {fit.n_lost} feature(s) that some fold could not find."
        sentences.append(
            f"{found} The out-of-fold figures take those as given."
            if fit.were_given
            else f"{found} The weights follow the folds. Intervals for observations allow for "
            "that, but those for a mean can be too narrow. If the folds are merely too small, "
            "more of them or EmpiricalBayesRegressor may predict better."
        )
    return sentences


def _scale_of_response(fit: RegressionFit) -> str:
    scale, text = fit.held_out.scale, "The response scale is 'linear'."
    if scale is not None:
        fitted = f"log(1 + (y - {scale.least:.6g}) / {scale.shift:.6g})".replace("- -", "+ ")
        text = (
            f"The response scale is {scale.name!r}: the members fit "
            f"{'y itself' if np.isinf(scale.shift) else fitted}, and no answer lies below "
            f"{scale.lower_bound:.6g}."
        )
    for other, loss in fit.trials:
        if other is not scale:
            name = "a logarithm" if scale is None or np.isinf(scale.shift) else "another logarithm"
            name = "y itself" if other is None or np.isinf(other.shift) else name
            own = min(loss for _, loss in fit.trials)
            text += f" Out of fold, its CRPS is {own:.4g}, against {loss:.4g} for {name}."
    return text


def _kind_of_signal(fit: RegressionFit) -> str:
    cv_r2 = fit.encoded_r2()
    if not cv_r2 > _LEAST_R2:
        return "No signal was found, sparse or dense: the model predicts no better than the mean."
    sparse = 0.0
    for number in fit.ensemble.fits:
        share = float(fit.task.learners[number].is_sparse)
        if (posterior := fit.ensemble.posteriors.get(number)) is not None:
            background = coefficients.ridge_share(posterior.mixture, posterior.dof)
            share = 1 - min(background / max(cv_r2, _LEAST_R2), 1.0)
        sparse += fit.ensemble.stack.weights[number] * share
    if sparse > 0.6:
        return "The signal is sparse: a few features carry it."
    if sparse < 0.4:
        return "The signal is dense: many features each carry a little of it."
    return "The signal is between sparse and dense: a few features lead, and many add a little."


def _use_of_compressing(table: dict[str, Any]) -> str:
    compressed = np.array(table["view"]) == "compressed"
    if not compressed.any():
        reason = "linear=True" if table["view"][0] == "linear" else "no feature has long tails"
        return f"Compressing the features was not tried, as {reason}."
    # Like is compared with like: the models that ran on both views.
    paired = np.array([table["model"].count(name) > 1 for name in table["model"]])
    with_it, without = (
        table["mean_squared_error"][paired & side].min() for side in (compressed, ~compressed)
    )
    if with_it < (1 - _LEAST_GAIN) * without:
        return (
            f"Compressing the features' long tails helped: {1 - with_it / without:.0%} less error."
        )
    return "Compressing the features' long tails did not help."
