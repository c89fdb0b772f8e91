"""A least-squares fit that is updated as columns come and go.

The fit is held as orthonormal axes for the span of its columns. Unlike a Cholesky factor of the
Gram matrix, that does not square the condition number, which matters for spectra. Adding or
removing one of s columns with n rows costs O(ns + s²).
"""

import math
from typing import NamedTuple

import numpy as np

from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.compile import compiled, subroutine

# A column depends on others when they leave less than this share of its squared norm.
DEPENDENCE_TOLERANCE = 1e-10
# Rows are padded with zeros to a multiple of this, so that vector loops have no scalar tail.
_PADDING = 16


class Basis(NamedTuple):
    """The fit on the columns `members[:s]`. The caller keeps track of s."""

    members: Ints
    axes: Floats  # orthonormal rows, equal to inverse.T @ columns[members]
    inverse: Floats  # inverse @ inverse.T is the inverse of the members' Gram matrix
    scores: Floats  # the response along each axis
    squared_norms: Floats  # of the members
    residual: Floats
    vector: Floats  # the column under consideration
    coordinates: Floats  # that column along each axis
    scratch: Floats


def empty_basis(capacity: int, n_rows: int, members: Ints | None = None) -> Basis:
    """Room for `capacity` columns, with `members` listed for `rebuild` to fit."""
    width = -(-n_rows // _PADDING) * _PADDING
    room = capacity + 1
    listed = np.zeros(room, dtype=np.int64)
    if members is not None:
        listed[: len(members)] = members
    return Basis(
        members=listed,
        axes=np.empty((room, width)),
        inverse=np.empty((room, room)),
        scores=np.zeros(room),
        squared_norms=np.zeros(room),
        residual=np.zeros(width),
        vector=np.zeros(width),
        coordinates=np.zeros(room),
        scratch=np.zeros(width),
    )


@subroutine
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for row in range(len(left)):
        total += left[row] * right[row]
    return total


@subroutine
def _subtract(vector: Floats, axes: Floats, amounts: Floats, size: int) -> None:
    """vector -= amounts[:size] @ axes[:size], two axes at a time."""
    for a in range(0, size, 2):
        b = min(a + 1, size - 1)
        along_a, along_b = amounts[a], (b - a) * amounts[b]
        for row in range(len(vector)):
            vector[row] -= along_a * axes[a, row] + along_b * axes[b, row]


@compiled
def load(basis: Basis, size: int, columns: Floats, column: int, row_scale: Floats) -> float:
    """Put a column under consideration, with its coordinates; return its squared norm."""
    vector, axes, coordinates = basis.vector, basis.axes, basis.coordinates
    for row in range(len(row_scale)):
        vector[row] = columns[column, row] * row_scale[row]
    # Four sums at a time share their loads of the vector; past the end, the last one is repeated.
    for a in range(0, size, 4):
        b, c, d = min(a + 1, size - 1), min(a + 2, size - 1), min(a + 3, size - 1)
        along_a = along_b = along_c = along_d = 0.0
        for row in range(len(vector)):
            along_a += axes[a, row] * vector[row]
            along_b += axes[b, row] * vector[row]
            along_c += axes[c, row] * vector[row]
            along_d += axes[d, row] * vector[row]
        coordinates[a], coordinates[b] = along_a, along_b
        coordinates[c], coordinates[d] = along_c, along_d
    return dot(vector, vector)


@compiled
def append(basis: Basis, size: int, column: int, squared_norm: float) -> bool:
    """Make the loaded column member number `size`, unless it depends on the members."""
    vector, axes, inverse, coordinates = basis.vector, basis.axes, basis.inverse, basis.coordinates
    _subtract(vector, axes, coordinates, size)
    remainder = dot(vector, vector)
    if remainder < 0.1 * squared_norm:
        # Cancellation has cost digits; one more pass restores orthogonality.
        for axis in range(size):
            basis.scratch[axis] = dot(axes[axis], vector)
            coordinates[axis] += basis.scratch[axis]
        _subtract(vector, axes, basis.scratch, size)
        remainder = dot(vector, vector)
    if remainder <= DEPENDENCE_TOLERANCE * squared_norm:
        return False

    scale = 1.0 / math.sqrt(remainder)
    score = dot(vector, basis.residual) * scale
    for row in range(len(vector)):
        axes[size, row] = vector[row] * scale
        basis.residual[row] -= score * scale * vector[row]
    for member in range(size):
        total = 0.0
        for axis in range(size):
            total += inverse[member, axis] * coordinates[axis]
        inverse[member, size] = -total * scale
        inverse[size, member] = 0.0
    inverse[size, size] = scale
    basis.members[size] = column
    basis.scores[size] = score
    basis.squared_norms[size] = squared_norm
    return True


@subroutine
def _reflect(vector: Floats, mirror: Floats, factor: float, size: int) -> None:
    along = 0.0
    for axis in range(size):
        along += vector[axis] * mirror[axis]
    for axis in range(size):
        vector[axis] -= factor * along * mirror[axis]


@compiled
def remove(basis: Basis, size: int, position: int) -> None:
    """Drop the member at `position`; the last member takes its place.

    A Householder reflection turns the direction that only this member contributes into the
    last axis, which is then handed back to the residual. A loaded column stays loaded.
    """
    axes, inverse, scores, image = basis.axes, basis.inverse, basis.scores, basis.scratch
    last = size - 1
    mirror = inverse[size]
    squared_length = 0.0
    for axis in range(size):
        mirror[axis] = inverse[position, axis]
        squared_length += mirror[axis] * mirror[axis]
        inverse[position, axis] = inverse[last, axis]
    length = math.copysign(math.sqrt(squared_length), mirror[last])
    mirror[last] += length
    factor = 1.0 / (length * mirror[last])

    for row in range(len(image)):
        image[row] = 0.0
    _subtract(image, axes, mirror, size)
    for axis in range(size):
        along = factor * mirror[axis]
        for row in range(len(image)):
            axes[axis, row] += along * image[row]
    _reflect(scores, mirror, factor, size)
    _reflect(basis.coordinates, mirror, factor, size)
    for member in range(last):
        _reflect(inverse[member], mirror, factor, size)
    for row in range(len(image)):
        basis.residual[row] += scores[last] * axes[last, row]
    basis.members[position] = basis.members[last]
    basis.squared_norms[position] = basis.squared_norms[last]


@compiled
def rebuild(basis: Basis, size: int, columns: Floats, response: Floats, row_scale: Floats) -> int:
    """Fit `members[:size]` afresh, passing over dependent ones; return how many are left.

    This leaves `inverse` upper triangular.
    """
    for row in range(len(response)):
        basis.residual[row] = response[row] * row_scale[row]
    # A literal 0 would make numba compile the callees twice.
    kept = size - size
    for position in range(size):
        column = basis.members[position]
        kept += append(basis, kept, column, load(basis, kept, columns, column, row_scale))
    return kept


@compiled
def solve(basis: Basis, size: int, coefs: Floats, variances: Floats) -> bool:
    """Write the coefficients and the diagonal of the inverse Gram matrix.

    Returns whether each member is independent of all the others. Unlike the test in `append`,
    this one does not depend on the order in which they came.
    """
    inverse, scores = basis.inverse, basis.scores
    independent = True
    for member in range(size):
        coef = variance = 0.0
        for axis in range(size):
            coef += inverse[member, axis] * scores[axis]
            variance += inverse[member, axis] * inverse[member, axis]
        coefs[member] = coef
        variances[member] = variance
        independent &= variance * basis.squared_norms[member] * DEPENDENCE_TOLERANCE < 1.0
    return independent
