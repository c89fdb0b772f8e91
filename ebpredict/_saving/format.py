"""The saved form of a model: four records of arrays and built-ins, under a format number.

A *part* is a dict that has its kind under "_part". `KINDS` is the whole format: it lists each
kind's fields, and the class that holds them in memory. No pickle names a private class, so those
can move or be renamed. A field that is written "saved=attribute" has another name in memory.
"""

import hashlib
from typing import Any, TypeAlias

import numpy as np

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.columns.categories import Categories
from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._data.columns.gaps import GapScale
from ebpredict._data.columns.layout import Layout
from ebpredict._data.columns.margins import Margins
from ebpredict._data.columns.profile import Profile
from ebpredict._data.columns.recoding import Recoding
from ebpredict._data.columns.table import Table
from ebpredict._data.columns.transforms import ClippedTransform, LongTailTransform
from ebpredict._data.columns.typicality import Typicality
from ebpredict._design.design import Scaling
from ebpredict._ensemble.extrapolation import Excess
from ebpredict._ensemble.kernel_features import Points, RandomFeatures
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.predictors import Line, LinearPredictor, PosteriorPredictor
from ebpredict._ensemble.process_predictors import ProcessMeanPredictor, ProcessPredictor
from ebpredict._explanation.findings import Findings
from ebpredict._mixture.model import LevelFits, Mixture, RowNoise
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.ridge_term import RidgeTerm
from ebpredict._mixture.selection import Selection
from ebpredict._model.confounding import Confounding
from ebpredict._numerics.axes import Axes
from ebpredict._outcomes.classification.calibration import SoftmaxCalibration
from ebpredict._outcomes.classification.label_sets import LabelSets
from ebpredict._outcomes.classification.model import ClassLink
from ebpredict._outcomes.regression.bounded import BoundCalibration
from ebpredict._outcomes.regression.mixed import MixedOutOfFold, ScaleLink
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive
from ebpredict._outcomes.regression.scale import End, ResponseScale
from ebpredict._outcomes.regression.student import StudentCalibration
from ebpredict._outcomes.survival.calibration import SurvivalCalibration
from ebpredict._outcomes.survival.covariates import Covariates
from ebpredict._outcomes.survival.model import SurvivalLink
from ebpredict._outcomes.survival.strata import Strata
from ebpredict._posterior.noise_terms import NoiseTerms
from ebpredict._records import Components, Encoder, Link, Report

FORMAT = 6
RECORDS = ("encoder", "components", "link", "report")
State: TypeAlias = dict[str, Any]
Kinds: TypeAlias = dict[str, tuple[Any, str]]

