"""The steps that convert a saved model from each format to the next.

A step takes plain state and gives plain state. It imports nothing from the package, so once its
format is released it never has to change.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

State: TypeAlias = dict[str, Any]


def _from_1(state: State, estimator: str) -> State:
    """Format 1 had the regressor alone, with no options for rows and no training ranges."""
    state = state | {"robust": False}
    if (old := state.get("_mixture")) is None:
        return state
    levels = [
        _renamed(level, variances="noise_variances")
        | {"shared": np.zeros_like(level["sizes"]), "_part": "level"}
        for level in old["groups"]
    ]
    mixture = {
        "units": old["units"] | {"_part": "units"},
        "levels": levels,
        "background": old["background"] | {"_part": "background"},
        "coef_spread": old["coef_spread"],
        "row_noise": {"own": 1.0, "of_group": 0.0, "usual_precision": 1.0, "_part": "row noise"},
        "_part": "mixture",
    }
    # The number of rows was not saved. Unless they were weighted, it is this.
    n_rows = round(state["diagnostics_"]["n_observations"])
    return state | {
        "_mixture": mixture,
        "_ranges": None,
        "_other_labels": None,
        "group_share_": 0.0,
        "outlier_probabilities_": np.broadcast_to(0.0, n_rows),
    }


def _from_2(state: State, estimator: str) -> State:
    """Format 3 renames parts, splits the ensemble from its calibration, and adds row options."""

    def rename(part: State) -> State:
        names = {"background": "rotated data", "tamed view": "long-tail view"}
        part = _renamed(part, background="data", bent="features")
        return part | {"_part": names.get(part["_part"], part["_part"])}

    state = _with_parts_changed(state, rename)
    if "diagnostics_" in state:
        state |= {"_cohort": None, "_forced": None}
    if "group_share_" in state:
        found = state["diagnostics_"] | {"group_share_interval": (np.nan, np.nan)}
        # These scores left out the rows that robust=True flagged.
        scores = {f"{k}_unflagged": found[k] for k in ("cv_r2", "cv_coverage") if k in found}
        state["diagnostics_"] = found | scores
    if estimator == "EmpiricalBayesClassifier":
        fitted = {"_shift": 0.0, "_lines": None} if "_draws" in state else {}
        state = {"class_weight": None, "linear": False} | fitted | state
    if estimator == "EmpiricalBayesRegressorCV":
        state["response_scale"] = "linear"
    if estimator == "EmpiricalBayesRegressorCV" and "_blend" in state:
        blend = state.pop("_blend")
        shape = {"scale": blend.pop("scale"), "dof": blend.pop("dof"), "_part": "shape"}
        blend |= {name: blend[name][:, None] for name in ("weights", "spread_weights")}
        held_out = zip(("rows", "means", "scales", "dofs"), state["_held_out"], strict=True)
        pooled = {"sets": state.pop("_sets"), "weights": state.pop("_set_weights")}
        state["_predictive"] = {"blend": blend, "shape": shape, "_part": "student blend"}
        state["_held_out"] = dict(held_out, scale=None, _part="held out")
        state["response_scale_"] = "linear"
        state["_pooled"] = pooled | {"_part": "selection"}
        if state["_line"] is not None:
            line = zip(("coef", "intercept", "ranges"), state["_line"], strict=True)
            state["_line"] = dict(line, _part="line")
    return state


def _from_3(state: State, estimator: str) -> State:
    """Format 4 can rebuild an ensemble's matrices from its training rows; older ones store them."""
    added: dict[str, State] = {
        "blend": {"X": None},
        "member": {"origin": None},
        "curved view": {"anchor_rows": np.empty(0, dtype=np.int64)},
        "class blend": {"probit_origin": None},
    }

    def extend(part: State) -> State:
        return part | added.get(part["_part"], {})

    return _with_parts_changed(state, extend)


