"""A ledger of payments is recognised, and its claims are counted from their first payments."""

from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.models.registry import MODELS
from jaxreserve.synthetic.scenarios import synthetic_book

START = pd.Timestamp("2018-01-01")
END = pd.Timestamp("2022-12-31")
DATES = ["occurrence_date", "report_date", "close_date", "payment_date"]


def whole_future(seed, claims=1500, wait=None, claimants=1, life=200):
    """Five years of claims, each claimant with a first payment after a wait and a last on closing."""
    rng = np.random.default_rng(seed)
    claim = np.repeat(np.arange(claims), rng.integers(1, claimants + 1, claims))
    count = len(claim)
    occurred = rng.integers(0, 1826, claims)[claim]
    reported = occurred + rng.geometric(1 / 30, count) - 1
    first = reported + (rng.geometric(1 / 60, count) if wait is None else wait)
    closed = first + rng.integers(0, life + 1, count)
    days = dict(zip(DATES, [occurred, reported, closed, first], strict=True))
    rows = pd.DataFrame({name: START + pd.to_timedelta(values, "D") for name, values in days.items()})
    rows = rows.assign(claim_id=claim, claimant_id=pd.Series(claim).groupby(claim).cumcount())
    rows = pd.concat([rows, rows.assign(payment_date=rows["close_date"])], ignore_index=True)
    return rows.assign(amount=rng.lognormal(7, 1, 2 * count).round(2), coverage=rng.choice(["a", "b"], 2 * count))


def ledger(rows, date=END):
    rows = rows[rows["payment_date"] <= date]
    return rows.assign(close_date=rows["close_date"].where(rows["close_date"] <= date))


def full_extract(rows, date=END):
    first = rows.drop_duplicates(["claim_id", "claimant_id"])
    waiting = first[(first["report_date"] <= date) & (first["payment_date"] > date)]
    return pd.concat([ledger(rows, date), waiting.drop(columns=["payment_date", "amount", "close_date"])])


def stamped(rows, columns):
    return rows.assign(**{name: rows[name] + pd.offsets.MonthEnd(0) for name in columns})


def loss_runs(rows, frequency="QE", paid_only=True):
    runs = []
    for date in pd.date_range(START, END, freq=frequency):
        listed = ledger(rows, date) if paid_only else full_extract(rows, date)
        claims = listed.groupby(["claim_id", *DATES[:2]], as_index=False)
        run = claims.agg(paid=("amount", "sum"), close_date=("close_date", "max"))
        runs.append(run.assign(evaluation_date=date))
    return pd.concat(runs)


def is_said(book):
    return "ledger of payments" in " ".join(book.check()["warnings"])


def assert_same_tables(first, second):
    for table in fields(first.tables):
        frames = [getattr(book.tables, table.name) for book in (first, second)]
        pd.testing.assert_frame_equal(*frames, check_categorical=False)


LEDGERS = {
    "plain": lambda seed, date: ledger(whole_future(seed), date),
    "a fixed waiting period": lambda seed, date: ledger(whole_future(seed, wait=30), date),
    "closing on the first payment": lambda seed, date: ledger(whole_future(seed, life=0), date),
    "several claimants": lambda seed, date: ledger(whole_future(seed, claimants=3), date),
    "no report dates": lambda seed, date: ledger(whole_future(seed), date).drop(columns="report_date"),
    "monthly payments": lambda seed, date: ledger(stamped(whole_future(seed), DATES[2:]), date),
    "monthly dates": lambda seed, date: ledger(stamped(whole_future(seed), DATES), date),
    "loss runs": lambda seed, date: loss_runs(whole_future(seed)).query("evaluation_date <= @date"),
}


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(LEDGERS)))
def test_a_ledger_is_recognised_and_an_earlier_view_is_the_ledger_as_it_was_then(seed, kind):
    book = jr.read(LEDGERS[kind](seed, END).sample(frac=1, random_state=seed))
    assert book.check()["payments_only"]
    assert is_said(book)
    assert book.source.has_report_dates
    date = pd.Timestamp("2021-06-30")
    view = book.as_of(date)
    assert (view.paid > 0).all()
    earlier = jr.read(LEDGERS[kind](seed, date).sample(frac=1, random_state=seed)).as_of(date)
    assert_same_tables(view, earlier)


