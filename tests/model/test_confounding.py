"""A forced treatment's effect, against a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.model_selection import TimeSeriesSplit

from benchmarks.common.awkward import treatment
from ebpredict._model.confounding import Study, find_confounders
from tests.helpers import (
    assert_near,
    fit,
    fit_classes,
    fit_classes_cv,
    fit_cv,
    fit_survival,
    training_data,
)


def adjustment(X, y, forced=(0,), groups=None):
    data = training_data(X, y, groups=groups, always_include=list(forced))
    return find_confounders(Study(data, data.y[None], 0 * X), data.forced, None)


@pytest.mark.parametrize("kind", ["sparse", "binary", "dense", "randomised"])
def test_the_interval_holds_the_true_effect(kind):
    models = [fit(*treatment(seed, kind)[:2], always_include=[0]) for seed in range(10)]
    lower, upper = np.transpose([model.coef_interval()[0] for model in models])
    # At a rate of 0.9, fewer than seven in ten has the probability 0.013.
    assert np.sum((lower < 0.5) & (upper > 0.5)) >= 7
    if kind != "dense":
        assert_near([model.coef_[0] for model in models], 0.5, 0.1)


def test_confounders_are_forced_but_not_reported():
    X, y, X_new, *_ = treatment(0, "sparse")
    model, forced = (fit(X, y, always_include=own) for own in ([0], [0, 1, 2, 3, 4]))
    assert_allclose(model.predict(X_new), forced.predict(X_new), atol=0.1)
    assert_allclose(model.coef_interval()[0], forced.coef_interval()[0], atol=0.01)
    sparse = fit(X, y, always_include=[0], sigma2="inverse-gamma")
    assert sparse.coef_interval()[0, 0] > 0.5
    assert model.inclusion_probabilities_[1:5].max() < 0.2
    assert [own.indices.tolist() for own in model.credible_sets(X)] == [[10]]
    assert "always_include: 1, 2, 3, 4." in " ".join(model.summary().split())


def test_every_interval_of_a_widened_effect_agrees():
    X, y, *_ = treatment(0, "dense")
    model = fit(X, y, always_include=[0])
    ends, effect = model.coef_interval()[0], model.effects(X, [0])
    assert ends[0] < 0.5
    assert_allclose(np.r_[effect["lower"], effect["upper"]] / X[:, 0].std(), ends, rtol=1e-6)
    draws = model.sample_coef(20_000, random_state=0)[:, 0]
    assert_allclose(np.quantile(draws, [0.025, 0.975]), ends, atol=0.03 * np.ptp(ends))


@pytest.mark.parametrize("kind", ["sparse", "dense"])
@pytest.mark.parametrize("fit_any", [fit_cv, fit_classes, fit_classes_cv, fit_survival])
def test_a_treatment_that_does_nothing_gets_no_effect(fit_any, kind):
    X, y, *_ = treatment(0, kind, n=200, p=100, effect=0.0)
    rng = np.random.default_rng(0)
    if fit_any is fit_survival:
        y = np.c_[np.exp(-y), rng.random(200) < 0.8]
    elif fit_any is not fit_cv:
        y = rng.random(200) < expit(3 * y)
    model = fit_any(X, y, always_include=[0])
    effect = model.effects(X, [0], coverage=0.99)
    assert effect["lower"] < 0 < effect["upper"]
    found = model.explain(X[:5])
    score = getattr(model, "decision_function", model.predict)(X[:5])
    assert_allclose(found.base_values + found.values.sum(axis=1), score)


def test_a_randomised_treatment_is_mostly_left_alone():
    found = [adjustment(*treatment(seed, "randomised")[:2]) for seed in range(100)]
    assert np.mean([len(columns) for columns, _ in found]) < 0.3
    assert sum(len(rest.columns) for _, rest in found) <= 4


def test_the_other_forced_columns_are_allowed_for():
    X, y, *_ = treatment(0, "sparse")
    X = np.c_[X, X[:, 1:5].sum(axis=1), X[:, 0]]
    assert not set(adjustment(X, y, (0, 1, 2, 3, 4))[0]) & {201, 202}
    assert_array_equal(adjustment(X[:, :201], y, (0, 1, 2))[0], [3, 4])


def test_a_treatment_of_whole_groups_has_only_their_evidence():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    X = rng.normal(rng.normal(size=(30, 100))[groups], 0.5)
    X[:, 0], y = groups % 2, rng.normal(size=240)
    assert len(adjustment(X, y)[0]) > 10
    columns, rest = adjustment(X, y, groups=groups)
    assert len(columns) <= 1
    assert not len(rest.columns)


def test_a_confounder_with_gaps_widens_the_interval():
    covered = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, y, *_ = treatment(seed, "sparse", n=300, p=30, effect=0.0)
        y += 0.5 * X[:, 1:5].sum(axis=1)
        X[:, 1:][rng.random((300, 30)) < 0.15] = np.nan
        model = fit(X, y, always_include=[0])
        lower, upper = model.coef_interval()[0]
        covered.append(lower < 0 < upper)
    assert sum(covered) >= 7
    assert "is widened" in " ".join(model.summary().split())


@pytest.mark.filterwarnings("ignore:.*size limit")
def test_confounders_that_do_not_fit_widen_the_interval():
    X, y, *_ = treatment(0, "sparse", p=30)
    lower, upper = fit(
        X, y, always_include=[0], max_size=1, dense_background=False
    ).coef_interval()[0]
    assert lower < 0.5 < upper


def test_a_treatment_in_words_is_widened_as_one_in_numbers():
    X, y, *_ = treatment(0, "dense", n=200, p=100)
    table = pd.DataFrame(X[:, 1:]).add_prefix("x").assign(arm=1.0 * (X[:, 0] > 0))
    in_words = table.assign(arm=np.where(table["arm"], "drug", "placebo"))
    found = [fit(own, y, always_include=["arm"]).effects(own, ["arm"]) for own in (table, in_words)]
    widths = [np.sum(own["upper"] - own["lower"]) for own in found]
    assert widths[0] > 2
    assert widths[1] == pytest.approx(widths[0], rel=0.1)


def test_a_grid_is_adjusted_unless_it_is_the_papers():
    X, y, *_ = treatment(0, "sparse")
    assert "adjusted" in fit_cv(X, y, param_grid={"always_include": [[0]]}).summary()
    papers = fit_cv(X, y, always_include=[0], param_grid={"sigma2": ["inverse-gamma"]})
    assert "adjusted" not in papers.summary()


def test_small_folds_keep_rows_for_the_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 40))
    X[:, 0] = X[:, 1:12].sum(axis=1) + 0.1 * X[:, 0]
    model = fit_cv(X, X[:, 0] + rng.normal(size=100), always_include=[0], cv=TimeSeriesSplit(11))
    assert model.diagnostics_["n_folds"] == 11
