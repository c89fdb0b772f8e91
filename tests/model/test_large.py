"""The forms that large data take give the answers of the plain form."""

import numpy as np
import pytest

from ebpredict._model import design
from tests.helpers import assert_same_answers, fit, wide_data


@pytest.mark.parametrize("dtype", [np.int8, np.uint8])
@pytest.mark.parametrize("params", [{}, {"always_include": [5]}, {"dense_background": True}])
def test_genotypes_kept_in_one_byte(monkeypatch, dtype, params):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (60, 200))
    y, counts = X[:, :3] @ [3, -2, 2] + rng.normal(size=60), 1 + np.arange(60) % 2
    expected, coded = fit(X, y, counts, **params), []
    make = design.CodedColumns
    monkeypatch.setattr(design, "MOST_CELLS_WIDENED", 0)
    monkeypatch.setattr(design, "CodedColumns", lambda *parts: coded.append(1) or make(*parts))
    assert_same_answers(fit(X.astype(dtype), y, counts, **params), X, expected, X)
    assert coded


def test_outliers_among_more_rows_than_get_an_indicator():
    X, y, *_ = wide_data(n=1500, p=10)
    y[[3, 700, 1499]] += 15
    flagged = np.flatnonzero(fit(X, y, robust=True).outlier_probabilities_ > 0.95)
    assert flagged.tolist() == [3, 700, 1499]