def _from_4(state: State, estimator: str) -> State:
    """Format 5 uses standard terms as names, has a part for each predictor, and takes tables."""
    parts = {
        "units": "scaling",
        "origin": "row map",
        "cohort": "drift check",
        "blend": "stacked ensemble",
        "column view": "clipped transform",
        "curved view": "kernel features",
        "long-tail view": "long-tail transform",
        "student blend": "student predictive",
        "shape": "student calibration",
        "floored blend": "bounded predictive",
        "floor link": "bound calibration",
        "scale": "response scale",
        "held out": "out-of-fold predictive",
        "class blend": "class model",
        "softmax": "softmax calibration",
        "survival blend": "survival model",
        "survival link": "survival calibration",
    }
    fields = {
        "units": "scaling",
        "origin": "row_map",
        "probit_origin": "probit_row_map",
        "view": "transform",
        "guard": "clipping",
        "blend": "ensemble",
        "link": "calibration",
        "shape": "calibration",
        "bars": "thresholds",
    }

    def rename(part: State) -> State:
        part = _renamed(part, **fields) | {"_part": parts.get(part["_part"], part["_part"])}
        if part["_part"] == "stacked ensemble":
            offsets = np.zeros(part["weights"].shape[1])
            return _renamed(part, members="predictors") | {"offsets": offsets, "offset_std": 0.0}
        if part["_part"] == "response scale":
            return _with_two_ends(part)
        if part["_part"] == "bound calibration":
            return part | {"terms": np.append(part["terms"], [0.0, 0.0])}
        if part["_part"] == "selection":
            return part | {"by_quarter": np.empty((0, 0))}
        if part["_part"] == "survival calibration":
            return part | {"is_symmetric": False}
        if part["_part"] == "survival model":
            return _with_one_stratum(part)
        # Ratios of 1 leave these models with the intervals that they had.
        if part["_part"] == "class model":
            return part | {
                "prior_ratios": np.ones(len(part["probits"][0]["ridges"])),
                "ordered": None,
            }
        if part["_part"] != "member":
            return part
        if part["mixture"] is None:
            line = {name: part[name] for name in ("transform", "coef", "intercept")}
            return line | {"_part": "linear predictor"}
        part["prior_ratios"] = np.ones(len(part["mixture"]["levels"]))
        is_process = (part["transform"] or {}).get("_part") == "kernel features"
        return part | {"_part": "process predictor" if is_process else "posterior predictor"}

    if estimator == "EmpiricalBayesClassifierCV" and "diagnostics_" in state:
        state = state | {
            "diagnostics_": state["diagnostics_"] | {"cv_auc": np.nan, "cv_auc_error": np.nan}
        }
    if estimator.endswith("CV"):
        state = state | {"n_draws": "auto"}
    if estimator == "EmpiricalBayesClassifierCV":
        state = state | {"ordered": False} | ({"_findings": []} if "_model" in state else {})
    if estimator == "EmpiricalBayesRegressorCV":
        state = state | {"bounds": None} | ({"_second": None} if "_predictive" in state else {})
    if estimator == "EmpiricalBayesSurvivalCV":
        state = state | {"strata": None} | ({"_findings": []} if "_model" in state else {})
    state = _renamed(_with_parts_changed(state, rename), _cohort="_drift_check")
    return _with_numeric_table(state, estimator)


def _with_numeric_table(state: State, estimator: str) -> State:
    state = state | {"categorical_features": "auto"}
    if "n_features_in_" not in state:
        return state
    none, empty = np.empty(0, dtype=np.int64), np.empty(0)
    layout = {
        "n_features": state["n_features_in_"],
        "categories": {"columns": none, "levels": [], "_part": "categories"},
        "strata": none,
        "marked": [],
        "_part": "layout",
    }
    gaps = {"rates": empty, "censored": empty, "most_gaps": 0, "raw_share": 1.0}
    gaps |= {"are_predictive": empty > 0, "are_related": empty > 0}
    return state | {
        "_table": {"layout": layout, "shares": [], "source": None, "_part": "table"} | gaps,
        "_gap_calibration": {
            "kept": 1.0,
            "gain": 1.0,
            "precision": 0.0,
            "_part": "gap calibration",
        },
        "_gap_probabilities": empty,
        "_profile": None,
        "_rows" if estimator.endswith("CV") else "_listed": None,
        **({"_gap_coefs": empty} if estimator == "EmpiricalBayesRegressor" else {}),
    }


def _with_two_ends(scale: State) -> State:
    lower = {"extreme": scale["least"], "bound": scale["floor"], "_part": "end"}
    lower |= {name: scale[name] for name in ("shift", "cutoff", "is_reached")}
    upper = {"extreme": -scale["most"], "shift": np.inf, "bound": -np.inf, "cutoff": -np.inf}
    upper |= {"is_reached": False, "_part": "end"}
    return {
        "lower": lower,
        "upper": upper,
        "step": float(scale["is_whole"]),
        "_part": scale["_part"],
    }


def _with_one_stratum(model: State) -> State:
    none, empty, baseline = np.empty(0, dtype=np.int64), np.empty(0), model["baseline"]
    return {name: value for name, value in model.items() if name not in ("baseline", "centre")} | {
        "covariates": {"columns": none, "centres": empty, "scales": empty, "_part": "covariates"},
        "strata": {"columns": none, "values": np.zeros(1), "name": "", "_part": "strata"},
        "sample_information": model["information"],
        "baselines": [baseline],
        "level_variances": np.zeros((1, len(baseline["times"]) + 1)),
        "centres": np.array([model["centre"]]),
        "usual_risks": np.zeros(1),
        "sizes": np.array([baseline["leavers"].sum()]),
    }


_STEPS = (_from_1, _from_2, _from_3, _from_4)
FORMAT = len(_STEPS) + 1


def migrate(state: State, estimator: str) -> State:
    """Return a copy of the state in the current format, for the public class named `estimator`."""
    if (found := state["_format"]) > FORMAT:
        raise ValueError(
            f"This model was saved in format {found} by a newer ebpredict; this version reads "
            f"formats up to {FORMAT}. Upgrade ebpredict to load it."
        )
    for step in _STEPS[found - 1 :]:
        state = step(state, estimator)
    return state | {"_format": FORMAT}


def _renamed(part: State, **names: str) -> State:
    return {names.get(name, name): value for name, value in part.items()}


def _with_parts_changed(state: State, change: Callable[[State], State]) -> State:
    """Apply `change` to every part, innermost first. A part that others share stays shared."""
    done: dict[int, State] = {}

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [changed(item) for item in value]
        if not (isinstance(value, dict) and "_part" in value):
            return value
        if id(value) not in done:
            done[id(value)] = change({name: changed(field) for name, field in value.items()})
        return done[id(value)]

    return {k: changed(value) if k[0] == "_" else value for k, value in state.items()}
