"""The parts that the models of ultimates share: files, designs, shares, timing and what follows a closing."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxreserve as jr
from jaxreserve.model_parts.regression.design import Design, columns
from jaxreserve.model_parts.ultimates import shares, simulation, timing
from jaxreserve.model_parts.ultimates.aftermath import Aftermath
from jaxreserve.model_parts.ultimates.files import read_files
from jaxreserve.model_parts.ultimates.snapshots import snapshots
from jaxreserve.portfolio.covariates import as_categories
from jaxreserve.reserve.reducers import Payments
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.programs import call

COLUMNS = ["claim_id", "claimant_id", "report_date", "close_date", "payment_date", "amount", "age"]
FILES = [
    ("A", 1, "2020-01-05", "2020-02-01", "2020-01-20", 100, 30),
    ("A", 2, "2020-01-07", "2020-09-01", "2020-06-02", 40, 50),
    ("A", 2, "2020-01-07", "2020-09-01", "2020-08-03", -10, 50),
    ("A", 3, "2020-07-01", None, None, None, None),
    ("B", 1, "2020-03-01", "2020-03-09", "2020-03-04", 7, 20),
]


@given(st.permutations(FILES))
def test_each_claimant_has_its_own_report_closing_covariates_and_paid(rows):
    book = jr.read(pd.DataFrame(rows, columns=COLUMNS).assign(occurrence_date="2020-01-01"), covariates=["age"])
    files, earlier = (read_files(view, by_claimant=True) for view in (book, book.as_of("2020-04-01")))
    assert (files.paid[0] * files.money).tolist() == pytest.approx([100, 30, 0, 7])
    assert files.is_open.tolist() == [False, False, True, False]
    assert files.life.tolist() == [27.5, 238.5, 63, 8.5]
    assert files.covariates["age"].fillna(-1).tolist() == [30, 50, -1, 20]
    assert earlier.is_open.tolist() == [False, True, False]
    assert earlier.book.is_open.tolist() == [True, False], "a claimant that has yet to be paid keeps its claim open"


def test_a_design_pools_rare_levels_crosses_terms_and_tells_of_what_it_has_not_seen():
    frame = pd.DataFrame(
        {"use": as_categories(pd.Series([*"a" * 12, *"b" * 20, "c", None])), "age": [np.nan, *range(33)]}
    )
    design, notes = Design.learn(frame, ["use:age"], "m"), []
    assert design.names == (
        "(intercept)",
        "use=a",
        "use=(other)",
        "age",
        "age=(missing)",
        "use=a:age",
        "use=(other):age",
    )
    x = columns(design.slots, design.values(pd.DataFrame({"use": ["a", "new", None], "age": [1000, 16, None]}), notes))
    top = (32 - 16) / frame["age"].std()
    assert pytest.approx(np.array([[1, 1, 0, top, 0, top, 0], [1, 0, 1, 0, 0, 0, 0], [1, 0, 1, 0, 1, 0, 0]])) == x.T
    assert notes == [
        "The fit has not seen use = new. It is read as (other) on 1 claim.",
        "age is held within the range that the fit has seen, on 1 claim.",
    ]
    assert design.notes(frame)[0].startswith("Covariates are missing (use 2.9%, age 2.9%)")


@pytest.fixture(scope="module")
def gradual():
    return read_files(jr.read(synthetic_book("gradual-gamma", 6000, 0).transactions()))


def test_snapshots_are_the_book_as_it_then_stood(gradual):
    seen, book = snapshots(gradual), gradual.book
    times = seen.age + gradual.start[seen.file] - 1
    own = times == np.sort(times)[len(times) // 2]
    then = read_files(book.as_of(book.calendar.show(times[own][0])), like=gradual)
    place = pd.Index(then.book.tables.claims["claim_id"]).get_indexer(book.tables.claims["claim_id"][seen.file[own]])
    assert then.is_open[place].all()
    assert seen.paid[:, own] == pytest.approx(then.paid[:, place])
    assert seen.age[own] == pytest.approx(then.life[place])


def test_the_chances_of_nothing_and_of_all_paid_are_the_generators(gradual):
    """It pays 1 + Poisson(2) instalments at uniform times. Long lives are mostly unseen, which must not matter."""
    model, stage = shares.fit_shares(gradual), (np.array([7.5, 11.5, 14.5]) / shares.STAGES) ** 2
    for life in (150.0, 400.0):
        place = model.best.place(np.log(stage * life), np.log(np.full(3, life)))
        for kind, share in ((shares.NOTHING, 1 - stage), (shares.ALL, stage)):
            found = np.exp(model.best.table[model.best.cell(0, kind, np.zeros(3)) + place])
            assert found == pytest.approx(share * np.exp(2 * (share - 1)), abs=0.06)
    assert 0 < np.abs(model.variants - model.best.table).mean() < 0.3


def test_payments_fall_between_the_valuation_and_the_closing_and_add_up(gradual):
    size, rng = 2000, np.random.default_rng(0)
    amounts, zeros = rng.random((3, size)), np.zeros(size, np.int32)
    places = timing.Places(
        zeros,
        zeros,
        np.full(size, -99.0),
        np.full(size, 100.0),
        np.full(size, 5.0),
        np.arange(size, dtype=np.int32) // 2 * 2,
    )
    found = call(
        timing.dated,
        jax.random.key(0),
        timing.Pattern.of(gradual),
        0,
        places,
        amounts,
        np.full(size, np.log(400)),
        None,
    )
    assert found.amount.reshape(-1, 3, size).sum(axis=0) == pytest.approx(amounts)
    assert 0 < found.days.min() < found.days.max() <= 301
    assert found.days.mean() == pytest.approx(150, abs=8)
    ends = (found.paid_before + found.amount).reshape(-1, size // 2, 2).max(axis=(0, 2))
    assert ends == pytest.approx(5 + amounts.reshape(3, -1, 2).sum(axis=(0, 2)))


def test_what_closed_claims_go_on_to_pay_is_about_what_follows(gradual):
    made = synthetic_book("large-late", 100_000, 0)
    files = read_files(jr.read(made.transactions()))
    closed = (made.claims["close_date"] <= made.valuation_date).to_numpy()[made.payments["claim"]]
    later = made.payments["amount"][closed & (made.payments["payment_date"] > made.valuation_date)]
    drawn = Aftermath.of(files).draw(np.random.default_rng(0), 400)
    counts, totals = (np.bincount(drawn.draw, own) for own in (None, drawn.amount * files.money))
    assert abs(counts.mean() - len(later)) < 3 * counts.std() < 0.5 * len(later)
    assert abs(totals.mean() - later.sum()) < 3 * totals.std()
    assert not files.is_open[drawn.claim].any()
    assert Aftermath.of(gradual) is None


def book_with_sequels(paid, sequel, rng):
    """Claims pay as they close, over 60 months. Also return the chance that each one's sequel is still to come."""
    closed = rng.uniform(0, 60, len(paid))
    follows = closed + rng.exponential(6, len(paid))
    claims = pd.DataFrame({"claim_id": range(len(paid)), "occurrence_date": closed - 1, "close_date": closed})
    sequels = claims.assign(payment_date=follows, amount=sequel)[(sequel != 0) & (follows < 60)]
    rows = pd.concat([claims.assign(payment_date=closed, amount=paid), sequels])
    return read_files(jr.read(rows, time_unit="month", extract_date=60)), np.exp((closed - 60) / 6)


