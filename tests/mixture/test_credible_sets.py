import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import make_pipeline

import ebpredict
from benchmarks.common.awkward import chained
from tests.helpers import fit, fit_classes, fit_cv

SIGNALS = [20, 100, 170]


def correlated(seed=0):
    rng = np.random.default_rng(seed)
    X = chained(rng, 150, 200, 0.98)
    return X, X[:, SIGNALS] @ [1, -1, 1] + rng.normal(size=150)


def test_sets_are_what_they_say():
    X, y = correlated()
    model = fit(X, y)
    sets = model.credible_sets(X, coverage=0.9, min_correlation=0.7)
    members = np.concatenate([found.indices for found in sets])
    assert len(sets) == 3 < len(members) == len(set(members))
    for indices, names, probability, least in sets:
        holds = [np.isin(subset, indices).any() for subset in model.configurations_]
        assert probability == pytest.approx(model.configuration_weights_ @ holds)
        assert least == pytest.approx(np.abs(np.corrcoef(X[:, indices].T)).min())
        assert probability >= 0.9
        assert least >= 0.7
        assert names == [f"x{index}" for index in indices]
    assert " more (x" in model.summary()
    assert len(model.credible_sets(X, min_correlation=0.999)) < 3


def test_sets_hold_the_signals():
    hits = []
    for seed in range(20):
        X, y = correlated(seed)
        sets = fit(X, y).credible_sets(X)
        assert all(found.probability >= 0.95 for found in sets)
        hits += [np.isin(SIGNALS, found.indices).any() for found in sets]
    assert len(hits) >= 0.9 * 60
    assert np.mean(hits) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 60)


def fit_signs(X, y):
    # Forty duplicates would make the ridge term itself follow the signal.
    return fit_classes(X, y > 0, dense_background=False)


@pytest.mark.parametrize("fit_any", [fit, fit_cv, fit_signs])
def test_duplicates_share_a_set_and_noise_has_none(wide, fit_any):
    X, y = wide[0][:, :30], 2 * wide[0][:, 0] + 0.5 * wide[0][:, -1]
    X = np.column_stack([X, *[X[:, 0]] * 40, 5 - 2 * X[:, 0]])
    model = fit_any(X, y)
    for rows in (X, sparse.csr_array(X)):
        assert [sorted(s.indices) for s in model.credible_sets(rows)] == [[0, *range(30, 71)]]
    assert fit_any(X, wide[0][:, -2]).credible_sets(X) == []


def test_names_come_through_a_pipeline(wide, wide_model):
    frame = pd.DataFrame(wide[0]).add_prefix("gene")
    frame.insert(0, "constant", 1.0)
    pipeline = make_pipeline(VarianceThreshold(), clone(wide_model)).fit(frame, wide[1])
    names = sorted(found.names for found in ebpredict.credible_sets(pipeline, frame))
    assert names == [["gene0"], ["gene1"], ["gene2"]]
    assert " more (x" not in wide_model.summary()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [(2, {}, "3 rows"), (9, {"coverage": 95}, "coverage"), (9, {"min_correlation": 2}, "0 to 1")],
)
def test_bad_argument_is_named(wide, wide_model, rows, options, message):
    with pytest.raises(ValueError, match=message):
        wide_model.credible_sets(wide[0][:rows], **options)
