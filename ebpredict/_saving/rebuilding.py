"""A saved ensemble stores its training rows once, and rebuilds its learners' matrices on load.

Saved models depend on this arithmetic, and on that of the transforms and of `forms_of_rows`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ebpredict._design.design import Scaling
from ebpredict._design.rotation import principal_axes
from ebpredict._design.row_map import RowMap
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.predictors import PosteriorPredictor, Predictor
from ebpredict._mixture.build import refitted
from ebpredict._mixture.linear_forms import forms_of_rows
from ebpredict._mixture.model import RotatedData
from ebpredict._numerics.arrays import Floats, Matrix, blocks
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.compile import frozen
from ebpredict._outcomes.classification.model import ClassModel

_NOTHING = np.empty((0, 0))


def stripped(part: Any) -> Any:
    """Return an ensemble without the matrices that `rebuilt` restores, or any other part as is."""
    if isinstance(part, ClassModel) and part.probit_row_map is not None:
        bare = [replace(d, data=replace(d.data, columns=_NOTHING)) for d in part.probits]
        return replace(part, probits=bare)
    if not isinstance(part, StackedEnsemble) or part.X is None:
        return part
    predictors = _with_kernels(
        part.predictors, lambda v: replace(v, anchors=_NOTHING, unmixing=_NOTHING)
    )
    for place, predictor in enumerate(predictors):
        if isinstance(predictor, PosteriorPredictor) and predictor.row_map is not None:
            mixture = replace(
                predictor.mixture, data=replace(predictor.mixture.data, columns=_NOTHING)
            )
            predictors[place] = replace(predictor, mixture=mixture)
    return replace(part, predictors=predictors)


def rebuilt(part: Any) -> Any:
    if isinstance(part, ClassModel) and (row_map := part.probit_row_map) is not None:
        first = part.probits[0]
        columns = _unrotated(part.ensemble.X, first.transform, first.scaling, row_map)
        shared = frozen(columns @ row_map.rotation)
        whole = [replace(d, data=replace(d.data, columns=shared)) for d in part.probits]
        return replace(part, probits=whole)
    if not isinstance(part, StackedEnsemble) or (X := part.X) is None:
        return part
    predictors = _with_kernels(part.predictors, lambda transform: transform.anchored_in(X))
    known: dict[tuple[Any, ...], tuple[Floats, Floats, Floats]] = {}
    for place, predictor in enumerate(predictors):
        if isinstance(predictor, PosteriorPredictor) and (row_map := predictor.row_map) is not None:
            mixture, scaling = predictor.mixture, predictor.mixture.scaling
            key = _key(predictor.transform, scaling, row_map)
            if key not in known:
                known[key] = _rotated(X, predictor.transform, scaling, row_map, mixture.data)
            columns, eigenvalues, rotation = known[key]
            if np.abs(eigenvalues - mixture.data.eigenvalues).max() > 1e-4 * eigenvalues.max():
                raise ValueError(
                    "This saved model is damaged: its training rows do not match its learners."
                )
            data = RotatedData(columns, frozen(row_map.response @ rotation), eigenvalues)
            levels = [refitted(level, data) for level in mixture.levels]
            predictors[place] = replace(
                predictor, mixture=replace(mixture, data=data, levels=levels)
            )
    return replace(part, predictors=predictors)


def _key(transform: Any, scaling: Scaling, row_map: RowMap) -> tuple[Any, ...]:
    """Return a cache key that is equal for learners that differ only in their response."""
    of_response = {"forced_scores", "y_centre", "y_scale", "response"}
    fields = vars(scaling) | vars(row_map)
    return id(transform), *(
        np.asarray(v).tobytes() for k, v in fields.items() if k not in of_response
    )


def _with_kernels(predictors: list[Predictor], change: Any) -> list[Predictor]:
    """Apply `change` to each KernelFeatures transform, keeping shared transforms shared."""
    transforms = {id(m.transform): m.transform for m in predictors}
    transforms = {
        k: change(v) if isinstance(v, KernelFeatures) else v for k, v in transforms.items()
    }
    return [
        replace(predictor, transform=transforms[id(predictor.transform)])
        for predictor in predictors
    ]


def _rotated(
    X: Matrix, transform: Any, scaling: Scaling, row_map: RowMap, saved: RotatedData
) -> tuple[Floats, Floats, Floats]:
    """Return the columns rotated to their principal axes, the eigenvalues and the rotation."""
    columns = _unrotated(X, transform, scaling, row_map)
    eigenvalues, rotation = principal_axes(Columns.of(columns), len(scaling.features))
    # An eigenvector's sign is arbitrary. Match the saved one, so that seeded draws do not change.
    rotation *= np.where((row_map.response @ rotation) * saved.response < 0, -1.0, 1.0)
    for block in blocks(len(columns), len(rotation), at_least=1024):
        columns[block] = columns[block] @ rotation
    return frozen(columns), eigenvalues, rotation


def _unrotated(X: Matrix, transform: Any, scaling: Scaling, row_map: RowMap) -> Floats:
    kept, unclipped = np.flatnonzero(row_map.owners >= 0), transform and transform.unclipped()
    coordinates = np.empty((len(kept), len(scaling.centres)))
    for block in blocks(len(kept), X.shape[1], at_least=256):
        rows = X[kept[block]]
        coordinates[block] = forms_of_rows(scaling, unclipped(rows) if unclipped else rows).free
    if len(row_map.marks):
        marks = row_map.marks[row_map.owners[kept]]
        marked = len(scaling.features) + marks[marks >= 0]
        coordinates[marks >= 0, marked] += 1 / scaling.scales[marked]
    columns = np.empty((len(scaling.centres), len(row_map.roots)))
    for block in blocks(len(columns), len(kept), at_least=64):
        columns[block] = row_map.columns(coordinates[:, block])
    return columns
