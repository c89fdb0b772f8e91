"""The sentences in which the CV regressor's `summary()` reports what it found."""

from typing import Any

import numpy as np

from ebpredict._ensemble.curves import curve_findings, error_ratio
from ebpredict._ensemble.stacking import OutOfFold
from ebpredict._numerics.arrays import Ints
from ebpredict._outcomes.regression.fit import RegressionFit
from ebpredict._outcomes.regression.scale import ResponseScale


def findings(fit: RegressionFit, table: dict[str, Any]) -> list[str]:
    """Return sentences on the response scale, the signal, curves and the asinh transform."""
    if (scored := fit.ensemble.as_given(fit.ensemble.scored)) is None:
        return [_scale_of_response(fit)]
    units, errors = fit.task.account.units, scored.stacked(fit.ensemble.stack)[0]
    centred = scored.observed - np.average(scored.observed, weights=scored.counts)
    return [
        _scale_of_response(fit),
        f"The ensemble's squared error is {error_ratio(scored, errors, centred, units)} times that "
        "of predicting the mean, on the scale that it fits.",
        *_sparse_share(fit),
        *curve_findings([fit.ensemble]),
        *_effect_of_asinh(scored, table, units),
        *lost_features_findings(fit),
    ]


def lost_features_findings(fit: RegressionFit) -> list[str]:
    """Return a sentence if the fit to all the rows has features that some fold could not find."""
    if not fit.n_lost:
        return []
    found = f"The fit to all rows has {fit.n_lost} feature(s) that some fold could not find."
    if fit.were_given:
        return [f"{found} The out-of-fold figures take those as given."]
    return [
        f"{found} The stacking weights come from the folds, so may undervalue them. Intervals for "
        "observations allow for that, but those for a mean can be too narrow. If the folds are "
        "merely too small, more folds may predict better."
    ]


def _scale_of_response(fit: RegressionFit) -> str:
    if (scale := fit.held_out.scale) is None:
        text = "The response scale is 'linear'."
    else:
        fitted, (low, high) = _encoding(scale), scale.bounds
        if fit.second is not None and (second := fit.second.held_out.scale) is not None:
            other = _encoding(second)
            fitted += f" with the weight {1 - fit.second_weight:.2f} and {other} with the rest"
        text = f"The response scale is {scale.name!r}: the learners fit {fitted}."
        for word, bound, end in (("least", low, scale.lower), ("greatest", high, scale.upper)):
            chance = f", with probability {1 - end.doubt:.2f}" * (end.doubt > 0.005)
            text += f" The {word} possible value is {bound:.6g}{chance}." * bool(np.isfinite(bound))
    straight, curved = (
        [loss for own, loss in fit.trials if (own is None or own.is_straight) == wanted]
        for wanted in (True, False)
    )
    if straight and curved:
        text += (
            f" Out of fold, the prediction error (CRPS) is {min(straight):.4g} for y itself, and "
            f"{min(curved):.4g} for a logarithm."
        )
    return text + _advice_on_bounds(fit)


def _encoding(scale: ResponseScale) -> str:
    lower, upper = scale.lower, scale.upper
    rising = f"log(1 + (y - {lower.extreme:.6g}) / {lower.shift:.6g})".replace("- -", "+ ")
    falling = f" - log(1 + ({0.0 - upper.extreme:.6g} - y) / {upper.shift:.6g})"
    terms = rising * bool(np.isfinite(lower.shift)) + falling * bool(np.isfinite(upper.shift))
    return terms.strip() or "y itself"


def _advice_on_bounds(fit: RegressionFit) -> str:
    """Suggest bounds if y looks like a proportion or a percentage, and intervals leave it."""
    y, ends = fit.y[fit.task.data.rows.present], fit.held_out.intervals(0.95)
    top = 1 if y.max() <= 1 else 100
    # Many measurements lie between 0 and 100, so a percentage must come close to 100.
    is_share = y.min() >= 0 and y.max() <= top and (top == 1 or y.max() > 90)
    if (
        not is_share
        or not len(ends)
        or not (n_beyond := np.sum((ends[:, 0] < 0) | (ends[:, 1] > top)))
    ):
        return ""
    return (
        f" y lies between 0 and {top}, but {n_beyond} of the {len(ends)} out-of-fold intervals "
        f"leave that range. If y cannot, set bounds=(0, {top})."
    )


def _sparse_share(fit: RegressionFit) -> list[str]:
    if not (cv_r2 := fit.encoded_r2()) > 0:
        return []
    sparse = 0.0
    for number in fit.ensemble.fits:
        share = float(fit.task.learners[number].is_sparse)
        if (posterior := fit.ensemble.posteriors.get(number)) is not None:
            share = 1 - min(posterior.ridge_share / cv_r2, 1.0)
        sparse += fit.ensemble.stack.weights[number] * share
    return [f"About {sparse:.0%} of its weight is on a few features' straight effects."]


def _effect_of_asinh(scored: OutOfFold, table: dict[str, Any], units: Ints) -> list[str]:
    """Compare the best of the learners that ran both with and without the transform."""
    is_asinh = np.array(table["view"]) == "compressed"
    paired = np.array([table["model"].count(name) > 1 for name in table["model"]])
    if not (is_asinh & paired).any():
        return []
    errors = (
        scored.errors[:, np.where(paired & side, table["mean_squared_error"], np.inf).argmin()]
        for side in (is_asinh, ~is_asinh)
    )
    ratio = error_ratio(scored, next(errors), next(errors), units)
    return [f"With the asinh transform of long tails, the squared error is {ratio} times as large."]
