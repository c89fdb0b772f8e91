"""How often the hardest simulation settings fail, whose fault it is, and what helps."""

from itertools import product

from harness import column, make_parser, ratio_and_error, run, table, with_error
from simulations import work

VARIANTS = [{}, {"c": 0.3}, {"sigma2": "plug-in"}]
# A true set this much heavier, in log weight, than any that was visited is the sampler's miss.
SAMPLER_GAP = 5


def main() -> None:
    options = make_parser(__doc__).parse_args()
    count = 2 if options.quick else 300
    lines = []
    for r, params in product((0.2, 0.8), VARIANTS):
        tasks = [{"p": 500, "s": 25, "A": 2, "r": r, "data_set": index} for index in range(count)]
        oracle, ours = (
            run("hard_cases", work, [task | extra for task in tasks], options)
            for extra in ({"method": "oracle"}, {"method": "default", **params})
        )
        errors, references = column(ours, "error"), column(oracle, "error")
        failed = errors > 2 * references
        missed = "" if params else sum(column(ours, "truth over visited")[failed] > SAMPLER_GAP)
        overall = with_error(ratio_and_error(errors, references), 2)
        otherwise = f"{errors[~failed].sum() / references[~failed].sum():.2f}"
        name = ", ".join(f"`{key}={value!r}`" for key, value in params.items()) or "default"
        lines.append([r, name, overall, failed.sum(), missed, otherwise])
    header = ["r", "model", "error / oracle's", "failures", "the sampler's", "error without them"]
    print(table(header, lines))


if __name__ == "__main__":
    main()