@pytest.mark.parametrize("share", [-0.8, -1.0, 0.8])
@pytest.mark.parametrize("nil", [0.0, 0.7])
def test_large_recoveries_and_later_payments_keep_their_mean_and_leave_no_claim_below_zero(share, nil):
    rng = np.random.default_rng(0)
    count = 100_000
    paid = rng.lognormal(7, 1.3, count) * (rng.random(count) > nil)
    files, to_come = book_with_sequels(paid, share * paid * (rng.random(count) < 0.2), rng)
    drawn = Aftermath.of(files).draw(rng, 50)
    assert drawn.amount.sum() * files.money / 50 == pytest.approx(0.2 * share * paid @ to_come, rel=0.1)
    assert (drawn.amount / drawn.paid_before).min() >= min(share, 0) - 1e-9


def test_what_followed_only_on_tiny_claims_stays_with_them_and_keeps_its_size():
    rng = np.random.default_rng(0)
    paid = rng.choice([5.0, 40.0, 1e6], 3000)
    sequel = np.select([paid == 5, paid == 40], [50_000, -40]) * (rng.random(3000) < 0.2)
    files, to_come = book_with_sequels(paid, sequel, rng)
    drawn = Aftermath.of(files).draw(rng, 200)
    amounts = drawn.amount * files.money
    assert set(amounts.round(6)) == {50_000, -40}
    assert (files.book.paid[drawn.claim[amounts > 0]] == 5).all()
    assert amounts.sum() / 200 == pytest.approx(0.2 * 50_000 * to_come[paid == 5].sum(), rel=0.3)


def test_a_vast_or_undefined_draw_takes_its_own_claim_to_the_limit_and_no_other():
    """Each claim has three files, of two instalments each."""
    amounts = np.tile(np.repeat([1e30, np.inf, np.nan, 3.0, 1.0], 3), (2, 1, 1))
    claim = np.arange(15, dtype=np.int32) // 3
    zeros = np.zeros(15)
    places = timing.Places(claim, 0 * claim, zeros, zeros, zeros, first=3 * claim)
    days = np.where(np.isnan(amounts), np.nan, 1.0)
    payments = call(timing.as_payments, 0, places, amounts, days, None)
    accounting = simulation._Accounting((), np.float64(1), np.full(5, 10.0), np.float64(5), np.float64(50))
    kept, _ = call(simulation._within_limits, payments, accounting)
    assert np.bincount(kept.claim, kept.amount).tolist() == [10, 10, 10, 10, 6]
    assert np.isfinite(kept.paid_before).all()


def test_a_payment_that_cannot_be_evaluated_is_counted_and_not_only_capped():
    zeros = np.zeros(3, np.int32)
    payments = Payments(zeros, zeros, zeros, zeros, zeros, np.ones(3), np.array([2.0, np.nan, 50.0]), np.zeros(3))
    accounting = simulation._Accounting((), np.float64(1), np.array([np.inf]), np.float64(1), np.float64(10))
    kept, tail = call(simulation._within_limits, payments, accounting)
    assert kept.amount.tolist() == [2, 10, 10]
    assert tail.undefined == 1
