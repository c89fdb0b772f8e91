"""The dense background: a small Gaussian coefficient on every candidate column.

With u ~ N(0, σ² ridge I) on the unit-norm columns, the rows have covariance σ² V, where
V = I + ridge X X'. Rotating the rows to the eigenvectors of X X' makes V diagonal at every
strength, so the sampler sees each strength, or *level*, as a rescaling of the rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ebpredict._model.design import Design, compress
from ebpredict._numerics.arrays import Floats, blocks
from ebpredict._numerics.compile import frozen

# τ, the background's variance over the noise's. Zero has half of the prior; the rest is even.
TAU_GRID = np.geomspace(0.03, 1000.0, 12)
# The eigendecomposition is cubic in the smaller of the numbers of rows and columns.
MAX_RANK = 5000


@dataclass(frozen=True)
class Levels:
    """The background strengths that the sampler moves among."""

    ridges: Floats  # τ n / p
    log_priors: Floats
    eigenvalues: Floats  # of X X', one for each row of the design

    @property
    def row_variances(self) -> Floats:
        """The diagonal of V at each level."""
        return 1.0 + np.outer(self.ridges, self.eigenvalues)


def check_background_size(n_rows: int, n_columns: int) -> None:
    if min(n_rows, n_columns) > MAX_RANK:
        raise ValueError(
            f"dense_background=True needs an eigendecomposition, and so at most {MAX_RANK} rows "
            f"or at most {MAX_RANK} features; X has {n_rows} rows and {n_columns} features. "
            "Fit on fewer rows, or set dense_background=False."
        )


def without_background(design: Design) -> tuple[Design, Levels]:
    """The sparse model: one level, of strength zero."""
    return design, Levels(np.zeros(1), np.zeros(1), np.zeros(len(design.response)))


def with_background(design: Design) -> tuple[Design, Levels]:
    """Rotate the design's rows, and lay out the grid of strengths."""
    columns, response = design.columns, design.response
    n_columns = len(columns)
    if n_columns == 0:
        return without_background(design)
    if len(response) > n_columns + 1:
        columns, response = compress(columns, response)
    gram = np.zeros((len(response), len(response)))
    for block in blocks(n_columns, len(response), at_least=4096):
        gram += columns[block].T @ columns[block]
    eigenvalues, rotation = linalg.eigh(gram, driver="evd", overwrite_a=True, check_finite=False)
    rotated = np.empty(columns.shape)
    for block in blocks(n_columns, len(response), at_least=1024):
        np.matmul(columns[block], rotation, out=rotated[block])
    levels = Levels(
        ridges=np.append(0.0, TAU_GRID) * design.n_observations / n_columns,
        log_priors=np.log(np.append(0.5, np.full(len(TAU_GRID), 0.5 / len(TAU_GRID)))),
        eigenvalues=np.maximum(eigenvalues, 0.0),
    )
    return replace(design, columns=frozen(rotated), response=frozen(response @ rotation)), levels
