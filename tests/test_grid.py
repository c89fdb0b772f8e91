"""A slice of benchmarks/grid.py, in which every outcome and every kind of rows has a cell."""

import pytest

from benchmarks.common.cells import OUTCOMES, ROWS, SETTINGS, failures, fit_and_judge

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# With 24 groups, the training mean of y is itself off by 0.15 standard deviations, or by 0.06 as a
# mean over six fits. The other figures need no margin.
BIAS_MARGIN = 0.06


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
    fits = [fit_and_judge(outcome, rows, *setting, seed=0) for setting in SETTINGS]
    assert failures(fits, bias=BIAS_MARGIN) == {}


def test_a_failure_cannot_widen_its_own_margin():
    sound = {"loss": 0.8, "bias": 0.0, "coverage": 0.95, "false sets": 0.0, "flattery": 0.0}
    fits = [sound] * 4 + [sound | {"loss": 1e6, "bias": 1e6}] * 2
    assert set(failures(fits, bias=BIAS_MARGIN)) == {"loss", "bias"}
