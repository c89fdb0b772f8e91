"""Effects and contributions, against brute force on the model and against simulated truths."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_selection import RFE, SelectFromModel

from ebpredict import EmpiricalBayesRegressorCV
from tests.helpers import fit, fit_classes, fit_classes_cv, fit_cv, fit_survival
from tests.saving.test_saved_models import DATA

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(160, 12))).add_prefix("x")
TABLE["x1"], TABLE["x2"] = 3.0 * (TABLE["x1"] > 0), np.exp(TABLE["x2"])
TABLE["site"] = RNG.choice(["a", "b", "c"], 160)
LATENT = 1.5 * TABLE["x0"] - 0.6 * TABLE["x1"] + np.log(TABLE["x2"]) + 2 * (TABLE["site"] == "c")
LATENT = LATENT.to_numpy() + RNG.normal(size=160)
GAPPY = TABLE.mask(RNG.random(TABLE.shape) < 0.05)
TIMES = np.c_[np.exp(-LATENT), RNG.random(160) < 0.8]
FITS = {
    "regressor": lambda X, **k: fit(X, LATENT, dense_background=True, always_include=["x3"]),
    "regressor CV": lambda X, **k: fit_cv(X, LATENT, **k),
    "counts": lambda X, **k: fit_cv(X, np.floor(np.exp(LATENT / 2)), response_scale="count", **k),
    "classifier": lambda X, **k: fit_classes(X, LATENT > 0, **k),
    "classifier CV": lambda X, **k: fit_classes_cv(X, LATENT > 0, class_weight={True: 3}, **k),
    "three classes": lambda X, **k: fit_classes_cv(X, np.digitize(LATENT, [-1, 1]), **k),
    "survival": lambda X, **k: fit_survival(X, TIMES, always_include=["x0"], **k),
}
pytestmark = pytest.mark.filterwarnings("ignore:X has values far beyond")


def score(model, X):
    return model.decision_function(X) if hasattr(model, "classes_") else model.predict(X)


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return FITS[request.param](TABLE)


def test_contributions_add_up_from_one_base(model):
    new = pd.concat([GAPPY[:30], GAPPY[:1].map(lambda _: np.nan)])
    found, scores = model.explain(new), score(model, new)
    assert_allclose(found.base_values + found.values.sum(axis=1), scores, atol=1e-9)
    assert_allclose(np.ptp(found.base_values[:30], axis=0), 0, atol=1e-9)
    assert_allclose(model.explain(new[4:5]).values[0], found.values[4], atol=1e-9)
    assert found.feature_names == list(TABLE)
    assert found.data[0, -1] == new["site"].iloc[0]


def test_effects_are_the_mean_change_in_the_score(model):
    """Those of classes and counts hold each row's own uncertainty fixed, so agree only roughly."""
    label = {"label": 2} if len(getattr(model, "classes_", ())) > 2 else {}

    is_straight = (
        not hasattr(model, "classes_") and getattr(model, "response_scale_", "") != "count"
    )
    up = {name: TABLE[name] + TABLE[name].std(ddof=0) for name in ("x0", "x2")}
    # A step that leaves the training range is tested with the Gaussian process.
    leaves = (up["x0"] > TABLE["x0"].max()) | (up["x2"] > TABLE["x2"].max())
    rows = TABLE[~leaves] if is_straight else TABLE

    def change(low, high):
        found = np.mean(score(model, rows.assign(**high)) - score(model, rows.assign(**low)), 0)
        return found[2] if label else found

    expected = [
        change({}, {"x0": up["x0"]}),
        change({"x1": 0.0}, {"x1": 3.0}),
        change({}, {"x2": up["x2"]}),
        change({"site": "a"}, {"site": "c"}),
    ]
    found = pd.DataFrame(model.effects(rows, **label)).set_index("feature")
    effects = found["effect"]
    own = [*effects[["x0", "x1", "x2"]], effects["site=c"] - effects["site=a"]]
    assert_allclose(own, expected, rtol=1e-6 if is_straight else 0.12)
    assert len(found) == 15
    assert (found["lower"] <= effects).all()
    assert (effects <= found["upper"]).all()
    assert found.loc["x0", "lower"] > 0 > found.loc["x1", "upper"]
    chosen = model.effects(rows, ["x7", 0], **label)
    assert_allclose(chosen["upper"], found.loc[["x7", "x0"], "upper"])


@pytest.mark.slow
def test_a_saved_model_explains_alike(model):
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.explain(TABLE[:5]).values, model.explain(TABLE[:5]).values, atol=1e-9)
    assert loaded.summary() == model.summary()


