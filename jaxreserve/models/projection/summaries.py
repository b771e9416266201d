"""The fit's own tables: what it took the calendar to have done, its coefficients, and how its values held up."""

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.states import States
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.temporal_difference import Estimate
from jaxreserve.models.projection.values import Values

_Z_95 = special.ndtri(0.95)  # standard deviations to either end of a 90% interval


def _with_interval(estimate: Floats, sd: Floats) -> dict[str, Floats]:
    """The columns of some estimates with their normal 90% intervals."""
    return {"estimate": estimate, "sd": sd, "q05": estimate - _Z_95 * sd, "q95": estimate + _Z_95 * sd}


def _coefficients(part: str, estimate: Estimate) -> pd.DataFrame:
    """A row for each term but the intercept, which depends on the unit of money."""
    labels = {"part": part, "outcome": "log value", "term": estimate.names}
    sd = np.linalg.norm(estimate.root, axis=1)
    return pd.DataFrame(labels | _with_interval(estimate.coefficients, sd)).iloc[1:]


def _steps(states: States, histories: Histories, values: Values, has_prices: bool) -> pd.DataFrame:
    """A row for each step that began with open claims: their value then, beside what followed."""
    before_valuation = states.step[values.rows] < states.now
    rows = values.rows[before_valuation] + 1

    def total_by_step(amounts: Floats) -> Floats:
        totals = np.bincount(states.step[rows], amounts, len(states.ends)).astype(float)
        return states.money * totals

    step_ends = [states.book.calendar.show(end) for end in states.ends]
    table = pd.DataFrame({"step_end": step_ends, "pace": histories.pace})
    if has_prices:
        table["price_index"] = histories.prices
    table["value_at_start"] = total_by_step(values.open.values[before_valuation])
    table["paid_before_recoveries"] = total_by_step(histories.outgo[rows])
    table["value_at_end"] = total_by_step(values.at_end[rows])
    return table[table["value_at_start"] > 0].reset_index(drop=True)


def tables(states: States, histories: Histories, values: Values, has_prices: bool) -> dict[str, pd.DataFrame]:
    """Make the tables ``steps`` and ``coefficients``. The first has the price index, if that was estimated."""
    coefficients = [_coefficients("open claims", values.open), _coefficients("new claims", values.new)]
    return {
        "steps": _steps(states, histories, values, has_prices),
        "coefficients": pd.concat(coefficients, ignore_index=True),
    }
