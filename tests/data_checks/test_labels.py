"""Labels are never overruled by position, and types that are not quantities are named."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ebpredict
from ebpredict import EmpiricalBayesRegressor
from tests.helpers import fit, fit_classes, fit_cv, wide_data

X, Y, X_NEW, _ = wide_data(n=40, p=12)
LABELS = {
    "strings": [f"gene{j}" for j in range(12)],
    "gene numbers": [7100 - 13 * j for j in range(12)],
    "shuffled positions": [5, 3, 8, 0, 11, 1, 9, 2, 7, 10, 4, 6],
    "wavelengths": [1100.5 + j for j in range(12)],
    "tuples": pd.MultiIndex.from_product([["a", "b"], range(6)]),
}


def fit_signs(X, y, *args, **params):
    return fit_classes(X, y > 0, *args, **params)


all_three = pytest.mark.parametrize("fit_any", [fit, fit_cv, fit_signs])
all_labels = pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)


def answer(model, rows):
    return getattr(model, "decision_function", model.predict)(rows)


@all_three
@all_labels
def test_series_about_columns_go_by_label(fit_any, labels):
    frame, mask, weights = pd.DataFrame(X, columns=labels), np.arange(12) == 4, np.arange(12) % 3
    knowledge = {"always_include": mask, "prior_weights": weights}
    backwards = {name: pd.Series(v, frame.columns).iloc[::-1] for name, v in knowledge.items()}
    found, expected = fit_any(frame, Y, **backwards), fit_any(X, Y, **knowledge)
    assert_array_equal(found.inclusion_probabilities_, expected.inclusion_probabilities_)


@all_three
@pytest.mark.parametrize("kind", list(LABELS)[1:])
def test_reordered_columns_go_by_label(fit_any, kind):
    frame, rows = (pd.DataFrame(part, columns=LABELS[kind]) for part in (X, X_NEW))
    model = fit_any(frame, Y)
    assert_allclose(answer(model, rows.iloc[:, ::-1]), answer(model, X_NEW))
    with pytest.warns(UserWarning, match="lacks columns.*read by position"):
        answer(model, rows.set_axis(range(500, 512), axis=1))


def test_a_series_that_matches_no_column_is_not_read_in_silence():
    frame = pd.DataFrame(X, columns=LABELS["gene numbers"])
    with pytest.warns(UserWarning, match="prior_weights is a Series.*by position"):
        fit(frame, Y, prior_weights=pd.Series(1.0, range(100, 112)))
    with pytest.raises(ValueError, match="prior_weights names the column 99, which is not in X"):
        fit(frame, Y, prior_weights=pd.Series({7100: 2.0, 99: 1.0}))


def test_series_with_the_rows_in_another_order():
    frame, backwards = pd.DataFrame(X), pd.Series(1.0, range(40))[::-1]
    with pytest.warns(UserWarning, match=r"y has the row labels.*y\.loc\[X\.index\]"):
        fit(frame, pd.Series(Y, backwards.index))
    with pytest.warns(UserWarning, match="sample_weight has the row labels"):
        fit(frame, Y, backwards)
    for name in ("groups", "precision"):
        with pytest.raises(ValueError, match=f"{name} has the row labels"):
            fit(frame, Y, **{name: backwards})


@all_three
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1.5, "2.5", "<0.1", *[1.0] * 37], "column 'odd' has the string '<0.1' in row 2"),
        (pd.date_range("2020-01-01", periods=40), "column 'odd' has the date.*2020-01-01"),
    ],
    ids=["text", "date"],
)
def test_a_bad_cell_is_shown(fit_any, cells, message):
    with pytest.raises(ValueError, match=message):
        fit_any(pd.DataFrame(X).add_prefix("x").assign(odd=cells), Y)


def test_text_in_polars_is_shown():
    frame = pl.DataFrame(X, orient="row").with_columns(
        odd=pl.Series(["high", *map(str, range(39))])
    )
    with pytest.raises(ValueError, match="column 'odd' has the string 'high' in row 0"):
        fit(frame, Y)


@all_three
def test_masked_values_are_missing(fit_any):
    with pytest.raises(ValueError, match="X contains masked"):
        fit_any(np.ma.masked_greater(X, 2), Y)
    with pytest.raises(ValueError, match="y contains masked"):
        fit_any(X, np.ma.masked_greater(Y, 2))
    with pytest.raises(ValueError, match="X contains masked"):
        fit_any(np.ma.masked_greater(X, 99), Y).predict(np.ma.masked_greater(X, 2))


def test_a_pipeline_does_not_hide_a_mask():
    pipeline = make_pipeline(StandardScaler(), EmpiricalBayesRegressor()).fit(X, Y)
    with pytest.raises(ValueError, match="X contains masked"):
        ebpredict.predict_interval(pipeline, np.ma.masked_greater(X, 2))


@all_three
def test_a_number_for_a_switch_is_reported(fit_any):
    with pytest.warns(UserWarning, match="fit_intercept=7 is read as True") as caught:
        fit_any(X, Y, fit_intercept=7)
    assert caught[0].filename.endswith("helpers.py")
