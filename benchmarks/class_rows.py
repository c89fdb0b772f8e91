"""Test both classifiers on weighted, duplicated, interpolated and clustered rows."""

import numpy as np
from common import awkward
from common.classifiers import OURS, log_losses
from common.harness import Row, column, make_parser, run, select, table, warned
from sklearn.ensemble import BaggingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.utils.class_weight import compute_sample_weight

CASES = ["imbalanced", "balanced weights", "interpolated", "case-control weights"]
CASES += ["distinct rows", "bootstrap sample", "all rows", "bagging"]
CASES += [f"patients{how}, effect {size}" for size in (0, 3) for how in ("", " with groups")]


def work(case: str, method: str, seed: int) -> Row:
    model, rows, options = OURS[method](random_state=seed), slice(None), {}
    if case.startswith("patients"):
        data = awkward.patients(seed, float(case[-1]))
        options = data.facts if "groups" in case else {}
    elif case == "case-control weights":
        data = awkward.case_control(seed)
        options = data.facts
    elif case == "interpolated":
        data = awkward.filled_in(seed)
    elif case in ("imbalanced", "balanced weights"):
        data = awkward.two_causes(seed, 120, -3.0)
        if case == "balanced weights":
            options = {"sample_weight": compute_sample_weight("balanced", data.y)}
    else:
        data, drawn = awkward.two_causes(seed, 100), np.random.default_rng(seed).choice(100, 100)
        rows = {"distinct rows": np.unique(drawn), "bootstrap sample": drawn}.get(case, rows)
        model = BaggingClassifier(model, 5, random_state=seed) if case == "bagging" else model
    predicted = model.fit(data.X[rows], data.y[rows], **options).predict_proba(data.X_new)
    return {
        "AUC": float(roc_auc_score(data.y_new, predicted[:, 1])),
        "log loss": float(log_losses(data.y_new, predicted).mean()),
        "mean probability": float(predicted[:, 1].mean()),
        "prevalence": float(data.y_new.mean()),
    }


def main() -> None:
    options = make_parser(__doc__).parse_args()
    cells = [{"case": case, "method": method} for case in CASES for method in OURS]
    cells = [cell for cell in cells if cell["method"] == "CV" or "groups" not in cell["case"]]
    cells = cells[1::3] if options.quick else cells
    tasks = [cell | {"seed": seed} for cell in cells for seed in range(1 if options.quick else 10)]
    rows, names = (
        run("class_rows", work, tasks, options),
        ["AUC", "log loss", "mean probability", "prevalence"],
    )
    lines = []
    for cell in cells:
        own = select(rows, **cell)
        figures = (f"{column(own, name).mean():.3f}" for name in names)
        lines.append([*cell.values(), *figures, f"{warned(own).sum()} of {len(own)}"])
    print(table(["data", "method", *names, "fits that warn"], lines))


if __name__ == "__main__":
    main()
