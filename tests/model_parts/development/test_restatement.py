"""The past at today's prices and pace, the case reserves that spells are given, and the way back to dates."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.model_parts.calendar.effects import CalendarEffects
from jaxreserve.model_parts.calendar.function import SHIFT_SD, CalendarFunction
from jaxreserve.model_parts.development.calendars import Calendars
from jaxreserve.model_parts.development.landmarks import Landmarks
from jaxreserve.model_parts.development.spells import CENSORED, develop
from jaxreserve.model_parts.intensities.components import Observations, Stratum, tabulate
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.states import in_steps
from jaxreserve.synthetic.scenarios import synthetic_book

CLAIMS = 2000
LAST_MONTH = 24


def shifted(factor, months_ago=12):
    """A function that was multiplied by a factor, once and for certain."""
    size = np.full((1, 1), np.log(factor) / SHIFT_SD)
    return CalendarFunction(np.zeros(1), np.full((1, 1), -months_ago / 12), np.zeros((1, 1), bool), size, 2.0)


@pytest.fixture(scope="module")
def annuities():
    """Monthly loss runs of claims that pay 100 a month. In month m they hold 1,000 m. The first one closes."""
    claim, month = np.divmod(np.arange(CLAIMS * LAST_MONTH), LAST_MONTH)
    month += 1
    rows = {"claim_id": claim, "occurrence_date": 1, "report_date": 1, "evaluation_date": month, "paid": 100.0 * month}
    status = np.where((claim == 0) & (month == LAST_MONTH), "closed", "open")
    return jr.read(pd.DataFrame(rows).assign(incurred=1100.0 * month, status=status), time_unit="month")


def test_payments_are_restated_at_todays_prices_and_limits_see_what_was_spent(annuities):
    development = develop(annuities, effects=CalendarEffects(prices=shifted(1.5)))
    assert development.current.paid * development.money == pytest.approx(12 * 150 + 12 * 100)
    assert development.current.spent * development.money == pytest.approx(annuities.paid)


@pytest.mark.parametrize("factor", [0.6, 1.0, 1.7])
def test_a_change_of_pace_keeps_each_claims_total_and_counts_its_life_in_work(annuities, factor):
    development = develop(annuities, effects=CalendarEffects(pace=shifted(factor)))
    current = development.current
    assert current.paid * development.money == pytest.approx(annuities.paid)
    assert (development.waited == 0).all()
    assert np.mean(current.start - 1 - current.report) == pytest.approx(12 + 11 / factor, abs=0.05)
    assert (development.spells.wait >= 0).all()


def test_a_payment_that_is_recovered_at_higher_prices_leaves_nothing():
    columns = ["claim_id", "occurrence_date", "report_date", "close_date", "payment_date", "amount"]
    rows = pd.DataFrame([("a", 1, 2, 23, 3, 400), ("a", 1, 2, 23, 20, -400), ("b", 1, 2, 24, 24, 70)], columns=columns)
    development = develop(jr.read(rows, time_unit="month"), effects=CalendarEffects(prices=shifted(1.5)))
    assert development.current.paid * development.money == pytest.approx([0, 70])


def landmarks_of(book, effects):
    development = develop(book, effects=effects)
    states = in_steps(book, months=1)
    return development, Landmarks.of(states, states.case_reserve(), development, effects)


def test_a_payment_sees_each_earlier_case_reserve_equally_often_less_what_was_paid_since(annuities):
    development, landmarks = landmarks_of(annuities, CalendarEffects())
    pieces = landmarks.cut(development.spells)
    in_sixth_month = pieces.where((pieces.history.count == 5) & (pieces.amount > 0))
    seen, times = np.unique(np.round(in_sixth_month.history.case * development.money), return_counts=True)
    assert seen.tolist() == [1000 * month - 100 * (5 - month) for month in range(1, 6)]
    assert times.sum() == CLAIMS
    assert times / CLAIMS == pytest.approx(0.2, abs=0.03)


def test_case_reserves_are_restated_for_prices_and_strength(annuities):
    effects = CalendarEffects(prices=shifted(1.5, 11.5), strength=shifted(2.0, 5.5))
    development, landmarks = landmarks_of(annuities, effects)
    held = landmarks.case[landmarks.claim == 1] * development.money
    assert held == pytest.approx(1000 * np.arange(1, 25) * np.repeat([3, 2, 1], [12, 6, 6]))
    claims, history = landmarks.today(development.current)
    assert claims.tolist() == np.flatnonzero(annuities.is_open).tolist()
    assert history.case * development.money == pytest.approx(annuities.case_reserve[claims])


def test_cutting_spells_at_landmarks_keeps_each_later_event_and_tick_once():
    made = synthetic_book("stronger-reserves", 500, 0)
    development, landmarks = landmarks_of(jr.read(made.extract()), CalendarEffects(pace=shifted(1.4)))
    spells = development.spells
    pieces = landmarks.cut(spells)
    first_landmark = np.full(500, np.inf)
    np.minimum.at(first_landmark, landmarks.claim, landmarks.tick)
    end = spells.history.start + spells.wait
    seen_from = np.maximum(spells.history.start, first_landmark[spells.claim])
    assert len(pieces.claim) > len(np.unique(np.c_[pieces.claim, pieces.history.start], axis=0))
    assert np.sum(pieces.wait - pieces.entry) == np.maximum(end - seen_from, 0).sum()
    assert pieces.amount[pieces.risk != CENSORED].sum() == pytest.approx(spells.amount[end >= seen_from].sum())


def test_a_spell_is_exposed_only_from_its_entry():
    late = Observations(
        np.zeros(2, int), at=np.array([7, 3]), risk=np.array([0, -1]), factors=[], entry=np.array([1, 2])
    )
    components = tabulate([Stratum(("pay",), np.array([0.0, 2, 5]))], late, StepSettings(), width=4)
    assert components.data.exposure.sum(axis=(0, 1)).tolist() == [1, 3 + 1, 2, 0]


def test_an_event_is_dated_and_priced_along_its_own_draws_path():
    work = 4.0 * np.arange(5)
    steady = np.c_[work, np.ones(5)]
    slow_and_dear = np.c_[2 * work, 1 + work / 10]
    with jax.enable_x64():
        calendars = Calendars(np.array([steady, slow_and_dear]), np.ones(2), np.float64(4), np.int32(100))
        date, prices = calendars.at(np.array([0, 1, 1]), np.array([105, 105, 105]), np.array([0.9, 0.25, 0.75]))
    assert date.tolist() == [105, 110, 111]
    assert prices.tolist() == pytest.approx([1, 1.525, 1.575])
