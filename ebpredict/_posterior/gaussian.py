"""One Gaussian fit: tabulate the posterior, sample it, and build the mixture of the draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._data.parameters import Settings
from ebpredict._data.rows.groups import dof_share
from ebpredict._data.rows.replicates import replicate_variance
from ebpredict._design.design import Design
from ebpredict._design.sample_rows import SampleRows
from ebpredict._mixture.build import build_mixture, build_without_features
from ebpredict._mixture.coefficients import noise_variance, posterior_mean, ridge_share
from ebpredict._mixture.credible_sets import has_credible_set
from ebpredict._mixture.model import Mixture, RowNoise
from ebpredict._mixture.selection import Selection, column_probabilities
from ebpredict._model.gaussian import (
    feature_limit,
    gaussian_log_posterior,
    pilot_variance,
    posterior_variance_factor,
)
from ebpredict._model.log_posterior import RSS_FLOOR, LogPosterior
from ebpredict._model.pilot import Pilot
from ebpredict._model.ridge import RidgeLevels
from ebpredict._model.weak_prior import gaussian_false_feature_ratio
from ebpredict._numerics.arrays import Floats, Ints, dense, find_among, reciprocal
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.deferred import deferred
from ebpredict._numerics.least_squares import RSS, Problem
from ebpredict._numerics.progress import Progress
from ebpredict._numerics.subsets import fit_subset
from ebpredict._posterior.diagnostics import (
    LOST_SIGNALS,
    Accuracy,
    diagnose,
    sampling_problems,
    weak_prior_problem,
)
from ebpredict._posterior.one_level import at_best_level
from ebpredict._posterior.preparation import PreparedDesign
from ebpredict._sampler.draws import join
from ebpredict._sampler.gaussian_kernel import GaussianKernel
from ebpredict._sampler.lost_signals import LossCheck
from ebpredict._sampler.schedule import sample
from ebpredict._sampler.shortlist import among, is_worth_listing, shortlist
from ebpredict._sampler.start import starting_states

# An outlier adds to the noise of new rows as a residual of this many standard deviations would:
# a little more than it takes to be flagged.
_OUTLIER_RESIDUAL = 4.5
# A column is *certain* if this share of the draws contain it. Duplicate columns split their
# probability, so none of them reaches this.
_CERTAIN = 0.75
# A column of 0 and 1 has this kurtosis if one row in 14 differs. Rarer ones fit ties by chance.
_MOST_KURTOSIS = 12.0


@dataclass(frozen=True)
class Posterior:
    """A fitted Gaussian posterior, its diagnostics, and what the stacked ensemble asks of it."""

    mixture: Mixture  # it still describes single rows; see `mixture_without_rows`
    prior_ratios: Floats  # see `cautious_ratios`
    response: Floats  # rotated, if there is a ridge term
    sample: SampleRows | None
    selection: Selection
    diagnostics: dict[str, Any]  # empty after a brief run
    problems: list[str]
    accuracy: Accuracy
    dof: float
    n_terms: int  # the categories that are in as a whole
    pilot_variance: float
    certain: Ints  # the candidates that most draws contain; see _CERTAIN
    certain_variance: float  # the residual variance of least squares on those and clear outliers
    indicators: Ints  # each row's position among the mixture's outlier indicators, or -1
    outlier_probabilities: Floats  # of the rows as they were given

    @property
    def n_sure(self) -> float:
        """Return Σ Pⱼ² over the inclusion probabilities: about how many features are certain."""
        inclusion = column_probabilities(self.mixture)[: self.mixture.n_features]
        return float(inclusion @ inclusion) + self.n_terms

    @property
    def ridge_share(self) -> float:
        return ridge_share(self.mixture, self.response, self.dof)


def sample_posterior(
    prepared: PreparedDesign, settings: Settings, seed: np.random.SeedSequence, progress: Progress
) -> Posterior:
    """Sample the posterior of one prepared design under the prior in `settings`.

    The features are always judged by the paper's posterior. A ridge term would absorb clear
    signals, and confounders are in the model whatever they do to y. So with either of those, a
    second run makes the predictions.
    """
    schedule = settings.schedule
    is_papers = not settings.ridge_term and not len(prepared.data.confounders)
    if is_papers or schedule.is_brief or schedule.only_predicts:
        return _sample(prepared, settings, seed, progress)
    selecting = settings.for_selection(roughly=schedule.in_ensemble)
    features = _sample(prepared.for_selection(settings), selecting, seed, progress)
    posterior = _sample(prepared, settings.for_prediction(), seed, progress, features.selection)
    return replace(
        posterior,
        selection=features.selection,
        diagnostics=features.diagnostics | {"mc_error": posterior.diagnostics["mc_error"]},
        problems=features.problems + posterior.problems,
        accuracy=features.accuracy._replace(reached_cap=posterior.accuracy.reached_cap),
    )


def _sample(
    prepared: PreparedDesign,
    settings: Settings,
    seed: np.random.SeedSequence,
    progress: Progress,
    known: Selection | None = None,
) -> Posterior:
    """Make one run. It considers any `known` configurations' features, and may start at them."""
    pilot, hyper, schedule = prepared.pilot, settings.hyper, settings.schedule
    design, levels, log_posterior = _model(prepared, pilot, settings)
    columns, own, listed = design.columns, log_posterior, np.arange(design.columns.shape[0])
    later, is_rough = deferred(columns), schedule.is_brief or schedule.only_predicts
    sets = [listed[:0]] if known is None else known.sets
    if later is not None or (is_rough and is_worth_listing(log_posterior)):
        listed = shortlist(columns, design.response, 1 / levels.row_variances, log_posterior, pilot)
        listed = np.union1d(listed, find_among(design.scaling.features, np.concatenate(sets))[1])
        if later is not None:
            design = replace(design, columns=later.knowing(listed).as_columns())
        columns = Columns.of(design.columns.take(listed))
        own, pilot = among(listed, log_posterior, pilot)
    problem = Problem.of(columns, design.response, 1 / levels.row_variances)
    kernel = GaussianKernel(own, problem, design.dof)
    # A small `max_size` misses signals on purpose, so it is not checked for that.
    may_be_large = log_posterior.max_size >= 0.3 * design.dof
    check = LossCheck(kernel, pilot) if may_be_large and not is_rough else None
    likeliest = np.searchsorted(listed, find_among(design.scaling.features, sets[0])[1])
    starts, families = starting_states(kernel, pilot, schedule.n_chains, check, likeliest)
    run = sample(kernel, starts, families, schedule, seed, progress, has_credible_set)
    draws = join(run.chains)
    draws = draws._replace(members=listed[draws.members])
    mixture = build_mixture(design, levels, log_posterior, draws, posterior_variance_factor(hyper))

    seen = np.unique(draws.members[draws.members >= design.n_features]) - design.n_features
    indicators = prepared.indicators.of_rows
    indicators = np.where(np.isin(indicators, seen), np.searchsorted(seen, indicators), -1)
    indicator_probabilities = column_probabilities(mixture)[mixture.n_features :]
    outlier_probabilities = np.append(indicator_probabilities, 0.0)[indicators]
    wrong_share = float(np.average(outlier_probabilities, weights=prepared.data.rows.weights))
    mixture = _for_new_rows(mixture, prepared, wrong_share)
    if (replicate_sets := prepared.structure.replicate_sets) is not None:
        outlier_probabilities = outlier_probabilities[replicate_sets] * (replicate_sets >= 0)

    diagnostics, problems = dict[str, Any](), list[str]()
    if not schedule.is_brief:
        diagnostics = diagnose(run, design.n_observations, feature_limit(design, hyper))
        diagnostics["traces"]["sigma2"] *= design.scaling.variance(1.0)
        weak_prior = weak_prior_problem(
            gaussian_false_feature_ratio(design.n_features, hyper),
            draws.inclusion(design.n_features),
            prepared.data.prior_weights[design.scaling.features],
            diagnostics,
            "Raise c or a, or lower gamma.",
        )
        problems = sampling_problems(
            diagnostics, run, design.n_features, schedule, hyper.max_size, weak_prior
        )
    held = np.flatnonzero(np.bincount(draws.members) > _CERTAIN * draws.n_draws)
    if check is not None and not schedule.only_selects and not hyper.noise_known:
        unexplained = np.mean(draws.rss / np.maximum(design.dof - draws.sizes, 1.0))
        if check.is_lost(float(unexplained), held):
            problems.append(LOST_SIGNALS)
    certain = _well_supported(prepared, held)
    fit, n_certain = fit_subset(problem, np.searchsorted(listed, certain))
    left = max(float(fit.sums[RSS]), RSS_FLOOR)
    features = np.append(design.scaling.features, -1)[np.minimum(draws.members, design.n_features)]
    return Posterior(
        mixture,
        prepared.cautious_ratios(mixture),
        design.response,
        prepared.sample,
        Selection.of(draws.sizes, features, prepared.data.forced, prepared.rivals),
        diagnostics,
        problems,
        Accuracy.of(run, design.n_features),
        design.dof,
        len(prepared.data.terms.priors),
        design.scaling.variance(pilot_variance(pilot, hyper)),
        design.scaling.features[certain[certain < design.n_features]],
        design.scaling.variance(left / max(design.dof - n_certain, 1.0)),
        indicators,
        outlier_probabilities,
    )


