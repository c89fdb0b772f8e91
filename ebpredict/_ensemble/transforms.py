"""The transforms of X that an ensemble's learners share."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Literal, TypeAlias, TypeVar

from ebpredict._data.columns.transforms import AsinhParameters, ClippedTransform
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Matrix

# These are the released values of cv_results_["view"]. They stand for no transform, clipping,
# asinh and then clipping, and asinh of only the long-tailed columns and then clipping.
TransformName: TypeAlias = Literal["linear", "guarded", "compressed", "long tails"]
Result = TypeVar("Result")


class Transforms:
    """A cache of the work on X that does not look at y, so that all the folds can share it."""

    def __init__(self, data: TrainingData) -> None:
        self.asinh = AsinhParameters.learn(data)
        self._known: dict[Hashable, Any] = {}

    def cached(self, label: Hashable, data: TrainingData, compute: Callable[[], Result]) -> Result:
        """Return ``compute()``, which runs once for each label and choice of columns."""
        key = (label, data.candidates.tobytes(), data.fixed.tobytes())
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def unclipped(self, data: TrainingData, name: TransformName) -> tuple[ClippedTransform, Matrix]:
        """Return the named transform with no bounds yet, and all of X under it."""

        def compute() -> tuple[ClippedTransform, Matrix]:
            if name != "compressed":
                return ClippedTransform.unbounded(data.candidates), data.X
            transform = ClippedTransform.unbounded(data.candidates, self.asinh)
            return transform, transform(data.X)

        return self.cached(name, data, compute)

    def clipped(self, data: TrainingData, name: TransformName) -> tuple[ClippedTransform, Matrix]:
        """Return the same, with bounds from the rows that have weight in `data`.

        A fold learns its own bounds, so that its test rows are clipped as new rows will be.
        """
        transform, X = self.unclipped(data, name)
        return transform.with_bounds(replace(data, X=X)), X
