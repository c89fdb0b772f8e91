"""What a saved model holds may change only with its format.

If this fails after the format's release, raise the format, convert the last one, and list the new
one's fields in a new file in tests/data. The file of a released format is never edited.
"""

import json
import pickle
from dataclasses import fields

import numpy as np
import pytest

from ebpredict._saving import earlier_formats, format
from tests.helpers import fit, fit_classes, fit_classes_cv, fit_cv
from tests.saving.test_saved_models import DATA, EXPLAINED, SAVED

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(scope="module")
def listed():
    return json.loads((DATA / f"format{format.FORMAT}_fields.json").read_text())


def fields_of(value, name=None):
    """Each part within a saved state, and its fields."""
    if isinstance(value, list):
        for item in value:
            yield from fields_of(item)
    elif isinstance(value, dict) and (name := value.get("_part", name)):
        unlisted = {"_part", "_format", "_sklearn_version", "feature_names_in_"}
        yield name, sorted(set(value) - unlisted)
        if "diagnostics_" in value:
            yield f"{name}.diagnostics_", sorted(value["diagnostics_"])
        for field in value.values():
            yield from fields_of(field)


def saved_fields(model):
    return dict(fields_of(model.__getstate__(), type(model).__name__))


def fields_of_new_models(models, labelled):
    X, y = np.exp(labelled[0][:, :8]), labelled[1]
    numbers, wide = labelled[0][:, 0] + y, np.tile(labelled[0], 2)
    models = [
        *models,
        fit(np.where(X > 3, np.nan, X), numbers),
        fit_cv(X, np.exp(numbers / 2).clip(max=3)),
        fit(np.c_[X, np.where(y, 1.0, np.nan)], numbers),
        fit_cv(X, numbers, linear=True),
        fit_classes(X, y, linear=False),
        fit_classes(wide + 3 * y[:, None], y),
        fit_classes_cv(X, np.digitize(numbers, [0, 1]), ordered=True),
    ]
    return {kind: names for model in models for kind, names in saved_fields(model).items()}


def test_new_models_hold_the_fields_of_their_format(
    listed, ensemble, class_ensemble, survival, labelled
):
    assert fields_of_new_models([ensemble, class_ensemble, survival], labelled) == listed
    assert set(format.KINDS) <= set(listed)


@pytest.mark.parametrize("name", SAVED + EXPLAINED)
def test_converted_models_hold_them_too(listed, name):
    found = saved_fields(pickle.loads((DATA / f"format{name}.pickle").read_bytes()))
    expected = {kind: listed[kind] for kind in found if kind not in earlier_formats.KINDS}
    if name not in EXPLAINED:
        expected = {
            k: [v for v in names if v != "feature_importances_"] for k, names in expected.items()
        }
    assert {kind: found[kind] for kind in expected} == expected


def test_the_format_leaves_out_no_field():
    for kind, (holder, _) in format.KINDS.items():
        assert set(format.attributes_of(format.KINDS, kind).values()) == {
            f.name for f in fields(holder)
        }


def test_a_model_keeps_four_records(ensemble, class_ensemble, survival, classifier, wide_model):
    for model in (ensemble, class_ensemble, survival, classifier, wide_model):
        assert {name[1:] for name in vars(model) if name[0] == "_"} == set(format.RECORDS)
