import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ebpredict._data.targets.times import check_follow_up, check_times

TIMES, FLAGS = np.array([3.0, 0.0, 1.0, 1.0, 7.5]), np.array([1, 0, 1, 0, 1])
SPANS = pd.to_timedelta(TIMES, unit="D")
FORMS = {
    "columns": np.column_stack([TIMES, FLAGS]),
    "flag first": np.column_stack([FLAGS, TIMES]),
    "records": np.rec.fromarrays([FLAGS == 1, TIMES], names="Status,days"),
    "records, time first": np.rec.fromarrays([TIMES, FLAGS], names="event,time"),
    "list of records": list(np.rec.fromarrays([FLAGS == 1, TIMES])),
    "pairs": list(zip(FLAGS == 1, TIMES, strict=True)),
    "pandas": pd.DataFrame({"a": TIMES, "b": FLAGS == 1}),
    "nullable": pd.DataFrame({"a": TIMES, "b": FLAGS == 1}).convert_dtypes(),
    "polars": pl.DataFrame({"b": FLAGS == 1, "a": TIMES}),
    "decimals": pl.DataFrame({"b": FLAGS, "a": TIMES}).cast({"a": pl.Decimal(9, 2)}),
    "pandas timedeltas": pd.DataFrame({"a": SPANS, "b": FLAGS}),
    "polars timedeltas": pl.DataFrame({"a": SPANS.to_numpy().astype("m8[ms]"), "b": FLAGS}),
    "hours": np.rec.fromarrays([FLAGS, (24 * TIMES).astype("m8[h]")]),
    "Python timedeltas": [(datetime.timedelta(t), f) for t, f in zip(TIMES, FLAGS, strict=True)],
    "timedeltas as objects": pd.DataFrame({"a": SPANS, "b": FLAGS == 1}).to_numpy(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(form):
    times, events, in_days = check_follow_up(FORMS[form], None, 5)
    assert_allclose(times, TIMES)
    assert_array_equal(events, FLAGS == 1)
    assert in_days == ("timedeltas" in form or form == "hours")


def test_a_bool_column_is_the_flag_even_if_the_times_are_0_and_1():
    found = check_follow_up(
        pd.DataFrame({"a": FLAGS[::-1] * (TIMES > 1), "b": FLAGS == 1}), None, 5
    )
    assert_array_equal(found.events, FLAGS == 1)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (TIMES, "needs two columns"),
        (np.column_stack([TIMES, FLAGS, FLAGS]), "got 3 column"),
        (np.column_stack([TIMES, FLAGS])[:4], "inconsistent numbers"),
        (np.column_stack([TIMES, FLAGS + 1]), r"Column 1 of y holds the values 1.0, 2.0.*== 2"),
        (np.column_stack([[0, 1, 2, 0, 1], TIMES]), "values 0.0, 1.0, 2.0.*competing risks"),
        (np.column_stack([FLAGS, 1 - FLAGS]), "cannot be told from the time"),
        (np.column_stack([TIMES - 2, FLAGS]), "negative time -2 in row 1"),
        (np.column_stack([TIMES * [1, 1, np.nan, 1, 1], FLAGS]), "missing.*in row 2"),
        (np.column_stack([TIMES + np.array([0, np.inf, 0, 0, 0]), FLAGS]), "infinite in row 1"),
        (pd.DataFrame({"t": TIMES, "e": pd.array([True, None] + [False] * 3)}), "'e'.*in row 1"),
        (pl.DataFrame({"t": TIMES, "e": [True, None, True, True, True]}), "'e'.*in row 1"),
        (pd.DataFrame({"t": SPANS.where(TIMES < 7), "e": FLAGS}), "missing.*in row 4"),
        (pd.DataFrame({"t": pd.Timestamp(0) + SPANS, "e": FLAGS}), "Subtract each row's start"),
        (pd.DataFrame({"t": TIMES, "e": list("daada")}), "turn words into a flag"),
        (np.ma.masked_equal(np.column_stack([TIMES, FLAGS]), 7.5), "masked"),
    ],
)
def test_nothing_is_guessed(y, message):
    with pytest.raises(ValueError, match=message):
        check_follow_up(y, None, 5)


def test_times_to_ask_at():
    assert_array_equal(check_times(2, in_days=False), [2])
    assert_array_equal(check_times(SPANS, in_days=True), TIMES)
    assert_array_equal(check_times(pd.Timedelta(hours=36), in_days=True), [1.5])
    for times, message in [
        (SPANS, "y's unit"),
        ([-1], "negative"),
        ([[1]], "a list"),
        ([np.nan], "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_times(times, in_days=False)


def test_a_flag_that_is_named_censored_gets_a_warning():
    with pytest.warns(UserWarning, match="its name says censored"):
        check_follow_up(pd.DataFrame({"t": TIMES, "is_censored": FLAGS}), None, 5)


@pytest.mark.parametrize(
    "name",
    [
        "CNSR",
        "OS_CNSR",
        "censor",
        "cens",
        "isCensored",
        "Alive",
        "is_alive",
        "living",
        "survived",
        "event_free",
    ],
)
def test_a_flag_named_for_censoring_is_not_read_in_silence(name):
    with pytest.warns(UserWarning, match="name says censored or alive"):
        check_follow_up(pd.DataFrame({"t": [2.0, 3.0], name: [0, 1]}), None, 2)


@pytest.mark.parametrize(
    "name",
    [
        "event",
        "status",
        "uncensored",
        "not_alive",
        "NonSurvivor",
        "census",
        "survival_status",
        "disease_free_status",
    ],
)
def test_a_flag_named_for_the_event_is_silent(name):
    assert check_follow_up(pd.DataFrame({"t": [2.0, 3.0], name: [0, 1]}), None, 2).events[1]


def test_censored_rows_that_all_end_at_zero_are_reported():
    events, times = np.arange(40) % 2, 2.0 + np.arange(40)
    for silent in (
        np.where(np.arange(40) < 6, 0, times) * (1 - events) + times * events,
        times // 30 * 2,
    ):
        check_follow_up(np.column_stack([silent, events]), None, 40)
    with pytest.warns(UserWarning, match="5 of the 20 censored rows have a time of 0"):
        check_follow_up(
            np.column_stack([times * ((np.arange(40) >= 10) | events), events]), None, 40
        )
