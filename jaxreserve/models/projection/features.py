"""What is known of a claim at the end of a step, as the columns of a regression. Amounts are at today's prices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.calendar_effects import log_age
from jaxreserve.models.projection.coverage_histories import CoverageHistories
from jaxreserve.models.projection.states import DUST, Flags, Indices, States
from jaxreserve.models.projection.terms import Covariates, Terms

SLOPE_SD, BEND_SD, CROSS_SD, TREND_SD = 0.7, 0.3, 0.15, 0.007
MOST_COVERAGES = 12  # with terms of their own
STOPPED = 0.07  # the chance of a payment, over that in the two steps after one
TREND = "years ago"


class Histories(NamedTuple):
    """By row."""

    amount: Floats  # net of recoveries
    paid: Floats
    age: Floats  # years of work
    quiet: Floats  # likewise, since the last payment or the report
    case: Floats | None
    coverages: CoverageHistories | None

    @classmethod
    def of(cls, states: States, index: Floats, age: Floats, case: Floats | None) -> "Histories":
        amount, latest = states.amount / index[states.step], states.latest(states.amount > 0)
        paid, quiet = np.maximum(states.running(amount), 0), age - age[latest] * (amount[latest] > 0)
        return cls(
            amount, paid, age, quiet, None if case is None else case / index[states.step], CoverageHistories.of(states)
        )

    @property
    def outgo(self) -> Floats:
        """Values are of these alone, since a log link cannot hold a claim that will recover more than it pays."""
        return np.maximum(self.amount, 0)

    def silence(self, states: States) -> Floats:
        """By row, how far its quiet is past that at which claims all but stop paying, as a multiple of that."""
        rows = np.flatnonzero(states.was_open)
        steps = (self.quiet[rows - 1] / states.years_per_step).astype(int)
        seen, paying = (np.append(0, np.cumsum(np.bincount(steps, own))) for own in (None, self.amount[rows] > 0))
        first = np.arange(2, len(seen) - 1)
        last = np.minimum(first + first // 2, len(seen) - 1)
        stopped = (paying[last] - paying[first] + 2) * seen[2 % len(seen)] < STOPPED * paying[2 % len(seen)] * (
            seen[last] - seen[first]
        )
        limit = first[stopped.argmax()] * states.years_per_step if stopped.any() else np.inf
        return np.maximum(self.quiet / limit - 1, 0)


def _years_ago(states: States, rows: Indices) -> Floats:
    return (states.now - states.step[rows]).astype(float) * states.years_per_step


def open_terms(states: States, known: Histories, covariates: Covariates, rows: Indices, sample: Flags) -> Terms:
    payments = states.book.tables.payments["amount"].to_numpy()
    count = np.bincount(states.of_payment, payments > 0, len(states.claim)).astype(float)
    single = np.zeros(len(count))
    np.maximum.at(single, states.of_payment, payments / states.money)
    # A lumped past is taken to have been paid evenly.
    steps = np.where(states.lumped, np.maximum(known.age / states.years_per_step, 1), 1.0)
    single *= np.abs(known.amount) / np.maximum(np.abs(states.amount), DUST) / steps
    latest = states.latest(known.amount > 0)[rows]
    largest = pd.Series(single).groupby(states.claim).cummax().to_numpy()[rows]
    count = states.running(count * np.sqrt(steps))[rows]

    paid, terms = known.paid[rows], Terms(sample)
    has_paid = paid > DUST
    floor = 0.05 * np.median(paid[has_paid]) if has_paid.any() else 1.0
    size, age, number = np.log(paid + floor), log_age(states, known.age[rows]), np.log(np.maximum(count, 1))
    quiet = log_age(states, known.quiet[rows])

    def share(part: Floats) -> Floats:
        return np.clip(part / (paid + floor), 0, 1)

    def centred(values: Floats) -> Floats:
        return (values - np.average(values, weights=has_paid + 1e-9)) * has_paid

    terms.curve("log age", age, SLOPE_SD, BEND_SD, (0.25, 0.5, 0.8, 0.95))
    terms.add("has paid", has_paid, 2 * SLOPE_SD)
    terms.add("log age, if unpaid", (age - age.mean()) * ~has_paid, SLOPE_SD)
    terms.curve("log paid", size, SLOPE_SD, BEND_SD, (0.25, 0.6, 0.9), has_paid, centre=0.5)
    terms.curve("log payments", number, SLOPE_SD, BEND_SD, (0.6, 0.9), has_paid)
    terms.curve("log time since a payment", quiet, SLOPE_SD, BEND_SD, (0.8,), has_paid)
    terms.add("log paid, by log age", centred(size) * centred(age), CROSS_SD)
    terms.add("log paid, by log payments", centred(size) * centred(number), CROSS_SD)
    terms.add("log paid, by time since a payment", centred(size) * centred(quiet), CROSS_SD)
    last, several = share(known.amount[latest] / steps[latest]), count > 1.5
    terms.add("last step's share of paid", centred(last), SLOPE_SD)
    terms.add("log of that share", centred(np.log(last + 0.02)), BEND_SD)
    terms.add("largest payment's share", centred(share(largest)) * several, SLOPE_SD)
    terms.add("largest payment's share, by log payments", centred(share(largest)) * number, SLOPE_SD)
    terms.add("one payment is most of many", np.maximum(share(largest) - 0.5, 0) * (count > 2.5), 4 * SLOPE_SD)
    terms.add("beyond the usual wait for a payment", np.minimum(known.silence(states)[rows], 2), 4 * SLOPE_SD)
    terms.add("has reopened", states.running(~states.is_open * 1.0)[rows] > 0, SLOPE_SD)
    if known.case is not None:
        case = known.case[rows]
        has_case = case > DUST
        held = np.log(np.where(has_case, case, 0) + floor)
        terms.several(
            ["has a case reserve", "case reserve unknown"], np.array([has_case, np.isnan(case)]), 2 * SLOPE_SD
        )
        terms.curve("log case reserve", held, SLOPE_SD, BEND_SD, (0.25, 0.6, 0.9), has_case, centre=0.4)
        middle = held[has_case].mean() if has_case.any() else 0.0
        terms.add("log case reserve, by log age", (held - middle) * has_case * (age - age.mean()), CROSS_SD)
        terms.add("log case reserve, by log paid", (held - middle) * has_case * centred(size), CROSS_SD / 2)
    if (split := known.coverages) is not None:
        whole = states.running(split.paid.sum(axis=0))[rows] + 1e-300
        for k in np.argsort(-split.paid.sum(axis=1), kind="stable")[:MOST_COVERAGES]:
            named, part = split.since[k][states.claim[rows]] <= states.step[rows], states.running(split.paid[k])[rows]
            terms.add(f"has {split.names[k]}", named, SLOPE_SD)
            terms.add(f"has {split.names[k]}, unpaid", named & (part == 0), SLOPE_SD)
            terms.add(f"share paid under {split.names[k]}", part / whole, BEND_SD)
    covariates.add_to(terms, states.claim[rows])
    terms.add(TREND, _years_ago(states, rows), TREND_SD)
    return terms


def new_terms(states: States, covariates: Covariates, sample: Flags) -> Terms:
    """By claim, as it is reported."""
    terms = Terms(sample)
    covariates.add_to(terms, slice(None))
    terms.add(TREND, _years_ago(states, np.flatnonzero(states.first)), TREND_SD)
    return terms