@pytest.mark.parametrize("name", FITS)
def test_the_summary_puts_signed_sets_first(name):
    # Among a dozen columns, the ridge term explains the classes nearly as well as the signals do.
    X = TABLE.join(pd.DataFrame(np.random.default_rng(1).normal(size=(160, 40))).add_prefix("z"))
    model = FITS[name](X)
    text = model.summary()
    assert (
        text.index("credible set ")
        < text.index("  inclusion")
        < (text + "\nlearner").index("\nlearner")
    )
    if not hasattr(model, "class_inclusion_probabilities_"):
        (own,) = (found for found in model.credible_sets(X) if found.names == ["x1"])
        line = next(line.split() for line in text.splitlines() if line.startswith("x1 "))
        expected = [values[0] for values in model.effects(X, own).values()][1:]
        assert_allclose(np.array(line[1:], dtype=float), expected, rtol=2e-3)
    for forced in model.always_include or ():
        assert [forced, "forced"] in [line.split()[:2] for line in text.splitlines()]


@pytest.mark.parametrize("name", [name for name in FITS if name != "counts"])
def test_a_linear_models_contributions_are_its_terms(name):
    X = TABLE.drop(columns="site")
    model = FITS[name](X, linear=True)
    terms = (X - X.mean()).to_numpy()[..., None] * np.atleast_2d(model.coef_).T
    assert_allclose(model.explain(X).values.reshape(terms.shape), terms, atol=1e-9)


def test_training_gaps_groups_weights_and_strata():
    X = GAPPY.assign(centre=np.resize(["u", "v"], 160))
    weights = np.random.default_rng(1).uniform(1, 3, 160)
    model = fit_survival(X, TIMES, weights, groups=np.arange(160) // 4, strata="centre")
    found = model.explain(X)
    assert_allclose(found.base_values + found.values.sum(axis=1), model.predict(X), atol=1e-9)
    assert not found.values[:, -1].any()
    effects = pd.Series(*(model.effects(X)[key] for key in ("effect", "feature")))
    # x1 still has two values, although its gaps are filled with others.
    assert effects["x1"] / effects["x0"] == pytest.approx(-1.8 / 1.5, rel=0.3)
    assert set(np.argsort(-model.feature_importances_)[:4]) == {0, 1, 2, 12}


@pytest.mark.parametrize("options", [{}, {"dense_background": True}])
def test_a_plain_regressors_effects_are_its_coefficients(wide, options):
    X, y = wide[:2]
    model = fit(X, y, always_include=[5], **options)
    found, sds = model.effects(X, coverage=0.8), X.std(axis=0)
    assert_allclose(found["effect"], model.coef_ * sds, atol=1e-12)
    ends = model.coef_interval(0.8) * sds[:, None]
    ends = np.sort(np.c_[ends, found["effect"]])[:, [0, 2]]
    # A column that is seldom selected gets the ridge term's interval.
    assert_allclose(np.c_[found["lower"], found["upper"]], ends, atol=0.02)
    assert_allclose(found["lower"][[0, 5]], ends[[0, 5], 0])
    assert_array_equal(found["inclusion_probability"], model.inclusion_probabilities_)


@pytest.mark.parametrize("fit_any", [fit, fit_cv])
def test_a_set_has_the_effect_that_no_member_can_claim(fit_any):
    held = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(80, 30))
        X[:, 1:5] = (X[:, [0]] + 0.03 * X[:, 1:5]) * [1, -2, 10, -1]
        model = fit_any(X, X[:, 0] + rng.normal(size=80))
        (own,) = (found for found in model.credible_sets(X) if found.indices[0] < 5)
        alone, together = model.effects(X, range(5)), model.effects(X, [own])
        truth = X[:, 0].std() * np.sign([1, 1, -2, 10, -1][own.indices[0]])
        assert np.sum(alone["lower"] * alone["upper"] > 0) <= 1
        assert together["lower"] * np.sign(truth) > 0.4 < together["upper"] * np.sign(truth)
        assert together["inclusion_probability"] == pytest.approx(own.probability)
        held.append(together["lower"][0] < truth < together["upper"][0])
    assert sum(held) >= 8


def test_a_curve_with_an_interaction_gets_its_shapley_values():
    def truth(X):
        return X[..., 0] ** 2 + 1.5 * X[..., 1] * X[..., 2] + np.sin(1.5 * X[..., 3])

    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    shapley = np.zeros((60, 4))
    for known in map(np.array, itertools.product([False, True], repeat=4)):
        worth, size = truth(np.where(known, X[:60, None], X)).mean(axis=1), known.sum()
        shares = [1 / (4 * math.comb(3, k)) if 0 <= k <= 3 else 0 for k in (size - 1, size)]
        shapley += np.outer(worth, np.where(known, shares[0], -shares[1]))
    found = fit_cv(X, truth(X) + 0.2 * rng.normal(size=300)).explain(X[:60]).values
    assert np.corrcoef(found.ravel(), shapley.ravel())[0, 1] > 0.95


