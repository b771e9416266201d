"""Past steps, in cells of like states. A simulated claim takes its next step from a donor in its cell.

It pays the same share of its value as the donor did, and keeps the same share. Shares are scaled so that in each cell
they add up to 1 on average: then a claim's draws have its value as their mean, and the book's own scatter and timing.
A recovery comes on top of that, as a share of what the claim has paid, up to a few times what the donor had. In either
kind of share, a donor counts as at least half as large as its cell's mean. So a small claim's ratio is never scaled up
to a large one.

Shares compound, so a claim's value can drift far above those of its cell's donors. It then picks them partly in
proportion to the sum of their shares, and divides those by how much likelier that made the pick. That leaves the mean
of every payment as it is, and keeps the far tail in bounds.

Cells are numbered in three runs: closed claims by their band of size and the steps since their closing, open claims,
and new claims. The donors of a closed claim are all the events of its band that came longer after a closing, so those
cells overlap. Its value is the number of events that it has, and it takes a donor's amounts as they stand.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.states import TINY, States
from jaxreserve.models.projection.afterlife import BAND_RATIO, BANDS, Afterlife
from jaxreserve.models.projection.alias import AliasTable, alias_table
from jaxreserve.models.projection.cells import assign_cells
from jaxreserve.models.projection.histories import Histories
from jaxreserve.models.projection.values import Values
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.records import stored_as

REACH = 2.0  # donors speak for claims up to this many times as large as they are
LEAST_MEAN_SHARE = 0.05  # bounds the scaling of a cell whose donors paid and kept next to nothing


@stored_as("projection steps")
class Steps(NamedTuple):
    """What each donor did in its step.

    Attributes:
        pays: Its payments, as a multiple of the claim's value. Before format 4 they are net of recoveries.
        keeps: The claim's value afterwards if it goes on, as a multiple of that before.
        chance: That the claim goes on: 1 if it is open or has just closed, and 0 after an event that leaves it closed.
        next_cell: The cell from which it then takes its next step.
        closes: Whether the claim is closed at the step's end.
        wait: Days before the step begins, which only an event after closing has.
        length: The step's days, at the latest pace.
        coverage: Running shares of the payment. None where each claim has its own coverage.
        recovers: Its recoveries, as a share of what the claim had paid. None before format 4.
        recovers_from: The most paid, in units of value, to which that share applies.
    """

    pays: Float[Tensor, "donors"]
    keeps: Float[Tensor, "donors"]
    chance: Float[Tensor, "donors"]
    next_cell: Int[Tensor, "donors"]
    closes: Bool[Tensor, "donors"]
    wait: Float[Tensor, "donors"]
    length: Float[Tensor, "donors"]
    coverage: Float[Tensor, "donors coverages"] | None
    recovers: Float[Tensor, "donors"] | None = None
    recovers_from: Float[Tensor, "donors"] | None = None


@stored_as("projection donors")
class Donors(NamedTuple):
    """The index from a cell to its donors. A fit has None for any field that is later than its format.

    Attributes:
        start: The cell's first donor.
        count: The number of its donors, which are consecutive.
        steps: What the donors did.
        reach: The greatest value that the cell's donors can speak for.
        bulk: The sum of the donor's shares, over the mean of that in its cell.
        stay: To pick by bulk, the chance of staying with this donor after an even pick.
        alias: The donor to take otherwise.
        closing_cell: By band of size, the cell of a claim that has just closed.
        events: For a cell of closed claims, the number of events that each expects. Zero for other cells. Without
            it, a closing step's own ``chance``, ``keeps`` and ``next_cell`` say what follows.
    """

    start: Int[Tensor, "cells"]
    count: Int[Tensor, "cells"]  # type: ignore[assignment]
    steps: Steps
    reach: Float[Tensor, "cells"] | None = None
    bulk: Float[Tensor, "donors"] | None = None
    stay: Float[Tensor, "donors"] | None = None
    alias: Int[Tensor, "donors"] | None = None
    closing_cell: Int[Tensor, "bands"] | None = None
    events: Float[Tensor, "cells"] | None = None

    def steps_closed(self, cell: Ints) -> Ints:
        """Return the steps since their closing, of closed claims in these cells."""
        return cell if self.closing_cell is None else cell % int(self.closing_cell[1])


class Cells(NamedTuple):
    """The donors, and where the book's own claims stand among them.

    Attributes:
        donors: The past steps, by cell.
        of_row: By row, its cell if it is open and has a value. Otherwise 0.
        of_new: By claim, the cell of an unreported claim like it.
        closing_cell: By band of size, the cell of a claim that has just closed. Each later step adds one.
        events: By cell, the number of events that a closed claim in it expects.
    """

    donors: Donors
    of_row: Ints
    of_new: Ints
    closing_cell: Ints
    events: Floats


class _Pool(NamedTuple):
    """Some of the donors, and the cells that they serve."""

    row: Ints  # by donor: its row of the states
    scale: Floats  # by donor: turns its amounts into multiples of a claim's value
    recovers: Floats  # by donor: the share of what a claim has paid that it takes back
    recovers_from: Floats  # by donor: the most paid to which that applies
    wait: Floats  # by donor: days before its step begins
    start: Ints  # by cell: its first donor in this pool
    size: Ints  # by cell: the number of its donors
    reach: Floats  # by cell
    events: Floats  # by cell: the number that a closed claim expects


def _coverage_groups(states: States, histories: Histories) -> tuple[Ints, Ints]:
    """The group of each row, and of each claim at its report: its coverage, or the costliest that it has named."""
    ungrouped = np.zeros(len(states.book), np.intp)
    if histories.coverages is not None:
        return histories.coverages.costliest_rank(states), ungrouped
    split = coverages(states.book)
    of_claim = split.lead.astype(np.intp) if split.one_per_claim else ungrouped
    return of_claim[states.claim], of_claim


def _paid_before(histories: Histories, row: Ints) -> Floats:
    """What these rows' claims had paid when their steps began."""
    return np.maximum(histories.paid[row - 1], 0)


