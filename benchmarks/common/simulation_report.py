"""Tables and a plot of the simulation results."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from .harness import Row, column, mean_and_error, ratio_and_error, select, table, warned, with_error

# The default's targets: error and length over the oracle's, and coverage.
TARGETS = {"error": (0.0, 1.10), "coverage": (0.935, 0.965), "length": (0.0, 1.06)}
COLOURS = {"default": "C0", "paper's setting": "C1", "horseshoe": "C2", "LassoCV": "0.6"}

Cell = dict[str, list[Row]]


def cells_of(rows: list[Row], settings: list[Row]) -> list[Cell]:
    """Return, for each setting, each method's rows in the order of the data sets."""
    cells: dict[tuple, Cell] = {tuple(setting.values()): defaultdict(list) for setting in settings}
    for row in rows:
        cells[tuple(row[name] for name in settings[0])][row["method"]].append(row)
    return list(cells.values())


def estimate(cell: Cell, method: str, measure: str, over: str = "oracle") -> tuple[float, float]:
    """Return a measure's mean and standard error, as a ratio to the method `over`.

    The ratio is on the same data sets. Coverage is returned as it is, not as a ratio.
    """
    values = column(cell[method], measure)
    if not len(values):
        return np.nan, np.nan
    if measure == "coverage":
        return mean_and_error(values)
    return ratio_and_error(values, column(cell[over], measure)[: len(values)])


def report(rows: list[Row], settings: list[Row], path: Path) -> None:
    """Print the summaries, and write every setting's figures to `path`."""
    cells = cells_of(rows, settings)
    methods = list(dict.fromkeys(row["method"] for row in rows))
    lines = [
        [
            *setting.values(),
            method,
            *(with_error(mean_and_error(column(cell[method], m))) for m in TARGETS),
        ]
        for setting, cell in zip(settings, cells, strict=True)
        for method in methods
        if cell[method]
    ]
    path.write_text(table([*settings[0], "method", *TARGETS], lines))

    def spread(method: str, measure: str, chosen: list[Cell], over: str = "oracle") -> str:
        values = np.array(
            [estimate(cell, method, measure, over)[0] for cell in chosen if cell[method]]
        )
        digits = 3 if measure == "coverage" else 2
        if not len(values) or np.isnan(values).all():
            return "–"
        low, middle, high = (f"{x:.{digits}f}" for x in np.quantile(values, [0, 0.5, 1]))
        return f"{middle} ({low}–{high})"

    lines = []
    for label in dict.fromkeys(map(_study, settings)):
        chosen = [c for c, s in zip(cells, settings, strict=True) if _study(s) == label]
        for method in methods[1:]:
            if any(cell[method] for cell in chosen):
                lines.append([label, method, *(spread(method, m, chosen) for m in TARGETS)])
    print("Median (range) over the settings:\n")
    print(table(["study", "method", "error / oracle's", "coverage", "length / oracle's"], lines))
    paired = [cell | {"default": cell["default"][: len(cell["sparse"])]} for cell in cells]
    print("Error over that with no ridge term:", spread("default", "error", paired, "sparse"))
    paired = [
        cell | {"default": cell["default"][: len(cell["horseshoe"])]}
        for cell in cells
        if cell["horseshoe"]
    ]
    ratios = [estimate(cell, "default", "seconds", "horseshoe")[0] for cell in paired]
    print("Default time over the horseshoe's:", np.quantile(ratios, [0, 0.5, 1]).round(3))
    for method in ("default", "paper's setting"):
        largest = [row for row in select(rows, method=method, p=500, s=25, places="paper's")]
        if largest:
            print(f"Mean size of {method} at p = 500, s = 25: {column(largest, 'size').mean():.1f}")
    for method in ("default", "CV"):
        _report_misses(cells, settings, method)


def _study(setting: Row) -> str:
    if setting["places"] == "random":
        return "random places"
    return "very sparse" if setting["s"] == 5 else "less sparse"


def _report_misses(cells: list[Cell], settings: list[Row], method: str) -> None:
    lines = []
    for setting, cell in zip(settings, cells, strict=True):
        found = {measure: estimate(cell, method, measure) for measure in TARGETS}
        within = all(low <= found[measure][0] <= high for measure, (low, high) in TARGETS.items())
        if cell[method] and not within:
            errors = column(cell[method], "error")
            failed = errors > 2 * column(cell["oracle"], "error")[: len(errors)]
            counts = [f"{failed.sum()} of {len(failed)}", np.sum(failed & warned(cell[method]))]
            lines.append([*setting.values(), *map(with_error, found.values()), *counts])
    print(f"\nSettings in which {method} is outside a band:\n")
    print(table([*settings[0], *TARGETS, "error doubled", "of them warned"], lines))


def plot(rows: list[Row], settings: list[Row], path: Path) -> None:
    cells = cells_of(rows, settings)
    figure, panels = pyplot.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
    labels = ["Error / oracle's", "Coverage", "Length / oracle's"]
    for panel, label, (measure, (low, high)) in zip(panels, labels, TARGETS.items(), strict=True):
        for method, colour in reversed(COLOURS.items()):
            values, errors = np.array([estimate(cell, method, measure) for cell in cells]).T
            style = {"fmt": "o", "markersize": 3, "linewidth": 0.7, "color": colour}
            panel.errorbar(range(len(cells)), values, errors, label=method, **style)
        panel.axhspan(low or 1.0, high, color="C0", alpha=0.12, label="target")
        panel.set_ylabel(label)
        for edge in range(9, len(cells), 9):
            panel.axvline(edge - 0.5, color="0.85", linewidth=0.7)
    panels[0].set_yscale("log")
    panels[0].set_ylim(0.95, 40)
    panels[0].set_yticks([1, 2, 5, 10, 30], ["1", "2", "5", "10", "30"])
    panels[0].minorticks_off()
    panels[0].legend(ncols=3, loc="upper left", fontsize="small")
    names = [
        f"p = {setting['p']}\ns = {setting['s']}" + "\nrandom" * (setting["places"] == "random")
        for setting in settings[::9]
    ]
    panels[-1].set_xticks(np.arange(len(names)) * 9 + 4, names)
    panels[-1].set_xlabel("Within each block: A = 2, 4, 8, each with r = 0.2, 0.5, 0.8")
    figure.savefig(path, dpi=100)
