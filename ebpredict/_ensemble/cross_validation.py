"""Every learner's out-of-fold predictions, from one pass through the folds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from joblib import delayed

from ebpredict._data.rows.assignment import Fold
from ebpredict._ensemble.predictors import SpreadPredictor, shared_features
from ebpredict._ensemble.stacking import OutOfFold, per_entry
from ebpredict._ensemble.task import Seeds, Task
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.progress import Progress
from ebpredict._numerics.weighted import column_moments
from ebpredict._numerics.workers import run_calls, workers


class _FoldResult(NamedTuple):
    """The first three have the shape (responses, test rows, learners)."""

    predictions: Floats
    stds: Floats
    n_sure: Floats
    outlier_probabilities: Floats  # of all the rows; 0 for the test rows


def cross_validate(
    task: Task, folds: Sequence[Fold], seeds: Seeds, progress: Progress
) -> list[OutOfFold]:
    """Return the out-of-fold predictions of each response. There must be at least one fold."""
    if task.transforms is not None:
        for learner in task.learners:
            learner.precompute(task.data, task.transforms)
    calls = (
        delayed(_fit_fold)(task, *fold, own) for fold, own in zip(folds, seeds.folds, strict=True)
    )
    results: list[_FoldResult] = []
    progress.show("folds", 0, len(folds))
    with workers(task.shared.get("n_jobs"), one_by_one=True) as pool:
        for result in run_calls(pool, calls):
            results.append(result)
            progress.show("folds", len(results), len(folds))

    trains, tests = zip(*folds, strict=True)
    rows, numbers = np.concatenate(tests), np.repeat(np.arange(len(folds)), list(map(len, tests)))
    # A row does not count if the folds that trained on it take it, on average, for an outlier.
    n_trained = np.bincount(np.concatenate(trains), minlength=len(task.data.y))
    is_inlier = sum(result.outlier_probabilities for result in results) <= 0.5 * n_trained
    icc, precisions = task.structure.icc, task.data.rows.relative_precisions
    return [
        OutOfFold(
            rows=rows,
            folds=numbers,
            observed=y[rows],
            predictions=np.vstack([result.predictions[response] for result in results]),
            stds=np.vstack([result.stds[response] for result in results]),
            n_sure=np.vstack([result.n_sure[response] for result in results]),
            counts=per_entry(task.account.observations * is_inlier, rows),
            population=per_entry(task.account.population * is_inlier, rows),
            precisions=(precisions / (1 - icc + icc * precisions))[rows],
        )
        for response, y in enumerate(task.responses)
    ]


def _fit_fold(
    task: Task, train: Ints, test: Ints, streams: Sequence[np.random.SeedSequence]
) -> _FoldResult:
    """Fit every learner with a short run on the training rows, and predict the test rows."""
    data = task.data
    weights = data.rows.weights * np.bincount(train, minlength=len(data.y))
    brief = [own.with_schedule(own.settings.schedule.brief()) for own in task.learners]
    # A row of precision 0 has no weight either, and is predicted like a typical one.
    precisions = data.rows.precisions[test]
    precisions = np.where(precisions > 0, precisions, data.rows.usual_precision)

    predictions, stds, n_sure = np.full((3, len(task.responses), len(test), len(brief)), np.nan)
    outliers, features = np.zeros(len(data.y)), shared_features(data.X[test])
    for number, response, fit in task.fit_learners(dict(enumerate(brief)), weights, streams):
        place, predictor = (response, slice(None), number), fit.predictor
        Z = features(predictor) if fit.features is None else fit.features[test]
        predictions[place], n_sure[place] = predictor.mean(Z), fit.n_sure
        outliers = np.maximum(outliers, fit.outlier_probabilities)
        if isinstance(predictor, SpreadPredictor):
            stds[place] = predictor.std(Z, precisions)
    for y, own in zip(task.responses, stds, strict=True):
        if np.ptp(y[weights > 0]) == 0 < np.ptp(y[data.rows.present]):
            # A fold that saw one value of y knows nothing of the noise, so it takes y's spread.
            own[~np.isnan(own)] = column_moments(y[:, None], data.rows.weights)[1].item()
    return _FoldResult(predictions, stds, n_sure, outliers)
