"""Draws of a product of step functions: what is kept, what is diagnosed, and the run that gets them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.intensities.components import Components, starting_point
from jaxreserve.records import stored_as
from samplers import Samples, sample, stack
from samplers.kernel import Kernel
from samplers.reversible_jump.product import Product, ProductData, log_tables

FEW_ROWS = 1000
MONITORED_SHARES = (0.1, 0.5, 0.9)  # of a function's events: the fixed points at which it is diagnosed


@stored_as("step function draws")
class Draws(NamedTuple):
    """Arrays lead with (chains, draws) as sampled, and with (draws,) once picked."""

    intercept: Any  # (strata, risks)
    tables: Any  # (factors, strata, risks, cells) log levels
    effects: Any  # (categories, strata, risks, levels)
    log_likelihood: Any

    def pick(self, numbers: NDArray[np.integer], out_of: int) -> "Draws":
        """Draws ``numbers`` of ``out_of``, spread evenly along the chains."""
        chains, length = self.log_likelihood.shape
        chain, draw = np.divmod(numbers * chains * length // out_of, length)
        return Draws(*(array[chain, draw].astype(float) for array in self))

    @property
    def first_axis(self) -> Floats:
        """The intensity along the first axis, where every other factor is 1."""
        return np.exp(self.tables[:, 0] + self.intercept[..., None])

    def multipliers(self, stratum: int, places: list[NDArray[np.integer]], count: int) -> Floats:
        """(draws, risks, count) for places on every factor and then every category."""
        total = np.zeros((len(self.intercept), self.intercept.shape[2], count))
        tables = [*np.moveaxis(self.tables[:, 1:, stratum], 1, 0), *np.moveaxis(self.effects[:, :, stratum], 1, 0)]
        for table, place in zip(tables, places, strict=True):
            total += np.take(table, place, axis=-1)
        return np.exp(total)


def record_product(state: Product, data: ProductData) -> Draws:
    tables = log_tables(state.factors.function, data.events.shape[-1])
    return Draws(
        state.intercept, tables.astype(jnp.float32), state.effects.value.astype(jnp.float32), state.log_likelihood
    )


def _fixed_points(events: Floats, ordered: bool) -> list[int]:
    """The typical cell first."""
    if ordered:
        points = np.searchsorted(np.cumsum(events), np.array(MONITORED_SHARES) * events.sum())[[1, 0, 2]]
    else:
        points = np.argsort(-events, kind="stable")[: min(3, np.count_nonzero(events))]
    return list(dict.fromkeys(points.tolist()))


def monitored(components: Components, draws: Draws) -> Floats:
    """The log-likelihood, and each log intensity at fixed points of one factor and typical points of the rest.

    These are identified, which a factor alone is only by convention.
    """
    data, columns = components.data, [draws.log_likelihood]
    for stratum, risk in zip(*np.nonzero(data.events[0].sum(axis=-1)), strict=True):
        values = [
            tables[:, :, slot, stratum, risk, _fixed_points(events[slot, stratum, risk], ordered)].astype(float)
            for tables, events, ordered in (
                (draws.tables, data.events, True),
                (draws.effects, data.category_events, False),
            )
            for slot in range(len(events))
        ]
        typical = draws.intercept[:, :, stratum, risk] + sum(value[..., 0] for value in values)
        columns.append(typical)
        columns += [typical + v[..., point] - v[..., 0] for v in values for point in range(1, v.shape[-1])]
    return np.stack(columns, axis=-1)


@dataclass(frozen=True)
class Block:
    """A part of a model whose posterior is independent of the rest, so that it has chains of its own."""

    name: str
    components: Components
    kernel: Kernel
    data: Any
    record: Callable[[Product, Any], Draws]

    def sample(self, seed: tuple[int, ...], progress: bool) -> Samples:
        own, settings, rng = self.components, self.components.settings, np.random.default_rng(seed)
        # On small tables a step is mostly overhead, and chains run faster together than on a core each.
        small = own.data.rows.size < FEW_ROWS
        return sample(
            self.kernel,
            stack([starting_point(own, rng) for _ in range(settings.chains)]),
            self.data,
            seed=seed,
            warmup=settings.warmup,
            draws=settings.samples,
            record=self.record,
            monitor=partial(monitored, own),
            max_steps=settings.max_steps,
            threads=1 if small else None,
            progress=f"Sampling {self.name}" if progress else None,
        )
