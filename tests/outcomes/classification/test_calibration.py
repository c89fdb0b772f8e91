"""The calibration, the pooling and the label sets, and that a classifier's answers agree."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import log_softmax, softmax

from ebpredict._outcomes.classification.calibration import SoftmaxCalibration, pool_weight
from ebpredict._outcomes.classification.label_sets import LabelSets
from tests.helpers import fit_classes_cv


def test_the_calibration_is_the_mode_of_its_stated_posterior():
    rng, shares = np.random.default_rng(0), np.array([0.5, 0.3, 0.2])
    means, counts = rng.dirichlet([1, 1, 1], 40), rng.uniform(0.5, 2, 40)
    labels, spreads = rng.gumbel(3 * means).argmax(axis=1), rng.uniform(0.1, 0.6, 40)
    widths = np.hypot(spreads, 0.05)
    lifts = (means - shares) * (np.sqrt(np.average(widths**2, weights=counts)) / widths)[:, None]

    def loss(point):
        logs = log_softmax(np.exp(point[0]) * lifts + point[1:], axis=1)
        given = 0.5 / (counts.sum() + 0.5)
        fit = counts @ ((1 - given) * logs[np.arange(40), labels] + given * logs @ shares)
        prior = stats.norm.logpdf(point, np.log([6, *shares]), [0.8, 1.5, 1.5, 1.5]).sum()
        return -fit - prior

    mode = optimize.minimize(loss, np.zeros(4), method="Powell", tol=1e-12).x
    by_class = spreads[:, None].repeat(3, axis=1)
    calibration = SoftmaxCalibration.learn(means, by_class, labels, counts, shares)
    assert_allclose(
        calibration.scores(means, by_class), np.exp(mode[0]) * lifts + mode[1:], atol=1e-4
    )


@pytest.mark.parametrize("odds", [0.2, 10])
def test_many_rows_overrule_the_prior_weight_of_the_pool(odds):
    rng = np.random.default_rng(0)
    first, second = rng.normal(0, 2, (2, 20_000, 3))
    labels = rng.gumbel(0.7 * first + 0.3 * second).argmax(axis=1)
    assert pool_weight(first, second, labels, np.ones(20_000), odds) == pytest.approx(
        0.3, abs=0.015
    )
    assert pool_weight(first, first, labels, np.ones(20_000), odds) == pytest.approx(
        odds / (1 + odds)
    )


@pytest.mark.parametrize("sharpness", [0.5, 1, 3])
@pytest.mark.parametrize("coverage", [0.8, 0.95])
def test_sets_cover_even_if_the_probabilities_are_over_or_underconfident(sharpness, coverage):
    rng = np.random.default_rng(0)
    scores = rng.normal(0, 1.5, (2, 5000, 5))
    labels, said = rng.gumbel(scores).argmax(axis=2), softmax(sharpness * scores, axis=2)
    for label, (seen, new) in enumerate(labels == np.arange(5)[:, None, None]):
        rule = LabelSets.learn(said[0], label, seen, np.ones(5000), seen.sum())
        held = (said[1, :, label] >= rule.threshold(coverage, 5)) | (said[1].argmax(1) == label)
        error = np.sqrt(2 * coverage * (1 - coverage) / 1000)
        assert held[new].mean() == pytest.approx(coverage, abs=3 * error)


def test_sets_are_nested_and_never_empty(three, class_ensemble):
    X, y = three[2:4]
    small, middle, large = (
        class_ensemble.predict_set(X, level) for level in (0.01, 0.9, 1 - 1e-13)
    )
    assert (small == np.eye(3)[class_ensemble.predict(X)]).all()
    assert (small <= middle).all()
    assert large.all()
    assert 0.85 < middle[np.arange(len(y)), y].mean() < 0.97
    assert middle.sum(axis=1).mean() < 1.6


def test_intervals_cover_the_true_probabilities(three, class_ensemble):
    X, truth = three[2], three[4]
    lower, upper = class_ensemble.predict_proba_interval(X).transpose(2, 0, 1)
    inner = class_ensemble.predict_proba_interval(X, 0.5)
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    assert np.mean(upper - lower) < 0.5
    assert ((lower <= inner[..., 0]) & (inner[..., 1] <= upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize("n_classes", [2, 3])
def test_draws_have_the_probabilities_and_share_their_uncertainty(three, n_classes):
    X, y, count = three[0][:40, :20], np.minimum(three[1][:40], n_classes - 1), 20_000
    model = fit_classes_cv(X, y, class_weight={0: 2})
    said = model.predict_proba(three[2][:, :20])
    rows = three[2][np.argsort(said.max(axis=1))[[0, 0, 100, 300]], :20]
    draws = model.sample_predictive(rows, count, random_state=0)
    shares = np.array([np.bincount(own, minlength=n_classes) for own in draws]) / count
    assert_allclose(shares, model.predict_proba(rows), atol=5 * 0.5 / np.sqrt(count))
    # Two labels of one row agree more often than independent ones would.
    assert np.mean(draws[0] == draws[1]) > shares[0] @ shares[0] + 0.04


def test_the_line_is_the_pooled_model(three):
    X, y, X_new, y_new, _ = three
    model = fit_classes_cv(X, y, linear=True, class_weight={2: 2})
    assert_allclose(model.decision_function(X_new), X_new @ model.coef_.T + model.intercept_)
    assert_allclose(model.decision_function(X_new), model._model.scores(X_new), atol=1e-9)
    assert model.score(X_new, y_new) > 0.7
    assert model.predict_proba(X_new).max(axis=1).mean() < model.score(X_new, y_new) + 0.05
