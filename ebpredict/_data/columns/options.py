"""What the user says about columns: `always_include`, `prior_weights` and the like."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ebpredict._data.cells import check_numbers
from ebpredict._data.frames import row_labels
from ebpredict._data.messages import listed, shown, warn
from ebpredict._numerics.arrays import Floats, Ints

Labels = list[Any] | None


def check_categorical(categorical_features: Any, n_features: int, labels: Labels) -> Ints | None:
    """Return the ascending indices of the categorical columns, or None for "auto"."""
    if isinstance(categorical_features, str) and categorical_features == "auto":
        return None
    return check_columns("categorical_features", categorical_features, n_features, labels)


def check_columns(name: str, chosen: Any, n_features: int, labels: Labels) -> Ints:
    """Return the ascending indices of some columns, given labels, indices or a mask."""
    if chosen is None:
        return np.empty(0, dtype=np.int64)
    many = isinstance(chosen, Iterable) and not isinstance(chosen, str)
    keys = list(chosen) if many else [chosen]
    if isinstance(chosen, Mapping) and _is_mask(list(chosen.values())):
        keys = [key for key, forced in chosen.items() if forced]
    if _is_mask(keys):
        positions = _positions_of_series(name, chosen, n_features, labels)
        if positions is not None:
            return np.unique(positions[np.array(keys)])
        if len(keys) != n_features:
            raise ValueError(
                f"{name} is a mask of length {len(keys)}, but X has {n_features} features."
            )
        return np.flatnonzero(keys)
    indices = np.unique(_locate(name, keys, n_features, labels))
    if len(keys) == n_features > 2 and indices[-1] <= 1:
        raise ValueError(f"{name} looks like a mask of 0 and 1; pass it as booleans.")
    return indices


def check_items(features: Any, n_features: int, labels: list[Any]) -> tuple[list[Ints], np.ndarray]:
    """Return the positions in each of `features`, and which of them are credible sets."""
    if features is None:
        return list(np.arange(n_features)[:, None]), np.zeros(n_features, dtype=bool)

    def is_set(item: Any) -> bool:
        is_label = isinstance(item, str) or (
            isinstance(item, tuple) and not hasattr(item, "indices") and item in labels
        )
        return isinstance(item, Iterable) and not is_label

    items = list(features) if is_set(features) and not hasattr(features, "indices") else [features]
    if _is_mask(items):
        items = check_columns("features", features, n_features, labels).tolist()
    keys = [list(getattr(item, "indices", item)) if is_set(item) else [item] for item in items]
    places = _locate("features", [key for own in keys for key in own], n_features, labels)
    found = np.split(places, np.cumsum([len(own) for own in keys]))[:-1]
    if any(not 0 < len(own) == len(set(own)) for own in found):
        raise ValueError("features has a set that is empty, or that names a column twice.")
    return found, np.array([hasattr(item, "indices") for item in items], dtype=bool)


def check_strata(strata: Any, n_features: int, labels: Labels) -> Ints:
    """Return the position of the column that `strata` names, in an array that is empty for None."""
    is_label = isinstance(strata, tuple) and strata in (labels or ())
    if not (strata is None or np.isscalar(strata) or is_label):
        raise ValueError(
            "strata must be the label or the position of one column of X, not its values or a "
            "list. Add the strata to X as a column; for several factors, number their combinations."
        )
    return _locate("strata", [] if strata is None else [strata], n_features, labels)


def check_prior_weights(prior_weights: Any, n_features: int, labels: Labels) -> Floats:
    """Return one prior weight for each feature. If given by label, omitted features get 1."""
    name, weights = "prior_weights", np.ones(n_features)
    if prior_weights is None:
        return weights
    index = row_labels(prior_weights)
    named = index is not None and labels is None and any(isinstance(key, str) for key in index)
    positions: Ints | None
    if isinstance(prior_weights, Mapping) or named:
        positions = _locate(name, list(prior_weights.keys()), n_features, labels)
        prior_weights = [value for _, value in prior_weights.items()]
    else:
        positions = _positions_of_series(name, prior_weights, n_features, labels)
    positions = np.arange(n_features) if positions is None else positions
    weights[positions] = check_numbers(name, prior_weights, len(positions), "feature")
    _warn_of_scale(weights[weights > 0])
    return weights


def _warn_of_scale(weights: Floats) -> None:
    """Warn if the positive prior weights look like probabilities, or are all far from 1."""
    if len(weights) < 3:
        return
    total, mean = weights.sum(), weights.mean()
    if abs(total - 1) < 0.01 or (mean < 0.1 and weights.max() < 1) or weights.min() > 10:
        effect = "hides real signals" if mean < 1 else "lets false features in"
        warn(
            f"prior_weights sum to {total:.3g}, with a mean of {mean:.3g}. They are not "
            f"probabilities: each multiplies its feature's prior odds, so 1 is neutral, and this "
            f"scale {effect}. Rescale them to a mean of 1: prior_weights / prior_weights.mean()."
        )


def _is_mask(values: list[Any]) -> bool:
    return bool(values) and all(isinstance(value, bool | np.bool_) for value in values)


def _positions_of_series(name: str, values: Any, n_features: int, labels: Labels) -> Ints | None:
    """Return the column that each entry of a Series names, or None to read it by position."""
    if (index := row_labels(values)) is None or (keys := list(index)) == labels:
        return None
    positions = {label: position for position, label in enumerate(labels or ())}
    unknown = [key for key in keys if key not in positions]
    if not unknown:
        if len(set(keys)) < len(keys):
            raise ValueError(f"{name} cannot be matched to X by label, because labels repeat.")
        return np.array([positions[key] for key in keys], dtype=np.int64)
    unlabelled, matches_none = keys == list(range(n_features)), len(unknown) == len(keys)
    if unlabelled and matches_none:
        return None
    by_name = labels is not None and any(isinstance(key, str) for key in keys)
    if len(keys) != n_features or by_name or not (unlabelled or matches_none):
        raise ValueError(
            f"{name} names the {listed('column', unknown)}, which is not in X. Label it like "
            "the columns of X, or pass an array with one entry for each."
        )
    warn(
        f"{name} is a Series whose index does not match column labels of X, so it is read by "
        "position. Label both alike (in a Pipeline, call set_output(transform='pandas')), or "
        f"pass {name}.to_numpy() if the order is right."
    )
    return None


def _locate(name: str, keys: list[Any], n_features: int, labels: Labels) -> Ints:
    """Return the position of the column that each key names.

    An integer from -n_features to n_features - 1 is a position. Any other key is a label.
    """
    positions = {label: position for position, label in enumerate(labels or ())}

    def locate(key: Any) -> int:
        is_integer = isinstance(key, Integral) and not isinstance(key, bool)
        if is_integer and -n_features <= key < n_features:
            return int(key) % n_features
        if not isinstance(key, bool) and key.__hash__ and key in positions:
            return positions[key]
        if is_integer:
            raise ValueError(f"{name} has the index {key}, but X has {n_features} features.")
        if labels is not None:
            raise ValueError(f"{name} names the column {shown(key)}, which is not in X.")
        if isinstance(key, str):
            raise ValueError(
                f"{name} names the column {key!r}, but X has no column names. Pass a "
                "DataFrame (in a Pipeline, call set_output(transform='pandas')) or use indices."
            )
        raise ValueError(f"{name} takes column names or integer indices; got {key!r}.")

    found = [locate(key) for key in keys]
    pairs = zip(keys, found, strict=True)
    if ambiguous := [key for key, position in pairs if positions.get(key, position) != position]:
        warn(
            f"{name} has the {listed('integer', ambiguous)}, read as a position, although X has "
            "another column with that label. To go by label, pass a Series with those labels "
            "as its index, or give X string labels."
        )
    return np.array(found, dtype=np.int64)
