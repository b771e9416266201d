"""Occurrence and reporting delay, with unreported claims as missing data: Haastrup and Arjas (1996), 4.2.

Occurrence ticks are pooled into buckets, one tick wide at the valuation and wider further back. The chance
that a claim is still unreported is taken at its bucket's middle.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.intensities.components import Components, Observations, Stratum, intervals, tabulate
from jaxreserve.model_parts.intensities.grids import CLOCK_CELLS, clock_edges, ticks_waited
from jaxreserve.model_parts.intensities.posterior import Block
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.unreported.occurrence import Groups, group_risks
from jaxreserve.model_parts.unreported.speed import ReportingSpeed
from jaxreserve.model_parts.unreported.sweep import OCCURRENCE, Data, record, sweep
from jaxreserve.portfolio.clock import Clock, clock_of_events
from jaxreserve.portfolio.portfolio import Portfolio
from samplers.programs import bucket as padded_size

BUCKET_GROWTH = 1.08  # each bucket begins this many times as far before the valuation as the next
CALENDAR_STEP_SCALE = 0.01  # as in Table I: a book's volume moves far less than a hazard does along its clock
SEPARATE_DELAY_CLAIMS = 200  # a coverage with this many claims gets a separate delay
MAX_DELAYS = 6
CALENDAR_POWER = 1.5  # cells of calendar time narrow towards the valuation, where the unreported claims are
_BUCKET_MULTIPLE = 128  # buckets are padded to a multiple of this, so that books share a compiled program


@dataclass(frozen=True)
class Arrivals:
    """When a book's claims occurred and were reported, tabulated for the sweep.

    Attributes:
        clock: The ticks in which both are dated.
        years_per_tick: Their length.
        elapsed: By claim, the ticks from the start of its tick of occurrence to the end of the data.
        delay_of_claim: Each claim's reporting delay, in ticks. With a ``speed``, it is restated at today's.
        buckets: The first tick of each bucket, and then one past the last.
        cell_of_bucket: The cell of calendar time in which each bucket lies.
        groups: The groups of like risks, and their exposure.
        delay_of_group: The number of each group's delay distribution.
        components: The intensity of occurrence, and then the hazard of each delay, as strata of one product.
        data: What the sweep takes.
        speed: The speed of reporting, or None if it is taken to be constant.
        speed_of_claim: The mean speed, over today's, at which each claim moved to its report.
    """

    clock: Clock
    years_per_tick: float
    elapsed: NDArray[np.int32]
    delay_of_claim: NDArray[np.int32]
    buckets: NDArray[np.int64]
    cell_of_bucket: NDArray[np.intp]
    groups: Groups
    delay_of_group: NDArray[np.intp]
    components: Components
    data: Data
    speed: ReportingSpeed | None = None
    speed_of_claim: Floats | float = 1.0

    @property
    def delay_number(self) -> NDArray[np.intp]:
        """By claim, the number of its delay distribution."""
        return self.delay_of_group[self.groups.of_claim]

    @property
    def block(self) -> Block:
        """The sampler of occurrence and reporting, ready to run."""
        return Block("occurrence and reporting", self.components, sweep, self.data, record)

    @property
    def occurrence_exposure(self) -> Floats:
        """The exposure to occurrence by (rows, cells) of the product, which is zero in the rows of the delays."""
        group_row = self.components.row[: len(self.groups.exposure)]
        exposure = np.zeros((self.data.product.rows.size, CLOCK_CELLS))
        np.add.at(exposure, (group_row[:, None], self.cell_of_bucket), self.groups.exposure)
        return exposure

    @property
    def places(self) -> list[Ints]:
        """Each group's place on every factor and category of occurrence."""
        factors = (*self.components.factors, *self.components.categories)
        return [factor.place[: len(self.groups.exposure)] for factor in factors]


def arrival_clock(book: Portfolio) -> Clock:
    """Make the clock that dates a book's occurrences and reports."""
    claims = book.tables.claims
    times = np.append(claims["occurrence"], claims["report"])
    return clock_of_events(book.calendar, times, times.min(), book.observed_until)


class _Calendar(NamedTuple):
    """The time in which claims could occur, in ticks."""

    span: int  # from the first exposure to the end of observation
    edges: Ints  # where the cells of the intensity begin
    buckets: NDArray[np.int64]
    cell_of_bucket: NDArray[np.intp]


