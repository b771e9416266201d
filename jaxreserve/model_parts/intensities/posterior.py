"""Draws of a product of step functions: what is kept, what is diagnosed, and the run that gets them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.intensities.components import Components, starting_point
from jaxreserve.records import stored_as
from samplers import Samples, sample, stack
from samplers.kernel import Kernel
from samplers.reversible_jump.product import Product, ProductData, log_tables

FEW_ROWS = 1000  # on smaller tables a step is mostly overhead, and chains run faster together than on a core each
MONITORED_SHARES = (0.5, 0.1, 0.9)  # of a function's events: the points at which it is diagnosed, the typical first
_MONITORED_LEVELS = 3  # of a category: the commonest


@stored_as("step function draws")
class Draws(NamedTuple):
    """The posterior of a product. Arrays lead with (chains, draws) as sampled, and with (draws,) once picked.

    Attributes:
        intercept: Each component's overall log level.
        tables: The log level of each step function in every cell, with the first axis in slot 0.
        effects: The log effect of each category's levels.
        log_likelihood: That of the observations.
    """

    intercept: Float[Tensor, "... strata risks"]
    tables: Float[Tensor, "... slots strata risks cells"]
    effects: Float[Tensor, "... categories strata risks levels"]
    log_likelihood: Float[Tensor, "..."]

    def pick(self, numbers: Ints, out_of: int) -> "Draws":
        """Take draws ``numbers`` of ``out_of``, spread evenly along the chains, in double precision."""
        chains, length = self.log_likelihood.shape
        chain, draw = np.divmod(numbers * chains * length // out_of, length)
        return Draws(*(array[chain, draw].astype(float) for array in self))

    @property
    def first_axis(self) -> Floats:
        """The picked intensities by (draws, strata, risks, cells) of the first axis, where other factors are 1."""
        return np.exp(self.tables[:, 0] + self.intercept[..., None])

    def multipliers(self, stratum: int, places: list[Ints], count: int) -> Floats:
        """Multiply together the picked draws of all but the first axis.

        Args:
            stratum: The stratum whose functions to take.
            places: Some points' places on every factor, and then on every category.
            count: The number of points.

        Returns:
            Shape (draws, risks, count).
        """
        draws, _, risks = self.intercept.shape
        of_factors = self.tables[:, 1:, stratum].swapaxes(0, 1)
        of_categories = self.effects[:, :, stratum].swapaxes(0, 1)
        log_multiplier = np.zeros((draws, risks, count))
        for table, place in zip([*of_factors, *of_categories], places, strict=True):
            log_multiplier += np.take(table, place, axis=-1)
        return np.exp(log_multiplier)


def record_product(state: Product, data: ProductData) -> Draws:
    """Take from a chain's state what is kept as a draw, with the large tables in single precision."""
    tables = log_tables(state.factors.function, data.events.shape[-1])
    return Draws(
        intercept=state.intercept,
        tables=tables.astype(jnp.float32),
        effects=state.effects.value.astype(jnp.float32),
        log_likelihood=state.log_likelihood,
    )


def _monitored_cells(events: Tensor) -> list[int]:
    """Choose the cells at fixed quantiles of a function's events, with the typical one first."""
    cells = np.searchsorted(np.cumsum(events), np.array(MONITORED_SHARES) * events.sum())
    return list(dict.fromkeys(cells.tolist()))


def _monitored_levels(events: Tensor) -> list[int]:
    """Choose a category's commonest levels among those that have events, with the typical one first."""
    count = min(_MONITORED_LEVELS, np.count_nonzero(events))
    return np.argsort(-events, kind="stable")[:count].tolist()


def _monitored(components: Components, draws: Draws) -> Floats:
    """Diagnose the log-likelihood, and each log intensity at fixed points of one factor and typical ones of the rest.

    These are identified, which a factor alone is only by convention.
    """
    data = components.data
    monitored = [draws.log_likelihood]
    for stratum, risk in zip(*np.nonzero(data.events[0].sum(axis=-1)), strict=True):
        log_levels = []
        for slot, events in enumerate(data.events[:, stratum, risk]):
            log_levels.append(draws.tables[:, :, slot, stratum, risk, _monitored_cells(events)].astype(float))
        for slot, events in enumerate(data.category_events[:, stratum, risk]):
            log_levels.append(draws.effects[:, :, slot, stratum, risk, _monitored_levels(events)].astype(float))
        typical = draws.intercept[:, :, stratum, risk] + sum(levels[..., 0] for levels in log_levels)
        monitored.append(typical)
        for levels in log_levels:
            monitored += [typical + levels[..., point] - levels[..., 0] for point in range(1, levels.shape[-1])]
    return np.stack(monitored, axis=-1)


@dataclass(frozen=True)
class Block:
    """A part of a model whose posterior is independent of the rest, so that it has separate chains.

    Attributes:
        name: Its name in messages.
        components: Its tabulated observations and its settings.
        kernel: One sweep of its sampler.
        data: The pytree that the kernel and ``record`` take.
        record: Takes from a state what is kept.
    """

    name: str
    components: Components
    kernel: Kernel
    data: object
    record: Callable[[Product, Any], Draws]

    def sample(self, seed: tuple[int, ...], progress: bool) -> Samples:
        """Run the chains until they agree, or for the most steps that the settings allow.

        Args:
            seed: The words of the block's random stream.
            progress: Whether to show the chains' progress.
        """
        components = self.components
        settings = components.settings
        rng = np.random.default_rng(seed)
        starts = [starting_point(components, rng) for _ in range(settings.chains)]
        is_small = components.data.rows.size < FEW_ROWS
        return sample(
            self.kernel,
            stack(starts),
            self.data,
            seed=seed,
            warmup=settings.warmup,
            draws=settings.samples,
            record=self.record,
            monitor=partial(_monitored, components),
            max_steps=settings.max_steps,
            threads=1 if is_small else None,
            progress=f"Sampling {self.name}" if progress else None,
            stream=0,  # or the random numbers would depend on the starts, and so on the units
            warn=False,  # the fit words its own warnings
        )
