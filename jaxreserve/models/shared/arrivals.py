"""Occurrence and reporting delay, with unreported claims as missing data: Haastrup and Arjas (1996), 4.2.

Occurrence ticks are pooled into buckets, one tick wide at the valuation and wider further back. The chance
that a claim is still unreported is taken at its bucket's middle.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxreserve.models.shared.components import (
    Components,
    Observations,
    Stratum,
    intervals,
    starting_point,
    tabulate,
)
from jaxreserve.models.shared.grids import CLOCK_CELLS, Floats, clock_edges
from jaxreserve.models.shared.occurrence import Groups, group_risks
from jaxreserve.models.shared.posterior import Block, Draws, monitored, record_product
from jaxreserve.models.shared.settings import StepSettings
from jaxreserve.portfolio.clock import Clock, clock_of_events
from jaxreserve.portfolio.portfolio import Portfolio
from samplers import block, gibbs
from samplers.distributions import streams
from samplers.distributions.counts import poisson
from samplers.kernel import Key
from samplers.programs import bucket as padded_size
from samplers.reversible_jump.product import (
    Intervals,
    Product,
    ProductData,
    UpdateProduct,
    first_factor,
    impute_event_times,
    multipliers,
)

BUCKET_GROWTH = 1.08


class State(NamedTuple):
    occurrence: Product
    delay: Product
    delay_exposure: Float[Array, "tiles tile cells"]  # of reported and imputed claims together


class Data(NamedTuple):
    occurrence: ProductData  # its exposure is made afresh each sweep
    delay: ProductData  # of reported claims, up to the start of the tick of their report
    intervals: Intervals
    exposure: Any  # (occurrence rows, buckets)
    in_cell: Any  # (buckets, cells) 1 where the bucket lies in the calendar cell
    waited: Any  # (buckets, cells) the ticks that a claim from the bucket has spent in each cell of delay
    delay_row: Any  # (occurrence rows,)


def _unreported_share(state: State, data: Data) -> Float[Array, "delay_rows buckets"]:
    integral = data.waited @ first_factor(state.delay, data.delay)[0, 0]
    return jnp.exp(-multipliers(state.delay, data.delay) * integral)


def _reported_exposure(state: State, data: Data) -> ProductData:
    """Equation (4.2). Given the delay, occurrence has a likelihood of the usual form without imputation."""
    exposure = (data.exposure * (1 - _unreported_share(state, data)[data.delay_row])) @ data.in_cell
    return data.occurrence._replace(exposure=exposure.reshape(data.occurrence.exposure.shape))


def _impute(key: Key, state: State, data: Data) -> tuple[State, Array]:
    """Equation (4.14) for the unreported claims, and the moment within its tick of each report."""
    count_key, time_key = streams.split(key)
    level = data.in_cell @ first_factor(state.occurrence, data.occurrence)[0, 0]
    occurred = data.exposure * multipliers(state.occurrence, data.occurrence) * level
    share = _unreported_share(state, data)
    unreported = poisson(
        count_key, share * (jax.nn.one_hot(data.delay_row, len(share), dtype=share.dtype).T @ occurred)
    )
    reported = impute_event_times(time_key, state.delay, data.delay, data.intervals).exposure
    return state._replace(
        delay_exposure=reported + (unreported @ data.waited).reshape(reported.shape)
    ), unreported.sum()


sweep = gibbs(
    occurrence=block("occurrence", UpdateProduct(), _reported_exposure),
    unreported=_impute,
    delay=block(
        "delay", UpdateProduct(), lambda state, data: data.delay._replace(exposure=state.delay_exposure)
    ),
)


def _record(state: State, data: Data) -> tuple[Draws, Draws]:
    return record_product(state.occurrence, data.occurrence), record_product(state.delay, data.delay)


@dataclass(frozen=True)
class Arrivals:
    clock: Clock
    delay_of_claim: NDArray[np.int32]  # in ticks
    buckets: NDArray[np.int64]  # the first tick of each, and one past the last
    cell_of_bucket: NDArray[np.intp]
    groups: Groups
    occurrence: Components
    delay: Components
    data: Data

    @property
    def block(self) -> Block:
        def start(rng: np.random.Generator) -> State:
            return State(
                starting_point(self.occurrence, rng),
                starting_point(self.delay, rng),
                self.data.delay.exposure,
            )

        def monitor(draws: tuple[Draws, Draws]) -> Floats:
            return np.concatenate(
                [monitored(self.occurrence, draws[0]), monitored(self.delay, draws[1])], axis=-1
            )

        return Block("occurrence and reporting", sweep, self.data, start, _record, monitor, small=True)


def arrival_clock(book: Portfolio) -> Clock:
    claims = book.tables.claims
    times = np.append(claims["occurrence"], claims["report"])
    return clock_of_events(book.calendar, times, times.min(), book.observed_until)


def ticks_waited(edges: Floats, ticks: Any) -> Floats:
    """How many of these ticks lie in each cell of a clock."""
    spent = np.clip(np.asarray(ticks)[..., None] - edges, 0, np.append(np.diff(edges), np.inf))
    return np.pad(spent, [(0, 0)] * (spent.ndim - 1) + [(0, CLOCK_CELLS - len(edges))])


def tabulate_arrivals(
    book: Portfolio, covariates: pd.DataFrame, terms: list[str], settings: StepSettings
) -> Arrivals:
    clock, claims = arrival_clock(book), book.tables.claims
    occurred = clock.tick(claims["occurrence"])
    delay = clock.tick(claims["report"]) - occurred
    first, end = int(occurred.min()), int(np.searchsorted(clock.ends, book.valuation + 1e-9))
    if book.exposure is not None:
        first = min(first, max(int(clock.tick(book.exposure["start"].min() + 1e-3)), 1))
    span = clock.now + 1 - first

    # Cells of calendar time narrow towards the valuation, where the unreported claims are.
    back = (
        span * (np.arange(1, CLOCK_CELLS + 1) / CLOCK_CELLS) ** 1.5
        if span > CLOCK_CELLS
        else np.arange(1, span + 1)
    )
    calendar_edges = np.unique(clock.now + 1 - np.ceil(back - 1e-9).astype(int))
    # The last hazard goes on for ever, so it has to be learned from delays that many claims had time for.
    delay_edges = clock_edges(delay, longest=span // 2)
    steps = np.unique(np.round(BUCKET_GROWTH ** np.arange(np.log(span) / np.log(BUCKET_GROWTH))))
    buckets = np.unique([*calendar_edges, *(clock.now + 1 - steps).astype(int), clock.now + 1, end])
    cell_of_bucket = np.searchsorted(calendar_edges, buckets[:-1], side="right") - 1
    groups = group_risks(
        book, covariates, terms, clock.ends[buckets - 1], np.searchsorted(buckets, occurred, "right") - 1
    )

    # Every group is an observation too, so that one with exposure and no claim has a row.
    n_groups, days = len(groups.exposure), clock.days_per_tick
    group = np.append(groups.of_claim, np.arange(n_groups))
    risk = np.append(np.zeros(len(book), np.int8), np.full(n_groups, -1, np.int8))
    stratum, factors = np.zeros(len(group), np.int8), [factor.at(group) for factor in groups.factors]
    when = Observations(stratum, np.append(occurred, np.full(n_groups, first)) * days, risk, factors)
    occurrence = tabulate(
        [Stratum(("occurrence",), calendar_edges * days)],
        when,
        settings,
        CLOCK_CELLS,
        crude_exposure=groups.exposure.sum(),
    )
    waits = Observations(
        stratum, np.append(delay, np.zeros(n_groups)), risk, [f for f in factors if f.name == "coverage"]
    )
    reporting = tabulate([Stratum(("report_delay",), delay_edges, days)], waits, settings, CLOCK_CELLS)

    rows, n_buckets = occurrence.row[len(book) :], len(cell_of_bucket)
    exposure = np.zeros((occurrence.data.rows.size, padded_size(n_buckets, 32)))
    np.add.at(exposure[:, :n_buckets], rows, groups.exposure)
    delay_row = np.zeros(len(exposure), np.int32)
    delay_row[rows] = reporting.row[len(book) :]
    waited = ticks_waited(delay_edges, clock.now + 1 - (buckets[:-1] + buckets[1:] - 1) / 2)
    waited[buckets[:-1] > clock.now] = 0
    padding = ((0, exposure.shape[1] - n_buckets), (0, 0))
    in_cell, waited = np.pad(np.eye(CLOCK_CELLS)[cell_of_bucket], padding), np.pad(waited, padding)
    data = Data(occurrence.data, reporting.data, intervals(reporting), exposure, in_cell, waited, delay_row)
    return Arrivals(clock, delay, buckets, cell_of_bucket, groups, occurrence, reporting, data)
