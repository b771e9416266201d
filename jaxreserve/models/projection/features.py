"""What is known of a claim at the end of a step, as the columns of a regression of its log value."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.model_parts.calendar.pace import log_age
from jaxreserve.model_parts.regression.terms import BEND_SD, SLOPE_SD, Covariates, Terms
from jaxreserve.model_parts.states import DUST, TINY, States
from jaxreserve.models.projection.coverage_histories import CoverageHistories
from jaxreserve.models.projection.histories import Histories

# The standard deviations of the coefficients' priors, beside those of slopes and bends.
STRONG_SD = 4 * SLOPE_SD  # a sign that can change a value many times over, as whether an amount exists at all can
CROSS_SD = BEND_SD / 2  # an interaction

ELASTICITY = 0.5  # the prior mean of the slope of log value on log paid, and on the log case reserve: each says half
FLOOR = 0.05  # added to a share, or of the median paid to an amount, before its logarithm is taken or it divides
MOST_COVERAGES = 12  # with terms of their own
LOG_CASE = "log case reserve"  # the name of the term for the slope on that


class _Payments(NamedTuple):
    """By open row, the claim's payments so far."""

    number: Floats
    latest: Floats  # the amount of the latest step with any
    largest: Floats  # of single payments


class _Paid(NamedTuple):
    """By open row, the claim's total so far, against which other features are measured."""

    total: Floats
    has_paid: Bools
    floor: float

    def log(self, amount: Floats) -> Floats:
        """The logarithm of an amount that may be zero."""
        return np.log(amount + self.floor)

    def share(self, part: Floats) -> Floats:
        """An amount as a share of the total."""
        return np.clip(part / (self.total + self.floor), 0, 1)

    def centred(self, feature: Floats) -> Floats:
        """A feature less its mean over claims that have paid, and zero for the others."""
        mean = np.average(feature, weights=self.has_paid + 1e-9)
        return (feature - mean) * self.has_paid


def _paid_so_far(histories: Histories, rows: Ints) -> _Paid:
    """Take these rows' totals, and a floor for amounts that suits them."""
    total = histories.paid[rows]
    has_paid = total > DUST
    floor = FLOOR * np.median(total[has_paid]) if has_paid.any() else 1.0
    return _Paid(total=total, has_paid=has_paid, floor=float(floor))


def _payments_so_far(states: States, histories: Histories, rows: Ints) -> _Payments:
    """Count and size each claim's payments. A lumped past is taken to have been paid evenly over its steps."""
    amounts = states.book.tables.payments["amount"].to_numpy()
    age_in_steps = np.maximum(histories.age / states.years_per_step, 1)
    steps_covered = np.where(states.lumped, age_in_steps, 1.0)
    number = states.running(states.sum_by_row(amounts > 0) * np.sqrt(steps_covered))

    largest_in_step = np.zeros(len(states.claim))
    np.maximum.at(largest_in_step, states.of_payment, amounts / states.money)
    to_todays_prices = np.abs(histories.amount) / np.maximum(np.abs(states.amount), DUST)
    largest_in_step *= to_todays_prices / steps_covered
    largest = pd.Series(largest_in_step).groupby(states.claim).cummax().to_numpy()

    last_paying = states.latest(histories.amount > 0)[rows]
    latest = histories.amount[last_paying] / steps_covered[last_paying]
    return _Payments(number=number[rows], latest=latest, largest=largest[rows])


def _add_age(terms: Terms, age: Floats, paid: _Paid) -> None:
    """Add the log age, which may act differently on claims that have paid nothing."""
    terms.curve("log age", age)
    terms.add("has paid", paid.has_paid, STRONG_SD)
    terms.add("log age, if unpaid", (age - age.mean()) * ~paid.has_paid, SLOPE_SD)


