"""All that a simulation needs of a fit. It is stored as it stands, so its fields are part of the stored format."""

from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.calendar.paths import Futures
from jaxreserve.model_parts.regression.terms import Covariates
from jaxreserve.model_parts.states import TINY, States
from jaxreserve.models.projection.donors import Donors, find_donors
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.smooth_prices import SmoothPrices
from jaxreserve.models.projection.temporal_difference import Estimate
from jaxreserve.models.projection.values import Values
from jaxreserve.records import stored_as

LARGEST_ERROR = 0.8  # of one claim's log value. With more, its mean would rest on draws that hardly ever come.


@stored_as("projection outlook")
class Outlook(NamedTuple):
    """The book's claims at the valuation, and how they can go on. Values are at today's prices.

    A draw's estimation error comes from some standard normal *numbers*: one for each coefficient of the open claims'
    values, then one for unreported claims, and one for closed claims. A *loading* is the effect of each on a log value.

    Attributes:
        money: The unit of values, in the book's money.
        step_days: The length of a step.
        oldest: The most days after its report at which any claim has been seen open.
        donors: The past steps that simulated claims copy.
        value: By claim, its value if it is open, or its expected number of events if it is closed.
        cell: By claim, the cell of its next step. For a closed one, it counts the steps since its closing.
        new_value: By claim, the value of an unreported one like it.
        new_cell: By claim, the cell of such a one's first step.
        loading: (numbers, open claims).
        new_loading: (numbers,), for all unreported claims alike.
        closed_loading: (numbers,), for the rate of events after closing.
        prices: The future of prices, in a fit that was stored before format 4. Otherwise None.
        futures: The future of prices and of the pace, in any later fit.
    """

    money: float
    step_days: float
    oldest: float
    donors: Donors
    value: Floats
    cell: Ints
    new_value: Floats
    new_cell: Ints
    loading: Floats
    new_loading: Floats
    closed_loading: Floats
    prices: SmoothPrices | None = None
    futures: Futures | None = None


def beyond_experience(states: States, histories: Histories) -> Floats:
    """Return, by claim, the part of an open one's case reserve that is above the most that any claim has paid.

    The data cannot say that this is too much, so no value is below it.
    """
    if histories.case is None:
        return np.zeros(len(states.last_rows))
    excess = np.fmax(histories.case[states.last_rows] - histories.paid.max(), 0)
    return excess * states.is_open[states.last_rows]


def _open_loading(estimate: Estimate, open_states: Ints) -> Floats:
    """(numbers, open claims). The last two numbers have no effect on them."""
    loading = estimate.root.T @ estimate.matrix[:, open_states]
    error = np.linalg.norm(loading, axis=0)
    loading *= LARGEST_ERROR / np.maximum(error, LARGEST_ERROR)
    return np.pad(loading, ((0, 2), (0, 0)))


def _new_loading(states: States, values: Values, net_outcome: Floats, log_delay: Floats) -> Floats:
    """Unreported claims share the error of the young open claims that they become, and have an error of their own."""
    before_valuation = states.step[values.rows] < states.now
    young = np.flatnonzero(states.first[values.rows] & before_valuation)
    entries = np.flatnonzero(states.first & states.learned)
    total_worth = max(np.abs(net_outcome[entries]).sum(), TINY)
    gradient = values.open.matrix[:, young] @ values.open.values[young] / total_worth
    shared_error = gradient @ values.open.root

    # Claims with long delays are the likeliest to be unreported.
    new = values.new
    weight = new.values * (np.expm1(log_delay) + 1e-9)
    typical_claim = np.average(new.matrix, axis=1, weights=weight)
    separate_error = np.linalg.norm(typical_claim @ new.root)
    return np.append(shared_error, [separate_error, 0.0])


def _closed_loading(values: Values, net_outcome: Floats) -> Floats:
    """The cost of closed claims is a sum of independent past events. Its relative error is taken as at most 1."""
    costs = values.afterlife.weight * net_outcome[values.afterlife.rows]
    relative_error = np.linalg.norm(costs) / (abs(costs.sum()) + TINY)
    other_numbers = len(values.open.root) + 1
    return np.append(np.zeros(other_numbers), min(float(relative_error), 1.0))


def outlook_of(
    states: States, histories: Histories, covariates: Covariates, values: Values, futures: Futures
) -> Outlook:
    """Gather what a simulation needs.

    Args:
        states: The book in steps.
        histories: What was known of each claim at each step's end.
        covariates: The claims' fixed characteristics.
        values: What each state is worth.
        futures: The functions of the calendar, and what each of their draws implies.

    Returns:
        Each claim's value and cell at the valuation, the donors, and the estimation error.
    """
    cells = find_donors(states, histories, values)
    afterlife = values.afterlife
    last_rows = states.last_rows
    is_open = states.is_open[last_rows]

    steps_closed = states.now - afterlife.closing_step[last_rows]
    closed_cell = cells.closing_cell[afterlife.band[last_rows]] + steps_closed
    value = cells.events[closed_cell]
    open_states = np.searchsorted(values.rows, last_rows[is_open])
    least_value = beyond_experience(states, histories)[is_open]
    value[is_open] = np.maximum(values.open.values[open_states], least_value)

    net_outcome = histories.amount + values.at_end
    days_since_report = states.ends[states.step] - states.report
    oldest = float(days_since_report[states.is_open].max())
    cell = np.where(is_open, cells.of_row[last_rows], closed_cell).astype(np.int32)
    new_loading = _new_loading(states, values, net_outcome, covariates.log_delay)
    return Outlook(
        money=states.money,
        step_days=states.step_days,
        oldest=oldest,
        donors=cells.donors,
        value=value,
        cell=cell,
        new_value=values.new.values,
        new_cell=cells.of_new.astype(np.int32),
        loading=_open_loading(values.open, open_states),
        new_loading=new_loading,
        closed_loading=_closed_loading(values, net_outcome),
        futures=futures,
    )
