"""The number of workers, and the data and fits that several files share. Change none in place."""

import gc

import joblib
import matplotlib
import numpy as np
import pytest

from benchmarks.common import awkward
from ebpredict._model import confounding
from tests.helpers import (
    fit,
    fit_classes,
    fit_classes_cv,
    fit_cv,
    fit_survival,
    labelled_data,
    three_classes,
    wide_data,
)

matplotlib.use("Agg")

# Each worker imports, compiles and fits the fixtures anew, so more would gain little.
MAX_WORKERS = 4


def pytest_xdist_auto_num_workers(config):
    """Return the number for `-n auto`. One file or one core needs no worker but this process."""
    paths = {argument.partition("::")[0] for argument in config.args}
    if len(paths) == 1 and paths.pop().endswith(".py"):
        return 0
    cores = joblib.cpu_count()  # unlike xdist's own count, it respects a container's quota
    return min(cores, MAX_WORKERS) if cores > 1 else 0


def pytest_collection_finish():
    """Spare the garbage collector from scanning the imported libraries again and again."""
    gc.freeze()


@pytest.fixture
def unadjusted(monkeypatch):
    """No confounder is looked for, as the oracles know only the user's own forced columns."""
    monkeypatch.setattr(confounding, "_FEWEST_ROWS", np.inf)


@pytest.fixture(scope="session")
def wide():
    return wide_data()


@pytest.fixture(scope="session")
def wide_model(wide):
    return fit(*wide[:2])


@pytest.fixture(scope="session")
def wide_cv_model(wide):
    return fit_cv(*wide[:2])


@pytest.fixture(scope="session")
def ensemble(wide):
    """Many small effects on top of the large ones, so that several learners have weight."""
    X, y, *_ = wide
    return fit_cv(X, 0.3 * y + X[:, 3:].sum(axis=1) / 6 + X[:, 0] ** 2 / 2)


@pytest.fixture(scope="session")
def labelled():
    return labelled_data()


@pytest.fixture(scope="session")
def classifier(labelled):
    return fit_classes(*labelled[:2])


@pytest.fixture(scope="session")
def three():
    return three_classes()


@pytest.fixture(scope="session")
def class_ensemble(three):
    return fit_classes_cv(*three[:2])


@pytest.fixture(scope="session")
def lifetimes():
    return awkward.lifetimes(0, n=150, p=60, effect=1.0)


@pytest.fixture(scope="session")
def survival(lifetimes):
    return fit_survival(lifetimes.X, lifetimes.y)
