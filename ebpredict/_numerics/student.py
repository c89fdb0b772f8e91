"""Density and quantiles of a mixture of Student t distributions, normal ones among them.

Root-finding evaluates every component several times for every row, too often for scipy's
incomplete beta function. A mixture has few distinct degrees of freedom, so each gets a table of
its distribution function, and a series takes over in the tails.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled, frozen, subroutine

# Cubic pieces of this width on [-8, 0] give the distribution function to a relative 1e-6 at the
# far end, and 1e-9 for ordinary quantiles.
_TABLE_END = 8
_PIECES_PER_UNIT = 64
_TAIL_TERMS = 20
_MAX_ITERATIONS = 300


class StudentMixture(NamedTuple):
    """The weights and shapes of the components. Their locations and scales vary by row."""

    weights: Floats
    kinds: Ints  # by component, an index into the fields below
    dofs: Floats
    log_peaks: Floats  # the log density at zero
    tables: Floats  # (kinds, pieces, 4): polynomial coefficients of P(T < -t)


def student_mixture(weights: Floats, component_dofs: Floats) -> StudentMixture:
    dofs, kinds = np.unique(component_dofs, return_inverse=True)
    halves = np.minimum(dofs, 1e300) / 2
    log_peaks = np.log(special.poch(halves, 0.5) / np.sqrt(2 * np.pi * halves))
    knots = np.arange(_TABLE_END * _PIECES_PER_UNIT + 1) / _PIECES_PER_UNIT
    column = dofs[:, None]
    values = special.ndtr(-knots)[None] if np.isinf(dofs[0]) else special.stdtr(column, -knots)
    slopes = -np.exp(log_peaks[:, None] + _log_kernel(column, knots)) / _PIECES_PER_UNIT
    rise, left, right = np.diff(values), slopes[:, :-1], slopes[:, 1:]
    tables = np.stack(
        [values[:, :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], axis=-1
    )
    return StudentMixture._make(map(frozen, (weights, kinds, dofs, log_peaks, tables)))


def log_density(
    mixture: StudentMixture, locations: Floats, scales: Floats, values: Floats
) -> Floats:
    """Return the log density of each row's mixture at that row's entry in `values`."""
    standardised = (values[:, None] - locations) / scales
    terms = _log_kernel(mixture.dofs[mixture.kinds], standardised) - np.log(scales)
    terms += mixture.log_peaks[mixture.kinds] + np.log(mixture.weights)
    return special.logsumexp(terms, axis=1)


def tail_quantile(
    mixture: StudentMixture, locations: Floats, scales: Floats, mass: float, *, upper: bool
) -> Floats:
    """Return each row's quantile with probability `mass` below it, or above it if `upper`.

    A scale of 0 is a point mass. The upper tail is solved as the lower tail of the mirror image, so
    both keep their precision.
    """
    dofs = mixture.dofs
    standard = special.ndtri([mass]) if np.isinf(dofs[0]) else special.stdtrit(dofs, mass)
    roots = np.empty(len(locations))
    sign = -1.0 if upper else 1.0
    standard = frozen(np.maximum(standard, -1e150))
    _solve(mixture, frozen(locations), frozen(scales), sign, mass, standard, roots)
    return sign * roots


def _log_kernel(dofs: Floats, t: Floats) -> Floats:
    """Return the log density at t, less the log density at zero."""
    if np.isinf(dofs.flat[0]):
        with np.errstate(over="ignore"):
            return -0.5 * t**2
    ratio = np.abs(t) / np.sqrt(dofs)
    moderate = np.minimum(ratio, 1e100)
    return -(dofs + 1) * (0.5 * np.log1p(moderate**2) + np.log(np.maximum(ratio / 1e100, 1.0)))


@subroutine
def _far_tail(t: float, dof: float, log_peak: float) -> tuple[float, float]:
    """Return P(T < -t) and the density at t, by a series with term n below (2n - 1)!! / t^(2n)."""
    square = min(t * t, 1e300)
    log_kernel = -0.5 * square if dof == math.inf else -0.5 * (dof + 1) * math.log1p(square / dof)
    term = total = 1.0
    for n in range(_TAIL_TERMS):
        term *= -(2 * n + 1) / (square * (1 + (2 * n + 2) / dof))
        total += term
    tail = math.exp(log_peak + log_kernel + math.log(1 / t + t / dof)) * total
    return tail, math.exp(log_peak + log_kernel)


@compiled
def _solve(
    mixture: StudentMixture,
    locations: Floats,
    scales: Floats,
    sign: float,
    mass: float,
    standard: Floats,
    roots: Floats,
) -> None:
    """Fill `roots` by Newton's method on the log distribution function, kept within a bracket."""
    weights, kinds, tables = mixture.weights, mixture.kinds, mixture.tables
    for row in range(len(roots)):
        # The components' own quantiles bracket the root.
        low, high, guess, atom = math.inf, -math.inf, 0.0, math.nan
        for k in range(len(weights)):
            own = sign * locations[row, k] + scales[row, k] * standard[kinds[k]]
            low, high = min(low, own), max(high, own)
            guess += weights[k] * own
            if scales[row, k] == 0:
                atom = own
        # All point masses of a row coincide. Trying that point first finds a root on the jump.
        x = guess if math.isnan(atom) else atom
        last_miss = math.inf
        for _ in range(_MAX_ITERATIONS):
            below = density = jump = 0.0
            for k in range(len(weights)):
                gap = x - sign * locations[row, k]
                if scales[row, k] == 0:
                    below += weights[k] * (gap > 0)
                    jump += weights[k] * (gap == 0)
                    continue
                per_unit = 1.0 / scales[row, k]
                t, kind = abs(gap) * per_unit, kinds[k]
                if t < _TABLE_END:
                    piece = np.uint32(t * _PIECES_PER_UNIT)
                    u = t * _PIECES_PER_UNIT - piece
                    a, b = tables[kind, piece, 0], tables[kind, piece, 1]
                    c, d = tables[kind, piece, 2], tables[kind, piece, 3]
                    tail = a + u * (b + u * (c + u * d))
                    height = -(b + u * (2 * c + 3 * u * d)) * _PIECES_PER_UNIT
                else:
                    tail, height = _far_tail(t, mixture.dofs[kind], mixture.log_peaks[kind])
                below += weights[k] * (1.0 - tail if gap > 0 else tail)
                density += weights[k] * height * per_unit
            if below <= mass <= below + jump:
                break
            if below < mass:
                low = max(low, x)
            else:
                high = min(high, x)
            miss = math.log(below / mass)
            proposal = x - miss * below / density
            # Newton's method can cycle between distant components, so `miss` must keep halving.
            if jump == 0 and low <= proposal <= high and abs(miss) < 0.5 * last_miss:
                x, last_miss = proposal, abs(miss)
                # The error left after this step is of the order of miss².
                if abs(miss) < 1e-4:
                    break
            else:
                x, last_miss = 0.5 * (low + high), math.inf
                if not low < x < high:
                    break
        roots[row] = x


def standard_log_density(values: Floats, dof: Floats | float) -> Floats:
    """Return a standard Student t's log density, without scipy.stats's slow argument checks."""
    constant = -special.betaln(0.5, 0.5 * dof) - 0.5 * np.log(dof)
    return constant - (dof + 1) * np.log(np.hypot(1.0, values / np.sqrt(dof)))
