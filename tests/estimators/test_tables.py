"""Tables with gaps and text in all five estimators, judged against a simulated truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import ndtr, ndtri

from tests.helpers import (
    assert_near,
    both_regressors,
    coverage,
    fit,
    fit_classes,
    fit_classes_cv,
    fit_cv,
    fit_survival,
)
from tests.saving.test_saved_models import DATA


def simulate(seed, n=120, p=30, size=1.5, rate=0.1):
    """Return X with gaps, the same without, y and its mean. The last 600 rows are new."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 600, p))
    means = size * (X[:, 0] + X[:, 1])
    return (
        np.where(rng.random(X.shape) < rate, np.nan, X),
        X,
        means + rng.normal(size=len(X)),
        means,
    )


def lifetimes(y):
    return np.c_[np.minimum(np.exp(y), 8), np.exp(y) <= 8]


# How to fit y, and how to read an answer and an interval for it. A chance is that of y > 0.
NUMBER = lambda m, X: m.predict(X), lambda m, X: m.predict_interval(X)
CLASS = lambda m, X: m.predict_proba(X)[:, 1], lambda m, X: m.predict_proba_interval(X)
KINDS = {
    "regressor": (fit, *NUMBER),
    "regressor CV": (fit_cv, *NUMBER),
    "classifier": (lambda X, y, *w, **k: fit_classes(X, y > 0, *w, **k), *CLASS),
    "classifier CV": (lambda X, y, *w, **k: fit_classes_cv(X, y > 0, *w, **k), *CLASS),
    "survival": (
        lambda X, y, *w, **k: fit_survival(X, lifetimes(y), *w, **k),
        lambda m, X: m.predict_survival(X, [1])[:, 0],
        lambda m, X: m.predict_survival_interval(X, [1])[:, 0],
    ),
}
every_kind = pytest.mark.parametrize("kind", KINDS)
in_training = pytest.mark.parametrize("in_training", [True, False])


@both_regressors
@in_training
def test_intervals_cover_rows_that_lack_a_signal_and_the_others(fit_any, in_training):
    found = []
    for seed in range(6):
        gappy, X, y, _ = simulate(seed, size=2.5)
        model = fit_any((gappy if in_training else X)[:120], y[:120])
        lacks = np.isnan(gappy[120:, :2]).any(axis=1)
        found.append([coverage(model, gappy[120:][own], y[120:][own]) for own in (lacks, ~lacks)])
    for own in np.transpose(found):
        assert_near(own, 0.95, 0.01)
        assert own.mean() < 0.99


@pytest.mark.parametrize("kind", list(KINDS)[2:])
@in_training
@pytest.mark.slow
def test_a_chance_is_averaged_over_what_is_missing(kind, in_training):
    """Without the first signal, the chance is Φ(1.5 x / √(1 + 1.5²)), and not Φ(1.5 x).

    A slope from 400 labels has a relative standard error of about 0.1.
    """
    gappy, X, y, means = simulate(0, n=400, p=10)
    fit_any, answer, interval = KINDS[kind]
    model, new = fit_any((gappy if in_training else X)[:400], y[:400]), X[400:].copy()
    steps = np.zeros((4, 10))
    steps[:, :2] = [[0, -0.5], [0, 0.5], [np.nan, -0.5], [np.nan, 0.5]]
    slopes = np.diff(ndtri(answer(model, steps)))[::2]
    assert_allclose(slopes, [1.5, 1.5 / np.sqrt(3.25)], rtol=0.25)
    new[:, 0] = np.nan
    lower, upper = interval(model, new).T
    assert np.mean((lower <= ndtr(means[400:])) & (ndtr(means[400:]) <= upper)) > 0.88
    draws = model.sample_predictive(new[:20], 4000, random_state=0)
    shares = np.mean(draws > 1 if kind == "survival" else draws, axis=1)
    assert_allclose(shares, answer(model, new[:20]), atol=5 * 0.5 / np.sqrt(4000))


@both_regressors
def test_all_answers_describe_one_distribution(fit_any):
    gappy, _, y, _ = simulate(0)
    model, new = fit_any(gappy[:120], y[:120]), gappy[120:150]
    (mean, std), draws = (
        model.predict(new, return_std=True),
        model.sample_predictive(new, 20_000, 0),
    )
    assert std.max() > 1.4 * std.min()
    assert_allclose(model.predict(new, return_cov=True)[1].diagonal(), std**2)
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=5 / np.sqrt(20_000))
    assert_allclose(draws.std(axis=1), std, rtol=0.05)
    assert_allclose(np.mean(draws < model.predict_quantiles(new, [0.1]), axis=1), 0.1, atol=0.012)


def table_of(X):
    frame = pd.DataFrame(X).add_prefix("gene").assign(empty=np.nan)
    return frame.assign(gene1=pd.cut(frame["gene1"], [-9, -0.5, 0.5, 9], labels=list("lmh")))


