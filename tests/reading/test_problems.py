"""Faults of meaning, questions that a file leaves open, and the account that ``check`` gives."""

import gzip

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.config import load_config
from jaxreserve.reading import limits
from jaxreserve.reading.starter import write_starter
from jaxreserve.synthetic.scenarios import synthetic_book

ROWS = synthetic_book("large-late", 120, 0).transactions()
PAID = ROWS["amount"].sum()
HEADER = "claim_id,occurrence_date,report_date,close_date,paid"


@pytest.fixture
def saved(tmp_path):
    def save(*lines, name="claims.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return save


def test_running_totals_are_detected_and_can_be_repaired_or_accepted():
    totals = ROWS.assign(amount=ROWS.groupby("claim_id")["amount"].cumsum())
    with pytest.raises(jr.InputError, match=r"(?s)running totals.*data.problems.cumulative"):
        jr.read(totals)
    repaired = jr.check(totals, data={"problems": {"cumulative": "repair"}})
    assert repaired["paid_to_date"] == pytest.approx(PAID)
    assert repaired["reconciliation"]["money"]["repaired_or_carried"] == pytest.approx(totals["amount"].sum() - PAID)
    assert jr.read(totals, problems={"cumulative": "accept"}).paid_to_date == pytest.approx(totals["amount"].sum())
    assert not jr.read(
        ROWS.assign(amount=ROWS["amount"] * 0 + 500).drop_duplicates()
    ).source.warnings  # level annuities


def test_repeated_rows_are_named_and_can_be_left_out_to_a_file(tmp_path):
    copies = ROWS.dropna()[:2]
    pd.concat([ROWS, copies]).to_csv(tmp_path / "claims.csv", index=False)
    assert f"repeats an earlier one, for {copies['amount'].sum():,.2f}" in jr.read(tmp_path / "claims.csv").warnings[0]
    with pytest.raises(jr.InputError, match=rf"rows {len(ROWS) + 2}, {len(ROWS) + 3}"):
        jr.read(tmp_path / "claims.csv", problems={"repeated": "stop"})

    facts = jr.check(
        tmp_path / "claims.csv", valuation_date="2022-12-31", out=tmp_path, data={"problems": {"repeated": "leave-out"}}
    )
    rows, money = facts["reconciliation"].values()
    assert rows == {"in_file": len(ROWS) + 2, "used": len(ROWS), "left_out": 2}
    later = ROWS["amount"][ROWS["payment_date"] > "2022-12-31"].sum()
    assert list(money.values()) == pytest.approx(
        [PAID + copies["amount"].sum(), copies["amount"].sum(), 0, later, PAID - later]
    )
    written = pd.read_csv(tmp_path / "left-out.csv")
    assert written["row"].tolist() == [len(ROWS) + 2, len(ROWS) + 3]
    assert written["amount left out"].tolist() == copies["amount"].tolist()
    assert written["reason"].str.contains("repeats").all()


@pytest.mark.parametrize(
    ("second", "key", "outcomes"),
    [
        ("a,2021-05-01,2021-05-02,,7", "reused_ids", {"repair": (3, 13), "leave-out": (1, 1)}),
        ("a,2020-01-01,2020-01-02,,7", "repeated", {"repair": (3, 13), "accept": (2, 13), "leave-out": (2, 6)}),
        (",2021-05-01,2021-05-02,,7", "missing_ids", {"repair": (3, 13), "leave-out": (2, 6)}),
        ("b,2021-05-01,2021-04-02,,7", "out_of_order", {"repair": (3, 13), "leave-out": (2, 6)}),
    ],
)
def test_the_user_chooses_to_stop_repair_or_leave_out(saved, second, key, outcomes):
    path = saved(HEADER, "a,2020-01-01,2020-01-02,,5", second, "z,2020-01-01,2020-01-02,2020-02-01,1")
    with pytest.raises(jr.InputError, match=rf"(?s)3\).*data.problems.{key}"):
        jr.read(path)
    for choice, expected in outcomes.items():
        book = jr.read(path, problems={key: choice})
        assert (len(book), book.paid_to_date) == expected
        assert book.paid_to_date + book.left_out["amount left out"].sum() == 13
        assert book.source.warnings


def test_a_loss_run_that_starts_late_is_explained(saved):
    rows = [
        f"{claim},{year}-01-01,{year}-01-02,,{paid},{seen}-12-31"
        for claim, year in (("old", 2012), ("new", 2020))
        for seen, paid in ((2020, 5), (2021, 8))
    ]
    path = saved(HEADER + ",evaluation_date", *rows)
    assert "starts more than one period after" in jr.read(path).warnings[0]
    assert jr.read(path, problems={"late_start": "leave-out"}).tables.claims["claim_id"].tolist() == ["new"]
    with pytest.raises(jr.InputError, match="row 2"):
        jr.read(path, problems={"late_start": "stop"})


def test_an_extract_of_closed_claims_is_explained():
    closed = ROWS.dropna(subset="close_date")
    assert any("only closed claims" in warning for warning in jr.read(closed).warnings)
    with pytest.raises(jr.InputError, match="only closed claims"):
        jr.read(closed, problems={"only_closed": "stop"})


def test_errors_in_joined_tables_name_both_files(saved):
    claims = saved("claim_id,occurrence_date,close_date", "b,2020-01-01,", "a,2020-03-01,")
    payments = saved("claim_id,payment_date,amount", "a,2020-02-01,5", "x,2020-04-01,7", name="paid.csv")
    with pytest.raises(jr.InputError, match=r"not listed in 1 row \(paid.csv row 3\)"):
        jr.read(claims, payments=payments)
    with pytest.raises(jr.InputError, match=r"before occurrence_date in 1 row \(claims.csv row 3; paid.csv row 2\)"):
        jr.read(claims, payments=payments, problems={"unlisted_claims": "leave-out"})


def test_years_and_months_are_whole_periods(saved):
    years = jr.read(saved("claim_id,occurrence_date,close_date,paid", "a,2019,2020,5", "b,2020,,1"))
    assert years.valuation_date == "2020-12-31"
    assert (
        jr.read(saved("claim_id,occurrence_date,close_date,paid", "a,2019,2020,5"), year_end=6).valuation_date
        == "2020-06-30"
    )
    assert jr.read(saved(HEADER, "a,Jan 2020,2020-02,03/2020,5")).valuation_date == "2020-03-31"
    mixed = jr.read(saved(HEADER, "a,2020,2020-03-01,,5", "b,2019,2020-03-01,,5"))
    assert [mixed.calendar.show(day) for day in mixed.tables.claims["occurrence"]] == ["2019-07-02", "2020-01-31"]
    assert "only periods of 12 months" in mixed.warnings[0]


def test_the_order_of_day_and_month_follows_from_the_order_of_events(saved):
    assert jr.read(saved(HEADER, "a,05/01/2020,02/03/2020,,5")).valuation_date == "2020-03-02"
    assert jr.read(saved(HEADER, "a,01/05/2020,03/02/2020,,5")).valuation_date == "2020-03-02"
    with pytest.raises(jr.InputError, match=r"not a date.*row"):
        jr.read(saved(HEADER, "a,13/01/2020,13/01/2020,,5", "b,01/13/2020,14/01/2020,,5"))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            ["Claim No,Loss Date,Accident Date,Status,Paid", "a,2020-01-01,2020-01-02,Open,5"],
            "could be 'Loss Date' or 'Accident Date'.*data.columns.occurrence_date",
        ),
        (["claim_id;occurrence_date;status;paid", "a;2020-01-01;O;1.200"], "'1.200' could have.*data.decimal"),
        (["claim_id;occurrence_date;status;paid", "a;2020-01-01;O;1,200"], "'1,200' could have.*data.decimal"),
        (["claim_id,occurrence_date,status,paid", "a,2020-01-01,O,$5", "b,2020-01-01,O,€5"], "several currencies"),
        (["claim_id;occurrence_date;status;paid", "a;2020-01-01;O;1.25", "b;2020-01-01;O;1,25"], "not a number.*row 3"),
        (["claim_id,occurrence_date,status,paid", "a,2020-01-01,Frozen,5"], "data.status.open"),
    ],
)
def test_what_is_truly_ambiguous_is_a_question(saved, lines, message):
    with pytest.raises(jr.InputError, match=f"(?s){message}"):
        jr.read(saved(*lines))


