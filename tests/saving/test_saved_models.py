"""Saved models. The files in tests/data stand for users' own: never regenerate them."""

import inspect
import pickle
import pickletools
import re
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV

import ebpredict
from ebpredict import EmpiricalBayesRegressor, EmpiricalBayesRegressorCV
from ebpredict.metrics import log_density_scorer, make_interval_scorer
from tests.helpers import fit, fit_classes_cv, wide_data
from tests.saving.test_no_rows import arrays_in

DATA = Path(__file__).parents[1] / "data"
SAVED = ["1_sparse", "1_background", "2_rows", "2_blend", "2_linear_blend", "2_classifier"]
SAVED += [
    "3_rows",
    "3_blend",
    "3_count_blend",
    "3_classifier",
    "3_class_blend",
    "3_linear_class_blend",
    "3_survival",
    "4_blend",
    "4_class_blend",
]
EXPLAINED = ["5_rows", "5_classifier", "5_blend", "5_mixed_blend", "5_large_blend"]
EXPLAINED += ["5_ordered_blend", "5_strata"]

# scikit-learn warns of any pickle from another version of itself.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def answers(model, X):
    found = {"inclusion": model.inclusion_probabilities_}
    if hasattr(model, "coef_interval"):
        found["coef_interval"] = model.coef_interval()
    if hasattr(model, "cv_interval"):
        found["cv_interval"] = model.cv_interval()
    if hasattr(model, "predict_set"):
        found["sets"] = model.predict_set(X)
    if hasattr(model, "predict_survival"):
        ends = model.predict_survival_interval(X, [0.5, 2])
        return found | {"mean": model.predict_survival(X, [0.5, 2]), "ends": ends}
    if is_classifier(model):
        return found | {"mean": model.predict_proba(X), "ends": model.predict_proba_interval(X)}
    return found | {"std": model.predict(X, return_std=True), "interval": model.predict_interval(X)}


def explanations(model, X):
    label = {"label": model.classes_[-1]} if is_classifier(model) else {}
    effect = model.effects(X, [0, 1, 2], **label)["effect"]
    return {"effect": effect, "contributions": model.explain(X).values[:, :12]}


@pytest.mark.parametrize("name", EXPLAINED)
def test_saved_models_give_their_explanations(name):
    model = pickle.loads((DATA / f"format{name}.pickle").read_bytes())
    with np.load(DATA / f"format{name}.npz") as saved:
        found = explanations(model, saved["X"])
        assert_allclose(found["contributions"], saved["contributions"], atol=1e-6)
        # A curve's step beyond the training range is now taken as it is.
        assert_allclose(found["effect"], saved["effect"], atol=0.05 * np.abs(saved["effect"]).max())


@pytest.mark.parametrize("name", EXPLAINED)
def test_saved_models_fill_gaps_and_rank_features_as_they_did(name):
    """Release 0.4.0 worked these out from a model's training rows, when they were first needed."""
    model = pickle.loads(pickle.dumps(pickle.loads((DATA / f"format{name}.pickle").read_bytes())))
    X, saved = (
        dict(np.load(DATA / f"format{name}.npz"))["X"],
        dict(np.load(DATA / "format5_gaps.npz")),
    )
    X = X.astype(float)
    X[::2, 0] = X[::3, 1] = np.nan
    found = answers(model, X) | {"importances": getattr(model, "feature_importances_", None)}
    keys = [key for key in found if f"{name} {key}" in saved]
    assert len(keys) >= 2
    for key in keys:
        assert_allclose(found[key], saved[f"{name} {key}"], atol=1e-6)


@pytest.mark.parametrize("name", ["2_blend", "2_classifier", "5_blend", "5_large_blend"])
def test_saved_models_draw_from_their_own_distribution(name):
    model = pickle.loads((DATA / f"format{name}.pickle").read_bytes())
    X = dict(np.load(DATA / f"format{name}.npz"))["X"][:4]
    draws = model.sample_predictive(X, 20_000, 0)
    if is_classifier(model):
        assert_allclose(
            np.mean(draws == model.classes_[1], 1), model.predict_proba(X)[:, 1], atol=0.015
        )
    else:
        lower, upper = model.predict_interval(X, 0.8).T[..., None]
        assert_allclose(np.mean((lower <= draws) & (draws <= upper), 1), 0.8, atol=0.015)


def test_a_model_from_before_tables_refuses_gaps():
    model = pickle.loads(pickle.dumps(pickle.loads((DATA / "format4_blend.pickle").read_bytes())))
    with pytest.raises(ValueError, match="keeps nothing to fill it from"):
        model.predict(np.full((1, model.n_features_in_), np.nan))


def test_old_rows_that_do_not_give_the_learners_are_refused(monkeypatch):
    states = []
    with monkeypatch.context() as patch:
        patch.setattr(EmpiricalBayesRegressorCV, "__setstate__", lambda _, s: states.append(s))
        pickle.loads((DATA / "format5_large_blend.pickle").read_bytes())
    X = states[0]["_rows"]["X"]
    X[:20] = X[:20, ::-1] * 3
    with pytest.raises(ValueError, match="saved model is damaged"):
        EmpiricalBayesRegressorCV().__setstate__(states[0])


