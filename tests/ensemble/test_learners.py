"""A new learner is one class and one line in the catalogue, and then serves every outcome."""

import ast
from dataclasses import dataclass
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor

from ebpredict import _ensemble
from ebpredict._ensemble.learners import catalogue
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import Predictor
from tests.helpers import coverage, fit_classes_cv, fit_cv, fit_survival

NAME, N_ROWS = "nearest neighbours", 200


@dataclass(frozen=True)
class NeighbourPredictor(Predictor):
    neighbours: KNeighborsRegressor

    def mean(self, Z):
        return self.neighbours.predict(Z[:, :2])


class NearestNeighbours(Learner):
    """A toy: the mean response of the five training rows nearest in the first two columns."""

    def fit(self, rows, seeds):
        trained = rows.inlier_weights > 0
        for y in rows.responses:
            neighbours = KNeighborsRegressor(5).fit(rows.data.X[trained, :2], y[trained])
            yield LearnerFit(NeighbourPredictor(None, neighbours))


def add_the_toy(monkeypatch):
    usual, line = catalogue._built_in, catalogue._Entry(NearestNeighbours, NAME, {})
    monkeypatch.setattr(catalogue, "_built_in", lambda **options: [*usual(**options), line])


def row_of_the_toy(model):
    place = list(model.cv_results_["model"]).index(NAME)
    return {column: values[place] for column, values in model.cv_results_.items()}


@pytest.fixture(scope="module")
def waves():
    """No line fits this truth, and 18 idle columns hide it from the Gaussian process."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(N_ROWS + 500, 20))
    y = rng.normal(np.sin(np.pi * X[:, 0]) * np.sin(np.pi * X[:, 1]), 0.1)
    return X[:N_ROWS], y[:N_ROWS], X[N_ROWS:], y[N_ROWS:]


def test_it_is_cross_validated_on_the_folds_of_the_ensemble(waves, monkeypatch):
    X, y, *_ = waves
    add_the_toy(monkeypatch)
    errors = y - cross_val_predict(KNeighborsRegressor(5), X[:, :2], y, cv=KFold(4))
    row = row_of_the_toy(fit_cv(X, y, cv=KFold(4)))
    assert row["mean_squared_error"] == pytest.approx(np.mean(errors**2))


def test_it_gets_weight_and_improves_the_regressor(waves, monkeypatch):
    X, y, X_new, y_new = waves
    without = fit_cv(X, y)
    add_the_toy(monkeypatch)
    model = fit_cv(X, y)
    assert row_of_the_toy(model)["weight"] > 0.8
    assert r2_score(y_new, without.predict(X_new)) < 0.2
    assert r2_score(y_new, model.predict(X_new)) > 0.7
    # The toy has no spread of its own, but calibration narrows that of the other learners.
    widths = [np.diff(own.predict_interval(X_new)).mean() for own in (model, without)]
    assert widths[0] < 0.7 * widths[1]
    assert coverage(model, X_new, y_new) > 0.92
    assert NAME in model.cv_results_["model"]


def test_it_serves_the_classifier(waves, monkeypatch):
    X, y, X_new, y_new = waves
    add_the_toy(monkeypatch)
    model = fit_classes_cv(X, y > 0)
    assert row_of_the_toy(model)["weight"] > 0.5
    assert model.score(X_new, y_new > 0) > 0.75
    assert_allclose(model.predict_proba(X_new).sum(axis=1), 1)


def test_it_serves_survival(waves, monkeypatch):
    X, y, X_new, y_new = waves
    add_the_toy(monkeypatch)
    model = fit_survival(X, np.column_stack([np.exp(np.minimum(y, 0.6)), y < 0.6]))
    assert row_of_the_toy(model)["weight"] > 0.5
    assert np.corrcoef(model.predict_survival(X_new, [1])[:, 0], y_new)[0, 1] > 0.7


def imported_names(path):
    """Yield the full dotted name of everything that a module of `_ensemble` imports."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), _ensemble.__name__)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_cross_validation_and_stacking_import_no_concrete_learner():
    folder, prefix = Path(_ensemble.__file__).parent, f"{_ensemble.__name__}.learners."
    found = {
        name.removeprefix(prefix)
        for path in folder.rglob("*.py")
        if not path.is_relative_to(folder / "learners")
        for name in imported_names(path)
        if name.startswith(prefix)
    }
    assert {name.partition(".")[0] for name in found} == {"base", "catalogue"}
    # The catalogue imports every learner, so it must not be used as a way to reach one.
    assert not {f"catalogue.{kind.__name__}" for kind in Learner.__subclasses__()} & found
