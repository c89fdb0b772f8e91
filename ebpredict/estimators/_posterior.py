"""One Gaussian posterior, from checked data to a mixture: the stages in their order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebpredict._inputs.parameters import (
    Hyperparameters,
    Schedule,
    check_flag,
    read_hyperparameters,
    read_schedule,
)
from ebpredict._inputs.training import Training
from ebpredict._mixture.build import build_mixture, build_without_features
from ebpredict._mixture.coefficients import column_probabilities
from ebpredict._mixture.model import Mixture, RowNoise
from ebpredict._model.background import Levels, rotate
from ebpredict._model.design import Design, build_design, with_equal_scales
from ebpredict._model.gaussian import feature_limit, gaussian_weights, pilot_variance
from ebpredict._model.groups import dof_share
from ebpredict._model.outliers import with_indicators
from ebpredict._model.pilot import Pilot, fit_pilot
from ebpredict._model.tall import compress_if_tall
from ebpredict._model.weights import RSS_FLOOR
from ebpredict._numerics.arrays import Floats, Ints, dense, reciprocal
from ebpredict._numerics.lazy import lazy
from ebpredict._numerics.least_squares import RSS, Problem
from ebpredict._numerics.subsets import fit_subset
from ebpredict._sampler.draws import join
from ebpredict._sampler.gaussian_kernel import GaussianKernel
from ebpredict._sampler.progress import Progress
from ebpredict._sampler.schedule import sample
from ebpredict._sampler.start import starting_states
from ebpredict._sampler.suspicion import Suspicion
from ebpredict.estimators._diagnostics import LOST_SIGNALS, diagnose, sampling_problems

# An outlier adds to the noise of new rows as a residual of this many standard deviations would:
# a little more than it takes to be flagged.
_OUTLIER_RESIDUAL = 4.5
_CERTAIN, _MOST_KURTOSIS = 0.75, 12.0


@dataclass(frozen=True)
class Settings:
    hyper: Hyperparameters
    schedule: Schedule
    background: bool
    robust: bool

    @classmethod
    def of(cls, params: dict[str, Any]) -> "Settings":
        """From the parameters of the regressor."""
        flags = (check_flag(name, params[name]) for name in ("dense_background", "robust"))
        return cls(read_hyperparameters(params), read_schedule(params), *flags)

    def brief(self) -> "Settings":
        return replace(self, schedule=self.schedule.brief())


@dataclass(frozen=True)
class Prepared:
    """What does not depend on the prior, and so can serve several posteriors."""

    data: Training
    design: Design
    eigenvalues: Floats | None  # if the design has been rotated for a background
    indicators: Ints  # the number of each row's, or -1
    group_share: float

    @lazy
    def pilot(self) -> Pilot:
        return fit_pilot(self.design)


@dataclass(frozen=True)
class Posterior:
    mixture: Mixture
    diagnostics: dict[str, Any]
    problems: list[str]
    dof: float
    pilot_variance: float
    n_certain: int  # of the columns that nearly all draws hold
    certain_variance: float  # what least squares on those alone leaves
    indicators: Ints  # the number of each row's among those that the mixture kept, or -1
    outlier_probabilities: Floats
    group_share: float


def prepare(
    data: Training, settings: Settings, group_share: float = 0.0, *, equal_scales: bool = False
) -> Prepared:
    design = build_design(data, noise_known=settings.hyper.noise_known, group_share=group_share)
    indicators = np.full(len(data.y), -1)
    if equal_scales:
        design = with_equal_scales(design)
    if settings.robust:
        design, indicators = with_indicators(design, data)
    design, eigenvalues = compress_if_tall(design), None
    if settings.background and design.n_features:
        design, eigenvalues = rotate(design)
    return Prepared(data, design, eigenvalues, indicators, group_share)


def sample_posterior(
    prepared: Prepared, settings: Settings, seed: np.random.SeedSequence, progress: Progress
) -> Posterior:
    design, pilot = prepared.design, prepared.pilot
    hyper, schedule = settings.hyper, settings.schedule
    levels = levels_of(prepared, settings)
    weights = gaussian_weights(design, levels, pilot, hyper, prepared.data.prior_weights)
    problem = Problem.of(design.columns, design.response, 1 / levels.row_variances)
    kernel = GaussianKernel(weights, problem, design.dof)
    # A model that is held small on purpose loses signals by design.
    may_be_large = weights.max_size >= 0.3 * design.dof and not schedule.is_brief
    suspicion = Suspicion(kernel, pilot) if may_be_large else None
    starts, families = starting_states(kernel, pilot, schedule.n_chains, suspicion)
    run = sample(kernel, starts, families, schedule, seed, progress)
    draws = join(run.chains)
    mixture = build_mixture(design, levels, weights, draws, 1 / (hyper.alpha + hyper.gamma))

    seen = np.unique(draws.members[draws.members >= design.n_features]) - design.n_features
    indicators = prepared.indicators
    indicators = np.where(np.isin(indicators, seen), np.searchsorted(seen, indicators), -1)
    by_indicator = column_probabilities(mixture)[mixture.n_features :]
    outlier_probabilities = np.append(by_indicator, 0.0)[indicators]
    wrong_share = float(np.average(outlier_probabilities, weights=prepared.data.rows.weights))
    mixture = with_row_noise(mixture, prepared, wrong_share)

    diagnostics = diagnose(run, design.n_observations, feature_limit(design, hyper))
    diagnostics["traces"]["sigma2"] *= design.units.variance(1.0)
    problems = sampling_problems(diagnostics, run, design.n_features, schedule.tol, hyper.max_size)
    held = np.flatnonzero(np.bincount(draws.members) > _CERTAIN * draws.n_draws)
    if suspicion is not None and not settings.background and not hyper.noise_known:
        unexplained = np.mean(draws.rss / np.maximum(design.dof - draws.sizes, 1.0))
        if suspicion.is_lost(float(unexplained), held):
            problems.append(LOST_SIGNALS)
    fit, n_certain = fit_subset(problem, _well_supported(prepared, held))
    left = max(float(fit.sums[RSS]), RSS_FLOOR)
    return Posterior(
        mixture,
        diagnostics,
        problems,
        design.dof,
        design.units.variance(pilot_variance(pilot, hyper)),
        n_certain,
        design.units.variance(left / max(design.dof - n_certain, 1.0)),
        indicators,
        outlier_probabilities,
        prepared.group_share,
    )


def _well_supported(prepared: Prepared, held: Ints) -> Ints:
    """The columns, less the features whose effect rests on a few extreme rows."""
    data, features = prepared.data, prepared.design.units.features
    values = dense(data.X[:, features[held[held < len(features)]]][data.rows.present])
    shares = data.rows.weights[data.rows.present] / data.rows.weights.sum()
    squares = ((values - shares @ values) * reciprocal(np.ptp(values, axis=0))) ** 2
    return np.delete(
        held, np.flatnonzero(shares @ squares**2 > _MOST_KURTOSIS * (shares @ squares) ** 2)
    )


def background_alone(prepared: Prepared, settings: Settings, wrong_share: float) -> Mixture:
    """The posterior at `max_size=0`, which needs no sampling."""
    design, hyper, levels = prepared.design, settings.hyper, levels_of(prepared, settings)
    # Only the plug-in treatment uses the pilot when nothing is selected.
    pilot = prepared.pilot if hyper.sigma2 == "plug-in" else Pilot.unused()
    weights = gaussian_weights(design, levels, pilot, hyper, prepared.data.prior_weights)
    mixture = build_without_features(design, levels, weights, 1 / (hyper.alpha + hyper.gamma))
    return with_row_noise(mixture, prepared, wrong_share)


def levels_of(prepared: Prepared, settings: Settings) -> Levels:
    if prepared.eigenvalues is None or not settings.background:
        return Levels.none(prepared.design)
    return Levels.over(prepared.design, prepared.eigenvalues)


def with_row_noise(mixture: Mixture, prepared: Prepared, wrong_share: float) -> Mixture:
    """Say how noisy a new row is. It belongs to a new group, and its tails may be heavy."""
    rows, share = prepared.data.rows, prepared.group_share
    tails = 1 + (_OUTLIER_RESIDUAL**2 - 1) * wrong_share
    noise, kept = RowNoise((1 - share) * tails, share, rows.usual_precision), dof_share(rows, share)
    levels = [
        replace(level, dofs=np.maximum(kept * level.dofs, np.minimum(level.dofs, 3.0)))
        for level in mixture.levels
    ]
    return replace(mixture, levels=levels, row_noise=noise)
