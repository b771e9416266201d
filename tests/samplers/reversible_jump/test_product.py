"""Products of step functions, against NumPyro, NumPy and draws from their own prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

from benchmarks.reference.numpyro_models import fixed_jump_product
from samplers import diagnose, sample, stack
from samplers.distributions import streams
from samplers.reversible_jump import (
    IndependentGamma,
    Intensity,
    Normal,
    RandomWalk,
    ReversibleJump,
    Variance,
    learned_jumps,
    product,
    step_function,
)
from samplers.reversible_jump.effects import Effects
from samplers.reversible_jump.product import Intervals, Product, ProductData, UpdateProduct, impute_event_times
from samplers.reversible_jump.rows import collapse

WIDTH, LEVELS, DEGREES, SCALE, INTERCEPT = 6, 3, 8, 0.2, (-0.7, 0.6)
BAND, CATEGORY = (index.ravel() for index in np.indices((WIDTH, LEVELS)))
ROWS, ROW = collapse(np.zeros(len(BAND), int), [BAND], [CATEGORY], WIDTH, LEVELS)


def one_component(tree):
    return jax.tree.map(lambda x: np.asarray(x)[:, None, None], tree)


def state_of(intercept, intensities, effects, spread):
    effects = one_component(stack([Effects(effects, Variance(spread, DEGREES, SCALE))]))
    return Product(np.full((1, 1), intercept), one_component(stack(intensities)), effects, np.zeros(()))


def walk(levels, jumps, variance=SCALE):
    prior = RandomWalk(Normal(), Variance(variance, DEGREES, SCALE))
    return Intensity(step_function(WIDTH, WIDTH - 1, levels, jumps), prior)


def data_of(at_risk, events):
    """From counts by (band, category, tick)."""
    exposure = np.zeros((ROWS.size, WIDTH))
    exposure[ROW] = (at_risk - events).reshape(-1, WIDTH)
    return ProductData(
        ROWS,
        exposure.reshape(-1, ROWS.tile, WIDTH),
        one_component(np.array([events.sum((0, 1)), events.sum((1, 2))], float)),
        one_component(events.sum((0, 2))[None] * 1.0),
        np.ones((1, 1)),
        Normal(np.full((1, 1), INTERCEPT[0]), np.full((1, 1), INTERCEPT[1] ** -2)),
        one_component(stack([learned_jumps(WIDTH, WIDTH - 1)] * 2)),
        np.array([4, 4]),
    )


def lanes_of(events, room):
    group, tick = np.divmod(np.repeat(np.arange(events.size), events.ravel()), WIDTH)
    return Intervals(*(np.pad(x, (0, room - len(tick))) for x in (ROW[group], tick, np.ones(len(tick)))))


def log_rates(state):
    clock, band = product.log_tables(state.factors.function, WIDTH)[:, 0, 0]
    return state.intercept[0, 0] + band[:, None, None] + state.effects.value[0, 0, 0][:, None] + clock


def sweep_with(update):
    def sweep(key, state, data):
        first, second = streams.split(key)
        return update(second, state, impute_event_times(first, state, *data))

    return sweep


@pytest.mark.slow
def test_a_fixed_jump_posterior_matches_numpyro():
    rng = np.random.default_rng(0)
    at_risk = rng.integers(0, 12, (WIDTH, LEVELS, WIDTH))
    events = rng.binomial(at_risk, np.linspace(0.15, 0.85, WIDTH) * np.linspace(1, 0.5, WIDTH)[:, None, None])
    clock_jumps, band_jumps = [1, 2, 4], [3, 5]

    start = stack(
        [
            state_of(c / 4, [walk(0.0, clock_jumps), walk(0.0, band_jumps)], np.zeros(LEVELS), SCALE)
            for c in range(-4, 4)
        ]
    )
    data = (data_of(at_risk, events), lanes_of(events, events.sum()))
    kernel = sweep_with(UpdateProduct(ReversibleJump(0)))
    ours = sample(kernel, start, data, draws=1500, record=lambda state, data: log_rates(state)).draws

    segments = [np.searchsorted(jumps, np.arange(WIDTH), "right") for jumps in (clock_jumps, band_jumps)]
    mcmc = MCMC(NUTS(fixed_jump_product, target_accept_prob=0.9), num_warmup=500, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0), *segments, at_risk, events, INTERCEPT, DEGREES, SCALE)
    theirs = np.asarray(mcmc.get_samples(True)["log_rate"])

    error = np.sqrt(sum(x.var((0, 1)) / diagnose(x).ess for x in (ours, theirs)))
    assert np.all(np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) < 4 * error)
    assert ours.std((0, 1)) == pytest.approx(theirs.std((0, 1)), rel=0.05)


def joint_draw(rng, gamma):
    intensities = []
    for _ in range(2):
        jumps = 1 + np.flatnonzero(rng.random(WIDTH - 1) < rng.beta(1, 2))
        variance = DEGREES * SCALE / rng.chisquare(DEGREES)
        intensity = walk(np.cumsum([0, *rng.normal(0, np.sqrt(variance), len(jumps))]), jumps, variance)
        if gamma:
            levels = np.log(rng.gamma(5.0, 0.2, len(jumps) + 1))
            intensity = Intensity(step_function(WIDTH, WIDTH - 1, levels, jumps), IndependentGamma(5.0, 5.0))
        intensities.append(intensity)
    spread = DEGREES * SCALE / rng.chisquare(DEGREES)
    state = state_of(rng.normal(*INTERCEPT), intensities, rng.normal(0, np.sqrt(spread), LEVELS), spread)
    clock, band = (
        i.function.log_level[np.searchsorted(i.function.edges[1:], np.arange(WIDTH), "right")] for i in intensities
    )
    rate = np.exp(state.intercept[0, 0] + band[:, None, None] + state.effects.value[0, 0, 0][:, None] + clock)
    return state, (rng.random(rate.shape) < -np.expm1(-rate)).astype(int)


@pytest.mark.parametrize(("gamma", "broken"), [(False, False), (True, False), (False, True)])
@pytest.mark.slow
def test_the_sweep_is_invariant_unless_event_times_are_not_imputed(gamma, broken, monkeypatch):
    if broken:
        monkeypatch.setattr(product, "sum_of_event_times", lambda uniform, rate, count: count)
    rng, sweep = np.random.default_rng(3), sweep_with(UpdateProduct(ReversibleJump(4)))
    states, events = stack([joint_draw(rng, gamma) for _ in range(3000)])
    data = stack([(data_of(np.ones_like(e), e), lanes_of(e, e.size)) for e in events[:1500]])

    def chain(key, state, data):
        return jax.lax.fori_loop(0, 15, lambda n, s: sweep(streams.fold_in(key, n), s, data)[0], state)

    @jax.jit
    @jax.vmap
    def statistics(state, events):
        rate = jnp.exp(log_rates(state))
        fit = jnp.sum(jnp.where(events, jnp.log(-jnp.expm1(-rate)), -rate))
        bias = jnp.sum(events + jnp.expm1(-rate))
        jumps = state.factors.function.n_jumps.ravel()
        return jnp.array([fit, bias, rate[0, 0, 0], rate[3, 1, 5], state.intercept[0, 0], *jumps])

    start, fresh = (jax.tree.map(lambda x, part=part: x[part], states) for part in (slice(1500), slice(1500, None)))
    after = jax.jit(jax.vmap(chain))(streams.split(jax.random.key(0), 1500), start, data)
    assert np.mean(after.factors.function.n_jumps != start.factors.function.n_jumps) > 0.4
    pairs = zip(statistics(after, events[:1500]).T, statistics(fresh, events[1500:]).T, strict=True)
    assert (7 * min(stats.ks_2samp(a, b, method="asymp").pvalue for a, b in pairs) < 1e-3) == broken


def test_the_compiled_likelihood_equals_numpys_at_full_size():
    """Several strata and risks, and enough rows to meet the compiler's large-array paths."""
    rng, count, strata, risks, width, factors = np.random.default_rng(4), 60_000, 3, 3, 12, 4
    stratum, cells = rng.integers(strata, size=count), rng.integers(width, size=(factors + 1, count))
    risk, amount = rng.integers(risks, size=count), rng.exponential(size=count)
    rows, row = collapse(stratum, list(cells[1:]), [], width, 1)
    exposure, events = np.zeros((rows.size, width)), np.zeros((factors + 1, strata, risks, width))
    np.add.at(exposure, (row, cells[0]), amount)
    np.add.at(events, (np.arange(factors + 1)[:, None], stratum, risk, cells), 1)

    def everywhere(tree, shape=events.shape[:3]):
        return jax.tree.map(lambda x: np.broadcast_to(x, (*shape, *np.shape(x))), tree)

    flat = Intensity(step_function(width, width - 1, 0.0, [3, 7]), RandomWalk(Normal(), Variance(0.1)))
    no_effects = everywhere(Effects(np.zeros(1), Variance(1.0)), (0, strata, risks))
    state = Product(np.zeros((strata, risks)), everywhere(flat), no_effects, np.zeros(()))
    prior, positions = (everywhere(Normal(0.0, 1.0), (strata, risks)), everywhere(learned_jumps(width, width - 1)))
    tiles = exposure.reshape(-1, rows.tile, width)
    data = ProductData(rows, tiles, events, no_effects.value, np.ones((strata, risks)), prior, positions, np.full(5, 4))
    assert rows.size > 16_385

    run = sample(UpdateProduct(), stack([state] * 4), data, warmup=0, draws=2, chunk=2)
    for chain in range(4):
        end = jax.tree.map(lambda x, chain=chain: x[chain], run.state)
        function = end.factors.function
        segment = (function.edges[..., None, 1:] <= np.arange(width)[:, None]).sum(-1)
        tables = np.take_along_axis(function.log_level, segment, -1)
        log_rate = end.intercept[stratum] + sum(tables[f, stratum, :, cells[f]] for f in range(factors + 1))
        expected = log_rate[np.arange(count), risk].sum() - amount @ np.exp(log_rate).sum(axis=1)
        assert end.log_likelihood == pytest.approx(expected, rel=1e-10)
