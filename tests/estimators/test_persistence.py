import pickle
import pickletools
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ebpredict import EmpiricalBayesRegressor
from tests.helpers import fit, wide_data

DATA = Path(__file__).parents[1] / "data"


def answers(model, X):
    return {
        "std": model.predict(X, return_std=True),
        "interval": model.predict_interval(X),
        "coef_interval": model.coef_interval(),
        "inclusion": model.inclusion_probabilities_,
    }


@pytest.mark.parametrize("name", ["sparse", "background"])
def test_models_saved_in_format_1_give_their_answers(name):
    """These files stand for users' saved models. Never regenerate them."""
    model = pickle.loads((DATA / f"format1_{name}.pickle").read_bytes())
    with np.load(DATA / f"format1_{name}.npz") as saved:
        for key, value in answers(model, saved["X"]).items():
            assert_allclose(value, saved[key], atol=1e-6)
    assert model.get_params().keys() == EmpiricalBayesRegressor().get_params().keys()
    assert "R-hat" in model.summary()


@pytest.mark.parametrize("background", [False, True])
def test_memory_mapped_round_trip(wide, tmp_path, background):
    model = fit(*wide[:2], dense_background=background, always_include=[9], n_draws=400)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    np.testing.assert_equal(answers(loaded, wide[2]), answers(model, wide[2]))
    assert_array_equal(loaded.sample_coef(5, 0), model.sample_coef(5, 0))


def test_pickle_names_no_private_module(wide_model):
    operations = pickletools.genops(pickle.dumps(wide_model, protocol=2))
    named = {argument for code, argument, _ in operations if code.name == "GLOBAL"}
    ours = {name for name in named if not name.startswith(("numpy", "_codecs", "__builtin__"))}
    assert ours == {"ebpredict.estimators.regressor EmpiricalBayesRegressor"}


def test_newer_format_is_refused(wide_model):
    state = wide_model.__getstate__() | {"_format": 99}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade ebpredict"):
        EmpiricalBayesRegressor().__setstate__(state)


def test_model_does_not_keep_the_training_data():
    X, y, *_ = wide_data(n=300, p=3000)
    assert len(pickle.dumps(fit(X, y))) < X.nbytes / 20
