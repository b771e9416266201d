"""What the report says and draws of the functions of the calendar, and of a blend."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import jaxreserve as jr
from jaxreserve.model_parts.calendar.function import BEND_MEMORY, BEND_SD, SHIFT_SD, CalendarFunction
from jaxreserve.model_parts.calendar.summaries import calendar_tables
from jaxreserve.report.findings import calendar_sentences, recognised

DRAWS = 100
PAID = pd.DataFrame({"origin": [2023, 2023, 2024], "development": [1, 2, 1], "value": [10.0, 20.0, 12.0]})
DATED = jr.read(PAID, cumulative=True)
NUMBERED = jr.read(PAID.assign(origin=[39, 39, 40]), cumulative=True, time_unit="quarter")
MEMBERS = pd.DataFrame(
    {
        "member": ["projection", "<b>$\\frac{$"],
        "reserve": [4e6, 5e6],
        "prior_weight": [0.5, 0.5],
        "weight": [0.7, 0.3],
        "past_error": [0.05, 0.125],
    }
)
TRACK_RECORD = pd.DataFrame(
    {
        "valuation_date": np.repeat(["2023-12-31", "2022-12-31"], 3),
        "member": [*MEMBERS["member"], "blend"] * 2,
        "predicted": [105.0, 90.0, 101.0, 190.0, 230.0, 202.0],
        "actual": np.repeat([100.0, 200.0], 3),
    }
).eval("ratio = predicted / actual")
MODEL_RISK = pd.DataFrame({"source": ["past errors", "total", "disagreement"], "sd": [0.06, 0.1, 0.08]})
BLEND = {"members": MEMBERS, "track_record": TRACK_RECORD, "model_risk": MODEL_RISK}


def function(factor=1.0, years_ago=2.75, chance=1.0, is_bend=False, spacing=0.25):
    """Draws of which so many have one change. Each also has a trifling one, so that every date has a row."""
    per_unit = BEND_SD * BEND_MEMORY * -np.expm1(-years_ago / BEND_MEMORY) if is_bend else SHIFT_SD
    size = np.log(factor) / per_unit * (np.arange(DRAWS) < round(chance * DRAWS))
    dates = np.arange(-6, 0, spacing)
    return CalendarFunction(
        drift=np.zeros(DRAWS),
        start=np.column_stack([np.full(DRAWS, -years_ago), np.resize(dates, DRAWS)]),
        is_bend=np.column_stack([np.full(DRAWS, is_bend), np.zeros(DRAWS, bool)]),
        size=np.column_stack([size, 1e-9 * (np.arange(DRAWS) < len(dates))]),
        years=6.0,
    )


def sentences(book=DATED, **functions):
    return calendar_sentences(recognised(calendar_tables(book, functions)), book.calendar.unit)


def reserve_with(tables, book=DATED):
    reserve = jr.Mack().fit(book).simulate(20)
    return replace(reserve, provenance=replace(reserve.provenance, tables=tables))


def page_of(reserve, folder):
    reserve.report(folder / "page.html")
    return (folder / "page.html").read_text()


def test_each_likely_change_is_a_sentence_and_so_is_the_lack_of_any():
    found = sentences(
        prices=function(), pace=function(1.31, chance=0.93), strength=function(0.88), reporting=function()
    )
    assert found == [
        "Settlement sped up by about 30% around the second quarter of 2022 (chance 93%).",
        "Case reserves weakened by about 12% around the second quarter of 2022 (chance over 99%).",
        "No likely change was found in prices or the speed of reporting, beyond any steady trend.",
    ]


def test_an_unlikely_change_is_not_stated():
    assert sentences(prices=function(1.5, chance=0.4)) == [
        "No likely change was found in prices, beyond any steady trend."
    ]


def test_a_change_of_trend_is_said_to_have_begun():
    (found,) = sentences(prices=function(1.2, is_bend=True))
    assert found.startswith("Prices began to rise around the second quarter of 2022, so far by about 20%")


def test_a_change_that_may_go_either_way_is_given_no_size():
    (found,) = sentences(pace=function(np.resize([1.3, 0.8], DRAWS)))
    assert found.endswith("in a direction that is not clear.")


def test_a_change_is_dated_no_more_finely_than_the_book_is_seen_and_in_its_own_unit():
    assert " around 2022 " in sentences(prices=function(1.2, years_ago=3, spacing=1.0))[0]
    assert " around quarter 29 " in sentences(NUMBERED, prices=function(1.2))[0]


@pytest.mark.parametrize(("book", "date"), [(DATED, date2num(np.datetime64("2022-03-31"))), (NUMBERED, 29)])
def test_a_shift_is_drawn_as_a_step_at_its_date_over_the_chance_of_it(book, date):
    reserve = reserve_with(calendar_tables(book, {"pace": function(1.25)}), book)
    (level,) = reserve.plot("calendar").axes
    x, y = level.lines[0].get_path().vertices.T
    rises = np.flatnonzero(np.diff(y) > 1e-6)
    assert y[[rises[0], rises[0] + 1]] == pytest.approx([0.8, 1.0])
    assert x[[*rises, rises[0] + 1]] == pytest.approx([date, date], abs=1 if book is DATED else 1e-6)

    chances, edges, _ = level.child_axes[0].patches[0].get_data()
    assert chances.max() == 1
    assert edges[chances.argmax()] == x[rises[0]]


def test_the_picture_of_a_blend_has_each_members_record_in_order_of_date():
    record, members = reserve_with(BLEND).plot("blend").axes
    assert [list(line.get_ydata()) for line in record.lines[:3]] == [[0.95, 1.05], [1.15, 0.9], [1.01, 1.01]]
    assert [bar.get_width() for bar in members.patches] == [4e6, 5e6]
    assert members.texts[0].get_text() == "projection: weight 70%"


def test_the_page_and_the_workbook_take_all_the_tables(tmp_path):
    tables = calendar_tables(DATED, {"prices": function(1.31), "pace": function(), "reporting": function(0.5)}) | BLEND
    reserve = reserve_with(tables)
    page = page_of(reserve, tmp_path)
    assert "Reporting slowed by about 50%" in page
    assert "a standard deviation of 10.0% of the reserve" in page
    assert all(text in page for text in ("track record", "70.0%", "12.5%", "&lt;b&gt;"))
    assert "<b>" not in page
    assert "<h3>Members" not in page, "a table with a section of its own is shown again among the model's"

    reserve.to_excel(tmp_path / "book.xlsx")
    sheets = pd.read_excel(tmp_path / "book.xlsx", sheet_name=None, engine="calamine")
    for name, table in tables.items():
        pd.testing.assert_frame_equal(sheets[f"model-{name}"], table, check_dtype=False)


def test_a_blend_without_a_record_says_so(tmp_path):
    untested = {"members": MEMBERS.assign(past_error=np.nan), "track_record": TRACK_RECORD.head(0)}
    page = page_of(reserve_with(untested), tmp_path)
    assert "not tested at any earlier date" in page
    assert "but not the risk that the model is wrong" in page


def test_a_table_that_only_shares_a_name_is_shown_as_it_is(tmp_path):
    table = pd.DataFrame({"weight": [72.5]})
    page = page_of(reserve_with({"calendar": table, "members": table, "changes": table}), tmp_path)
    assert page.count(">72.5<") == 3
    assert "changed over time" not in page