def _well_supported(prepared: PreparedDesign, held: Ints) -> Ints:
    """Return the columns `held`, less the features whose effect rests on a few extreme rows."""
    data, features = prepared.data, prepared.design.scaling.features
    values = dense(data.X[:, features[held[held < len(features)]]][data.rows.present])
    shares = data.rows.weights[data.rows.present] / data.rows.weights.sum()
    squares = ((values - shares @ values) * reciprocal(np.ptp(values, axis=0))) ** 2
    return np.delete(
        held, np.flatnonzero(shares @ squares**2 > _MOST_KURTOSIS * (shares @ squares) ** 2)
    )


def ridge_posterior(prepared: PreparedDesign, settings: Settings, wrong_share: float) -> Mixture:
    """Return the posterior at `max_size=0`, which needs no sampling.

    `wrong_share` is the probability that a new row is an outlier.
    """
    hyper = settings.hyper
    # Only the plug-in treatment uses the pilot when nothing is selected.
    pilot = prepared.pilot if hyper.sigma2 == "plug-in" else Pilot.unused()
    design, levels, log_posterior = _model(prepared, pilot, settings)
    mixture = build_without_features(
        design, levels, log_posterior, posterior_variance_factor(hyper)
    )
    return _for_new_rows(mixture, prepared, wrong_share)


