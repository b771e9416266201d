"""A triangle file, long or wide, as a book with one record for each origin and an evaluation for each diagonal.

Here ``cells`` is a table of the filled cells, sorted by its columns ``coverage`` (a code), ``origin`` and ``diagonal``
(months, as in ``Placement``). It also has each cell's ``value``, and is indexed by the cell's row in the long table.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, some
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.tables import ALL_COVERAGES, Source, Tables, empty_table
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.names import is_age
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reading.triangle_labels import Placement, place_cells

# How much values fall from one age to the next, over how much they rise. Between the two, the user is asked.
_CUMULATIVE_FALLS = 0.1  # up to this they are cumulative
_INCREMENTAL_FALLS = 0.5  # above this they are incremental

_ROW = ["coverage", "origin"]  # what the cells of one row of a triangle share


def is_triangle(columns: Columns) -> bool:
    """Tell whether a table has origins or columns of ages, and nothing that names single claims."""
    if columns.has("claim_id") or columns.has("occurrence_date"):
        return False
    return columns.has("origin") or sum(map(is_age, columns.frame.columns)) >= 2


def _as_long(wide: Columns) -> Columns:
    """Give a wide table a row for each cell, each still under the number of its row in the file."""
    coverage = wide.raw("coverage") if wide.has("coverage") else None
    first_column = next(name for name in wide.frame.columns if coverage is None or name != coverage.name)
    origin = wide.raw("origin", None if wide.has("origin") else first_column)
    ages = [name for name in wide.frame.columns if is_age(name) and name != origin.name]
    if not ages:
        wide.raw("development")  # raises, with the columns that the table does have
    labels = {"origin": origin}
    if coverage is not None:
        labels["coverage"] = coverage
    by_age = [pd.DataFrame(labels | {"development": age, "value": wide.raw("value", age)}) for age in ages]
    table = replace(wide.table, frame=pd.concat(by_age))
    long = Columns(table, wide.settings.model_copy(update={"columns": {}}))
    wide.read_as["value"] = f"the columns {ages[0]!r} to {ages[-1]!r}"
    ignored = wide.unused()
    if ignored:
        long.warnings.append(f"{wide.name}: these columns are not ages, and are left out: {some(ignored)}.")
    return long


def _filled_cells(columns: Columns, all_cells: pd.DataFrame) -> pd.DataFrame:
    """Keep the cells that have a value, sorted, and refuse any that are impossible or repeated."""
    is_filled = np.isfinite(all_cells["value"].to_numpy())
    if not is_filled.any():
        raise InputError(f"{columns.name} has no values.")
    is_early = (all_cells["diagonal"] < all_cells["origin"]).to_numpy()
    columns.refuse(is_filled & is_early, "development is before origin", "Correct the values.")
    is_repeated = all_cells.duplicated([*_ROW, "diagonal"], keep=False).to_numpy()
    remedy = "Name the column that tells them apart as data.columns.coverage."
    columns.refuse(is_repeated, "a cell appears more than once", remedy)
    return all_cells[is_filled].sort_values([*_ROW, "diagonal"])


def _without_filler(columns: Columns, cells: pd.DataFrame) -> pd.DataFrame:
    """Drop zeros that only square a table off: on diagonals after the last origin's first, with nothing else there."""
    diagonal = cells["diagonal"]
    first_diagonals = diagonal.groupby(cells["origin"]).min()
    last_with_amount = diagonal[cells["value"] != 0].max()
    is_filler = diagonal > max(last_with_amount, first_diagonals.iloc[-1])
    n_filler = is_filler.sum()
    if not n_filler or n_filler != (diagonal > first_diagonals.max()).sum():
        return cells
    columns.warnings.append(f"{columns.name}: {n_filler:,} zeros below the last diagonal are read as empty cells.")
    return cells[~is_filler]


def _looks_cumulative(columns: Columns, cells: pd.DataFrame, changes: pd.Series) -> bool:
    """Tell from the changes along each row whether values are running totals, or refuse if they could be either."""
    falls = -np.nansum(np.minimum(changes, 0))
    rises = np.nansum(np.maximum(changes, 0))
    name = columns.name
    if falls > _INCREMENTAL_FALLS * rises:
        columns.warnings.append(f"{name}: values fall with age, so they are read as incremental (data.cumulative).")
        return False
    if falls > _CUMULATIVE_FALLS * rises:
        raise InputError(
            f"{name}: the values could be cumulative or incremental. Set data.cumulative to true or false."
        )
    age = cells["diagonal"] - cells["origin"]
    if (changes.groupby(age).sum() < 0).any():
        columns.warnings.append(
            f"{name}: values are read as cumulative, though they fall at some ages. Set data.cumulative."
        )
    return True


