"""A triangle file, long or wide, as a book with one record for each origin and an evaluation for each diagonal."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError, some
from jaxreserve.portfolio.calendar import Calendar
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.tables import ALL_COVERAGES, Source, Tables, empty_table
from jaxreserve.reading.columns import Columns
from jaxreserve.reading.names import is_age
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reading.times import read_times

_YEAR, _QUARTER, _MONTH = r"(\d{4})(?:\.0)?", r"(\d{4})[ -]?[Qq]([1-4])", r"(\d{4})[-/M](\d\d?)"
_NUMBER = r"\d+(?:\.0)?"
# How much values fall from one age to the next, over how much they rise.
_CUMULATIVE_FALLS, _INCREMENTAL_FALLS = 0.1, 0.5

Months = NDArray[np.int64]


def is_triangle(columns: Columns) -> bool:
    return not (columns.has("claim_id") or columns.has("occurrence_date")) and (
        columns.has("origin") or sum(map(is_age, columns.frame.columns)) >= 2
    )


def _as_long(columns: Columns) -> Columns:
    """A wide table's cells, each still under the number of its row."""
    coverage = columns.raw("coverage") if columns.has("coverage") else None
    first = next(name for name in columns.frame.columns if coverage is None or name != coverage.name)
    origin = columns.raw("origin", None if columns.has("origin") else first)
    ages = [name for name in columns.frame.columns if is_age(name) and name != origin.name]
    if not ages:
        columns.raw("development")  # raises, with the columns that the table does have
    shared = {"origin": origin} | ({} if coverage is None else {"coverage": coverage})
    cells = pd.concat([pd.DataFrame(shared | {"development": age, "value": columns.raw("value", age)}) for age in ages])
    long = Columns(replace(columns.table, frame=cells), columns.settings.model_copy(update={"columns": {}}))
    columns.read_as["value"] = f"the columns {ages[0]!r} to {ages[-1]!r}"
    if others := [repr(name) for name in columns.frame.columns if name not in columns.used]:
        long.warnings.append(f"{columns.name}: these columns are not ages, and are left out: {some(others)}.")
    return long


def _periods(columns: Columns, role: str, calendar: Calendar) -> tuple[Months, int | None]:
    """The month in which each labelled period starts, and its length; or each date's month, and None."""
    text = columns.text(role)
    columns.require(role, text)
    spans = text.str.extract(r"^(\d{4}) ?[/-] ?(?:\d\d)?(\d\d)$").astype(float).to_numpy()
    if text.nunique() > 1 and ((spans[:, 0] + 1) % 100 == spans[:, 1]).all():  # 2008/09, a fiscal year
        return (spans[:, 0].astype(np.int64) + 1 - 1970) * 12, 12
    for pattern, length in ((_YEAR, 12), (_QUARTER, 3), (_MONTH, 1)):
        like = text.str.fullmatch(pattern).to_numpy(bool)
        if like.mean() > 0.5:
            if not like.all():
                problem = f"{role} is not a period like the others, as with {text[~like].iloc[0]!r},"
                columns.fail(~like, problem, "Correct it, or remove the row if it is a total.")
            parts = text.str.extract(pattern).astype(int).to_numpy()
            within = (parts[:, -1] - 1) * (length < 12)
            unlikely = (np.abs(parts[:, 0] - 2025) > 124) | (within < 0) | (within > 11)
            columns.refuse(unlikely, f"{role} is not a likely period", "Correct the values.")
            # A year is named for the year in which it ends; a quarter or month is the calendar's.
            return (parts[:, 0] - 1970) * 12 + within * length + (12 - calendar.year_end) * (length < 12), length
    return calendar.month(read_times(columns, [role], calendar)[0][role]), None


@dataclass(frozen=True)
class _Cells:
    calendar: Calendar
    grain: int
    origin: Months  # the first month of its period
    seen: Months  # the month of the diagonal


