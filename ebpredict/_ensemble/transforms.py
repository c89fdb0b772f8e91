"""The views of one blend. They do not look at y, so the folds and the final fit share them."""

from dataclasses import replace
from typing import NamedTuple

from ebpredict._data.columns.transforms import AsinhParameters, ClippedTransform
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._numerics.arrays import Matrix


class Seen(NamedTuple):
    transform: ClippedTransform | KernelFeatures
    X: Matrix  # all the rows, in that view


class Views:
    """Each is learnt and applied when it is first asked for. `data` must be that of all rows."""

    def __init__(self, asinh_parameters: AsinhParameters) -> None:
        self.asinh_parameters = asinh_parameters
        self._known: dict[tuple[bool, bool, bytes, bytes], Seen] = {}

    def of(self, data: TrainingData, *, compress: bool, curved: bool = False) -> Seen:
        key = (compress, curved, data.candidates.tobytes(), data.forced.tobytes())
        if key not in self._known:
            self._known[key] = (self._curved if curved else self._unclipped)(data, compress)
        return self._known[key]

    def clipped(self, data: TrainingData, part: TrainingData, *, compress: bool) -> Seen:
        """With the bounds of a `part` of the rows, as a fold must meet what new rows will."""
        transform, X = self.of(data, compress=compress)
        assert isinstance(transform, ClippedTransform)
        return Seen(transform.with_bounds(replace(part, X=X)), X)

    def _unclipped(self, data: TrainingData, compress: bool) -> Seen:
        transform = ClippedTransform.unbounded(
            data.candidates, self.asinh_parameters if compress else None
        )
        return Seen(transform, transform(data.X) if compress else data.X)

    def _curved(self, data: TrainingData, compress: bool) -> Seen:
        columns, X = self.clipped(data, data, compress=compress)
        assert isinstance(columns, ClippedTransform)
        transform = KernelFeatures.learn(replace(data, X=X), columns)
        return Seen(transform, transform.from_columns(X))
