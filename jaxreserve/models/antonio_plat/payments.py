"""Log-normal payments, by coverage and development period."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.development.hazards import columns, entry, pick
from jaxreserve.model_parts.development.lanes import Event
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.models.antonio_plat.pooling import pool
from jaxreserve.portfolio.covariates import Coverages
from jaxreserve.reserve.reducers import by_claim

PERIODS = 16  # the last has no end
FEWEST_PAYMENTS = 50


def _period(history: Any, wait: Any, days_per_tick: Any, period_days: Any) -> Any:
    days = history.days_since_occurrence(history.start + wait, days_per_tick)
    return (days / period_days).clip(0, PERIODS - 1).astype(np.int32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogNormalRule:
    coverage: Any  # by claim
    days_per_tick: Any
    period_days: Any

    def draw(self, parameters: Array, event: Event, uniform: Array) -> Array:
        period = _period(event.history, event.wait, self.days_per_tick, self.period_days)
        mean, sd = columns(entry(parameters, event.draw, pick(self.coverage, event.claim) * PERIODS + period))
        if event.floor is not None:
            uniform = jnp.maximum(uniform * ndtr((mean - jnp.log(event.floor)) / sd), 1e-300)
        return jnp.exp(mean - sd * ndtri(uniform))


class LogNormalPayments:
    def __init__(
        self, development: Development, split: Coverages, period_days: float, draws: int, rng: np.random.Generator
    ) -> None:
        spells, days = development.spells.where(development.spells.amount > 0), development.clock.days_per_tick
        coverage = split.lead * split.one_per_claim
        # Coverages with few payments join the commonest.
        counts = np.bincount(coverage[spells.claim], minlength=coverage.max() + 1)
        coverage = np.where(counts[coverage] >= FEWEST_PAYMENTS, coverage, counts.argmax()).astype(np.int32)
        self.rule = LogNormalRule(by_claim(coverage), np.float64(days), np.float64(period_days))

        cell = coverage[spells.claim] * PERIODS + _period(spells.history, spells.wait, days, period_days)
        by_period = np.bincount(cell, minlength=len(counts) * PERIODS).reshape(-1, PERIODS)
        group = np.concatenate([number * PERIODS + pool(own, FEWEST_PAYMENTS) for number, own in enumerate(by_period)])
        logs, size = np.log(spells.amount), np.maximum(np.bincount(group[cell], minlength=len(group)), 1)
        mean = np.bincount(group[cell], logs, len(group)) / size
        sd = np.sqrt(np.bincount(group[cell], (logs - mean[group[cell]]) ** 2, len(group)) / size) + 1e-9
        # The estimates' normal approximation, cut at three standard errors: uncut, a payment would have no mean.
        noise = np.clip(rng.standard_normal((2, draws, len(group))), -3, 3)
        self.draws = np.stack([mean + noise[0] * sd / np.sqrt(size), sd * np.exp(noise[1] / np.sqrt(2 * size))], -1)[
            :, group
        ]

    def parameters(self, numbers: NDArray[np.integer], out_of: int) -> Floats:
        return self.draws[numbers * len(self.draws) // out_of]
