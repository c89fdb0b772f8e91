"""An estimator's state for pickle: its parameters and public attributes, and its four records."""

from collections.abc import Callable
from typing import Any

from ebpredict._saving import earlier_formats
from ebpredict._saving.format import FORMAT, KINDS, RECORDS, State, read, write

_KINDS = KINDS | earlier_formats.KINDS
_NAMES = [f"_{record}" for record in RECORDS]


def encode(attributes: State) -> State:
    names = [name for name in _NAMES if name in attributes]
    parts = write([attributes[name] for name in names], _KINDS)
    return attributes | dict(zip(names, parts, strict=True)) | {"_format": FORMAT}


def decode(state: State, estimator: str) -> tuple[State, Callable[[Any], None]]:
    """Return the attributes of the public class named `estimator`, and a step to complete it."""
    if (found := state["_format"]) > FORMAT:
        raise ValueError(
            f"This model was saved in format {found} by a newer ebpredict; this version reads "
            f"formats up to {FORMAT}. Upgrade ebpredict to load it."
        )
    if found < FORMAT:
        return earlier_formats.convert(state, estimator)
    names, attributes = [name for name in _NAMES if name in state], dict(state)
    del attributes["_format"]
    records = read([state[name] for name in names], _KINDS)
    return attributes | dict(zip(names, records, strict=True)), lambda model: None
