"""The types of results."""

from typing import Any, NamedTuple

from ebpredict._numerics.arrays import Ints


class CredibleSet(NamedTuple):
    """A set of features that contains a selected one, with the given posterior probability."""

    indices: Ints
    names: list[Any]
    probability: float
    min_correlation: float  # the least absolute correlation between two of them
