"""Responses with a ceiling, proportions, ratings and ordered grades, against the plain options."""

import numpy as np
from common.harness import Row, column, make_parser, mean_and_error, run, select, table, with_error
from scipy import special

from ebpredict import EmpiricalBayesClassifierCV, EmpiricalBayesRegressorCV

N_ROWS, CUTS = 150, [-1.3, -0.4, 0.4, 1.3]
RANGES = {"ceiling": (-np.inf, 100), "proportion": (0, 1), "rating": (1, 5)}
ORDERS = {"right": True, "meaningless": [3, 0, 2, 4, 1], "none": False}


def _signal(seed: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N_ROWS + 500, 300))
    return rng, X, 0.8 * (X[:, 0] - X[:, 1] + X[:, 2])


def numbers(kind: str, method: str, seed: int) -> Row:
    rng, X, signal = _signal(seed)
    means, latent = special.expit(1.3 * signal), signal + rng.normal(0, 0.6, len(X))
    y = {
        "ceiling": np.minimum(97 + 12 * latent, 100),
        "proportion": rng.beta(15 * means, 15 * (1 - means)),
        "rating": 1 + np.digitize(latent, [-2.1, -1.5, -0.9, 0]),
    }[kind]
    bounds = (0, 1) if (kind, method) == ("proportion", "auto") else None
    model = EmpiricalBayesRegressorCV(response_scale=method, bounds=bounds, random_state=seed)
    lower, upper = model.fit(X[:N_ROWS], y[:N_ROWS]).predict_interval(X[N_ROWS:]).T
    return {
        "R²": model.score(X[N_ROWS:], y[N_ROWS:]),
        "coverage": np.mean((lower <= y[N_ROWS:]) & (y[N_ROWS:] <= upper)),
        "impossible": np.mean((lower < RANGES[kind][0]) | (upper > RANGES[kind][1])),
    }


def grades(order: str, seed: int) -> Row:
    rng, X, signal = _signal(seed)
    y = np.digitize(signal + rng.normal(0, 0.7, len(X)), CUTS)
    model = EmpiricalBayesClassifierCV(ordered=ORDERS[order], random_state=seed)
    logs = model.fit(X[:N_ROWS], y[:N_ROWS]).predict_log_proba(X[N_ROWS:])
    truth = np.diff(special.ndtr((np.r_[-np.inf, CUTS, np.inf] - signal[N_ROWS:, None]) / 0.7))
    ends = model.predict_proba_interval(X[N_ROWS:])
    return {
        "log loss": -logs[np.arange(len(logs)), y[N_ROWS:]].mean(),
        "coverage": np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1])),
    }


def main() -> None:
    options = make_parser(__doc__).parse_args()
    parts = {
        numbers: [{"kind": kind, "method": m} for kind in RANGES for m in ("auto", "linear")],
        grades: [{"order": order} for order in ORDERS],
    }
    for work, cells in parts.items():
        cells, seeds = (cells[:1], range(1)) if options.quick else (cells, range(10))
        rows = run(work.__name__, work, [c | {"seed": k} for c in cells for k in seeds], options)
        names = [name for name in rows[0] if name not in (*cells[0], "seed", "warnings")]
        lines = [
            [
                *cell.values(),
                *(with_error(mean_and_error(column(select(rows, **cell), k))) for k in names),
            ]
            for cell in cells
        ]
        print(table([*cells[0], *names], lines))


if __name__ == "__main__":
    main()
