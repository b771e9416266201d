"""Past steps, in cells of like states. A simulated claim takes its next step from a donor in its cell.

It pays the same share of its value as the donor did, and keeps the same share. Shares are scaled so that in each cell
they add up to 1 on average: then a claim's draws have its value as their mean, and the book's own scatter and timing.
Recoveries come on top of that.

Shares compound, so a claim's value can drift far above those of its cell's donors. It then picks them partly in
proportion to the sum of their shares, and divides those by how much likelier that made the pick. That leaves the mean
of every payment as it is, and keeps the far tail in bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.models.projection.alias import alias_table
from jaxreserve.models.projection.features import Histories
from jaxreserve.models.projection.states import Flags, Indices, States
from jaxreserve.models.projection.values import Values
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.records import stored_as

FEWEST_DONORS, OWN_GROUP = 50, 300
VALUE_BANDS, AGE_BANDS = 16, 6
REACH = 2.0  # times the greatest value of a cell's donors


@stored_as("projection steps")
class Steps(NamedTuple):
    """What each donor did in its step."""

    pays: Any  # these two are multiples of the claim's value.
    keeps: Any
    chance: Any  # that the claim goes on
    next_cell: Any
    closes: Any
    wait: Any  # days before the step begins
    length: Any  # days
    coverage: Any  # (donors, coverages) running shares of the payment; None where each claim has its own coverage


@stored_as("projection donors")
class Donors(NamedTuple):
    """The index from a cell to its donors."""

    start: Any  # these two are by cell; the first cells are of closed claims, by steps since the closing
    count: Any
    steps: Steps
    # Fits stored in format 1 have none of the rest.
    reach: Any = None  # by cell, the greatest value that its donors can speak for
    bulk: Any = None  # by donor, the sum of its shares over the cell's mean
    stay: Any = None  # these two are an alias table, to pick by bulk
    alias: Any = None


class Cells(NamedTuple):
    donors: Donors
    of_row: Indices  # where it is open and has a value
    of_new: Indices  # by claim
    reopening: Floats  # by steps since the closing: the chance of an event, for each unit of size


def _bands(values: Floats, donor: Flags, most: int, fewest: int, power: float = 0.0) -> Indices:
    """Each has enough donors. With a ``power``, they narrow towards the largest values."""
    ordered = np.sort(values[donor])
    running, cuts, above = np.cumsum(ordered**power), [], len(ordered)
    parts = int(np.clip(len(ordered) // fewest, 1, most))
    for place in np.searchsorted(running, running[-1] * np.arange(parts - 1, 0, -1) / parts):
        first = int(np.searchsorted(ordered, ordered[max(min(place, above - fewest), 0)]))
        if first >= fewest:
            cuts.append(ordered[first])
            above = first
    return np.searchsorted(np.sort(cuts), values, "right")


def _cells(group: Indices, value: Floats, age: Floats | None, donor: Flags) -> Indices:
    """By group, where it is large enough; then by value, and then by age."""
    sizes = np.bincount(group[donor], minlength=group.max() + 1)
    group, cell, count = np.where(sizes >= OWN_GROUP, np.arange(len(sizes)), sizes.argmax())[group], 0 * group, 0
    for members in (np.flatnonzero(group == own) for own in np.unique(group)):
        band = _bands(value[members], donor[members], VALUE_BANDS, FEWEST_DONORS * (1 if age is None else 3), 0.5)
        for rows in (members[band == own] for own in range(band.max() + 1)):
            within = 0 * rows if age is None else _bands(age[rows], donor[rows], AGE_BANDS, FEWEST_DONORS)
            cell[rows], count = count + within, count + int(within.max()) + 1
    return cell


def _groups(states: States, known: Histories) -> tuple[Indices, Floats | None]:
    """By row: its claim's coverage or costliest one, and where there are several, how its payments divide."""
    if known.coverages is not None:
        return known.coverages.gravest(states), known.coverages.running_shares
    split = coverages(states.book)
    return split.lead[states.claim].astype(np.intp) * split.one_per_claim, None


def _by_bulk(bulk: Floats, start: Indices, count: Indices) -> tuple[Floats, Floats, Any]:
    """``bulk`` over its mean within each of these cells, and the alias table. Other donors are picked evenly."""
    relative, stay, alias = np.ones(len(bulk)), np.ones(len(bulk)), np.arange(len(bulk), dtype=np.int32)
    for own in map(slice, start, start + count):
        if bulk[own].any():
            relative[own] = bulk[own] / bulk[own].mean()
            stay[own], within = alias_table(relative[own])
            alias[own] = own.start + within
    return relative, stay, alias


def find_donors(states: States, known: Histories, values: Values, pace: Floats) -> Cells:
    (group, shares), life, rows, firsts = (
        _groups(states, known),
        values.afterlife,
        values.rows,
        np.flatnonzero(states.first),
    )
    step_days, lags = states.step_days, len(life.shut)
    moved, entered = states.step[rows] < states.now, (states.learned & ~states.lumped)[firsts]
    of_row = np.zeros(len(group), np.intp)
    of_row[rows] = lags + _cells(group[rows], values.open.values, known.age[rows], moved)
    of_new = of_row.max() + 1 + _cells(group[firsts] * (shares is None), values.new.values, None, entered)

    by_lag = np.argsort(life.lag, kind="stable")
    row = np.concatenate([rows[moved] + 1, firsts[entered]])
    cell = np.concatenate([of_row[rows[moved]], of_new[entered]])
    worth = np.concatenate([values.open.values[moved], values.new.values[entered]]) + 1e-300
    order = np.argsort(cell, kind="stable")
    row, cell, worth, count = row[order], cell[order], worth[order], np.bincount(cell)
    level = np.bincount(cell, (known.outgo + values.after)[row] / worth) / np.maximum(count, 1)
    reach = np.where(np.arange(len(count)) < lags, np.inf, 0.0)
    np.maximum.at(reach, cell, REACH * worth)
    # Events after closing are picked evenly, so each is scaled by its weight.
    usual = life.weight.mean() if len(by_lag) else 0.0
    scale = np.concatenate([life.weight[by_lag] / (usual or 1.0), 1 / (worth * np.maximum(level, 0.05)[cell])])
    row, start = np.concatenate([life.rows[by_lag], row]), len(by_lag) + np.cumsum(count) - count
    start[:lags] = np.searchsorted(life.lag[by_lag], np.arange(lags), "right")
    count[:lags] = len(by_lag) - start[:lags]

    reopening, is_open = count[:lags] * usual / life.shut, states.is_open[row]
    events = reopening[0] * life.size[row]
    steps = Steps(
        known.amount[row] * scale,
        np.where(is_open, values.after[row], np.maximum(events, 1)) * scale,
        np.where(is_open, 1.0, np.minimum(events, 1)),
        of_row[row].astype(np.int32),
        ~is_open,
        np.pad((life.lag[by_lag] - 1) * step_days, (0, len(row) - len(by_lag))),
        np.where(
            states.first[row], np.clip(states.ends[states.step[row]] - states.report[row], 0, step_days), step_days
        )
        * pace[states.step[row]],
        None if shares is None else shares[row],
    )
    donors = Donors(
        start.astype(np.int32),
        count.astype(np.int32),
        steps,
        reach,
        *_by_bulk((np.abs(known.amount) + values.after)[row] * scale, start[lags:], count[lags:]),
    )
    return Cells(donors, of_row, of_new, reopening)
