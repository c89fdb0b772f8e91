"""One probit fit: build the designs, find the chains' starts, sample, and keep the draws."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle, islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.columns.transforms import LongTailTransform
from ebpredict._data.parameters import Settings
from ebpredict._data.rows.duplicates import merged
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, build_designs
from ebpredict._design.rotation import rotate_thinly
from ebpredict._design.sample_rows import SampleRows
from ebpredict._mixture.credible_sets import has_credible_set
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.probit_build import build_probit_draws
from ebpredict._mixture.selection import Selection
from ebpredict._model.gaussian import feature_limit, gaussian_log_posterior
from ebpredict._model.pilot import fit_pilot
from ebpredict._model.probit import (
    MOST_SIGNAL,
    PROBIT_TAUS,
    latent_counts,
    probit_latent,
    probit_log_posterior,
)
from ebpredict._model.ridge import RidgeLevels
from ebpredict._model.weak_prior import probit_false_feature_ratio
from ebpredict._numerics.arrays import Floats, Ints, find_among
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import refrozen
from ebpredict._numerics.least_squares import Problem
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.diagnostics import (
    Accuracy,
    diagnose,
    sampling_problems,
    weak_prior_problem,
)
from ebpredict._sampler.draws import State, join
from ebpredict._sampler.families import Families
from ebpredict._sampler.gaussian_kernel import GaussianKernel
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT, ProbitKernel
from ebpredict._sampler.probit_swap import SwapProposal
from ebpredict._sampler.schedule import sample
from ebpredict._sampler.shortlist import best_alone, is_worth_listing, restricted
from ebpredict._sampler.start import starting_states

# The regression on the classes, which finds where the chains start, makes this many draws.
_STARTING_DRAWS = 400
# Least squares on the signs undervalues features. Under the regressor's prior it may select none,
# where the probit needs several that only work together, and the chains then agree on a wrong mode.
# This γ matches the probit's lowest penalty for a feature at 100 rows, and halving c makes up for
# the information that the signs lose.
_STARTING_GAMMA = 0.04
# A variance over the noise's is about this much larger for the latent response than for the class's
# indicator: π/2 with even classes and no other signal, and more otherwise.
_LATENT_RATIO = 2.0


class ProbitPosterior(NamedTuple):
    draws: ProbitDraws
    selection: Selection
    diagnostics: dict[str, Any]
    problems: list[str]
    accuracy: Accuracy
    sample: SampleRows | None  # for `draws_without_rows`


class Guess(NamedTuple):
    """The most probable component of a regression on the labels, where a probit chain can start."""

    features: Ints
    ridge: float

    @classmethod
    def of(cls, mixture: Mixture) -> "Guess":
        level = max(mixture.levels, key=lambda own: own.weights.sum().round(9))
        _, members, *_ = next(level.unpack(np.array([level.weights.argmax()])))
        columns = level.selected[members]
        return cls(mixture.scaling.features[columns[columns < mixture.n_features]], level.ridge)

    def state(self, design: Design, levels: RidgeLevels, limit: int) -> State:
        members = find_among(design.scaling.features, self.features)[1][:limit]
        return State(members, int(np.abs(levels.ridges - self.ridge).argmin()))


class _Rotated(NamedTuple):
    """The design for one class against the rest. Classes share all but the first four fields."""

    design: Design
    signs: Floats
    unrotated: Design
    rivals: list[tuple[Ints, Floats]]
    levels: RidgeLevels
    rotation: Floats
    data: TrainingData
    transform: LongTailTransform | None
    sample: SampleRows | None


def fit_probits(
    data: TrainingData,
    labels: Sequence[int],
    settings: Settings,
    transform: LongTailTransform | None,
    seeds: Sequence[np.random.SeedSequence],
    progress: Progress,
    guesses: Sequence[Guess] = (),
) -> Iterator[ProbitPosterior]:
    """Return the posterior for each of the `labels` against the rest. `data.y` numbers the classes.

    The rows' weights are numbers of observations, and need not be whole. Each label has a seed.
    `data` must have been through the `transform`.
    If each has a guess too, that saves the search for the chains' starts.
    """
    rest, schedule = (transform, seeds, progress, guesses), settings.schedule
    if schedule.is_brief or not (settings.ridge_term or len(data.confounders)):
        return _fit(data, labels, settings, *rest)
    # As in `sample_posterior`, one run judges the features and another makes the predictions.
    unadjusted = replace(data, confounders=data.confounders[:0])
    judges = _fit(unadjusted, labels, settings.for_selection(roughly=True), *rest)
    posteriors = _fit(data, labels, settings.for_prediction(), *rest)
    return (
        posterior._replace(
            selection=features.selection,
            diagnostics=features.diagnostics | {"mc_error": posterior.diagnostics["mc_error"]},
            problems=features.problems + posterior.problems,
            accuracy=features.accuracy._replace(reached_cap=posterior.accuracy.reached_cap),
        )
        for features, posterior in zip(judges, posteriors, strict=True)
    )


def _fit(
    data: TrainingData,
    labels: Sequence[int],
    settings: Settings,
    transform: LongTailTransform | None,
    seeds: Sequence[np.random.SeedSequence],
    progress: Progress,
    guesses: Sequence[Guess],
) -> Iterator[ProbitPosterior]:
    # Beyond a probit's largest signal, the levels separate the classes in any case.
    priors = [
        (columns, own * min(_LATENT_RATIO, MOST_SIGNAL / own.diagonal().mean()))
        for columns, own in data.terms.priors
    ]
    data, sample_rows = merged(replace(data, terms=replace(data.terms, priors=priors))), None
    if transform is not None:
        transform = transform.with_bounds(data)
    signs = np.where(data.y == np.array(labels)[:, None], 1.0, -1.0)
    whole_rows = data.with_weights(latent_counts(data.rows.weights).astype(np.float64))
    designs = unrotated = build_designs(whole_rows, signs, discount_duplicates=False)
    levels, rotation = RidgeLevels.none(designs[0]), np.empty((len(data.y), 0))
    if settings.ridge_term and designs[0].n_features:
        designs, eigenvalues, rotation = rotate_thinly(designs)
        levels = RidgeLevels.over(designs[0], eigenvalues, PROBIT_TAUS)
        if not settings.schedule.is_brief:
            sample_rows = SampleRows.of(unrotated[0], designs[0], eigenvalues, whole_rows)
    elif priors and designs[0].n_features:
        # The latent responses reach whitened rows only through a rotation.
        designs, _, rotation = rotate_thinly(designs)
        levels = RidgeLevels.none(designs[0])
    each = zip_longest(designs, signs, unrotated, seeds, guesses)
    for number, (*own, own_seed, guess) in enumerate(each):
        rivals = data.terms.chances(number, data.candidates)
        yield _sample(
            _Rotated._make([*own, rivals, levels, rotation, data, transform, sample_rows]),
            settings,
            guess,
            own_seed,
            progress,
        )


def _sample(
    rotated: _Rotated,
    settings: Settings,
    guess: Guess | None,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> ProbitPosterior:
    design, signs, _, rivals, levels, rotation, data, transform, sample_rows = rotated
    hyper, schedule = settings.hyper, settings.schedule
    limit = feature_limit(design, hyper)
    start_seed, probit_seed, final_seed = seed.spawn(3)
    problem = Problem.of(design.columns, design.response, 1 / levels.row_variances)
    latent = probit_latent(design, signs, data.rows.weights, rotation, levels)
    log_posterior = probit_log_posterior(
        design, latent, hyper.a, hyper.c, limit, data.prior_weights
    )
    listed = np.arange(design.n_features)
    if guess is None:
        starts, families = _starts(rotated, problem, settings, start_seed, progress)
    else:
        start = guess.state(design, levels, limit)
        if is_worth_listing(log_posterior):
            pulls = problem.row_weights[start.level] * design.response
            listed = np.union1d(best_alone(design.columns, pulls, log_posterior), start.members)
            log_posterior, columns = restricted(log_posterior, listed), design.columns.take(listed)
            problem = problem._replace(columns=Columns.of(columns))
        starts = [
            start._replace(members=np.searchsorted(listed, start.members))
        ] * schedule.n_chains
        families = Families.of_one(len(listed))
    swaps = SwapProposal.of(problem, log_posterior.log_prior_weights)
    if data.terms.priors:
        # These swaps hold the fixed effects still, which a random effect's prior does not allow.
        swaps = swaps._replace(table=swaps.table[:0])
    kernel = ProbitKernel(log_posterior, problem, design.dof, latent, swaps)
    in_sds = replace(schedule, tol=schedule.tol / PROBABILITY_UNIT)
    starts = list(map(kernel.start_from, starts))
    run = sample(kernel, starts, families, in_sds, probit_seed, progress, has_credible_set)
    run = replace(run, error=run.error * PROBABILITY_UNIT)

    rng, kept = np.random.default_rng(final_seed), join(run.chains)
    kept = kept._replace(members=listed[kept.members])
    draws = build_probit_draws(design, levels, latent, kept, transform, rng)
    selection, accuracy = draws.selection(data.forced, rivals), Accuracy.of(run, design.n_features)
    if schedule.is_brief:
        return ProbitPosterior(draws, selection, {}, [], accuracy, sample_rows)
    diagnostics = diagnose(run, float(data.rows.weights.sum()), limit)
    weak_prior = weak_prior_problem(
        probit_false_feature_ratio(design.n_features, hyper.a, hyper.c),
        kept.inclusion(design.n_features),
        data.prior_weights[design.scaling.features],
        diagnostics,
        "Raise c or a.",
    )
    problems = sampling_problems(
        diagnostics, run, design.n_features, schedule, hyper.max_size, weak_prior
    )
    return ProbitPosterior(draws, selection, diagnostics, problems, accuracy, sample_rows)


def _starts(
    rotated: _Rotated,
    problem: Problem,
    settings: Settings,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> tuple[list[State], Families]:
    """Return starts for the probit chains: the last states of a short regression on the signs.

    The probit chains would be slow to shed the many features of a start from the lasso.
    """
    design, schedule, pilot = rotated.design, settings.schedule, fit_pilot(rotated.unrotated)
    priors = rotated.data.prior_weights, np.zeros(1)
    hyper = settings.hyper
    if not schedule.is_brief:
        hyper = replace(hyper, gamma=_STARTING_GAMMA, c=hyper.c / 2)
    log_posterior = gaussian_log_posterior(design, rotated.levels, pilot, hyper, *priors)
    # The rotation drops the part of y that no feature reaches, which stays in every RSS.
    whole, reached = (float(d.response @ d.response) for d in (rotated.unrotated, design))
    log_posterior = log_posterior._replace(
        rss_offsets=log_posterior.rss_offsets + max(whole - reached, 0.0)
    )
    regression = GaussianKernel(refrozen(log_posterior), problem, design.dof)
    starts, families = starting_states(regression, pilot, schedule.n_chains)
    n_draws = int(_STARTING_DRAWS / schedule.tolerance_factor**2)
    rough = replace(schedule, n_draws=n_draws, n_burnin=n_draws // 2)
    chains = sample(regression, starts, families, rough, seed, progress).chains
    ends = [chain.last_state() for chain in islice(cycle(chains), schedule.n_chains)]
    if starts[-1].level and not schedule.is_brief:
        # The regression favours features, so the start at the ridge term alone is kept as it is.
        ends[-1] = starts[-1]
    return ends, families
