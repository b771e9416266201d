"""Open claims in the activation model: young claims' case reserves, and the coherence of a draw's parameters."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxreserve as jr
from jaxreserve.model_parts.ultimates.case_reserves import DEGREES, UNKNOWN, Cases
from jaxreserve.model_parts.ultimates.sequences import SETTLING_ROUNDS
from jaxreserve.model_parts.ultimates.shares import fit_shares
from jaxreserve.model_parts.ultimates.timing import Places
from jaxreserve.models.activation import incomplete, remainder_estimation, young
from jaxreserve.models.activation.course import course
from jaxreserve.models.activation.inputs import Future, Lanes, Parameters
from jaxreserve.models.activation.remainder import Model
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.distributions.families import Margins
from samplers.programs import call

AGE = 200.0  # days
RESERVE_SPREAD = 0.4
RESERVE_BY_YEARS_LEFT = -1.0


def young_claims(reserves):
    """Claims of one coverage that have period 2 ahead of them, and then j* = 3. Every amount is log-normal."""
    count = len(reserves)
    zeros = np.zeros(count, np.int32)
    places = Places(claim=zeros, origin=zeros, start=np.full(count, -AGE), age=np.full(count, AGE), paid=0.0 * zeros)
    lanes = Lanes(
        zeros, next=zeros + 2, calendar=zeros + 1, pattern=zeros, active=np.ones((1, count), bool), places=places
    )
    model = Model(families=zeros[:1], late=np.array([False]), sizes=np.array([0.0, 1, -20, 20]), prior=None)
    data = Future._make([None] * len(Future._fields))._replace(
        ends=365.0 * np.arange(5),
        families=np.zeros((2, 1), np.int32),
        model=model,
        young=lanes,
        young_x=np.ones((1, count)),
        young_reserves=reserves,
    )
    coefficients = np.zeros((3, 12))
    coefficients[0, [1, 2, 9]] = [-2.0, 1.0, RESERVE_BY_YEARS_LEFT]  # finished, log outstanding, and time to closing
    coefficients[1, 0] = np.log(RESERVE_SPREAD - 0.15)
    paying, severity, life = [1.0, 0, 0], [0.5, 0, 0, 0], [5.5, 0, 0, 0.4, 0, 0, np.log(0.6), 0, 0, 0]
    parameters = Parameters._make([None] * len(Parameters._fields))._replace(
        activation=np.zeros((3, 1, 1)),
        payment=np.tile([0.5, 0.0], (2, 1, 1)),
        severity=np.zeros((2, 1, 4)),
        closing=np.tile([0.8, 0.0, -1.0], (2, 1)),
        remainder=np.array([*paying, *severity, *life]),
        young_cases=Cases(coefficients, knots=np.array([-20.0, 0, 1, 20])),
    )
    return parameters, data


def courses_by_hand(count):
    """Draw what those claims pay, and their days to closing, with no case reserve."""
    rng = np.random.default_rng(0)
    pays = rng.random(count) < special.expit(0.5)
    closes = rng.random(count) < special.expit(0.8 - pays)
    pays_later = ~closes & (rng.random(count) < special.expit(1.0))
    log_remainder = rng.normal(0.5, 1, count)
    life = rng.lognormal(5.5 + 0.4 * log_remainder * pays_later, 0.6)
    return pays * rng.lognormal(0, 1, count) + pays_later * np.exp(log_remainder), np.where(closes, 182.5, 365 + life)


@pytest.mark.slow
def test_young_claims_follow_their_courses_weighted_by_their_case_reserves():
    reserves = [UNKNOWN, 0.2, 20.0]  # fewer than 1 course in 1,000 would explain the last
    copies = 1500
    parameters, data = young_claims(np.repeat(reserves, copies))

    def renewed(key, parameters, scores, data):
        margins = Margins.of(data.model.families, np.zeros((1, 3)))
        scores = young.renew(key, parameters, scores, data, margins, 150)
        ahead = course(young.luck_of(scores), parameters, data, data.young, data.young_x, margins)
        return ahead.outstanding, ahead.days_to_closing

    found = call(renewed, jax.random.key(0), parameters, young.median_scores(data), data)
    outstanding, days = courses_by_hand(1_000_000)
    centre = np.log(np.where(outstanding > 0, outstanding, np.exp(-2))) + RESERVE_BY_YEARS_LEFT * np.log1p(
        days / 365.25
    )
    for number, reserve in enumerate(reserves):
        weights = None if reserve < 0 else stats.t.pdf(np.log(reserve), DEGREES, centre, RESERVE_SPREAD)
        for drawn, by_hand in zip(found, (outstanding, days), strict=True):
            logs = np.log1p(drawn.reshape(-1, copies)[number])
            expected = np.average(np.log1p(by_hand), weights=weights)
            assert logs.mean() == pytest.approx(expected, abs=4 * stats.sem(logs)), reserve


@pytest.fixture(scope="module")
def made():
    return synthetic_book("long-tail", 3000, 0)


def fit_to(made, **settings):
    book = jr.read(made.extract()).as_of(made.valuation_date)
    return jr.Activation(ibnr=False, estimate_inflation=False, **settings).fit(book)


@pytest.mark.slow
def test_a_variant_of_the_paid_shares_moves_the_remainder_as_a_new_fit_would(made, monkeypatch):
    def fitted_with(sign):
        """Put the estimate of the paid shares at one variant, taken far enough out to stand above EM's noise."""

        def moved(*arguments, **options):
            model = fit_shares(*arguments, **options)
            steps = 2 * (model.fits - model.fits[0])
            steps[0] = sign * steps[1]
            return replace(model, fits=model.fits[0] + steps)

        monkeypatch.setattr(remainder_estimation, "fit_shares", moved)
        return fit_to(made, family="gamma")._outlook.fitted

    middle = fitted_with(0)
    sd = middle.remainder.draws.std(axis=0)
    # EM's usual noise is about as large as the shift, so the new fits average many more steps.
    monkeypatch.setattr(incomplete, "EM_STEPS", 130)
    monkeypatch.setattr(incomplete, "AVERAGED", 120)
    refitted = (fitted_with(1).remainder.best - fitted_with(-1).remainder.best) / 2 / sd
    predicted = (middle.shifts[0] - middle.shifts[1]) / 2 / sd
    # Nearly every claim here pays, so the terms of those that do not rest on their priors and on a few imputed copies.
    from_data = sd < middle.model.prior.sd / 4
    assert from_data.sum() >= 8
    assert np.linalg.norm((predicted - refitted)[from_data]) < 0.35 * np.linalg.norm(refitted[from_data])


@pytest.mark.slow
def test_a_run_of_draws_shares_one_set_of_parameters_and_first_settles_to_them(made):
    outlook = fit_to(made)._outlook
    drawn = outlook.parameters(np.arange(1000), 1000)
    changes = np.diff(drawn.remainder, axis=0).any(axis=1) | (np.diff(drawn.variant) != 0)
    assert changes.sum() == 99
    assert np.array_equal(drawn.settling_rounds[1:], SETTLING_ROUNDS * changes)
    unshifted = drawn.remainder - outlook.fitted.shifts[drawn.variant]
    assert unshifted[::10] == pytest.approx(outlook.fitted.remainder.draws[::40])

    certain = fit_to(made, parameter_risk=False)._outlook
    drawn = certain.parameters(np.arange(1000), 1000)
    assert (drawn.remainder == certain.fitted.remainder.best).all()
    assert (certain.data.shares.table[drawn.variant[-1]] == certain.fitted.shares.best.table).all()


@pytest.mark.slow
def test_old_claims_are_not_taken_for_large_ones_where_the_lives_of_large_ones_level_off(made):
    total = fit_to(made).simulate(200).summary().loc["total", "mean"]
    assert total == pytest.approx(made.outcome()["rbns"], rel=0.1)
