"""Upper bounds, given bounds, rating scales, and the mixture of two scales."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

from ebpredict._outcomes.regression.scale import End, ResponseScale
from ebpredict._outcomes.regression.scale_choice import scales_to_try
from tests.helpers import coverage, fit_cv, training_data

RNG = np.random.default_rng(0)
X = RNG.normal(size=(650, 20))
LATENT = X[:, 0] - X[:, 1] + 0.7 * RNG.normal(size=650)
RESPONSES = {
    "ceiling": (np.minimum(97 + 10 * LATENT, 100), None),
    "proportion": (expit(1.3 * LATENT), (0, 1)),
    "rating": (1.0 + np.digitize(LATENT, [-2.2, -1.5, -0.8, 0]), None),
    "both limits": (np.clip(LATENT, -1.5, 1.0), None),
    "skewed": (np.exp(0.6 * LATENT) + np.maximum(2 * X[:, 2] + 2, 0), None),
}
RANGES = {
    "ceiling": (-np.inf, 100),
    "proportion": (0, 1),
    "rating": (1, 5),
    "both limits": (-1.5, 1),
}


def fitted(name, change=np.asarray, **options):
    y, bounds = RESPONSES[name]
    return fit_cv(X[:150], change(y[:150]), **{"bounds": bounds} | options)


@pytest.fixture(scope="module", params=RESPONSES)
def case(request):
    return request.param, fitted(request.param), RESPONSES[request.param][0]


def test_no_answer_is_impossible_and_intervals_cover(case):
    name, model, y = case
    low, high = RANGES.get(name, (0, np.inf))
    # Few rows have the lowest rating, so that it is a bound only probably.
    tail = 0.025 if name == "rating" else 1e-6
    answers = [
        model.predict(X),
        model.predict_quantiles(X, [tail, 1 - tail]),
        model.predict_interval(X, kind="mean"),
        np.quantile(model.sample_predictive(X, 50, random_state=0), [tail, 1 - tail]),
        model.cv_interval(),
    ]
    assert all(low <= own.min() and own.max() <= high for own in answers)
    assert model.response_scale_ == ("log" if name == "skewed" else "bounded")
    # An interval that holds a bound's own probability covers more than its level.
    assert coverage(model, X[150:], y[150:]) > 0.92
    line, curve = (
        fitted(name, response_scale="linear", bounds=None, linear=linear).score(X[150:], y[150:])
        for linear in (True, False)
    )
    assert model.score(X[150:], y[150:]) > line
    # On the linear scale, a Gaussian process can learn the bend at a bound too.
    assert model.score(X[150:], y[150:]) > curve - 0.02


@pytest.mark.slow
def test_all_answers_describe_one_distribution(case):
    _, model, _ = case
    new, count = X[150:158], 40_000
    draws, (mean, std) = model.sample_predictive(new, count, 0), model.predict(new, return_std=True)
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=5 / np.sqrt(count) + 0.01)
    # A long tail makes one row's sample variance unsteady.
    assert np.median(draws.std(axis=1) / std) == pytest.approx(1, abs=0.04)
    assert_allclose(model.predict(new, return_cov=True)[1].diagonal(), std**2)
    for level, ends in zip((0.1, 0.6), model.predict_quantiles(new, [0.1, 0.6]).T, strict=True):
        assert (np.mean(draws < ends[:, None], axis=1) < level + 0.012).all()
        assert (np.mean(draws <= ends[:, None], axis=1) > level - 0.012).all()
    found = model.explain(new)
    assert_allclose(found.base_values + found.values.sum(axis=1), mean)
    raised = model.predict(X[:150] + X[:150, 0].std() * np.eye(20)[0]) - model.predict(X[:150])
    assert model.effects(X[:150], [0])["effect"] == pytest.approx(raised.mean(), rel=0.03)
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict_interval(new), model.predict_interval(new)
    )


@pytest.mark.slow
def test_the_density_gives_the_quantiles(case):
    name, model, _ = case
    row = X[150:][[np.abs(X[150:, 0] - X[150:, 1] + 0.5).argmin()]]

    def density(values):
        return np.exp(model.log_predictive_density(row.repeat(len(values), axis=0), values))

    if name == "rating":
        assert density(np.arange(1.0, 6)).sum() == pytest.approx(1)
        assert density(np.arange(1.0, 6)) @ np.arange(1, 6) == pytest.approx(
            model.predict(row)[0], 1e-3
        )
        return
    grid = np.linspace(*model.predict_quantiles(row, [0.3, 0.6])[0], 201)
    assert integrate.simpson(density(grid), x=grid) == pytest.approx(0.3, abs=1e-4)
    if name in ("ceiling", "both limits"):
        top, draws = RANGES[name][1], model.sample_predictive(row, 40_000, 0)
        assert density([top])[0] == pytest.approx(np.mean(draws == top), abs=0.01)


@pytest.mark.parametrize("name", ["ceiling", "rating", "both limits"])
@pytest.mark.slow
def test_minus_y_gives_mirrored_answers(name):
    model, mirrored, y = fitted(name), fitted(name, np.negative), RESPONSES[name][0]
    assert_allclose(mirrored.predict(X), -model.predict(X), rtol=1e-5)
    assert_allclose(mirrored.predict_interval(X), -model.predict_interval(X)[:, ::-1], atol=1e-4)
    assert_allclose(
        mirrored.log_predictive_density(X, -y), model.log_predictive_density(X, y), atol=1e-4
    )


def test_a_rating_may_have_any_units():
    model, scaled = fitted("rating"), fitted("rating", lambda y: (y - 3.9) / 1.37)
    assert_allclose(3.9 + 1.37 * scaled.predict(X), model.predict(X), rtol=1e-5)
    assert_allclose(3.9 + 1.37 * scaled.predict_interval(X), model.predict_interval(X))


def test_an_extreme_that_one_row_holds_is_no_bound():
    y = X[:, 0] + 0.05 * LATENT
    y -= y[:30].min()
    model = fit_cv(X[:30], y[:30])
    assert model.response_scale_ == "linear"
    assert model.predict(X).min() < -0.1


@pytest.mark.parametrize(
    ("counts", "start", "expected"),
    [
        ([60, 45, 25, 12, 4], 0, (0, np.inf)),
        ([60, 45, 25, 12, 2], 1, (1, np.inf)),
        ([12, 38, 50, 31, 19], 0, (0, 4)),
        ([2, 8, 20, 45, 75], 1, (1, 5)),
        ([1, 8, 20, 45, 76], 1, (0, 5)),
        ([10, 9, 15, 19, 21, 20, 17, 14, 10, 15], 1, (1, 10)),
        ([14, 12, 15, 13, 14, 16, 12, 13, 14, 15], 2011, None),
    ],
)
def test_counts_thin_out_and_ratings_do_not(counts, start, expected):
    y = start + np.repeat(np.arange(len(counts), dtype=float), counts)
    for sign in (1, -1):
        data = training_data(X[: len(y)], sign * y)
        scale = scales_to_try("auto", data, np.ones(len(y)), keep_linear=False)[-1]
        assert (scale and tuple(sign * np.array(scale.bounds[::sign]))) == expected


def test_given_bounds_may_be_rounded_huge_or_on_half_steps():
    y = np.clip(expit(LATENT[:150]), 0.3, 0.8)
    exact, rounded = (fit_cv(X[:150], y.astype(kind), bounds=(0.3, 0.8)) for kind in ("f8", "f4"))
    assert_allclose(rounded.predict(X), exact.predict(X), atol=0.005)
    assert fit_cv(X[:150], y, bounds=(-1e18, 1e18)).score(X[:150], y) > 0.6
    stars = fit_cv(X[:150], np.round(4 * y + 4) / 2, bounds=(0.5, 5)).predict_interval(X)
    assert (2 * stars == np.round(2 * stars)).all()


def weight_of_y_itself(model):
    if model.response_scale_ == "linear":
        return 1.0
    return sum(link.weight for link in model._link.scales if link.scale.is_straight)


@pytest.mark.filterwarnings("ignore:(X has values|Row)")
@pytest.mark.slow
def test_y_itself_gets_more_weight_where_features_add_than_where_they_multiply():
    """Both responses are very skewed, but only the product is linear in its logarithm."""
    weights = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        amounts, noise = rng.lognormal(0, 1.5, size=(100, 6)), rng.lognormal(0, 0.2, 100)
        truths = amounts[:, :3].sum(axis=1), np.sqrt(amounts[:, :3].prod(axis=1))
        weights.append([weight_of_y_itself(fit_cv(amounts, own * noise)) for own in truths])
    added, multiplied = np.transpose(weights)
    assert np.mean(added - multiplied) > 2 * stats.sem(added - multiplied)
    assert ((added > 0) & (added < 1)).any()


def test_two_logarithms_and_their_density():
    scale = ResponseScale(End(0.1, 0.2, 0.0, 0.0), End(-0.9, 0.05, -1.0, -1.0), 0.0)
    y = np.array([0.05, 0.3, 0.85, 0.97])
    assert_allclose(scale.encode(y[1:3]), np.log((y[1:3] + 0.1) / 0.2 / ((0.95 - y[1:3]) / 0.05)))
    assert_allclose(scale.decode(scale.encode(y)), y)
    below, above = (stats.t.cdf(scale.encode(y + step), 5, 0.3, 1.5) for step in (-1e-6, 1e-6))
    found = scale.log_density(y, np.full(4, 0.3), np.full(4, 1.5), 5.0)
    assert_allclose(np.exp(found), (above - below) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"linear": True},
        {"response_scale": "linear"},
        {"response_scale": "log"},
        {"robust": True},
        {"precision": np.resize([1.0, 2.0], 150)},
        {"groups": np.arange(150) // 3},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bounds_hold_with_other_options_and_gaps(options):
    gappy, y = (
        np.where(np.random.default_rng(1).random(X.shape) < 0.05, np.nan, X),
        RESPONSES["proportion"][0],
    )
    model = fit_cv(gappy[:150], y[:150], bounds=(0, 1), **options)
    ends = model.predict_interval(gappy[150:])
    assert 0 <= ends.min() < ends.max() <= 1
    assert coverage(model, gappy[150:], y[150:]) > 0.9


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((None, 0.9), r"within them, but row \d+ has 0\.9"),
        ((1, 0), "low < high"),
        (1, "low, high"),
        (("a", 1), "low, high"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        fitted("proportion", bounds=bounds)


def test_the_summary_suggests_bounds_for_a_proportion():
    assert "set bounds=(0, 1)" in " ".join(fitted("proportion", bounds=None).summary().split())
    assert "set bounds" not in " ".join(fitted("proportion").summary().split())
