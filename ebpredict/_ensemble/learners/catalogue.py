"""Which learners an ensemble gets: the built-in ones, or those of a user's `param_grid`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import ParameterGrid

from ebpredict._data.parameters import DEFAULTS, Settings
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.learners.adaptive_process import AdaptiveProcess
from ebpredict._ensemble.learners.adaptive_ridge import AdaptiveRidge
from ebpredict._ensemble.learners.base import Learner
from ebpredict._ensemble.learners.gaussian_process import GaussianProcess, GaussianProcessForClasses
from ebpredict._ensemble.learners.lasso import Lasso
from ebpredict._ensemble.learners.ridge import Ridge
from ebpredict._ensemble.learners.sparse import SparseRegression
from ebpredict._ensemble.transforms import TransformName, Transforms
from ebpredict._model.ridge import for_size, ridge_term_fits

# Released values of cv_results_["model"] and cv_results_["view"], and the terms that users read.
_STANDARD_TERMS = {
    "sparse + background": "sparse + ridge",
    "background": "ridge",
    "focused background": "adaptive ridge",
    "curved background": "Gaussian process",
    "linear": "none",
    "guarded": "clipped",
    "compressed": "asinh",
    "long tails": "asinh if long-tailed",
}
# With more rows and columns, the sampled learner finds a dense truth by itself. Ridge alone would
# only add a tenth to the time.
_MOST_FOR_RIDGE_ALONE = 1500
_COLUMN_OPTIONS = {
    "fit_intercept": "fit_intercept",
    "always_include": "forced",
    "prior_weights": "prior_weights",
}


class _Entry(NamedTuple):
    """A kind of learner. If no column has long tails, it runs once, on X without the asinh."""

    kind: type[Learner]
    name: str
    params: dict[str, Any]
    on_raw: bool = True
    on_asinh: bool = False


def _built_in(*, for_classes: bool) -> list[_Entry]:
    """Return the learners that earn their place, as `benchmarks/learners.py` measures it."""
    with_ridge, on_asinh = {"dense_background": True}, {"on_raw": False, "on_asinh": True}
    sparse = _Entry(SparseRegression, "sparse + background", with_ridge, on_asinh=not for_classes)
    lasso = _Entry(Lasso, "lasso", {})
    adaptive_process = _Entry(AdaptiveProcess, "adaptive Gaussian process", {}, **on_asinh)
    if for_classes:
        process = _Entry(GaussianProcessForClasses, "curved background", {}, **on_asinh)
        return [sparse, lasso, process, adaptive_process]
    return [
        sparse,
        _Entry(Ridge, "background", with_ridge | {"max_size": 0}),
        lasso,
        _Entry(AdaptiveRidge, "focused background", {}),
        _Entry(GaussianProcess, "curved background", {}, **on_asinh),
        adaptive_process,
    ]


def standard_term(name: str) -> str:
    """Return the field's term for a learner or a transform that `cv_results_` names."""
    return _STANDARD_TERMS.get(name, name)


def list_learners(
    data: TrainingData,
    transforms: Transforms | None,
    shared: dict[str, Any],
    *,
    param_grid: Any = None,
    for_classes: bool = False,
) -> tuple[list[Learner], list[str]]:
    """Return the learners, grouped by transform, and a note if some had to be left out.

    `shared` has the regressor's parameters for every learner, which a point of the grid overrides.
    """
    entries = _built_in(for_classes=for_classes) if param_grid is None else _grid(param_grid)
    entries = [entry for entry in entries if entry.kind.suits(data, linear=transforms is None)]
    size = int(np.count_nonzero(data.rows.weights)), len(data.candidates)
    if param_grid is None and min(size) > _MOST_FOR_RIDGE_ALONE:
        entries = [entry for entry in entries if entry.kind is not Ridge]
    chosen: list[tuple[_Entry, TransformName]]
    if transforms is not None and transforms.asinh.is_long[data.candidates].any():
        chosen = [(entry, "guarded") for entry in entries if entry.on_raw]
        chosen += [(entry, "compressed") for entry in entries if entry.on_asinh]
    else:
        chosen = [(entry, "guarded" if transforms else "linear") for entry in entries]
    learners, notes = [_learner(*pair, data, shared) for pair in chosen], []

    if param_grid is None and not ridge_term_fits(*size):
        sparse = _Entry(SparseRegression, "sparse", {"dense_background": False})
        learners = [
            _learner(sparse, own.transform, data, shared) if own.selects else own
            for own in learners
            if own.selects or not own.needs_ridge_term
        ]
        notes.append(
            f"X is too large both ways ({size[0]} rows, {size[1]} features) for a ridge term, so "
            "the learners that need one were left out."
        )
    learners = [
        replace(own, settings=for_size(own.settings, *size)) if own.needs_ridge_term else own
        for own in learners
    ]
    if learners[0].settings.robust:
        # Only MCMC can find outliers, and the learners that are fitted later can then drop them.
        learners[0] = replace(SparseRegression(**vars(learners[0])), flags_outliers=True)
    return learners, notes


def _learner(
    entry: _Entry, transform: TransformName, data: TrainingData, shared: dict[str, Any]
) -> Learner:
    settings = Settings.of(shared | entry.kind.fixed_params | entry.params)
    options = {name: entry.params[name] for name in _COLUMN_OPTIONS if name in entry.params}
    checked = data.with_options(**options)
    fields = {field: getattr(checked, field) for field in map(_COLUMN_OPTIONS.__getitem__, options)}
    return entry.kind(entry.name, transform, settings, entry.params, fields)


def _grid(param_grid: Any) -> list[_Entry]:
    points = list(ParameterGrid(param_grid))
    allowed = sorted({*DEFAULTS, *_COLUMN_OPTIONS} - {"n_jobs"})
    if unknown := sorted({name for params in points for name in params} - set(allowed)):
        raise ValueError(f"param_grid has {unknown}, but may only vary {', '.join(allowed)}.")
    if not points:
        raise ValueError("param_grid is an empty list. Pass None for the built-in learners.")
    return [_grid_entry(params) for params in points]


def _grid_entry(params: dict[str, Any]) -> _Entry:
    kind = Ridge if Settings.of(params).hyper.max_size == 0 else SparseRegression
    shown = (f"{k}={v!r}" if np.isscalar(v) else f"{k}=..." for k, v in params.items())
    return _Entry(kind, ", ".join(shown) or "sparse + background", params, on_asinh=True)
