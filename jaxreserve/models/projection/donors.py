"""Past steps, in cells of like states. A simulated claim takes its next step from a donor in its cell.

It pays the same share of its value as the donor did, and keeps the same share. Shares are scaled so that in each cell
they add up to 1 on average: then a claim's draws have its value as their mean, and the book's own scatter and timing.
Recoveries come on top of that.

Shares compound, so a claim's value can drift far above those of its cell's donors. It then picks them partly in
proportion to the sum of their shares, and divides those by how much likelier that made the pick. That leaves the mean
of every payment as it is, and keeps the far tail in bounds.

Cells are numbered in three runs: closed claims by the steps since their closing, open claims, and new claims. The
donors of a closed claim are all the events that came longer after a closing, so those cells overlap.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.states import TINY, States
from jaxreserve.models.projection.afterlife import Afterlife
from jaxreserve.models.projection.alias import AliasTable, alias_table
from jaxreserve.models.projection.cells import assign_cells
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.values import Values
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.records import stored_as

REACH = 2.0  # a cell's donors speak for values up to this many times the greatest of their own
LEAST_MEAN_SHARE = 0.05  # bounds the scaling of a cell whose donors paid and kept next to nothing


@stored_as("projection steps")
class Steps(NamedTuple):
    """What each donor did in its step.

    Attributes:
        pays: Its payments net of recoveries, as a multiple of the claim's value.
        keeps: The claim's value afterwards if it goes on, as a multiple of that before.
        chance: That the claim goes on: 1 if it is open, and otherwise that of an event after closing.
        next_cell: The cell from which it then takes its next step.
        closes: Whether the claim is closed at the step's end.
        wait: Days before the step begins, which only an event after closing has.
        length: The step's days, at the latest pace.
        coverage: Running shares of the payment. None where each claim has its own coverage.
    """

    pays: Float[Tensor, "donors"]
    keeps: Float[Tensor, "donors"]
    chance: Float[Tensor, "donors"]
    next_cell: Int[Tensor, "donors"]
    closes: Bool[Tensor, "donors"]
    wait: Float[Tensor, "donors"]
    length: Float[Tensor, "donors"]
    coverage: Float[Tensor, "donors coverages"] | None


@stored_as("projection donors")
class Donors(NamedTuple):
    """The index from a cell to its donors. Fits stored in format 1 have None for the last four fields.

    Attributes:
        start: The cell's first donor.
        count: The number of its donors, which are consecutive.
        steps: What the donors did.
        reach: The greatest value that the cell's donors can speak for.
        bulk: The sum of the donor's shares, over the mean of that in its cell.
        stay: To pick by bulk, the chance of staying with this donor after an even pick.
        alias: The donor to take otherwise.
    """

    start: Int[Tensor, "cells"]
    count: Int[Tensor, "cells"]  # type: ignore[assignment]
    steps: Steps
    reach: Float[Tensor, "cells"] | None = None
    bulk: Float[Tensor, "donors"] | None = None
    stay: Float[Tensor, "donors"] | None = None
    alias: Int[Tensor, "donors"] | None = None


class Cells(NamedTuple):
    """The donors, and where the book's own claims stand among them.

    Attributes:
        donors: The past steps, by cell.
        of_row: By row, its cell if it is open and has a value. Otherwise 0, the cell of a claim that has just closed.
        of_new: By claim, the cell of an unreported claim like it.
        events_to_come: By steps since a closing, the expected number of events for each unit of the claim's size.
    """

    donors: Donors
    of_row: Ints
    of_new: Ints
    events_to_come: Floats


class _Pool(NamedTuple):
    """Some of the donors, and the cells that they serve."""

    row: Ints  # by donor: its row of the states
    scale: Floats  # by donor: turns its amounts into multiples of a claim's value
    wait: Floats  # by donor: days before its step begins
    start: Ints  # by cell: its first donor in this pool
    size: Ints  # by cell: the number of its donors
    reach: Floats  # by cell


def _coverage_groups(states: States, histories: Histories) -> tuple[Ints, Ints]:
    """The group of each row, and of each claim at its report: its coverage, or the costliest that it has named."""
    ungrouped = np.zeros(len(states.book), np.intp)
    if histories.coverages is not None:
        return histories.coverages.costliest_rank(states), ungrouped
    split = coverages(states.book)
    of_claim = split.lead.astype(np.intp) if split.one_per_claim else ungrouped
    return of_claim[states.claim], of_claim


def _usual_weight(afterlife: Afterlife) -> float:
    """The mean weight of an event after closing, or zero if there is none."""
    return afterlife.weight.mean() if len(afterlife.weight) else 0.0


def _closed_pool(afterlife: Afterlife, step_days: float) -> _Pool:
    """The events after closing, in order of lag. They are picked evenly, so each is scaled by its weight."""
    by_lag = np.argsort(afterlife.lag, kind="stable")
    lag = afterlife.lag[by_lag]
    cells = len(afterlife.still_closed)
    start = np.searchsorted(lag, np.arange(cells), "right")
    return _Pool(
        row=afterlife.rows[by_lag],
        scale=afterlife.weight[by_lag] / (_usual_weight(afterlife) or 1.0),
        wait=(lag - 1).astype(float) * step_days,
        start=start,
        size=len(lag) - start,
        reach=np.full(cells, np.inf),
    )


def _valued_pool(row: Ints, cell: Ints, value_at_start: Floats, outcome: Floats) -> _Pool:
    """The steps of open and new claims, in order of cell. ``outcome`` is, by row, payments plus value at the end."""
    by_cell = np.argsort(cell, kind="stable")
    row = row[by_cell]
    cell = cell[by_cell]
    value = value_at_start[by_cell] + TINY
    size = np.bincount(cell)
    mean_share = np.bincount(cell, outcome[row] / value) / np.maximum(size, 1)
    reach = np.zeros(len(size))
    np.maximum.at(reach, cell, REACH * value)
    return _Pool(
        row=row,
        scale=1 / (value * np.maximum(mean_share, LEAST_MEAN_SHARE)[cell]),
        wait=np.zeros(len(row)),
        start=np.cumsum(size) - size,
        size=size,
        reach=reach,
    )


def _joined(first: _Pool, second: _Pool) -> _Pool:
    """One pool, in which the second's donors and cells follow the first's."""
    second = second._replace(start=len(first.row) + second.start)
    return _Pool._make(np.concatenate(parts) for parts in zip(first, second, strict=True))


def _step_lengths(states: States, row: Ints, pace: Floats) -> Floats:
    """The days that these steps would take at the latest pace. A claim's first step runs only from its report."""
    step = states.step[row]
    since_report = np.clip(states.ends[step] - states.report[row], 0, states.step_days)
    days = np.where(states.first[row], since_report, states.step_days)
    return days * pace[step]


