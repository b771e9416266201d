"""Any book, however it is saved, reads back as its ledger."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr

ORIGIN = pd.Timestamp("2019-12-13")
payment = st.tuples(st.integers(0, 500), st.integers(-50_000, 10**8))
claim = st.tuples(
    st.integers(0, 900), st.integers(0, 90), st.none() | st.integers(0, 400), st.lists(payment, max_size=4)
)
books = st.lists(claim, min_size=1, max_size=8)


def day(number):
    return pd.NaT if number is None else ORIGIN + pd.Timedelta(days=number)


def transactions(book):
    rows = []
    for number, (occurred, delay, duration, payments) in enumerate([(0, 0, 1, [(1, 100)]), *book]):
        reported = occurred + delay
        head = [f"0{number}é", day(occurred), day(reported), day(None if duration is None else reported + duration)]
        rows += [[*head, day(reported + after), cents / 100] for after, cents in payments] or [[*head, pd.NaT, np.nan]]
    frame = pd.DataFrame(
        rows, columns=["claim_id", "occurrence_date", "report_date", "close_date", "payment_date", "amount"]
    )
    return frame.astype(dict.fromkeys(frame.columns[1:5], "datetime64[s]"))


def facts(book):
    found = book.check()
    return found["claims"], round(found["paid_to_date"], 2), book.tables.claims["claim_id"].tolist()


def ledger(rows, date):
    known = rows[rows["report_date"] <= date].drop_duplicates("claim_id")
    closed = int((known["close_date"] <= date).sum())
    ids = known.sort_values(["occurrence_date", "report_date", "claim_id"])["claim_id"].tolist()
    paid = round(rows["amount"][rows["payment_date"] <= date].sum(), 2)
    return {"reported": len(known), "open": len(known) - closed, "closed": closed}, paid, ids


@given(books, st.integers(0, 1500), st.randoms(use_true_random=False))
def test_any_view_equals_the_ledger_whatever_the_order_of_rows(book, valuation, random):
    rows = transactions(book)
    shuffled = rows.iloc[random.sample(range(len(rows)), len(rows))]
    assert facts(jr.read(shuffled).as_of(day(valuation))) == ledger(rows, day(valuation))


@given(
    books,
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%Y-%m-%d %H:%M:%S"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.booleans(),
)
def test_a_saved_file_reads_as_the_frame_does(tmp_path, book, date_format, marks, encoding, ending, compress):
    rows = transactions(book)
    text = rows.rename(columns=lambda name: name.replace("_", " ").title()).to_csv(
        index=False, sep=marks[0], decimal=marks[1], date_format=date_format, lineterminator=ending
    )
    (tmp_path / "book").write_bytes(gzip.compress(text.encode(encoding)) if compress else text.encode(encoding))
    assert jr.read(tmp_path / "book", decimal=marks[1]).check()["paid_by_origin"] == pytest.approx(
        jr.read(rows).check()["paid_by_origin"]
    )
    assert facts(jr.read(tmp_path / "book", decimal=marks[1])) == facts(jr.read(rows))


@given(books, st.integers(0, 4))
def test_a_loss_run_agrees_with_its_transactions_at_every_evaluation(book, which):
    rows, evaluations = transactions(book), pd.date_range("2019-12-31", periods=5, freq="YE")
    snapshots = [
        rows[rows["report_date"] <= date]
        .assign(paid=lambda r, date=date: r["amount"].where(r["payment_date"] <= date), evaluation_date=date)
        .groupby(["claim_id", "occurrence_date", "report_date", "evaluation_date"], as_index=False)
        .agg({"paid": "sum", "close_date": "first"})
        for date in evaluations
    ]
    assert facts(jr.read(pd.concat(snapshots)).as_of(evaluations[which])) == ledger(rows, evaluations[which])
