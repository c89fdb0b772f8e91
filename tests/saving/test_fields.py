"""What a saved model holds may change only with its format.

If this fails, add a step to `_saving/migrations.py`, and list the new format's fields in a new
file in tests/data. The file of a released format is never edited.
"""

import ast
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from ebpredict._saving import migrations, state
from tests.helpers import fit, fit_classes, fit_classes_cv, fit_cv
from tests.saving.test_saved_models import DATA, SAVED

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(scope="module")
def listed():
    return json.loads((DATA / f"format{migrations.FORMAT}_fields.json").read_text())


def fields_of(value, name=None):
    """Each part within a saved state, and its fields: an array's with its dimensions."""
    if isinstance(value, list):
        for item in value:
            yield from fields_of(item)
    elif isinstance(value, dict) and (name := value.get("_part", name)):
        unlisted = {"_part", "_format", "_sklearn_version", "feature_names_in_"}
        yield name, [key + "[]" * _dimensions(value[key]) for key in sorted(set(value) - unlisted)]
        if "diagnostics_" in value:
            yield f"{name}.diagnostics_", sorted(value["diagnostics_"])
        for field in value.values():
            yield from fields_of(field)


def _dimensions(value):
    return value.ndim if isinstance(value, np.ndarray) else 0


def saved_fields(model):
    return dict(fields_of(model.__getstate__(), type(model).__name__))


def test_new_models_hold_the_fields_of_their_format(
    listed, ensemble, class_ensemble, survival, labelled
):
    X, y = np.exp(labelled[0][:, :8]), labelled[1]
    numbers, found = labelled[0][:, 0] + y, saved_fields(ensemble) | saved_fields(class_ensemble)
    found |= saved_fields(survival)
    logged = fit_cv(X, np.exp(numbers), response_scale="log")
    for model in (fit(X, numbers), logged, fit_cv(X, numbers, linear=True), fit_classes(X, y)):
        found |= saved_fields(model)
    found = saved_fields(fit(np.where(X > 3, np.nan, X), numbers)) | found
    mixed = fit_cv(X, np.exp(numbers / 2).clip(max=3))
    graded = fit_classes_cv(X, np.digitize(numbers, [0, 1]), ordered=True)
    found = saved_fields(mixed) | saved_fields(graded) | found
    assert found == listed
    assert set(state._PARTS) <= set(listed)


@pytest.mark.parametrize("name", SAVED)
def test_migrated_models_hold_them_too(listed, name, monkeypatch):
    states, migrate = [], migrations.migrate

    def watched(saved, estimator):
        states.append(dict(fields_of(migrated := migrate(saved, estimator), estimator)))
        return migrated

    monkeypatch.setattr(state, "migrate", watched)
    pickle.loads((DATA / f"format{name}.pickle").read_bytes())
    (found,) = states
    if "stacked ensemble" in found:
        # Only a large ensemble holds its rows.
        found["stacked ensemble"] = [
            field.replace("X[][]", "X") for field in found["stacked ensemble"]
        ]
    assert found == {part: listed[part] for part in found}


def test_migrations_know_no_class_of_ours():
    nodes = ast.walk(ast.parse(Path(migrations.__file__).read_bytes()))
    assert "ebpredict" not in str([ast.dump(n) for n in nodes if isinstance(n, ast.ImportFrom)])
