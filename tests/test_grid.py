"""A slice of benchmarks/grid.py, in which every outcome and every kind of rows has a cell."""

import pytest

from benchmarks.common.cells import OUTCOMES, ROWS, SETTINGS, failures, fit_and_judge

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def diagonal(offset, fast=()):
    pairs = ((name, ROWS[(k + offset) % len(ROWS)]) for k, name in enumerate(OUTCOMES))
    return [
        pytest.param(*pair, marks=[pytest.mark.slow] * (k not in fast))
        for k, pair in enumerate(pairs)
    ]


@pytest.mark.parametrize(
    ("outcome", "rows"),
    diagonal(9, fast=range(0, len(OUTCOMES), 4)) + diagonal(3)[::2],
)
def test_a_cell_holds(outcome, rows):
    """Six fits give a rough mean, so it may be past a limit by two of its standard errors."""
    fits = [fit_and_judge(outcome, rows, *setting, seed=0) for setting in SETTINGS]
    assert failures(fits, n_errors=2) == {}