def _require_complete_rows(columns: Columns, all_cells: pd.DataFrame, cells: pd.DataFrame, step: int) -> None:
    """Refuse an empty row, or a cumulative value missing between a row's first and the valuation or the oldest age."""
    diagonal = cells["diagonal"]
    oldest_age = (diagonal - cells["origin"]).max()
    last_due = np.minimum(diagonal.max(), cells["origin"] + oldest_age)
    next_diagonal = cells.groupby(_ROW)["diagonal"].shift(-1).fillna(last_due + 1)
    precedes_gap = np.zeros(len(columns), bool)
    precedes_gap[cells.index] = next_diagonal - diagonal > step
    columns.refuse(
        precedes_gap,
        "the next cumulative value is missing",
        "Fill it in; where nothing more was paid, repeat the one before. Development was read from "
        f"{columns.read_as['development']}. If its steps are shorter than the origins' periods, give ages in months.",
    )
    values_in_row = all_cells.groupby(_ROW)["value"].transform("count").to_numpy()
    columns.refuse(values_in_row == 0, "an origin has no value", "Write 0 where nothing is paid, or remove the origin.")


def _evaluations(cells: pd.DataFrame, step: int, cumulative: bool, calendar: Calendar) -> Times:
    """Date the diagonals, ``step`` months apart, that the file speaks for."""
    first = cells["diagonal"].min()
    # Earlier diagonals of cumulative values are unknown; of incremental ones, zeros that were left out.
    if not cumulative:
        first -= (first - cells["origin"].min()) // step * step
    return calendar.month_end(np.arange(first, cells["diagonal"].max() + 1, step))


def _stand_in_tables(
    cells: pd.DataFrame, amount: pd.Series, coverage_names: pd.Index, placement: Placement, evaluations: Times
) -> Tables:
    """Make one claim of each origin and coverage, which pays each cell's increment on its diagonal."""
    calendar = placement.calendar
    claim = cells.groupby(["origin", "coverage"]).ngroup().to_numpy()
    _, first_cells = np.unique(claim, return_index=True)
    numbers = np.arange(len(first_cells))
    coverage = pd.Categorical.from_codes(cells["coverage"].to_numpy(), coverage_names)

    # A claim occurs at the end of its period, or at an evaluation within it, which must already show the claim.
    origin = cells["origin"].to_numpy()[first_cells]
    period_start = calendar.month_end(origin - 1) + 1
    period_end = calendar.month_end(origin + placement.grain - 1)
    occurrence = np.minimum(period_end, evaluations[np.searchsorted(evaluations, period_start)])

    times = dict.fromkeys(["occurrence", "report", "known"], occurrence)
    claims = {"claim_id": numbers.astype(str), **times, "coverage": coverage[first_cells], "limit": np.inf}
    paid_on = calendar.month_end(cells["diagonal"].to_numpy())
    payments = {"claim": claim, "time": paid_on, "amount": amount.to_numpy(), "coverage": coverage, "claimant": ""}
    no_statuses = empty_table("closed").astype({"closed": bool})
    covariate_times = pd.DataFrame({"claim": numbers, "time": occurrence})
    tables = Tables(
        claims=pd.DataFrame(claims),
        payments=pd.DataFrame(payments),
        statuses=no_statuses,
        incurred=empty_table("amount"),
        absences=empty_table("until"),
        covariate_times=covariate_times,
        covariates=pd.DataFrame(index=pd.RangeIndex(len(numbers))),
    )
    return tables.select(numbers)


def read_triangle(saved: Columns, settings: DataSettings) -> Portfolio:
    """Read a triangle of paid amounts.

    Args:
        saved: The table, with a row for each cell or a column for each age.
        settings: The ``[data]`` section.

    Returns:
        A book at the last diagonal, with a stand-in claim for each origin and coverage.

    Raises:
        InputError: A label or value is unreadable, a cell is repeated or missing, or the values could be either
            cumulative or incremental.
    """
    columns = saved if saved.has("development") else _as_long(saved)
    value = columns.number("value")
    placement = place_cells(columns, settings)
    coverage = columns.category("coverage", ALL_COVERAGES)
    columns.require("coverage", coverage)
    all_cells = pd.DataFrame(
        {"coverage": coverage.codes, "origin": placement.origin, "diagonal": placement.diagonal, "value": value}
    )
    cells = _without_filler(columns, _filled_cells(columns, all_cells))

    changes = cells.groupby(_ROW)["value"].diff()
    cumulative = settings.cumulative
    if cumulative is None:
        cumulative = _looks_cumulative(columns, cells, changes)
    step = int(np.gcd.reduce([placement.grain, *np.diff(np.unique(cells["diagonal"]))]))  # months between diagonals
    if cumulative:
        _require_complete_rows(columns, all_cells, cells, step)
    columns.read_as["value"] = saved.read_as["value"] + (", cumulative" if cumulative else ", incremental")

    amount = changes.fillna(cells["value"]) if cumulative else cells["value"]
    evaluations = _evaluations(cells, step, cumulative, placement.calendar)
    tables = _stand_in_tables(cells, amount, coverage.categories, placement, evaluations)
    last_time = float(evaluations[-1])
    oldest_age = int((cells["diagonal"] - cells["origin"]).max()) + 1 - placement.grain
    row_counts = {"used": len(saved), **saved.table.skipped}
    source = Source(
        name=columns.name,
        layout="triangle",
        calendar=placement.calendar,
        last_time=last_time,
        has_report_dates=False,
        columns=columns.read_as,
        warnings=tuple(columns.warnings),
        rows=row_counts,
        money_used=float(amount.sum()),
        grain=placement.grain,
        oldest_age=oldest_age,
    )
    return Portfolio(ledger=tables, source=source, valuation=last_time, evaluations=evaluations)
