"""Lower triangles packed in one flat array, each sharing its first rows with the one before.

Configurations with the same leading columns have the same leading rows in their factors. With a
hundred certain features and a few uncertain ones, that saves nearly all of the memory and the work.
"""

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints, offsets_of
from ebpredict._numerics.compile import compiled, frozen


def row_starts(sizes: Ints, shared: Ints) -> tuple[Ints, int]:
    """Return where each row of each triangle starts, as a ragged array, and the total length.

    Row a has a + 1 entries. A triangle stores its rows from `shared` on.
    """
    starts = np.empty(sizes.sum(), dtype=np.int64)
    return starts, _fill_starts(frozen(sizes), frozen(shared), starts)


@compiled
def _fill_starts(sizes: Ints, shared: Ints, starts: Ints) -> int:
    length = first = 0
    for triangle in range(len(sizes)):
        for row in range(sizes[triangle]):
            if row < shared[triangle]:
                starts[first + row] = starts[first - sizes[triangle - 1] + row]
            else:
                starts[first + row] = length
                length += row + 1
        first += sizes[triangle]
    return length


def square(flat: Floats, starts: Ints) -> Floats:
    """Return, as a square matrix, the triangle whose rows begin at `starts`."""
    rows, columns = np.tril_indices(len(starts))
    triangle = np.zeros((len(starts), len(starts)))
    triangle[rows, columns] = flat[starts[rows] + columns]
    return triangle


def order_for_sharing(sizes: Ints, members: Ints, kinds: Ints) -> tuple[Ints, Ints, Ints]:
    """Order the subsets, and the members of each, so that neighbours share many leading members.

    Return the order, the reordered members with the commonest first, and how many leading members
    each subset shares with the one before. Subsets are sorted by `kinds` first, and share only
    within a kind.
    """
    by_rank = np.argsort(-np.bincount(members), kind="stable")
    held = np.arange(max(sizes.max(), 1)) < sizes[:, None]
    ranks = np.full(held.shape, len(by_rank))
    ranks[held] = np.argsort(by_rank)[members]
    ranks.sort(axis=1)
    order = np.lexsort([*ranks.T[::-1], kinds])
    ranks, held = ranks[order], held[order]
    agree = np.logical_and.accumulate((ranks[1:] == ranks[:-1]) & held[1:], axis=1)
    return (
        order,
        by_rank[ranks[held]],
        np.append(0, agree.sum(axis=1) * (np.diff(kinds[order]) == 0)),
    )


def transposed_products(flat: Floats, sizes: Ints, vectors: Floats) -> Floats:
    """Return F'e for each triangle F and its e in the ragged `vectors`. No rows may be shared."""
    firsts = np.repeat(offsets_of(sizes)[:-1], sizes)
    lengths = np.arange(len(firsts)) - firsts + 1
    targets = np.repeat(firsts - offsets_of(lengths)[:-1], lengths) + np.arange(len(flat))
    terms = flat * np.repeat(vectors, lengths)
    return np.bincount(targets, terms, len(lengths)).astype(np.float64)
