"""The types of results."""

from typing import Any, NamedTuple

from sklearn.utils import Bunch

from ebpredict._numerics.arrays import Floats, Ints


class CredibleSet(NamedTuple):
    """A set of features that contains a selected one, with the given posterior probability."""

    indices: Ints
    names: list[Any]
    probability: float
    min_correlation: float  # the least absolute correlation between two of them


class Explanation(Bunch):
    """The result of `explain`. In a plain Bunch, `values` would be the method of a dict."""

    @property
    def values(self) -> Floats:
        return self["values"]
