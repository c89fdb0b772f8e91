"""Real tables with gaps and text, given to the CV estimators as they are; and spectra with gaps."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common.harness import (
    Row,
    geometric_mean,
    make_parser,
    parse_with_data,
    run,
    select,
    table,
    with_error,
)
from common.survivors import brier_scores, deciles
from common.workloads import N_FOLDS, load, simulate
from sklearn.model_selection import KFold, StratifiedKFold

from ebpredict import (
    EmpiricalBayesClassifierCV,
    EmpiricalBayesRegressor,
    EmpiricalBayesRegressorCV,
    EmpiricalBayesSurvivalCV,
)

PEERS = ["elastic_net", "forest", "boosting"]
REGRESSORS = {"CV": EmpiricalBayesRegressorCV, "plain": EmpiricalBayesRegressor}
REMOVED = 0.05


def read(folder: Path | None, task: str) -> tuple[pd.DataFrame, np.ndarray]:
    if folder is None:
        X, y, *_ = simulate(40, 20, [0, 1])
        return pd.DataFrame(X).mask(X < -1.5).add_prefix("x").assign(sex=["F", "M"] * 20), y
    frame = pd.read_csv(folder / f"tables/{task}.csv.gz", keep_default_na=False, na_values=[""])
    responses = frame.filter(regex="^y_")
    y = frame[["y_time", "y_event"]] if "y_time" in frame else responses.iloc[:, 0]
    return frame.drop(columns=responses.columns), y.to_numpy()


def real_table(folder: Path | None, task: str, fold: int) -> Row:
    X, y = read(folder, task)
    strata = y[:, 1] if y.ndim == 2 else y
    splitter = StratifiedKFold if len(np.unique(strata)) == 2 else KFold
    train, new = list(splitter(N_FOLDS, shuffle=True, random_state=0).split(X, strata))[fold]
    kind = EmpiricalBayesRegressorCV if splitter is KFold else EmpiricalBayesClassifierCV
    model = (EmpiricalBayesSurvivalCV if y.ndim == 2 else kind)(random_state=fold)
    model.fit(X.iloc[train], y[train])
    if y.ndim == 2:
        times = deciles(y, y[train])
        losses = brier_scores(model.predict_survival(X.iloc[new], times), times, y[new], y)
    elif splitter is KFold:
        losses = (model.predict(X.iloc[new]) - y[new]) ** 2
    else:
        losses = -model.predict_log_proba(X.iloc[new])[y[new, None] == model.classes_]
    return {"loss": losses.tolist()}


def spectra(folder: Path | None, method: str, gaps_in: str, fold: int) -> Row:
    X, y = load(folder, "cookie fat")
    gappy = np.where(np.random.default_rng(0).random(X.shape) < REMOVED, np.nan, X)
    train, new = list(KFold(N_FOLDS, shuffle=True, random_state=0).split(X))[fold]
    model = REGRESSORS[method](random_state=fold)
    model.fit((gappy if gaps_in == "all rows" else X)[train], y[train])
    rows = (X if gaps_in == "no rows" else gappy)[new]
    lower, upper = model.predict_interval(rows).T
    held = (lower <= y[new]) & (y[new] <= upper)
    loss = (model.predict(rows) - y[new]) ** 2
    return {"loss": loss.tolist(), "width": (upper - lower).tolist(), "held": held.tolist()}


def _mean(rows: list[Row], name: str, **wanted: str) -> float:
    return float(np.concatenate([row[name] for row in select(rows, **wanted)]).mean())


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    folds = range(1 if options.quick else N_FOLDS)
    peers = pd.DataFrame(1.0, ["simulated"], ["median_imputer", *PEERS])
    if options.data is not None:
        peers = pd.read_csv(options.data / "tables/peers.csv", index_col="task")
    tasks = [{"task": task, "fold": fold} for task in peers.index for fold in folds]
    rows = run("tables", partial(real_table, options.data), tasks, options)
    peers["ours"] = [_mean(rows, "loss", task=task) for task in peers.index]
    ratios = peers[["ours", "median_imputer", *PEERS]].div(peers[PEERS].min(axis=1), axis=0)
    scores = [with_error(geometric_mean(ratios[name].dropna())) for name in ratios]
    print(table(["task", *ratios], [*ratios.round(3).itertuples(), ["score", *scores]]))

    places = ["no rows", "all rows", "new rows"]
    cases = [{"method": method, "gaps_in": place} for method in REGRESSORS for place in places]
    tasks = [case | {"fold": fold} for case in cases for fold in folds]
    rows = run("spectra_with_gaps", partial(spectra, options.data), tasks, options)
    lines = []
    for case in cases:
        complete = case | {"gaps_in": "no rows"}
        rises = [_mean(rows, k, **case) / _mean(rows, k, **complete) for k in ("loss", "width")]
        lines.append([*case.values(), *np.round([*rises, _mean(rows, "held", **case)], 2)])
    header = ["method", "gaps in", "error over the complete table's", "width over it", "coverage"]
    print(table(header, lines))


if __name__ == "__main__":
    main()