@every_kind
def test_a_table_with_weights_duplicates_and_an_empty_row(kind):
    gappy, _, y, _ = simulate(1)
    gappy[[3, 120]] = np.nan
    table, (fit_any, answer, interval) = table_of(gappy), KINDS[kind]
    rows, weights = np.r_[:120, :10], np.r_[0.0, np.ones(129)]
    options = {"groups": rows // 2} if "CV" in kind or kind == "survival" else {}
    model = fit_any(table.iloc[rows], y[rows], weights, always_include=["gene5"], **options)
    assert {own.names[0] for own in model.credible_sets(table)} == {"gene0", "gene1"}

    new = table[120:160]
    said, widths = answer(model, new), np.diff(interval(model, new))[:, 0]
    assert widths[0] > np.quantile(widths, 0.9)
    assert said[0] == pytest.approx(answer(model, table[120:]).mean(), abs=0.3 * said.std())
    assert_allclose(
        np.vstack([interval(model, new[k : k + 1]) for k in range(4)]), interval(model, new)[:4]
    )
    assert_allclose(interval(pickle.loads(pickle.dumps(model)), new), interval(model, new))


@both_regressors
def test_an_empty_row_is_as_uncertain_as_y_when_many_features_matter(fit_any):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 150))
    y = X.sum(axis=1) + rng.normal(size=80)
    model = fit_any(X, y, **{"dense_background": True} if fit_any is fit else {})
    std = model.predict(np.full((1, 150), np.nan), return_std=True)[1]
    assert 0.85 < std[0] / y.std() < 1.45


def test_a_plain_model_adds_up_gaps_that_share_an_effect():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1)) + 0.02 * rng.normal(size=(60, 20))
    y = 5 * X.mean(axis=1) + rng.normal(size=60)
    std = fit(X, y).predict(np.full((1, 20), np.nan), return_std=True)[1]
    assert std[0] == pytest.approx(y.std(), rel=0.1)


@in_training
def test_spectra_lose_little_to_gaps(in_training):
    rng = np.random.default_rng(0)
    amounts, bands = (
        rng.normal(size=(260, 6)),
        np.cos(np.outer(np.arange(6), np.linspace(0, 3, 150))),
    )
    X = amounts * 0.4 ** np.arange(6) @ bands + 0.002 * rng.normal(size=(260, 150))
    y, gappy = (
        amounts[:, 4] + 0.1 * rng.normal(size=260),
        np.where(rng.random(X.shape) < 0.05, np.nan, X),
    )
    whole = fit_cv(X[:60], y[:60])
    model = fit_cv(gappy[:60], y[:60]) if in_training else whole
    errors = [np.mean((m.predict(x[60:]) - y[60:]) ** 2) for m, x in ((model, gappy), (whole, X))]
    assert errors[0] < 1.2 * errors[1]


@pytest.mark.parametrize("is_censored", [True, False])
def test_gaps_below_a_detection_limit_are_filled_low_and_no_others(is_censored):
    gappy, X, y, _ = simulate(0, rate=0.3)
    gappy = np.where(X < -0.5, np.nan, X) if is_censored else gappy
    model = fit(gappy[:120], y[:120])
    row = np.r_[np.nan, np.zeros(29)][None]
    # A standard normal below -0.5 has the mean -1.14, and the slope is 1.5.
    assert model.predict(row)[0] == pytest.approx(-1.7 * is_censored, abs=0.5)
    assert ("detection limit" in " ".join(model.summary().split())) == is_censored


@every_kind
def test_the_summary_names_gaps_that_predict(kind):
    gappy, X, y, means = simulate(2, p=60, size=0.7)
    gappy[:, 7] = np.where(y - means > 0.4, np.nan, X[:, 7])
    model = KINDS[kind][0](pd.DataFrame(gappy[:120]).add_prefix("gene"), y[:120])
    assert "Being missing in column 'gene7' predicts" in " ".join(model.summary().split())
    assert model.inclusion_probabilities_[7] > 0.9


@pytest.mark.filterwarnings("ignore:X has the level")
def test_noise_with_gaps_and_many_levels_gives_nothing():
    gains, n_sets = [], 0
    for seed in range(6):
        gappy, _, y, _ = simulate(seed, p=80, size=0.0, rate=0.2)
        table = pd.DataFrame(gappy[:120]).add_prefix("x")
        table["site"] = [f"s{k}" for k in np.random.default_rng([1, seed]).integers(30, size=120)]
        model = fit_cv(table, y[:120])
        gains.append(model.diagnostics_["cv_r2"])
        n_sets += len(model.credible_sets(table))
        assert "Being missing" not in model.summary()
    assert np.mean(gains) < 0.01
    # One fit in a hundred has a set, from a column whose own z-statistic is above 4.
    assert n_sets <= 1


def test_a_column_that_is_ruled_out_fills_no_other():
    gappy, X, y, _ = simulate(0)
    gappy[:, 2] = X[:, 0]
    model = fit_cv(gappy[:120], y[:120], prior_weights={2: 0})
    changed = gappy[120:].copy()
    changed[:, 2] = 0.0
    assert_allclose(model.predict(changed), model.predict(gappy[120:]))


