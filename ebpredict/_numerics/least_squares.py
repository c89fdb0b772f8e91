"""A weighted least-squares fit that is updated as columns are added and removed.

The *members* are the s columns in the fit. The fit holds a square root of their inverse Gram
matrix. That takes O(s²) to update, and unlike the inverse itself it stays accurate on collinear
data such as spectra. The *loaded* column is the one that is being considered for addition. The rows
are read only for its inner products, and not at all once those are in a table.
"""

import math
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import AnyColumns, fetch
from ebpredict._numerics.compile import frozen, inlined, subroutine
from ebpredict._numerics.simd import (
    SIMD_WIDTH,
    filled,
    get,
    larger,
    largest,
    put,
    total,
    where_above,
)

# A column counts as dependent on others if its residual on them has less than this share of its
# squared norm.
DEPENDENCE_TOLERANCE = 1e-10
# An RSS below this share of the terms that cancel in it is recomputed from the residual.
_CANCELLATION = 1e-8
# Positions in `Fit.sums`. The last three are the loaded column's squared norm, the squared norm of
# its residual on the members, and its inner product with the fit's residual.
RSS, FROM_RESIDUAL, SQUARED_NORM, REMAINDER, CORRELATION = range(5)
# Rows of `Fit.by_row`. The residual is the response itself unless sums[FROM_RESIDUAL].
_ROW_WEIGHTS, _RESPONSE, _RESIDUAL, _VECTOR = range(4)


class Problem(NamedTuple):
    """Columns and a response, with one weighting of the rows for each *level*."""

    columns: AnyColumns
    response: Floats
    row_weights: Floats  # (levels, rows)
    table: Floats  # empty, or by level: the Gram matrix, its diagonal, and products with y

    @classmethod
    def of(
        cls, columns: AnyColumns, response: Floats, row_weights: Floats | None = None
    ) -> "Problem":
        row_weights = np.ones((1, len(response))) if row_weights is None else row_weights
        return cls(columns, frozen(response), frozen(row_weights), frozen(np.empty((0, 0, 0))))

    def tabulated(self) -> "Problem":
        """Return the problem with all inner products computed in advance, in `table`."""
        columns = self.columns.take(slice(None))
        table = np.empty((len(self.row_weights), len(columns) + 2, len(columns)))
        for products, row_weights in zip(table, self.row_weights, strict=True):
            whitened = columns * np.sqrt(row_weights)
            np.matmul(whitened, whitened.T, out=products[:-2])
            products[-2], products[-1] = (
                products.diagonal(),
                columns @ (row_weights * self.response),
            )
        return self._replace(table=frozen(table))


class Fit(NamedTuple):
    """The fit on `members[:s]`. The caller keeps track of s; all entries past it are zero."""

    members: Ints
    held: Floats  # the members' columns
    root: Floats  # root @ root.T is the inverse Gram matrix; root.T @ held are orthonormal axes
    scores: Floats  # the response along each axis
    coefs: Floats
    inflations: Floats  # the diagonal of the inverse Gram matrix
    squared_norms: Floats
    coordinates: Floats  # the loaded column along each axis
    overlaps: Floats  # its coefficients on the members
    sums: Floats
    by_row: Floats
    mirror: Floats  # scratch, by axis: the Householder vector
    image: Floats  # scratch, by member


def empty_fit(capacity: int, n_rows: int, members: Ints | None = None) -> Fit:
    """Return a fit with room for `capacity` columns, and `members` listed for `rebuild` to fit."""
    # An odd number of cache lines to a row keeps the rows from evicting each other.
    room, width = (
        (capacity + SIMD_WIDTH) & -SIMD_WIDTH | SIMD_WIDTH,
        (n_rows + SIMD_WIDTH - 1) & -SIMD_WIDTH,
    )
    listed = np.zeros(room, dtype=np.int64)
    if members is not None:
        listed[: len(members)] = members
    *by_member, mirror, image = np.zeros((8, room))
    matrices = np.zeros((room, width)), np.zeros((room, room))
    return Fit._make(
        (listed, *matrices, *by_member, np.zeros(5), np.zeros((4, width)), mirror, image)
    )


@inlined
def row_products(matrix: Floats, count: int, vector: Floats, width: int, out: Floats) -> None:
    """Set out[:count] = matrix[:count, :width] @ vector, and zero the rest of that SIMD vector."""
    put(out, count & -SIMD_WIDTH, filled(0.0))
    for row in range(count):
        products = filled(0.0)
        for at in range(0, width, SIMD_WIDTH):
            products = products + get(matrix, (row, at)) * get(vector, at)
        out[row] = total(products)


