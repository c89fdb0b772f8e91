"""Turning the columns and sets that a user asks about into moves."""

from typing import Any, NamedTuple

import numpy as np

from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.profile import Profile
from ebpredict._numerics.arrays import Floats, Ints, Matrix, dense, ragged_index, reciprocal


class Request(NamedTuple):
    """Each move becomes one row of the answer."""

    moves: Moves
    items: Ints  # the index of the column or set that it belongs to
    names: list[Any]


def request_moves(
    X: Matrix,
    items: list[Ints],
    names: list[Any],
    layout: Layout,
    profile: Profile,
    shares: list[Floats],
) -> Request:
    """Return the moves for some sets of the user's columns, each with its leading column first.

    A number rises by a standard deviation, or from its lower value to its higher. A category goes
    from the training rows' mix of levels, in `shares`, to each level in turn.
    """
    steps, starts, widths = profile.steps(X.shape[1]), layout.starts, layout.widths
    mixes, leads = dict(zip(layout.levels, shares, strict=True)), [int(own[0]) for own in items]
    is_plain = np.array(
        [len(own) == 1 and lead not in mixes for own, lead in zip(items, leads, strict=True)]
    )
    owners = np.flatnonzero(is_plain)
    columns = starts[np.array(leads)[owners]]
    parts = [Moves(np.ones(len(owners), dtype=np.int64), columns, *steps[:, columns])]
    found, numbers = [names[leads[number]] for number in owners], owners.tolist()
    for number in np.flatnonzero(~is_plain).tolist():
        lead, members = leads[number], items[number]
        own = np.arange(starts[lead], starts[lead + 1])
        others = ragged_index(widths, members[1:]) if len(members) > 1 else own[:0]
        lows, highs, labels = steps[:1, own], steps[1:, own], [names[lead]]
        if lead in mixes:
            lows, highs = np.tile(mixes[lead], (len(own), 1)), np.eye(len(own))
            labels = layout.level_names(lead, names[lead])
        if len(others):
            lows, highs = _with_followers(
                dense(X[:, own]), dense(X[:, others]), lows, highs, names[lead]
            )
            labels = [f"{label} and {len(members) - 1} more" for label in labels]
        sizes, columns = np.full(len(lows), lows.shape[1]), np.tile(np.r_[own, others], len(lows))
        parts.append(Moves(sizes, columns, lows.ravel(), highs.ravel()))
        found, numbers = found + labels, numbers + [number] * len(labels)
    order = np.argsort(numbers, kind="stable")
    return Request(
        Moves.joining(parts).take(order), np.array(numbers)[order], [found[k] for k in order]
    )


def _with_followers(
    leading: Floats, others: Floats, lows: Floats, highs: Floats, name: Any
) -> tuple[Floats, Floats]:
    """Append the ends of the other columns, which follow their regression on the leading one."""
    if not (scales := reciprocal(np.ptp(leading, axis=0))).any():
        raise ValueError(
            f"The column {name!r} does not vary in X, so nothing shows how its set moves with it. "
            "Pass more rows, such as the training rows."
        )
    centres, means = leading.mean(axis=0), others.mean(axis=0)
    slopes = (
        scales[:, None] * np.linalg.lstsq((leading - centres) * scales, others - means, 1e-9)[0]
    )
    if np.isnan(lows).all():
        return np.c_[lows, np.nan * means[None]], np.c_[highs, highs @ slopes]
    low, high = (np.c_[ends, means + (ends - centres) @ slopes] for ends in (lows, highs))
    return low, high