def _calendar(book: Portfolio, clock: Clock, occurred: Ints) -> _Calendar:
    """Cut the time of occurrence into cells, and those into buckets."""
    first = int(occurred.min())
    if book.exposure is not None:
        first_exposed = int(clock.tick(book.exposure["start"].min() + 1e-3))
        first = min(first, max(first_exposed, 1))
    unobserved = clock.now + 1  # the first tick that is not observed
    span = unobserved - first
    if span > CLOCK_CELLS:
        ticks_back = span * (np.arange(1, CLOCK_CELLS + 1) / CLOCK_CELLS) ** CALENDAR_POWER
    else:
        ticks_back = np.arange(1.0, span + 1)
    edges = np.unique(unobserved - np.ceil(ticks_back - 1e-9).astype(int))

    powers = np.arange(np.log(span) / np.log(BUCKET_GROWTH))
    bucket_starts = (unobserved - np.round(BUCKET_GROWTH**powers)).astype(int)
    after_valuation = int(np.searchsorted(clock.ends, book.valuation + 1e-9))
    buckets = np.unique([*edges, *bucket_starts, unobserved, after_valuation])
    return _Calendar(span, edges, buckets, np.searchsorted(edges, buckets[:-1], side="right") - 1)


def _delays(groups: Groups) -> tuple[NDArray[np.intp], list[str]]:
    """Return the number of each group's delay, and the delays' names. Each has a separate hazard function.

    Multiples of one hazard would not do. Where the shapes differ, such a model fits better by having
    most of one coverage's claims never be reported, and no data can contradict it.
    """
    coverage = next((factor for factor in groups.factors if factor.name == "coverage"), None)
    if coverage is None:
        return np.zeros(len(groups.exposure), np.intp), ["report_delay"]
    counts = np.bincount(coverage.place[groups.of_claim], minlength=coverage.size)
    delay_count = np.clip(np.sum(counts >= SEPARATE_DELAY_CLAIMS), 1, MAX_DELAYS)
    largest = np.argsort(-counts, kind="stable")[:delay_count]
    delay_of_coverage = np.zeros(coverage.size, np.intp)  # small coverages share the largest one's
    delay_of_coverage[largest] = np.arange(len(largest))
    names = [f"report_delay:{coverage.levels[code]}" for code in largest] if len(largest) > 1 else ["report_delay"]
    return delay_of_coverage[coverage.place], names


def _observations(groups: Groups, delays: int, delay_number: Ints, occurrence: Floats, delay: Ints) -> Observations:
    """List every claim's occurrence, and then every claim's report.

    Each group and each delay comes before them as an observation without an event, so that its row is known.
    """
    group_count = len(groups.exposure)
    markers = group_count + delays
    marker_stratum = np.append(np.full(group_count, OCCURRENCE), 1 + np.arange(delays))
    marker_group = np.append(np.arange(group_count), np.zeros(delays, int))
    stratum = np.concatenate([marker_stratum, np.full(len(delay), OCCURRENCE), 1 + delay_number])
    group = np.concatenate([marker_group, groups.of_claim, groups.of_claim])
    is_occurrence = stratum == OCCURRENCE
    factors = [replace(factor, place=factor.place[group] * is_occurrence) for factor in groups.factors]
    at = np.concatenate([np.zeros(markers), occurrence, delay], dtype=np.float64)
    risk = np.repeat(np.array([-1, 0], np.int8), [markers, 2 * len(delay)])
    return Observations(stratum, at, risk, factors)


def _sweep_data(
    components: Components, waits: Floats, cell_of_bucket: Ints, groups: Groups, delay_of_group: Ints
) -> Data:
    """Pad the groups and buckets, and gather what the sweep takes. ``waits`` are the buckets', in ticks."""
    delay_strata = components.strata[1:]
    group_count, bucket_count = groups.exposure.shape
    more_groups = (0, padded_size(group_count, 1, 256) - group_count)
    more_buckets = (0, -bucket_count % _BUCKET_MULTIPLE)

    # The sweep supplies the exposure of occurrence, which depends on the delays.
    product = components.data
    is_delay = product.rows.stratum != OCCURRENCE
    reports = slice(len(groups.of_claim), None)
    product = product._replace(exposure=product.exposure * is_delay[:, None, None])
    has_delay = np.eye(len(delay_strata))[delay_of_group]
    in_cell = np.eye(CLOCK_CELLS)[cell_of_bucket]
    waited = np.array([ticks_waited(stratum.edges, np.pad(waits, more_buckets)) for stratum in delay_strata])
    delay_row = components.row[group_count : group_count + len(delay_strata)]
    return Data(
        product=product,
        intervals=intervals(components, reports),
        exposure=np.pad(groups.exposure, (more_groups, more_buckets)),
        occurrence_row=np.pad(components.row[:group_count], more_groups),
        delay_row=delay_row,
        has_delay=np.pad(has_delay, (more_groups, (0, 0))),
        in_cell=np.pad(in_cell, (more_buckets, (0, 0))),
        waited=waited,
    )


