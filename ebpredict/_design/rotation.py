"""Rotating the rows to the eigenvectors of X X', which makes the ridge term's covariance diagonal."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ebpredict._design.design import Design
from ebpredict._design.tall import shorten
from ebpredict._numerics.arrays import Floats, blocks
from ebpredict._numerics.columns import AnyColumns, Columns, gram_of_rows, product_dtype
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.deferred import Deferred
from ebpredict._numerics.workers import interruptibly

# Beyond this many rows it takes long enough for Ctrl-C to be kept waiting.
_BRIEF_RANK = 1200
# In rows² × columns: a few tenths of a second.
MOST_WORK_ROTATED = 4e9
# Relative to the largest; anything smaller is rounding.
_LEAST_EIGENVALUE = 1e-12


def rotate(designs: list[Design], *, roughly: bool = False) -> tuple[list[Design], Floats]:
    """Designs on the eigenvectors of their shared features' X X', and the eigenvalues.

    For a rough fit, large columns are left `Deferred`.
    """
    n_columns, n_rows = designs[0].columns.shape
    if is_shortened_to_rotate(designs):
        designs = shorten(designs)
    eigenvalues, rotation = principal_axes(designs[0].columns, designs[0].n_features)
    defer = roughly and n_rows**2 * n_columns > MOST_WORK_ROTATED and n_columns > 2 * n_rows
    return _onto(designs, rotation, defer=defer), eigenvalues


def is_shortened_to_rotate(designs: list[Design]) -> bool:
    n_columns, n_rows = designs[0].columns.shape
    return n_rows > n_columns + len(designs)


def rotate_thinly(designs: list[Design]) -> tuple[list[Design], Floats, Floats]:
    """The same on the eigenvectors that the features span, which are returned too, as columns."""
    design = designs[0]
    if len(design.response) > design.n_features:
        rotation, roots, _ = interruptibly(np.linalg.svd, design.columns.take(slice(None)).T, False)
        eigenvalues = roots**2
    else:
        eigenvalues, rotation = principal_axes(design.columns, design.n_features)
    spanned = eigenvalues > _LEAST_EIGENVALUE * eigenvalues.max()
    rotation = rotation[:, spanned]
    return _onto(designs, rotation), eigenvalues[spanned], rotation


def _onto(designs: list[Design], rotation: Floats, *, defer: bool = False) -> list[Design]:
    columns = designs[0].columns
    shared = Deferred(columns, rotation).as_columns() if defer else rotated(columns, rotation)
    return [replace(d, columns=shared, response=frozen(d.response @ rotation)) for d in designs]


def rotated(columns: AnyColumns, rotation: Floats) -> Columns:
    values, dtype = np.empty((columns.shape[0], rotation.shape[1])), product_dtype(columns)
    rotation = rotation.astype(dtype, copy=False)
    for block in blocks(len(values), len(rotation), at_least=1024):
        values[block] = columns.take(block, dtype) @ rotation
    return Columns.of(values)


def principal_axes(columns: AnyColumns, n_features: int) -> tuple[Floats, Floats]:
    """The eigenvalues of the features' X X', and its eigenvectors as columns."""
    n_rows, gram = columns.shape[1], gram_of_rows(columns, n_features)
    if n_rows > _BRIEF_RANK:
        # numpy lets go of the interpreter while it works, which scipy does not.
        eigenvalues, axes = interruptibly(np.linalg.eigh, gram)
    else:
        eigenvalues, axes = linalg.eigh(gram, driver="evd", overwrite_a=True, check_finite=False)
    return np.maximum(eigenvalues, 0.0), axes
