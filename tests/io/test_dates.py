import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdemog.core.errors import InputError
from jaxdemog.io.dates import parse_dates


def parse(*texts, order=None):
    return parse_dates(texts, lambda row: f"line {row + 2}", order).tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("2003-11-05", "2003/11/5", "2003.11.05", "20031105", "5 Nov 2003", "05-NOV-03"),
        *("November 5, 2003", "Wed, 5th Nov. 2003", "05Nov2003", "2003-Nov-05", " 2003-11-05 "),
    ],
)
def test_plain_dates_need_no_order(text):
    assert parse(text) == parse(text, order="mdy") == [datetime.datetime(2003, 11, 5)]


@pytest.mark.parametrize(
    ("clock", "hour"),
    [("T23:30:00+08:00", 23), (" 23:30", 23), (" 11:30 PM", 23), (" 12:30:00.0 a.m.", 0)],
)
def test_times_are_kept_as_written(clock, hour):
    assert parse("2003-12-31" + clock) == [datetime.datetime(2003, 12, 31, hour, 30)]


@given(
    st.lists(st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)), min_size=1),
    st.sampled_from(
        [("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy"), ("%d.%m.%y", "dmy"), ("%y-%m-%d", "ymd")]
    ),
)
def test_a_column_is_read_rightly_or_asked_about(dates, style):
    texts = [date.strftime(style[0]) for date in dates]
    assert [moment.date() for moment in parse(*texts, order=style[1])] == dates
    try:
        unaided = [moment.date() for moment in parse(*texts)]
    except InputError as error:
        unaided = str(error)
    assert unaided == dates or "--date-order" in unaided


def test_one_day_past_the_twelfth_settles_the_column():
    assert parse("03/04/2021", "04/25/2021")[0] == datetime.datetime(2021, 3, 4)
    assert parse("03/04/2021", "25/04/2021")[0] == datetime.datetime(2021, 4, 3)


def test_an_empty_cell_is_not_a_time():
    assert np.isnat(parse_dates(["", "2003-11-05"], str)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("texts", "order", "message"),
    [
        (["01/01/2021", "03/04/2021"], None, r"line 3.*ambiguous.*03 April 2021.*04 March 2021"),
        (["25/04/2021", "04/26/2021"], None, r"line 3.*not written day first.*line 2"),
        (["25/04/2021"], "mdy", r"line 2.*not written month first, as you asked"),
        (["2021-02-30"], None, r"line 2: '2021-02-30' is not a date"),
        (["0221-02-03"], None, "not a date"),
        (["44311"], None, "spreadsheet's day number"),
        (["2021-02-03"], "dym", "no date order is named 'dym'"),
    ],
)
def test_doubtful_dates_are_refused(texts, order, message):
    with pytest.raises(InputError, match=message):
        parse(*texts, order=order)
