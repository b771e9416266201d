"""Case estimates are read as they stood on each day, and never from the future."""

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr

START = pd.Timestamp("2020-01-01")


def day(number):
    return START + pd.Timedelta(days=int(number))


def diary(seed, coverages=("all",)):
    """A row for each payment or revision in the order of writing, with several on some days."""
    rng = np.random.default_rng(seed)
    rows = []
    for claim in range(40):
        report = rng.integers(0, 300)
        days = report + np.sort(np.append(0, rng.choice([0, 20, 50, 90, 200], 5)))
        paid = dict.fromkeys(coverages, 0.0)
        for place, written in enumerate(days):
            for coverage in coverages:
                amount = float(rng.integers(1, 900)) if place and rng.random() < 0.7 else np.nan
                paid[coverage] += np.nan_to_num(amount)
                reserve = float(rng.integers(1, 5000)) if place < 5 else 0.0
                rows.append(
                    {
                        "claim_id": f"c{claim}",
                        "occurrence_date": day(report - 3),
                        "report_date": day(report),
                        "close_date": day(days[-1]),
                        "coverage": coverage,
                        "payment_date": day(written) + pd.Timedelta(hours=9 + place),
                        "amount": amount,
                        "incurred": paid[coverage] + reserve,
                        "case_reserve": reserve,
                    }
                )
    return pd.DataFrame(rows)


def reserves(book, date):
    view = book.as_of(date)
    return dict(zip(view.tables.claims["claim_id"], view.case_reserve, strict=True))


def true_reserves(rows, date):
    seen = rows[rows["payment_date"].dt.normalize() <= date]
    return seen.groupby(["claim_id", "coverage"])["case_reserve"].last().groupby("claim_id").sum().to_dict()


@pytest.mark.parametrize("coverages", [("all",), ("injury", "damage")])
@pytest.mark.parametrize("role", ["incurred", "case_reserve"])
@pytest.mark.parametrize("apart", [False, True])
def test_each_view_holds_the_last_estimate_by_its_date_in_any_order_of_rows(role, coverages, apart):
    rows = diary(1, coverages)
    shuffled = rows.sample(frac=1, random_state=2)
    payments = shuffled.drop(columns=["incurred", "case_reserve"])
    if apart:
        estimates = shuffled[["claim_id", "coverage", "payment_date", role]].rename(columns={"payment_date": "date"})
        book = jr.read(payments.fillna({"amount": 0}), estimates=estimates)
    else:
        book = jr.read(payments.assign(**{role: shuffled[role]}), columns={role: role})
    for date in (day(100), day(250), day(400)):
        assert reserves(book, date) == pytest.approx(true_reserves(rows, date))
    assert not [warning for warning in book.source.warnings if "repeats" not in warning]


def test_without_times_of_day_the_last_estimate_is_the_one_that_allows_for_all_payments():
    rows = diary(3)
    rows = rows[rows["amount"].notna() | ~rows.duplicated("claim_id")]
    dated = rows.assign(payment_date=rows["payment_date"].dt.normalize()).sample(frac=1, random_state=4)
    assert reserves(jr.read(dated), day(250)) == pytest.approx(true_reserves(rows, day(250)))


@pytest.mark.parametrize("dropped", ["incurred", "case_reserve"])
def test_a_guess_at_the_last_estimate_of_a_day_is_said_and_owes_nothing_to_the_order_of_rows(dropped):
    rows = diary(5).drop(columns=dropped)
    rows["payment_date"] = rows["payment_date"].dt.normalize()
    book = jr.read(rows)
    pd.testing.assert_frame_equal(book.tables.incurred, jr.read(rows[::-1]).tables.incurred)
    assert book.case_reserve == pytest.approx(0)
    assert "last of its day" in " ".join(book.warnings)
    assert "is read as the case estimate" in " ".join(book.warnings)


def test_an_estimate_of_the_whole_claim_is_not_added_up_over_its_coverages():
    rows = diary(6)
    book = jr.read(rows.assign(coverage=np.resize(["injury", "damage"], len(rows))).drop(columns="case_reserve"))
    assert reserves(book, day(250)) == pytest.approx(true_reserves(rows, day(250)))


@pytest.mark.parametrize("kind", ["final", "running total plus today's reserve", "changes", "words"])
def test_a_column_that_is_no_history_is_passed_over_with_a_warning_or_refused_if_named(kind):
    rows = diary(7).drop(columns="case_reserve").drop_duplicates(["claim_id", "close_date", "amount"])
    rows = rows[~rows.assign(day=rows["payment_date"].dt.date).duplicated(["claim_id", "day"])]
    by_claim = rows.fillna({"amount": 0}).groupby("claim_id")
    rows["incurred"] = {
        "final": by_claim["incurred"].transform("last"),
        "running total plus today's reserve": by_claim["amount"].cumsum() + 500,
        "changes": by_claim["incurred"].diff().fillna(rows["incurred"]),
        "words": "see file",
    }[kind]
    book = jr.read(rows)
    assert book.tables.incurred.empty
    assert "It is not used" in " ".join(book.warnings)
    with pytest.raises(jr.InputError, match="incurred"):
        jr.read(rows, columns={"incurred": "incurred"})


def test_the_estimate_on_a_row_without_a_date_is_known_only_with_the_extract():
    rows = diary(8).drop(columns="case_reserve")
    unpaid = {"claim_id": "unpaid", "occurrence_date": day(0), "report_date": day(1), "incurred": 700.0}
    book = jr.read(pd.concat([rows, pd.DataFrame([unpaid])]))
    assert np.isnan(reserves(book, day(250))["unpaid"])
    assert reserves(book, book.valuation_date)["unpaid"] == 700


def test_a_loss_run_may_give_case_reserves_in_place_of_incurred_amounts():
    rows = pd.DataFrame(
        {
            "claim_id": "a",
            "occurrence_date": "2020-01-01",
            "evaluation_date": ["2020-12-31", "2021-12-31"],
            "status": "open",
            "paid": [10, 40],
            "Outstanding": [90, 25],
        }
    )
    assert jr.read(rows).tables.incurred["amount"].tolist() == [100, 65]
    assert jr.read(rows, covariates=["Outstanding"]).tables.incurred.empty
    with pytest.raises(jr.InputError, match="only with transactions"):
        jr.read(rows, estimates=rows)


def test_estimates_of_unknown_claims_or_later_dates_are_said_and_not_used():
    rows = diary(9).drop(columns=["incurred", "case_reserve"]).fillna({"amount": 0})
    estimates = pd.DataFrame({"claim_id": ["c1", "c1", "other"], "date": [day(400), day(900), day(1)], "incurred": 9e4})
    book = jr.read(rows, estimates=estimates)
    assert len(book.tables.incurred) == 1
    assert "is not listed" in " ".join(book.warnings)
    assert "later than the extract" in " ".join(book.warnings)
    with pytest.raises(jr.InputError, match="no claim_id is one of the book's"):
        jr.read(rows, estimates=estimates[2:])
    with pytest.raises(jr.InputError, match="incurred is empty"):
        jr.read(rows, estimates=estimates.assign(incurred=np.nan))


def test_a_spreadsheet_serial_number_gives_the_time_of_day():
    rows = diary(10).drop(columns="incurred")
    serial = (rows["payment_date"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    book = jr.read(rows.assign(payment_date=serial.round(5))[::-1])
    assert reserves(book, day(250)) == pytest.approx(true_reserves(rows, day(250)))
