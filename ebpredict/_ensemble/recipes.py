"""Which variants of the model are blended."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from sklearn.model_selection import ParameterGrid

from ebpredict._data.columns.transforms import AsinhParameters
from ebpredict._data.parameters import DEFAULTS, Settings
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.transforms import Seen, Views
from ebpredict._model.ridge import check_ridge_term_size, ridge_term_fits
from ebpredict._numerics.arrays import Ints

View = Literal["linear", "guarded", "compressed"]
Method = Literal["posterior", "curved", "lasso", "focused"]

_BOTH = {"dense_background": True}
_ALONE = {"dense_background": True, "max_size": 0}
# The name, the method, the regressor's parameters, and the views: uncompressed, and compressed.
_BUILT_IN: list[tuple[str, Method, dict[str, Any], tuple[bool, ...]]] = [
    ("sparse + background", "posterior", _BOTH, (False, True)),
    ("background", "posterior", _ALONE, (False, True)),
    ("lasso", "lasso", {"max_size": 0}, (False,)),
    ("focused background", "focused", _ALONE, (False,)),
    ("curved background", "curved", _ALONE, (True,)),
]
_ABOUT_COLUMNS = ("fit_intercept", "always_include", "prior_weights")


@dataclass(frozen=True)
class Recipe:
    number: int
    name: str
    method: Method
    params: dict[str, Any]
    transform: View
    data: TrainingData
    settings: Settings
    views: Views | None  # shared by all the recipes; None if they are linear
    given: Ints | None = None  # candidates that are forced, once the view has been taken

    @property
    def selects(self) -> bool:
        return self.settings.hyper.max_size != 0

    @property
    def has_spread(self) -> bool:
        return self.method in ("posterior", "curved")

    def seen(self) -> Seen:
        """In its view, which has no guard yet unless it is curved."""
        assert self.views is not None
        compress, curved = self.transform == "compressed", self.method == "curved"
        return self.views.of(self.data, compress=compress, curved=curved)


def list_recipes(
    data: TrainingData,
    shared: dict[str, Any],
    *,
    linear: bool,
    param_grid: Any = None,
    labels: bool = False,
) -> tuple[list[Recipe], list[str]]:
    """The recipes, with those of one view side by side; and notes on any that had to go.

    `shared` has the settings of every member, unless its point of the grid says otherwise.
    """
    n_rows, n_candidates = int(np.count_nonzero(data.rows.weights)), len(data.candidates)
    models, notes = _BUILT_IN, []
    if param_grid is not None:
        models = [(_name(p), "posterior", p, (False, True)) for p in _grid(param_grid)]
    elif not ridge_term_fits(n_rows, n_candidates):
        models = [("sparse", "posterior", {}, (False, True))]
        models += [model for model in _BUILT_IN if model[1] in ("lasso", "curved")]
        notes.append(
            f"X is too large both ways ({n_rows} rows, {n_candidates} features) for the dense "
            "background, so the members that need it were left out."
        )
    elif not labels:
        # For numbers it gains nothing on the compressed view, beside the curved one.
        models = [(*model[:3], (False,)) if model[0] == "background" else model for model in models]
    if linear or not data.fit_intercept or not n_candidates:
        models = [model for model in models if model[1] != "curved"]

    plain: View = "linear" if linear else "guarded"
    shared_views = None if linear else Views(AsinhParameters.learn(data))
    compress = shared_views is not None and bool(
        shared_views.asinh_parameters.is_long[data.candidates].any()
    )
    recipes: list[Recipe] = []
    for compressed in (False, True)[: 1 + compress]:
        for name, method, params, views in models:
            if compressed in views or not compress:
                settings = Settings.of(shared | params)
                if settings.ridge_term and method != "curved":
                    check_ridge_term_size(n_rows, n_candidates)
                transform, own = "compressed" if compressed else plain, _own_data(data, params)
                recipes.append(
                    Recipe(
                        len(recipes), name, method, params, transform, own, settings, shared_views
                    )
                )
    return recipes, notes


def _grid(param_grid: Any) -> list[dict[str, Any]]:
    grid = list(ParameterGrid(param_grid))
    allowed = sorted({*DEFAULTS, *_ABOUT_COLUMNS} - {"n_jobs"})
    if unknown := sorted({name for params in grid for name in params} - set(allowed)):
        raise ValueError(f"param_grid has {unknown}, but may only vary {', '.join(allowed)}.")
    if not grid:
        raise ValueError("param_grid is an empty list. Pass None for the built-in members.")
    return grid


def _name(params: dict[str, Any]) -> str:
    shown = (f"{k}={value!r}" if np.isscalar(value) else f"{k}=..." for k, value in params.items())
    return ", ".join(shown) or "sparse"


def _own_data(data: TrainingData, params: dict[str, Any]) -> TrainingData:
    """The data, with what a point of the grid says about the columns."""
    changes = {name: params[name] for name in _ABOUT_COLUMNS if name in params}
    if not changes:
        return data
    own = TrainingData.from_options(data.X, data.y, data.rows, data.labels, **changes)
    fields = {"forced" if name == "always_include" else name for name in changes}
    return replace(data, **{field: getattr(own, field) for field in fields})
