"""joblib's Dask backend, on a real cluster of two processes on loopback."""

import pytest
from distributed import Client, LocalCluster, get_task_stream
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from ebpredict.metrics import log_density_scorer
from tests.helpers import fit, fit_classes_cv, fit_cv, fit_survival

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def test_chains_of_one_fit(client, wide, wide_model):
    with parallel_config(backend="dask"), get_task_stream(client) as tasks:
        model = fit(*wide[:2], n_jobs=-1)
    assert any("run_stretch" in str(task["key"]) for task in tasks.data)
    assert_array_equal(model.coef_, wide_model.coef_)


def test_grid_search(client, wide, wide_model):
    search = GridSearchCV(wide_model, {"c": [1, 10]}, scoring=log_density_scorer, cv=3)
    with parallel_config(backend="dask"), get_task_stream(client) as tasks:
        remote = clone(search).set_params(n_jobs=-1).fit(*wide[:2])
    assert tasks.data
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (remote, search.fit(*wide[:2]))))


@pytest.mark.parametrize("n_jobs", [None, 1])
def test_one_job_stays_at_home(client, wide, n_jobs):
    with parallel_config(backend="dask"), get_task_stream(client) as tasks:
        fit(*wide[:2], n_jobs=n_jobs)
        fit_cv(*wide[:2], n_jobs=n_jobs)
    assert not tasks.data


def test_folds_of_an_ensemble(client, wide, wide_cv_model):
    with parallel_config(backend="dask"), get_task_stream(client) as tasks:
        remote = fit_cv(*wide[:2], n_jobs=-1)
    local = wide_cv_model
    assert any("fit_fold" in str(task["key"]) for task in tasks.data)
    assert_allclose(remote.cv_predictions_, local.cv_predictions_, atol=1e-9)
    assert_allclose(remote.predict_interval(wide[2]), local.predict_interval(wide[2]), atol=1e-9)


def test_folds_of_a_class_ensemble(client, three, class_ensemble):
    with parallel_config(backend="dask"), get_task_stream(client) as tasks:
        remote = fit_classes_cv(*three[:2], n_jobs=-1)
    assert any("fit_fold" in str(task["key"]) for task in tasks.data)
    assert_allclose(
        remote.predict_proba(three[2]), class_ensemble.predict_proba(three[2]), atol=1e-9
    )


def test_folds_of_a_survival_ensemble(client, lifetimes, survival):
    with parallel_config(backend="dask"), get_task_stream(client) as tasks:
        remote = fit_survival(lifetimes.X, lifetimes.y, n_jobs=-1)
    assert any("fit_fold" in str(task["key"]) for task in tasks.data)
    assert_allclose(remote.predict(lifetimes.X_new), survival.predict(lifetimes.X_new), atol=1e-9)
