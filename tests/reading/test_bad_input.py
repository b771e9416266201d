"""Bad input names the file, the rows and the way out."""

import pytest

import jaxreserve as jr

GOOD = """claim_id,occurrence_date,report_date,close_date,payment_date,amount
a,2020-01-01,2020-01-05,2020-03-01,2020-02-01,100

b,2020-01-02,2020-01-06,,2020-02-02,200
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2020-01-06", "2019-01-06", r"report_date is before occurrence_date in 1 row \(row 4\)"),
        ("2020-02-01", "2020-01-03", r"payment_date is before report_date in 1 row \(row 2\)"),
        ("2020-03-01", "2020-01-04", r"close_date is before report_date in 1 row \(row 2\)"),
        ("2020-02-02", "", r"an amount has no payment_date in 1 row \(row 4\)"),
        ("2020-02-02", "2020-02-30", r"payment_date is not a date .*'2020-02-30'.*row 4"),
        ("2020-03-01", "2202-03-01", r"close_date is not between.*'2202-03-01'.*row 2"),
        ("2020-01-02", "0202-01-02", r"occurrence_date is not .*'0202-01-02'.*row 4"),
        ("2020-02-02", "2102-02-02", r"payment_date lies decades from.*2102-02-02.*row 4"),
        (",200", ",2OO", r"amount is not a number.*'2OO'.*row 4"),
        (",200", ",inf", r"amount is not a number.*row 4"),
        (",200", ",1,200", r"names 6 columns, but row 4 has 7"),
        ("b,", ",", r"claim_id is empty in 1 row \(row 4\)"),
        ("b,", "a,", r"several occurrence dates in 2 rows \(rows 2, 4\).*data.problems.reused_ids"),
        ("occurrence_date", "occurence_date", r"no column 'occurrence_date'. Did you mean 'occurence_date'"),
        ("close_date", "finish", r"neither close_date nor status"),
        ("report_date", "amount", r"more than one column is called 'amount'"),
        (GOOD, "", r"is empty"),
        (GOOD[GOOD.index("\n") :], "", r"no rows"),
    ],
)
def test_the_message_says_what_and_where(tmp_path, old, new, message):
    (tmp_path / "claims.csv").write_bytes(GOOD.replace(old, new).encode("cp1252"))
    with pytest.raises(jr.InputError, match=f"(?s)claims.csv.*{message}"):
        jr.read(tmp_path / "claims.csv")


def test_the_remedies_work(tmp_path):
    (tmp_path / "claims.csv").write_bytes(
        GOOD.replace("2020-03-01", "2222-02-22").replace("a,2", "\xe9,2").encode("cp1252")
    )
    book = jr.read(tmp_path / "claims.csv", encoding="cp1252", missing={"close_date": ["2222-02-22"]})
    assert book.is_open.all()
    assert book.tables.claims["claim_id"].tolist() == ["\xe9", "b"]


def test_day_and_month_are_never_guessed(tmp_path):
    (tmp_path / "claims.csv").write_text("claim_id,occurrence_date,close_date,paid\na,01/02/2020,03/04/2020,5\n")
    with pytest.raises(jr.InputError, match=r"(?s)more than one way.*data.date_format"):
        jr.read(tmp_path / "claims.csv")
    assert jr.read(tmp_path / "claims.csv", date_format="%d/%m/%Y").valuation_date == "2020-04-03"


def test_numbers_are_not_taken_for_dates(tmp_path):
    (tmp_path / "claims.csv").write_text("claim_id,occurrence_date,close_date,paid\na,2015.5,2016.5,5\n")
    with pytest.raises(jr.InputError, match=r"data\.time_unit"):
        jr.read(tmp_path / "claims.csv")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariate": ["x"]}, "data.covariate is not a setting. Did you mean 'covariates'"),
        ({"columns": {"ammount": "amount"}}, "Did you mean 'amount'"),
        ({"columns": {"paid": "amount"}}, "no use for data.columns.paid"),
        ({"columns": {"amount": {"sum": ["amount"], "constant": 1}}}, "exactly one of"),
        ({"problems": {"repeats": "stop"}}, "data.problems.repeats is not a setting. Did you mean 'repeated'"),
        ({"columns": {"amount": {"summ": ["amount"]}}}, "Did you mean 'sum'"),
        ({"time_unit": "fortnight"}, "data.time_unit"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, settings, message):
    (tmp_path / "claims.csv").write_text(GOOD)
    with pytest.raises(jr.InputError, match=message):
        jr.read(tmp_path / "claims.csv", **settings)
