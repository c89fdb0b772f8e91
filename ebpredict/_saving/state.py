"""The saved form of a model: arrays and built-ins under a format number.

No private class is named in a pickle, so modules can move. A *part* is one of the dataclasses in
`_PARTS`. It is saved as a dict of its fields, with its name under "_part". Any change to those
names or fields needs a new step in `migrations`.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.columns.categories import Categories
from ebpredict._data.columns.drift import DriftCheck
from ebpredict._data.columns.gaps import GapCalibration
from ebpredict._data.columns.imputer import Imputer
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.margins import Margins
from ebpredict._data.columns.profile import Profile
from ebpredict._data.columns.ranges import Line, Ranges
from ebpredict._data.columns.sources import ColumnMeans, KeptRows
from ebpredict._data.columns.table import Table
from ebpredict._data.columns.transforms import ClippedTransform, LongTailTransform
from ebpredict._design.design import Scaling
from ebpredict._design.row_map import RowMap
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.predictors import LinearPredictor, PosteriorPredictor
from ebpredict._ensemble.process_predictors import ProcessMeanPredictor, ProcessPredictor
from ebpredict._explanation.findings import Findings
from ebpredict._mixture.build import refitted
from ebpredict._mixture.model import LevelFits, Mixture, RotatedData, RowNoise
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.selection import Selection
from ebpredict._outcomes.classification.calibration import SoftmaxCalibration
from ebpredict._outcomes.classification.label_sets import LabelSets
from ebpredict._outcomes.classification.model import ClassModel
from ebpredict._outcomes.classification.ordered import OrderedModel
from ebpredict._outcomes.regression.bounded import BoundCalibration, BoundedPredictive
from ebpredict._outcomes.regression.mixed import MixedOutOfFold, SecondScale
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive
from ebpredict._outcomes.regression.scale import End, ResponseScale
from ebpredict._outcomes.regression.student import StudentCalibration, StudentPredictive
from ebpredict._outcomes.survival.calibration import SurvivalCalibration
from ebpredict._outcomes.survival.covariates import Covariates
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict._outcomes.survival.strata import Strata
from ebpredict._saving.migrations import FORMAT, State, migrate
from ebpredict._saving.rebuilding import rebuilt, stripped

_PARTS: dict[str, Any] = {
    "mixture": Mixture,
    "level": LevelFits,
    "rotated data": RotatedData,
    "row noise": RowNoise,
    "scaling": Scaling,
    "row map": RowMap,
    "ranges": Ranges,
    "drift check": DriftCheck,
    "line": Line,
    "selection": Selection,
    "probit draws": ProbitDraws,
    "stacked ensemble": StackedEnsemble,
    "linear predictor": LinearPredictor,
    "posterior predictor": PosteriorPredictor,
    "process mean predictor": ProcessMeanPredictor,
    "process predictor": ProcessPredictor,
    "clipped transform": ClippedTransform,
    "kernel features": KernelFeatures,
    "long-tail transform": LongTailTransform,
    "student predictive": StudentPredictive,
    "student calibration": StudentCalibration,
    "bounded predictive": BoundedPredictive,
    "bound calibration": BoundCalibration,
    "response scale": ResponseScale,
    "end": End,
    "second scale": SecondScale,
    "mixed out-of-fold": MixedOutOfFold,
    "out-of-fold predictive": OutOfFoldPredictive,
    "class model": ClassModel,
    "ordered model": OrderedModel,
    "softmax calibration": SoftmaxCalibration,
    "label sets": LabelSets,
    "survival model": SurvivalModel,
    "survival calibration": SurvivalCalibration,
    "strata": Strata,
    "covariates": Covariates,
    "Kaplan-Meier": KaplanMeier,
    "table": Table,
    "layout": Layout,
    "categories": Categories,
    "imputer": Imputer,
    "margins": Margins,
    "kept rows": KeptRows,
    "column means": ColumnMeans,
    "profile": Profile,
    "findings": Findings,
    "gap calibration": GapCalibration,
}
_NAMES = {part: name for name, part in _PARTS.items()}
_SHORT = 64


def encode(attributes: dict[str, Any]) -> State:
    done: dict[int, Any] = {}
    state = {k: _pack(value, done) if k[0] == "_" else value for k, value in attributes.items()}
    return state | {"_format": FORMAT}


def decode(state: State, estimator: str) -> dict[str, Any]:
    done: dict[int, Any] = {}
    saved = migrate(state, estimator)
    del saved["_format"]
    return {k: _unpack(value, done) if k[0] == "_" else value for k, value in saved.items()}


def _pack(value: Any, done: dict[Any, Any]) -> Any:
    """Convert parts to dicts. `done` remembers them, so that a shared part is saved once."""
    if isinstance(value, list):
        return [_pack(item, done) for item in value]
    if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > _SHORT:
        # Learners often have equal per-feature arrays. Pickle stores them once if they are one
        # object.
        return done.setdefault((value.dtype.str, value.tobytes()), value)
    if type(value) not in _NAMES:
        return value
    if id(value) not in done:
        bare = stripped(value)
        saved = {field.name: _pack(getattr(bare, field.name), done) for field in fields(bare)}
        if isinstance(value, Mixture) and value.data.response.size:
            # These are recomputed on loading, and can be far larger than the columns.
            empty = {"coefs": np.empty(0), "factors": np.empty(0)}
            saved["levels"] = [level | empty for level in saved["levels"]]
        # Keep a reference to the part, so that Python cannot reuse its id.
        done[id(value)] = saved | {"_part": _NAMES[type(value)]}, value
    return done[id(value)][0]


def _unpack(value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, done) for item in value]
    if not (isinstance(value, dict) and "_part" in value):
        return value
    if id(value) not in done:
        saved = {name: _unpack(field, done) for name, field in value.items() if name != "_part"}
        part = _PARTS[value["_part"]](**saved)
        if isinstance(part, Mixture) and part.data.columns.shape[1]:
            part = replace(part, levels=[refitted(level, part.data) for level in part.levels])
        done[id(value)] = rebuilt(part)
    return done[id(value)]
