"""A saved blend holds its training rows once, and its members' tables are rebuilt from them.

Saved models rest on this arithmetic, and on that of the views and of `row_probes`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ebpredict._blend.curved import CurvedView
from ebpredict._blend.model import Blend, Member
from ebpredict._mixture.build import refitted
from ebpredict._mixture.model import RotatedData
from ebpredict._mixture.probes import row_probes
from ebpredict._model.background import principal_axes
from ebpredict._model.design import Units
from ebpredict._model.origin import Origin
from ebpredict._numerics.arrays import Floats, Matrix, blocks
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import frozen
from ebpredict._outcomes.class_blend import ClassBlend

_NOTHING = np.empty((0, 0))


def stripped(part: Any) -> Any:
    """A blend without what `rebuilt` restores. Any other part is left as it is."""
    if isinstance(part, ClassBlend) and part.probit_origin is not None:
        bare = [replace(d, data=replace(d.data, columns=_NOTHING)) for d in part.probits]
        return replace(part, probits=bare)
    if not isinstance(part, Blend) or part.X is None:
        return part
    members = _with_curves(part.members, lambda v: replace(v, anchors=_NOTHING, unmixing=_NOTHING))
    for place, member in enumerate(members):
        if member.origin is not None and (mixture := member.mixture) is not None:
            mixture = replace(mixture, data=replace(mixture.data, columns=_NOTHING))
            members[place] = replace(member, mixture=mixture)
    return replace(part, members=members)


def rebuilt(part: Any) -> Any:
    if isinstance(part, ClassBlend) and (origin := part.probit_origin) is not None:
        first = part.probits[0]
        columns = _unrotated(part.blend.X, first.view, first.units, origin)
        shared = frozen(columns @ origin.rotation)
        whole = [replace(d, data=replace(d.data, columns=shared)) for d in part.probits]
        return replace(part, probits=whole)
    if not isinstance(part, Blend) or (X := part.X) is None:
        return part
    members = _with_curves(part.members, lambda view: view.anchored_in(X))
    known: dict[tuple[Any, ...], tuple[Floats, Floats, Floats]] = {}
    for place, member in enumerate(members):
        if (origin := member.origin) is not None and (mixture := member.mixture) is not None:
            units = mixture.units
            key = _key(member.view, units, origin)
            if key not in known:
                known[key] = _rotated(X, member.view, units, origin, mixture.data)
            columns, eigenvalues, rotation = known[key]
            if np.abs(eigenvalues - mixture.data.eigenvalues).max() > 1e-4 * eigenvalues.max():
                raise ValueError("This saved model is damaged: its rows do not give its members.")
            data = RotatedData(columns, frozen(origin.response @ rotation), eigenvalues)
            levels = [refitted(level, data) for level in mixture.levels]
            members[place] = replace(member, mixture=replace(mixture, data=data, levels=levels))
    return replace(part, members=members)


def _key(view: Any, units: Units, origin: Origin) -> tuple[Any, ...]:
    """All that the columns depend on. Members that differ only in the response share them."""
    of_response = {"forced_scores", "y_centre", "y_scale", "response"}
    fields = vars(units) | vars(origin)
    return id(view), *(np.asarray(v).tobytes() for k, v in fields.items() if k not in of_response)


def _with_curves(members: list[Member], change: Any) -> list[Member]:
    """Members that share a view still do."""
    views = {id(m.view): m.view for m in members}
    views = {k: change(v) if isinstance(v, CurvedView) else v for k, v in views.items()}
    return [replace(member, view=views[id(member.view)]) for member in members]


def _rotated(
    X: Matrix, view: Any, units: Units, origin: Origin, saved: RotatedData
) -> tuple[Floats, Floats, Floats]:
    """The columns, the eigenvalues and the rotation."""
    columns = _unrotated(X, view, units, origin)
    eigenvalues, rotation = principal_axes(Columns.of(columns), len(units.features))
    # An axis may point either way, and seeded draws would differ with that.
    rotation *= np.where((origin.response @ rotation) * saved.response < 0, -1.0, 1.0)
    for block in blocks(len(columns), len(rotation), at_least=1024):
        columns[block] = columns[block] @ rotation
    return frozen(columns), eigenvalues, rotation


def _unrotated(X: Matrix, view: Any, units: Units, origin: Origin) -> Floats:
    kept, see = np.flatnonzero(origin.owners >= 0), view and view.unguarded()
    coordinates = np.empty((len(kept), len(units.centres)))
    for block in blocks(len(kept), X.shape[1], at_least=256):
        rows = X[kept[block]]
        coordinates[block] = row_probes(units, see(rows) if see else rows).free
    if len(origin.marks):
        marks = origin.marks[origin.owners[kept]]
        marked = len(units.features) + marks[marks >= 0]
        coordinates[marks >= 0, marked] += 1 / units.scales[marked]
    columns = np.empty((len(units.centres), len(origin.roots)))
    for block in blocks(len(columns), len(kept), at_least=64):
        columns[block] = origin.columns(coordinates[:, block])
    return columns
