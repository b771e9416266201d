"""Each layout gives the book that its rows describe."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.portfolio.covariates import claim_covariates, coverages

HEADER = "claim_id,occurrence_date,report_date,close_date,payment_date,amount"


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "").strip()), dtype=str)


def state(book, date):
    view = book.as_of(date)
    ids = view.tables.claims["claim_id"]
    return {
        i: ("open" if is_open else "closed", paid)
        for i, is_open, paid in zip(ids, view.is_open, view.paid, strict=True)
    }


def test_transactions_show_nil_claims_recoveries_and_same_day_events():
    book = jr.read(
        table(f"""{HEADER}
        007,2020-01-01,2020-01-01,2020-01-01,2020-01-01,50
        nil,2020-01-02,2020-01-05,2020-02-01,,
        r,2020-01-03,2020-02-10,,2020-03-01,100
        r,2020-01-03,2020-02-10,,2020-03-01,20
        r,2020-01-03,2020-02-10,,2020-04-01,-30""")
    )
    assert book.valuation_date == "2020-04-01"
    assert state(book, "2020-01-31") == {"007": ("closed", 50), "nil": ("open", 0)}
    assert state(book, "2020-03-31") == {"007": ("closed", 50), "nil": ("closed", 0), "r": ("open", 120)}
    assert book.paid_to_date == 140


@pytest.mark.parametrize(
    ("closes", "statuses"),
    [
        (["2020-02-01", "2020-02-01"], ["open", "closed", "closed", "closed"]),  # a payment after closing
        (["2020-02-01", "2020-05-01"], ["open", "closed", "open", "closed"]),  # each row has its own closing
        (["2020-02-01", ""], ["open", "closed", "open", "open"]),
        (["", "2020-05-01"], ["open", "open", "open", "closed"]),  # only the last row has the date
    ],
)
def test_close_dates_that_differ_between_rows_show_reopening(closes, statuses):
    book = jr.read(
        table(f"""{HEADER}
        a,2020-01-01,2020-01-02,{closes[0]},2020-01-10,1
        a,2020-01-01,2020-01-02,{closes[1]},2020-04-01,2""")
    )
    assert [state(book, f"2020-{day}")["a"][0] for day in ("01-31", "03-31", "04-30", "05-31")] == statuses


def test_a_reopen_date_or_a_status_reopens_a_claim():
    rows = table(f"""{HEADER},reopen_date,status
        a,2020-01-01,2020-01-02,2020-02-01,2020-01-10,1,2020-03-01,Reopened
        b,2020-01-01,2020-01-02,2020-02-01,2020-04-10,1,,Reopened""")
    book = jr.read(rows)
    assert state(book, "2020-02-15") == {"a": ("closed", 1), "b": ("closed", 0)}
    assert state(book, "2020-03-15") == {"a": ("open", 1), "b": ("closed", 0)}
    assert state(book, "2020-04-15") == {"a": ("open", 1), "b": ("open", 1)}


def test_a_claim_is_open_while_any_claimant_or_coverage_is():
    book = jr.read(
        table(f"""{HEADER},coverage
        a,2020-01-01,2020-01-02,2020-02-01,2020-01-10,1,car
        a,2020-01-01,2020-01-02,,2020-01-20,2,injury""")
    )
    assert state(book, "2020-03-01") == {"a": ("open", 3)}
    assert coverages(book).names == ("car", "injury")
    assert coverages(book.as_of("2020-01-15")).names == ("car",)


LIST = """claim_id,occurrence_date,report_date,close_date,paid
    a,2020-01-01,2020-01-02,2020-02-01,10
    b,2020-01-01,2020-01-20,2020-06-01,20
    c,2020-03-01,2020-03-02,,5"""


def test_a_claim_list_refuses_a_valuation_that_would_peek_unless_told():
    assert state(jr.read(table(LIST)), "2020-06-01") == {"a": ("closed", 10), "b": ("closed", 20), "c": ("open", 5)}
    with pytest.raises(jr.InputError, match=r"(?s)2 claims had paid by 2020-04-01 \(b, c\).*paid_at_close"):
        jr.read(table(LIST)).as_of("2020-04-01")
    accepted = jr.read(table(LIST), paid_at_close=True)
    assert state(accepted, "2020-04-01") == {"a": ("closed", 10), "b": ("open", 0), "c": ("open", 0)}


def test_a_claim_list_can_have_a_paid_column_per_coverage():
    book = jr.read(table(LIST).assign(fees=[1, 0, 2]), paid={"loss": "paid", "expense": "fees"})
    by_coverage = book.tables.payments.groupby("coverage")["amount"].sum()
    assert by_coverage.to_dict() == {"loss": 35, "expense": 3}


RUN = """claim_id,occurrence_date,report_date,evaluation_date,status,paid,kind
    a,2020-01-01,2020-01-02,2020-12-31,O,10,small
    a,2020-01-01,2020-01-02,2021-12-31,C,30,large
    a,2020-01-01,2020-01-02,2022-12-31,R,25,large
    gone,2020-01-01,2020-01-02,2020-12-31,C,7,small
    late,2020-05-01,2020-06-01,2021-12-31,O,0,other
    late,2020-05-01,2020-06-01,2022-12-31,C,4,other"""


def test_a_loss_run_is_known_only_at_its_evaluations():
    book = jr.read(table(RUN), covariates=["kind"])
    assert state(book, "2021-06-30") == {"a": ("open", 10), "gone": ("closed", 7)}
    assert any("last evaluation" in warning for warning in book.as_of("2021-06-30").warnings)
    assert state(book, "2021-12-31") == {"a": ("closed", 30), "gone": ("closed", 7), "late": ("open", 0)}
    assert state(book, "2022-12-31")["a"] == ("open", 25)
    assert claim_covariates(book)["kind"].tolist() == ["small", "small", "other"]
    assert list(claim_covariates(book.as_of("2020-12-31"))["kind"].cat.categories) == ["small"]


def test_a_vanished_claim_is_carried_or_dropped_and_either_is_said():
    carried, dropped = jr.read(table(RUN)), jr.read(table(RUN), vanished="drop")
    assert (carried.paid_to_date, dropped.paid_to_date) == (36, 29)
    assert all(any("(gone), with 7.00 paid" in w for w in book.warnings) for book in (carried, dropped))
    assert "gone" in state(dropped, "2020-12-31")


def test_a_claim_that_changes_coverage_in_a_loss_run_is_not_counted_twice():
    assert jr.read(table(RUN), columns={"coverage": "kind"}).paid_to_date == 36


def test_columns_are_derived_without_code():
    rows = pd.DataFrame(
        {"ref": ["10-1-01", "10-1-02", "10-2-01"], "t": [0.5, 0.5, 2.0], "lag": 0.25, "x": 1.0, "y": [2, None, 3]}
    )
    columns = {
        "claim_id": {"part": "ref", "separator": "-", "stop": 2},
        "claimant_id": {"part": "ref", "start": -2},
        "occurrence_date": "t",
        "report_date": {"sum": ["t", "lag"]},
        "close_date": {"constant": 5},
        "paid": {"sum": ["x", "y"]},
        "key": {"join": ["ref", "x"]},
        "place": {"row_number": True},
    }
    book = jr.read(rows, time_unit="quarter", columns=columns, covariates=["key", "place"])
    assert state(book, 5) == {"10-1": ("closed", 4), "10-2": ("closed", 4)}
    assert claim_covariates(book).to_dict("list") == {"key": ["10-1-01|1", "10-2-01|1"], "place": [0, 2]}
    assert np.array_equal(book.tables.claims["report"], [0.75 * 90, 2.25 * 90])
    assert book.check()["paid_by_origin"] == {"1": 8, "2": 0}


def test_a_view_cannot_see_beyond_itself():
    with pytest.raises(jr.InputError, match="This view ends on 2020-12-31"):
        jr.read(table(RUN)).as_of("2020-12-31").as_of("2021-12-31")


def test_a_status_that_changes_closes_the_claim_whatever_follows():
    rows = table("""claim_id,occurrence_date,payment_date,amount,status
        a,2020-01-01,2020-02-01,1,open
        a,2020-01-01,2020-03-01,2,closed
        a,2020-01-01,2022-03-01,4,closed""")
    assert state(jr.read(rows), "2020-12-31") == state(jr.read(rows[:2]), "2020-12-31") == {"a": ("closed", 3)}


def test_whether_a_closing_row_closes_other_coverages_is_asked():
    rows = table(f"""{HEADER},coverage
        a,2020-01-01,2020-01-02,,2020-01-10,1,injury
        a,2020-01-01,2020-01-02,,2020-01-15,1,car
        a,2020-01-01,2020-01-02,2020-02-01,2020-01-20,1,car""")
    with pytest.raises(jr.InputError, match=r"data\.closing"):
        jr.read(rows)
    assert [jr.read(rows, closing=closing).is_open[0] for closing in ("claim", "coverage")] == [False, True]


def test_an_empty_coverage_is_filled_from_earlier_rows_and_never_marks_the_unpaid():
    rows = table(f"""{HEADER},coverage
        a,2020-01-01,2020-01-02,,2020-01-10,1,car
        a,2020-01-01,2020-01-02,,2020-01-15,1,
        b,2020-01-01,2020-01-02,,2020-01-20,1,injury
        c,2020-01-01,2020-01-02,,,,""")
    assert claim_covariates(jr.read(rows[:3]))["coverage"].tolist() == ["car", "injury"]
    assert "coverage" not in claim_covariates(jr.read(rows))
    assert coverages(jr.read(rows)).names == ("car", "injury")


def test_a_claims_covariates_owe_nothing_to_the_order_of_its_claimants_rows():
    rows = pd.DataFrame({"claim_id": "A", "claimant_id": ["b", "a", "c"], "age": [50, 30, 70], "amount": 1.0})
    rows = rows.assign(occurrence_date="2020-01-01", payment_date="2020-02-01", close_date="2020-03-01")
    for order in ([0, 1, 2], [2, 1, 0], [2, 0, 1]):
        assert claim_covariates(jr.read(rows.iloc[order], covariates=["age"]))["age"].tolist() == [30]
