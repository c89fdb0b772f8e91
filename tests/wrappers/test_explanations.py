"""Effects and contributions through wrappers, in the displays, and in shap's plots."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ebpredict
from ebpredict import EmpiricalBayesRegressor
from ebpredict.plot import CredibleSetDisplay, EffectDisplay, ExplanationDisplay, InclusionDisplay
from tests.helpers import fit, fit_classes

RNG = np.random.default_rng(0)
X = pd.DataFrame(10 + 5 * RNG.normal(size=(80, 15))).add_prefix("gene")
X["gene1"] = 1.0 * (X["gene1"] > 10)
Y = 0.1 * X["gene0"] - X["gene1"] + 0.2 * RNG.normal(size=80)
TABLE = X.assign(sex=RNG.choice(["F", "M"], 80), gene4=np.r_[np.nan, X["gene4"][1:]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return fit(TABLE, Y, always_include=["sex"])


@pytest.mark.parametrize("sign", [1, -1])
def test_answers_are_in_the_users_columns_and_units(sign):
    pipeline = make_pipeline(StandardScaler(), EmpiricalBayesRegressor(random_state=0))
    maps = {"func": lambda y: sign * np.log(y), "inverse_func": lambda z: np.exp(sign * z)}
    wrapped = TransformedTargetRegressor(pipeline, **maps).fit(X, np.exp(Y))
    found, said = ebpredict.explain(wrapped, X), wrapped.predict
    assert_allclose(found.base_values + found.values.sum(axis=1), said(X))
    assert_allclose(found.data, X)
    assert found.feature_names == list(X)

    effects = ebpredict.effects(wrapped, X, ["gene0", "gene1"])
    raised = said(X.assign(gene0=X["gene0"] + X["gene0"].std(ddof=0))) - said(X)
    switched = said(X.assign(gene1=1.0)) - said(X.assign(gene1=0.0))
    assert_allclose(effects["effect"], [raised.mean(), switched.mean()])
    assert 0 < effects["lower"][0] < effects["effect"][0] < effects["upper"][0]


def test_several_responses():
    both = MultiOutputRegressor(EmpiricalBayesRegressor(random_state=0)).fit(X, np.c_[Y, -Y])
    found = ebpredict.explain(both, X)
    assert_allclose(found.base_values + found.values.sum(axis=1), both.predict(X))
    assert [np.sign(own["effect"][0]) for own in ebpredict.effects(both, X)] == [1, -1]
    assert len(ebpredict.effects(both, X, ebpredict.credible_sets(both, X))[1]["effect"]) == 2


def labels(display):
    return [label.get_text() for label in display.ax_.get_yticklabels()]


def test_the_forest_plot_has_sets_and_then_forced_columns(model):
    display = EffectDisplay.from_estimator(model, TABLE, max_features=4)
    assert labels(display)[:4] == ["gene0", "gene1", "sex=F", "sex=M"]
    assert len(labels(display)) == 5
    expected = model.effects(TABLE, model.credible_sets(TABLE))
    assert_allclose(display.points_.get_offsets()[:2, 0], expected["effect"])
    assert_allclose([own[0, 0] for own in display.intervals_.get_segments()[:2]], expected["lower"])
    assert np.isnan(display.effects["inclusion_probability"]).tolist() == [0, 0, 1, 1, 0]


def test_the_waterfall_runs_from_the_base_to_the_score(model):
    display = ExplanationDisplay.from_estimator(model, TABLE, 3, max_features=2)
    first, *_, last = display.bars_
    assert labels(display)[-1] == "14 other features"
    assert first.get_x() + first.get_width() == pytest.approx(model.predict(TABLE)[3])
    assert last.get_x() == pytest.approx(model.predict(TABLE).mean(), abs=1e-6)
    everything = ExplanationDisplay.from_estimator(model, TABLE, max_features=99)
    assert "gene4 is missing" in labels(everything)


def test_the_waterfall_explains_the_predicted_class():
    classifier = fit_classes(X, np.where(Y.median() < Y, "well", "ill"))
    row = int(np.argmin(Y))
    display = ExplanationDisplay.from_estimator(classifier, X, row)
    assert display.ax_.get_xlabel() == "The log odds of 'ill'"
    assert display.base_value + display.values.sum() == pytest.approx(
        -classifier.decision_function(X)[row]
    )


def test_sets_show_their_direction_and_forced_columns_are_no_findings(model):
    display = CredibleSetDisplay.from_estimator(model, TABLE)
    assert [line.get_marker() for line in display.points_] == ["^", "v"]
    assert CredibleSetDisplay(probabilities=[0.02, 0.1], sets=[]).plot().ax_.get_ylim()[1] < 0.11
    assert "sex" not in labels(InclusionDisplay.from_estimator(model))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_shap_draws_them(model):
    shap = pytest.importorskip("shap")
    explanation = shap.Explanation(**model.explain(TABLE))
    shap.plots.waterfall(explanation[3], show=False)
    assert any(
        "gene1" in label.get_text() for ax in pyplot.gcf().axes for label in ax.get_yticklabels()
    )
    for draw in (shap.plots.beeswarm, shap.plots.bar):
        pyplot.figure()
        assert draw(explanation, show=False).has_data()