_ENCODER: Kinds = {
    "encoder": (Encoder, "other_labels forced table profile typicality"),
    "table": (
        Table,
        "layout shares factor_model raw_share rates censored most_gaps are_predictive are_related "
        "means gains",
    ),
    "layout": (Layout, "n_features categories strata marked recodings"),
    "categories": (Categories, "columns levels orders"),
    "recoding": (Recoding, "old new columns"),
    "factor model": (
        FactorModel,
        "columns margins centres loadings noises gains errors chance along_fit",
    ),
    "margins": (Margins, "centres spreads means sds lows highs lifts"),
    "profile": (Profile, "columns centres sds binary values"),
    "typicality": (Typicality, "is_counted columns margins weights levels knots n_tests"),
}
_COMPONENTS: Kinds = {
    "components": (Components, "mixture prior_ratios ensembles probits lines"),
    "line": (Line, "coef intercept"),
    "excess": (Excess, "columns margins"),
    "stacked ensemble": (StackedEnsemble, "predictors weights spread_weights offsets offset_std"),
    "linear predictor": (LinearPredictor, "transform coef intercept"),
    "posterior predictor": (PosteriorPredictor, "transform coef intercept mixture prior_ratios"),
    "process mean predictor": (ProcessMeanPredictor, "transform coef intercept slopes"),
    "process predictor": (
        ProcessPredictor,
        "transform coef intercept slopes mixture prior_ratios private",
    ),
    "clipped transform": (ClippedTransform, "features centres spreads lows highs"),
    "long-tail transform": (LongTailTransform, "features centres spreads gains offsets clipping"),
    "random features": (RandomFeatures, "points direct components signs n_waves linear"),
    "points": (Points, "columns forced centres scales lows highs"),
    "axes": (Axes, "basis places stretches others mixing"),
    "mixture": (Mixture, "scaling levels ridge_term coef_spread row_noise"),
    "level": (
        LevelFits,
        "ridge selected weights noise_variances dofs sizes shared members coefs factors pull "
        "row_share coef_share",
    ),
    "ridge term": (RidgeTerm, "axes eigenvalues rest"),
    "row noise": (RowNoise, "independent=own of_group usual_precision"),
    "scaling": (
        Scaling,
        "n_features features centres scales loadings forced forced_centres forced_inverse "
        "forced_scores intercept_norm y_centre y_scale thin",
    ),
    "probit draws": (
        ProbitDraws,
        "scaling transform ridge_term ridges shares levels sizes members coefs fixed pulls normals "
        "report_scales",
    ),
}
_LINK: Kinds = {
    "link": (
        Link,
        "gaps doubts_trends noise scales shift line_factor classes label_sets survival in_days "
        "ranks order_weight",
    ),
    "gap scale": (GapScale, "kept gain"),
    "scale link": (ScaleLink, "weight student bounds scale gaps noise"),
    "noise terms": (NoiseTerms, "columns margins slopes blanks offset usual_precision"),
    "student calibration": (StudentCalibration, "scale dof"),
    "bound calibration": (BoundCalibration, "terms predictions usual_spread dof"),
    "response scale": (ResponseScale, "lower upper step values"),
    "end": (End, "extreme shift bound cutoff is_reached doubt"),
    "class link": (ClassLink, "calibration probit_weight shifts prior_ratios"),
    "softmax calibration": (SoftmaxCalibration, "slope slope_error intercepts shares usual_spread"),
    "label sets": (LabelSets, "thresholds misses"),
    "survival link": (
        SurvivalLink,
        "information sample_information calibration covariates strata baselines level_variances "
        "centres usual_risks sizes",
    ),
    "survival calibration": (SurvivalCalibration, "terms knots covariance is_symmetric"),
    "covariates": (Covariates, "columns centres scales"),
    "strata": (Strata, "columns values name"),
    "Kaplan-Meier": (KaplanMeier, "times events leavers"),
}
_REPORT: Kinds = {
    "report": (
        Report,
        "selections gap_probabilities held_out mean_contributions findings sentences actions "
        "confounding",
    ),
    "confounding": (Confounding, "columns factors"),
    "selection": (Selection, "sets weights by_quarter"),
    "out-of-fold predictive": (OutOfFoldPredictive, "rows means scales dofs scale"),
    "mixed out-of-fold": (MixedOutOfFold, "parts weights"),
    "findings": (Findings, "items n_sets probabilities owners names effects"),
}
KINDS = _ENCODER | _COMPONENTS | _LINK | _REPORT
# An array that is longer than this is saved once, however many parts have its values.
_SHORT = 64


def is_part(value: Any) -> bool:
    return isinstance(value, dict) and "_part" in value


def attributes_of(kinds: Kinds, kind: str) -> dict[str, str]:
    """Return the attribute that holds each of a kind's saved fields."""
    return {name.partition("=")[0]: name.rpartition("=")[2] for name in kinds[kind][1].split()}


def build(kinds: Kinds, kind: str, saved: State) -> Any:
    """Return the object for some saved fields, whose own parts are objects already."""
    return kinds[kind][0](**{own: saved[name] for name, own in attributes_of(kinds, kind).items()})


def write(records: list[Any], kinds: Kinds) -> list[State]:
    """Return the records as parts. What several of them share stays shared."""
    names = {holder: kind for kind, (holder, _) in kinds.items()}
    done: dict[Any, Any] = {}

    def written(value: Any) -> Any:
        if isinstance(value, list):
            return [written(item) for item in value]
        if isinstance(value, np.ndarray) and value.size > _SHORT and value.dtype != object:
            digest = hashlib.sha256(value.tobytes()).digest()
            return done.setdefault((value.dtype.str, value.shape, value.strides, digest), value)
        if (kind := names.get(type(value))) is None:
            return value
        if id(value) not in done:
            pairs = attributes_of(kinds, kind).items()
            done[id(value)] = {k: written(getattr(value, own)) for k, own in pairs} | {
                "_part": kind
            }
        return done[id(value)]

    return list(written(records))


def read(parts: list[State], kinds: Kinds) -> list[Any]:
    done: dict[int, Any] = {}

    def held(value: Any) -> Any:
        if isinstance(value, list):
            return [held(item) for item in value]
        if not is_part(value):
            return value
        if id(value) not in done:
            done[id(value)] = build(kinds, value["_part"], {k: held(v) for k, v in value.items()})
        return done[id(value)]

    return list(held(parts))
