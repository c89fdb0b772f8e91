"""Measure how far the answers of default fits vary with the seed, and how often those fits warn.

The CV estimators keep the same folds, so that only the sampling differs.
"""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from common.harness import (
    Row,
    column,
    make_parser,
    noting_warnings,
    parse_with_data,
    run,
    table,
)
from common.timing import seed_spread
from common.workloads import list_tasks, suite_fold
from sklearn.model_selection import KFold, StratifiedKFold

import ebpredict

MODELS = [
    ("RegressorCV", ""),
    ("ClassifierCV", "binary/"),
    ("ClassifierCV", "classes/"),
    ("Regressor", ""),
    ("Classifier", "binary/"),
]


def work(folder: Path | None, n_seeds: int, task: str, method: str) -> Row:
    data, models, n_warned = suite_fold(folder, task, 0), [], 0
    folds = (StratifiedKFold if "/" in task else KFold)(5, shuffle=True, random_state=0)
    options = {"cv": folds} if method.endswith("CV") else {}
    for seed in range(n_seeds):
        model = getattr(ebpredict, f"EmpiricalBayes{method}")(random_state=seed, **options)
        with noting_warnings() as kinds:
            models.append(model.fit(data.X, data.y))
        n_warned += any(kind.startswith("ConvergenceWarning") for kind in kinds)
    labels = [{"label": k} for k in range(data.y.max() + 1)] if "classes/" in task else [{}]
    # Each set that one seed reports, and its probability under each other seed.
    held = []
    for label, model in product(labels, models):
        sets = model.credible_sets(data.X, **label)
        for other in (other for other in models if sets and other is not model):
            held += other.effects(data.X, sets, **label)["inclusion_probability"].tolist()
    inclusion = [
        getattr(m, "class_inclusion_probabilities_", m.inclusion_probabilities_) for m in models
    ]
    return {
        "spread": seed_spread(models, data.X_new),
        "inclusion": float(np.std(inclusion, axis=0, ddof=1).max()),
        "sets": held,
        "warned": n_warned,
    }


def main() -> None:
    options = parse_with_data(make_parser(__doc__, data=True))
    n_seeds, lines = 2 if options.quick else 4, []
    for method, prefix in MODELS:
        names = list_tasks(options.data, prefix)[: 1 if options.quick else None]
        tasks = [{"task": task, "method": method} for task in names]
        rows = run(
            f"seeds_{method}_{prefix[:-1]}", partial(work, options.data, n_seeds), tasks, options
        )
        sets = np.concatenate([row["sets"] for row in rows])
        figures = [
            f"{np.median(values):.3f}; {values.max():.3f} ({names[values.argmax()]})"
            for values in (column(rows, "spread"), column(rows, "inclusion"))
        ]
        warned = f"{column(rows, 'warned').sum():.0f} of {n_seeds * len(rows)}"
        figures.append(
            f"{sets.mean():.3f}; {np.sum(sets < 0.8)} of {len(sets)}" if len(sets) else ""
        )
        lines.append([f"{method} {prefix}", warned, *figures])
    spreads = [f"{name}: median; worst task" for name in ("predictions", "inclusion")]
    held = ["sets: mean elsewhere; below 0.8"]
    print(table(["model", "fits that warn", *spreads, *held], lines))


if __name__ == "__main__":
    main()
