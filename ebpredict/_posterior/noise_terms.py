"""Unequal noise: a row's variance is σ² exp(z'δ), for a few columns or the fitted mean as z.

The terms are chosen by a score test on the errors of left-out rows, and δ is a Student t's
posterior mode, so that a few outliers decide neither. They set the intervals, but do not weigh the
rows: in real data unequal errors are often misfit, and the fit would give up on those rows.
"""

from dataclasses import dataclass

import numpy as np

from ebpredict._data.columns.gaps import Filled, Widening
from ebpredict._data.columns.margins import Margins
from ebpredict._data.columns.transforms import long_tails
from ebpredict._data.messages import labelled
from ebpredict._data.rows.account import RowAccount
from ebpredict._data.targets.ties import tied_share
from ebpredict._data.training import TrainingData
from ebpredict._mixture.coefficients import posterior_mean
from ebpredict._numerics.arrays import (
    Floats,
    Ints,
    Matrix,
    blocks,
    cells,
    dense,
    matvec,
    reciprocal,
)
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
# That Student t fits a standard normal best with this squared scale.
_SCALE_OF_NORMAL = 0.735
# A smaller factor on a coefficient's variance is mostly chance.
_NOTABLE = 1.2


@dataclass(frozen=True)
class NoiseTerms:
    columns: Ints  # of the encoded matrix; -1 stands for the fitted mean
    margins: Margins
    slopes: Floats
    blanks: Floats  # what each column adds to the log variance where it is missing
    offset: float  # it gives the training rows' factors a mean of 1
    usual_precision: float  # among those that the user gave

    @property
    def uses_mean(self) -> bool:
        return _MEAN in self.columns

    def factors(self, rows: Filled, means: Floats | float) -> Floats:
        """Return each row's noise variance, over the usual one."""
        logs = _scores(self.margins, _values(rows.X, self.columns, means)) * self.slopes
        if rows.missing is not None:
            logs = np.where(_values(rows.missing, self.columns, 0.0), self.blanks, logs)
        return np.exp(logs.sum(axis=1) + self.offset)

    def in_widening(self, widening: Widening, rows: Filled, means: Floats | float) -> Widening:
        factors = self.factors(rows, means)
        return widening._replace(noise_factors=factors, usual_precision=self.usual_precision)

    def of_coefs(self, data: TrainingData, means: Floats) -> Floats:
        """Return the sandwich factor on each column's standard error, where that is above 1."""
        rows, ratios = np.flatnonzero(data.rows.weights), np.empty(data.X.shape[1])
        weights, factors = data.rows.weights[rows], self.factors(Filled(data.X[rows]), means[rows])
        for block in blocks(len(ratios), len(rows)):
            values = dense(data.X[rows, block])
            centres, sds = column_moments(values, weights)
            squares = ((values - centres) * reciprocal(sds)) ** 2
            ratios[block] = (weights * factors) @ squares / weights.sum()
        return np.sqrt(np.where(ratios > _NOTABLE, ratios, 1.0))

    def sentence(self, data: TrainingData) -> str:
        sources, phrases = _sources(data, self.columns), []
        ends = np.clip([self.margins.lows, self.margins.highs], -_REACH, _REACH)
        steps = self.slopes * np.diff(ends, axis=0)[0] / 2
        for source in dict.fromkeys(sources.tolist()):
            columns, step = self.columns[sources == source], steps[sources == source]
            name = (
                "the prediction"
                if source == _MEAN
                else labelled("column", columns[:1], data.labels)
            )
            if data.layout is not None and source in data.layout.levels:
                level = data.layout.levels[source][
                    columns[step.argmax()] - data.layout.starts[source]
                ]
                phrases.append(
                    f"differs between the levels of {name}, and is largest for {level!r}"
                )
            else:
                verb = "grows" if step[0] > 0 else "falls"
                phrases.append(f"{verb} {np.exp(abs(step[0])):.1f}-fold with {name}")
        return f"The noise {'; and '.join(phrases)}. The intervals allow for that."


def noise_terms_of(
    posterior: Posterior, data: TrainingData, account: RowAccount, *, robust: bool
) -> NoiseTerms | None:
    """Return the terms that a plain fit's leave-one-out errors call for, if any."""
    _, errors, uncertain, base = left_out(posterior.mixture, data)
    base *= posterior.mixture.row_noise.factors(None, 1)
    standardised = errors / np.sqrt(uncertain + base / data.rows.shrinkages**2)
    # An outlier had no part in the fit, so its prediction is left out already.
    means, outliers = data.y - errors, np.flatnonzero(posterior.outlier_probabilities > 0.5)
    if len(outliers):
        coef, intercept = posterior_mean(posterior.mixture)
        means[outliers] = matvec(data.X[outliers], coef) + intercept
    counts, rows = account.observations, np.arange(len(errors))
    return learn_noise_terms(data, rows, standardised, means, counts, account.units, robust=robust)


