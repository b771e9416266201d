"""The engine's posteriors, written again in NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def changepoints(events: Any, jump_chance: float, first_sd: float, step_sd: float) -> None:
    """A jump indicator and a step at every edge. A step without its jump has no effect."""
    first = numpyro.sample("first", dist.Normal(0.0, first_sd))
    with numpyro.plate("edges", len(events) - 1):
        jump = numpyro.sample("jump", dist.Bernoulli(jump_chance))
        step = numpyro.sample("step", dist.Normal(0.0, step_sd))
    rate = jnp.exp(first + jnp.cumsum(jnp.append(0.0, jump * step)))
    numpyro.sample("events", dist.Poisson(rate), obs=events)


def _variance(name: str, degrees: int, scale: float) -> Any:
    return numpyro.sample(name, dist.InverseGamma(degrees / 2, degrees * scale / 2))


def _walk(name: str, segment_of_cell: Any, degrees: int, scale: float) -> Any:
    steps = numpyro.sample(name, dist.Normal().expand([int(segment_of_cell.max())]))
    levels = jnp.cumsum(jnp.append(0.0, steps)) * jnp.sqrt(_variance(f"{name}_variance", degrees, scale))
    return levels[segment_of_cell]


def fixed_jump_product(
    clock_segment: Any,
    band_segment: Any,
    at_risk: Any,
    events: Any,
    intercept: tuple[float, float],
    degrees: int,
    scale: float,
) -> None:
    """Discrete-time survival, with a hazard of clock x band x category. Data are (bands, categories, ticks)."""
    clock, band = _walk("clock", clock_segment, degrees, scale), _walk("band", band_segment, degrees, scale)
    effect = numpyro.sample("effect", dist.Normal().expand([at_risk.shape[1]]))
    effect *= jnp.sqrt(_variance("effect_variance", degrees, scale))
    log_rate = numpyro.sample("intercept", dist.Normal(*intercept)) + band[:, None, None] + effect[:, None] + clock
    numpyro.deterministic("log_rate", log_rate)
    numpyro.sample("events", dist.Binomial(at_risk, -jnp.expm1(-jnp.exp(log_rate))), obs=events)


def truncated_reports(
    reports: Any,
    rate: tuple[float, float],
    hazard: tuple[float, float],
    last_cell: int,
    degrees: int,
    scales: tuple[float, float],
) -> None:
    """Counts by tick of occurrence and delay, seen only up to the last tick. Both functions jump at every edge.

    NUTS diverges on the ridge between the two in their own coordinates, so it samples the reports expected in
    each cell of delay, and the share that comes later.
    """
    ticks = len(reports)
    free = dist.ImproperUniform(dist.constraints.real_vector, (), (last_cell + 2,))
    point = numpyro.sample("point", free)

    def log_levels(point: Any) -> Any:
        """The first rate and the hazards, from log counts: in single ticks, the rest of the window, and later."""
        remaining = jnp.log(jnp.cumsum(jnp.exp(point)[::-1])[::-1])
        widths = np.append(np.ones(last_cell), ticks - last_cell)
        return jnp.append(remaining[0], jnp.log(-jnp.diff(remaining) / widths))

    levels = log_levels(point)
    steps = dist.Normal(0, jnp.sqrt(_variance("delay_variance", degrees, scales[1]))).log_prob(jnp.diff(levels[1:]))
    first = dist.Normal(*rate).log_prob(levels[0]) + dist.Normal(*hazard).log_prob(levels[1])
    numpyro.factor("prior", first + steps.sum() + jnp.linalg.slogdet(jax.jacfwd(log_levels)(point))[1])

    occurring = jnp.exp(levels[0] + _walk("calendar", np.arange(ticks), degrees, scales[0]))
    by_tick = jnp.exp(levels[1:])[np.minimum(np.arange(ticks), last_cell)]
    expected = occurring[:, None] * jnp.exp(by_tick - jnp.cumsum(by_tick)) * -jnp.expm1(-by_tick)
    seen = np.arange(ticks)[:, None] + np.arange(ticks) < ticks
    numpyro.deterministic("unreported", occurring.sum() - jnp.sum(expected * seen))
    numpyro.sample("reports", dist.Poisson(expected).mask(seen), obs=reports)
