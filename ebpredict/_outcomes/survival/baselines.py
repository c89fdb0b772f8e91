"""A Kaplan-Meier curve for each stratum, which borrows from the other strata.

Each stratum gains k imaginary rows, as under a beta process prior. They have the hazard that all
strata share, times the stratum's own *frailty*. Both k and the spread of the frailties are learnt
from how alike the strata are.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, softmax

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.targets.times import FollowUp
from ebpredict._numerics.arrays import Floats, Ints, reciprocal

# The strata's shapes are compared in this many periods, each with an equal share of the events.
_PERIODS = 4
# A prior's strength is one of this many values, in geometric steps from half a row to all of them.
_STRENGTHS = 24
# The prior probability that a stratum is unlike the rest, and has a strength of its own.
_UNLIKE = 0.1
# The shared hazard and the frailties are fitted in turn this many times.
_ROUNDS = 30


class Baselines(NamedTuple):
    """Each field has an entry for each stratum."""

    curves: list[KaplanMeier]  # all with the same times
    borrowed: Floats  # the share of the curve's level that comes from the other strata
    level_variances: Floats  # of the log cumulative hazard at each step, beyond the curve's own

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Floats, codes: Ints) -> "Baselines":
        pooled, sizes = KaplanMeier.of(follow_up, weights), np.bincount(codes, weights)
        if len(sizes) == 1:
            return cls([pooled], np.zeros(1), np.zeros((1, len(pooled.times) + 1)))
        # The tables hold events and leavers, with the shape (2, strata, times).
        own, rows = np.zeros((2, len(sizes), len(pooled.times))), weights > 0
        places = codes[rows], np.searchsorted(pooled.times, follow_up.times[rows])
        for table, amounts in zip(own, (weights * follow_up.events, weights), strict=True):
            np.add.at(table, places, amounts[rows])
        strengths = np.geomspace(0.5, max(weights.sum(), 1.0), _STRENGTHS)
        hazards, shrinkage, variances = _frailty_model(own, strengths)
        imaginary = _one_row(hazards, pooled.uncensored())
        chances = _posteriors(_shape_evidence(own, imaginary, strengths))
        shares = np.sum(chances * strengths / (strengths + sizes[:, None]), axis=1)
        tables = own + imaginary * (sizes * shares / (1 - shares))[:, None]
        curves = [KaplanMeier(pooled.times, *table) for table in tables.swapaxes(0, 1)]
        return cls(curves, shares * shrinkage, _level_variances(own, tables, variances))

    def bounds(self, follow_up: FollowUp, codes: Ints) -> Floats:
        """Return the ends of each row's normal score in its own stratum, of shape (2, rows)."""
        ends = np.empty((2, len(codes)))
        for code, curve in enumerate(self.curves):
            ends[:, codes == code] = curve.bounds(follow_up.take(codes == code))
        return ends

    def encode(self, follow_up: FollowUp, codes: Ints) -> Floats:
        scores = np.empty(len(codes))
        for code, curve in enumerate(self.curves):
            scores[codes == code] = curve.encode(follow_up.take(codes == code))
        return scores


def _frailty_model(own: Floats, strengths: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each stratum's hazards, and its frailty's shrinkage and variance on the log scale.

    A frailty has a gamma prior with mean 1, whose strength counts as that many expected events.
    """
    at_risk, seen = _at_risk(own), own[0].sum(axis=1, keepdims=True)
    frailties = np.ones(len(seen))
    for _ in range(_ROUNDS):
        # This is Breslow's estimate. Like the curves, it has half a row that outlives all others.
        shared = own[0].sum(axis=0) / ((frailties / frailties.mean()) @ at_risk + 0.5)
        shapes, rates = strengths + seen, strengths + (at_risk @ shared)[:, None]
        prior = strengths * np.log(strengths) - gammaln(strengths)
        chances = _posteriors(prior + gammaln(shapes) - shapes * np.log(rates))
        frailties = np.sum(chances * shapes / rates, axis=1)
    squares = np.sum(chances * shapes * (shapes + 1) / rates**2, axis=1)
    shrinkage = np.sum(chances * strengths / rates, axis=1)
    return np.outer(frailties, shared), shrinkage, np.log(squares / frailties**2)


def _one_row(hazards: Floats, uncensored: Floats) -> Floats:
    """Return the expected table of a row that has each stratum's hazards, and may be censored."""
    hazards = np.minimum(hazards, 1.0)
    at_risk = (
        np.c_[np.ones(len(hazards)), np.cumprod(1 - hazards, axis=1)[:, :-1]] * uncensored[:-1]
    )
    return np.array([at_risk * hazards, -np.diff(at_risk, axis=1, append=0.0)])


def _at_risk(table: Floats) -> Floats:
    return np.cumsum(table[1, :, ::-1], axis=1)[:, ::-1]


def _level_variances(own: Floats, tables: Floats, variances: Floats) -> Floats:
    """Return the frailties' `variances`, as far as each curve's hazard so far is borrowed.

    After a stratum's own follow-up, nothing corrects a frailty that was shrunk too far. That part
    also has the variance of a plain log hazard ratio, from its events and as many of the others'.
    """
    real, inverse = _at_risk(own), reciprocal(_at_risk(tables))
    hazards = tables[0] * inverse
    borrowed, beyond = (
        np.cumsum(hazards * part, axis=1) * reciprocal(np.cumsum(hazards, axis=1))
        for part in (1 - real * inverse, real == 0)
    )
    found = borrowed * variances[:, None] + beyond**2 * 2 / (own[0].sum(axis=1)[:, None] + 1)
    return np.c_[found[:, 0], found]


def _shape_evidence(own: Floats, imaginary: Floats, strengths: Floats) -> Floats:
    """Return the log evidence of each stratum's beta-binomial life table, for each strength."""
    shares = np.cumsum(own[0].sum(axis=0)) / own[0].sum()
    # The offset keeps rounding from deciding where a period ends.
    ends = np.unique(np.searchsorted(shares, np.arange(1, _PERIODS + 1) / _PERIODS - 1e-9))

    def life_table(table: Floats) -> Floats:
        died, left = np.diff(np.cumsum(table, axis=2)[..., ends], axis=2, prepend=0.0)
        outlived = table[1].sum(axis=1, keepdims=True) - np.cumsum(left, axis=1)
        # A row that is censored within a period survives half of it, or all if it lasts to the end.
        lasted = (table[1] - table[0])[:, ends]
        return np.array([died, outlived + (left - died + lasted) / 2]).clip(0)

    counts, prior = life_table(own), life_table(imaginary) + 0.5 / own[1].sum()
    each = [betaln(*(k * prior + counts)) - betaln(*(k * prior)) for k in strengths]
    return np.sum(each, axis=2).T


def _posteriors(evidence: Floats) -> Floats:
    """Return each stratum's posterior over the strengths, from log evidence of the same shape.

    The strata share one strength, except any that are unlike the rest. The priors are uniform.
    """
    alone = softmax(evidence, axis=1)
    alike, unlike = (1 - _UNLIKE) * alone, _UNLIKE / evidence.shape[1]
    shared = softmax(np.log(alike + unlike).sum(axis=0)) * alike / (alike + unlike)
    return shared + (1 - shared.sum(axis=1, keepdims=True)) * alone
