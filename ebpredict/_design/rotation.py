"""Rotating the rows to the eigenvectors of XX', where the ridge term's covariance is diagonal."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ebpredict._design.design import Design
from ebpredict._design.tall import shorten
from ebpredict._numerics.arrays import Floats, blocks
from ebpredict._numerics.columns import AnyColumns, Columns, gram_of_rows, product_dtype
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.deferred import Deferred
from ebpredict._numerics.eigen import eigh_in_place
from ebpredict._numerics.workers import interruptibly

# Beyond this many rows, an eigendecomposition takes long enough to delay Ctrl-C.
_MOST_ROWS_UNINTERRUPTED = 1200
# With more columns than this, a run that only predicts selects among a shortlist of them.
MOST_COLUMNS_ROTATED = 1200
# An eigenvalue below this fraction of the largest is rounding error.
_LEAST_EIGENVALUE = 1e-12


def rotate(designs: list[Design], *, may_defer: bool = False) -> tuple[list[Design], Floats]:
    """Return the designs rotated to the eigenvectors of XX', and the eigenvalues.

    The designs must share their columns. With `may_defer`, a wide matrix is not rotated now, but is
    left as a `Deferred` product.
    """
    n_columns, n_rows = designs[0].columns.shape
    if n_rows > n_columns + len(designs):
        designs = shorten(designs)
    eigenvalues, rotation = principal_axes(designs[0].columns, designs[0].n_features)
    defer = may_defer and n_columns > max(MOST_COLUMNS_ROTATED, 2 * n_rows)
    return _onto(designs, rotation, defer=defer), eigenvalues


def rotate_thinly(designs: list[Design]) -> tuple[list[Design], Floats, Floats]:
    """Rotate the designs to only those eigenvectors of XX' whose eigenvalues are not zero.

    Return the rotated designs, those eigenvalues, and the eigenvectors as columns.
    """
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
    columns, responses = designs[0].columns, [frozen(d.response @ rotation) for d in designs]
    shared = Deferred(columns, rotation).as_columns() if defer else _rotated(columns, rotation)
    return [replace(d, columns=shared, response=y) for d, y in zip(designs, responses, strict=True)]


def _rotated(columns: AnyColumns, rotation: Floats) -> Columns:
    values, dtype = np.empty((columns.shape[0], rotation.shape[1])), product_dtype(columns)
    rotation = rotation.astype(dtype, copy=False)
    for block in blocks(len(values), len(rotation), at_least=1024):
        values[block] = columns.take(block, dtype) @ rotation
    return Columns.of(values)


def principal_axes(columns: AnyColumns, n_features: int) -> tuple[Floats, Floats]:
    """Return the eigenvalues of XX' and its eigenvectors as columns.

    X is the first `n_features` columns, which leaves out any outlier indicators. The eigenvectors
    have the `product_dtype` of the columns.
    """
    gram = gram_of_rows(columns, n_features, roughly=product_dtype(columns) is np.float32)
    if len(gram) > _MOST_ROWS_UNINTERRUPTED:
        eigenvalues, axes = interruptibly(eigh_in_place, gram)
    else:
        eigenvalues, axes = linalg.eigh(gram, driver="evd", overwrite_a=True, check_finite=False)
    return np.maximum(eigenvalues, 0.0, dtype=np.float64), axes
