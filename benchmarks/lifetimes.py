"""Score the survival model's curves, intervals and credible sets on simulated data."""

import numpy as np
from common import awkward
from common.harness import Row, column, make_parser, ratio_and_error, run, select, table, with_error
from common.survivors import PEERS
from common.workloads import Split

from ebpredict import EmpiricalBayesSurvivalCV

SIGNALS, CENSOR = {10, 20, 30}, 40
SETTINGS = [
    {"law": law, "censored": censored, "effect": effect, "driven": driven}
    for law in ("Weibull", "log-normal")
    for censored, effect, driven in [(0.2, 0.7, 0), (0.5, 0.7, 1), (0.5, 1.5, 0), (0.8, 1, 1)]
]
SETTINGS += [{"law": "Weibull", "censored": c, "effect": 0, "driven": 1} for c in (0.3, 0.8)]


def work(method: str, seed: int, **setting: object) -> Row:
    case, found = awkward.lifetimes(seed, **setting), {}
    if method in PEERS:
        predicted = PEERS[method](Split(case.X, case.y, case.X_new, case.truth), case.times, seed)[
            1
        ]
    else:
        model = EmpiricalBayesSurvivalCV(random_state=seed).fit(case.X, case.y)
        predicted = model.predict_survival(case.X_new, case.times)
        lower, upper = np.moveaxis(model.predict_survival_interval(case.X_new, case.times), 2, 0)
        sets = [set(own.indices) for own in model.credible_sets(case.X)]
        found = {
            "coverage": np.mean((lower <= case.truth) & (case.truth <= upper)),
            "width": np.mean(upper - lower),
            "sets": len(sets),
            "true": sum(bool(own & SIGNALS) for own in sets),
            "censor": sum(CENSOR in own for own in sets),
        }
    return found | {"Brier": np.mean((predicted - case.truth) ** 2 + case.truth * (1 - case.truth))}


def rival(setting: Row) -> str:
    return "Cox lasso" if setting["effect"] else "Kaplan-Meier"


def main() -> None:
    options = make_parser(__doc__).parse_args()
    settings = SETTINGS[:1] if options.quick else SETTINGS
    tasks = [
        setting | {"method": method, "seed": seed}
        for setting in settings
        for method in ("CV", rival(setting))
        for seed in range(1 if options.quick else 20)
    ]
    rows, lines = run("lifetimes", work, tasks, options, PEERS), []
    for setting in settings:
        ours, theirs = (select(rows, method=m, **setting) for m in ("CV", rival(setting)))
        ratio = with_error(ratio_and_error(column(ours, "Brier"), column(theirs, "Brier")))
        means = (f"{column(ours, name).mean():.3f}" for name in ("coverage", "width"))
        counts = (int(column(ours, name).sum()) for name in ("sets", "true", "censor"))
        lines.append([*setting.values(), f"{ratio} of {rival(setting)}", *means, *counts])
    header = ["Brier score", "coverage", "width", "sets", "with a signal", "with the censoring's"]
    print(table([*settings[0], *header], lines))


if __name__ == "__main__":
    main()
