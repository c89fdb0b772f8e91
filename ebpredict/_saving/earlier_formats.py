"""Models of formats 1 to 5, converted to today's records. Nothing else knows of those formats.

This module is frozen: it changes only where the code that it calls has moved. It has three parts.
Steps on plain state take each format to the next, up to 5. `_Converter` then builds the records,
and what format 5 left to be rebuilt from the training rows. Last come the classes for what a new
fit never has, such as an exact kernel. A converted model predicts as it did, so it still holds
what it held of its training rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ebpredict._data.columns.factor_model import FactorModel
from ebpredict._data.columns.features import fitted_labels
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.columns.moves import Moves
from ebpredict._data.columns.options import check_columns
from ebpredict._data.columns.profile import Profile
from ebpredict._data.rows.duplicates import label_duplicates
from ebpredict._data.rows.metadata import Rows
from ebpredict._design.rotation import principal_axes
from ebpredict._ensemble.kernel_features import KernelFeatures
from ebpredict._ensemble.matern import kernel_distances, matern_at, squared_distances
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.process_predictors import ProcessPredictor, gradient_moments
from ebpredict._mixture.build import with_pull
from ebpredict._mixture.linear_forms import LinearForms, forms_of_rows
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._numerics.arrays import Floats, Ints, Matrix, blocks, evenly_spaced, offsets_of
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.least_squares import Problem
from ebpredict._numerics.subsets import fit_subsets
from ebpredict._saving import format
from ebpredict._saving.format import State, is_part

_NONE = np.empty(0)
_JITTER, _MOST_ANCHORS, _MOST_SLOPES = 1e-6, 1000, 64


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


def _from_5(state: State) -> State:
    """Add the fields of format 6 that need no rebuilding."""
    # Under robust, a complete row had this precision, and the noise was that of an average row.
    complete = state.get("_gap_calibration", {}).get("precision")
    added: dict[str, State] = {
        "table": {"gains": 1.0},
        "layout": {"recodings": []},
        "categories": {"orders": {}},
        "scaling": {"thin": np.empty(0, dtype=np.int64)},
        "end": {"doubt": 0.0},
        "response scale": {"values": ()},
        "gap calibration": {"_part": "gap scale"},
    }

    def extend(part: State) -> State:
        if part["_part"] == "row noise" and complete:
            own = part["own"] * part["usual_precision"] / complete
            return part | {"own": own, "usual_precision": complete}
        return part | added.get(part["_part"], {})

    return _with_parts_changed(state, extend)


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


def _renamed(part: State, **names: str) -> State:
    return {names.get(name, name): value for name, value in part.items()}


def _with_parts_changed(state: State, change: Callable[[State], State]) -> State:
    """Apply `change` to every part, innermost first. A part that others share stays shared."""
    done: dict[int, State] = {}

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [changed(item) for item in value]
        if not is_part(value):
            return value
        if id(value) not in done:
            done[id(value)] = change({name: changed(field) for name, field in value.items()})
        return done[id(value)]

    return {k: changed(value) if k[0] == "_" else value for k, value in state.items()}


def convert(state: State, estimator: str) -> tuple[State, Callable[[Any], None]]:
    """Return the estimator's attributes, and a step that completes it once it has them."""
    for step in (_from_1, _from_2, _from_3, _from_4)[state["_format"] - 1 :]:
        state = step(state, estimator)
    state = _from_5(state)
    old = {name: state[name] for name in _PRIVATE if name in state}
    attributes = {k: value for k, value in state.items() if k not in (*old, "_format")}
    if "_table" not in old:
        return attributes, lambda model: None
    attributes |= _Converter().records(old, attributes)

    def finish(model: Any) -> None:
        if old["_forced"] is None:
            named = model.always_include, model.n_features_in_, fitted_labels(model)
            model._encoder.forced = check_columns("always_include", *named).tolist()
        if (rows := old.get("_rows")) is not None:
            layout = model._encoder.table.layout
            X = rows["X"][:, : layout.n_values + len(layout.marked)]
            gaps = np.unpackbits(rows["gaps"], axis=1)[:, : layout.n_features].astype(bool)
            missing = (
                sparse.csr_array(np.repeat(gaps, layout.widths, axis=1)) if gaps.any() else None
            )
            model._report_on(Filled(X, None, missing), rows["weights"])

    return attributes, finish


