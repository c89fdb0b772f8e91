"""The classifier's posterior, from checked data to draws: the stages in their order."""

from dataclasses import replace
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from ebpredict._inputs.parameters import Settings
from ebpredict._inputs.training import Training
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.probit_build import Clusters, build_probit_draws
from ebpredict._model.background import Levels, rotate_thinly
from ebpredict._model.design import build_design
from ebpredict._model.gaussian import feature_limit, gaussian_weights
from ebpredict._model.observations import as_observations
from ebpredict._model.pilot import fit_pilot
from ebpredict._model.probit import PROBIT_TAUS, probit_latent, probit_weights
from ebpredict._model.views import LongTailView
from ebpredict._numerics.compile import refrozen
from ebpredict._numerics.least_squares import Problem
from ebpredict._posterior.diagnostics import diagnose, sampling_problems
from ebpredict._sampler.draws import join
from ebpredict._sampler.gaussian_kernel import GaussianKernel
from ebpredict._sampler.probit_kernel import PROBABILITY_UNIT, ProbitKernel
from ebpredict._sampler.progress import Progress
from ebpredict._sampler.schedule import sample
from ebpredict._sampler.start import starting_states

# The regression on the classes makes this many draws, over tol².
_CLUSTER_PRECISION = 0.06


class ProbitPosterior(NamedTuple):
    draws: ProbitDraws
    diagnostics: dict[str, Any]
    problems: list[str]


def fit_two_classes(
    data: Training,
    settings: Settings,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> ProbitPosterior:
    """`data.y` is -1 or 1."""
    hyper, schedule = settings.hyper, settings.schedule
    view, data = LongTailView.learn(as_observations(data))
    design = build_design(data)
    pilot, n = fit_pilot(design), design.n_observations
    levels, rotation = Levels.none(design), np.empty((len(data.y), 0))
    whole = float(design.response @ design.response)
    if settings.background and design.n_features:
        design, eigenvalues, rotation = rotate_thinly(design)
        levels = Levels.over(design, eigenvalues, PROBIT_TAUS)
    problem = Problem.of(design.columns, design.response, 1 / levels.row_variances)
    latent = probit_latent(design, data.y, data.rows.weights.astype(np.int64), rotation, levels)
    probit_seed, cluster_seed, final_seed = seed.spawn(3)

    # The rotation drops the part of y that no feature reaches, which stays in every RSS.
    weights = gaussian_weights(design, levels, pilot, hyper, data.prior_weights, np.zeros(1))
    unreached = max(whole - float(design.response @ design.response), 0.0)
    weights = weights._replace(rss_offsets=weights.rss_offsets + unreached)
    regression = GaussianKernel(refrozen(weights), problem, design.dof)
    starts, families = starting_states(regression, pilot, schedule.n_chains)
    count = schedule.n_draws or int(np.clip(_CLUSTER_PRECISION / schedule.tol**2, 400, 20_000))
    fixed = replace(schedule, n_draws=count, n_burnin=count // 2)
    cluster_run = sample(regression, starts, families, fixed, cluster_seed, progress)
    clusters = Clusters.of(design, latent, regression.weights, join(cluster_run.chains))

    limit, share = feature_limit(design, hyper), clusters.share
    weights = probit_weights(design, latent, hyper.a, hyper.c, limit, data.prior_weights)
    kernel = ProbitKernel(weights, problem, design.dof, latent)
    in_sds = replace(schedule, tol=schedule.tol / PROBABILITY_UNIT / (1 - share))
    # The regression has found a level and sets to suit it. Large sets would be slow to shed.
    ends = islice(cycle(cluster_run.chains), schedule.n_chains)
    starts = [kernel.start_from(chain.last_state()) for chain in ends]
    run = sample(kernel, starts, families, in_sds, probit_seed, progress)
    run = replace(run, error=(1 - share) * run.error * PROBABILITY_UNIT)

    rng = np.random.default_rng(final_seed)
    draws = build_probit_draws(design, levels, latent, join(run.chains), clusters, view, rng)
    diagnostics = diagnose(run, n, limit) | {"cluster_share": share}
    problems = sampling_problems(diagnostics, run, design.n_features, schedule.tol, hyper.max_size)
    return ProbitPosterior(draws, diagnostics, problems)