FULL_EXTRACTS = {
    "plain": lambda seed: full_extract(whole_future(seed)),
    "paying on the report day": lambda seed: ledger(whole_future(seed, wait=0)),
    "paying in the report month": lambda seed: ledger(stamped(whole_future(seed, wait=0), DATES[2:])),
    "running on to the last closing": lambda seed: whole_future(seed),
    "running on after a fixed wait": lambda seed: whole_future(seed, wait=30, life=0),
    "running on for two years": lambda seed: ledger(whole_future(seed, life=2000), END + pd.DateOffset(years=2)),
    "zeros for unpaid claims": lambda seed: full_extract(whole_future(seed)).fillna({"payment_date": END, "amount": 0}),
    "no report dates": lambda seed: full_extract(whole_future(seed)).drop(columns="report_date"),
    "loss runs": lambda seed: loss_runs(whole_future(seed), paid_only=False),
}


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(FULL_EXTRACTS)))
def test_a_full_extract_is_read_as_it_stands(seed, kind):
    rows = FULL_EXTRACTS[kind](seed)
    book = jr.read(rows)
    as_it_stands = jr.read(rows, payments_only=False)
    assert book.check() == as_it_stands.check()
    assert_same_tables(book, as_it_stands)


def test_the_setting_makes_the_ledger_of_a_full_extract_and_accounts_for_the_rows_left_out():
    rows = whole_future(20, claimants=2)
    book = jr.read(full_extract(rows), payments_only=True)
    assert_same_tables(book, jr.read(ledger(rows)))
    assert len(book.left_out) == len(full_extract(rows)) - len(ledger(rows)) > 0
    assert not is_said(jr.read(ledger(rows), payments_only=False))


def test_rows_for_an_amount_of_zero_neither_hide_a_ledger_nor_date_a_claim():
    rows = ledger(whole_future(21))
    opening = rows.drop_duplicates("claim_id").assign(payment_date=lambda first: first["report_date"], amount=0.0)
    voided = opening[:1].assign(claim_id=-1, close_date=pd.NaT)
    book = jr.read(pd.concat([rows, opening, voided]))
    columns = ["claim_id", "report", "known", "notified"]
    assert book.tables.claims[columns].equals(jr.read(rows).tables.claims[columns])


def test_an_extract_with_nil_claims_but_none_waiting_is_doubted_and_not_changed():
    rows = ledger(whole_future(22))
    nil = rows.dropna()[:1].assign(claim_id=-1, payment_date=pd.NaT, amount=np.nan)
    book = jr.read(pd.concat([rows, nil]))
    assert not book.source.payments_only
    assert "set data.payments_only = true" in " ".join(book.warnings)


@pytest.mark.parametrize("form", ["monthly payments", "yearly loss runs"])
def test_coarse_dates_of_payment_leave_the_mean_delay_as_exact_ones_give_it(form):
    rows = whole_future(23, claims=6000)
    coarse = ledger(stamped(rows, DATES[2:])) if form == "monthly payments" else loss_runs(rows, "YE")
    delays = []
    for book in (jr.read(ledger(rows)), jr.read(coarse)):
        claims = book.tables.claims
        assert (claims["report"] <= claims["known"]).all()
        early = claims[claims["occurrence"] < book.calendar.days("2021-01-01")]
        delays.append((early["report"] - early["occurrence"]).mean())
    assert delays[1] == pytest.approx(delays[0], rel=0.08)  # the period's end would add 17% and 200%


def test_files_that_cannot_be_ledgers_say_why():
    rows = ledger(whole_future(24, claims=200))
    claims = rows.drop_duplicates("claim_id").drop(columns="payment_date").rename(columns={"amount": "paid"})
    with pytest.raises(jr.InputError, match="when each claim first paid"):
        jr.read(claims, payments_only=True)
    unclosed = rows.drop(columns="close_date")
    with pytest.raises(jr.InputError, match="enough for mack"):
        jr.read(unclosed)
    book = jr.read(unclosed, columns={"status": {"constant": "open"}})
    assert book.triangle().equals(jr.read(rows).triangle())


@pytest.mark.slow
@pytest.mark.parametrize("model", ["antonio-plat", "projection"])
def test_a_ledger_gives_the_reserve_of_its_full_extract(model):
    def reserve(scenario, **options):
        book = synthetic_book(scenario, 3000, seed=2)
        view = jr.read(book.extract(), **options).as_of(book.valuation_date)
        return MODELS[model]().fit(view).simulate(200).draws()["total"].mean()

    full = reserve("long-tail")
    assert reserve("long-tail-ledger") == pytest.approx(full, rel=0.1)
    assert reserve("long-tail-ledger", payments_only=False) < 0.9 * full


def test_a_ledger_in_numeric_times_is_stored_as_a_ledger(tmp_path):
    rows = ledger(whole_future(25))
    quarters = {name: (rows[name] - START).dt.days / 91.3 for name in DATES}
    book = jr.read(rows.assign(**quarters), time_unit="quarter")
    jr.Mack().fit(book.as_of(16)).save(tmp_path / "fit.zip")
    stored = jr.load(tmp_path / "fit.zip").book
    assert stored.check()["payments_only"]
    pd.testing.assert_frame_equal(stored.tables.claims, book.as_of(16).tables.claims)
