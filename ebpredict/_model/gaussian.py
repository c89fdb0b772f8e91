"""The posterior weight of a configuration, as tables that compiled code can read.

For a set S of s columns at a background level,

    log w = constants[level, s] + sum of log_prior_weights[S] + fit

where fit is ``-shapes[s] * log(rate_offset + half_alpha * RSS)`` for an unknown noise variance,
and ``-half_alpha * RSS / variances[level]`` for a known one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ebpredict._model.background import Levels
from ebpredict._model.design import RSS_FLOOR, Design
from ebpredict._model.pilot import Pilot
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import frozen, subroutine

NOISE_TREATMENTS = ("auto", "plug-in", "inverse-gamma")


@dataclass(frozen=True)
class Hyperparameters:
    a: float
    c: float
    alpha: float
    gamma: float
    sigma2: float | str
    a0: float
    b0: float
    max_size: int | None


class Posterior(NamedTuple):
    columns: Floats
    response: Floats
    row_scales: Floats  # (levels, rows): the whitening at each background level
    log_prior_weights: Floats
    constants: Floats  # (levels, max_size + 1)
    shapes: Floats  # of σ² given S, by size; infinite where σ² is known
    variances: Floats  # the known σ², by level
    rate_offset: float
    half_alpha: float
    max_size: int
    dof: float

    def refrozen(self) -> "Posterior":
        """The same tables, in the form that `frozen` gives; a trip to a worker can undo it."""
        return Posterior._make(
            frozen(item) if isinstance(item, np.ndarray) else item for item in self
        )

    def noise_variance(self, levels: Ints, sizes: Ints, rss: Floats) -> Floats:
        """The known σ², or else rate over shape: the squared scale of the Student t."""
        if np.isinf(self.shapes[0]):
            return self.variances[levels]
        rates = self.rate_offset + self.half_alpha * np.maximum(rss, RSS_FLOOR)
        return rates / self.shapes[sizes]


@subroutine
def log_weight(posterior: Posterior, level: int, size: int, rss: float) -> float:
    """log w without the prior weights of the columns."""
    misfit = posterior.half_alpha * max(rss, RSS_FLOOR)
    shape = posterior.shapes[size]
    if shape == math.inf:
        return posterior.constants[level, size] - misfit / posterior.variances[level]
    return posterior.constants[level, size] - shape * math.log(posterior.rate_offset + misfit)


def build_posterior(
    design: Design, levels: Levels, pilot: Pilot, hyper: Hyperparameters, prior_weights: Floats
) -> Posterior:
    """Tabulate the weights. `prior_weights` has one entry for each of the user's features."""
    p = len(design.columns)
    max_size = min(
        size_allowed_by_data(design, hyper), p if hyper.max_size is None else hyper.max_size
    )
    sizes = np.arange(max_size + 1)
    log_binomials = gammaln(p + 1) - gammaln(sizes + 1) - gammaln(p - sizes + 1)
    log_cost = (
        math.log(hyper.c)
        + hyper.a * math.log(max(p, 1))
        + 0.5 * math.log1p(hyper.alpha / hyper.gamma)
    )
    row_variances = levels.row_variances
    log_determinants = np.log(row_variances).sum(axis=1)
    noise = _noise_terms(design, pilot, hyper, sizes, np.exp(-log_determinants / design.dof))
    level_terms = levels.log_priors - 0.5 * hyper.alpha * log_determinants
    return Posterior(
        columns=design.columns,
        response=design.response,
        row_scales=row_variances**-0.5,
        log_prior_weights=np.log(prior_weights[design.units.features]),
        constants=level_terms[:, None] - log_binomials - sizes * log_cost + noise.constants,
        shapes=noise.shapes,
        variances=noise.variances,
        rate_offset=noise.rate_offset,
        half_alpha=0.5 * hyper.alpha,
        max_size=max_size,
        dof=float(design.dof),
    ).refrozen()


def size_allowed_by_data(design: Design, hyper: Hyperparameters) -> int:
    """The largest configuration that the rows and columns can support."""
    largest = min(len(design.columns), math.floor(design.dof + 1e-9))
    if hyper.sigma2 == "auto":
        # The predictive distribution needs more than two degrees of freedom to have a variance.
        return max(0, min(largest, math.ceil(hyper.alpha * design.dof - 2 - 1e-9) - 1))
    return largest


def pilot_variance(pilot: Pilot, hyper: Hyperparameters) -> float:
    """The pilot's noise estimate as the chosen treatment uses it."""
    return pilot.residual_variance if hyper.sigma2 == "plug-in" else pilot.gcv_variance


class _NoiseTerms(NamedTuple):
    constants: Floats
    shapes: Floats
    variances: Floats
    rate_offset: float


def _noise_terms(
    design: Design, pilot: Pilot, hyper: Hyperparameters, sizes: Ints, noise_shares: Floats
) -> _NoiseTerms:
    """The one place where the four treatments of σ² differ.

    The pilot takes the background for noise; `noise_shares` is the part left at each level.
    """
    pilots = pilot_variance(pilot, hyper) * noise_shares
    tempered_dof = hyper.alpha * design.dof
    y_scale = design.units.y_scale
    if hyper.sigma2 == "auto":
        shapes = 0.5 * (tempered_dof - sizes)
        constants = gammaln(shapes) - 0.5 * np.outer(np.log(pilots), sizes)
        return _NoiseTerms(constants, shapes, pilots, 0.0)
    if hyper.sigma2 == "inverse-gamma":
        shapes = np.full(len(sizes), hyper.a0 + 0.5 * tempered_dof)
        return _NoiseTerms(np.zeros(1), shapes, pilots, hyper.b0 / y_scale / y_scale)
    if hyper.sigma2 == "plug-in":
        variances = pilots
    else:
        variances = np.full(len(pilots), float(hyper.sigma2) / y_scale / y_scale)
    # The likelihood's normalising factor matters once σ² differs between levels.
    constants = -0.5 * tempered_dof * np.log(variances / variances[0])[:, None]
    return _NoiseTerms(constants, np.full(len(sizes), np.inf), variances, 0.0)
