"""The evidence of a function of the calendar, against dense algebra on the observations themselves."""

import numpy as np
import pytest
from scipy import linalg, stats

from jaxreserve.model_parts.calendar.evidence import Evidence, Scoring, in_period

PERIODS = 5
RNG = np.random.default_rng(0)
SEEN = RNG.normal(size=(9, PERIODS))  # how each observation depends on the log levels
ERRORS = np.cov(RNG.normal(size=(9, 30)))
OBSERVED = RNG.normal(size=9)
PRIOR = np.cov(RNG.normal(size=(PERIODS, 3)))  # singular, as a prior with few changes is
FLAT = 1e7  # a variance that stands for an infinite one


def evidence_of(observed, seen, errors):
    weighted = np.linalg.solve(errors, seen).T
    return Evidence(weighted @ seen, weighted @ observed)


def assert_alike(found, expected, tolerance=1e-9):
    assert found.information == pytest.approx(expected.information, abs=tolerance)
    assert found.score == pytest.approx(expected.score, abs=tolerance)


EVIDENCE = evidence_of(OBSERVED, SEEN, ERRORS)


def test_evidence_around_some_levels_is_that_of_the_residuals():
    levels = np.linspace(-1, 2, PERIODS)
    assert_alike(EVIDENCE.around(levels), evidence_of(OBSERVED - SEEN @ levels, SEEN, ERRORS))


@pytest.mark.parametrize("variance", [0.0, 0.3])
def test_the_noise_of_periods_adds_to_the_observations_covariance(variance):
    assert_alike(
        EVIDENCE.blurred(variance * np.eye(PERIODS))[0], evidence_of(OBSERVED, SEEN, ERRORS + variance * SEEN @ SEEN.T)
    )


def test_evidence_without_a_level_is_that_of_the_contrasts_which_a_level_does_not_move():
    contrasts = linalg.null_space(SEEN.sum(axis=1)[None]).T
    expected = evidence_of(contrasts @ OBSERVED, contrasts @ SEEN, contrasts @ ERRORS @ contrasts.T)
    assert_alike(EVIDENCE.without_level(), expected, tolerance=1e-7)
    assert_alike(EVIDENCE.without_level().without_level(), expected, tolerance=1e-7)


def test_the_marginal_likelihood_and_the_posterior_mean_are_those_of_a_normal_model():
    marginal = ERRORS + SEEN @ PRIOR @ SEEN.T
    density = stats.multivariate_normal.logpdf
    assert EVIDENCE.blurred(PRIOR)[1] == pytest.approx(density(OBSERVED, cov=marginal) - density(OBSERVED, cov=ERRORS))
    assert PRIOR @ EVIDENCE.blurred(PRIOR)[0].score == pytest.approx(
        PRIOR @ SEEN.T @ np.linalg.solve(marginal, OBSERVED)
    )


def test_scoring_integrates_out_the_terms_and_the_level_of_a_weighted_regression():
    rng = np.random.default_rng(1)
    count = 40
    period = rng.integers(PERIODS - 1, size=count)  # the last period has no observation
    derivative = rng.uniform(0.5, 1.5, count)
    matrix = np.vstack([np.ones(count), rng.normal(period, 1.0, (2, count))])
    precision = np.array([0.1, 2.0, 5.0])
    weight = rng.uniform(0.2, 3.0, count)
    working = rng.normal(size=count)
    scoring = Scoring(matrix, precision, in_period(period, PERIODS, derivative), weight, working)

    seen = derivative[:, None] * np.eye(PERIODS)[period]
    errors = np.diag(1 / weight) + matrix.T / precision @ matrix + FLAT * np.outer(derivative, derivative)
    assert_alike(scoring.evidence, evidence_of(working, seen, errors), tolerance=1e-6)

    levels = rng.normal(size=PERIODS)
    with_prior_rows = np.vstack([(matrix * np.sqrt(weight)).T, np.diag(np.sqrt(precision))])
    target = np.append(np.sqrt(weight) * (working - seen @ levels), np.zeros(3))
    assert scoring.coefficients(levels) == pytest.approx(np.linalg.lstsq(with_prior_rows, target)[0])


def test_unequal_weights_give_their_own_estimate_with_its_true_covariance():
    rng = np.random.default_rng(2)
    count = 60
    by_level = in_period(np.arange(count) % PERIODS, PERIODS)
    matrix = np.vstack([np.ones(count), rng.normal(size=count)])
    weight = rng.lognormal(size=count)
    variance = rng.uniform(0.5, 2.0, count)

    def contrasts(evidence):
        return np.linalg.solve(evidence.information[1:, 1:], evidence.score[1:])

    units = [Scoring(matrix, np.full(2, 1 / FLAT), by_level, weight, unit) for unit in np.eye(count)]
    by_observation = np.array([contrasts(scoring.evidence) for scoring in units])
    sandwich = units[0].evidence_given(variance)
    assert contrasts(sandwich) == pytest.approx(by_observation[0], abs=1e-5)
    covariance = by_observation.T * variance @ by_observation
    assert np.linalg.inv(sandwich.information[1:, 1:]) == pytest.approx(covariance, rel=1e-4)
