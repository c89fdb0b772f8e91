"""Answers about new observations, in the user's units and in bounded working memory."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ebpredict._mixture import moments
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.probes import row_probes
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._numerics import student
from ebpredict._numerics.arrays import Floats, Matrix, blocks


class Tail(NamedTuple):
    """A quantile, named by the mass beyond it: 1 - 1e-20 is no floating-point number."""

    mass: float
    upper: bool


def interval_tails(coverage: float) -> list[Tail]:
    return [Tail((1 - coverage) / 2, upper) for upper in (False, True)]


def quantile_tails(levels: Floats) -> list[Tail]:
    return [Tail(float(min(level, 1 - level)), bool(level > 0.5)) for level in levels]


def solve_tails(
    components: student.StudentMixture, locations: Floats, scales: Floats, tails: Sequence[Tail]
) -> Floats:
    return np.column_stack(
        [student.tail_quantile(components, locations, scales, mass, upper=up) for mass, up in tails]
    )


def standard_components(mixture: Mixture) -> student.StudentMixture:
    return student.student_mixture(mixture.gather("weights"), mixture.gather("dofs"))


def quantiles(mixture: Mixture, X: Matrix, tails: Sequence[Tail], *, noise: bool) -> Floats:
    components = standard_components(mixture)
    result = np.empty((X.shape[0], len(tails)))
    for block, locations, scales in _moments_by_block(mixture, X, noise=noise):
        result[block] = solve_tails(components, locations, scales, tails)
    result *= mixture.units.y_scale
    result += mixture.units.y_centre
    return result


def standard_deviation(mixture: Mixture, X: Matrix) -> Floats:
    weights = mixture.gather("weights")
    masses = weights * moments.variance_factors(mixture.gather("dofs"))
    variance = np.empty(X.shape[0])
    for block, locations, scales in _moments_by_block(mixture, X, noise=True):
        locations -= (locations @ weights)[:, None]
        variance[block] = locations**2 @ weights + scales**2 @ masses
    return np.sqrt(variance) * mixture.units.y_scale


def covariance(mixture: Mixture, X: Matrix) -> Floats:
    return moments.covariance(mixture, row_probes(mixture.units, X)) * mixture.units.y_scale**2


def log_density(mixture: Mixture, X: Matrix, y: Floats) -> Floats:
    components = standard_components(mixture)
    scaled = (y - mixture.units.y_centre) / mixture.units.y_scale
    result = np.empty(len(y))
    for block, locations, scales in _moments_by_block(mixture, X, noise=True):
        result[block] = student.log_density(components, locations, scales, scaled[block])
    return result - np.log(mixture.units.y_scale)


def sample(mixture: Mixture, X: Matrix, n_samples: int, rng: np.random.Generator) -> Floats:
    units = mixture.units
    result = np.empty((X.shape[0], n_samples))
    for draws in blocks(n_samples, len(units.features), at_least=256):
        count = draws.stop - draws.start
        parameters = draw_parameters(mixture, rng, count)
        for rows in blocks(X.shape[0], count + len(units.features)):
            values = parameters.at(row_probes(units, X[rows]))
            values += parameters.noise_sds * rng.standard_normal(values.shape)
            result[rows, draws] = units.y_centre + units.y_scale * values
    return result


def _moments_by_block(
    mixture: Mixture, X: Matrix, *, noise: bool
) -> Iterator[tuple[slice, Floats, Floats]]:
    width = len(mixture.gather("weights")) + len(mixture.units.features)
    for block in blocks(X.shape[0], width):
        probes = row_probes(mixture.units, X[block])
        yield block, *moments.component_moments(mixture, probes, noise=noise)