@pytest.mark.filterwarnings("ignore:X is unlike")
def test_the_process_has_the_same_effects_among_many_columns():
    """With many columns, its changes come from a Taylor series."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2)) @ rng.normal(size=(2, 200)) + 0.1 * rng.normal(size=(150, 200))
    model = fit_cv(X, np.sin(X[:, 0]) * X[:, 1] + 0.1 * rng.normal(size=150))
    sds, expected = X.std(axis=0), []
    for step in sds * np.eye(200)[:5]:
        expected.append(np.mean(model.predict(X + step) - model.predict(X)))
    assert model.weights_[-2:].sum() > 0.5
    assert_allclose(model.effects(X)["effect"][:5], expected, atol=0.03 * np.abs(expected).max())


def test_importances_serve_feature_selection(wide, wide_cv_model):
    X, y = wide[0] * np.geomspace(1e3, 1e-3, 120), wide[1]
    sizes = wide_cv_model.explain(wide[0]).values.std(axis=0)
    assert_allclose(wide_cv_model.feature_importances_, sizes / sizes.sum())
    model = EmpiricalBayesRegressorCV(random_state=0)
    for selector in (
        SelectFromModel(model, threshold=0.1),
        RFE(model, n_features_to_select=3, step=60),
    ):
        assert_array_equal(selector.fit(X, y).get_support(indices=True), [0, 1, 2])


def test_a_large_effect_on_classes_that_lie_apart_is_exact():
    X = np.random.default_rng(0).normal(size=(80, 12))
    model = fit_classes_cv(X, X[:, 0] > 0)
    raised = model.decision_function(X + X[:, 0].std() * np.eye(12)[0]) - model.decision_function(X)
    assert model.effects(X, [0])["effect"] == pytest.approx(raised.mean())


@pytest.mark.parametrize("name", ["classifier", "classifier CV", "counts"])
def test_the_summary_has_the_effects_of_rows_with_gaps(name):
    X = TABLE.assign(x0=TABLE["x0"].where(np.arange(160) % 3 > 0))
    model = FITS[name](X, **{"dense_background": False} if name == "classifier" else {})
    line = next(line.split() for line in model.summary().splitlines() if line.startswith("x0 "))
    assert float(line[2]) == pytest.approx(model.effects(X, ["x0"])["effect"][0], rel=1e-3)


def test_the_summary_averages_over_the_weighted_population():
    weights = np.where(TABLE["x0"] > 0, 1, 10)
    model = fit_cv(TABLE, np.exp(LATENT / 2), weights, response_scale="log")
    line = next(line.split() for line in model.summary().splitlines() if line.startswith("x0 "))
    expected = model.effects(TABLE.loc[TABLE.index.repeat(weights)], ["x0"])["effect"][0]
    assert float(line[2]) == pytest.approx(expected, rel=0.05)


def test_labels(three, class_ensemble, labelled, classifier):
    with pytest.raises(ValueError, match="pass one of the labels"):
        class_ensemble.effects(three[0])
    assert class_ensemble.explain(three[0][:2]).values.shape == (2, 30, 3)
    first, second = (classifier.effects(labelled[0], [0], label=k) for k in classifier.classes_)
    assert first["lower"] == -second["upper"]
    with pytest.raises(TypeError, match="no label"):
        fit(TABLE, LATENT).effects(TABLE, label=1)


@pytest.mark.parametrize(
    ("features", "message"),
    [(["age"], "'age', which is not in X"), ([[0, 0]], "twice"), ([[]], "empty")],
)
def test_bad_features_are_named(features, message):
    with pytest.raises(ValueError, match=message):
        fit(TABLE, LATENT).effects(TABLE, features)


def test_a_notebook_gets_a_table_in_which_labels_are_text():
    html = fit(TABLE.rename(columns={"x0": "<b>&"}), LATENT).summary()._repr_html_()
    assert "<table>" in html
    assert "&lt;b&gt;&amp;" in html
    assert "<b>&" not in html


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["format1_sparse", "format3_survival", "format4_class_blend"])
def test_an_older_model_takes_its_typical_row_from_x(name):
    model = pickle.loads((DATA / f"{name}.pickle").read_bytes())
    X = np.load(DATA / f"{name}.npz")["X"]
    found = model.explain(X)
    assert_allclose(found.base_values + found.values.sum(axis=1), score(model, X), atol=1e-9)
    assert not hasattr(model, "feature_importances_")
    with pytest.raises(ValueError, match="Pass more rows"):
        model.explain(X[:1])
