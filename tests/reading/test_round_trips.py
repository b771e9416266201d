"""Any book, however it is saved, reads back as its ledger."""

import gzip

import numpy as np
import pandas as pd
from hypothesis import given, settings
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


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


AMOUNTS = [
    lambda x: f"{x:.2f}",
    lambda x: european(f"{x:.2f}"),
    lambda x: f"(${-x:,.2f})" if x < 0 else f"${x:,.2f}" if x else "-",
    lambda x: european(f"{abs(x):,.2f}") + "-" * bool(x < 0) + " €",
    lambda x: european(f"{x:,.2f}").replace(".", "\u00a0"),
    lambda x: f"CHF {x:,.2f}".replace(",", "'"),
]
DATE_FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y%m%d", "%d-%b-%y", "%d%b%Y", "%B %d, %Y"]
DATE_FORMATS += ["%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "serial"]
HEADERS = [
    ["claim_id", "occurrence_date", "report_date", "close_date", "payment_date", "amount"],
    ["Claim No", " Loss Date", "Date Reported ", "DATE CLOSED", "Paid Date", "Amount Paid"],
    ["CLAIM #", "DOL", "NotificationDate", "settlement-date", "Transaction Date", "payment"],
]


def written(dates, date_format):
    if date_format == "serial":
        return (dates - pd.Timestamp("1899-12-30")).dt.days.map("{:.0f}".format, na_action="ignore")
    return dates.dt.strftime(date_format)


def assert_same(book, rows):
    clean = jr.read(rows)
    assert facts(book) == facts(clean)
    for table in ("claims", "payments", "statuses"):
        pd.testing.assert_frame_equal(
            getattr(book.tables, table), getattr(clean.tables, table), check_categorical=False
        )


@settings(max_examples=80)
@given(books, st.data())
def test_a_text_file_in_any_form_reads_as_the_frame_does(tmp_path, book, data):
    def any_of(*options):
        return data.draw(st.sampled_from(options))

    rows, date_format, money = transactions(book), any_of(*DATE_FORMATS), any_of(*AMOUNTS)
    cells = rows.assign(amount=rows["amount"].map(money, na_action="ignore"))
    if "%y" not in date_format:
        cells["close_date"] = cells["close_date"].fillna(
            any_of(pd.NaT, pd.Timestamp("9999-12-31"), pd.Timestamp("1900-01-01"))
        )
    cells = cells.assign(**{name: written(cells[name], date_format) for name in rows.columns[1:5]})
    cells = cells.replace("2", "1") if date_format == "serial" else cells  # a spreadsheet's own 1900-01-01
    cells["claim_id"] = any_of("", " ") + cells["claim_id"] + any_of("", " ")
    if label := any_of(None, "Total", "GRAND TOTAL:"):
        cells.loc[len(cells)] = [label, None, None, None, None, money(round(rows["amount"].sum(), 2))]
    ending = any_of("\n", "\r\n", "\r", "\n\n")
    text = any_of("", "Claims paid, all lines\nExtracted by finance\n\n").replace("\n", ending)
    text += cells.to_csv(index=False, header=any_of(*HEADERS), sep=any_of(",", ";", "\t"), lineterminator=ending)
    raw = text.encode(any_of("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"))
    (tmp_path / "book").write_bytes(any_of(bytes, gzip.compress)(raw))
    assert_same(jr.read(tmp_path / "book"), rows)


@settings(max_examples=15)
@given(books, st.sampled_from(HEADERS), st.sampled_from(["parquet", "workbook", "two files", "two sheets"]))
def test_parquet_workbooks_and_joined_tables_read_as_the_frame_does(tmp_path, book, header, form):
    rows = transactions(book)
    named, path = rows.set_axis(header, axis="columns"), tmp_path / "book.xlsx"
    claims, payments = named.iloc[:, :4].drop_duplicates(), named.iloc[:, [0, 4, 5]].dropna()
    options = {
        "two files": {"payments": tmp_path / "paid.csv"},
        "two sheets": {"sheet": "A", "payments": {"sheet": "B"}},
    }
    if form == "parquet":
        named.to_parquet(path := tmp_path / "book.parquet")
    elif form == "two files":
        claims.to_csv(path := tmp_path / "claims.csv", index=False)
        payments.to_csv(tmp_path / "paid.csv", index=False, sep=";", decimal=",", float_format="%.2f")
    else:
        with pd.ExcelWriter(path, engine="xlsxwriter") as workbook:
            pd.DataFrame({"Notes": ["Made for the year end"]}).to_excel(workbook, sheet_name="Read me", index=False)
            for name, sheet in {"A": named}.items() if form == "workbook" else {"A": claims, "B": payments}.items():
                sheet.to_excel(workbook, sheet_name=name, index=False, startrow=2, startcol=1)
    assert_same(jr.read(path, **options.get(form, {})), rows)


@given(books, st.integers(0, 4))
def test_a_loss_run_agrees_with_its_transactions_at_every_evaluation(tmp_path, book, which):
    rows, evaluations = transactions(book), pd.date_range("2019-12-31", periods=5, freq="YE")
    snapshots = [
        rows[rows["report_date"] <= date]
        .assign(paid=lambda r, date=date: r["amount"].where(r["payment_date"] <= date), evaluation_date=date)
        .groupby(["claim_id", "occurrence_date", "report_date", "evaluation_date"], as_index=False)
        .agg({"paid": "sum", "close_date": "first"})
        for date in evaluations
    ]
    assert facts(jr.read(pd.concat(snapshots)).as_of(evaluations[which])) == ledger(rows, evaluations[which])
    for number, (date, snapshot) in enumerate(zip(evaluations, snapshots, strict=True)):
        snapshot = snapshot.drop(columns="evaluation_date").rename(columns={"paid": "Total Paid"} if number % 2 else {})
        snapshot.to_csv(tmp_path / f"run {date:%Y-%m}.csv", index=False, float_format="%.2f")
    assert facts(jr.read(tmp_path).as_of(evaluations[which])) == ledger(rows, evaluations[which])
