"""The mean change in a score when some columns move, with an interval."""

from collections.abc import Callable

import numpy as np

from ebpredict._data.columns.moves import Moves
from ebpredict._explanation.score import Link, Score
from ebpredict._numerics.arrays import Floats, blocks, dense, evenly_spaced

# Below this share of its unit, a change goes through a link by the derivative.
_SMALL = 0.02
# An effect of this share of the score's spread is checked by predicting at most so many rows.
_NOTABLE, _MOST_CHECKED = 0.08, 80


def measure_effects(
    score: Score,
    moves: Moves,
    given: np.ndarray,
    coverage: float,
    outer: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """Return each move's effect on ``outer(score)``, and its lower and upper ends, as three rows.

    The interval is that of one Bayesian model, `given` for some moves that it selects them. An
    ensemble's effect differs from that model's. So the posterior is moved to the effect, and a
    deviation of that size is added in quadrature. The interval still holds the unmoved one.
    """
    found, n_rows = np.empty((3, len(moves.sizes))), len(score.values)
    slopes = [term.link.slopes(n_rows) for term in score.terms]
    changes = [[(w, part.changer(score.X)) for w, part in term.parts] for term in score.terms]
    widest = int(moves.sizes.max())
    for block in blocks(len(moves.sizes), n_rows * widest, at_least=-(-64 // widest)):
        own = moves.take(np.arange(block.start, block.stop))
        totals = np.zeros((2, n_rows, len(own.sizes)))
        for term, parts, slope in zip(score.terms, changes, slopes, strict=True):
            index = np.zeros(totals.shape)
            for weight, change in parts:
                index += weight * change(own)
            linked = _linked(term.link, slope, index)
            totals += term.weight * linked
            if term is score.terms[0]:
                gains = _gains(linked, index, float(slope.mean()))
        if outer is not None:
            mapped, near = outer(score.values[:, None] + totals), _slope_of(outer, score.values)
            gains, totals = gains * _gains(mapped, totals, near), mapped
        effects = np.mean(totals[1] - totals[0], axis=0)
        if score.exact is not None:
            notable = np.flatnonzero(np.abs(effects) > _NOTABLE * score.values.std())
            effects[notable] += [
                _correction(score, own.take(np.array([k])), totals[..., k]) for k in notable
            ]
        posterior = score.posterior(own, coverage, given[block])
        ends = _moved(gains * posterior, effects)
        if score.straight_slope is not None:
            ends = np.vstack([ends, score.straight_slope * posterior])
        found[:, block] = effects, ends.min(axis=0), ends.max(axis=0)
    return found + 0.0


def _moved(posterior: Floats, effects: Floats) -> Floats:
    low, high = np.sort(posterior[[0, 2]], axis=0)
    # A feature that is seldom selected has its mean outside its interval.
    centres = posterior[1].clip(low, high)
    below, above = np.hypot([centres - low, high - centres], effects - centres)
    return np.array([np.minimum(effects - below, low), np.maximum(effects + above, high)])


def _correction(score: Score, move: Moves, changes: Floats) -> float:
    """Return the mean error of one move's `changes` in the score, at its low and high ends."""
    assert score.exact is not None
    rows = evenly_spaced(np.arange(len(score.values)), _MOST_CHECKED)
    X, scores = np.array(dense(score.X[rows])), []
    own, *ends = move.ends(X, lambda values, _: values)
    for end in ends:
        X[:, move.columns] = end
        scores.append(score.values[rows] if (end == own).all() else score.exact(rows, X))
    return float(np.mean(scores[1] - scores[0] - (changes[1] - changes[0])[rows]))


def _linked(link: Link, slopes: Floats, changes: Floats) -> Floats:
    linked = slopes * changes
    for result, own in zip(linked, changes, strict=True) if np.isfinite(link.unit) else ():
        large = np.flatnonzero(np.abs(own).mean(axis=0) > _SMALL * link.unit)
        for block in blocks(len(large), 128 * len(own), at_least=1):
            result[:, large[block]] = link.function(own[:, large[block]])
    return linked


def _gains(after: Floats, before: Floats, usual: float) -> Floats:
    """Return the ratios of the mean changes; or the `usual` slope, where changes cancel out."""
    changes = before[1] - before[0]
    means = changes.mean(axis=0)
    is_clear = 2 * np.abs(means) > np.abs(changes).mean(axis=0)
    ratios = np.mean(after[1] - after[0], axis=0) / np.where(is_clear, means, 1.0)
    return np.where(is_clear & (ratios * usual > 0), ratios, usual)


def _slope_of(outer: Callable[[Floats], Floats], values: Floats) -> float:
    step = 1e-4 * (np.ptp(values) or np.abs(values).max() or 1.0)
    return float(np.mean(outer(values + step) - outer(values - step)) / (2 * step))