_PRIVATE = (
    *("_table", "_profile", "_drift_check", "_forced", "_other_labels", "_rows", "_mixture"),
    *("_gap_coefs", "_ranges", "_draws", "_shift", "_line", "_lines", "_predictive", "_second"),
    *("_model", "_label_sets", "_in_days", "_gap_calibration", "_gap_probabilities", "_held_out"),
    *("_pooled", "_selections", "_findings", "_listed"),
)


def _make(kind: str, **saved: Any) -> Any:
    return format.build(format.KINDS | KINDS, kind, saved)


class _Converter:
    """It turns parts of format 5 into objects, and keeps shared ones shared."""

    def __init__(self) -> None:
        self.done: dict[Any, Any] = {}

    def __call__(self, value: Any) -> Any:
        """Convert a part whose fields are those of format 6."""
        if isinstance(value, list):
            return [self(item) for item in value]
        return self._once(id(value), lambda: self.make(value)) if is_part(value) else value

    def make(self, part: State, kind: str | None = None, **others: Any) -> Any:
        kind = kind or part["_part"]
        names = set(format.attributes_of(format.KINDS | KINDS, kind)) - set(others)
        return _make(kind, **{name: self(part[name]) for name in names}, **others)

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self.done:
            self.done[key] = compute()
        return self.done[key]

    def records(self, old: State, public: State) -> State:
        encoder = _make(
            "encoder",
            other_labels=old["_other_labels"],
            forced=old["_forced"],
            table=self.make(
                old["_table"], factor_model=self._fills(old["_table"]["source"]), means=0.0
            ),
            profile=self(old["_profile"]) or ProfileOfRows(),
            typicality=None,
        )
        lines = self([old["_line"]] if old.get("_line") else old.get("_lines"))
        parts: State = {"mixture": None, "ensembles": [], "probits": [], "lines": lines or []}
        link: State = {"gaps": self(old["_gap_calibration"]), "scales": [], "order_weight": 0.0}
        link |= {"shift": old.get("_shift", 0.0), "doubts_trends": False, "noise": None}
        # One rule served all the classes.
        rule = self(old.get("_label_sets"))
        link["label_sets"] = [rule] * len(public["classes_"]) if rule else []
        link |= {"in_days": old.get("_in_days", False), "line_factor": 1.0}
        link |= dict.fromkeys(("classes", "survival", "ranks"))
        if "_mixture" in old:
            coef = np.append(public["coef_"], old["_gap_coefs"])
            parts["lines"] = [_make("line", coef=coef, intercept=public["intercept_"])]
            parts["mixture"] = self._mixture(old["_mixture"])
        if "_draws" in old:
            parts["probits"] = [self._draws(old["_draws"])]
        if "_predictive" in old:
            first = {"predictive": old["_predictive"], "gap_calibration": old["_gap_calibration"]}
            others = [old["_second"]] if old["_second"] else []
            for each in [first | {"weight": 1 - sum(k["weight"] for k in others)}, *others]:
                whole: Any = each["predictive"]
                encoded = whole.get("encoded", whole)
                bounds, scale = (
                    (None, None) if whole is encoded else (whole["calibration"], whole["scale"])
                )
                fields = {"student": encoded["calibration"], "bounds": bounds, "scale": scale}
                link["scales"].append(
                    self.make(
                        each | fields | {"gaps": each["gap_calibration"]}, "scale link", noise=None
                    )
                )
                parts["ensembles"].append(self._ensemble(encoded["ensemble"]))
        if (model := old.get("_model")) and model["_part"] == "class model":
            link["classes"], parts["probits"] = self.make(model, "class link"), self._probits(model)
            parts["ensembles"].append(self._ensemble(model["ensemble"]))
            if model := model["ordered"]:
                link["ranks"], link["order_weight"] = model["ranks"], model["weight"]
                model = model["survival"]
        if model:
            link["survival"] = self.make(model, "survival link")
            parts["ensembles"].append(self._ensemble(model["ensemble"]))
        report = _make(
            "report",
            selections=self([old["_pooled"]] if "_pooled" in old else old.get("_selections", [])),
            gap_probabilities=old["_gap_probabilities"],
            held_out=self(old.get("_held_out")),
            mean_contributions=0.0,
            findings=self(old.get("_listed") or []),
            sentences=old.get("_findings", []),
            actions=[],
            confounding=_make("confounding", columns=np.empty(0, dtype=np.int64), factors=_NONE),
        )
        parts["prior_ratios"] = parts["mixture"] and np.ones(len(parts["mixture"].levels))
        components, calibration = _make("components", **parts), _make("link", **link)
        return {
            "_encoder": encoder,
            "_components": components,
            "_link": calibration,
            "_report": report,
        }

    def _fills(self, source: State | None) -> Any:
        """Return the factor model that fills gaps as this source did."""
        if source is None:
            return NoFactorModel()
        if source["_part"] == "imputer":
            return self.make(source, "imputer", chance=0.0, along_fit=_NONE)
        if source["_part"] == "kept rows":
            weights, groups = source["weights"], source["groups"]
            rows = Rows(weights, weights, groups if len(groups) else None)
            return Imputer(
                **vars(FactorModel.by_regressions(source["X"], source["columns"], rows)[0])
            )
        # The one factor is the fitted value, of which no column tells anything.
        zeros, ones = np.zeros(len(source["columns"])), np.ones(len(source["columns"]))
        flat = dict.fromkeys(("centres", "spreads", "lows", "highs", "lifts"), zeros)
        fields = {"margins": self.make(source, "margins", **flat), "noises": np.inf * ones}
        fields |= {
            "centres": zeros,
            "gains": ones,
            "errors": ones,
            "chance": 0.0,
            "along_fit": _NONE,
        }
        return self.make(source, "imputer", loadings=source["correlations"][:, None], **fields)

    def _mixture(self, part: State, data: State | None = None) -> Any:
        """Where a mixture had its rotated rows, it left its least-squares fits to be redone."""
        data = data or part["data"]
        columns, response, eigenvalues = data["columns"], data["response"], data["eigenvalues"]
        term = _make("ridge term", axes=columns, eigenvalues=eigenvalues, rest=_NONE)
        levels = [
            self.make(level, pull=_NONE, row_share=1.0, coef_share=1.0) for level in part["levels"]
        ]
        for place, level in enumerate(levels) if columns.shape[1] else ():
            weights = 1 / (1 + level.ridge * eigenvalues)
            problem = Problem.of(Columns.of(columns[level.selected]), response, weights[None])
            coefs, factors, _ = fit_subsets(problem, level.sizes, level.shared, level.members)
            levels[place] = with_pull(replace(level, coefs=coefs, factors=factors), term, response)
        noise = self.make(part["row_noise"], independent=part["row_noise"]["own"])
        return self.make(part, levels=levels, ridge_term=term, row_noise=noise)

    def _draws(self, part: State, columns: Floats | None = None) -> Any:
        axes = part["data"]["columns"] if columns is None else columns
        term = _make("ridge term", axes=axes, eigenvalues=part["data"]["eigenvalues"], rest=_NONE)
        kind = "probit draws" if (part["spreads"] == 1).all() else "spread probit draws"
        return self.make(part, kind, ridge_term=term, shares=np.ones((2, len(part["ridges"]))))

    def _probits(self, model: State) -> list[Any]:
        first, columns = model["probits"][0], None
        if (row_map := model["probit_row_map"]) is not None:
            rest = self(first["transform"]), self(first["scaling"]), row_map
            columns = _unrotated(model["ensemble"]["X"], *rest) @ row_map["rotation"]
        return [self._draws(part, columns) for part in model["probits"]]

    def _ensemble(self, part: State) -> Any:
        predictors = [self._predictor(each, part["X"]) for each in part["predictors"]]
        return self.make(part, "independent ensemble", predictors=predictors)

    def _predictor(self, part: State, X: Matrix | None) -> Any:
        kind, saved, fields = part["_part"], part["transform"], State()
        if saved is not None and saved["_part"] == "kernel features":
            transform = self._once(id(saved), lambda: self._kernel(saved, X))
            probes = transform.anchors[:: -(-len(transform.anchors) // _MOST_SLOPES)]
            fields["slopes"] = gradient_moments(transform, part["coef"], probes)
            if kind == "process predictor":
                kind, fields["private"] = "exact process predictor", 0.0
        else:
            transform = self(saved)
        if (mixture := part.get("mixture")) is not None:
            data = None
            if X is not None and part["row_map"] is not None:
                data = self._rotated(X, transform, mixture, part["row_map"])
            fields["mixture"] = self._mixture(mixture, data)
        return self.make(part, kind, transform=transform, **fields)

    def _kernel(self, part: State, X: Matrix | None) -> "ExactKernel":
        points, anchors = self.make(part, "points", lows=_NONE, highs=_NONE), part["anchors"]
        unmixing = part["unmixing"]
        if X is not None:
            anchors = points(points.columns(X[part["anchor_rows"]]))
            kernel = _matern(anchors, anchors) + _JITTER * np.eye(len(anchors))
            unmixing = linalg.lapack.dtrtri(linalg.cholesky(kernel), overwrite_c=True)[0]
        points = replace(points, lows=anchors.min(axis=0), highs=anchors.max(axis=0))
        return ExactKernel(points, anchors, unmixing)

    def _rotated(self, X: Matrix, transform: Any, mixture: State, row_map: State) -> State:
        """Return a mixture's rotated rows, which the learners of several responses may share."""
        scaling, saved = self(mixture["scaling"]), mixture["data"]

        def rotated() -> tuple[Floats, Floats, Floats]:
            columns = _unrotated(X, transform, scaling, row_map)
            eigenvalues, rotation = principal_axes(Columns.of(columns), len(scaling.features))
            for block in blocks(len(columns), len(rotation), at_least=1024):
                columns[block] = columns[block] @ rotation
            return columns, eigenvalues, rotation

        of_response = {"forced_scores", "y_centre", "y_scale", "response"}
        fields = (mixture["scaling"] | row_map).items()
        key = id(transform), *(np.asarray(v).tobytes() for k, v in fields if k not in of_response)
        columns, eigenvalues, rotation = self._once(key, rotated)
        if np.abs(eigenvalues - saved["eigenvalues"]).max() > 1e-4 * eigenvalues.max():
            raise ValueError(
                "This saved model is damaged: its training rows do not match its learners."
            )
        response = row_map["response"] @ rotation
        return {"columns": columns, "response": response, "eigenvalues": eigenvalues}


def _unclipped(transform: Any) -> Any:
    if isinstance(transform, KernelFeatures):
        points = replace(transform.points, columns=_unclipped(transform.points.columns))
        return replace(transform, points=points)
    if hasattr(transform, "clipping"):
        return replace(transform, clipping=None)
    return replace(transform, lows=transform.lows - np.inf, highs=transform.highs + np.inf)


def _unrotated(X: Matrix, transform: Any, scaling: Any, row_map: State) -> Floats:
    """Return a design's columns: the training rows standardised, averaged and whitened."""
    owners, groups, pulls = row_map["owners"], row_map["groups"], row_map["pulls"]
    kept, unclipped = np.flatnonzero(owners >= 0), transform and _unclipped(transform)
    coordinates = np.empty((len(kept), len(scaling.centres)))
    for block in blocks(len(kept), X.shape[1], at_least=256):
        rows = X[kept[block]]
        coordinates[block] = forms_of_rows(scaling, unclipped(rows) if unclipped else rows).free
    if len(row_map["marks"]):
        marks = row_map["marks"][owners[kept]]
        marked = len(scaling.features) + marks[marks >= 0]
        coordinates[marks >= 0, marked] += 1 / scaling.scales[marked]
    averaging = sparse.csr_array((row_map["shares"][kept], (owners[kept], np.arange(len(kept)))))
    columns = np.empty((len(scaling.centres), len(row_map["roots"])))
    for block in blocks(len(columns), len(kept), at_least=64):
        rows = averaging @ coordinates[:, block]
        if len(pulls):
            rows -= (sparse.csr_array((pulls, (groups, np.arange(len(rows))))) @ rows)[groups]
        columns[block] = (rows * row_map["roots"][:, None]).T
    return columns


class Imputer(FactorModel):
    """It moves a long-tailed gap towards its mean as if it were the only one in its row."""

    def fill(self, scores: Floats) -> Floats:
        return np.broadcast_to(self.errors, super().fill(scores).shape)


class NoFactorModel:
    @property
    def columns(self) -> Ints:
        raise ValueError(
            "X contains NaN, but this model was fitted by a release before 0.4.0, and keeps "
            "nothing to fill it from. Fit it again, or fill the gaps yourself."
        )


class ProfileOfRows:
    def given(self, rows: Filled) -> Profile:
        if (n_rows := rows.X.shape[0]) < 3:
            raise ValueError(
                "This model is from before release 0.4.0, and takes the columns' means and "
                "standard deviations from X. Pass more rows, such as the training rows."
            )
        return Profile.of(rows, np.arange(rows.X.shape[1]), np.ones(n_rows))


class IndependentEnsemble(StackedEnsemble):
    """In the variance that a gap adds, it takes its processes' slopes to be independent."""

    def bends(self, low: Floats, high: Floats) -> Floats:
        lines: list[Any] = self.predictors
        return np.column_stack([line.bends(low, high) for line in lines]) @ self.weights**2


@dataclass(frozen=True)
class SpreadProbitDraws(ProbitDraws):
    """In format 2, a draw could have a factor on its ridge term's deviation."""

    spreads: Floats
    by_draw: ClassVar = (*ProbitDraws.by_draw, "spreads")

    def _moments_of(self, forms: LinearForms) -> tuple[Floats, Floats]:
        means, variances = super()._moments_of(forms)
        return means, variances * self.spreads**2

    def _draw_free(self, chosen: Ints, rng: np.random.Generator, **options: bool) -> Floats:
        means = self.coef_matrix()[chosen].T + self.ridge_term.columns @ self.pulls[chosen].T
        return means + self.spreads[chosen] * (super()._draw_free(chosen, rng, **options) - means)


@dataclass(frozen=True)
class ExactKernel(KernelFeatures):
    """The Nyström features of the Matérn 3/2 kernel. Its *anchors* are training rows."""

    anchors: Floats
    unmixing: Floats  # the inverse Cholesky factor of the anchors' kernel matrix

    def coordinates(self, points: Floats) -> Floats:
        return _matern(points, self.anchors) @ self.unmixing

    def curve(self, coef: Floats) -> "_KernelSum":
        return _KernelSum(self.anchors, self.unmixing @ coef)

    def unspanned(self, first: Floats, second: Floats) -> Floats:
        """Return the part of the kernel between two sets of points that the coordinates omit."""
        return _matern(first, second) - self.coordinates(first) @ self.coordinates(second).T


@dataclass(frozen=True)
class ExactProcessPredictor(ProcessPredictor):
    """It adds the prior variance of the part of the process that the features do not span."""

    transform: ExactKernel

    def std(self, Z: Matrix, precisions: Floats | None, *, noise: bool = True) -> Floats:
        left = 1 - np.sum(Z[:, len(self.transform.points.forced) :] ** 2, axis=1)
        return np.hypot(super().std(Z, precisions, noise=noise), self._sd() * left.clip(0) ** 0.5)

    def covariance(self, X: Matrix, precisions: Floats | None) -> Floats:
        unspanned = self.transform.unspanned(points := self._points(X), points)
        return super().covariance(X, precisions) + self._sd() ** 2 * unspanned

    def draw_errors(
        self, X: Matrix, n_samples: int, rng: np.random.Generator, precisions: Floats | None
    ) -> Iterator[tuple[slice, Floats]]:
        """Beyond _MOST_ANCHORS distinct rows, the unspanned part has a low-rank covariance."""
        places = label_duplicates(X, np.zeros(X.shape[0]), np.arange(X.shape[0]))
        points = self._points(X[np.unique(places, return_index=True)[1]])
        few = points[evenly_spaced(np.arange(len(points)), _MOST_ANCHORS)]
        eigenvalues, axes = linalg.eigh(self.transform.unspanned(few, few))
        kept = eigenvalues > _JITTER**2 * len(eigenvalues)
        factor = self.transform.unspanned(points, few) @ (axes[:, kept] / eigenvalues[kept] ** 0.5)
        left = 1 - np.sum(self.transform.coordinates(points) ** 2, axis=1) - np.sum(factor**2, 1)
        for columns, values in super().draw_errors(X, n_samples, rng, precisions):
            draws = factor @ rng.standard_normal((factor.shape[1], values.shape[1]))
            draws += left.clip(0)[:, None] ** 0.5 * rng.standard_normal(draws.shape)
            yield columns, values + self._sd() * draws[places]

    def _sd(self) -> float:
        """Return the prior standard deviation of the process, in the units of y."""
        mixture, scaling = self.mixture, self.mixture.scaling
        if not mixture.n_features:
            return 0.0
        ridges = np.concatenate([np.full(len(k.sizes), k.ridge) for k in mixture.levels])
        return float(
            scaling.y_scale * np.sqrt(mixture.gather("masses") @ ridges) / scaling.scales[0]
        )


class _KernelSum(NamedTuple):
    """f(x) = Σ_a w_a k(x, a). With d = √3 |x - a|, the gradient of k is 3 exp(-d) (a - x)."""

    anchors: Floats
    weights: Floats

    def gradient(self, points: Floats) -> Floats:
        pulls = self._pulls(squared_distances(points, self.anchors))
        return pulls @ self.anchors - pulls.sum(axis=1, keepdims=True) * points

    def integrated_gradients(self, points: Floats, start: Floats) -> Floats:
        steps, (nodes, shares) = points - start, np.polynomial.legendre.leggauss(12)
        pairs = zip((nodes + 1) / 2, shares / 2, strict=True)
        return steps * sum(share * self.gradient(start + place * steps) for place, share in pairs)

    def changer(self, points: Floats) -> Callable[[Moves, Ints, Floats], Floats]:
        squares = squared_distances(points, self.anchors)
        pulls, before = self._pulls(squares), matern_at(squares) @ self.weights
        bends = 3 * pulls / np.maximum(kernel_distances(squares), 1e-3)
        total = pulls.sum(axis=1, keepdims=True)

        def changes(moves: Moves, places: Ints, shifts: Floats) -> Floats:
            own, anchors, starts = (
                points[:, places],
                self.anchors[:, places],
                offsets_of(moves.sizes),
            )
            firsts, seconds = pulls @ anchors - total * own, bends @ anchors**2 - total
            seconds -= own * (2 * bends @ anchors - bends.sum(axis=1, keepdims=True) * own)
            # Two terms of a Taylor series serve for a short move.
            found = moves.summed(shifts * (firsts + shifts * seconds / 2))
            is_long = (moves.summed(shifts**2).mean(axis=1) > 0.002) | (moves.sizes > 1)
            for end, move in zip(*np.nonzero(is_long), strict=True):
                entries = slice(starts[move], starts[move + 1])
                shift = shifts[end, :, entries]
                along = np.sum(shift * (shift + 2 * own[:, entries]), axis=1, keepdims=True)
                after = squares + along - 2 * shift @ anchors[:, entries].T
                found[end, :, move] = matern_at(after) @ self.weights - before
            return found

        return changes

    def _pulls(self, squares: Floats) -> Floats:
        return 3 * np.exp(-kernel_distances(squares)) * self.weights


def _matern(points: Floats, others: Floats) -> Floats:
    return matern_at(squared_distances(points, others))


# A converted model is saved in today's format, with these further kinds of part.
KINDS: format.Kinds = {
    "imputer": (Imputer, format.KINDS["factor model"][1]),
    "no factor model": (NoFactorModel, ""),
    "profile of the rows": (ProfileOfRows, ""),
    "spread probit draws": (SpreadProbitDraws, format.KINDS["probit draws"][1] + " spreads"),
    "independent ensemble": (IndependentEnsemble, format.KINDS["stacked ensemble"][1]),
    "exact kernel": (ExactKernel, "points anchors unmixing"),
    "exact process predictor": (ExactProcessPredictor, format.KINDS["process predictor"][1]),
}