@inlined
def combine_rows(matrix: Floats, count: int, amounts: Floats, width: int, out: Floats) -> None:
    """Set out = amounts[:count] @ matrix[:count, :width]. `amounts[count]` must be zero."""
    for at in range(0, width, SIMD_WIDTH):
        even = odd = filled(0.0)
        for pair in range((count + 1) >> 1):
            even = even + amounts[2 * pair] * get(matrix, (2 * pair, at))
            odd = odd + amounts[2 * pair + 1] * get(matrix, (2 * pair + 1, at))
        put(out, at, even + odd)


@inlined
def load(problem: Problem, fit: Fit, size: int, level: int, column: int) -> None:
    """Make `column` the loaded column: compute its `coordinates`, `overlaps` and `sums`."""
    table, by_row, products, sums = problem.table, fit.by_row, fit.image, fit.sums
    if len(table) and not sums[FROM_RESIDUAL]:
        for member in range(size):
            products[member] = table[level, fit.members[member], column]
        products[size] = 0.0
        squared_norm, correlation = table[level, -2, column], table[level, -1, column]
    else:
        fetch(problem.columns, column, by_row, _VECTOR + size - size)
        squares = crossed = filled(0.0)
        for at in range(0, by_row.shape[1], SIMD_WIDTH):
            weighted = get(by_row, (_VECTOR, at)) * get(by_row, (_ROW_WEIGHTS, at))
            squares = squares + weighted * get(by_row, (_VECTOR, at))
            crossed = crossed + weighted * get(by_row, (_RESIDUAL, at))
            put(by_row, (_VECTOR, at), weighted)
        squared_norm, correlation = total(squares), total(crossed)
        row_products(fit.held, size, by_row[_VECTOR], by_row.shape[1], products)
    combine_rows(fit.root, size, products, size, fit.coordinates)
    row_products(fit.root, size, fit.coordinates, size, fit.overlaps)
    spanned = explained = filled(0.0)
    for at in range(0, size, SIMD_WIDTH):
        spanned = spanned + get(fit.coordinates, at) * get(fit.coordinates, at)
        explained = explained + get(fit.coordinates, at) * get(fit.scores, at)
    sums[SQUARED_NORM], sums[REMAINDER] = squared_norm, squared_norm - total(spanned)
    sums[CORRELATION] = correlation if sums[FROM_RESIDUAL] else correlation - total(explained)


@inlined
def append(problem: Problem, fit: Fit, size: int, column: int) -> bool:
    """Add the loaded column as member number `size`, or return False if it is dependent."""
    sums = fit.sums
    if sums[REMAINDER] <= DEPENDENCE_TOLERANCE * sums[SQUARED_NORM]:
        return False
    scale = 1.0 / math.sqrt(sums[REMAINDER])
    score = sums[CORRELATION] * scale
    fit.overlaps[size] = -1.0
    for at in range(0, size + 1, SIMD_WIDTH):
        entries = -scale * get(fit.overlaps, at)
        put(fit.coefs, at, get(fit.coefs, at) + entries * score)
        put(fit.inflations, at, get(fit.inflations, at) + entries * entries)
    for member in range(size + 1):
        fit.root[member, size] = -scale * fit.overlaps[member]
    fit.members[size], fit.scores[size], fit.squared_norms[size] = column, score, sums[SQUARED_NORM]
    fetch(problem.columns, column, fit.held, size)
    sums[RSS] -= score * score
    return True


