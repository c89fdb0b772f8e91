import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import awkward
from ebpredict.plot import (
    CalibrationDisplay,
    ClassCalibrationDisplay,
    CredibleSetDisplay,
    InclusionDisplay,
    IntervalDisplay,
    SurvivalDisplay,
    TraceDisplay,
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def labels(display):
    return [label.get_text() for label in display.ax_.get_yticklabels()]


def test_inclusion_takes_names_through_a_pipeline(wide, wide_model):
    frame = pd.DataFrame(wide[0]).add_prefix("gene")
    frame.insert(0, "constant", 1.0)
    pipeline = make_pipeline(VarianceThreshold(), StandardScaler(), clone(wide_model))
    display = InclusionDisplay.from_estimator(pipeline.fit(frame, wide[1]), max_features=3)
    assert set(labels(display)) == {"gene0", "gene1", "gene2"}
    assert_allclose([bar.get_width() for bar in display.bars_], 1)


def test_inclusion_stays_short_at_genome_width():
    display = InclusionDisplay(probabilities=np.arange(50_000) / 50_000).plot()
    assert labels(display) == [f"x{49_999 - rank}" for rank in range(20)]


def test_intervals_are_drawn_on_the_given_axes(wide, wide_model):
    ax = pyplot.subplots()[1]
    display = IntervalDisplay.from_estimator(wide_model, *wide[2:], coverage=0.8, ax=ax)
    drawn = np.array(display.intervals_.get_segments())[:, :, 1]
    assert display.ax_ is ax
    assert_allclose(
        np.sort(drawn, axis=0), np.sort(wide_model.predict_interval(wide[2], 0.8), axis=0)
    )


def test_calibration(wide, wide_model):
    _, _, X, y = wide
    display = CalibrationDisplay.from_estimator(wide_model, X, y, coverages=[0.9, 0.4])
    lower, upper = wide_model.predict_interval(X, 0.4).T
    assert_allclose(display.line_.get_xydata()[0], [0.4, np.mean((lower < y) & (y < upper))])


def test_traces(wide_model):
    display = TraceDisplay.from_estimator(wide_model)
    sizes = [line.get_ydata() for line in display.lines_[1]]
    assert_allclose(sizes, wide_model.diagnostics_["traces"]["size"])
    ax = pyplot.subplots()[1]
    TraceDisplay.from_estimator(wide_model, ax=ax)
    assert len(ax.lines) == 4


def test_missing_matplotlib_is_named(wide_model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        TraceDisplay.from_estimator(wide_model)


@pytest.mark.parametrize("name", ["ensemble", "classifier", "class_ensemble"])
def test_inclusion_and_traces_of_the_other_estimators(request, name):
    model = request.getfixturevalue(name)
    bars = InclusionDisplay.from_estimator(model).bars_
    assert bars[0].get_width() == model.inclusion_probabilities_.max()
    assert len(TraceDisplay.from_estimator(model).lines_) == 3


def test_credible_sets_stand_at_their_wavelengths(wide, wide_model):
    frame = pd.DataFrame(wide[0], columns=1100.0 + 2 * np.arange(120))
    display = CredibleSetDisplay.from_estimator(clone(wide_model).fit(frame, wide[1]), frame)
    points = sorted(line.get_xydata()[0].tolist() for line in display.points_)
    assert points == [[1100, 1], [1102, 1], [1104, 1]]
    assert len({line.get_color() for line in display.points_}) == 3
    with pytest.raises(ValueError, match="positions needs 120"):
        CredibleSetDisplay.from_estimator(wide_model, wide[0], positions=[1, 2])


def test_class_calibration_counts_what_was_observed(three, class_ensemble, classifier):
    said = np.array([0.1, 0.1, 0.1, 0.3, 0.9, 0.7, np.nan])
    display = ClassCalibrationDisplay(
        y_true=list("aabbbaa"),
        probabilities=np.column_stack([1 - said, said]),
        classes=["a", "b"],
        sample_weight=[1, 1, 1, 1, 3, 1, 1],
    ).plot(n_bins=2)
    assert list(display.lines_) == ["b"]
    np.testing.assert_allclose(display.lines_["b"].get_xydata(), [[0.15, 0.5], [0.85, 0.75]])
    assert list(ClassCalibrationDisplay.from_estimator(class_ensemble, three[1]).lines_) == [
        0,
        1,
        2,
    ]
    with pytest.raises(ValueError, match="labels that were given to fit"):
        ClassCalibrationDisplay.from_estimator(class_ensemble, three[3])
    with pytest.raises(TypeError, match="has no cv_probabilities_"):
        ClassCalibrationDisplay.from_estimator(classifier, three[1])


def test_survival_curves_with_their_bands(lifetimes, survival):
    rows = lifetimes.X_new[:2]
    display = SurvivalDisplay.from_estimator(survival, rows, coverage=0.8)
    times, curve = display.lines_[1].get_data()
    assert_allclose(curve, survival.predict_survival(rows, times)[1])
    band = display.ax_.collections[1].get_paths()[0].vertices[:, 1]
    assert band.min() == pytest.approx(
        survival.predict_survival_interval(rows, times, 0.8)[1].min()
    )


def test_risk_groups_against_kaplan_meier(survival):
    X, y, *_ = awkward.lifetimes(1, p=60, effect=1.0)
    display = SurvivalDisplay.from_risk_groups(survival, X, y, n_groups=2)
    high = survival.predict(X) > np.median(survival.predict(X))
    curve = stats.ecdf(stats.CensoredData.right_censored(y[high, 0], y[high, 1] == 0)).sf
    times, observed = display.ax_.lines[3].get_data()
    known = times <= y[high, 0].max()
    assert_allclose(observed[known], curve.evaluate(times[known]))
    assert_allclose(
        display.lines_[1].get_ydata(), survival.predict_survival(X[high], times).mean(axis=0)
    )


def test_equal_risks_stay_in_one_group(lifetimes, survival):
    rows = lifetimes.X[np.arange(150) % 2]
    assert len(SurvivalDisplay.from_risk_groups(survival, rows, lifetimes.y).lines_) == 2
