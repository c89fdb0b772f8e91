"""Checks on class labels and on `class_weight`."""

from collections.abc import Mapping, Set
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite, check_consistent_length, column_or_1d

from ebpredict._data.cells import is_missing
from ebpredict._data.frames import declared_order, named_rows
from ebpredict._data.messages import listed, shown, warn
from ebpredict._data.targets.numbers import check_given, refuse_several
from ebpredict._numerics.arrays import Floats, Ints

# With more labels than this, and under two rows for each, y is a measurement or an identifier.
_MOST_THIN_CLASSES = 10


def check_classes(y: Any, X: Any, weights: Floats) -> tuple[np.ndarray, Ints]:
    """Return the sorted classes that have positive weight, and each row's index among them.

    A row of zero weight gets the index 0, whatever its label.
    """
    check_given(y, X)
    if isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1:
        # numpy would turn the others, NaN among them, into strings.
        y = np.array(y, dtype=object)
    refuse_several(y, "MultiOutputClassifier")
    labels = column_or_1d(y, warn=True)
    check_consistent_length(X, labels)
    if labels.dtype.kind in "OMmf" and any(missing := list(map(is_missing, labels))):
        row = named_rows([missing.index(True)], y)
        raise ValueError(f"y has a missing label in {row}. Drop that row.")
    assert_all_finite(labels, input_name="y")
    present, codes = weights > 0, np.zeros(len(labels), dtype=np.int64)
    try:
        classes, codes[present] = np.unique(labels[present], return_inverse=True)
    except TypeError as error:
        raise ValueError(
            f"Unknown label type: y mixes types that cannot be sorted. {error}"
        ) from error
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {shown(classes[0])}, among the rows with a weight "
            "above 0. A classifier needs rows of two classes."
        )
    fractions = len(classes) > 2 and any(
        isinstance(c, float | np.floating) and c % 1 for c in classes
    )
    if fractions or len(classes) > max(_MOST_THIN_CLASSES, present.sum() / 2):
        raise ValueError(
            f"Unknown label type: y looks continuous, with {len(classes)} distinct values in "
            f"{present.sum()} rows. For a number, use EmpiricalBayesRegressorCV. Classes need "
            "several rows each, and labels such as strings or whole numbers."
        )
    return classes, codes


def check_order(ordered: Any, y: Any, classes: np.ndarray, *, linear: bool) -> Ints | None:
    """Return each class's place in their order, or None if there is none to use."""
    is_auto, order = isinstance(ordered, str) and ordered == "auto", declared_order(y)
    if isinstance(ordered, bool | np.bool_):
        if ordered and order is None and len(classes) > 2 and isinstance(classes[0], str):
            warn(
                f"ordered=True takes the {listed('label', classes)} in alphabetical order. If "
                "that is not their order, pass it as a list."
            )
        order = (order or list(classes)) if ordered else None
    elif not is_auto:
        if isinstance(ordered, str | Set | Mapping) or not np.iterable(ordered):
            raise ValueError(
                f"ordered must be 'auto', True, False or a list of labels; got {ordered!r}."
            )
        order = list(ordered)
        if len(set(order)) < len(order):
            raise ValueError(f"ordered must list each label once; got {order}.")
    if order is not None and (left_out := [label for label in classes if label not in order]):
        raise ValueError(f"ordered lacks the {listed('label', left_out)} of y.")
    if order is None or len(classes) == 2 or (linear and is_auto):
        return None
    if linear:
        raise ValueError(
            "The scores of ordered classes are not linear in X. Set ordered=False, or linear=False."
        )
    return np.argsort(np.argsort([order.index(label) for label in classes]))


def check_class_weight(class_weight: Any, classes: np.ndarray, totals: Floats) -> Floats:
    """Return the log of each class's multiplier. `totals` holds the classes' sample weights."""
    if class_weight is None:
        return np.zeros(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        return -np.log(totals)
    if not isinstance(class_weight, Mapping):
        raise ValueError(
            f"class_weight must be None, 'balanced' or a dict by label; got {class_weight!r}."
        )
    labels = list(classes)
    unknown = [label for label in class_weight if label not in labels]
    # An unknown key may be a class that these rows lack, as in a fold. That is allowed if every
    # class that is present has a key.
    if unknown and any(label not in class_weight for label in labels):
        raise ValueError(
            f"class_weight has the {listed('key', unknown)}, but y has the "
            f"{listed('label', classes)}."
        )
    factors = [class_weight.get(label, 1.0) for label in labels]
    for label, factor in zip(labels, factors, strict=True):
        if not (isinstance(factor, Real) and 0 < float(factor) < np.inf):
            raise ValueError(
                f"class_weight must be a number above 0 for each class; {shown(label)} has "
                f"{factor!r}. To leave a class out, drop its rows."
            )
    return np.log(np.array(factors, dtype=np.float64))


def find_class(label: Any, classes: np.ndarray) -> int:
    labels = list(classes)
    if isinstance(label, np.ndarray) or label not in labels:
        raise ValueError(f"label is {shown(label)}, but fit saw the {listed('label', classes)}.")
    return labels.index(label)
