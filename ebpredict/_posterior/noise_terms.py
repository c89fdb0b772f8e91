"""Unequal noise: a row's variance is σ² exp(z'δ), for a few columns or the fitted mean as z.

The terms are chosen by a score test on the errors of left-out rows, and δ is a Student t's
posterior mode, so that a few outliers decide neither. They set the intervals, but do not weigh the
rows: in real data unequal errors are often misfit, and the fit would give up on those rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebpredict._data.columns.gaps import Widening
from ebpredict._data.columns.margins import Margins
from ebpredict._data.columns.transforms import long_tails
from ebpredict._data.messages import labelled
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.targets.ties import tied_share
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, cells, dense, reciprocal
from ebpredict._numerics.weighted import column_moments, quantiles
from ebpredict._posterior.gaussian import Posterior
from ebpredict._posterior.noise import left_out

_DOF = 5.0
# The Fisher information of that Student t about its log variance.
_INFORMATION = _DOF / (_DOF + 3) / 2
# The prior odds of a term for the mean, and of one for any column. A slope is standard normal.
_PRIOR_ODDS = 0.1
_MOST_TERMS, _SHORTLIST, _SCORING_STEPS = 3, 12, 20
# The variance stops changing at this score, beyond which few rows lie.
_REACH = 2.0
_MEAN = -1


@dataclass(frozen=True)
class NoiseTerms:
    columns: Ints  # of the encoded matrix; -1 stands for the fitted mean
    margins: Margins
    slopes: Floats
    offset: float  # it gives the training rows' factors a mean of 1
    usual_precision: float  # among those that the user gave

    @property
    def uses_mean(self) -> bool:
        return _MEAN in self.columns

    def factors(self, X: Matrix, means: Floats | float) -> Floats:
        """Return each row's noise variance, over the usual one."""
        return np.exp(
            _scores(self.margins, _values(X, self.columns, means)) @ self.slopes + self.offset
        )

    def in_widening(self, widening: Widening, X: Matrix, means: Floats | float) -> Widening:
        factors = self.factors(X, means)
        return widening._replace(noise_factors=factors, usual_precision=self.usual_precision)

    def sentence(self, labels: list[Any] | None) -> str:
        names = [
            "the prediction" if column == _MEAN else labelled("column", np.array([column]), labels)
            for column in self.columns
        ]
        spans = np.diff(np.clip([self.margins.lows, self.margins.highs], -_REACH, _REACH), axis=0)
        changes = [
            f"{'grows' if slope > 0 else 'falls'} {np.exp(abs(slope) * span / 2):.1f}-fold "
            f"with {name}"
            for name, slope, span in zip(names, self.slopes, spans[0], strict=True)
        ]
        return f"The noise {', and '.join(changes)}. Each row's interval allows for that."


def noise_terms_of(
    posterior: Posterior, data: TrainingData, account: RowAccount
) -> NoiseTerms | None:
    """Return the terms that a plain fit's leave-one-out errors call for, if any."""
    _, errors, uncertain, base = left_out(posterior.mixture, data)
    standardised = errors / np.sqrt(uncertain + base / data.rows.shrinkages**2)
    counts, rows = (
        account.observations * (1 - posterior.outlier_probabilities),
        np.arange(len(errors)),
    )
    return learn_noise_terms(data, rows, standardised, data.y - errors, counts, account.units)


