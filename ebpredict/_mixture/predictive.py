"""The predictive distribution of new rows, in the user's units and in bounded working memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ebpredict._data.columns.gaps import NO_WIDENING, Sensitivity, Widening
from ebpredict._mixture import moments
from ebpredict._mixture.linear_forms import fixed_coefs, forms_of_rows
from ebpredict._mixture.model import Mixture, variance_factors
from ebpredict._mixture.simulate import draw_parameters
from ebpredict._numerics import student
from ebpredict._numerics.arrays import Floats, Matrix, blocks


class Tail(NamedTuple):
    """A quantile, given by the probability beyond it, since a level like 1 - 1e-20 rounds to 1."""

    mass: float
    upper: bool


def interval_tails(coverage: float) -> list[Tail]:
    return [Tail((1 - coverage) / 2, upper) for upper in (False, True)]


def quantile_tails(levels: Floats) -> list[Tail]:
    return [Tail(float(min(level, 1 - level)), bool(level > 0.5)) for level in levels]


def solve_tails(
    components: student.StudentMixture, locations: Floats, scales: Floats, tails: Sequence[Tail]
) -> Floats:
    """Return the quantiles of each row's mixture, of shape (rows, tails)."""
    return np.column_stack(
        [student.tail_quantile(components, locations, scales, mass, upper=up) for mass, up in tails]
    )


def standard_components(mixture: Mixture) -> student.StudentMixture:
    """Return the components' probabilities and degrees of freedom, tabulated for root-finding."""
    return student.student_mixture(mixture.gather("weights"), mixture.gather("dofs"))


class Predictive(Protocol):
    """The interface of a predictive distribution for new rows.

    `precisions=None` gives every row the usual precision. `noise=False` asks about the mean
    response instead of a new observation.
    """

    def quantiles(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None, *, noise: bool = True
    ) -> Floats: ...

    def standard_deviation(self, X: Matrix, precisions: Floats | None) -> Floats: ...

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats: ...

    def log_density(self, X: Matrix, y: Floats, precisions: Floats | None) -> Floats: ...

    def sample(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Floats: ...


@dataclass(frozen=True)
class MixturePredictive:
    """The posterior predictive distribution, equation (10) of Martin and Tang:

        f(y) = Σ_S π(S | data) f(y | S)

    The sum is over the sampled configurations. Each f(y | S) is a Student t, or normal if σ² is
    known, with the location and scale that `moments.component_moments` computes.
    """

    mixture: Mixture
    widening: Widening = NO_WIDENING  # for the rows that it is asked about

    def quantiles(
        self, X: Matrix, tails: Sequence[Tail], precisions: Floats | None, *, noise: bool = True
    ) -> Floats:
        components, scaling = standard_components(self.mixture), self.mixture.scaling
        result = np.empty((X.shape[0], len(tails)))
        for block, locations, scales in self._moments_by_block(X, precisions, noise):
            result[block] = solve_tails(components, locations, scales, tails)
        result *= scaling.y_scale
        result += scaling.y_centre
        return result

    def standard_deviation(
        self, X: Matrix, precisions: Floats | None, *, noise: bool = True
    ) -> Floats:
        probabilities = self.mixture.gather("weights")
        masses = probabilities * variance_factors(self.mixture.gather("dofs"))
        variance = np.empty(X.shape[0])
        for block, locations, scales in self._moments_by_block(X, precisions, noise):
            locations -= (locations @ probabilities)[:, None]
            variance[block] = locations**2 @ probabilities + scales**2 @ masses
        return np.sqrt(variance) * self.mixture.scaling.y_scale

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        scaling, factors = self.mixture.scaling, self._noise_factors(X, precisions)
        found = moments.covariance(self.mixture, forms_of_rows(scaling, X), factors)
        found *= scaling.y_scale**2
        if self.widening.is_idle:
            return found
        # Its diagonal is that of `standard_deviation`, where the gaps widen each component.
        found *= self.widening.kept
        np.fill_diagonal(found, self.standard_deviation(X, precisions) ** 2)
        return found

    def log_density(self, X: Matrix, y: Floats, precisions: Floats | None) -> Floats:
        components, scaling = standard_components(self.mixture), self.mixture.scaling
        scaled = (y - scaling.y_centre) / scaling.y_scale
        result = np.empty(len(y))
        for block, locations, scales in self._moments_by_block(X, precisions, True):
            result[block] = student.log_density(components, locations, scales, scaled[block])
        return result - np.log(scaling.y_scale)

    def sample(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Floats:
        scaling, spreads = self.mixture.scaling, np.sqrt(self._noise_factors(X, precisions))
        result = np.empty((X.shape[0], n_samples))
        for draws in blocks(n_samples, len(scaling.centres), at_least=256):
            count = draws.stop - draws.start
            parameters = draw_parameters(self.mixture, rng, count)
            for rows in blocks(X.shape[0], count + len(scaling.centres)):
                values = parameters.at(forms_of_rows(scaling, X[rows]))
                noise = spreads[rows, None] * rng.standard_normal(values.shape)
                values += parameters.noise_sds * noise
                result[rows, draws] = scaling.y_centre + scaling.y_scale * values
        if not self.widening.is_idle:
            coefs, intercept = self.mixture.mean_coefs(), fixed_coefs(scaling)
            forms = forms_of_rows(scaling, X)
            means = scaling.y_centre + scaling.y_scale * (
                forms.fixed @ intercept + forms.free @ coefs
            )
            result += (np.sqrt(self.widening.kept) - 1) * (result - means[:, None])
            result += self.widening.sds * rng.standard_normal(result.shape)
        return result

    def sensitivity(self, coef: Floats) -> Sensitivity:
        """`coef` is the posterior mean of the coefficients."""
        return Sensitivity(
            lambda low, high: (coef * (high - low))[:, None],
            lambda X: self.standard_deviation(X, None)[:, None],
        )

    def _noise_factors(self, X: Matrix, precisions: Floats | None) -> Floats:
        return self.mixture.row_noise.factors(self.widening.precisions(precisions), X.shape[0])

    def _moments_by_block(
        self, X: Matrix, precisions: Floats | None, noise: bool
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield each block of rows, with its components' locations and scales."""
        width = len(self.mixture.gather("weights")) + len(self.mixture.scaling.centres)
        # Each block reads all the ridge term's axes, so more axes call for larger blocks.
        least = np.clip(
            len(self.mixture.ridge_term.eigenvalues) // 4, 128 if width < 20_000 else 32, 512
        )
        factors = noise * self._noise_factors(X, precisions)
        for block in blocks(X.shape[0], width, at_least=int(least)):
            forms = forms_of_rows(self.mixture.scaling, X[block])
            locations, scales = moments.component_moments(self.mixture, forms, factors[block])
            if not noise and self.widening.noise_factors is not None:
                scales *= self.widening.of_means[block]
            if not self.widening.is_idle:
                locations, scales = (
                    self._narrowed(locations, scales) if noise else (locations, scales)
                )
                sds = np.broadcast_to(self.widening.sds, (X.shape[0], 1))[block]
                scales = np.hypot(scales, sds / self.mixture.scaling.y_scale)
            yield block, locations, scales

    def _narrowed(self, locations: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """Return the components drawn towards their mean, so as to keep a share of the variance."""
        means, root = locations @ self.mixture.gather("weights"), np.sqrt(self.widening.kept)
        return means[:, None] + root * (locations - means[:, None]), root * scales
