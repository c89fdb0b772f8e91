"""What the learners are fitted to: one fold's training rows, or all the rows."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ebpredict._data.columns.transforms import ClippedTransform
from ebpredict._data.parameters import Settings
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.transforms import TransformName, Transforms
from ebpredict._numerics.arrays import Floats, Ints, Matrix
from ebpredict._posterior.preparation import PreparedDesign, RowStructure, prepare
from ebpredict._posterior.probit import Guess


@dataclass
class TrainingSet:
    """`data` holds all the rows, and `weights` is 0 for those that are not trained on.

    It keeps the last designs that it built, because the next learner can often use them.
    """

    data: TrainingData
    responses: Floats  # (responses, rows)
    structure: RowStructure
    transforms: Transforms | None  # None under linear=True
    weights: Floats
    rotate: bool  # whether some learner needs the designs rotated for a ridge term
    outlier_probabilities: Floats  # from the learner that flags outliers, once it has been fitted
    guesses: list[Guess] = field(default_factory=list)  # by response, from a brief sampled fit
    shared: dict[Hashable, Any] = field(default_factory=dict)  # work that a later learner can reuse
    _columns: dict[Hashable, tuple[ClippedTransform | None, Matrix]] = field(default_factory=dict)
    _designs: dict[Hashable, list[PreparedDesign]] = field(default_factory=dict)

    @property
    def inlier_weights(self) -> Floats:
        """The weights without the flagged outliers, for learners that cannot model those."""
        return self.weights * (self.outlier_probabilities <= 0.5)

    @property
    def outlier_rate(self) -> float:
        return float(np.average(self.outlier_probabilities, weights=self.weights))

    def designs(
        self, data: TrainingData, name: TransformName, settings: Settings, given: Ints | None = None
    ) -> tuple[ClippedTransform | None, list[PreparedDesign]]:
        """Return the named transform, and a design under it for each response.

        `data` has the learner's own weights and options for columns. The `given` features are
        transformed like any candidate, and then forced.
        """
        arrays = (data.forced, data.prior_weights, data.rows.weights)
        columns_key = (name, data.fit_intercept, *(array.tobytes() for array in arrays))
        key = (columns_key, settings.robust, settings.hyper.noise_known, id(given))
        if key not in self._designs:
            self.release()
        if columns_key not in self._columns:
            columns = self.transforms.clipped(data, name) if self.transforms else (None, data.X)
            self._columns = {columns_key: columns}
        transform, X = self._columns[columns_key]
        if key not in self._designs:
            forced = data.forced if given is None else np.union1d(data.forced, given)
            data, settings = (
                replace(data, X=X, forced=forced),
                replace(settings, ridge_term=self.rotate),
            )
            self._designs[key] = prepare(data, self.responses, settings, self.structure)
        return transform, self._designs[key]

    def release(self) -> None:
        """Drop the cached designs. Doing so before building others halves the peak memory."""
        self._designs.clear()
