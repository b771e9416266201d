"""Each likelihood, for steps and for slopes, against a sum over all positions with SciPy's densities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from statsmodels.datasets import nile

from benchmarks.reference.exact import Priors, mixture, normal_steps, sum_over_positions
from samplers import block, gibbs, sample
from samplers import reversible_jump as rj
from samplers.distributions import streams

CELLS = 6
MAX_JUMPS = 2
JUMP_CHANCE = np.array([0.3, 0.15, 0.3, 0.4, 0.2])
CHAINS = 64
MOST_ERRORS = 4.5  # standard errors, from the spread of the chains' means

NAN = np.nan
REALS = np.array([[-0.9, -0.2], [-0.6, NAN], [NAN, NAN], [1.3, 0.7], [3.5, 0.9], [0.2, 0.4]])
COUNTS = np.array([[0, 1], [0, NAN], [NAN, NAN], [6, 3], [2, 5], [1, 2]])
AMOUNTS = np.exp(REALS / 2)
WEIGHTS = np.array([1.0, 2.0, 1.0, 0.5, 1.0, 1.5])
TRIALS = np.array([4, 3, 2, 7, 5, 6])
LOG_NORMAL = rj.LogNormal(2.0, median=2.0, spread=0.5)


def normal(y, cell, level, variance):
    return stats.norm.logpdf(y, level, np.sqrt(variance / WEIGHTS[cell]))


def poisson(y, cell, level, _):
    return stats.poisson.logpmf(y, WEIGHTS[cell] * np.exp(level))


def binomial(y, cell, level, _):
    return stats.binom.logpmf(y, TRIALS[cell], special.expit(level))


def negative_binomial(y, cell, level, size):
    return stats.nbinom.logpmf(y, size, size / (size + np.exp(level)))


def exposed_negative_binomial(y, cell, level, size):
    return negative_binomial(y, cell, level + np.log(WEIGHTS[cell]), size)


def gamma(y, cell, level, shape):
    return stats.gamma.logpdf(y, shape * WEIGHTS[cell], scale=np.exp(level) / (shape * WEIGHTS[cell]))


def student(y, cell, level, precision):
    return stats.t.logpdf(y, 2, level, 1 / precision)


def own_student(y, level, precision=2.0):
    return jnp.log(precision) - 1.5 * jnp.log1p((precision * (y - level)) ** 2 / 2)


# The likelihood, its observations, SciPy's density, and the learned parameter. One that is known is 2.
CASES = {
    "normal": (rj.NormalLikelihood(REALS, variance=2 / WEIGHTS), REALS, normal, None),
    "normal, learned": (rj.NormalLikelihood(REALS, weights=WEIGHTS), REALS, normal, rj.Variance(1, 20.5, 1.5)),
    "poisson": (rj.PoissonLikelihood(COUNTS, WEIGHTS), COUNTS, poisson, None),
    "binomial": (rj.BinomialLikelihood(COUNTS, TRIALS), COUNTS, binomial, None),
    "negative binomial": (rj.NegativeBinomialLikelihood(COUNTS, size=2), COUNTS, negative_binomial, None),
    "negative binomial, learned": (rj.NegativeBinomialLikelihood(COUNTS), COUNTS, negative_binomial, LOG_NORMAL),
    "negative binomial, exposed": (
        rj.NegativeBinomialLikelihood(COUNTS, exposure=WEIGHTS, size=2),
        COUNTS,
        exposed_negative_binomial,
        None,
    ),
    "gamma": (rj.GammaLikelihood(AMOUNTS, shape=2, weights=WEIGHTS), AMOUNTS, gamma, None),
    "gamma, learned": (rj.GammaLikelihood(AMOUNTS, weights=WEIGHTS), AMOUNTS, gamma, LOG_NORMAL),
    "student": (rj.CellLikelihood(own_student, REALS), REALS, student, None),
    "student, learned": (rj.CellLikelihood(own_student, REALS), REALS, student, LOG_NORMAL),
}
QUICK = {("student", False)}


def exact_posterior(observed, density, noise, slopes):
    """The exact posterior, and the mean log of the learned parameter."""
    priors = Priors(
        log_jumps=lambda jumps: special.logit(JUMP_CHANCE)[np.array(jumps, int) - 1].sum(),
        log_first=lambda level: stats.norm.logpdf(level, 0.1, 0.8),
        log_next=lambda previous, level: -((level - previous) ** 2) / (2 * 0.64) - np.log(2 * np.pi * 0.64) / 2,
        log_intercept=(lambda height: stats.norm.logpdf(height, -0.3, 1.0)) if slopes else None,
    )
    grid = np.linspace(-7, 7, 71 if slopes else 141)

    def given(parameter):
        def log_cell(cell, level):
            return sum((density(y, cell, level, parameter) for y in observed[cell] if y == y), 0 * level)

        return sum_over_positions(log_cell, CELLS, MAX_JUMPS, priors, grid)

    if noise is None:
        return given(2.0), None
    logs = np.linspace(-1.5, 2.7, 19)
    if isinstance(noise, rj.Variance):
        log_prior = stats.invgamma.logpdf(np.exp(logs), noise.degrees / 2, scale=noise.degrees * noise.scale / 2) + logs
    else:
        log_prior = stats.norm.logpdf(logs, np.log(noise.median), noise.spread)
    parts = [given(parameter) for parameter in np.exp(logs)]
    return mixture(parts, log_prior), special.softmax(log_prior + [part.log_evidence for part in parts]) @ logs


def assert_within_error(by_chain, exact):
    error = by_chain.std(axis=0, ddof=1) / np.sqrt(len(by_chain))
    assert np.all(np.abs(by_chain.mean(axis=0) - exact) <= MOST_ERRORS * error)


def chances_by_chain(draws):
    chains = range(len(draws.grid))
    return np.array([rj.read_changes(jax.tree.map(lambda x, c=c: x[c], draws)).change_chance for c in chains])


@pytest.mark.parametrize(
    ("name", "slopes"),
    [
        pytest.param(name, slopes, marks=() if (name, slopes) in QUICK else pytest.mark.long)
        for name in CASES
        for slopes in (False, True)
    ],
)
def test_the_posterior_is_the_exact_sum_over_positions(name, slopes):
    likelihood, observed, density, noise = CASES[name]
    series = rj.Series(likelihood, rj.independent_jumps(JUMP_CHANCE, CELLS, MAX_JUMPS))
    levels = rj.RandomWalk(rj.Normal(0.1, 0.8**-2), rj.Variance(0.64))
    intercept = rj.Normal(-0.3, 1.0) if slopes else None
    start = rj.starting_curves(series, CHAINS, slopes=slopes, levels=levels, intercept=intercept, noise=noise)
    run = sample(rj.ChangePoints(4), start, series, warmup=100, draws=600)

    exact, log_noise = exact_posterior(observed, density, noise, slopes)
    assert not run.info.nan_ratios.any()
    assert_within_error(rj.read_changes(run.draws).values.mean(axis=1), exact.values)
    assert_within_error(chances_by_chain(run.draws), exact.change_chance)
    if noise is not None:
        assert_within_error(np.log(run.draws.noise.value).mean(axis=1), log_noise)


@pytest.mark.parametrize("name", [name for name in CASES if "student" not in name])
def test_a_built_in_log_likelihood_is_scipys(name):
    likelihood, observed, density, _ = CASES[name]
    values = np.linspace(-1, 1, CELLS)
    expected = np.nansum(density(observed, np.arange(CELLS)[:, None], values[:, None], 2.0), axis=1)
    assert jax.jit(lambda: likelihood.log_cells(values, 2.0))() == pytest.approx(expected, abs=1e-6)


def test_a_flat_list_of_observations_is_the_same_as_rows_by_cell():
    cell, column = np.nonzero(~np.isnan(REALS[::-1]))
    flat = rj.NormalLikelihood(REALS[::-1][cell, column], cell=CELLS - 1 - cell, cells=CELLS)
    by_cell = rj.NormalLikelihood(np.ma.masked_equal(np.nan_to_num(REALS, nan=-99), -99))
    values = np.linspace(-1, 1, CELLS)

    @jax.jit
    def summary(likelihood):
        return jnp.stack([likelihood.log_cells(values, 2.0), *likelihood.family(2.0)[:2]])

    assert summary(flat) == pytest.approx(np.asarray(summary(by_cell)))


def test_the_nile_falls_after_1898_in_any_unit():
    river = nile.load_pandas().data
    fits = [
        rj.find_changes(rj.NormalLikelihood(river.volume * unit + offset))
        for unit, offset in [(1.0, 0.0), (1e-9, 0.0), (1e8, 0.0), (1.0, 1e10)]
    ]
    for fit in fits:
        assert fit.converged
        assert river.year[fit.change_chance.argmax() - 1] == 1898
        assert fit.change_chance == pytest.approx(fits[0].change_chance, abs=0.05)
    assert fits[0].means.mean(axis=(0, 1))[[10, 60]] == pytest.approx([1098, 850], abs=25)  # the two periods' means


@pytest.mark.long
def test_the_niles_whole_posterior_is_the_exact_one():
    volume = nile.load_pandas().data.volume.to_numpy()
    positions = rj.learned_jumps(100, 12, a=1, b=30)
    series = rj.Series(rj.NormalLikelihood(volume, variance=125.0**2), positions)
    start = rj.starting_curves(series, CHAINS, levels=rj.IndependentNormal(900.0, 200.0**-2))
    run = sample(rj.ChangePoints(32), start, series)
    exact = normal_steps(volume, 125.0**2, positions.log_count, 900.0, 200.0**2)
    assert_within_error(rj.read_changes(run.draws).values.mean(axis=1), exact.values)
    assert_within_error(chances_by_chain(run.draws)[:, 25:31], exact.change_chance[25:31])


@pytest.mark.long
def test_data_that_another_block_changes_give_the_posterior_of_the_whole_sweep():
    """Observations of a latent series, whose two normal variances add up."""
    observed = REALS[[0, 1, 3, 4, 5], 0]
    positions = rj.learned_jumps(5, 4)

    class State(NamedTuple):
        curve: rj.Curve
        latent: jax.Array

    def draw_latent(key, latent, middle):
        return middle + 0.5 * streams.normal(key, latent.shape), {}

    def series_of(latent):
        return rj.Series(rj.NormalLikelihood(latent, variance=0.5), positions)

    sweep = gibbs(
        latent=block("latent", draw_latent, lambda state, observed: (state.curve.at_cells() + observed) / 2),
        curve=block("curve", rj.ChangePoints(4), lambda state, _: series_of(state.latent)),
    )
    curves = rj.starting_curves(series_of(observed), CHAINS, levels=rj.IndependentNormal(0.0, 0.25))
    run = sample(sweep, State(curves, np.zeros((CHAINS, 5))), observed)
    exact = normal_steps(observed, 1.0, positions.log_count, 0.0, 4.0)
    assert_within_error(rj.read_changes(run.draws.curve).values.mean(axis=1), exact.values)
    assert_within_error(chances_by_chain(run.draws.curve), exact.change_chance)