def test_outliers_precisions_and_sparse_input():
    gappy, _, y, _ = simulate(0)
    y[5] = 60.0
    X, options = gappy[:120], {"robust": True, "precision": np.resize([1.0, 1.5], 120)}
    model = fit(sparse.csr_array(X), y[:120], **options)
    assert model.outlier_probabilities_.argmax() == 5
    assert_allclose(model.predict(sparse.csr_array(X)), fit(X, y[:120], **options).predict(X))
    assert 0.9 < coverage(model, gappy[120:], y[120:]) < 0.99


@both_regressors
def test_a_row_that_lacks_a_signal_is_no_outlier(fit_any):
    gappy, _, y, _ = simulate(0, n=300, p=6, size=5.0, rate=0.05)
    model, lacks = fit_any(gappy[:300], y[:300], robust=True), np.isnan(gappy[:, :2]).any(axis=1)
    assert model.outlier_probabilities_[lacks[:300]].mean() < 0.05
    for rows, margin in ((lacks[300:], 0.09), (~lacks[300:], 0.035)):
        assert coverage(model, gappy[300:][rows], y[300:][rows]) == pytest.approx(0.95, abs=margin)


def test_a_known_noise_keeps_its_size():
    gappy, X, y, _ = simulate(0, n=300, p=6, size=4.0)
    model = fit(gappy[:300], y[:300], sigma2=1.0)
    assert np.diff(model.predict_interval(X[300:])).min() > 2 * 1.96
    assert coverage(model, gappy[300:], y[300:]) > 0.92


@pytest.mark.parametrize("n_gaps", [1, 3])
def test_a_stray_gap_among_detection_limits_is_not_filled_low(n_gaps):
    biases = []
    for seed in range(8):
        _, X, y, _ = simulate(seed, n=150, size=2.0)
        gappy = np.where(X < -0.9, np.nan, X)
        gappy[:, 0] = np.where(np.arange(len(X)) % 150 < n_gaps, np.nan, X[:, 0])
        model, gappy[150:, 0] = fit(gappy[:150], y[:150]), np.nan
        biases.append(np.mean(model.predict(gappy[150:]) - y[150:]))
    # A low fill would give -5.
    assert np.mean(biases) > -1.5


def test_gaps_that_follow_another_column_are_no_detection_limit():
    _, X, y, _ = simulate(0, n=1500, p=5)
    X[:, 2] = 0.6 * X[:, 0] + 0.8 * X[:, 2]
    X[(X[:, 2] < -0.3) & (np.arange(len(X)) % 5 > 0), 0] = np.nan
    model = fit(X, y)
    assert "detection limit" not in " ".join(model.summary().split())
    assert model.inclusion_probabilities_[2] < 0.5


@pytest.mark.filterwarnings("ignore:(Row|X has values|The residuals)")
@pytest.mark.parametrize("transform", [np.asarray, np.exp])
def test_random_gaps_in_a_signal_are_no_leak_and_bring_no_bias(transform):
    biases = []
    for seed in range(10):
        gappy, X, y, means = simulate(seed, n=300, p=6)
        gappy, y = transform(gappy), 3 * transform(X[:, 0]) + y - means
        model, lacks = fit(gappy[:300], y[:300]), np.isnan(gappy[300:, 0])
        assert "Being missing" not in " ".join(model.summary().split())
        biases.append(np.mean((model.predict(gappy[300:]) - y[300:])[lacks]))
    assert_near(biases, 0.0)


def test_a_gap_in_an_interaction_widens_the_interval():
    _, X, y, means = simulate(0, n=300, p=3)
    y = 3 * X[:, 0] * X[:, 1] + y - means
    model, X[300:, 0] = fit_cv(X[:300], y[:300]), np.nan
    assert coverage(model, X[300:], y[300:]) > 0.88


def test_strata_may_be_text_but_not_missing():
    gappy, _, y, _ = simulate(0)
    table = pd.DataFrame(gappy[:120]).add_prefix("x").assign(centre=np.resize(["b", "a"], 120))
    coded = table.assign(centre=np.resize([1, 0], 120))
    model, reference = (
        fit_survival(X, lifetimes(y[:120]), strata="centre") for X in (table, coded)
    )
    assert_allclose(model.predict_survival(table, [1]), reference.predict_survival(coded, [1]))
    with pytest.raises(ValueError, match=r"'centre' has the value 'c'.*It saw the values 'a', 'b'"):
        model.predict(table.assign(centre="c"))
    with pytest.raises(ValueError, match="'centre' is missing in row 1"):
        model.predict(table[:2].assign(centre=["a", None]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_older_model_says_why_it_cannot_fill_gaps():
    model = pickle.loads((DATA / "format4_blend.pickle").read_bytes())
    with pytest.raises(ValueError, match="Fit it again"):
        model.predict(np.full((1, model.n_features_in_), np.nan))
