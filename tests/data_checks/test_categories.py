"""Text and categorical columns: how they are read, and what is refused."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

from ebpredict import EmpiricalBayesRegressor
from tests.helpers import fit, fit_cv

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(60, 4))).add_prefix("gene")
FRAME.insert(1, "site", np.resize(["north", "east", "west"], 60))
FRAME["sex"] = RNG.choice(["F", "M"], 60)
Y = (2 * FRAME["gene2"] + 3 * (FRAME["site"] == "west") + 0.5 * RNG.normal(size=60)).to_numpy()


@pytest.fixture(scope="module")
def model():
    return fit(FRAME, Y)


def test_with_a_size_limit_a_category_is_its_indicators():
    model = fit(FRAME, Y, max_size=8)
    by_hand = pd.get_dummies(FRAME, prefix_sep="=", dtype=float)[list(model.coef_names_)]
    reference = fit(by_hand, Y, prior_weights={k: 0.5 for k in by_hand if "site" in k}, max_size=8)
    assert list(by_hand)[:4] == ["gene0", "site=east", "site=north", "site=west"]
    assert_allclose(model.coef_, reference.coef_)
    assert_allclose(model.predict_interval(FRAME), reference.predict_interval(by_hand))
    any_level = [np.isin(own, [1, 2, 3]).any() for own in reference.configurations_]
    assert model.inclusion_probabilities_[1] == pytest.approx(
        reference.configuration_weights_ @ any_level
    )


def test_answers_are_by_the_users_columns(model):
    assert model.inclusion_probabilities_.shape == (6,)
    assert model.configurations_[0].tolist() == [1, 3]
    assert sorted(found.names for found in model.credible_sets(FRAME)) == [["gene2"], ["site"]]
    assert model.coef_interval().shape == (9, 2)
    assert model.sample_coef(3).shape == (3, 9)
    assert "site=west" in model.summary()


def test_options_are_by_the_users_columns():
    options = {"always_include": ["sex"], "prior_weights": {"site": 0}}
    for model in (
        fit(FRAME, Y, **options),
        fit_cv(FRAME, Y, param_grid=[{k: [v] for k, v in options.items()}]),
    ):
        assert_array_equal(model.inclusion_probabilities_[[1, 3, 5]], [0, 1, 1])
        assert [found.names for found in model.credible_sets(FRAME)] == [["gene2"]]


def test_categories_that_stand_in_for_each_other_share_a_set():
    twin = FRAME.assign(region=FRAME["site"].map({"north": "c", "east": "b", "west": "a"}))
    assert {"site", "region"} in [set(own.names) for own in fit(twin, Y).credible_sets(twin)]


FORMS = {
    "categorical": lambda f: f.astype(
        {"site": pd.CategoricalDtype(["west", "none", "north", "east"])}
    ),
    "object": lambda f: f.astype(object),
    "nullable": lambda f: f.convert_dtypes(),
    "array": lambda f: f.to_numpy(object),
    "lists": lambda f: f.to_numpy(object).tolist(),
    "polars": lambda f: pl.DataFrame({k: [None if pd.isna(v) else v for v in f[k]] for k in f}),
    "polars categorical": lambda f: FORMS["polars"](f).cast({"site": pl.Categorical}),
    "arrow": pa.table,
    "arrow dictionary": lambda f: pa.table(FORMS["categorical"](f)),
    "arrow dtypes": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "padded": lambda f: f.assign(site=(" " + f["site"]).fillna("  ")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_is_read_alike(form):
    gappy = FRAME.mask(np.random.default_rng(1).random(FRAME.shape) < 0.08)
    table = FORMS[form](gappy)
    before = repr(table)
    found, expected = fit(table, Y), fit(gappy, Y)
    assert_allclose(found.predict_interval(table), expected.predict_interval(gappy))
    assert_allclose(found.explain(table).values, expected.explain(gappy).values, atol=1e-9)
    assert repr(table) == before


@pytest.mark.parametrize(
    "named", [["site", "sex"], [1, -1], [False, True, False, False, False, True]]
)
def test_codes_can_be_named_as_categories(model, named):
    coded = FRAME.assign(site=FRAME["site"].map({"east": 10, "north": 20, "west": 25}))
    found = fit(coded, Y, categorical_features=named)
    assert_allclose(found.predict(coded.astype({"site": float})), model.predict(FRAME))
    assert_allclose(found.predict(coded.astype({"site": str})), model.predict(FRAME))


def test_text_that_is_not_named_is_refused():
    with pytest.raises(ValueError, match=r"'sex' has the string .* not in categorical_features"):
        fit(FRAME, Y, categorical_features=["site"])


def test_a_new_level_is_missing_with_one_warning(model):
    with pytest.warns(UserWarning, match="'south' in column 'site'.*'X' in column 'sex'") as caught:
        found = model.predict_interval(FRAME.assign(site="south", sex="X"))
    assert len(caught) == 1
    assert_allclose(found, model.predict_interval(FRAME.assign(site=np.nan, sex=None)))
    shares = [model.predict(FRAME.assign(site=level)) for level in ("north", "east", "west")]
    assert_allclose(model.predict(FRAME.assign(site=None)), np.mean(shares, axis=0))


@pytest.mark.filterwarnings("ignore:(X has the level|Row 0 is fitted)")
def test_rare_levels_do_not_break_cross_validation():
    rare = FRAME.assign(pool=["good", *[None] * 59], sex=["X", *FRAME["sex"][1:]])
    scores = cross_val_score(EmpiricalBayesRegressor(random_state=0), rare, Y, error_score="raise")
    assert scores.min() > 0.8


def test_a_row_of_no_weight_leaves_no_level(model):
    more = pd.concat([FRAME.iloc[:1].assign(site="secret"), FRAME])
    found = fit(more, np.append(0.0, Y), np.append(0.0, np.ones(60)))
    assert_array_equal(found.coef_names_, model.coef_names_)
    assert_allclose(found.predict(FRAME), model.predict(FRAME))


NUMBERS = [f"{value:.2f}" for value in np.linspace(1, 9, 60)]
REFUSED = {
    "'<LOD' in row 7": [*NUMBERS[:7], "<LOD", *NUMBERS[8:]],
    "'n.d.' in row 0": ["n.d."] * 50 + NUMBERS[:10],
    "'#N/A' in row 59": ["0", "1", "2"] * 19 + ["0", "1", "#N/A"],
    "'1,00' in row 0.*decimal=": [text.replace(".", ",") for text in NUMBERS],
    "'0,5' in row 0": ["0,5", "1,5"] * 30,
    "'<0.1' in row 0": ["<0.1", "<0.2", "n.d.", "0.4"] * 15,
    "'5%' in row 0": ["5%", "10%"] * 30,
    "'P0', so it looks like identifiers": [f"P{k}" for k in range(60)],
    "the date or time '2020-01-31'": ["2020-01-31", "2021-02-01"] * 30,
    "the date or time '31/01/2020'": ["31/01/2020", "01/02/2021"] * 30,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_no_category_is_refused(message):
    with pytest.raises(ValueError, match=f"'odd'.*{message}"):
        fit(FRAME.assign(odd=REFUSED[message]), Y)


@pytest.mark.parametrize(
    "levels",
    [
        ["0/0", "0/1", "1/1"],
        ["1_1", "1_2", "2_1"],
        ["<50", "50-70", ">70"],
        ["0", "I", "II", "III"],
        [f"L{k}" for k in range(30)],
    ],
)
def test_levels_may_have_digits(levels):
    assert len(fit(FRAME.assign(odd=np.resize(levels, 60)), Y).coef_) == 9 + len(levels)


def test_a_file_read_as_one_column_is_refused():
    with pytest.raises(ValueError, match="check the separator"):
        fit(pd.read_csv(io.StringIO(FRAME.to_csv(sep=";", index=False))), Y)


def test_text_among_new_numbers_is_refused(model):
    with pytest.raises(ValueError, match="'gene0' has the string '<LOD' in row 1"):
        model.predict(FRAME[:2].assign(gene0=[1.0, "<LOD"]))


def test_spellings_of_one_level_are_shown():
    with pytest.warns(UserWarning, match="'sex'.*'F', 'f'.*only in case"):
        fit(FRAME.assign(sex=np.resize(["F", "M", "f "], 60)), Y)


@pytest.mark.parametrize(
    "cells",
    [
        pd.cut(FRAME["gene2"], 3),
        np.where(FRAME["gene2"] > 0, "TRUE", "FALSE"),
        np.where(FRAME["gene2"] > 0, "01", "02"),
        pd.Categorical(np.digitize(FRAME["gene2"], [0, 1])),
    ],
    ids=["bins", "truths", "padded codes", "codes"],
)
def test_levels_survive_a_file(cells):
    table = FRAME.assign(gene2=cells)
    model, read = fit(table, Y), pd.read_csv(io.StringIO(table.to_csv(index=False)))
    assert sum(name.startswith("gene2=") for name in model.coef_names_) == len(set(cells))
    assert_allclose(model.predict(read), model.predict(table))


def test_too_many_levels_are_refused():
    table = pd.DataFrame({"x": np.arange(9000) % 7, "area": pd.Categorical(np.arange(9000) % 3000)})
    with pytest.raises(ValueError, match="3,000 levels in column 'area'"):
        fit(table, np.arange(9000.0))


@pytest.mark.parametrize("label", ["Unnamed: 0", "index", "sample_id", "patientID"])
def test_row_numbers_are_refused_and_times_are_not(label):
    with pytest.raises(ValueError, match=f"'{label}' looks like row numbers"):
        fit(FRAME.assign(**{label: np.arange(60)}), Y)
    assert fit(FRAME.assign(day=np.arange(60), lipid=np.arange(60) ** 2), Y).n_features_in_ == 8