@pytest.mark.parametrize("name", SAVED + EXPLAINED)
def test_saved_models_give_their_answers(name):
    model = pickle.loads((DATA / f"format{name}.pickle").read_bytes())
    saved = dict(np.load(DATA / f"format{name}.npz"))
    for loaded in (model, pickle.loads(pickle.dumps(model))):
        for key, value in answers(loaded, saved["X"]).items():
            assert_allclose(value, saved[key], atol=1e-6)
    assert model.get_params().keys() == type(model)().get_params().keys()
    assert "inclusion" in model.summary()
    certain = np.flatnonzero(model.inclusion_probabilities_ >= 0.99)
    held = [index for found in model.credible_sets(saved["X"]) for index in found.indices]
    forced = model.always_include or []
    assert set(certain) - set(forced) <= set(held) - set(forced) == set(held)


def test_a_search_saved_in_format_1_scores_and_refits(wide):
    search = pickle.loads((DATA / "format1_search.pickle").read_bytes())
    with np.load(DATA / "format1_search.npz") as saved:
        X, y = saved["X"], saved["y"]
        for name in ("density", "interval", "coverage"):
            assert search.scoring[name](search, X, y) == pytest.approx(saved[name], abs=1e-6)
    assert np.isfinite(clone(search).fit(*wide[:2]).cv_results_["mean_test_density"]).all()


@pytest.fixture(
    params=["sparse", "ridge_term", "ensemble", "classifier", "class_ensemble", "survival"]
)
def fitted(request, wide, labelled):
    if request.param not in ("sparse", "ridge_term"):
        model = request.getfixturevalue(request.param)
        return model, (labelled if is_classifier(model) else wide)[2][:, : model.n_features_in_]
    options = {"always_include": [9], "n_draws": 400, "robust": True}
    return fit(*wide[:2], dense_background=request.param == "ridge_term", **options), wide[2]


def test_memory_mapped_round_trip(fitted, tmp_path):
    model, X = fitted
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    np.testing.assert_equal(answers(loaded, X), answers(model, X))
    assert_array_equal(loaded.sample_predictive(X, 5, 0), model.sample_predictive(X, 5, 0))
    assert loaded.summary() == model.summary()


def test_pickles_name_public_paths_only(fitted):
    scoring = {"density": log_density_scorer, "interval": make_interval_scorer()}
    saved = [fitted[0], GridSearchCV(fitted[0], {}, scoring=scoring), ebpredict.predict_interval]
    operations = pickletools.genops(pickle.dumps(saved, protocol=2))
    named = {argument for code, argument, _ in operations if code.name == "GLOBAL"}
    ours = [name for name in named if name.startswith("ebpredict")]
    assert len(ours) == 4
    assert not [name for name in ours if "._" in name or " _" in name]


@pytest.mark.parametrize("name", ebpredict.__all__)
def test_public_names_show_their_source(name):
    source = inspect.getsource(getattr(ebpredict, name))
    assert re.search(rf"^(def|class) {name}\b", source, re.MULTILINE) or inspect.ismodule(
        getattr(ebpredict, name)
    )


def test_loading_recomputes_nothing(fitted):
    saved = pickle.loads(pickle.dumps(fitted[0].__getstate__()))
    loaded = type(fitted[0])()
    loaded.__setstate__(saved)
    given = {array.tobytes() for _, array in arrays_in(saved)}
    assert [path for path, array in arrays_in(loaded) if array.tobytes() not in given] == []


def test_newer_format_is_refused(wide_model):
    state = wide_model.__getstate__() | {"_format": 99}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade ebpredict"):
        EmpiricalBayesRegressor().__setstate__(state)


def test_model_does_not_keep_the_training_data():
    X, y, *_ = wide_data(n=300, p=3000)
    assert len(pickle.dumps(fit(X, y, dense_background=False))) < X.nbytes / 20
    # The ridge term adds some numbers for each column.
    assert len(pickle.dumps(fit(X, y))) < X.nbytes / 10


@pytest.mark.parametrize(
    "name", ["predict_interval", "predict_quantiles", "sample_predictive", "log_predictive_density"]
)
def test_functions_saved_in_format_1(name):
    assert pickle.loads(f"cebpredict._wrappers\n{name}\n.".encode()) is getattr(ebpredict, name)


@pytest.mark.slow
def test_the_classes_of_an_ensemble_share_what_they_keep_of_the_rows():
    X, y = np.random.default_rng(0).normal(size=(100, 8000)), np.arange(100) % 5
    two, five = (pickle.dumps(fit_classes_cv(X, labels, cv=2)) for labels in (y % 2, y))
    # Four more posteriors add their draws, and not one copy of the rows.
    assert len(five) - len(two) < X.nbytes
    assert len({id(d.scaling.scales) for d in pickle.loads(five)._components.probits}) == 1
