"""The pickled form of a model: arrays and built-ins under a format number.

No private class is named in a pickle, so modules can move. A part is saved as a dict of its
fields: to rename or add one, raise FORMAT and migrate older states in `decode`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ebpredict._inputs.ranges import Ranges
from ebpredict._mixture.blend import Blend, Member
from ebpredict._mixture.build import refitted
from ebpredict._mixture.model import Background, LevelFits, Mixture, RowNoise
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._model.design import Units
from ebpredict._model.views import ColumnView, CurvedView, TamedView

FORMAT = 2
# The names under which parts are saved. These never change, though the classes' may.
_PARTS: dict[str, Any] = {
    "mixture": Mixture,
    "level": LevelFits,
    "background": Background,
    "row noise": RowNoise,
    "units": Units,
    "ranges": Ranges,
    "blend": Blend,
    "probit draws": ProbitDraws,
    "member": Member,
    "column view": ColumnView,
    "curved view": CurvedView,
    "tamed view": TamedView,
}
_NAMES = {part: name for name, part in _PARTS.items()}


def encode(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {name: _pack(value) if name[0] == "_" else value for name, value in attributes.items()}
    return state | {"_format": FORMAT}


def decode(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    found = state.pop("_format")
    if found > FORMAT:
        raise ValueError(
            f"This model was saved in format {found} by a newer ebpredict; this version reads "
            f"formats up to {FORMAT}. Upgrade ebpredict to load it."
        )
    if found == 1:
        return _from_format_1(state)
    return {name: _unpack(value) if name[0] == "_" else value for name, value in state.items()}


def _pack(value: Any) -> Any:
    if isinstance(value, list):
        return [_pack(item) for item in value]
    if type(value) not in _NAMES:
        return value
    if isinstance(value, Mixture) and value.background.response.size:
        # These can be many times the size of the columns that they follow from.
        bare = [replace(level, coefs=np.empty(0), factors=np.empty(0)) for level in value.levels]
        value = replace(value, levels=bare)
    fields = {name: _pack(field) for name, field in vars(value).items()}
    return fields | {"_part": _NAMES[type(value)]}


def _unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item) for item in value]
    if not (isinstance(value, dict) and "_part" in value):
        return value
    fields = {name: _unpack(field) for name, field in value.items() if name != "_part"}
    part = _PARTS[value["_part"]](**fields)
    if isinstance(part, Mixture) and part.background.response.size:
        return replace(part, levels=[refitted(level, part.background) for level in part.levels])
    return part


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had the regressor alone, with no options for rows and no training ranges."""
    state = state | {"robust": False}
    if (plain := state.get("_mixture")) is None:
        return state
    levels = []
    for saved in plain["groups"]:
        fields = dict(saved, shared=np.zeros_like(saved["sizes"]))
        fields["noise_variances"] = fields.pop("variances")
        levels.append(LevelFits(**fields))
    units, background = Units(**plain["units"]), Background(**plain["background"])
    # The number of rows was not saved. Unless they were weighted, it is this.
    n_rows = round(state["diagnostics_"]["n_observations"])
    return state | {
        "_mixture": Mixture(units, levels, background, plain["coef_spread"]),
        "_ranges": None,
        "_other_labels": None,
        "group_share_": 0.0,
        "outlier_probabilities_": np.broadcast_to(0.0, n_rows),
    }
