"""Open claims' Markov steps leave true ends in place, where cost depends on the life and case reserves are evidence.

Claims are drawn whole by NumPy, and shown as they stood at a random age. The chains start from the true ends. If a step
is right, the ends that it leaves go with what was shown just as the true ones do.
"""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxreserve.model_parts.regression.design import ONE, Slots
from jaxreserve.model_parts.ultimates import shares
from jaxreserve.model_parts.ultimates.case_reserves import DEGREES, Cases
from jaxreserve.model_parts.ultimates.hazard import Baseline, Hazard
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.life_spline import LifeSpline
from jaxreserve.models.copula import lives
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Parameters
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Open, Position, Structure, Turns
from jaxreserve.models.multilevel.amounts import Family
from jaxreserve.models.multilevel.kinds import Kinds
from jaxreserve.models.multilevel.open_files import impute_open
from jaxreserve.models.multilevel.settings import MultilevelSettings
from samplers import Correlation
from samplers.distributions.copulas import Groups
from samplers.programs import call

SIZE = 12_000
ROUNDS = 12
KNOTS = np.log([100.0, 200, 400, 800])
BASELINE = Baseline(np.array([0.0, 150]), np.log([1 / 150, 1 / 400]))
FIRST_SLOPE = np.array([0.4, 0.2])
SECOND_BEND = np.array([0.8, 0.5])
SPREAD_SLOPE = -0.25
PAYING = np.array([[1.0, 0.7], [0.2, 0.9]])  # log odds: an intercept, and the slope in the log life
WIDTHS = np.array([1, *shares._WIDTHS, 1])


def share_table():
    """Large ultimates and early stages have paid less. Case reserves go with the outstanding and the life left."""
    size, kind, _, stage = np.indices((2 * shares.SIZES, shares.CLASSES, shares.LIVES, shares.STAGES))
    chances = special.softmax(kind / 15 * ((size % 24 - 12) / 4 - (stage - 12) / 2) + 2 * (WIDTHS[kind] == 1), axis=1)
    coefficients = np.zeros((3, 12))
    coefficients[0, [1, 2, 9]] = [-2.0, 0.8, 0.7]
    coefficients[1, 0] = np.log(0.45)
    coefficients[2, :2] = [-2.0, 2.0]
    table = np.log(chances / WIDTHS[:, None, None]).astype(np.float32).ravel()
    cases = Cases(coefficients, np.array([-6.0, 0, 2, 5]))
    return shares.Shares(table, np.array([[-3.0] * 2, [3.0] * 2]), np.array([3.0, 8]), cases)


SHARES = share_table()


def log_lives(exponential):
    return np.log(np.where(exponential < 1, 150 * exponential, 150 + 400 * (exponential - 1)))


def ends(rng, log_life, residuals, first_slope):
    location = first_slope[:, None] * (log_life - KNOTS[0]) + SECOND_BEND[:, None] * np.maximum(log_life - KNOTS[1], 0)
    spread = np.exp(SPREAD_SLOPE * (np.minimum(log_life, KNOTS[-1]) - KNOTS[-1]))
    present = rng.random(residuals.shape) < special.expit(PAYING[:, :1] + PAYING[:, 1:] * (log_life - KNOTS[0]))
    return Latent(location + spread * residuals, present, log_life)