def learn_noise_terms(
    data: TrainingData, rows: Ints, errors: Floats, means: Floats, counts: Floats, units: Ints
) -> NoiseTerms | None:
    """Return the terms that the standardised errors of some left-out rows call for, if any.

    `means` has those rows' predictions, and `units` their groups.
    """
    seen = counts > 0
    rows, errors, means, counts, units = (
        rows[seen],
        errors[seen],
        means[seen],
        counts[seen],
        units[seen],
    )
    # Ties would pass for rows without noise.
    if not len(rows) or tied_share(data):
        return None
    typical = quantiles(np.abs(errors)[None], counts, [0.5]).item() or 1.0
    squares, n = np.minimum(np.abs(errors / typical), 1e6) ** 2, counts.sum()
    _, residuals = _fit(np.empty((len(rows), 0)), squares, counts)
    usable = np.union1d(data.candidates, data.forced)
    columns = np.append(_MEAN, _shortlist(data.X, rows, usable, residuals, counts))
    values = _values(data.X[:, columns[1:]][rows], np.arange(len(columns)) - 1, means)
    margins = _margins(values, counts)
    scores, chosen = _scores(margins, values), list[int]()
    log_odds = np.log(_PRIOR_ODDS / np.where(columns == _MEAN, 1, max(len(usable), 1)))
    for _ in range(_MOST_TERMS):
        roots, known = np.sqrt(counts)[:, None], np.c_[np.ones(len(rows)), scores[:, chosen]]
        free = scores - known @ np.linalg.lstsq(roots * known, roots * scores, rcond=None)[0]
        by_unit = np.zeros((units.max() + 1, len(columns)))
        np.add.at(by_unit, units, (counts * residuals)[:, None] * free)
        # The rows of a group share their noise.
        effect = np.sum(by_unit**2, axis=0) * reciprocal((counts * residuals**2) @ free**2)
        effect = np.maximum(effect * (data.rows.groups is not None), 1.0)
        sizes = counts @ free**2
        statistics = by_unit.sum(axis=0) ** 2 * reciprocal(
            sizes * effect * (counts @ residuals**2) / n
        )
        information = _INFORMATION * sizes / effect
        evidence = (
            log_odds + (statistics * information / (1 + information) - np.log1p(information)) / 2
        )
        if evidence.max() <= 0:
            break
        chosen.append(int(evidence.round(6).argmax()))
        slopes, residuals = _fit(scores[:, chosen], squares, counts)
    if not chosen:
        return None
    offset = -np.log(np.average(np.exp(scores[:, chosen] @ slopes), weights=counts))
    kept = Margins(*(field[chosen] for field in vars(margins).values()))
    return NoiseTerms(columns[chosen], kept, slopes, float(offset), data.rows.usual_precision)


def _fit(scores: Floats, squares: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return δ by Fisher scoring, and each row's score for its log variance."""
    design = np.c_[np.ones(len(scores)), scores]
    prior, terms = np.diag(np.arange(design.shape[1]) > 0), np.zeros(design.shape[1])
    information = _INFORMATION * (design.T * counts) @ design + prior
    for _ in range(_SCORING_STEPS):
        residuals = ((_DOF + 1) * squares / (_DOF * np.exp(design @ terms) + squares) - 1) / 2
        terms += np.linalg.solve(information, (counts * residuals) @ design - prior @ terms)
    return terms[1:], residuals


def _shortlist(X: Matrix, rows: Ints, usable: Ints, residuals: Floats, counts: Floats) -> Ints:
    """Return the columns that are most correlated with the residuals."""
    sizes, pulls = (
        np.empty(len(usable)),
        counts * (residuals - np.average(residuals, weights=counts)),
    )
    for block in blocks(len(usable), len(rows)):
        values = dense(cells(X, rows, usable[block]))
        centres, sds = column_moments(values, counts)
        sizes[block] = np.abs(pulls @ (values - centres)) * reciprocal(sds)
    return usable[np.argsort(-sizes.round(6), kind="stable")[:_SHORTLIST]]


def _margins(values: Floats, counts: Floats) -> Margins:
    """Return the columns' margins, in which a row counts as its copies would."""
    is_long, terms = long_tails(np.ascontiguousarray(values.T), counts)
    zeros = np.zeros(len(is_long))
    raw = Margins(terms[0] * is_long, terms[1] * is_long, zeros, zeros + 1, zeros, zeros, zeros)
    return raw.standardised(values, counts)


def _values(X: Matrix, columns: Ints, means: Floats | float) -> Floats:
    values = np.empty((X.shape[0], len(columns)))
    values[:, columns != _MEAN] = dense(X[:, columns[columns != _MEAN]])
    values[:, columns == _MEAN] = np.reshape(means, (-1, 1))
    return values


def _scores(margins: Margins, values: Floats) -> Floats:
    lows, highs = np.clip([margins.lows, margins.highs], -_REACH, _REACH)
    return margins.unclipped(values).clip(lows, highs)
