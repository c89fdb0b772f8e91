"""How a design's rows come from the training rows, so that a saved blend can hold those once."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ebpredict._design.design import Design
from ebpredict._numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class RowMap:
    """The design's rows are averages of training rows, whitened, and then rotated."""

    owners: Ints  # for each training row, the design's row that it goes into, or -1
    shares: Floats  # its share of that row
    groups: Ints  # these two are those of `Whitening`, and empty if groups share no noise
    pulls: Floats
    roots: Floats  # scaled for the coordinates of `forms_of_rows`
    response: Floats  # before the rotation
    marks: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))  # see `Indicators`
    # Empty where it is the principal axes, which can be found again.
    rotation: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, design: Design, owners: Ints, shares: Floats) -> "RowMap":
        """`design` must still have its own rows."""
        whitening = design.standardise.whitening
        roots = whitening.roots * np.sqrt(design.n_observations * whitening.information)
        pulls = np.empty(0) if whitening.pulls is None else whitening.pulls.sum(axis=0)
        return cls(owners, shares, whitening.groups, pulls, roots, design.response)

    def columns(self, coordinates: Floats) -> Floats:
        """Before the rotation, from those of the training rows that have an owner."""
        kept = np.flatnonzero(self.owners >= 0)
        places = self.owners[kept], np.arange(len(kept))
        rows = sparse.csr_array((self.shares[kept], places)) @ coordinates
        if len(self.pulls):
            pulls = sparse.csr_array((self.pulls, (self.groups, np.arange(len(rows)))))
            rows -= (pulls @ rows)[self.groups]
        return (rows * self.roots[:, None]).T
