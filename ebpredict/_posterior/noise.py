"""The model of the noise: how much more of it a row has for its gaps.

A fill is uncertain, and the model's slopes turn that into a variance. But a gap can also mean "not
applicable", which adds nothing. So that variance has a *gain* for each of a few sets of columns,
which the errors of left-out rows decide. The rows are then weighted by their variances.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, softmax

from ebpredict._data.columns.gap_indicators import Patterns
from ebpredict._data.columns.gaps import Gaps, Sensitivity
from ebpredict._data.parameters import Settings
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.training import TrainingData
from ebpredict._mixture import coefficients
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.predictive import MixturePredictive
from ebpredict._model.categories import with_category_terms
from ebpredict._model.evidence import has_long_tails
from ebpredict._model.ridge import ridge_term_fits
from ebpredict._numerics.arrays import Floats, Ints, matvec
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.gaussian import sample_posterior
from ebpredict._posterior.preparation import RowStructure, prepare

# A gain is 0 with probability 0.2, and otherwise log-normal, so that its prior mean is about 1.
_GAINS = np.append(0.0, np.geomspace(0.03, 4.0, 16))
_GAIN_PRIOR = np.append(0.2, 0.8 * softmax(-0.5 * (np.log(_GAINS[1:] / 1.15) / 0.4) ** 2))
# A complete row's variance, over the one that the fit gives it, has a uniform prior on these.
_SCALES = np.geomspace(1e-3, 4.0, 48)
# So many sets of columns have a gain of their own, if a gap there adds this share to the noise.
_MOST_MARKS, _NOTABLE = 4, 0.1
# The errors have a Student t with these degrees of freedom, so that an outlier decides nothing.
_DOF = 20.0
_ROUNDS, _SWEEPS = 3, 2
# A class's latent response has a slope on the regression's index, in its standard deviations.
_SLOPES = np.geomspace(0.05, 8.0, 60)


class GapNoise(NamedTuple):
    gains: Floats  # by encoded column
    factors: Floats  # each row's noise variance, over a complete row's

    def weighted(self, data: TrainingData) -> TrainingData:
        return replace(data, rows=replace(data.rows, gap_factors=self.factors))


def learn_gap_noise(
    data: TrainingData,
    gaps: Gaps,
    responses: Floats,
    account: RowAccount,
    *,
    robust: bool = False,
    are_classes: bool = False,
) -> GapNoise:
    """Alternate between brief fits and the variances that their leave-one-out errors imply.

    The responses share their mean result. For classes, the factors are those of a probit's noise.
    """
    has_ridge = ridge_term_fits(len(data.y), len(data.candidates)) and not has_long_tails(data)
    settings = Settings.of({"robust": robust, "dense_background": has_ridge}).brief()
    sets, gaps = account.replicate_sets, replace(gaps, width=data.X.shape[1])
    noise = GapNoise(np.ones(gaps.width), np.ones(len(data.y)))
    for _ in range(_ROUNDS):
        own, found, latent = noise.weighted(data), [], []
        own = with_category_terms(own, responses, settings, sets)
        designs = prepare(own, responses, settings, RowStructure(sets))
        for prepared, y in zip(designs, responses, strict=True):
            # A fixed seed makes the weights the same in every fit to these data.
            fit = sample_posterior(prepared, settings, np.random.SeedSequence(0), Progress(False))
            model, errors, uncertain, base = left_out(fit.mixture, replace(own, y=y))
            gains, scale, added = fit_gains(
                gaps, model, errors, uncertain, base, account.observations
            )
            found.append(np.append(gains, 1 + added / (scale * base)))
            if are_classes:
                latent.append(1 + added * _latent_slope(y, y - errors, added, account) ** 2)
        before, noise = noise, GapNoise(*np.split(np.mean(found, axis=0), [gaps.width]))
        if np.abs(np.log(noise.factors / before.factors)).max() < np.log(1.5):
            break
    return noise._replace(factors=np.mean(latent, axis=0)) if are_classes else noise


def fit_gains(
    gaps: Gaps,
    model: Sensitivity,
    errors: Floats,
    uncertain: Floats | float,
    base: Floats,
    counts: Floats,
) -> tuple[Floats, float, Floats]:
    """Return each encoded column's gain, the scale, and the variance that each row's gaps add.

    An error has the variance uncertain + scale × base + that. Each takes its posterior mean.
    """
    marks = _marks(gaps, model, float(np.average(base, weights=counts)))
    each = [
        gaps.scaled(np.isin(gaps.columns, own).astype(float)).variances(model)[:, 0]
        for own in marks
    ]
    # The other columns with gaps share one gain.
    parts = np.array([base, (gaps.variances(model)[:, 0] - sum(each)).clip(0), *each])
    amounts = np.ones(len(parts))
    for place in list(range(len(parts) - 1, 0, -1)) * _SWEEPS:
        # Where few rows are complete, a gain trades off against the scale, so they move together.
        others = uncertain + np.delete(amounts, [0, place]) @ np.delete(parts, [0, place], axis=0)
        variances, lacks = others + np.outer(_SCALES, base), parts[place] > 0
        theirs = variances[:, lacks], errors[lacks], counts[lacks]
        fits = [_log_score(theirs[0] + g * parts[place, lacks], *theirs[1:]) for g in _GAINS]
        rest = _log_score(variances[:, ~lacks], errors[~lacks], counts[~lacks])
        posterior = softmax(np.array(fits) + rest + np.log(np.outer(_GAIN_PRIOR, _SCALES)))
        amounts[[place, 0]] = posterior.sum(axis=1) @ _GAINS, posterior.sum(axis=0) @ _SCALES
    gains = np.ones(gaps.width)
    for columns, gain in zip(
        [gaps.columns[gaps.missing.any(axis=0)], *marks], amounts[1:], strict=True
    ):
        gains[columns] = gain
    return gains, float(amounts[0]), amounts[1:] @ parts[1:]


def _log_score(variances: Floats, errors: Floats, counts: Floats) -> Floats:
    deviances = np.log(variances) + (_DOF + 1) * np.log1p(errors**2 / variances / (_DOF - 2))
    return -0.5 * deviances @ counts


def _marks(gaps: Gaps, model: Sensitivity, noise: float) -> list[Ints]:
    """Return the sets of encoded columns that are missing together, and that matter most."""
    sizes, marked = (
        gaps.sizes(model),
        Patterns.of(gaps.missing, np.arange(len(gaps.columns))).marked,
    )
    totals = np.array([sizes[own].sum() / noise for own in marked]).round(9)
    order = np.argsort(-totals, kind="stable")[:_MOST_MARKS]
    return [gaps.columns[marked[number]] for number in order if totals[number] > _NOTABLE]


def left_out(mixture: Mixture, data: TrainingData) -> tuple[Sensitivity, Floats, Floats, Floats]:
    """Return the fit's sensitivity, and each row's error if it is left out.

    Then come the variance of that prediction, and of the row's noise if it had no gaps.
    """
    (coef, intercept), predictive = coefficients.posterior_mean(mixture), MixturePredictive(mixture)
    noise, rows = coefficients.noise_variance(mixture), data.rows
    base = (
        noise
        * rows.usual_precision
        / np.where(rows.weights > 0, rows.precisions, rows.usual_precision)
    )
    X, (variances, means) = data.X[rows.present], np.zeros((2, len(data.y)))
    variances[rows.present] = predictive.standard_deviation(X, None, noise=False) ** 2
    means[rows.present] = matvec(X, coef) + intercept
    free = np.maximum(1 - variances * rows.relative_precisions / noise, 0.02)
    errors = np.where(rows.weights > 0, data.y - means, 0.0) / free
    return predictive.sensitivity(coef), errors, variances / free, base


def _latent_slope(y: Floats, index: Floats, added: Floats, account: RowAccount) -> float:
    """Return the b for which a class has the probability Φ((a + b index) / √(1 + b² added))."""
    shares = account.observations / account.observations.sum()
    index = index - shares @ index
    if not (variance := shares @ (index**2 + added)):
        return 0.0
    slopes = _SLOPES[:, None] / np.sqrt(variance)
    margins = ndtri(shares @ y) * np.hypot(1, _SLOPES[:, None]) + slopes * index
    fits = log_ndtr((2 * y - 1) * margins / np.sqrt(1 + slopes**2 * added)) @ account.observations
    return float(np.exp(softmax(fits) @ np.log(slopes[:, 0])))