def as_seen(rng, truth):
    """Keep the claims that are open at a random age, with what they have paid and their case reserves."""
    log_age = rng.normal(4.5, 0.8, len(truth.log_life))
    kept = np.flatnonzero(truth.log_life > log_age)[:SIZE]
    log_amount, present, log_life = (values[..., kept] for values in truth)
    log_age = log_age[kept]

    cell = SHARES.cell(np.arange(2)[:, None], 0, log_amount) + SHARES.place(log_age, log_life)
    chances = np.exp(SHARES.table[cell[..., None] + np.arange(shares.CLASSES) * 96]) * WIDTHS
    kind = np.minimum((chances.cumsum(axis=-1) < rng.random((2, SIZE, 1))).sum(axis=-1), shares.NOTHING)
    top = np.append(1.0, 1 - np.cumsum(np.append(0, shares._WIDTHS)))
    share = np.select(
        [kind == shares.ALL, kind == shares.NOTHING], [1, 0], top[kind] - WIDTHS[kind] * rng.random(kind.shape)
    )
    share = share * present
    has_paid = share > 0
    log_paid = np.where(has_paid, log_amount + np.log(np.where(has_paid, share, 1)), 0.0)

    ultimate = (np.exp(log_amount) * present).sum(axis=0)
    outstanding = (np.exp(log_amount) * present * (1 - share)).sum(axis=0)
    finished = outstanding <= 5e-4 * ultimate
    centre = np.where(finished, -2.0, 0.8 * np.log(np.maximum(outstanding, np.exp(-6))))
    centre += 0.7 * np.log1p((np.exp(log_life) - np.exp(log_age)) / 365.25)
    reserve = np.exp(centre + 0.6 * rng.standard_t(DEGREES, SIZE))
    reserve *= rng.random(SIZE) > special.expit(-2.0 + 2.0 * finished)
    return Latent(log_amount, present, log_life), Owed(
        np.exp(log_paid) * has_paid, has_paid, log_paid, log_age, reserve
    )


def p_value(found, truth, owed):
    """Test that each figure's mean is unchanged, claim by claim."""

    def figures(latent):
        outstanding = np.log1p(np.maximum(np.exp(latent.log_ultimate) * latent.present - owed.paid, 0).sum(axis=0))
        left = latent.log_life - owed.log_age
        plain = [outstanding, left, *(1.0 * latent.present), outstanding * left, outstanding**2]
        return np.array([*plain, outstanding * np.log1p(owed.case_reserve), left * np.log1p(owed.case_reserve)])

    assert np.mean(found.log_life != truth.log_life) > 0.8
    changes = figures(found) - figures(truth)
    return len(changes) * stats.ttest_1samp(changes, 0, axis=1).pvalue.min()


def without_case_reserves():
    return SHARES._replace(cases=SHARES.cases._replace(coefficients=np.zeros((3, 12))))


def copula_claims(rng):
    margins = np.zeros((3, 13))
    margins[:2, 3] = SECOND_BEND / 0.5
    margins[:2, 6] = SPREAD_SLOPE / 0.2
    parameters = Parameters(margins, np.arctanh([0.5, 0.3]), np.array([[1, 0.5], [0.5, 1]]))
    scores = rng.multivariate_normal(np.zeros(3), parameters.correlation, 3 * SIZE).T
    return parameters, ends(rng, log_lives(-special.log_ndtr(-scores[2])), scores[:2], np.zeros(2))


def copula_joint(parameters, form, hurdle):
    return Joint.of(form, hurdle, (parameters, PAYING), np.ones((1, SIZE)), np.ones((2, SIZE), bool))


FORM = Form(np.array([0, 0, 3]), None, None, None, None, LifeSpline(KNOTS), BASELINE)
HURDLE = Hurdle(np.zeros(2, bool), np.array([KNOTS[0], 1, -99, 99.0]), None)


@pytest.mark.slow
def test_the_copula_models_open_claims():
    rng = np.random.default_rng(0)
    parameters, whole = copula_claims(rng)
    truth, owed = as_seen(rng, whole)
    claims = OpenClaims(np.zeros(SIZE), np.ones((2, SIZE), bool), owed, np.ones(SIZE))

    def run(key, model, claims, start, table):
        return lives.redraw(key, copula_joint(*model), claims, start, table, ROUNDS)

    def tested(form=FORM, table=SHARES):
        return p_value(call(run, jax.random.key(0), (parameters, form, HURDLE), claims, truth, table), truth, owed)

    assert tested() > 1e-3
    assert tested(table=without_case_reserves()) < 1e-6
    assert tested(form=FORM._replace(spline=LifeSpline(KNOTS + 1.5))) < 1e-6