@inlined
def remove(fit: Fit, size: int, position: int) -> None:
    """Drop the member at `position`; the last member takes its place.

    A Householder reflection turns the direction that only this member contributes into the
    last axis, which is then handed back to the residual. A loaded column stays loaded.
    """
    root, mirror, image, sums, last = fit.root, fit.mirror, fit.image, fit.sums, size - 1
    squares = with_scores = with_column = filled(0.0)
    for at in range(0, size, SIMD_WIDTH):
        leaving = get(root, (position, at))
        squares = squares + leaving * leaving
        with_scores = with_scores + leaving * get(fit.scores, at)
        with_column = with_column + leaving * get(fit.coordinates, at)
        put(mirror, at, leaving)
        put(root, (position, at), get(root, (last, at)))
        put(root, (last, at), filled(0.0))
    for at in range(0, fit.held.shape[1], SIMD_WIDTH):
        put(fit.held, (position, at), get(fit.held, (last, at)))
    fit.members[position], fit.squared_norms[position] = fit.members[last], fit.squared_norms[last]
    for values in (fit.coefs, fit.inflations, fit.overlaps):
        values[position] = values[last]
        values[last] = 0.0

    length = math.copysign(math.sqrt(total(squares)), mirror[last])
    score, coordinate = -total(with_scores) / length, -total(with_column) / length
    mirror[last] += length
    along_scores = (fit.scores[last] - score) / mirror[last]
    along_column = (fit.coordinates[last] - coordinate) / mirror[last]
    factor = 1.0 / (length * mirror[last])
    row_products(root, last, mirror, size, image)
    for member in range(last):
        along = factor * image[member]
        # The entry that the reflection leaves on the last axis moves to `image`.
        image[member] = root[member, last] - along * mirror[last]
        for at in range(0, size, SIMD_WIDTH):
            put(root, (member, at), get(root, (member, at)) - along * get(mirror, at))
        root[member, last] = 0.0
    for at in range(0, size, SIMD_WIDTH):
        entries = get(image, at)
        put(fit.scores, at, get(fit.scores, at) - along_scores * get(mirror, at))
        put(fit.coordinates, at, get(fit.coordinates, at) - along_column * get(mirror, at))
        put(fit.coefs, at, get(fit.coefs, at) - score * entries)
        put(fit.overlaps, at, get(fit.overlaps, at) - coordinate * entries)
        put(fit.inflations, at, get(fit.inflations, at) - entries * entries)
    fit.scores[last] = fit.coordinates[last] = 0.0
    sums[RSS] += score * score
    sums[REMAINDER] += coordinate * coordinate
    sums[CORRELATION] += coordinate * score


@inlined
def settle(fit: Fit, size: int) -> bool:
    """Finish a change of members; return whether each is independent of all the others.

    Unlike the test in `append`, this one does not depend on the order in which they came.
    """
    cancelling = inflation = filled(0.0)
    for at in range(0, size, SIMD_WIDTH):
        cancelling = cancelling + get(fit.coefs, at) * get(fit.coefs, at)
        inflation = larger(get(fit.inflations, at) * get(fit.squared_norms, at), inflation)
    if fit.sums[RSS] < _CANCELLATION * (1 + total(cancelling)) or fit.sums[FROM_RESIDUAL]:
        by_row, squares = fit.by_row, filled(0.0)
        combine_rows(fit.held, size, fit.coefs, by_row.shape[1], by_row[_RESIDUAL])
        for at in range(0, by_row.shape[1], SIMD_WIDTH):
            residual = get(by_row, (_RESPONSE, at)) - get(by_row, (_RESIDUAL, at))
            squares = squares + residual * residual * get(by_row, (_ROW_WEIGHTS, at))
            put(by_row, (_RESIDUAL, at), residual)
        fit.sums[RSS], fit.sums[FROM_RESIDUAL] = total(squares), True
    return largest(inflation) * DEPENDENCE_TOLERANCE < 1


@subroutine
def rebuild(problem: Problem, fit: Fit, shared: int, size: int, level: int) -> int:
    """Fit `members[:size]`, passing over dependent ones; return how many are left.

    This leaves `root` upper triangular. The first `shared` members are taken over from the last
    call, if nothing else has changed the fit since. Call `settle` afterwards.
    """
    root, by_row, rss = fit.root, fit.by_row, 0.0
    for row in range(len(problem.response)):
        value, weight = problem.response[row], problem.row_weights[level, row]
        by_row[_RESPONSE, row] = by_row[_RESIDUAL, row] = value
        by_row[_ROW_WEIGHTS, row] = weight
        rss += value * value * weight
    # Only members have positive norms, so the first zero shows where the previous fit ended.
    before = shared
    while fit.squared_norms[before]:
        fit.squared_norms[before] = fit.scores[before] = 0.0
        before += 1
    for member in range(before):
        coefs = squares = filled(0.0)
        for at in range(0, before, SIMD_WIDTH):
            entries = where_above(get(fit.squared_norms, at), 0.0, get(root, (member, at)), 0.0)
            put(root, (member, at), entries * (1.0 if member < shared else 0.0))
            coefs = coefs + get(root, (member, at)) * get(fit.scores, at)
            squares = squares + get(root, (member, at)) * get(root, (member, at))
        fit.coefs[member], fit.inflations[member] = total(coefs), total(squares)
        rss -= fit.scores[member] * fit.scores[member]
    fit.sums[RSS], fit.sums[FROM_RESIDUAL] = rss, False
    kept = shared
    for position in range(shared, size):
        column = fit.members[position]
        load(problem, fit, kept, level, column)
        kept += append(problem, fit, kept, column)
    return kept
