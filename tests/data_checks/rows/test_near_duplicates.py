import warnings

import numpy as np
import pytest

from benchmarks.common import awkward
from ebpredict._data.rows.metadata import Rows
from ebpredict._data.rows.near_duplicates import warn_of_clustered_rows
from ebpredict._data.training import TrainingData
from tests.helpers import both_classifiers


def said(X, y):
    data = TrainingData.from_options(X, y, Rows(*np.ones((2, len(y)))), None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_clustered_rows(data, np.unique(X, axis=0, return_index=True)[1], "")
    return " ".join(str(warning.message) for warning in caught)


@both_classifiers
def test_samples_of_a_patient_point_to_groups(fit_any):
    case = awkward.patients(0, 0.0)
    with pytest.warns(UserWarning, match="clumps of one class.*groups="):
        fit_any(case.X[:80, :40], case.y[:80])


@both_classifiers
def test_interpolated_rows_point_to_class_weight(fit_any):
    case = awkward.filled_in(0)
    with pytest.warns(UserWarning, match="between two others.*class_weight"):
        fit_any(case.X[:, :20].astype(np.float32), case.y)


@pytest.mark.parametrize(("size", "noise"), [(2, 0.1), (4, 1.0), (12, 0.5)])
def test_clusters_of_any_size_and_tightness(size, noise):
    rng, owner = np.random.default_rng(0), np.repeat(np.arange(30), size)
    X = rng.normal(rng.normal(size=(30, 300))[owner], noise)
    assert "clumps" in said(X, owner % 3)
    # Batches that hold every class leak no label.
    assert said(X, np.arange(len(X)) % 2) == ""


def test_clusters_that_are_of_the_common_class_by_chance():
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(30)[rng.integers(30, size=150)], rng.normal(size=(150, 2))])
    assert said(X, rng.random(150) < 0.1) == ""


@pytest.mark.parametrize("kind", ["far apart", "low rank", "genotypes", "rare markers", "counts"])
@pytest.mark.parametrize("shape", [(24, 300), (200, 8), (200, 300)], ids=str)
def test_independent_rows_get_no_warning(kind, shape):
    rng, y = np.random.default_rng(0), np.arange(shape[0]) % 4
    X = {
        "far apart": rng.normal(10 * rng.normal(size=(4, shape[1]))[y]),
        "low rank": rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])),
        "genotypes": rng.binomial(2, 0.3, shape),
        "rare markers": rng.binomial(1, 0.03, shape),
        "counts": rng.poisson(np.exp(rng.normal(0, 2, shape))),
    }[kind]
    assert said(X, y) == ""
