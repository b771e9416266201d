"""In every model that simulates claims, on hostile books, each draw is something that could happen.

No claim recovers more than it has paid or pays past its limit, and no small claim's ratio is scaled up to a large one.
The books share their claims and dates, and differ only in amounts, so that a model's programs compile about once.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.models.registry import MODELS
from jaxreserve.portfolio.covariates import segment_values
from jaxreserve.reserve.reducers import UNREPORTED

CLAIMS = 900  # few enough for each to be a segment of its own
MONTHS = 48
DRAWS = 400
CENT = 0.01
FAR_BEYOND = 10  # times the most that the book has shown

SHORT = {"chains": 2, "warmup": 25, "samples": 25, "max_steps": 0}
HEAVY = ("point-process", "multilevel", "activation", "independence", "copula")


class Claims(NamedTuple):
    """By claim, what it pays before and after its closing, and its limit."""

    paid: np.ndarray
    sequel: np.ndarray
    limit: np.ndarray | None = None


def tiny_claims_move_most(size, rng):
    """Some claims pay 5 and then 50,000, and others recover all of 40. Ordinary ones only pay a little more."""
    kind = rng.choice(3, CLAIMS, p=[0.1, 0.3, 0.6])
    return Claims(paid=np.choose(kind, [5.0, 40.0, size]), sequel=np.choose(kind, [50_000.0, -40.0, 0.01 * size]))


def tiny_claims_recover_too_much(size, rng):
    """The ledger itself is impossible: claims that paid a cent recover 2,000."""
    is_tiny = rng.random(CLAIMS) < 0.1
    return Claims(paid=np.where(is_tiny, CENT, size), sequel=np.where(is_tiny, -2000.0, 0.01 * size))


def large_claims_recover(size, rng):
    """Claims recover 80% or all of their cost, beside others that paid next to nothing."""
    paid = np.where(rng.random(CLAIMS) < 0.3, 5.0, size)
    return Claims(paid=paid, sequel=-rng.choice([0.8, 1.0], CLAIMS) * paid)


def limits_bind(size, rng):
    """Many claims end at their limits, or go there after closing, or recover from there."""
    limit = rng.choice([2000.0, 10_000.0, 30_000.0], CLAIMS)
    paid = np.minimum(size, limit)
    return Claims(paid=paid, sequel=np.where(rng.random(CLAIMS) < 0.5, limit - paid, -0.9 * paid), limit=limit)


def hostile_book(amounts):
    """Claims pay in three instalments, and a fifth have their sequel, under the other coverage for some."""
    rng = np.random.default_rng(0)
    occurred = rng.uniform(0, MONTHS, CLAIMS)
    reported = occurred + rng.exponential(1, CLAIMS)
    life = rng.gamma(3, 2, CLAIMS)
    closed = reported + life
    follows = closed + 0.1 + rng.exponential(6, CLAIMS)
    has_sequel = rng.random(CLAIMS) < 0.2
    stages = [rng.random(CLAIMS), rng.random(CLAIMS), 1.0]
    coverages = rng.choice(["damage", "injury"], (2, CLAIMS))
    number = rng.permutation(CLAIMS)  # a covariate that says nothing, by which to split the draws
    made = amounts(rng.lognormal(9, 1.3, CLAIMS), rng)

    dates = {"occurrence_date": occurred, "report_date": reported, "close_date": closed}
    claims = pd.DataFrame({"claim_id": range(CLAIMS), "number": number} | dates)
    if made.limit is not None:
        claims["limit"] = made.limit
    rows = [
        claims.assign(payment_date=reported + stage * life, amount=share * made.paid, coverage=coverages[0])
        for stage, share in zip(stages, [0.2, 0.3, 0.5], strict=True)
    ]
    rows.append(claims.assign(payment_date=follows, amount=made.sequel, coverage=coverages[1])[has_sequel])
    return jr.read(pd.concat(rows), time_unit="month", covariates=["number"]).as_of(MONTHS)


class Run(NamedTuple):
    """A simulation, with what each reported claim goes on to pay, as (draws, claims)."""

    book: jr.Portfolio
    reserve: jr.Reserve
    by_claim: np.ndarray


def simulated(model, book):
    """Simulate with a segment for each claim, and a layer from zero to the highest limit."""
    settings = {name: value for name, value in SHORT.items() if name in model.Settings.model_fields}
    layer = (0, book.tables.claims["limit"].max())
    reserve = model(**settings).fit(book).simulate(DRAWS, layer=layer, segment="number")
    segment = segment_values(book, "number").cat.codes
    return Run(book, reserve, by_claim=reserve.segments[:, 0].sum(axis=-1)[:, segment])


def assert_within_zero_and_the_limit(run):
    """A claim that the ledger already shows below zero may go no lower."""
    paid = run.book.paid
    totals = paid + run.by_claim
    assert np.isfinite(run.reserve.cube).all()
    assert (totals - np.minimum(paid, 0)).min() > -CENT
    assert (totals - run.book.tables.claims["limit"].to_numpy()).max() < CENT


def assert_the_layer_takes_everything(run):
    """It would miss whatever any claim, reported or not, paid from below zero or past the limit, in any period."""
    net = run.reserve.net
    outside = net.cube[:, UNREPORTED] if (run.book.paid < -CENT).any() else net.cube
    assert np.abs(outside).max() < CENT


def assert_in_proportion_to_the_book(run):
    """The books are mature: about a fifth of their cost is still to come."""
    book = run.book
    amounts = book.tables.payments["amount"]
    assert run.by_claim.min() > FAR_BEYOND * amounts.min()
    assert run.by_claim[:, ~book.is_open].max() < FAR_BEYOND * book.paid.max()
    assert run.reserve.draws()["total"].abs().max() < amounts.abs().sum()


@pytest.mark.parametrize(
    "amounts", [tiny_claims_move_most, tiny_claims_recover_too_much, large_claims_recover, limits_bind]
)
@pytest.mark.parametrize(
    "model",
    [
        pytest.param(model, id=name, marks=pytest.mark.slow if name in HEAVY else ())
        for name, model in MODELS.items()
        if model.simulates_claims
    ],
)
def test_every_draw_is_possible(model, amounts):
    run = simulated(model, hostile_book(amounts))
    assert run.by_claim[:, run.book.is_open].any()
    assert_within_zero_and_the_limit(run)
    assert_the_layer_takes_everything(run)
    assert_in_proportion_to_the_book(run)
