"""Several responses share transforms and decompositions, and each is fitted as if alone."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebpredict._data.rows.metadata import Rows
from ebpredict._data.training import TrainingData
from ebpredict._design import rotation
from ebpredict._ensemble.cross_validation import cross_validate
from ebpredict._ensemble.final_fit import EnsembleFit, assemble, refit
from ebpredict._ensemble.stacking import stack_allowing_sparse_truth
from ebpredict._ensemble.task import Seeds, Task
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.preparation import RowStructure
from tests.helpers import folds_of


def ensemble(X, responses, facts):
    n = len(X)
    rows = Rows(1.0 + np.arange(n) % 2, np.ones(n), np.arange(n) // 2)
    data = TrainingData.from_options(X, responses[0], rows, None, always_include=[4])
    folds = [
        (np.flatnonzero(rows.groups % 3 != k), np.flatnonzero(rows.groups % 3 == k))
        for k in range(3)
    ]
    task = replace(
        Task.of(folds_of(X, responses[0])._replace(data=data), {}, linear=False)[0],
        responses=responses,
        structure=facts,
    )
    seeds, quiet = Seeds.spawn(np.random.SeedSequence(0), task, 3), Progress(False)
    runs = cross_validate(task, folds, seeds, quiet)
    stacks = [stack_allowing_sparse_truth(run, task.learners) for run in runs]
    fits = refit(task, dict.fromkeys(range(len(task.learners)), 1.0), seeds, quiet)
    results = [EnsembleFit(task, *parts) for parts in zip(stacks, fits, runs, strict=True)]
    return results, assemble(results)


def three_responses(n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, rng.normal(3 * X[:, :3].T + X[:, 4]) * [[1], [100], [0.01]]


@pytest.mark.parametrize(
    ("n", "p", "facts"),
    [
        (60, 80, RowStructure()),
        (90, 8, RowStructure(None, 0.3)),
        (90, 60, RowStructure(np.arange(90) // 2)),
    ],
    ids=["wide", "tall with groups", "replicates"],
)
def test_each_response_is_fitted_as_it_would_be_alone(n, p, facts):
    X, responses = three_responses(n, p)
    results, together = ensemble(X, responses, facts)
    for number, y in enumerate(responses):
        (alone,), single = ensemble(X, y[None], facts)
        own = results[number].out_of_fold
        # All but the sampled learners are deterministic. The last one shares its kernel.
        exact = [1, 2, 3, -2]
        assert_allclose(
            own.errors[:, exact], alone.out_of_fold.errors[:, exact], atol=1e-6 * y.std()
        )
        assert_allclose(own.stds[:, exact], alone.out_of_fold.stds[:, exact], rtol=1e-6)
        spread = single.stds(X, None)[:, 0]
        assert_allclose(together.stds(X, None)[:, number], spread, rtol=0.15)
        assert np.std((together.means(X)[:, number] - single.means(X)[:, 0]) / spread) < 0.15


def test_more_responses_take_no_more_rotations(monkeypatch):
    calls, decompose = [], rotation.principal_axes
    monkeypatch.setattr(rotation, "principal_axes", lambda *a: calls.append(1) or decompose(*a))
    ensemble(*three_responses(60, 80), RowStructure())
    # Three transforms, for each of three folds and at most for all rows.
    assert 9 < len(calls) <= 12
