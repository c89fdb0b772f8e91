"""The calibration for survival: P(event by t) = F(h(score of t) + slope * risk).

h is increasing and piecewise linear in the Kaplan-Meier normal score. F lies between the normal
distribution, as for log-normal times, and that of the extreme value, as for proportional hazards.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ebpredict._censoring.interval_fit import fit_to_intervals, log_normal_density
from ebpredict._numerics.arrays import Floats

# The standard extreme value is the logarithm of an exponential variate, less its mean, over its sd.
_GUMBEL_MEAN, _GUMBEL_SD = -np.euler_gamma, np.pi / np.sqrt(6)
_PIECES = 4
# The terms have standard normal priors. They are the level of h; the log of its slope; a change in
# that at each knot; the factor on the risks (`trust`); and the log odds of the extreme-value
# distribution's weight in F. After those comes a correction to the risk for each covariate.
TRUST, _SHAPE, _N_TERMS = _PIECES + 1, _PIECES + 2, _PIECES + 3
_LEVEL_SD, _LOG_SLOPE_SD, _BEND_SD, _RISK_SD, _SHAPE_SD = 1.0, 0.7, 0.2, 0.5, 1.5
# The factor on the risks has the prior 1 ± _RISK_SD, and a softplus of this width keeps it above 0.
_SOFTNESS = 0.1
# Beyond this, probabilities are 0 or 1 to all their digits.
_FARTHEST = 25.0


@dataclass(frozen=True)
class SurvivalCalibration:
    knots: Floats
    terms: Floats
    covariance: Floats  # of the terms
    is_symmetric: bool = False  # whether F is normal, as grades need that may be listed either way

    @classmethod
    def prior(cls, highs: Floats) -> "SurvivalCalibration":
        """Return the prior, with knots evenly spaced in probability over the events' range.

        `highs` are the upper ends of the rows' normal scores, and are infinite for censored rows.
        """
        seen = highs[np.isfinite(highs)]
        ends = special.ndtr([seen.min(), seen.max()]) if len(seen) else np.full(2, 0.5)
        knots = special.ndtri(np.linspace(ends[0], ends[1], _PIECES + 1)[1:-1])
        return cls(knots, np.zeros(_N_TERMS), np.eye(_N_TERMS))

    @classmethod
    def learn(
        cls,
        bounds: Floats,
        risks: Floats,
        covariates: Floats,
        counts: Floats,
        is_symmetric: bool = False,
        shrinkages: Floats | float = 1.0,
    ) -> "SurvivalCalibration":
        """Return the posterior mode, given that each row's normal score lies between two bounds.

        A row's gaps multiply its probits by its shrinkage.
        """
        start = replace(cls.prior(bounds[1]), is_symmetric=is_symmetric)

        def ends_at(terms: Floats) -> tuple[Floats, Floats]:
            own = replace(start, terms=terms)
            probits, slopes = own.slopes(bounds, risks + covariates @ own.corrections, covariates)
            return probits * shrinkages, slopes * np.reshape(shrinkages, (-1, 1))

        found = fit_to_intervals(ends_at, _N_TERMS + covariates.shape[1], counts)
        return replace(start, terms=found[0], covariance=found[1])

    @property
    def corrections(self) -> Floats:
        """Return what a unit of each covariate adds to the risk."""
        return self.terms[_N_TERMS:]

    @property
    def trust(self) -> float:
        """Return the risk's slope relative to that of h. It is 1 if the risks need no rescaling."""
        return float(_SOFTNESS * np.logaddexp(0, (1 + _RISK_SD * self.terms[TRUST]) / _SOFTNESS))

    @property
    def trust_error(self) -> float:
        """Return the posterior standard deviation of `trust`, as a share of it or of 1."""
        return float(_RISK_SD * np.sqrt(self.covariance[TRUST, TRUST]) / max(self.trust, 1.0))

    @property
    def steepness(self) -> float:
        """Return the geometric mean slope of h."""
        return float(np.exp(_LOG_SLOPE_SD * self.terms[1]))

    def __call__(self, scores: Floats, risks: Floats) -> Floats:
        """Return the probit of P(event by that score). The arguments broadcast."""
        finite = np.isfinite(scores)
        latent = self._latent(np.where(finite, scores, 0.0), risks)[0]
        return np.where(finite, self._probits(latent)[0], scores)

    def slopes(self, scores: Floats, risks: Floats, covariates: Floats) -> tuple[Floats, Floats]:
        """Return the probits, and their derivatives with respect to the terms on a last axis.

        The risks include their corrections, and the covariates have a last axis of their own.
        """
        finite = np.isfinite(scores)
        latent, pieces = self._latent(np.where(finite, scores, 0.0), risks)
        probits, gains, by_shape = self._probits(latent)
        slopes = np.zeros((*latent.shape, len(self.terms)))
        slopes[..., 0], slopes[..., 1:TRUST] = _LEVEL_SD, pieces @ _LOG_SLOPES
        slopes[..., 1] += self.steepness * risks * self.trust * _LOG_SLOPE_SD
        slopes[..., TRUST] = self.steepness * risks * -np.expm1(-self.trust / _SOFTNESS) * _RISK_SD
        slopes[..., _N_TERMS:] = self.steepness * self.trust * covariates
        slopes *= gains[..., None]
        slopes[..., _SHAPE] = by_shape
        return np.where(finite, probits, scores), slopes * finite[..., None]

    def gains(self, scores: Floats, risks: Floats) -> Floats:
        """Return the probit's derivative with respect to h."""
        return self._probits(self._latent(scores, risks)[0])[1]

    def _latent(self, scores: Floats, risks: Floats) -> tuple[Floats, Floats]:
        """Return h(score) + slope * risk, and each piece's part of h from the middle knot on."""
        lows, highs = np.append(-np.inf, self.knots), np.append(self.knots, np.inf)
        middle = self.knots[len(self.knots) // 2]
        pieces = np.clip(scores[..., None], lows, highs) - np.clip(middle, lows, highs)
        pieces *= np.exp(_LOG_SLOPES @ self.terms[1:TRUST])
        level = middle + _LEVEL_SD * self.terms[0]
        return level + pieces.sum(axis=-1) + self.steepness * self.trust * risks, pieces

    def _probits(self, latent: Floats) -> tuple[Floats, Floats, Floats]:
        """Return Φ⁻¹(F(latent)), and its derivatives in `latent` and in the term for F's shape."""
        share = 0.0 if self.is_symmetric else special.expit(_SHAPE_SD * self.terms[_SHAPE])
        logs = _GUMBEL_MEAN + _GUMBEL_SD * np.clip(latent, -_FARTHEST, _FARTHEST / 5)
        extreme = -special.ndtri_exp(-np.exp(logs))
        gains = _GUMBEL_SD * np.exp(logs - np.exp(logs) - log_normal_density(extreme))
        gains *= (latent > -_FARTHEST) & (latent < _FARTHEST / 5)
        by_shape = (extreme - latent) * share * (1 - share) * _SHAPE_SD
        return latent + share * (extreme - latent), 1 + share * (gains - 1), by_shape


def _log_slopes() -> Floats:
    """Return the matrix from terms to the pieces' log slopes, a random walk about their mean."""
    walk = np.tri(_PIECES, _PIECES - 1, -1)
    return np.column_stack([np.full(_PIECES, _LOG_SLOPE_SD), _BEND_SD * (walk - walk.mean(axis=0))])


_LOG_SLOPES = _log_slopes()