def _place(columns: Columns, settings: DataSettings) -> _Cells:
    origins, ages = columns.text("origin"), columns.text("development")
    calendar = Calendar(year_end=settings.year_end)
    columns.require("origin", origins)
    columns.require("development", ages)
    if origins.str.fullmatch(r"\d{1,3}(?:\.0)?").all():
        if settings.time_unit in ("day", "week"):
            raise InputError('data.time_unit: the periods of a triangle are "month", "quarter" or "year".')
        calendar = Calendar(settings.time_unit or "year")
        grain = calendar.days_per_unit // 30
        origin = (origins.astype(float).to_numpy(np.int64) - 1) * grain
    else:
        origin, length = _periods(columns, "origin", calendar)
        grain = length or int(np.gcd.reduce([12, *np.diff(np.unique(origin))]))
        if length is None and len(set(origin % grain)) == 1 and origin[0] % grain not in (0, grain - 1):
            raise InputError(
                f"{columns.name}: its periods do not start with the year. "
                "Set data.year_end to the last month of its year."
            )
        origin = origin // grain * grain
    if ages.str.fullmatch(_NUMBER).all() and not ages.str.fullmatch(rf"{_YEAR}|\d{{8}}").all():
        age = ages.astype(float).to_numpy(np.int64)
        in_months = np.gcd.reduce(np.diff(np.unique(age))) > 1
        # Numbered periods can be calendar periods too: each row then starts at its own origin.
        starts = pd.Series(age).groupby(origin).min()
        if calendar.unit and len(starts) > 1 and ((starts - 1) * grain == starts.index).all():
            seen, kind = age * grain - 1, "calendar periods"
        else:
            seen = origin - 1 + (age if in_months else (age + (age.min() == 0)) * grain)
            kind = "ages in months" if in_months else f"periods counted from {min(age.min(), 1)}"
    else:
        start, length = _periods(columns, "development", calendar)
        seen, kind = start + (length or 1) - 1, "dates of valuation"
    columns.read_as["development"] += f", {kind}"
    columns.read_as["origin"] += f", periods of {grain} months"
    return _Cells(calendar, grain, origin, seen)


def _is_cumulative(columns: Columns, settings: DataSettings, steps: pd.Series, age: pd.Series) -> bool:
    if settings.cumulative is not None:
        return settings.cumulative
    falls, rises = -np.nansum(np.minimum(steps, 0)), np.nansum(np.maximum(steps, 0))
    if falls > _INCREMENTAL_FALLS * rises:
        columns.warnings.append(
            f"{columns.name}: values fall with age, so they are read as incremental (data.cumulative)."
        )
    elif falls > _CUMULATIVE_FALLS * rises:
        raise InputError(
            f"{columns.name}: the values could be cumulative or incremental. Set data.cumulative to true or false."
        )
    elif (steps.groupby(age).sum() < 0).any():
        columns.warnings.append(
            f"{columns.name}: values are read as cumulative, though they fall at some ages. Set data.cumulative."
        )
    return bool(falls <= _CUMULATIVE_FALLS * rises)


def _check_complete(columns: Columns, cells: pd.DataFrame, step: int) -> None:
    """Of cumulative values: none may be missing between a row's first and the valuation, or the oldest age."""
    last = np.minimum(cells["seen"].max(), cells["origin"] + (cells["seen"] - cells["origin"]).max())
    following = cells.groupby(["coverage", "origin"])["seen"].shift(-1).fillna(last + 1)
    gap = np.zeros(len(columns), bool)
    gap[cells.index] = following - cells["seen"] > step
    columns.refuse(
        gap,
        "the next cumulative value is missing",
        "Fill it in; where nothing more was paid, repeat the one before. Development was read from "
        f"{columns.read_as['development']}. If its steps are shorter than the origins' periods, give ages in months.",
    )


