"""What `summary()` says if a Gaussian process clearly beats the learners that are additive."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ebpredict._data.messages import labelled
from ebpredict._ensemble.final_fit import EnsembleFit
from ebpredict._numerics.arrays import Floats, Ints, reciprocal

# The process must have less than this share of the error of the other learners, and of the mean.
_CURVED = 0.8
# A column leads if it has this share, and thrice an equal share.
_LEADING = 0.03


def curve_findings(fits: Sequence[EnsembleFit], table: dict[str, Any]) -> list[str]:
    """Return one sentence or none, given each response's fit and `cv_results_`."""
    first, errors = fits[0], 1 - table["r2"]
    curved = [k for k, own in enumerate(first.task.learners) if not own.is_additive]
    if not (fitted := [number for number in curved if number in first.fits]):
        return []
    best, rival = min(fitted, key=errors.__getitem__), np.delete(errors, curved).min(initial=1.0)
    if not errors[best] < _CURVED * rival:
        return []
    data = first.task.data
    relevances = np.array([own.fits[best].relevance for own in fits])
    leading = leading_columns(np.max(relevances.T * reciprocal(relevances.sum(axis=1)), axis=1))
    led = f", and looks most at {labelled('column', leading, data.labels)}" if len(leading) else ""
    grouped = " The intraclass correlation counts curves as noise." * (data.rows.groups is not None)
    return [
        "The signal has curves or interactions: a Gaussian process has "
        f"{1 - errors[best] / rival:.0%} less squared error than any additive learner{led}. The "
        "inclusion probabilities, the credible sets and the effects' intervals see only trends, so "
        f"read feature_importances_ and explain().{grouped}"
    ]


def leading_columns(shares: Floats) -> Ints:
    """Return the columns whose share stands out, the largest first."""
    count = np.sum(shares > max(_LEADING, 3 / len(shares)))
    return np.argsort(-shares.round(9), kind="stable")[:count]
