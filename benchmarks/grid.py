"""Every kind of outcome against every kind of rows, judged on new rows against the truth."""

from itertools import product

import numpy as np
from common.cells import LIMITS, OUTCOMES, ROWS, SETTINGS, failures, fit_and_judge
from common.harness import Row, column, make_parser, run, table

# A mean over one seed's six fits is rough, so a cell that fails is run again with more.
SEEDS = (1, 3, 8)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--outcomes", nargs="+", choices=OUTCOMES, default=list(OUTCOMES))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    options = parser.parse_args()
    cells = list(product(options.outcomes, options.rows))
    settings = SETTINGS[:1] if options.quick else SETTINGS
    fits: dict[tuple[str, str], list[Row]] = {}
    for n_seeds in SEEDS[:1] if options.quick else SEEDS:
        tasks = [
            {"outcome": outcome, "rows": rows, "signal": signal, "p": p, "seed": seed}
            for outcome, rows in (cells[::47] if options.quick else cells)
            for (signal, p), seed in product(settings, range(n_seeds))
        ]
        results = run("grid", fit_and_judge, tasks, options)
        for cell in {(task["outcome"], task["rows"]) for task in tasks}:
            fits[cell] = [own for own in results if (own["outcome"], own["rows"]) == cell]
        cells = [cell for cell in cells if cell in fits and failures(fits[cell])]

    for side, names in enumerate((options.outcomes, options.rows)):
        means = {
            name: [_means(own) for cell, own in fits.items() if cell[side] == name]
            for name in names
        }
        lines = [[name, *np.mean(own, axis=0).round(3)] for name, own in means.items() if own]
        print(table([("outcome", "rows")[side], *LIMITS], lines))
    print(f"{len(cells)} of {len(fits)} cells fail.\n")
    for cell in cells:
        print(
            *cell, {name: round(mean, 3) for name, mean in failures(fits[cell]).items()}, sep="; "
        )


def _means(fits: list[Row]) -> list[float]:
    return [column(fits, name).mean() for name in LIMITS]


if __name__ == "__main__":
    main()