def read_triangle(wide_or_long: Columns, settings: DataSettings) -> Portfolio:
    columns = wide_or_long if wide_or_long.has("development") else _as_long(wide_or_long)
    value = columns.number("value")
    placed, coverage = _place(columns, settings), columns.category("coverage", ALL_COVERAGES)
    columns.require("coverage", coverage)
    cells = pd.DataFrame({"coverage": coverage.codes, "origin": placed.origin, "seen": placed.seen, "value": value})
    filled = np.isfinite(value)
    if not filled.any():
        raise InputError(f"{columns.name} has no values.")
    columns.refuse(filled & (placed.seen < placed.origin), "development is before origin", "Correct the values.")
    repeated = cells.duplicated(["coverage", "origin", "seen"], keep=False).to_numpy()
    columns.refuse(
        repeated, "a cell appears more than once", "Name the column that tells them apart as data.columns.coverage."
    )
    cells = _without_filler(columns, cells[filled].sort_values(["coverage", "origin", "seen"]))

    steps = cells.groupby(["coverage", "origin"])["value"].diff()
    cumulative = _is_cumulative(columns, settings, steps, cells["seen"] - cells["origin"])
    step = int(np.gcd.reduce([placed.grain, *np.diff(np.unique(cells["seen"]))]))
    if cumulative:
        _check_complete(columns, cells, step)
        has_value = pd.Series(filled).groupby([coverage.codes, placed.origin]).transform("any").to_numpy()
        columns.refuse(~has_value, "an origin has no value", "Write 0 where nothing is paid, or remove the origin.")
    columns.read_as["value"] = wide_or_long.read_as["value"] + (", cumulative" if cumulative else ", incremental")

    calendar, claim = placed.calendar, cells.groupby(["origin", "coverage"]).ngroup().to_numpy()
    time, first = calendar.month_end(cells["seen"].to_numpy()), np.unique(claim, return_index=True)[1]
    names = pd.Categorical.from_codes(cells["coverage"].to_numpy(), coverage.categories)
    origin = cells["origin"].to_numpy()[first]
    start = calendar.month_end(origin - 1) + 1
    # Earlier diagonals of cumulative values are unknown; of incremental ones, zeros that were left out.
    earliest = cells["seen"].min() - (0 if cumulative else (cells["seen"].min() - origin.min()) // step * step)
    evaluations = calendar.month_end(np.arange(earliest, cells["seen"].max() + 1, step))
    occurrence = np.minimum(
        calendar.month_end(origin + placed.grain - 1), evaluations[np.searchsorted(evaluations, start)]
    )
    claims = {
        "claim_id": np.arange(len(first)).astype(str),
        "occurrence": occurrence,
        "report": occurrence,
        "known": occurrence,
    }
    amount = steps.fillna(cells["value"]) if cumulative else cells["value"]
    tables = Tables(
        pd.DataFrame(claims | {"coverage": names[first], "limit": np.inf}),
        pd.DataFrame({"claim": claim, "time": time, "amount": amount.to_numpy(), "coverage": names, "claimant": ""}),
        empty_table("closed").astype({"closed": bool}),
        empty_table("amount"),
        empty_table("until"),
        pd.DataFrame({"claim": np.arange(len(first)), "time": occurrence}),
        pd.DataFrame(index=pd.RangeIndex(len(first))),
    ).select(np.arange(len(first)))
    source = Source(columns.name, "triangle", calendar, float(time.max()), has_report_dates=False, grain=placed.grain)
    oldest = int((cells["seen"] - cells["origin"]).max()) + 1 - placed.grain
    source = replace(
        source,
        oldest_age=oldest,
        rows={"used": len(wide_or_long), **wide_or_long.table.skipped},
        money_used=float(amount.sum()),
        columns=columns.read_as,
        warnings=tuple(columns.warnings),
    )
    return Portfolio(tables, source, source.last_time, evaluations)


def _without_filler(columns: Columns, cells: pd.DataFrame) -> pd.DataFrame:
    """Zeros that only square a table off: on diagonals after the last origin's first, where nothing else stands."""
    last = max(cells["seen"][cells["value"] != 0].max(), cells["seen"][cells["origin"] == cells["origin"].max()].min())
    filler = cells["seen"] > last
    if filler.any() and filler.sum() == (cells["seen"] > cells.groupby("origin")["seen"].min().max()).sum():
        columns.warnings.append(
            f"{columns.name}: {filler.sum():,} zeros below the last diagonal are read as empty cells."
        )
        return cells[~filler]
    return cells
