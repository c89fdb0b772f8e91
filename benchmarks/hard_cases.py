"""How often the hardest simulation settings fail, whose fault it is, and what helps."""

from itertools import product

from harness import Row, column, make_parser, ratio_and_error, run, select, table, with_error
from simulations import work as simulate_and_score

CORRELATIONS = (0.2, 0.8)
MODELS = {
    "default": {},
    "background": {"dense_background": True},
    '`sigma2="plug-in"`': {"sigma2": "plug-in"},
}
# A true set this much heavier, in log weight, than any that was visited is the sampler's miss.
SAMPLER_GAP = 5


def work(r: float, model: str, data_set: int) -> Row:
    method = "oracle" if model == "oracle" else "default"
    return simulate_and_score(500, 25, 2, r, data_set, method, **MODELS.get(model, {}))


def main() -> None:
    options = make_parser(__doc__).parse_args()
    data_sets = range(2 if options.quick else 300)
    tasks = [
        {"r": r, "model": model, "data_set": data_set}
        for r, model, data_set in product(CORRELATIONS, ["oracle", *MODELS], data_sets)
    ]
    rows = run("hard_cases", work, tasks, options)
    lines = []
    for r, model in product(CORRELATIONS, MODELS):
        ours = select(rows, r=r, model=model)
        errors = column(ours, "error")
        references = column(select(rows, r=r, model="oracle"), "error")
        failed = errors > 2 * references
        missed = "–"
        if model == "default":
            missed = sum(column(ours, "truth over visited")[failed] > SAMPLER_GAP)
        overall = with_error(ratio_and_error(errors, references), 2)
        otherwise = f"{errors[~failed].sum() / references[~failed].sum():.2f}"
        lines.append([r, model, overall, failed.sum(), missed, otherwise])
    header = ["r", "model", "error / oracle's", "failures", "the sampler's", "error without them"]
    print(table(header, lines))


if __name__ == "__main__":
    main()
