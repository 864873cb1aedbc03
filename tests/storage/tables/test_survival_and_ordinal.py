"""Times, dates, events and levels as users write them."""

from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bcmap
from bcmap.errors import InputError
from bcmap.options import ordinal_levels
from bcmap_storage.tables import TableOptions, read_table
from bcmap_storage.tables.ordinal import read_ordinal
from bcmap_storage.tables.survival import FollowUp, read_survival

SPELLINGS = "%Y-%m-%d %Y/%m/%d %Y%m%d %d/%m/%Y %m/%d/%Y %d.%m.%Y %d-%m-%Y %d-%b-%Y %d%b%Y %Y-%m-%dT00:00:00Z".split()  # noqa: SIM905
SPELLINGS += ["%d %B %Y", "%b %d, %Y", "%Y-%m-%d 00:00:00.000", "%m/%d/%Y 12:00 AM"]


def table_of(folder, options=None, **columns):
    rows = [["IID", *columns], *([f"s{k}", *row] for k, row in enumerate(zip(*columns.values(), strict=True)))]
    (folder / "t.tsv").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return read_table(folder / "t.tsv", options or TableOptions())


def survival(folder, options=None, **columns):
    table = table_of(folder, options, **columns)
    return read_survival("y", FollowUp(**{name: name for name in columns}), lambda _: (table, np.arange(len(table))), 0)


@given(st.sampled_from(SPELLINGS), st.lists(st.integers(1, 30_000), min_size=1, max_size=5))
def test_dates_in_any_spelling_give_the_days_since_the_origin(tmp_path_factory, spelling, days):
    born = date(1941, 1, 31)
    times = [(born + timedelta(count)).strftime(spelling) for count in days]
    columns = {"time": times, "event": [1] * len(days), "origin": [born.strftime(spelling)] * len(days)}
    assert survival(tmp_path_factory.mktemp("dates"), **columns).values.tolist() == days


@pytest.mark.parametrize("events", [[1, 0], [2, 1], ["dead", "Alive"], ["TRUE", "FALSE"], ["event", "censored"]])
def test_usual_codings_of_events(tmp_path, events):
    assert survival(tmp_path, time=[3, 0], event=events).response[:, :2].tolist() == [[3, 1], [0, 0]]


def test_a_named_event_censors_the_competing_ones(tmp_path):
    found = survival(tmp_path, TableOptions(case_values="event=2"), time=[1, 2, 3], event=[0, 1, 2])
    assert found.response[:, 1].tolist() == [0, 0, 1]


def test_those_never_at_risk_or_without_a_time_are_left_out_aloud(tmp_path, caplog):
    found = survival(tmp_path, time=[5, 6, "NA", 8], event=[1, 1, 1, 0], entry=[1, 6, 2, 3])
    assert np.isnan(found.response).all(axis=1).tolist() == [False, True, True, False]
    assert "line 3, column 'entry': '6' is also the exit" in caplog.text
    assert "line 4, column 'event': '1' is an event without its times" in caplog.text


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": [1, -2]}, "line 3, column 'time': '-2' is a negative time"),
        ({"entry": [0, -1]}, "line 3, column 'entry': '-1' is a negative time"),
        ({"entry": [0, 7]}, "line 3, column 'entry': '7' is after the exit, '2' in column 'time'"),
        ({"origin": [3, 0]}, "line 2, column 'time': '1' is before the origin"),
        ({"time": [1, "soon"]}, "line 3, column 'time': 'soon' is not a finite number"),
        ({"time": [1, "NA"]}, "line 3, column 'event': '0' has no 'time'"),
        ({"event": [0, 0]}, "column 'event': no genotyped person with times has an event"),
        ({"event": [1, 3]}, "line 3, column 'event': '3' is neither an event nor"),
        ({"time": [1, 2, 3], "event": [0, 1, 2]}, "line 4, column 'event': '2' stands beside 0 and 1"),
        ({"time": ["01/02/2020", "03/04/2020"]}, "line 2, column 'time': '01/02/2020' could have the day or the month"),
        ({"time": ["2020-02-28", "2020-02-30"]}, "line 3, column 'time': '2020-02-30' is not a date"),
        ({"time": ["13/01/2020", "01/13/2020"]}, "line 3, column 'time': '01/13/2020' is not a date"),
        ({"time": ["13/01/20", "14/01/20"]}, "all four digits of the year"),
        ({"time": ["2020-01-01", "2020-01-02"], "entry": [0, 0]}, "it has dates, and column 'entry' does not"),
    ],
)
def test_bad_follow_up_names_the_row(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        survival(tmp_path, **{"time": [1, 2], "event": [1, 0]} | columns)


@pytest.mark.parametrize(
    ("values", "order", "expected"),
    [
        ([10, 2, "NA", 2.5], [], [2, 0, np.nan, 1]),
        (["Low", "HIGH", "so  so", "low"], ["low", "so so", "unused", "high"], [0, 2, 1, 0]),
        (["1.0", 2, 3], ["3", "2", "1"], [2, 1, 0]),
        (["None", "some", "many"], ["none", "some", "many"], [0, 1, 2]),
    ],
)
def test_levels(tmp_path, values, order, expected):
    np.testing.assert_array_equal(read_ordinal(table_of(tmp_path, y=values).column("y"), order).values, expected)


@pytest.mark.parametrize(
    ("values", "order", "message"),
    [
        (["a", "b", "x"], ["a", "b", "c"], "line 4, column 'y': 'x' is not among the levels"),
        (["a", "b", "c"], [], "whose order is not guessed"),
        ([1, 2, -9], [], "line 4, column 'y': '-9' is PLINK's code"),
        ([1, 1], [], "must vary"),
        (["a", "b"], ["a", "b", "A"], "stands twice"),
    ],
)
def test_bad_levels(tmp_path, values, order, message):
    with pytest.raises(InputError, match=message):
        read_ordinal(table_of(tmp_path, y=values).column("y"), order)


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("y=a,b", ("a", "b")),
        ("y=a<b", ("a", "b")),
        ("y=<5,5-9", ("<5", "5-9")),
        ("y=no < yes, often", ("no", "yes, often")),
    ],
)
def test_the_order_of_levels_as_it_is_typed(text, levels):
    assert ordinal_levels(bcmap.Model(genotypes="g", traits="y", ordinal=text)) == {"y": levels}


@pytest.mark.parametrize(
    "options",
    [
        {"survival": "y=t"},
        {"survival": "y=t:t"},
        {"survival": "z=t:e"},
        {"survival": ["y=t:e", "y=u:e"]},
        {"survival": "y=t:e", "covariates": "t"},
        {"survival": "y=t:e", "ordinal": "y"},
        {"ordinal": "y=a"},
        {"strata": "sex"},
    ],
    ids=str,
)
def test_bad_definitions(options):
    with pytest.raises(InputError):
        bcmap.Model(genotypes="g", traits="y", **options)
