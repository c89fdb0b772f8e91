"""The linear map from the training rows to a design's rows.

With it, a saved ensemble can store the training rows once and rebuild each learner's design.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ebpredict._design.design import Design
from ebpredict._numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class RowMap:
    """The steps that turn training rows into a design's rows: average, whiten, then rotate."""

    owners: Ints  # for each training row, the design's row that it goes into, or -1
    shares: Floats  # for each training row, its weight in that average
    groups: Ints  # `groups` and `pulls` follow `Whitening`; both are empty for independent rows
    pulls: Floats
    roots: Floats  # `Whitening.roots`, rescaled for the coordinates that `forms_of_rows` gives
    response: Floats  # before the rotation
    # The number of each design row's outlier indicator, or -1. Empty if there are none.
    marks: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    # Empty if the rotation is to the principal axes, which can be recomputed.
    rotation: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, design: Design, owners: Ints, shares: Floats) -> "RowMap":
        """Return the map for a design that has not yet been shortened or rotated."""
        whitening = design.standardise.whitening
        roots = whitening.roots * np.sqrt(design.n_observations * whitening.information)
        pulls = np.empty(0) if whitening.pulls is None else whitening.pulls.sum(axis=0)
        return cls(owners, shares, whitening.groups, pulls, roots, design.response)

    def columns(self, coordinates: Floats) -> Floats:
        """Return the design's columns before the rotation, with shape (columns, design rows).

        `coordinates` holds the standardised features of the training rows whose owner is not -1.
        """
        kept = np.flatnonzero(self.owners >= 0)
        places = self.owners[kept], np.arange(len(kept))
        rows = sparse.csr_array((self.shares[kept], places)) @ coordinates
        if len(self.pulls):
            pulls = sparse.csr_array((self.pulls, (self.groups, np.arange(len(rows)))))
            rows -= (pulls @ rows)[self.groups]
        return (rows * self.roots[:, None]).T
