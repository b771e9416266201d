"""The sizes of payments: for each group, the mean that was paid, and the family that fits best around it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.development.hazards import pick
from jaxreserve.model_parts.development.inputs import Event
from jaxreserve.models.antonio_plat.cells import Cells, Groups
from jaxreserve.models.antonio_plat.families import FAMILIES, Candidate, fit_families
from jaxreserve.models.antonio_plat.growth import Growth
from jaxreserve.models.antonio_plat.quantiles import LARGEST_SCORE, SCORE_STEP, SCORES, limited_means

LIMIT_ROUNDS = 30  # of raising a mean that limits have cut
_TINY = 1e-300  # keeps a chance above zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuantileRule:
    """The part of the size model that is the same in every draw, inside the compiled simulator.

    Attributes:
        cells: Finds a payment's cell.
        log_quantiles: The log of a payment over its mean, at each of ``SCORES``.
    """

    cells: Cells
    log_quantiles: Float[Tensor, "cells scores"]

    def draw(
        self, parameters: Float[Array, "draws cells"], event: Event, uniform: Float[Array, "lanes"]
    ) -> Float[Array, "lanes"]:
        """Draw the size of each lane's payment.

        Args:
            parameters: The log of the mean payment.
            event: Each lane's draw, claim, history, wait and kind, and any floor that the amount must exceed.
            uniform: A random number for each lane, which is taken as the chance of a larger payment.

        Returns:
            The amounts, in the development's unit of money.
        """
        cell = self.cells.of_event(event)
        log_mean = pick(parameters.ravel(), event.draw * parameters.shape[1] + cell)
        if event.floor is not None:
            log_floor = jnp.log(event.floor + _TINY) - log_mean
            floor_score = jax.vmap(jnp.interp, (0, 0, None))(log_floor, pick(self.log_quantiles, cell), SCORES)
            uniform = uniform * ndtr(-floor_score)

        place = (LARGEST_SCORE - ndtri(uniform)) / SCORE_STEP
        node = jnp.clip(place, 0, len(SCORES) - 2).astype(jnp.int32)
        below = pick(self.log_quantiles.ravel(), cell * len(SCORES) + node)
        above = pick(self.log_quantiles.ravel(), cell * len(SCORES) + node + 1)
        return jnp.exp(log_mean + below + (place - node) * (above - below))


class _Members(NamedTuple):
    """The payments of one group."""

    amount: Floats
    claim: Ints
    room: Floats
    growth: Floats  # what age multiplies each one's mean by, with an average of 1

    def means(self, log_quantiles: Floats) -> Floats:
        """Each payment's mean within its claim's limit, if the group has these quantiles."""
        return self.growth * limited_means(log_quantiles, self.room / self.growth)

    def log_mean(self, shape: Floats) -> float:
        """The log of the mean at which the payments, once cut to their limits, would add up to what was paid."""
        log_mean = np.log(self.amount.mean())
        if np.isfinite(self.room).any():
            for _ in range(LIMIT_ROUNDS):
                log_mean += np.log(self.amount.sum() / self.means(shape + log_mean).sum())
        return float(log_mean)

    def relative_error(self) -> float:
        """The standard error of their mean, over that mean. It allows for a claim's payments being alike."""
        by_claim = np.bincount(self.claim, self.amount / self.amount.mean() - self.growth)
        # One further payment, that is out by as much as the mean, keeps a lone payment from seeming exact.
        return float(np.sqrt(by_claim @ by_claim + 1) / len(self.amount))


def _compared(name: str, count: int, candidates: list[Candidate], chosen: Candidate) -> pd.DataFrame:
    """A group's rows of the table of families."""
    table = pd.DataFrame(candidates)
    table.insert(0, "group", name)
    table.insert(2, "amounts", count)
    return table.assign(chosen=table["family"] == chosen.family)


def _less_group_average(groups: Groups, by_cell: Floats) -> Floats:
    """Take from each cell's value the log of the mean exponential of the values of its group's payments."""
    average = np.bincount(groups.group, np.exp(by_cell)[groups.cell]) / np.bincount(groups.group)
    return by_cell - np.log(average)[groups.of_cell]


class Payments:
    """The fitted sizes of payments, as the simulator takes them.

    Attributes:
        rule: What the compiled simulator needs, whatever the draw.
        fitted: The mean of each of the book's payments, at the estimates.
        families: Every family that was tried on each group.
    """

    def __init__(
        self,
        groups: Groups,
        growth: Growth,
        families: Sequence[str],
        money: float,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        """Fit each group, and draw its mean around the estimate.

        Args:
            groups: The book's payments.
            growth: How they grow with age, within a group.
            families: The names of those to choose from.
            money: The development's unit, in the book's money.
            draws: The number of draws of the parameters.
            rng: Their source.
        """
        log_growth = _less_group_average(groups, growth.power * growth.log_age)
        shapes = np.zeros((len(groups.names), len(SCORES)))
        log_mean = np.zeros(len(groups.names))
        error = np.zeros(len(groups.names))
        self.fitted = np.zeros(len(groups.amount))
        tables = []
        for group, name in enumerate(groups.names):
            rows = np.flatnonzero(groups.group == group)
            members = _Members(
                amount=groups.amount[rows],
                claim=groups.claim[rows],
                room=groups.room[rows],
                growth=np.exp(log_growth[groups.cell[rows]]),
            )
            candidates = fit_families(members.amount / members.growth * money, families)
            chosen = max(candidates, key=lambda candidate: candidate.log_likelihood)
            shapes[group] = FAMILIES[chosen.family].log_quantile(SCORES, chosen.spread)
            log_mean[group] = members.log_mean(shapes[group])
            error[group] = members.relative_error()
            self.fitted[rows] = members.means(shapes[group] + log_mean[group])
            tables.append(_compared(name, len(rows), candidates, chosen))

        self.rule = QuantileRule(groups.cells, shapes[groups.of_cell])
        self.families = pd.concat(tables, ignore_index=True)

        self._group_of_cell = groups.of_cell
        self._errors = error * rng.standard_normal((draws, len(error)))
        self._power_errors = growth.error * rng.standard_normal(draws)
        self._log_age = _less_group_average(groups, growth.log_age)
        variance = error[groups.of_cell] ** 2 + (growth.error * self._log_age) ** 2
        self._log_median = log_mean[groups.of_cell] + log_growth - variance / 2  # so doubt alone raises no mean

    def parameters(self, numbers: Ints, out_of: int) -> Floats:
        """Pick the log means, as (draws, cells), for these draws of a simulation that has ``out_of`` in all."""
        picked = numbers * len(self._errors) // out_of
        of_level = self._errors[picked][:, self._group_of_cell]
        of_growth = np.outer(self._power_errors[picked], self._log_age)
        return self._log_median + of_level + of_growth
