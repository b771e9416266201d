"""Occurrence and reporting delay, with unreported claims as missing data: Haastrup and Arjas (1996), 4.2.

Occurrence ticks are pooled into buckets, one tick wide at the valuation and wider further back. The chance
that a claim is still unreported is taken at its bucket's middle.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.intensities.components import Components, Observations, Stratum, intervals, tabulate
from jaxreserve.model_parts.intensities.grids import CLOCK_CELLS, clock_edges, ticks_waited
from jaxreserve.model_parts.intensities.posterior import Block
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.unreported.occurrence import Groups, group_risks
from jaxreserve.model_parts.unreported.sweep import OCCURRENCE, Data, record, sweep
from jaxreserve.portfolio.clock import Clock, clock_of_events
from jaxreserve.portfolio.portfolio import Portfolio
from samplers.programs import bucket as padded_size

BUCKET_GROWTH = 1.08
CALENDAR_STEP_SCALE = 0.01  # as in Table I: a book's volume moves far less than a hazard does along its clock
OWN_DELAY_CLAIMS, MAX_DELAYS = 200, 6  # a coverage with this many claims gets a delay of its own


@dataclass(frozen=True)
class Arrivals:
    clock: Clock
    delay_of_claim: NDArray[np.int32]  # in ticks
    buckets: NDArray[np.int64]  # the first tick of each, and one past the last
    cell_of_bucket: NDArray[np.intp]
    groups: Groups
    delay_of_group: NDArray[np.intp]
    components: Components
    data: Data

    @property
    def block(self) -> Block:
        return Block("occurrence and reporting", self.components, sweep, self.data, record)

    @property
    def occurrence_exposure(self) -> Floats:
        """(rows, cells), in the rows of the groups."""
        own = np.zeros((self.data.product.rows.size, CLOCK_CELLS))
        np.add.at(
            own, (self.components.row[: len(self.groups.exposure), None], self.cell_of_bucket), self.groups.exposure
        )
        return own

    @property
    def places(self) -> list[NDArray[np.integer]]:
        """Each group's place on every factor and category of occurrence."""
        own, count = self.components, len(self.groups.exposure)
        return [f.place[:count] for f in (*own.factors, *own.categories)]


def arrival_clock(book: Portfolio) -> Clock:
    claims = book.tables.claims
    times = np.append(claims["occurrence"], claims["report"])
    return clock_of_events(book.calendar, times, times.min(), book.observed_until)


def _delays(groups: Groups) -> tuple[NDArray[np.intp], list[str]]:
    """The delay of each group, and their names. Each is a function of its own.

    Multiples of one hazard would not do. Where the shapes differ, such a model fits better by having
    most of one coverage's claims never be reported, and no data can contradict it.
    """
    coverage = next((factor for factor in groups.factors if factor.name == "coverage"), None)
    if coverage is None:
        return np.zeros(len(groups.exposure), np.intp), ["report_delay"]
    counts = np.bincount(coverage.place[groups.of_claim], minlength=coverage.size)
    own = np.argsort(-counts, kind="stable")[: min(max(np.sum(counts >= OWN_DELAY_CLAIMS), 1), MAX_DELAYS)]
    delay = np.zeros(coverage.size, np.intp)  # small coverages share the largest one's
    delay[own] = np.arange(len(own))
    return delay[coverage.place], [f"report_delay:{coverage.levels[c]}" for c in own] if len(own) > 1 else [
        "report_delay"
    ]


def tabulate_arrivals(book: Portfolio, covariates: pd.DataFrame, terms: list[str], settings: StepSettings) -> Arrivals:
    clock, claims = arrival_clock(book), book.tables.claims
    occurred = clock.tick(claims["occurrence"])
    delay = clock.tick(claims["report"]) - occurred
    first, end = int(occurred.min()), int(np.searchsorted(clock.ends, book.valuation + 1e-9))
    if book.exposure is not None:
        first = min(first, max(int(clock.tick(book.exposure["start"].min() + 1e-3)), 1))
    span = clock.now + 1 - first

    # Cells of calendar time narrow towards the valuation, where the unreported claims are.
    back = span * (np.arange(1, CLOCK_CELLS + 1) / CLOCK_CELLS) ** 1.5 if span > CLOCK_CELLS else np.arange(1, span + 1)
    calendar_edges = np.unique(clock.now + 1 - np.ceil(back - 1e-9).astype(int))
    steps = np.unique(np.round(BUCKET_GROWTH ** np.arange(np.log(span) / np.log(BUCKET_GROWTH))))
    buckets = np.unique([*calendar_edges, *(clock.now + 1 - steps).astype(int), clock.now + 1, end])
    cell_of_bucket = np.searchsorted(calendar_edges, buckets[:-1], side="right") - 1
    groups = group_risks(
        book, covariates, terms, clock.ends[buckets - 1], np.searchsorted(buckets, occurred, "right") - 1
    )

    delay_of_group, names = _delays(groups)
    kind, days = delay_of_group[groups.of_claim], clock.days_per_tick
    strata = [
        Stratum(("occurrence",), calendar_edges * days, exposure=groups.exposure.sum(), step_scale=CALENDAR_STEP_SCALE)
    ]
    # The last hazard goes on for ever, so it has to be learned from delays that many claims had time for.
    strata += [Stratum((name,), clock_edges(delay[kind == n], span // 2), days) for n, name in enumerate(names)]

    # Each group and each delay comes first as an observation without events, so that its row is known.
    n_groups, n_buckets, n_delays, claims_twice = (len(groups.exposure), len(cell_of_bucket), len(names), 2 * len(book))
    stratum = np.concatenate([np.zeros(n_groups, int), 1 + np.arange(n_delays), np.zeros_like(kind), 1 + kind])
    group = np.concatenate([np.arange(n_groups), np.zeros(n_delays, int), groups.of_claim, groups.of_claim])
    factors = [replace(f, place=f.place[group] * (stratum == OCCURRENCE)) for f in groups.factors]
    at = np.concatenate([np.zeros(n_groups + n_delays), occurred * days, delay])
    risk = np.repeat(np.array([-1, 0], np.int8), [n_groups + n_delays, claims_twice])
    components = tabulate(strata, Observations(stratum, at, risk, factors), settings, CLOCK_CELLS)

    product = components.data
    product = product._replace(exposure=product.exposure * (product.rows.stratum != OCCURRENCE)[:, None, None])
    elapsed = np.maximum(clock.now + 1 - (buckets[:-1] + buckets[1:] - 1) / 2, 0)
    more_groups, more_buckets = (0, padded_size(n_groups, 1, 256) - n_groups), (0, -n_buckets % 128)
    data = Data(
        product,
        intervals(components, slice(len(book), None)),
        np.pad(groups.exposure, (more_groups, more_buckets)),
        np.pad(components.row[:n_groups], more_groups),
        components.row[n_groups : n_groups + n_delays],
        np.pad(np.eye(n_delays)[delay_of_group], (more_groups, (0, 0))),
        np.pad(np.eye(CLOCK_CELLS)[cell_of_bucket], (more_buckets, (0, 0))),
        np.array([ticks_waited(own.edges, np.pad(elapsed, more_buckets)) for own in strata[1:]]),
    )
    return Arrivals(clock, delay, buckets, cell_of_bucket, groups, delay_of_group, components, data)
