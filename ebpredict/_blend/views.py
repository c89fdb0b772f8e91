"""The views of one blend. They do not look at y, so the folds and the final fit share them."""

from dataclasses import replace
from typing import NamedTuple

from ebpredict._blend.curved import CurvedView
from ebpredict._inputs.training import Training
from ebpredict._model.views import ColumnView, Compression
from ebpredict._numerics.arrays import Matrix


class Seen(NamedTuple):
    view: ColumnView | CurvedView
    X: Matrix  # all the rows, in that view


class Views:
    """Each is learnt and applied when it is first asked for. `data` must be that of all rows."""

    def __init__(self, compression: Compression) -> None:
        self.compression = compression
        self._known: dict[tuple[bool, bool, bytes, bytes], Seen] = {}

    def of(self, data: Training, *, compress: bool, curved: bool = False) -> Seen:
        key = (compress, curved, data.eligible.tobytes(), data.forced.tobytes())
        if key not in self._known:
            self._known[key] = (self._curved if curved else self._unguarded)(data, compress)
        return self._known[key]

    def guarded(self, data: Training, part: Training, *, compress: bool) -> Seen:
        """With the bounds of a `part` of the rows, as a fold must meet what new rows will."""
        view, X = self.of(data, compress=compress)
        assert isinstance(view, ColumnView)
        return Seen(view.with_guard(replace(part, X=X)), X)

    def _unguarded(self, data: Training, compress: bool) -> Seen:
        view = ColumnView.unbounded(data.eligible, self.compression if compress else None)
        return Seen(view, view(data.X) if compress else data.X)

    def _curved(self, data: Training, compress: bool) -> Seen:
        columns, X = self.guarded(data, data, compress=compress)
        assert isinstance(columns, ColumnView)
        view = CurvedView.learn(replace(data, X=X), columns)
        return Seen(view, view.from_columns(X))