def _model(
    prepared: PreparedDesign, pilot: Pilot, settings: Settings
) -> tuple[Design, RidgeLevels, LogPosterior]:
    """Return the design, the ridge term's levels, and the log posterior's tables for those."""
    design, levels = prepared.design, prepared.levels(settings.ridge_term)
    rest = pilot, settings.hyper, prepared.data.prior_weights, prepared.indicators.count_prior
    if prepared.gram is not None and settings.ridge_term:
        design, levels = at_best_level(
            design,
            prepared.gram,
            lambda own: gaussian_log_posterior(prepared.design, own, *rest),
            pilot,
        )
    return design, levels, gaussian_log_posterior(design, levels, *rest)


def _for_new_rows(mixture: Mixture, prepared: PreparedDesign, wrong_share: float) -> Mixture:
    """Set the noise of a new row, which is in a new group, is measured once, and may be wrong."""
    rows, (replicate_sets, icc, _) = prepared.data.rows, prepared.structure
    own, of_group = (1 - icc) * (1 + (_OUTLIER_RESIDUAL**2 - 1) * wrong_share), icc
    if replicate_sets is not None:
        extra = replicate_variance(prepared.given, replicate_sets, posterior_mean(mixture)[0])
        of_group += extra / noise_variance(mixture)
    levels = mixture.levels
    if (kept := dof_share(rows, icc)) != 1:
        levels = [
            replace(level, dofs=np.maximum(kept * level.dofs, np.minimum(level.dofs, 3.0)))
            for level in levels
        ]
    return replace(mixture, levels=levels, row_noise=RowNoise(own, of_group, rows.usual_precision))
