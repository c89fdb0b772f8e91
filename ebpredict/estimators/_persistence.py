"""The pickled form of a model: arrays and built-ins under a format number.

No private class is named in a pickle, so modules can move. The keys are the field names of
`Mixture` and its parts: to rename or add one, raise FORMAT and migrate older states in `decode`.
"""

from typing import Any

from ebpredict._mixture.model import Background, LevelFits, Mixture
from ebpredict._model.design import Units

FORMAT = 1


def encode(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {**attributes, "_format": FORMAT}
    if (mixture := state.get("_mixture")) is not None:
        state["_mixture"] = {
            "units": dict(vars(mixture.units)),
            "groups": [
                _renamed(vars(level), "noise_variances", "variances") for level in mixture.levels
            ],
            "background": dict(vars(mixture.background)),
            "coef_spread": mixture.coef_spread,
        }
    return state


def _renamed(fields: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if name == old else name: value for name, value in fields.items()}


def decode(state: dict[str, Any]) -> dict[str, Any]:
    attributes = dict(state)
    found = attributes.pop("_format")
    if found > FORMAT:
        raise ValueError(
            f"This model was saved in format {found} by a newer ebpredict; this version reads "
            f"formats up to {FORMAT}. Upgrade ebpredict to load it."
        )
    if (plain := attributes.get("_mixture")) is not None:
        attributes["_mixture"] = Mixture(
            units=Units(**plain["units"]),
            levels=[
                LevelFits(**_renamed(level, "variances", "noise_variances"))
                for level in plain["groups"]
            ],
            background=Background(**plain["background"]),
            coef_spread=plain["coef_spread"],
        )
    return attributes
