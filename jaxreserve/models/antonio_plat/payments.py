"""Log-normal payments, by coverage and development period. A *cell* is ``coverage * PERIODS + period``."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int

from jaxreserve.arrays import Bools, Floats, Ints, Tensor
from jaxreserve.model_parts.development.hazards import columns, entry, pick
from jaxreserve.model_parts.development.history import History
from jaxreserve.model_parts.development.inputs import Event
from jaxreserve.model_parts.development.spells import Development
from jaxreserve.models.antonio_plat.pooling import pool
from jaxreserve.portfolio.covariates import Coverages
from jaxreserve.reserve.reducers import by_claim

PERIODS = 16  # of development; the last has no end
FEWEST_PAYMENTS = 50  # in a coverage or a period, or it is pooled
MOST_STANDARD_ERRORS = 3  # at which the estimates' normal approximation is cut: uncut, a payment would have no mean
MOST_OVERSTATED = 2.0  # a fitted mean over the mean paid. Chance hardly takes 50 log-normal payments so far apart.
LEAST_SD = 1e-9  # of log payments, for a group whose payments are all equal


def _period(history: History, wait: Tensor, days_per_tick: float, period_days: float) -> Tensor:
    """The development period, counted from the occurrence, in which each wait ends."""
    days = history.days_since_occurrence(history.start + wait, days_per_tick)
    return (days / period_days).clip(0, PERIODS - 1).astype(np.int32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogNormalRule:
    """The part of the size model that is the same in every draw, inside the compiled simulator.

    Attributes:
        coverage: The coverage whose sizes the claim's payments have.
        days_per_tick: The length of a tick of the book's clock.
        period_days: The length of a development period.
    """

    coverage: Int[Tensor, "claims"]
    days_per_tick: np.float64
    period_days: np.float64

    def draw(
        self, parameters: Float[Array, "draws cells 2"], event: Event, uniform: Float[Array, "lanes"]
    ) -> Float[Array, "lanes"]:
        """Draw the size of each lane's payment.

        Args:
            parameters: The mean and standard deviation of a log payment.
            event: Each lane's draw, claim, history and wait, and any floor that the amount must exceed.
            uniform: A random number for each lane, which is taken as the chance of a larger payment.

        Returns:
            The amounts, in the development's unit of money.
        """
        period = _period(event.history, event.wait, self.days_per_tick, self.period_days)
        cell = pick(self.coverage, event.claim) * PERIODS + period
        mean, sd = columns(entry(parameters, event.draw, cell))
        if event.floor is not None:
            chance_above_floor = ndtr((mean - jnp.log(event.floor)) / sd)
            uniform = jnp.maximum(uniform * chance_above_floor, 1e-300)
        return jnp.exp(mean - sd * ndtri(uniform))


class _LogNormals(NamedTuple):
    """The estimates for each group of payments."""

    count: Ints  # type: ignore[assignment]  # it hides the tuple's method
    mean: Floats  # of the logarithm, as the next is
    sd: Floats
    by_moments: Bools


def _estimate(amount: Floats, group: Ints, groups: int) -> _LogNormals:
    """Fit each group by likelihood or, where that overstates its mean by far, by the amounts' mean and variance.

    A log-normal is symmetric in logs, so it answers payments far below the usual size with others as far above it.
    """
    logs = np.log(amount)
    count = np.maximum(np.bincount(group, minlength=groups), 1)
    mean = np.bincount(group, logs, groups) / count
    squares = np.bincount(group, (logs - mean[group]) ** 2, groups)
    variance = squares / count

    is_used = np.bincount(group, minlength=groups) > 0
    log_mean_paid = np.log(np.where(is_used, np.bincount(group, amount, groups) / count, 1.0))
    log_mean_square = np.log(np.where(is_used, np.bincount(group, amount**2, groups) / count, 1.0))
    by_moments = mean + variance / 2 > log_mean_paid + np.log(MOST_OVERSTATED)
    variance = np.where(by_moments, log_mean_square - 2 * log_mean_paid, variance)
    mean = np.where(by_moments, log_mean_paid - variance / 2, mean)
    return _LogNormals(count=count, mean=mean, sd=np.sqrt(variance) + LEAST_SD, by_moments=by_moments)


def _draw_parameters(estimates: _LogNormals, draws: int, rng: np.random.Generator) -> Floats:
    """(draws, groups, 2): the mean and standard deviation of each group's log payments, with estimation error."""
    count, mean, sd, _ = estimates
    noise = rng.standard_normal((2, draws, len(count)))
    mean_noise, sd_noise = np.clip(noise, -MOST_STANDARD_ERRORS, MOST_STANDARD_ERRORS)
    means = mean + mean_noise * sd / np.sqrt(count)
    sds = sd * np.exp(sd_noise / np.sqrt(2 * count))
    return np.stack([means, sds], axis=-1)


class LogNormalPayments:
    """The fitted sizes of payments, as the simulator takes them.

    Attributes:
        rule: What the compiled simulator needs, whatever the draw.
        warnings: Sentences for the user.
    """

    def __init__(
        self, development: Development, split: Coverages, period_days: float, draws: int, rng: np.random.Generator
    ) -> None:
        """Estimate each cell's log-normal, and draw parameters around the estimates.

        Args:
            development: The book as spells between events.
            split: The claims' coverages. They are told apart only where each claim has one.
            period_days: The length of a development period.
            draws: The number of draws of the parameters.
            rng: Their source.
        """
        spells = development.spells.where(development.spells.amount > 0)
        days_per_tick = development.clock.days_per_tick

        # Coverages with few payments join the commonest.
        coverage = split.lead if split.one_per_claim else np.zeros_like(split.lead)
        by_coverage = np.bincount(coverage[spells.claim], minlength=coverage.max() + 1)
        coverage = np.where(by_coverage[coverage] >= FEWEST_PAYMENTS, coverage, by_coverage.argmax()).astype(np.int32)
        self.rule = LogNormalRule(by_claim(coverage), np.float64(days_per_tick), np.float64(period_days))

        # Within a coverage, periods with few payments join their neighbours.
        period = _period(spells.history, spells.wait, days_per_tick, period_days)
        cell = coverage[spells.claim] * PERIODS + period
        cells = len(by_coverage) * PERIODS
        by_period = np.bincount(cell, minlength=cells).reshape(-1, PERIODS)
        groups = [number * PERIODS + pool(counts, FEWEST_PAYMENTS) for number, counts in enumerate(by_period)]
        group_of_cell = np.concatenate(groups)

        estimates = _estimate(spells.amount, group_of_cell[cell], cells)
        self._draws = _draw_parameters(estimates, draws, rng)[:, group_of_cell]
        self.warnings = []
        if estimates.by_moments.any():
            share = estimates.count[estimates.by_moments].sum() / len(cell)
            self.warnings.append(
                f"Tiny and large payments mix, so the log-normals of {share:.0%} of payments are fitted to their mean "
                "and variance. By likelihood they would have over twice the mean that was paid."
            )

    def parameters(self, numbers: Ints, out_of: int) -> Floats:
        """Pick the parameters, as (draws, cells, 2), for these draws of a simulation that has ``out_of`` in all."""
        return self._draws[numbers * len(self._draws) // out_of]
