from benchmarks import awkward
from ebpredict._blend import clear_truth
from tests.helpers import fit_cv


def test_only_overwhelming_evidence_overrules_the_folds(monkeypatch):
    """A hundred rows reveal these 25 signals, and a fold's eighty do not."""
    case = awkward.scattered(0)
    model = fit_cv(case.X, case.y)
    assert model.score(case.X_new, case.y_new) > 0.99 > 0.6 > model.diagnostics_["cv_r2"]
    monkeypatch.setattr(clear_truth, "_MARGIN_OVER_FOLDS", 1000.0)
    assert fit_cv(case.X, case.y).weights_.max() < 0.9
