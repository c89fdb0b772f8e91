"""The pickled form of a model: arrays and built-ins under a format number.

No private class is named in a pickle, so modules can move. The keys are the field names of
`Mixture` and its parts: to rename or add one, raise FORMAT and migrate older states in `decode`.
"""

from typing import Any

from ebpredict._design import Units
from ebpredict._mixture.model import Background, Group, Mixture

FORMAT = 1


def encode(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {**attributes, "_format": FORMAT}
    if (mixture := state.get("_mixture")) is not None:
        state["_mixture"] = {
            "units": dict(vars(mixture.units)),
            "groups": [dict(vars(group)) for group in mixture.groups],
            "background": dict(vars(mixture.background)),
            "coef_spread": mixture.coef_spread,
        }
    return state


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
            groups=[Group(**group) for group in plain["groups"]],
            background=Background(**plain["background"]),
            coef_spread=plain["coef_spread"],
        )
    return attributes
