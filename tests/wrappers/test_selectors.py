"""Tables with categories, inside scikit-learn's selectors and transformers, and in shap's plots."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import ebpredict
from ebpredict import EmpiricalBayesRegressor
from ebpredict.plot import ClassCalibrationDisplay
from tests.data_checks.test_categories import FRAME, Y
from tests.helpers import fit, fit_classes_cv


def test_a_selector_picks_the_right_columns_or_refuses():
    model = EmpiricalBayesRegressor(random_state=0)
    with pytest.raises(ValueError, match="importance_getter"):
        SelectFromModel(model).fit(FRAME, Y).get_support()
    selector = SelectFromModel(model, importance_getter="inclusion_probabilities_", threshold=0.9)
    assert list(selector.fit(FRAME, Y).get_feature_names_out()) == ["site", "gene2"]
    assert not hasattr(model, "coef_")


def test_elimination_cannot_shift_an_option():
    numbers, model = FRAME.filter(like="gene"), EmpiricalBayesRegressor(random_state=0)
    assert list(RFE(model, n_features_to_select=1).fit(numbers, Y).get_support(True)) == [2]
    with pytest.raises(ValueError, match="always_include would move"):
        RFE(model.set_params(always_include=[1])).fit(numbers, Y)


def test_a_function_of_some_columns_can_be_explained():
    steps = make_column_transformer((FunctionTransformer(np.tanh), ["gene0", "gene2"]))
    model = make_pipeline(steps, EmpiricalBayesRegressor(random_state=0)).fit(FRAME, Y)
    why = ebpredict.explain(model, FRAME)
    assert np.allclose(why.base_values + why.values.sum(axis=1), model.predict(FRAME))
    assert np.argmax(ebpredict.effects(model, FRAME)["effect"]) == 1
    assert [list(found.indices) for found in ebpredict.credible_sets(model, FRAME)] == [[1]]


@pytest.mark.filterwarnings("ignore")
def test_shap_plots_a_table_with_gaps():
    shap = pytest.importorskip("shap")
    gappy = FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.1).convert_dtypes()
    gappy.iloc[0, :2] = None
    why = shap.Explanation(**fit(gappy, Y).explain(gappy))
    for draw in (
        lambda: shap.plots.scatter(why[:, "site"], show=False),
        lambda: shap.plots.scatter(why[:, "gene2"], show=False),
        lambda: shap.plots.bar(why[0], show=False),
        lambda: shap.plots.force(why[0], matplotlib=True, show=False),
    ):
        draw()
        assert plt.gcf().axes
        plt.close("all")


def test_any_label_stands_in_a_legend():
    labels = np.array(["$$", "_other", "a"])[np.digitize(Y, [0, 2])]
    display = ClassCalibrationDisplay.from_estimator(fit_classes_cv(FRAME, labels), labels)
    display.figure_.canvas.draw()
    texts = " ".join(text.get_text() for text in display.ax_.get_legend().get_texts())
    assert r"\$\$" in texts and "_other" in texts
    plt.close("all")