def learn_noise_terms(
    data: TrainingData,
    rows: Ints,
    errors: Floats,
    means: Floats,
    counts: Floats,
    units: Ints,
    *,
    robust: bool,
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
    _, residuals = _fit(np.empty((len(rows), 0)), rows[:0], squares, counts)
    usable = np.union1d(data.candidates, data.forced)
    columns = np.append(_MEAN, _shortlist(data.X, rows, usable, residuals, counts))
    scores = _standardised(data.X, rows, columns, means, counts)[1]
    log_odds = np.log(_PRIOR_ODDS / np.where(columns == _MEAN, 1, max(len(usable), 1)))
    chosen, known = columns[:0], scores[:, :0]
    for _ in range(_MOST_TERMS):
        roots, fixed = np.sqrt(counts)[:, None], np.c_[np.ones(len(rows)), known]
        free = scores - fixed @ np.linalg.lstsq(roots * fixed, roots * scores, rcond=None)[0]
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
        # A category is one term, whose levels share a slope's prior variance.
        best, everything = columns[[evidence.round(6).argmax()]], np.append(_MEAN, usable)
        chosen = np.union1d(chosen, everything[_sources(data, everything) == _sources(data, best)])
        margins, known = _standardised(data.X, rows, chosen, means, counts)
        sources = _sources(data, chosen)
        n_levels = np.sum(sources[:, None] == sources, axis=1)
        (level, *slopes), residuals = _fit(known, n_levels, squares, counts)
    if not len(chosen):
        return None
    logs = known * slopes
    offset = -np.log(np.average(np.exp(logs.sum(axis=1)), weights=counts))
    if robust:
        # The fit took much of a noisy subgroup for outliers, so its own variance is too small.
        offset = max(offset, level + np.log(typical**2 / _SCALE_OF_NORMAL))
    of_sources = np.exp(logs @ (sources[:, None] == sources))
    blanks = np.log(np.average(of_sources, axis=0, weights=counts)) / n_levels
    rest = np.array(slopes), blanks, float(offset), data.rows.usual_precision
    return NoiseTerms(chosen, margins, *rest)


def _sources(data: TrainingData, columns: Ints) -> Ints:
    """Return the user's column for each level. A gap indicator is a term of its own."""
    if data.layout is None:
        return columns
    is_value = (columns >= 0) & (columns < data.layout.n_values)
    return np.where(is_value, data.layout.sources[np.where(is_value, columns, 0)], columns)


def _fit(
    scores: Floats, precisions: Ints, squares: Floats, counts: Floats
) -> tuple[Floats, Floats]:
    """Return the level and δ by Fisher scoring, and each row's score for its log variance."""
    design = np.c_[np.ones(len(scores)), scores]
    prior, terms = np.diag(np.append(0, precisions)), np.zeros(design.shape[1])
    information = _INFORMATION * (design.T * counts) @ design + prior
    for _ in range(_SCORING_STEPS):
        residuals = ((_DOF + 1) * squares / (_DOF * np.exp(design @ terms) + squares) - 1) / 2
        terms += np.linalg.solve(information, (counts * residuals) @ design - prior @ terms)
    return terms, residuals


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


def _standardised(
    X: Matrix, rows: Ints, columns: Ints, means: Floats, counts: Floats
) -> tuple[Margins, Floats]:
    """Return the terms' margins, in which a row counts as its copies would, and their scores."""
    values = _values(X, columns, 0.0)[rows]
    values[:, columns == _MEAN] = means[:, None]
    is_long, terms = long_tails(np.ascontiguousarray(values.T), counts)
    zeros = np.zeros(len(is_long))
    raw = Margins(terms[0] * is_long, terms[1] * is_long, zeros, zeros + 1, zeros, zeros, zeros)
    margins = raw.standardised(values, counts)
    return margins, _scores(margins, values)


def _values(X: Matrix, columns: Ints, means: Floats | float) -> Floats:
    values = np.empty((X.shape[0], len(columns)))
    values[:, columns != _MEAN] = dense(X[:, columns[columns != _MEAN]])
    values[:, columns == _MEAN] = np.reshape(means, (-1, 1))
    return values


def _scores(margins: Margins, values: Floats) -> Floats:
    lows, highs = np.clip([margins.lows, margins.highs], -_REACH, _REACH)
    return margins.unclipped(values).clip(lows, highs)
