"""What the Gaussian processes found, beside the learners that are additive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ebpredict._data.messages import labelled
from ebpredict._ensemble.final_fit import EnsembleFit
from ebpredict._ensemble.stacking import OutOfFold
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.arrays import Floats, Ints


def curve_findings(fits: Sequence[EnsembleFit]) -> list[str]:
    """Return sentences on the best process, given each response's fit."""
    task, parts = fits[0].task, [scored for fit in fits if (scored := fit.scored) is not None]
    is_additive = np.array([learner.is_additive for learner in task.learners])
    if not parts or is_additive.all():
        return []
    scored = OutOfFold.joining(parts)
    losses = scored.mean_squares(scored.errors)
    curved, additive = (
        scored.errors[:, np.where(side, losses, np.inf).argmin()]
        for side in (~is_additive, is_additive)
    )
    sentences = [
        "A Gaussian process, which finds curves and interactions, has "
        f"{error_ratio(scored, curved, additive, task.account.units)} times the squared error of "
        "the best additive learner."
    ]
    if len(turning := np.unique(np.concatenate([_turning(fit) for fit in fits]))):
        sentences.append(
            f"It finds a U or an interaction in {labelled('column', turning, task.data.labels)}, "
            "which an effect does not describe, so read explain()."
            + " The intraclass correlation counts curves as noise."
            * (task.data.rows.groups is not None)
        )
    return sentences


def error_ratio(scored: OutOfFold, errors: Floats, others: Floats, units: Ints) -> str:
    """Return the ratio of two mean squared errors with its interval, by the delta method."""
    both, owners = np.array([errors, others]), units[scored.rows]
    losses = (both / (np.abs(both).max() or 1.0)) ** 2 * scored.counts * scored.precisions
    totals = losses.sum(axis=1) + 1e-24
    pulls = np.bincount(owners, losses[0] / totals[0] - losses[1] / totals[1])
    # A row of a table of counts stands for several independent ones.
    copies = np.bincount(owners, scored.counts) / np.maximum(np.bincount(owners), 1)
    error = np.sqrt(np.sum(pulls**2 / np.maximum(copies, 1)))
    ratio, low, high = totals[0] / totals[1] * np.exp(np.array([0, -1.96, 1.96]) * error)
    return f"{ratio:.2f} (95% interval: {low:.2f} to {high:.2f})"


def with_curves(selection: Selection, fit: EnsembleFit, share: float = 1.0) -> Selection:
    """Add the columns that act through a U or a product, as likely as the processes.

    The ensemble has this `share` of the answer.
    """
    if not len(turning := _turning(fit)):
        return selection
    chance = share * fit.stack.weights @ [not learner.is_additive for learner in fit.task.learners]
    curved = replace(selection, sets=[np.union1d(held, turning) for held in selection.sets])
    return Selection.pooling([selection, curved], np.array([max(1 - chance, 0.0), chance]))


def _turning(fit: EnsembleFit) -> Ints:
    return np.concatenate([each.turning for each in fit.fits.values()])
