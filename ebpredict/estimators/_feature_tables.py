"""The tables of `summary()`: credible sets, single features and learners."""

from typing import Any

import numpy as np

from ebpredict._ensemble.learners.catalogue import standard_term
from ebpredict._explanation.findings import Findings, leading_features
from ebpredict._numerics.arrays import ragged_index
from ebpredict.estimators._report import Grid

_ENDS = ["2.5%", "97.5%"]
_MOST_MEMBERS = 3


def set_table(model: Any, found: list[Findings]) -> Grid:
    rows = []
    for own, label in _by_class(model, found):
        for line in (line for item in range(own.n_sets) for line in own.lines_of(item)):
            item = own.owners[line]
            others = [str(model._shown_names()[j]) for j in own.items[item][1:_MOST_MEMBERS]]
            more = ", ..." * (len(own.items[item]) > _MOST_MEMBERS)
            name = own.names[line] + f" ({', '.join(others)}{more})" * bool(others)
            rows.append(
                [name, f"{own.probabilities[item]:.3f}", *_numbers(own.effects[:, line]), *label]
            )
    header = ["credible set", "probability", "effect", *_ENDS] + ["for the class"] * (
        len(found) > 1
    )
    return Grid(header, rows, "<>>>><"[: len(header)])


def effect_table(model: Any, found: list[Findings]) -> Grid:
    """List the likeliest columns in no set, each for its likeliest class, then the forced."""
    lines: dict[int, tuple[float, list[list[str]]]] = {}
    in_sets = {int(j) for own in found for item in own.items[: own.n_sets] for j in item}
    for own, label in _by_class(model, found):
        for item in range(own.n_sets, len(own.items)):
            column, chance = int(own.items[item][0]), float(own.probabilities[item])
            is_forced = column in model._encoder.forced
            rows = [
                [
                    own.names[k],
                    "forced" if is_forced else f"{chance:.3f}",
                    *_numbers(own.effects[:, k]),
                    *label,
                ]
                for k in own.lines_of(item)
            ]
            if is_forced:
                lines[column] = -1.0, lines.get(column, (0, []))[1] + rows
            elif column not in in_sets and chance > lines.get(column, (0.0, []))[0]:
                lines[column] = chance, rows
    most = max(len(own.items) - own.n_sets for own in found) - len(model._encoder.forced)
    ranked = sorted(lines.values(), key=lambda entry: -entry[0])
    rows = [
        row for k, (p, own) in enumerate(ranked) if k < most or not 0 <= p <= 0.5 for row in own
    ]
    header = ["feature", "inclusion", "effect", *_ENDS] + ["for the class"] * (len(found) > 1)
    return Grid(header, rows, "<>>>><"[: len(header)])


def inclusion_table(model: Any, *, with_coefs: bool) -> Grid:
    """List the likeliest columns. With `with_coefs`, a category has a line for each level."""
    inclusion, forced = model.inclusion_probabilities_, model._encoder.forced
    columns = leading_features(inclusion, [], forced)
    names, entries, numbers = model._shown_names(), columns, np.empty((len(columns), 0))
    if with_coefs:
        layout = model._encoder.table.layout
        entries, names = ragged_index(layout.widths, columns), layout.value_names(names)
        columns = layout.sources[entries]
        numbers = np.c_[model._mean_line()[0], model.coef_interval()][entries]
    rows = [
        [str(names[k]), "forced" if j in forced else f"{inclusion[j]:.3f}", *_numbers(own)]
        for k, j, own in zip(entries, columns, numbers, strict=True)
    ]
    header = ["feature", "inclusion"] + ["coef", *_ENDS] * with_coefs
    return Grid(header, rows, "<>>>>"[: len(header)])


def learner_table(model: Any) -> Grid:
    table = model.cv_results_
    rows = [
        [
            *(standard_term(table[name][k]) for name in ("model", "view")),
            f"{table['weight'][k]:.2f}",
            f"{table['r2'][k]:.3f}",
        ]
        for k in np.argsort(-model.weights_, kind="stable")
    ]
    return Grid(["learner", "transform", "weight", "out-of-fold R²"], rows, "<<>>")


def _by_class(model: Any, found: list[Findings]) -> list[tuple[Findings, list[str]]]:
    """Return each class's findings and its cell. The highest serves for ordered ones."""
    if len(found) == 1:
        return [(found[0], [])]
    pairs, ordered = (
        [(own, [str(k)]) for own, k in zip(found, model.classes_, strict=True)],
        model._model.ordered,
    )
    return pairs if ordered is None or ordered.weight <= 0.5 else [pairs[ordered.ranks.argmax()]]


def _numbers(values: np.ndarray) -> list[str]:
    return [f"{value:+.4g}" if value else "0" for value in values]