def _bucket_waits(clock: Clock, buckets: Ints) -> Floats:
    """The ticks for which a claim from the middle of each bucket has waited."""
    middle = (buckets[:-1] + buckets[1:] - 1) / 2
    return np.maximum(clock.now + 1 - middle, 0)


def _delay_strata(names: list[str], delay: Ints, delay_number: Ints, span: float, days: float) -> list[Stratum]:
    """Give each delay its clock. ``span`` is the longest wait, and ``days`` the length of a tick."""
    # The last hazard goes on for ever, so it has to be learned from delays that many claims had time for.
    edges = [clock_edges(delay[delay_number == number], longest=span // 2) for number in range(len(names))]
    return [Stratum((name,), of_delay, unit=days) for name, of_delay in zip(names, edges, strict=True)]


def tabulate_arrivals(book: Portfolio, covariates: pd.DataFrame, terms: list[str], settings: StepSettings) -> Arrivals:
    """Tabulate when a book's claims occurred, and how long they took to be reported.

    Args:
        book: The claims, with their exposure if it is known.
        covariates: A row for each claim.
        terms: The factors of occurrence: covariates, or a number and a category joined by a colon.
        settings: The priors, and how to sample.

    Raises:
        InputError: A term is not valid, or the exposure does not cover the claims.
    """
    clock = arrival_clock(book)
    claims = book.tables.claims
    occurred = clock.tick(claims["occurrence"])
    delay = clock.tick(claims["report"]) - occurred
    calendar = _calendar(book, clock, occurred)
    bucket = np.searchsorted(calendar.buckets, occurred, "right") - 1
    groups = group_risks(book, covariates, terms, clock.ends[calendar.buckets - 1], bucket)
    delay_of_group, delay_names = _delays(groups)
    delay_number = delay_of_group[groups.of_claim]

    days = clock.days_per_tick
    total_exposure = groups.exposure.sum()
    edges = calendar.edges.astype(float) * days
    strata = [Stratum(("occurrence",), edges, exposure=total_exposure, step_scale=CALENDAR_STEP_SCALE)]
    strata += _delay_strata(delay_names, delay, delay_number, calendar.span, days)

    observations = _observations(groups, len(delay_names), delay_number, occurred.astype(float) * days, delay)
    components = tabulate(strata, observations, settings, CLOCK_CELLS)
    waits = _bucket_waits(clock, calendar.buckets)
    return Arrivals(
        clock=clock,
        years_per_tick=days / book.calendar.days_per_year,
        elapsed=clock.now + 1 - occurred,
        delay_of_claim=delay,
        buckets=calendar.buckets,
        cell_of_bucket=calendar.cell_of_bucket,
        groups=groups,
        delay_of_group=delay_of_group,
        components=components,
        data=_sweep_data(components, waits, calendar.cell_of_bucket, groups, delay_of_group),
    )


def at_speed(arrivals: Arrivals, speed: ReportingSpeed | None) -> Arrivals:
    """Tabulate the same claims with their delays and waits restated at today's speed of reporting.

    Args:
        arrivals: The claims as they were dated.
        speed: Its posterior. None leaves them as they are.
    """
    if speed is None:
        return arrivals
    clock = arrivals.clock
    days = clock.days_per_tick
    delay_number = arrivals.delay_number
    delay = speed.restated(arrivals.elapsed, arrivals.delay_of_claim, delay_number)
    waits = speed.waited(_bucket_waits(clock, arrivals.buckets))

    of_occurrence, *of_delays = arrivals.components.strata
    names = [stratum.names[0] for stratum in of_delays]
    strata = [of_occurrence, *_delay_strata(names, delay, delay_number, waits.max(), days)]
    occurrence = (clock.now + 1.0 - arrivals.elapsed) * days
    observations = _observations(arrivals.groups, len(names), delay_number, occurrence, delay)
    components = tabulate(strata, observations, arrivals.components.settings, CLOCK_CELLS)
    data = _sweep_data(components, waits, arrivals.cell_of_bucket, arrivals.groups, arrivals.delay_of_group)
    of_claim = speed.mean_during(arrivals.elapsed, arrivals.delay_of_claim)
    return replace(
        arrivals, delay_of_claim=delay, components=components, data=data, speed=speed, speed_of_claim=of_claim
    )