@pytest.mark.slow
def test_the_copula_models_closings_within_intervals():
    parameters, whole = copula_claims(np.random.default_rng(1))
    truth = Latent(*(values[..., :SIZE] for values in whole))
    longest = 365 * np.ceil(np.exp(truth.log_life) / 365)
    bounds = np.log([np.maximum(longest - 365, 1e-6), longest])
    owed = Owed.of(np.exp(truth.log_ultimate) * truth.present, longest)
    claims = OpenClaims(np.zeros(SIZE), np.ones((2, SIZE), bool), owed, np.ones(SIZE))

    def run(key, model, claims, bounds, log_life):
        joint = copula_joint(*model)

        def one_round(number, log_life):
            return lives.redraw_closings(jax.random.fold_in(key, number), joint, claims, bounds, log_life)

        return jax.lax.fori_loop(0, ROUNDS, one_round, log_life)

    def tested(parameters):
        found = call(run, jax.random.key(0), (parameters, FORM, HURDLE), claims, bounds, truth.log_life)
        assert ((bounds[0] <= found) & (found <= bounds[1])).all()
        assert np.mean(found != truth.log_life) > 0.8
        changes = (found - truth.log_life) * np.array([np.ones(SIZE), *owed.log_paid, *owed.has_paid])
        return len(changes) * stats.ttest_1samp(changes, 0, axis=1).pvalue.min()

    assert tested(parameters) > 1e-3
    assert tested(parameters._replace(with_time=np.zeros(2))) < 1e-6


@pytest.mark.slow
def test_the_multilevel_models_open_files():
    rng = np.random.default_rng(2)
    within = np.array([[1, 0.5], [0.5, 1]])
    scores = stats.multivariate_t(shape=within, df=6, seed=rng).rvs(3 * SIZE).T
    whole = ends(rng, log_lives(rng.exponential(size=3 * SIZE)), special.ndtri(special.stdtr(6, scores)), FIRST_SLOPE)
    truth, owed = as_seen(rng, whole)

    masks = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], bool)
    kinds = Kinds(masks, np.zeros((2, 1)), np.ones((2, 6)))
    family = Family.of(MultilevelSettings(), 6.0, 2, 6, 1)._replace(spline=LifeSpline(KNOTS))
    slots = Slots(np.zeros((1, 1), np.int32), np.array([[ONE]], np.int32))
    structure = Structure(kinds, family, slots, np.ones(4), None, Hazard(np.zeros(1), BASELINE))
    coefficients = np.zeros((2, 6))
    coefficients[:, 1] = FIRST_SLOPE
    coefficients[:, 3] = SECOND_BEND / 0.5
    of_spread = np.tile([SPREAD_SLOPE / 0.2, 0, 0, 0], 2)
    amounts = np.concatenate([coefficients.ravel(), np.zeros(4), Correlation(2).free(within), [0.0], of_spread])
    position = Position(np.append(np.pad(PAYING, [(0, 0), (0, 4)]), 0.0), amounts, None)

    def pattern_of(present):
        return (2 * present[0] + present[1]).astype(np.int32)

    turns = Turns(np.zeros(SIZE, np.int32), np.ones(SIZE, np.int32))
    groups = Groups(np.zeros(0, np.int32), np.zeros(0, np.int8))
    facts = Open(owed, pattern_of(owed.has_paid), None, turns)
    book = Accidents(groups, np.zeros(SIZE), np.ones((1, SIZE)), np.zeros(SIZE, np.int32), np.ones(SIZE), None, facts)
    start = Completed(None, pattern_of(truth.present), truth.log_ultimate, truth.log_life)

    def tested(structure=structure, table=SHARES):
        arguments = (structure, book, position, table, start, np.int32(0), np.int32(ROUNDS))
        found = call(impute_open, jax.random.key(0), *arguments)
        return p_value(Latent(found.log_amount, masks[:, found.pattern], found.log_life), truth, owed)

    assert tested() > 1e-3
    assert tested(table=without_case_reserves()) < 1e-6
    assert tested(structure._replace(family=family._replace(spline=LifeSpline(KNOTS + 0.4)))) < 1e-6


@pytest.mark.parametrize("life", [1e-3, 1.0, 149.0, 150.0, 5e4])
def test_a_baseline_inverts_its_cumulative_hazard(life):
    cumulative = BASELINE.cumulative(np.array([life]))
    assert cumulative == pytest.approx(min(life, 150) / 150 + max(life - 150, 0) / 400)
    assert BASELINE.life(cumulative) == pytest.approx(life)
