"""The account of the rows: the population, the evidence, and the independent units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

from ebpredict._data.rows.account import RowAccount
from tests.helpers import account_of, fit, fit_cv, fit_survival, training_data, wide_data

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(60, 30)), RNG.normal(size=60)
ROWS, WEIGHTS = np.arange(60), RNG.uniform(2, 10, 60)


def as_times(y):
    """Censor a third of the rows, in a way that repeats with the rows."""
    return np.column_stack([np.exp(-y), np.sin(1e3 * y) > -0.5])


def test_the_population_keeps_the_weights_at_kishs_size():
    account = account_of(X, Y, WEIGHTS)
    assert_allclose(account.population, WEIGHTS * WEIGHTS.sum() / (WEIGHTS @ WEIGHTS))
    assert account.counts.max() == 1
    assert_array_equal(account.seen, 1)


def test_replicates_change_the_evidence_and_not_the_population():
    specimens = np.repeat(ROWS[:20], 1 + ROWS[:20] % 5)
    account = account_of(X[specimens] + 0.1 * X, Y[specimens], groups=specimens)
    assert_allclose(np.bincount(specimens, account.observations), 1)
    assert_allclose(account.population, 60 / np.sum(np.bincount(specimens) ** 2))


def test_a_duplicate_joins_two_groups_unless_it_has_no_weight():
    rows, groups = np.r_[ROWS[:59], 0], ROWS // 6
    assert account_of(X[rows], Y[rows], groups=groups).units[54] == 0
    assert account_of(X[rows], Y[rows], ROWS < 59, groups).units[54] == 9


@pytest.mark.parametrize(("error", "are_replicates"), [(0.7, True), (1.5, False)])
def test_tied_rows_are_replicates_only_if_their_features_are_alike(error, are_replicates):
    """Their squared distance is e² / (1 + e²) of that between specimens, for an error of e."""
    sets = account_of(X[ROWS // 2] + error * X[::-1], Y[ROWS // 2], groups=ROWS // 6).replicate_sets
    assert (sets is not None) == are_replicates
    if are_replicates:
        assert_array_equal(sets[:, None] == sets, ROWS[:, None] // 2 == ROWS // 2)


@pytest.mark.parametrize("p", [1, 30])
@pytest.mark.parametrize("rows", [np.arange(600), np.arange(600).repeat(3)], ids=["once", "thrice"])
def test_rows_on_their_batchs_limit_are_no_replicates(p, rows):
    """Even if the batches shift the features, and one feature determines y."""
    rng, batches = np.random.default_rng(0), np.arange(600) // 10
    features = rng.normal(size=(600, p))
    y = np.maximum(features[:, 0], rng.normal(0, 0.05, 60)[batches])
    features += 5 * rng.normal(size=(60, p))[batches]
    assert account_of(features[rows], y[rows], groups=batches[rows]).replicate_sets is None


def test_centres_that_close_on_one_day_keep_their_survivors():
    rng, centres = np.random.default_rng(0), np.arange(300) // 10
    due, closes = rng.exponential(2, 300), rng.uniform(0.2, 1.5, 30)[centres]
    features, y = (
        rng.normal(size=(300, 5)),
        np.column_stack([np.minimum(due, closes), due <= closes]),
    )
    grouped, plain = (fit_survival(features, y, groups=own) for own in (centres, None))
    assert_allclose(
        *(m.predict_survival(features, [1]).mean() for m in (grouped, plain)), atol=0.01
    )


@pytest.mark.parametrize("p", [3, 30, 120])
@pytest.mark.parametrize("is_survival", [False, True])
def test_the_scale_of_the_weights_does_not_matter(p, is_survival):
    features, y, new, _ = wide_data(n=60, p=p)
    fit_any, y = (fit_survival, as_times(y)) if is_survival else (fit_cv, y)
    first, *others = (fit_any(features, y, WEIGHTS * unit).predict(new) for unit in (1, 1e-6, 1e4))
    assert_allclose(others, [first, first], atol=1e-6)


@pytest.mark.parametrize("kind", ["cluster bootstrap", "shuffled folds"])
def test_duplicates_of_noise_earn_no_out_of_fold_score(kind):
    rows = np.tile(ROWS, 3)
    options = (
        {"groups": np.arange(180) // 3}
        if "cluster" in kind
        else {"cv": KFold(5, shuffle=True, random_state=0)}
    )
    found = fit_survival(X[rows], as_times(Y)[rows], **options).diagnostics_
    assert found["cv_concordance"] < 0.5 + 2 * found["cv_concordance_error"]
    assert found["n_events"] == pytest.approx(as_times(Y)[:, 1].sum())
    assert fit_cv(X[rows], Y[rows], **options).diagnostics_["cv_r2"] < 0.1


@pytest.mark.parametrize(("mean", "effect"), [(1.3, "gives false features"), (0.65, "hides real")])
def test_the_plain_regressor_warns_where_weights_change_the_evidence(mean, effect):
    features, y, *_ = wide_data(n=60, p=30)
    weights = WEIGHTS / WEIGHTS.mean()
    for silent in (0.75, 1.2):
        fit(features, y, silent * weights)
    with pytest.warns(UserWarning, match=f"60 distinct rows count as {60 * mean:g}.*{effect}"):
        fit(features, y, mean * weights)


def test_it_warns_of_duplicates_too_but_not_where_they_are_discounted():
    features, y, *_ = wide_data(n=60, p=120)
    fit(features, y, 100 * WEIGHTS)
    with pytest.warns(UserWarning, match="60 distinct rows count as 120"):
        fit(features[ROWS.repeat(2), :30], y.repeat(2))


@pytest.mark.parametrize("fit_any", [fit, fit_cv])
def test_survey_weights_on_discrete_data_are_not_counted_in_silence(fit_any):
    features, y = 1.0 * (X[:, :2] > 0), 1.0 * (ROWS % 3)
    with pytest.warns(UserWarning, match="read as counts, and makes 60 rows"):
        fit_any(features, y, WEIGHTS.round())
    fit_any(features, y, WEIGHTS / WEIGHTS.mean())


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("kind", ["factorial", "rounded"])
def test_survey_weights_on_discrete_features_are_no_table(kind, whole):
    rng = np.random.default_rng(0)
    features = (
        rng.integers(2, size=(400, 7))
        if kind == "rounded"
        else np.arange(32)[:, None] >> ROWS[:5] & 1
    )
    y, weights = rng.normal(120, 12, len(features)), rng.uniform(200, 1000, len(features))
    account = account_of(
        features, y.round() if kind == "rounded" else y, weights.round() if whole else weights
    )
    assert 0.8 * len(y) < account.counts.sum() <= account.seen.sum() == len(y)


def test_replicates_of_a_rounded_response_are_found_and_ratings_are_none():
    specimens = np.arange(160) // 4
    scans = X[specimens] + 0.1 * RNG.normal(size=(160, 30))
    assert (
        account_of(scans, Y[specimens].round(1), groups=specimens // 5).replicate_sets is not None
    )
    feature = RNG.normal(size=(160, 1))
    assert account_of(feature, feature[:, 0].round(), groups=specimens // 5).replicate_sets is None


def test_chance_matches_do_not_join_the_centres():
    rng = np.random.default_rng(0)
    features, centres = (
        np.c_[rng.integers(40, 80, 600), rng.integers(2, size=(600, 6))],
        np.arange(600) % 15,
    )
    data = training_data(features, rng.integers(2, size=600), groups=centres)
    for account in (RowAccount.of_classes(data), account_of(features, data.y, groups=centres)):
        assert_array_equal(account.units, centres)
