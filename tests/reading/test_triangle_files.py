import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr

AGES = {
    "from 0": lambda start, age, months: age,
    "from 1": lambda start, age, months: age + 1,
    "months": lambda start, age, months: (age + 1) * months,
    "dates": lambda start, age, months: str((start + pd.offsets.MonthEnd((age + 1) * months)).date()),
}
ORIGINS = {
    12: lambda start: start.year,
    3: lambda start: f"{start.year}Q{start.quarter}",
    1: lambda start: f"{start:%Y-%m}",
}


@given(
    st.data(), st.sampled_from(list(ORIGINS)), st.sampled_from(list(AGES)), st.booleans(), st.booleans(), st.booleans()
)
def test_a_triangle_reads_the_same_in_any_form(data, months, ages, origin_as_date, cumulative, is_wide):
    origins = data.draw(st.integers(3, 6))
    columns = data.draw(st.integers(3, origins))
    cells = [(row, age) for row in range(origins) for age in range(min(columns, origins - row))]
    increments = pd.Series(data.draw(st.lists(st.integers(-5, 99), min_size=len(cells), max_size=len(cells))))
    starts = [pd.Timestamp("2018-01-01") + pd.DateOffset(months=row * months) for row, _ in cells]
    table = pd.DataFrame(
        {
            "origin": [str(start.date()) if origin_as_date else ORIGINS[months](start) for start in starts],
            "development": [AGES[ages](start, age, months) for start, (_, age) in zip(starts, cells, strict=True)],
            "value": increments.groupby(np.array(cells)[:, 0]).cumsum() if cumulative else increments,
        }
    )
    table = table.pivot(index="origin", columns="development", values="value") if is_wide else table
    back = jr.read(table, cumulative=cumulative).triangle(cumulative=False)
    assert back["value"].tolist() == increments.tolist()
    assert back["origin"].tolist() == starts


def saved(tmp_path, text, **settings):
    (tmp_path / "triangle.csv").write_text(text.replace(" ", ""))
    return jr.read(tmp_path / "triangle.csv", **settings)


def test_plain_numbers_serve_as_origins(tmp_path):
    book = saved(tmp_path, "AY,1,2,3\n 1,10,15,18\n 2,20,30,\n 3,40,,")
    assert jr.Mack().fit(book).simulate().summary("origin")["mean"].to_dict() == pytest.approx(
        {"1": 0, "2": 6, "3": 32}
    )


def test_whether_values_are_cumulative_is_shown_said_or_asked(tmp_path):
    assert (
        "cumulative"
        in saved(tmp_path, "origin,1,2,3\n 2020,10,15,18\n 2021,20,30,\n 2022,40,,").check()["columns"]["value"]
    )
    incremental = saved(tmp_path, "origin,1,2,3\n 2020,10,5,3\n 2021,20,10,\n 2022,40,,")
    assert incremental.paid_to_date == 88
    assert "incremental" in incremental.warnings[0]
    with pytest.raises(jr.InputError, match=r"data\.cumulative"):
        saved(tmp_path, "origin,1,2,3\n 2020,10,15,12\n 2021,20,30,\n 2022,40,,")


def test_zeros_that_square_a_table_off_are_not_data(tmp_path):
    book = saved(tmp_path, "origin,1,2,3\n 2020,10,15,18\n 2021,20,30,0\n 2022,40,0,0")
    assert (book.valuation_date, book.paid_to_date) == ("2022-12-31", 88)


def test_yearly_origins_can_be_valued_in_mid_year(tmp_path):
    book = saved(tmp_path, "origin,6,18,30\n 2020,10,40,50\n 2021,10,40,\n 2022,10,,")
    assert book.valuation_date == "2022-06-30"
    assert jr.Mack().fit(book).simulate().summary()["mean"]["total"] == pytest.approx(10 + 50 * 181 / 365 - 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("origin,1,2,3\n 2020,10,,18\n 2021,20,30,\n 2022,40,,", r"next cumulative value is missing.*row 2"),
        ("origin,1,2,3\n 2020,10,15,18\n 2021,20,x,\n 2022,40,,", r"not a number.*row 3"),
        ("origin,1,2,3\n 2020,10,15,18\n 2021,,,\n 2022,40,,", r"origin has no value.*row 3"),
        ("origin,development,value\n 2020,1,5\n 2020,1,6\n 2021,1,5", r"more than once.*rows 2, 3"),
        ("origin,development,value\n 2020,2019,5\n 2021,2021,6", r"before origin.*row 2"),
        ("origin,1,2\n 2020,1,2\n 2021,1,\n Other,2,2", r"origin.*'Other'.*row 4"),
    ],
)
def test_a_faulty_triangle_is_named_by_row(tmp_path, text, message):
    with pytest.raises(jr.InputError, match=f"(?s)triangle.csv.*{message}"):
        saved(tmp_path, text)


def test_fiscal_years_are_named_for_their_end(tmp_path):
    book = saved(tmp_path, "origin,12,24\n 2008/09,10,15\n 2009/10,20,", year_end=6)
    assert (book.valuation_date, book.check()["paid_by_origin"]) == ("2010-06-30", {"2009": 15, "2010": 20})