def _recovered(states: States, histories: Histories, row: Ints) -> Floats:
    """What was recovered in these rows, up to what their claims had paid."""
    return np.clip(-histories.amount[row], 0, _paid_before(histories, row)) * ~states.first[row]


def _closed_pool(states: States, histories: Histories, afterlife: Afterlife) -> _Pool:
    """The events after closing, by band and lag. Picks are even, so each is repeated in proportion to its weight."""
    band = afterlife.band[afterlife.rows]
    unit = np.ones(BANDS)  # the weight of one donor
    np.minimum.at(unit, band, afterlife.weight)
    lags = afterlife.still_closed.shape[1]
    place = band * lags + afterlife.lag
    in_order = np.argsort(place, kind="stable")
    copies = np.round(afterlife.weight / unit[band]).astype(int)
    event = np.repeat(in_order, copies[in_order])

    cell = np.arange(BANDS * lags)
    start = np.searchsorted(place[event], cell, "right")
    size = np.searchsorted(band[event], cell // lags, "right") - start
    row = afterlife.rows[event]
    scale = (afterlife.weight / unit[band] / copies)[event]
    return _Pool(
        row=row,
        scale=scale,
        recovers=scale * _recovered(states, histories, row) / (_paid_before(histories, row) + TINY),
        recovers_from=BAND_RATIO * _paid_before(histories, row),
        wait=(afterlife.lag[event] - 1).astype(float) * states.step_days,
        start=start,
        size=size,
        reach=np.full(len(cell), np.inf),
        events=size * unit[cell // lags] / afterlife.still_closed.ravel(),
    )


def _cell_means(cell: Ints, by_donor: Floats) -> Floats:
    """By donor, the mean of a figure in its cell."""
    return (np.bincount(cell, by_donor) / np.maximum(np.bincount(cell), 1))[cell]


def _not_too_small(cell: Ints, size: Floats) -> Floats:
    """Each donor's size, or the least that can speak for its cell's mean."""
    return np.maximum(size, _cell_means(cell, size) / REACH) + TINY


def _capped_means(amounts: Floats, caps: Floats) -> Floats:
    """For each cap, the mean of the amounts when none counts for more than that."""
    ordered = np.sort(amounts)
    below = np.searchsorted(ordered, caps)
    return (np.append(0.0, np.cumsum(ordered))[below] + caps * (len(ordered) - below)) / len(ordered)


def _recovery_shares(cell: Ints, recovered: Floats, paid: Floats) -> Floats:
    """By donor, in order of cell, the share that it takes back, scaled so that its cell recovers what it did."""
    size = _not_too_small(cell, paid)
    share = recovered / size
    expected = np.zeros(len(cell))
    for number in np.unique(cell[recovered > 0]):
        donors = slice(*np.searchsorted(cell, [number, number + 1]))
        expected[donors] = share[donors] * _capped_means(paid[donors], BAND_RATIO * size[donors])
    return share * _cell_means(cell, recovered) / (_cell_means(cell, expected) + TINY)


def _valued_pool(states: States, histories: Histories, at_end: Floats, row: Ints, cell: Ints, value: Floats) -> _Pool:
    """The steps of open and new claims, in order of cell. Each donor has a ``row``, a ``cell`` and a ``value``."""
    by_cell = np.argsort(cell, kind="stable")
    row = row[by_cell]
    cell = cell[by_cell]
    value = _not_too_small(cell, value[by_cell])
    size = np.bincount(cell)
    mean_share = _cell_means(cell, (histories.outgo + at_end)[row] / value)
    paid = _paid_before(histories, row)
    reach = np.zeros(len(size))
    np.maximum.at(reach, cell, REACH * value)
    return _Pool(
        row=row,
        scale=1 / (value * np.maximum(mean_share, LEAST_MEAN_SHARE)),
        recovers=_recovery_shares(cell, _recovered(states, histories, row), paid),
        recovers_from=BAND_RATIO * _not_too_small(cell, paid),
        wait=np.zeros(len(row)),
        start=np.cumsum(size) - size,
        size=size,
        reach=reach,
        events=np.zeros(len(size)),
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


def _steps(states: States, histories: Histories, values: Values, pool: _Pool, cell_of_row: Ints) -> Steps:
    """What the pool's donors did."""
    row = pool.row
    is_open = states.is_open[row]
    coverage = None if histories.coverages is None else histories.coverages.running_shares[row]
    return Steps(
        pays=histories.outgo[row] * pool.scale,
        keeps=values.at_end[row] * is_open * pool.scale,
        chance=(is_open | values.afterlife.closes[row]).astype(float),
        next_cell=cell_of_row[row].astype(np.int32),
        closes=~is_open,
        wait=pool.wait,
        length=_step_lengths(states, row, histories.pace),
        coverage=coverage,
        recovers=pool.recovers,
        recovers_from=pool.recovers_from,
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
    closed_pool = _closed_pool(states, histories, afterlife)
    closed_cells = len(closed_pool.start)
    closing_cell = np.arange(BANDS, dtype=np.int32) * (closed_cells // BANDS)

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
    valued_pool = _valued_pool(states, histories, values.at_end, donor_rows, donor_cells, donor_values)
    pool = _joined(closed_pool, valued_pool)

    bulk = (np.abs(histories.amount) + values.at_end)[pool.row] * pool.scale
    relative_bulk, table = _by_bulk(bulk, pool.start[closed_cells:], pool.size[closed_cells:])
    donors = Donors(
        start=pool.start.astype(np.int32),
        count=pool.size.astype(np.int32),
        steps=_steps(states, histories, values, pool, cell_of_row),
        reach=pool.reach,
        bulk=relative_bulk,
        stay=table.stay,
        alias=table.alias,
        closing_cell=closing_cell,
        events=pool.events,
    )
    return Cells(donors, cell_of_row, of_new=closed_cells + new_cell, closing_cell=closing_cell, events=pool.events)