def test_whole_amounts_with_separators_and_statuses_in_any_spelling(saved):
    cells = [("007", "OPEN", '"(1,200)"'), ("07", "Re-Opened", "1200-"), ("7", "closed.", '"12,400"'), ("x", "F", "-")]
    book = jr.read(
        saved(
            "claim_id,occurrence_date,close_date,status,paid",
            *(f"{i},2020-01-01,2020-02-01,{s},{p}" for i, s, p in cells),
        )
    )
    assert (book.paid.tolist(), book.is_open.tolist()) == ([-1200, -1200, 12400, 0], [True, True, False, False])


def test_a_totals_row_that_disagrees_is_reported(saved):
    book = jr.read(saved(HEADER, "a,2020-01-01,2020-01-02,,5", "Total,,,,9"))
    assert "totals row gives 9.00 for paid, but the rows add up to 5.00" in book.warnings[0]


def test_a_total_loss_without_a_date_is_not_a_totals_row(saved):
    with pytest.raises(jr.InputError, match="occurrence_date is empty"):
        jr.read(saved(HEADER + ",cause", "a,2020-01-01,2020-01-02,,5,Fire", "b,,2020-01-02,,9,Total loss"))


def test_two_sheets_that_could_hold_the_book_are_a_question(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as workbook:
        for name in ("Motor", "Home"):
            ROWS[: 20 if name == "Home" else None].to_excel(workbook, sheet_name=name, index=False)
    with pytest.raises(jr.InputError, match=r"Motor, Home.*data\.sheet"):
        jr.read(tmp_path / "book.xlsx")
    assert jr.read(tmp_path / "book.xlsx", sheet="Motor").paid_to_date == pytest.approx(PAID)


def test_limits_refuse_at_once(saved, tmp_path, monkeypatch):
    with pytest.raises(jr.InputError, match="more than 2,000 columns"):
        jr.read(saved(HEADER + ",x" * 2000))
    many = pd.concat([ROWS] * 3, ignore_index=True)
    with pytest.raises(jr.InputError, match="more than 500 coverages"):
        jr.read(many.assign(coverage=np.arange(len(many))))
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    (tmp_path / "packed.gz").write_bytes(gzip.compress(b"0" * 20_000))
    with pytest.raises(jr.InputError, match="10,000 bytes unpacked"):
        jr.read(tmp_path / "packed.gz")


def test_check_says_which_models_the_data_can_feed():
    assert all(verdict["usable"] for verdict in jr.check(ROWS)["models"].values())
    verdicts = jr.check(ROWS.assign(close_date=pd.NaT))["models"]
    assert verdicts["mack"]["usable"]
    assert "no closed claim" in verdicts["point-process"]["reason"]


def test_a_starting_configuration_reads_the_book_and_shows_what_is_left_to_choose(saved, tmp_path):
    path = saved("Claim No,Loss Date,Closed Date,Total Paid,Région", "a,13/01/2020,,5,N")
    write_starter(load_config(path, {"data.year_end": 6}).data, tmp_path / "start.toml")
    assert jr.check(tmp_path / "start.toml") == jr.check(path, data={"year_end": 6})
    assert '# covariates = ["Région"]' in (tmp_path / "start.toml").read_text(encoding="utf-8")
    with pytest.raises(jr.InputError, match="Choose a new file"):
        write_starter(load_config(path, {}).data, tmp_path / "start.toml")
    write_starter(
        load_config(saved("Claim No,DOL,Loss Date,Status,Paid", "a,1,2,O,5"), {}).data, tmp_path / "other.toml"
    )
    assert '# occurrence_date = "DOL"  # or "Loss Date"' in (tmp_path / "other.toml").read_text()
