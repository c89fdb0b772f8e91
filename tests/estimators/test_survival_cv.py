import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ebpredict
from benchmarks.common import awkward
from ebpredict import EmpiricalBayesSurvivalCV
from ebpredict._outcomes.survival.outcome import Survival
from ebpredict.metrics import make_integrated_brier_scorer
from tests.helpers import beats_chance, figure
from tests.helpers import fit_survival as fit


def as_times(y):
    """scikit-learn's checks give one column."""
    values = None if y is None else np.asarray(y)
    if values is None or values.ndim != 1 or values.dtype.kind == "c":
        return y
    if values.dtype.kind not in "biuf":
        values = values.astype(float)
    return np.column_stack([2 + np.abs(values), values != 1])


class Adapted(EmpiricalBayesSurvivalCV):
    def fit(self, X, y, sample_weight=None, *, groups=None):
        return super().fit(X, as_times(y), sample_weight, groups=groups)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_times(y), sample_weight)


# Several checks fit a handful of rows.
@pytest.mark.filterwarnings(
    "ignore:.*(too few rows|look like counts|on duplicates|size limit|Left out|a table)"
)
@parametrize_with_checks([Adapted(cv=2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def answers(model, X, times):
    ends = model.predict_survival_interval(X, times).reshape(len(X), -1)
    return np.column_stack([model.predict(X), model.predict_survival(X, times), ends])


def test_only_the_order_of_the_times_matters(lifetimes, survival):
    def moved(times):
        return np.log1p(times) ** 3

    X, y, X_new, times, _ = lifetimes
    model = fit(X, np.column_stack([y[:, 1], moved(y[:, 0])]))
    assert_array_equal(answers(model, X_new, moved(times)), answers(survival, X_new, times))
    assert_allclose(
        model.predict_quantiles(X_new, [0.3]), moved(survival.predict_quantiles(X_new, [0.3]))
    )


def test_frames_timedeltas_jobs_and_progress(lifetimes, survival, capsys):
    X, y, X_new, times, _ = lifetimes
    frame, spans = pd.DataFrame(X).add_prefix("g"), pd.to_timedelta(y[:, 0], unit="D")
    model = fit(frame, pd.DataFrame({"t": spans, "e": y[:, 1] == 1}), n_jobs=2, verbose=True)
    assert f"folds    [{'#' * 30}] 100%" in capsys.readouterr().err
    rows, asked = pd.DataFrame(X_new).add_prefix("g"), times * (1 + 1e-6)
    expected = answers(survival, X_new, asked)
    assert_allclose(answers(model, rows, pd.to_timedelta(asked, unit="D")), expected, atol=1e-8)
    assert sorted(s.names[0] for s in model.credible_sets(frame)) == ["g10", "g20", "g30"]
    assert " days." in model.summary()
    assert_allclose(survival.predict(sparse.csr_array(X_new)), expected[:, 0])


@pytest.mark.parametrize("p", [45, 5], ids=["wide", "narrow"])
def test_weights_are_repeated_rows(lifetimes, p):
    X, y, X_new, times, _ = lifetimes
    X, X_new, counts = X[:40, 10:][:, :p], X_new[:, 10:][:, :p], np.arange(40) % 4
    rows, times = np.repeat(np.arange(40), counts), times[:5]
    weighted, repeated = fit(X, y[:40], counts), fit(X[rows], y[rows])
    assert_allclose(answers(weighted, X_new, times), answers(repeated, X_new, times), atol=1e-6)
    for key in ("cv_concordance", "cv_concordance_error"):
        assert weighted.diagnostics_[key] == pytest.approx(repeated.diagnostics_[key])


def test_samples_of_one_patient_are_one_patient(lifetimes, survival):
    (X, y, X_new, times, _), rows = lifetimes, np.repeat(np.arange(len(lifetimes.X)), 3)
    samples = X[rows] + 0.05 * np.random.default_rng(0).normal(size=X[rows].shape)
    model = fit(samples, y[rows], groups=rows)
    assert_allclose(fit(samples, y[rows]).predict(X_new), model.predict(X_new))
    assert np.abs(answers(model, X_new, times) - answers(survival, X_new, times)).mean() < 0.02
    for key in ("n_events", "cv_concordance_error"):
        assert model.diagnostics_[key] == pytest.approx(survival.diagnostics_[key], rel=0.2)


def test_samples_that_are_loosely_alike_are_grouped_if_they_share_a_time():
    rng = np.random.default_rng(0)
    patients = rng.permutation(np.repeat(np.arange(30), 3))
    X = rng.normal(size=(30, 100))[patients] + 0.7 * rng.normal(size=(90, 100))
    model = fit(X, np.c_[rng.exponential(size=30), rng.random(30) < 0.7][patients])
    assert "replicates of 30 specimens" in " ".join(model.summary().split())


def test_out_of_fold_figures_tell_the_skill_on_new_rows(lifetimes, survival):
    new = awkward.lifetimes(1, n=2000, p=60, effect=1.0)
    found, error = (survival.diagnostics_[f"cv_concordance{end}"] for end in ("", "_error"))
    assert found == pytest.approx(survival.score(new.X, new.y), abs=3 * error)
    assert f"{found:.3f} (95% interval: {found - 1.96 * error:.3f} to" in " ".join(
        survival.summary().split()
    )
    assert beats_chance(survival)
    assert np.corrcoef(survival.cv_predictions_, survival.predict(lifetimes.X))[0, 1] > 0.9


def test_the_summary_says_what_the_others_add_to_forced_columns(lifetimes):
    X, y, *_ = lifetimes
    some, every = (fit(X, y, always_include=forced) for forced in ([10], [10, 20, 30]))
    assert some.diagnostics_["cv_gain"] > 2 * some.diagnostics_["cv_gain_error"]
    alone = fit(X[:, [10]], y, always_include=[0]).diagnostics_["cv_concordance"]
    assert some.diagnostics_["cv_concordance"] - some.diagnostics_["cv_gain"] == pytest.approx(
        alone, abs=0.01
    )
    lower_end = r"others add \S+ \(95% interval: (\S+)"
    assert figure(every, lower_end) < 0 < figure(some, lower_end)


def test_folds_share_out_the_events(lifetimes, monkeypatch):
    found, original = [], Survival.fit

    def watched(outcome, task, folds, *args):
        found.extend(outcome.follow_up.events[test].sum() for _, test in folds.splits)
        return original(outcome, task, folds, *args)

    monkeypatch.setattr(Survival, "fit", watched)
    y = np.column_stack([lifetimes.y[:, 0], np.arange(len(lifetimes.y)) < 10])
    for cv in (5, StratifiedKFold(5)):
        fit(lifetimes.X[:, :5], y, cv=cv)
    assert found == [2] * 10


def test_the_data_are_silent_beyond_the_follow_up(lifetimes, survival):
    rows, times = lifetimes.X_new[:2], lifetimes.y[:, 0].max() * np.array([1, 1.01])
    for answer in (
        lambda: survival.predict_survival(rows, times)[0],
        lambda: survival.predict_survival_interval(rows, times)[0, :, 1],
        lambda: survival.predict_survival_function(rows)[0](times),
    ):
        with pytest.warns(UserWarning, match="follow-up ends at .* silent"):
            assert np.isnan(answer()).tolist() == [False, True]


def ended(due, end):
    return np.column_stack([np.minimum(due, end), due <= end])


AWKWARD = {
    "heavy ties and times of 0": lambda due: ended(np.digitize(due, [0.2, 1, 5]), 2),
    "one date": lambda due: ended(due, 0.5),
    "no censoring": lambda due: ended(due, np.inf),
    "every event on the last day": lambda due: np.column_stack([np.full(len(due), 2), due < 1]),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_times_give_the_right_chances(case):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2200, 20))
    y = AWKWARD[case](np.exp(rng.gumbel(size=2200) * -1 - 1.5 * X[:, 0]))
    model, time = fit(X[:200], y[:200]), np.median(y[y[:, 1] == 1, 0])
    said = model.predict_survival(X[200:], [time])[:, 0]
    alive = (y[200:, 0] > time) | (y[200:, 1] == 0)
    for half in (X[200:, 0] < 0, X[200:, 0] > 0):
        # Three standard errors of a share among 100 training rows.
        assert said[half].mean() == pytest.approx(alive[half].mean(), abs=0.13)
    assert [found.indices[0] for found in model.credible_sets(X)] == [0]


@pytest.mark.parametrize("n_events", [1, 3])
def test_a_few_events_give_no_finding(n_events):
    rng = np.random.default_rng(0)
    X, y = np.exp(rng.normal(size=(60, 100))), ended(rng.permutation(60), n_events - 0.5)
    model = fit(X, y)
    assert model.credible_sets(X) == []
    assert not beats_chance(model)
    assert model.predict_survival(X, [n_events - 0.5]).mean() == pytest.approx(
        1 - n_events / 60, abs=0.03
    )


def test_no_events_are_refused_and_the_fit_is_kept(lifetimes, survival):
    model, (X, y, *_) = pickle.loads(pickle.dumps(survival)), lifetimes
    for labels, weights in [(y * [1, 0], None), (y, 1 - y[:, 1])]:
        with pytest.raises(ValueError, match="no events"):
            model.fit(X[:, :3], labels, weights)
    assert_array_equal(model.predict(X), survival.predict(X))


def test_linear_risks_and_forced_columns(lifetimes):
    X, y, X_new, *_ = lifetimes
    model = fit(X, y, linear=True, always_include=[10])
    assert model.predict(X_new).mean() == pytest.approx(model.predict(X_new.mean(axis=0)[None])[0])
    assert sorted(found.indices[0] for found in model.credible_sets(X)) == [20, 30]
    for own in (model, fit(X, y)):
        with pytest.warns(UserWarning, match="unlike the training rows"):
            own.predict(1000 * np.eye(60)[[20]])


def test_every_answer_reaches_through_wrappers(lifetimes):
    X, y, X_new, times, _ = lifetimes
    steps = make_pipeline(StandardScaler(), EmpiricalBayesSurvivalCV(cv=2, random_state=0))
    grid, scorer = {"empiricalbayessurvivalcv__linear": [True]}, make_integrated_brier_scorer()
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(steps, grid, scoring=scorer, cv=2).fit(X, y)
    search = pickle.loads(pickle.dumps(search))
    assert -0.2 < search.best_score_ < 0
    model, rows = search.best_estimator_[-1], search.best_estimator_[0].transform(X_new)
    for name, more in [
        ("predict_survival", [times]),
        ("predict_survival_interval", [times, 0.8]),
        ("predict_quantiles", [[0.2]]),
        ("sample_predictive", [5, 0]),
    ]:
        assert_array_equal(
            getattr(ebpredict, name)(search, X_new, *more), getattr(model, name)(rows, *more)
        )
    with pytest.raises(TypeError, match="has no predict_interval"):
        ebpredict.predict_interval(search, X_new)
    assert cross_val_score(steps, X, y, cv=2).min() > 0.6


def test_with_scikit_survival(lifetimes, survival):
    theirs, util = pytest.importorskip("sksurv.metrics"), pytest.importorskip("sksurv.util")
    (X, y, _, times, _), new = lifetimes, awkward.lifetimes(1, p=60, effect=1.0)
    early = new.y[:, 0] < y[:, 0].max()
    X_new, y_new = new.X[early], new.y[early]
    old, held = (util.Surv.from_arrays(own[:, 1] == 1, own[:, 0]) for own in (y, y_new))
    risks, said = survival.predict(X_new), survival.predict_survival(X_new, times)
    harrell = theirs.concordance_index_censored(held["event"], held["time"], risks)[0]
    assert survival.score(X_new, held) == pytest.approx(harrell)
    ours = make_integrated_brier_scorer(times[::-1])(survival, X_new, held)
    assert ours == pytest.approx(-theirs.integrated_brier_score(held, held, said, times))
    steps = make_pipeline(StandardScaler(), EmpiricalBayesSurvivalCV(random_state=0))
    for wrapper, expected in [
        (
            theirs.as_integrated_brier_score_scorer(steps, times),
            -theirs.integrated_brier_score(old, held, said, times),
        ),
        (
            theirs.as_cumulative_dynamic_auc_scorer(steps, times),
            theirs.cumulative_dynamic_auc(old, held, risks, times)[1],
        ),
        (
            theirs.as_concordance_index_ipcw_scorer(steps, times[-1]),
            theirs.concordance_index_ipcw(old, held, risks, times[-1])[0],
        ),
    ]:
        assert wrapper.fit(X, old).score(X_new, held) == pytest.approx(expected, abs=1e-4)
        assert_allclose(ebpredict.predict_survival(wrapper, X_new, times), said, atol=1e-6)


def test_the_brier_scorer_takes_weights_and_refuses_what_it_cannot_know(lifetimes, survival):
    (X, y, *_), scorer = lifetimes, make_integrated_brier_scorer()
    rows = np.repeat(np.arange(len(y)), counts := np.arange(len(y)) % 3)
    assert scorer(survival, X, y, counts) == pytest.approx(scorer(survival, X[rows], y[rows]))
    with pytest.raises(ValueError, match=r"1e\+09 cannot be scored"):
        make_integrated_brier_scorer([1, 1e9])(survival, X, y)
    with pytest.raises(ValueError, match="no events"):
        scorer(survival, X, y * [1, 0])


@pytest.mark.slow
def test_the_concordances_error_is_its_spread_on_noise():
    found = []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        due, leaves = rng.exponential([1, 2], (60, 2)).T
        y = np.column_stack([np.minimum(due, leaves), due <= leaves])
        found.append(fit(rng.normal(size=(60, 100)), y).diagnostics_)
    values, errors = (
        [own[name] for own in found] for name in ("cv_concordance", "cv_concordance_error")
    )
    # The standard deviation of 80 values has a relative error of 0.08.
    assert np.mean(errors) == pytest.approx(np.std(values, ddof=1), rel=0.2)


def test_the_summary_tells_of_features_that_the_folds_were_given():
    X = np.random.default_rng(0).normal(size=(80, 200))
    y = np.column_stack([stats.rankdata(X[:, :12].sum(axis=1)), np.ones(80)])
    assert "take those as given" in " ".join(fit(X, y, cv=2).summary().split())
