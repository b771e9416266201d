"""Compares the mean size that the simulator would give each past payment with the sizes that were paid."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.fitted_means import check_means
from jaxreserve.model_parts.development.inputs import Event, SizeRule
from jaxreserve.model_parts.development.simulation import SizeModel
from jaxreserve.model_parts.development.spells import Development, Spells
from jaxreserve.portfolio.covariates import coverages

MOST_PAYMENTS = 2**14  # more are sampled evenly, and fewer padded, so that books of any size share a program
DRAWS = 32  # of the parameters, among which the payments are shared out
YEARS_APART = 4  # the first years of development each make a group, and all later ones make one

# A mean is the integral of the quantiles. It is summed over cells, which are cut at these integrated hazards.
_HAZARD_EDGES = 25 * np.linspace(0, 1, 65) ** 2
_CELL_CHANCES = -np.diff(np.exp(-_HAZARD_EDGES))
_CHANCES_OF_LARGER = np.exp(-_HAZARD_EDGES[1:]) + _CELL_CHANCES / 2


@jax.jit
def _integrate(rule: SizeRule, parameters: PyTree, event: Event, room: Float[Tensor, "n"]) -> Float[Array, "n"]:
    """The mean size of each event, within what is left of its claim's limit."""

    def add_cell(total: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
        chance, chance_of_larger = cell
        size = rule.draw(parameters, event, jnp.full(room.shape, chance_of_larger))
        return total + chance * jnp.minimum(size, room), None

    total, _ = lax.scan(add_cell, jnp.zeros(room.shape), (jnp.asarray(_CELL_CHANCES), jnp.asarray(_CHANCES_OF_LARGER)))
    return total


def _fitted_sizes(development: Development, payments: Spells, sizes: SizeModel) -> Floats:
    """Each payment's mean given its claim's history, at today's prices and in the development's unit of money."""
    count = len(payments.claim)
    padded = payments.where(np.arange(MOST_PAYMENTS) % count)
    event = Event(
        draw=jnp.arange(MOST_PAYMENTS, dtype=jnp.int32) % DRAWS,
        claim=jnp.asarray(padded.claim, jnp.int32),
        history=padded.history,
        wait=jnp.asarray(padded.wait, jnp.int32),
        risk=jnp.asarray(padded.risk, jnp.int32),
        floor=None,
    )
    room = (development.limit[padded.claim] - np.asarray(padded.history.spent)) * padded.amount / padded.spent
    with jax.enable_x64():
        return np.asarray(_integrate(sizes.rule, sizes.parameters(np.arange(DRAWS), DRAWS), event, room))[:count]


def _groups(fitting: Fitting, development: Development, payments: Spells) -> pd.Series:
    """Name each payment's group, by its claim's status, its year of development, and any coverage."""
    book = fitting.book
    history = payments.history
    days = history.days_since_occurrence(history.start + payments.wait, development.clock.days_per_tick)
    year = np.minimum(days // book.calendar.days_per_year, YEARS_APART).astype(int)
    years = [f"in year {number + 1}" for number in range(YEARS_APART)] + [f"in year {YEARS_APART + 1} and later"]
    names = pd.Series(np.where(history.closed, "after closing", np.array(years)[year]))

    split = coverages(book)
    if split.one_per_claim and len(split.names) > 1:
        names = "under " + pd.Series(np.array(split.names)[split.lead[payments.claim]]) + " " + names
    is_reserved = history.case is not None
    return "payments " + names + (", given a case reserve" if is_reserved else "")


def check_sizes(
    fitting: Fitting, development: Development, parts: Sequence[tuple[Spells, SizeModel]], remedy: str
) -> dict[str, pd.DataFrame]:
    """Check a model's sizes of payments, by coverage and year of development.

    Args:
        fitting: The fit in progress, which takes a warning if a fitted mean is far from the observed one.
        development: The book as spells between events.
        parts: Each model of sizes, after the spells that it was fitted to.
        remedy: A sentence to end the warning.

    Returns:
        The table of fitted means, under its name.
    """
    groups = []
    observed = []
    fitted = []
    for spells, sizes in parts:
        paying = np.flatnonzero(spells.amount > 0)
        kept = min(len(paying), MOST_PAYMENTS)
        payments = spells.where(paying[np.arange(kept) * len(paying) // kept])
        groups.append(_groups(fitting, development, payments))
        observed.append(payments.amount * development.money)
        fitted.append(_fitted_sizes(development, payments, sizes) * development.money)
    return check_means(pd.concat(groups), np.concatenate(observed), np.concatenate(fitted), fitting.warnings, remedy)
