"""Indicators of which rows lack a column, and tests of whether they predict y."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from ebpredict._data.columns.rough_fit import RoughFit
from ebpredict._numerics.arrays import Floats, Ints, blocks, reciprocal

# A bound on the chance that any indicator passes by chance, and the same for one test alone. The
# real chances are about a fifth of these.
_FALSE_ALARM, _ALONE = 0.05, 0.005
_TILTS = np.sinh(np.linspace(-3, 3, 61))


class Patterns(NamedTuple):
    marked: list[Ints]  # each set of columns that have the same gaps
    indicators: sparse.csc_array  # (rows, sets)

    @classmethod
    def of(cls, missing: np.ndarray, columns: Ints) -> "Patterns":
        """An indicator that sets one row apart would only delete that row, so it is left out."""
        counts = missing.sum(axis=0)[columns]
        columns = columns[(counts > 1) & (counts < len(missing) - 1)]
        sets: dict[bytes, list[int]] = {}
        for column, bits in zip(columns, np.packbits(missing[:, columns], axis=0).T, strict=True):
            sets.setdefault(bits.tobytes(), []).append(column)
        marked = [np.array(own, dtype=np.int64) for own in sets.values()]
        return cls(marked, sparse.csc_array(missing[:, [own[0] for own in marked]]).astype(float))

    def test(self, fit: RoughFit, sources: Ints, units: Ints) -> tuple[np.ndarray, np.ndarray]:
        """Return which indicators predict y beyond the values, and which are related to y at all.

        `sources` are the user's columns that the fit selected. A filled column's errors are larger
        in its gaps, and its fills can be off. So the second test leaves an indicator's own columns
        out of the fit, which makes it valid for any gaps that are completely at random.
        """
        beyond = log_ratios(self.indicators, fit.residuals, units)
        at_all, selected = beyond.copy(), set(sources.tolist())
        for number, own in enumerate(self.marked):
            if not selected.isdisjoint(own.tolist()):
                residuals = fit.without(np.flatnonzero(np.isin(sources, own)))
                at_all[number] = log_ratios(self.indicators[:, [number]], residuals, units)[0]
        n_responses = fit.residuals.shape[1]
        are_related = at_all > np.log(n_responses / _ALONE)
        passed = beyond > np.log(max(len(beyond), 1) * n_responses / _FALSE_ALARM)
        return passed & are_related, are_related


def log_ratios(indicators: sparse.csc_array, residuals: Floats, units: Ints) -> Floats:
    """Return each indicator's test statistic, for the response to which it is most related.

    It is the log likelihood ratio for an exponential tilt of the residuals' distribution,
    which for a class is the G test. It is divided by the design effect of the independent `units`.
    """
    (n, count), sizes = indicators.shape, np.diff(indicators.indptr)
    strongest, members = np.zeros(count), sparse.csr_array((np.ones(n), (units, np.arange(n))))
    for y in ((residuals - residuals.mean(axis=0)) * reciprocal(residuals.std(axis=0))).T:
        cumulants, sums = logsumexp(np.outer(_TILTS, y), axis=1) - np.log(n), y @ indicators
        ratios = np.zeros(count)
        for total, size in ((sums, sizes), (-sums, n - sizes)):
            ratios += (np.outer(total, _TILTS) - np.outer(size, cumulants)).max(axis=1)
        for block in blocks(count, n) if members.shape[0] < n else ():
            centred = indicators[:, block].toarray() - sizes[block] / n
            slopes = sums[block] / (sizes[block] * (1 - sizes[block] / n))
            terms = centred * (y[:, None] - centred * slopes)
            effects = np.sum((members @ terms) ** 2, axis=0) * reciprocal(np.sum(terms**2, axis=0))
            ratios[block] /= np.maximum(effects, 1.0)
        strongest = np.maximum(strongest, ratios)
    return strongest
