import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxreserve import InputError
from jaxreserve.portfolio.calendar import Calendar, add_months
from jaxreserve.portfolio.clock import clock_of_evaluations, clock_of_events

DATES = Calendar()


def days(*dates):
    return np.array([DATES.days(date) for date in dates])


@given(st.dates(pd.Timestamp("1950-01-01").date(), pd.Timestamp("2090-01-01").date()), st.integers(-60, 60))
def test_months_are_added_as_pandas_adds_them(date, months):
    expected = pd.Timestamp(date) + pd.DateOffset(months=months)
    expected += pd.offsets.MonthEnd(0) if pd.Timestamp(date).is_month_end else pd.Timedelta(0)
    assert DATES.show(add_months(DATES.days(date), months)) == str(expected.date())


@pytest.mark.parametrize("text", ["31/12/2020", "2020-13-01", "2020", "soon"])
def test_a_valuation_date_is_iso_or_refused(text):
    with pytest.raises(InputError, match="year-month-day"):
        DATES.days(text)


@pytest.mark.parametrize(
    ("dates", "next_tick"),
    [
        (["2020-01-31", "2020-02-29", "2020-04-30"], "2020-12-31"),
        (["2019-03-31", "2019-06-30", "2020-03-31"], "2020-12-31"),
        (["2018-01-01", "2019-01-01", "2020-01-01"], "2021-01-01"),
        (["2020-01-31", "2020-02-28", "2020-04-30"], "2020-12-16"),
    ],
)
def test_the_clock_is_as_coarse_as_the_dates(dates, next_tick):
    clock = clock_of_events(DATES, days(*dates), days(*dates)[0], DATES.days("2020-12-15"))
    assert DATES.show(clock.ends[clock.now + 1]) == next_tick
    assert np.array_equal(clock.ends[clock.tick(days(*dates))], days(*dates))


def test_evaluations_that_become_more_frequent_share_the_slower_pace():
    evaluations = days("2018-12-31", "2019-12-31", "2020-06-30", "2020-12-31")
    clock = clock_of_evaluations(DATES, evaluations, evaluations[0])
    assert clock.regular
    assert (clock.now - clock.tick(evaluations)).tolist() == [2, 1, 0, 0]


def test_an_evaluation_out_of_step_gets_a_tick_of_its_own():
    evaluations = days("2018-12-31", "2019-12-31", "2020-12-31", "2021-03-31", "2021-06-30")
    clock = clock_of_evaluations(DATES, evaluations, evaluations[0])
    assert not clock.regular
    assert (clock.now - clock.tick(evaluations)).tolist() == [3, 2, 1, 0, 0]
    assert DATES.show(clock.ends[clock.now + 1]) == "2022-06-30"
