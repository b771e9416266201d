"""Chain ladder on incurred amounts, against sums done by hand and chainladder-python; and a book's finest grain."""

import math
from dataclasses import replace

import chainladder as cl
import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.portfolio.triangles import finest_months
from jaxreserve.synthetic.scenarios import synthetic_book

pytestmark = pytest.mark.filterwarnings("ignore:::chainladder", "ignore::RuntimeWarning")
INCURRED = jr.Mack(measure="incurred")
COLUMNS = ["claim_id", "occurrence_date", "evaluation_date", "status", "paid", "incurred"]

# Paid: 30 90 140 / 20 80 / 50. Incurred: 100 150 180 / 100 130 / 200.
BY_HAND = pd.DataFrame(
    [
        ("a", "2020-03-04", "2020-12-31", "open", 20, 90),
        ("a", "2020-03-04", "2021-12-31", "open", 60, 120),
        ("a", "2020-03-04", "2022-12-31", "open", 110, 150),
        ("b", "2020-07-09", "2020-12-31", "open", 10, None),  # no estimate yet
        ("b", "2020-07-09", "2021-12-31", "closed", 30, 70),  # an estimate that was never taken down
        ("b", "2020-07-09", "2022-12-31", "closed", 30, 70),
        ("c", "2021-02-11", "2021-12-31", "open", 5, 85),
        ("c", "2021-02-11", "2022-12-31", "open", 35, None),  # the last estimate stands
        ("d", "2021-08-15", "2021-12-31", "open", 15, 15),
        ("d", "2021-08-15", "2022-12-31", "open", 45, 20),  # it has paid more than its estimate
        ("e", "2022-05-20", "2022-12-31", "open", 50, 200),
    ],
    columns=COLUMNS,
)


def values(book, measure="incurred", **options):
    return book.triangle(measure, **options)["value"].tolist()


def means(reserve):
    return reserve.summary("origin")["mean"].to_numpy()


@pytest.fixture(scope="module")
def generated():
    return synthetic_book("stronger-reserves", 1500, 3)


@pytest.fixture(scope="module")
def rows(generated):
    return generated.extract()


@pytest.fixture(scope="module")
def book(rows):
    return jr.read(rows)


def test_a_claims_incurred_is_its_latest_estimate_while_it_is_open_and_never_below_its_paid():
    assert values(jr.read(BY_HAND)) == [100, 150, 180, 100, 130, 200]


def test_the_reserve_is_the_projected_incurred_less_paid():
    fit = INCURRED.fit(jr.read(BY_HAND))
    assert fit.factors()["used"].tolist() == pytest.approx([1.4, 1.2])
    assert means(fit.simulate(100)) == pytest.approx([180 - 140, 130 * 1.2 - 80, 200 * 1.4 * 1.2 - 50])


def test_the_reserve_is_paid_at_the_rates_of_the_paid_triangle_and_goes_on_past_its_last_age():
    first_rate = (60 + 60) / (180 - 30 + 156 - 20)
    late_rate = 50 / (180 - 90)
    fit = INCURRED.fit(jr.read(BY_HAND))
    one_year = fit.simulate(100, until="2023-12-31").window
    assert means(one_year) == pytest.approx([40 * late_rate, 76 * late_rate, 286 * first_rate])
    two_years = fit.simulate(100, until="2024-12-31").window
    unpaid = [40 * (1 - late_rate) ** 2, 76 * (1 - late_rate) ** 2, 286 * (1 - first_rate) * (1 - late_rate)]
    assert [40, 76, 286] - means(two_years) == pytest.approx(unpaid)


def test_with_a_given_tail_what_is_unpaid_at_the_last_age_is_paid_evenly_over_its_years():
    fit = jr.Mack(measure="incurred", tail=1.1, tail_years=4).fit(jr.read(BY_HAND))
    reserve = fit.simulate(100, until="2025-12-31")
    assert means(reserve)[0] == pytest.approx(180 * 1.1 - 140)
    assert means(reserve.window)[0] == pytest.approx(0.75 * (180 * 1.1 - 140))


def test_with_inflation_a_case_reserve_is_restated_from_the_money_of_its_evaluation():
    index = {"2020-12-31": 100, "2021-12-31": 110, "2022-12-31": 132}
    book = jr.read(BY_HAND).with_inflation(index, future=0.0)
    case_reserves = np.subtract(values(book), values(book, "paid"))
    assert case_reserves == pytest.approx([70 * 1.32, 60 * 1.2, 40, 80 * 1.2, 50, 150])
    assert means(INCURRED.fit(book).simulate(100))[0] == pytest.approx(40)


def test_ultimates_and_errors_are_those_of_chainladder_python(rows, book):
    year = pd.to_datetime(rows["occurrence_date"]).dt.to_period("Y").dt.start_time
    at_year_ends = rows.assign(origin=year)[rows["evaluation_date"].dt.month == 12]
    cells = at_year_ends.groupby(["origin", "evaluation_date"], as_index=False)[["incurred", "paid"]].sum()
    triangle = cl.Triangle(cells, "origin", "evaluation_date", ["incurred"], cumulative=True)
    peer = cl.MackChainladder().fit(cl.Development(sigma_interpolation="mack").fit_transform(triangle))
    expected = peer.summary_.to_frame()
    paid = cells.groupby("origin")["paid"].last().to_numpy()

    reserve = INCURRED.fit(book).simulate(500)
    assert means(reserve) == pytest.approx(expected["Ultimate"].to_numpy() - paid)
    assert reserve.summary("origin")["sd"].to_numpy() == pytest.approx(expected["Mack Std Err"].fillna(0).to_numpy())
    assert reserve.summary()["sd"]["total"] == pytest.approx(peer.total_mack_std_err_.iloc[0, 0])


