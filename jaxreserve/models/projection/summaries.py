"""The fit's own tables: what it took the calendar to have done, its coefficients, and how its values held up."""

import numpy as np
import pandas as pd
from scipy import special

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.calendar_effects import Prices
from jaxreserve.models.projection.features import Histories
from jaxreserve.models.projection.states import States
from jaxreserve.models.projection.values import Estimate, Values

_Z = special.ndtri(0.95)


def _with_range(estimate: Floats, sd: Floats) -> dict[str, Floats]:
    return {"estimate": estimate, "sd": sd, "q05": estimate - _Z * sd, "q95": estimate + _Z * sd}


def _coefficients(part: str, own: Estimate) -> pd.DataFrame:
    figures = _with_range(own.coefficients, np.linalg.norm(own.root, axis=1))
    return pd.DataFrame({"part": part, "outcome": "log value", "term": own.names} | figures).iloc[1:]


def _inflation(prices: Prices) -> pd.DataFrame:
    figures = _with_range(prices.rates, np.sqrt(np.diag(prices.covariance)[:2]))
    rates = {name: own if name == "sd" else np.expm1(own) for name, own in figures.items()}
    return pd.DataFrame({"yearly_rate": ["long run", "latest"]} | rates)


def tables(
    states: States, known: Histories, values: Values, pace: Floats, prices: Prices | None
) -> dict[str, pd.DataFrame]:
    moved = states.step[values.rows] < states.now
    rows, size = values.rows[moved] + 1, len(states.ends)
    before, paid, after = (
        states.money * np.bincount(states.step[rows], own, size)
        for own in (values.open.values[moved], known.outgo[rows], values.after[rows])
    )
    steps = {"step_end": list(map(states.book.calendar.show, states.ends)), "pace": pace}
    steps |= {} if prices is None else {"price_index": prices.levels}
    steps |= {"value_at_start": before, "paid_before_recoveries": paid, "value_at_end": after}
    coefficients = [_coefficients("open claims", values.open), _coefficients("new claims", values.new)]
    found = {
        "steps": pd.DataFrame(steps)[before > 0].reset_index(drop=True),
        "coefficients": pd.concat(coefficients, ignore_index=True),
    }
    return found if prices is None else {"inflation": _inflation(prices)} | found