def _by_bulk(bulk: Floats, starts: Ints, sizes: Ints) -> tuple[Floats, AliasTable]:
    """``bulk`` over its mean within each of these cells, and the table to pick by it. Others are picked evenly."""
    relative = np.ones(len(bulk))
    stay = np.ones(len(bulk))
    alias = np.arange(len(bulk), dtype=np.int32)
    for start, size in zip(starts, sizes, strict=True):
        cell = slice(start, start + size)
        if bulk[cell].any():
            relative[cell] = bulk[cell] / bulk[cell].mean()
            table = alias_table(relative[cell])
            stay[cell] = table.stay
            alias[cell] = start + table.alias
    return relative, AliasTable(stay, alias)


def _steps(
    states: States, histories: Histories, values: Values, pool: _Pool, cell_of_row: Ints, events: Floats
) -> Steps:
    """What the pool's donors did. ``events`` is, by donor, the number that it expects after closing in its step."""
    row = pool.row
    is_open = states.is_open[row]
    # A closed claim goes on to at most one event. If it expects more, that one is so many times as large.
    kept = np.where(is_open, values.at_end[row], np.maximum(events, 1))
    chance = np.where(is_open, 1.0, np.minimum(events, 1))
    coverage = None if histories.coverages is None else histories.coverages.running_shares[row]
    return Steps(
        pays=histories.amount[row] * pool.scale,
        keeps=kept * pool.scale,
        chance=chance,
        next_cell=cell_of_row[row].astype(np.int32),
        closes=~is_open,
        wait=pool.wait,
        length=_step_lengths(states, row, histories.pace),
        coverage=coverage,
    )


def find_donors(states: States, histories: Histories, values: Values) -> Cells:
    """File every past step under the cell of the state in which it began.

    Args:
        states: The book in steps.
        histories: What was known of each claim at each step's end.
        values: What each state is worth.

    Returns:
        The donors, and the cells of the book's claims.
    """
    afterlife = values.afterlife
    closed_pool = _closed_pool(afterlife, states.step_days)
    closed_cells = len(closed_pool.start)
    events_to_come = closed_pool.size * _usual_weight(afterlife) / afterlife.still_closed

    open_rows = values.rows
    open_value = values.open.values
    new_value = values.new.values
    open_is_donor = states.step[open_rows] < states.now
    new_is_donor = states.learned_from_report
    group_of_row, group_of_new = _coverage_groups(states, histories)
    open_cell = assign_cells(group_of_row[open_rows], open_value, histories.age[open_rows], open_is_donor)
    new_cell = open_cell.max() + 1 + assign_cells(group_of_new, new_value, None, new_is_donor)
    cell_of_row = np.zeros(len(states.claim), np.intp)
    cell_of_row[open_rows] = closed_cells + open_cell

    donor_rows = np.concatenate([open_rows[open_is_donor] + 1, states.first_rows[new_is_donor]])
    donor_cells = np.concatenate([open_cell[open_is_donor], new_cell[new_is_donor]])
    donor_values = np.concatenate([open_value[open_is_donor], new_value[new_is_donor]])
    valued_pool = _valued_pool(donor_rows, donor_cells, donor_values, histories.outgo + values.at_end)
    pool = _joined(closed_pool, valued_pool)

    events = events_to_come[0] * afterlife.size[pool.row]
    bulk = (np.abs(histories.amount) + values.at_end)[pool.row] * pool.scale
    relative_bulk, table = _by_bulk(bulk, pool.start[closed_cells:], pool.size[closed_cells:])
    donors = Donors(
        start=pool.start.astype(np.int32),
        count=pool.size.astype(np.int32),
        steps=_steps(states, histories, values, pool, cell_of_row, events),
        reach=pool.reach,
        bulk=relative_bulk,
        stay=table.stay,
        alias=table.alias,
    )
    return Cells(donors=donors, of_row=cell_of_row, of_new=closed_cells + new_cell, events_to_come=events_to_come)