def _add_payments(terms: Terms, age: Floats, quiet: Floats, paid: _Paid, payments: _Payments) -> None:
    """Add how much a claim has paid, how often, how lately and how evenly. ``age`` and ``quiet`` are logarithms."""
    log_paid = paid.log(paid.total)
    log_number = np.log(np.maximum(payments.number, 1))
    has_paid = paid.has_paid
    terms.curve("log paid", log_paid, among=has_paid, mean=ELASTICITY)
    terms.curve("log payments", log_number, among=has_paid)
    terms.curve("log time since a payment", quiet, among=has_paid)

    size = paid.centred(log_paid)
    terms.add("log paid, by log age", size * paid.centred(age), CROSS_SD)
    terms.add("log paid, by log payments", size * paid.centred(log_number), CROSS_SD)
    terms.add("log paid, by time since a payment", size * paid.centred(quiet), CROSS_SD)

    last_share = paid.share(payments.latest)
    terms.add("last step's share of paid", paid.centred(last_share), SLOPE_SD)
    terms.add("log of that share", paid.centred(np.log(last_share + FLOOR)), BEND_SD)

    # The number of payments in a lumped past need not be whole.
    at_least_two = payments.number > 1.5
    at_least_three = payments.number > 2.5
    largest_share = paid.share(payments.largest)
    unevenness = paid.centred(largest_share)
    terms.add("largest payment's share", unevenness * at_least_two, SLOPE_SD)
    terms.add("largest payment's share, by log payments", unevenness * log_number, SLOPE_SD)
    terms.add("one payment is most of many", np.maximum(largest_share - 0.5, 0) * at_least_three, STRONG_SD)


def _add_case_reserve(terms: Terms, case: Floats, age: Floats, paid: _Paid) -> None:
    """Add the case reserve, which may be worth more or less according to the claim's log age and size."""
    has_case = case > DUST
    log_case = paid.log(np.where(has_case, case, 0))
    terms.add("has a case reserve", has_case, STRONG_SD)
    terms.add("case reserve unknown", np.isnan(case), STRONG_SD)
    terms.curve(LOG_CASE, log_case, among=has_case, mean=ELASTICITY)
    mean_log_case = log_case[has_case].mean() if has_case.any() else 0.0
    centred_case = (log_case - mean_log_case) * has_case
    size = paid.centred(paid.log(paid.total))
    terms.add("log case reserve, by log age", centred_case * (age - age.mean()), CROSS_SD)
    terms.add("log case reserve, by log paid", centred_case * size, CROSS_SD)


def _add_coverages(terms: Terms, states: States, coverages: CoverageHistories, rows: Ints) -> None:
    """Add, for each of the costliest coverages, whether the claim has named it and what it has paid under it."""
    paid_under_all = states.running(coverages.paid.sum(axis=0))[rows] + TINY
    costliest_first = np.argsort(-coverages.paid.sum(axis=1), kind="stable")
    for coverage in costliest_first[:MOST_COVERAGES]:
        name = coverages.names[coverage]
        named = coverages.since[coverage][states.claim[rows]] <= states.step[rows]
        paid = states.running(coverages.paid[coverage])[rows]
        terms.add(f"has {name}", named, SLOPE_SD)
        terms.add(f"has {name}, unpaid", named & (paid == 0), SLOPE_SD)
        terms.add(f"share paid under {name}", paid / paid_under_all, BEND_SD)


def open_terms(states: States, histories: Histories, covariates: Covariates, rows: Ints, sample: Bools) -> Terms:
    """Describe the states of open claims.

    Args:
        states: The book in steps.
        histories: What was known of each claim at each step's end.
        covariates: The claims' fixed characteristics.
        rows: The open rows to describe.
        sample: Which of those are fitted. The others only get a value.

    Returns:
        Terms with an entry for each of ``rows``.
    """
    paid = _paid_so_far(histories, rows)
    age = log_age(states, histories.age[rows])
    quiet = log_age(states, histories.quiet[rows])
    silence = histories.silence(states)[rows]
    closed_steps = states.running((~states.is_open).astype(float))[rows]

    terms = Terms(sample)
    _add_age(terms, age, paid)
    _add_payments(terms, age, quiet, paid, _payments_so_far(states, histories, rows))
    terms.add("beyond the usual wait for a payment", np.log1p(silence), STRONG_SD)
    terms.add("has reopened", closed_steps > 0, SLOPE_SD)
    if histories.case is not None:
        _add_case_reserve(terms, histories.case[rows], age, paid)
    if histories.coverages is not None:
        _add_coverages(terms, states, histories.coverages, rows)
    covariates.add_to(terms, states.claim[rows])
    return terms


def new_terms(covariates: Covariates, sample: Bools) -> Terms:
    """Describe every claim as it was when reported. ``sample`` says which claims are fitted."""
    terms = Terms(sample)
    covariates.add_to(terms, slice(None))
    return terms