@pytest.mark.parametrize("late", ["the loss runs", "the estimates"])
def test_a_history_that_starts_late_gives_the_later_diagonals(rows, book, late):
    is_late = rows["evaluation_date"] >= "2021-12-31"
    if late == "the loss runs":
        part = jr.read(rows[is_late])
    else:
        part = jr.read(rows.assign(incurred=rows["incurred"].where(is_late)))
    whole = book.triangle("incurred")
    assert values(part) == pytest.approx(whole["value"][whole["development"] >= "2021-12-31"].tolist())
    reserve = INCURRED.fit(part).simulate(100)
    ultimates = INCURRED.fit(part)._ladders[0].projected[:, -1]
    assert reserve.summary()["mean"]["total"] == pytest.approx(ultimates.sum() - book.paid_to_date)


def test_in_transactions_payments_after_an_estimate_use_it_up():
    payments = pd.DataFrame(
        [
            ("a", "2020-03-04", "2020-04-02", "2020-05-06", 20, "2022-02-03"),
            ("a", "2020-03-04", "2020-04-02", "2021-11-17", 55, "2022-02-03"),
            ("b", "2021-06-08", "2021-07-09", "2021-10-12", 10, None),
            ("b", "2021-06-08", "2021-07-09", "2022-12-31", 15, None),
        ],
        columns=["claim_id", "occurrence_date", "report_date", "payment_date", "amount", "close_date"],
    )
    book = jr.read(payments)
    times = [book.calendar.days(date) for date in ("2020-04-20", "2021-03-01", "2022-01-15", "2022-04-01")]
    estimates = pd.DataFrame({"claim": [0, 0, 0, 1], "time": times, "amount": [50.0, 60.0, 90.0, 40.0]})
    with_estimates = replace(book, ledger=replace(book.ledger, incurred=estimates))
    assert values(with_estimates) == [50, 75, 75, 10, 40, 0]


def test_coverages_add_up_to_the_whole(rows):
    book = jr.read(rows.assign(coverage=np.where(rows["claim_id"].str[-1] < "4", "injury", "damage")))
    split = book.triangle("incurred", by_coverage=True)
    assert split.groupby(["origin", "development"])["value"].sum().tolist() == pytest.approx(values(book))
    alone = jr.read(rows[rows["claim_id"].str[-1] < "4"])
    by_coverage = jr.Mack(measure="incurred", by_coverage=True).fit(book).simulate(100).summary("coverage")
    assert by_coverage["mean"]["injury"] == pytest.approx(means(INCURRED.fit(alone).simulate(100)).sum())


def test_a_stored_fit_of_incurred_amounts_simulates_what_it_did(book, tmp_path):
    fit = INCURRED.fit(book)
    fit.save(tmp_path / "fit")
    assert np.array_equal(jr.load(tmp_path / "fit").simulate(50).cube, fit.simulate(50).cube)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BY_HAND.drop(columns="incurred"), "no case reserves"),
        (BY_HAND.assign(incurred=BY_HAND["paid"]), "no case reserves"),
        (BY_HAND.assign(incurred=BY_HAND["incurred"].where(BY_HAND["evaluation_date"] > "2022")), "only one diagonal"),
        (
            pd.DataFrame({"origin": [2020, 2020, 2021], "development": [1, 2, 1], "value": [1, 2, 1]}),
            "no case reserves",
        ),
    ],
)
def test_a_book_without_a_history_of_case_reserves_is_refused(table, message):
    with pytest.raises(jr.InputError, match=message):
        INCURRED.fit(jr.read(table))


def test_the_bootstrap_takes_no_measure():
    with pytest.raises(jr.InputError, match="measure"):
        jr.OverdispersedPoisson(measure="incurred")


def test_only_a_triangle_without_a_tail_has_a_greatest_age():
    book = jr.read(BY_HAND)
    assert jr.Mack().fit(book)._greatest_age == 366 + 365 + 365
    assert jr.Mack(tail=1.1).fit(book)._greatest_age == math.inf
    assert INCURRED.fit(book)._greatest_age == 366 + 365 + 365


def test_the_finest_grain_is_that_of_the_coarsest_dates(generated, rows, book):
    transactions = generated.transactions()
    assert finest_months(jr.read(transactions)) == 1
    accident_years = transactions["occurrence_date"].dt.to_period("Y").dt.start_time
    assert finest_months(jr.read(transactions.assign(occurrence_date=accident_years))) == 12
    quarter_ends = {name: transactions[name] + pd.offsets.QuarterEnd(0) for name in ("payment_date", "close_date")}
    assert finest_months(jr.read(transactions.assign(**quarter_ends))) == 3

    assert finest_months(book) == 3
    evaluated = rows["evaluation_date"].dt
    assert finest_months(jr.read(rows[(evaluated.month % 6 == 0) | (evaluated.year > 2022)])) == 6
