"""The dense background: a small Gaussian coefficient on every candidate column.

With u ~ N(0, σ² ridge I) on the unit-norm columns, the rows have covariance σ² V, where
V = I + ridge X X'. Rotating the rows to the eigenvectors of X X' makes V diagonal at every
strength, so the sampler sees each strength, or *level*, as a rescaling of the rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ebpredict._model.design import Design
from ebpredict._model.tall import shorten
from ebpredict._numerics.arrays import Floats, blocks
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import frozen
from ebpredict._numerics.workers import interruptibly

# τ, the background's variance over the noise's. Zero has half of the prior; the rest is even.
TAU_GRID = np.geomspace(0.03, 1000.0, 12)
# The eigendecomposition is cubic in the smaller of the numbers of rows and columns.
MAX_RANK = 5000
# Beyond this many rows it takes long enough for Ctrl-C to be kept waiting.
_BRIEF_RANK = 1200
# Relative to the largest; anything smaller is rounding.
_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class Levels:
    """The background strengths that the sampler moves among."""

    ridges: Floats  # τ n / p
    log_priors: Floats
    eigenvalues: Floats  # of X X', one for each row of the design

    @classmethod
    def none(cls, design: Design) -> "Levels":
        """The sparse model: one level, of strength zero."""
        return cls(np.zeros(1), np.zeros(1), np.zeros(len(design.response)))

    @classmethod
    def over(cls, design: Design, eigenvalues: Floats, taus: Floats = TAU_GRID) -> "Levels":
        if design.n_features == 0:
            return cls.none(design)
        return cls(
            ridges=np.append(0.0, taus) * design.n_observations / design.n_features,
            log_priors=np.log(np.append(0.5, np.full(len(taus), 0.5 / len(taus)))),
            eigenvalues=eigenvalues,
        )

    @property
    def row_variances(self) -> Floats:
        """The diagonal of V at each level."""
        return 1.0 + np.outer(self.ridges, self.eigenvalues)


def background_fits(n_rows: int, n_columns: int) -> bool:
    return min(n_rows, n_columns) <= MAX_RANK


def check_background_size(n_rows: int, n_columns: int) -> None:
    if not background_fits(n_rows, n_columns):
        raise ValueError(
            f"dense_background=True needs an eigendecomposition, and so at most {MAX_RANK} rows "
            f"or at most {MAX_RANK} features; X has {n_rows} rows and {n_columns} features. "
            "Fit on fewer rows, or set dense_background=False."
        )


def rotate(designs: list[Design]) -> tuple[list[Design], Floats]:
    """Designs on the eigenvectors of their shared features' X X', and the eigenvalues."""
    n_columns, n_rows = designs[0].columns.shape
    if n_rows > n_columns + len(designs):
        designs = shorten(designs)
    eigenvalues, rotation = principal_axes(designs[0])
    return _onto(designs, rotation), eigenvalues


def rotate_thinly(designs: list[Design]) -> tuple[list[Design], Floats, Floats]:
    """The same on the eigenvectors that the features span, which are returned too, as columns."""
    design = designs[0]
    if len(design.response) > design.n_features:
        rotation, roots, _ = interruptibly(np.linalg.svd, design.columns.take(slice(None)).T, False)
        eigenvalues = roots**2
    else:
        eigenvalues, rotation = principal_axes(design)
    spanned = eigenvalues > _LEAST_EIGENVALUE * eigenvalues.max()
    rotation = rotation[:, spanned]
    return _onto(designs, rotation), eigenvalues[spanned], rotation


def _onto(designs: list[Design], rotation: Floats) -> list[Design]:
    columns = designs[0].columns
    rotated = np.empty((columns.shape[0], rotation.shape[1]))
    for block in blocks(len(rotated), len(rotation), at_least=256):
        np.matmul(columns.take(block), rotation, out=rotated[block])
    shared = Columns.of(rotated)
    return [replace(d, columns=shared, response=frozen(d.response @ rotation)) for d in designs]


def principal_axes(design: Design) -> tuple[Floats, Floats]:
    """The eigenvalues of the features' X X', and its eigenvectors as columns."""
    n_rows = len(design.response)
    gram = np.zeros((n_rows, n_rows))
    for block in blocks(design.n_features, n_rows, at_least=1024):
        part = design.columns.take(block)
        gram += part.T @ part
    if n_rows > _BRIEF_RANK:
        # numpy lets go of the interpreter while it works, which scipy does not.
        eigenvalues, axes = interruptibly(np.linalg.eigh, gram)
    else:
        eigenvalues, axes = linalg.eigh(gram, driver="evd", overwrite_a=True, check_finite=False)
    return np.maximum(eigenvalues, 0.0), axes
