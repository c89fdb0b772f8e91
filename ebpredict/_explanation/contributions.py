"""Each column's contribution to each row's score."""

import numpy as np

from ebpredict._explanation.score import Link, Score
from ebpredict._numerics.arrays import Floats, blocks, dense, reciprocal


def contributions(score: Score, typical: Score, missing: np.ndarray | None) -> Floats:
    """Return contributions, of shape (rows, columns), that sum to the score less the typical one.

    `typical` is the score of `Profile.rows`. Each index's contributions go through its link by the
    secant slope. A row's own uncertainty can move its score a little too. That remainder is shared
    by the size of the contributions, in which a gap counts as a standard deviation.
    """
    (centre, raised), n_rows = dense(typical.X), score.X.shape[0]
    found, sizes = np.zeros(score.X.shape), np.zeros(len(centre))
    for term in score.terms:
        own = found if len(score.terms) == 1 else np.zeros(found.shape)
        for weight, part in term.parts:
            for rows in blocks(n_rows, len(centre), at_least=64):
                own[rows] += weight * part.contributions(score.X[rows], centre)
        own *= term.weight * _secants(term.link, own.sum(axis=1, keepdims=True))
        found = own if own is found else found + own
    if missing is not None:
        for term in typical.terms:
            steps = sum(weight * part.steps(centre, raised) for weight, part in term.parts)
            sizes += term.weight * term.link.slopes(2)[0] * steps
    remainders = score.values - typical.values[0] - found.sum(axis=1)
    for rows in blocks(n_rows, len(centre)):
        shares = np.abs(found[rows])
        if missing is not None:
            shares[:, : missing.shape[1]] += missing[rows] * np.abs(sizes[: missing.shape[1]])
        found[rows] += shares * (remainders[rows] * reciprocal(shares.sum(axis=1)))[:, None]
    return found


def _secants(link: Link, totals: Floats) -> Floats:
    """Return the slope of the link between each row's index and that less its total."""
    if np.isinf(link.unit):
        return link.slopes(len(totals))
    is_small = np.abs(totals) < 1e-3 * link.unit
    secants = link.function(-totals) / np.where(is_small, 1.0, -totals)
    return np.where(is_small, link.slopes(len(totals)), secants)
