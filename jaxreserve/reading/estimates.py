"""Case estimates, from the columns of any layout or from a table of their own."""

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats
from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import empty_table
from jaxreserve.reading.assembly import without_totals
from jaxreserve.reading.columns import Columns, available
from jaxreserve.reading.files import load_table
from jaxreserve.reading.revisions import Revisions, incurred_by_day, paid_by
from jaxreserve.reading.rows import ClaimRows, earliest_by, latest_by
from jaxreserve.reading.settings import DataSettings, TableSettings
from jaxreserve.reading.times import read_times

ESTIMATE_ROLES = ("incurred", "case_reserve")

_SECTION = "data.estimates"
_FEWEST_REVISED = 0.2  # of the claims with estimates on several days: a history revises most, and today's figure none
_MOST_BELOW_PAID = 0.2  # of estimates: a few lag behind payments, but changes in estimates mostly fall short of them
_SAME_MONEY = 0.01  # the relative difference within which an estimate equals what was paid


def has_estimate(columns: Columns) -> Bools:
    """Mark the rows that have anything in a column of estimates."""
    names = [name for role in ESTIMATE_ROLES for name in columns.candidates(role)]
    filled = [available(columns.frame[[name]].iloc[:, 0]).notna() for name in names]
    filled += [
        available(columns.quiet().raw(role)).notna() for role in ESTIMATE_ROLES if role in columns.settings.columns
    ]
    return np.any([np.zeros(len(columns), bool), *filled], axis=0)


def _offered_roles(columns: Columns, settings: DataSettings) -> list[str]:
    """List the roles of estimates that a table has: first any that the settings name, and otherwise ``incurred``."""
    roles = [role for role in ESTIMATE_ROLES if columns.has(role) and role not in settings.covariate_names]
    return sorted(roles, key=lambda role: role not in columns.settings.columns)


def _pass_over(columns: Columns, role: str, fault: str) -> None:
    """Refuse a faulty column that the settings name. One that was only recognised is left unused, with a warning."""
    if role in columns.settings.columns or columns.section == _SECTION:
        raise InputError(f"{columns.name}: {fault}\nCorrect it, or remove it from {columns.section}.")
    columns.read_as.pop(role, None)
    columns.used -= set(columns.candidates(role))
    columns.warnings.append(f"{columns.name}: {fault} It is not used.")


def _stated(columns: Columns, role: str) -> Floats | None:
    """Read a column of estimates, unless it was only recognised by its name and cannot be read."""
    try:
        return columns.number(role)
    except InputError as error:
        if role in columns.settings.columns or columns.section == _SECTION:
            raise
        fault = str(error).splitlines()[0].removeprefix(f"{columns.name}: ")
    _pass_over(columns, role, fault)
    return None


def _tell_of_use(columns: Columns, role: str) -> None:
    """Say that a column is used on the strength of its name alone, since it changes the reserve."""
    if role not in columns.settings.columns:
        name = columns.candidates(role)[0]
        columns.warnings.append(
            f"{columns.name}: {name!r} is read as the case estimate on the date of its row. "
            f'Confirm that with data.columns.{role} = "{name}", or remove the column.'
        )


def listed_estimates(
    columns: Columns, rows: ClaimRows, time: Times, payments: pd.DataFrame, settings: DataSettings
) -> pd.DataFrame:
    """Add up the case estimates of each claim of a list or loss run at each time, if the table has any."""
    roles = _offered_roles(columns, settings)
    if not roles:
        return empty_table("amount")
    role = roles[0]
    stated = columns.number(role) if role == "incurred" else _stated(columns, role)
    if stated is None:
        return empty_table("amount")
    estimates = pd.DataFrame({"claim": rows.claim, "time": time, "amount": stated})
    estimates = estimates.groupby(["claim", "time"], as_index=False)["amount"].sum(min_count=1)
    if role == "case_reserve":
        _tell_of_use(columns, role)
        estimates["amount"] += paid_by(payments, estimates["claim"].to_numpy(), estimates["time"].to_numpy())
    return estimates


def _paid_on_row(columns: Columns, roles: list[str], stated: Floats) -> Floats:
    """Give what each row takes to have been paid, where it has both an incurred amount and a reserve."""
    other = _stated(columns, roles[1]) if len(roles) > 1 else None
    if other is None:
        return np.full(len(stated), np.nan)
    return stated - other if roles[0] == "incurred" else other - stated


def _is_revised(revisions: Revisions, values: Floats) -> bool:
    """Tell whether a figure changes from day to day on a fair share of the claims, as one in a history does."""
    time = np.where(np.isnan(values), np.nan, revisions.time)
    part, _ = pd.factorize(revisions.part)
    has_several_days = latest_by(part, time) > earliest_by(part, time)
    changes = ~np.isclose(latest_by(part, values), earliest_by(part, values), rtol=1e-6, atol=0)
    return bool(changes[has_several_days].sum() > _FEWEST_REVISED * has_several_days.sum())


def _is_history(revisions: Revisions, payments: pd.DataFrame) -> bool:
    """Tell a history from today's estimate on every row, and from today's reserve added to a running total."""
    if not _is_revised(revisions, revisions.stated):
        return False
    if not revisions.includes_paid:
        return True
    paid = paid_by(payments, revisions.claim, np.nan_to_num(revisions.time))
    return _is_revised(revisions, np.round(revisions.stated - paid, 2))


def _are_changes(incurred: pd.DataFrame, payments: pd.DataFrame) -> bool:
    """Tell whether many estimates are below what had been paid, as they are if the column holds their changes."""
    paid = paid_by(payments, incurred["claim"].to_numpy(), incurred["time"].to_numpy())
    is_below = incurred["amount"] < paid - _SAME_MONEY * np.abs(paid)
    return bool(is_below.sum() > _MOST_BELOW_PAID * len(incurred))


def _count_settled(incurred: pd.DataFrame, payments: pd.DataFrame) -> int:
    """Count the claims whose last estimate is what they had paid by then."""
    last = incurred.sort_values("time").drop_duplicates("claim", keep="last")
    paid = paid_by(payments, last["claim"].to_numpy(), last["time"].to_numpy())
    return int(np.isclose(last["amount"], paid, rtol=_SAME_MONEY).sum())


def _history(
    columns: Columns, role: str, revisions: Revisions, payments: pd.DataFrame, statuses: pd.DataFrame
) -> pd.DataFrame | None:
    """Make a table of estimates, unless they are unusable.

    An estimate is of its row's claimant and coverage, unless more claims end at what they paid if it is the claim's.
    """
    incurred, was_guessed = incurred_by_day(revisions, payments, statuses)
    if len(np.unique(revisions.part)) > len(np.unique(revisions.claim)):
        whole, whole_was_guessed = incurred_by_day(revisions._replace(part=revisions.claim), payments, statuses)
        if _count_settled(whole, payments) > _count_settled(incurred, payments):
            incurred = whole
            was_guessed = whole_was_guessed
            columns.read_as[role] += ", of the whole claim"
    if _are_changes(incurred, payments):
        _pass_over(columns, role, f"{role} often leaves less than nothing to pay, as if it held changes in estimates.")
        return None
    last = "highest, or on closing the nearest to what was paid" if revisions.includes_paid else "lowest"
    columns.warn(was_guessed, "nothing shows which estimate is the last of its day", f"It is taken to be the {last}.")
    return incurred


def _row_estimates(
    columns: Columns, rows: ClaimRows, payments: pd.DataFrame, statuses: pd.DataFrame, settings: DataSettings
) -> pd.DataFrame | None:
    """Read the estimates on the rows of a file of transactions, if they are a history."""
    roles = _offered_roles(columns, settings)
    if columns.table.joined is not None:  # a table with one row for each claim holds no history
        roles = [role for role in roles if role in settings.columns]
    stated = _stated(columns, roles[0]) if roles else None
    if stated is None or np.isnan(stated).all():
        return None
    role = roles[0]
    written = rows.times["payment_date"]
    revisions = Revisions(
        claim=rows.claim,
        part=rows.coverage_key(),
        time=written,
        stamp=columns.quiet().raw("payment_date"),
        stated=stated,
        includes_paid=role == "incurred",
        paid=_paid_on_row(columns, roles, stated),
    )
    if not _is_history(revisions, payments):
        fault = f"{role} does not change between a claim's rows, so it is today's estimate and would show the future."
        _pass_over(columns, role, fault)
        return None

    # A row without a date may have been written at any time, so its estimate is known only with the extract.
    has_dated = np.bincount(rows.claim, np.isfinite(written + stated))[rows.claim] > 0
    is_superseded = np.isnan(written) & np.isfinite(stated) & has_dated
    columns.warn(is_superseded, "an estimate has no payment_date", "The claim's dated estimates are used.")
    time = np.where(np.isnan(written) & ~has_dated, rows.last_time, written)
    incurred = _history(columns, role, revisions._replace(time=time), payments, statuses)
    if incurred is not None:
        _tell_of_use(columns, role)
    return incurred


def _own_revisions(columns: Columns, rows: ClaimRows, roles: list[str]) -> Revisions:
    """Match the rows of a table of estimates to their claims, and blank those that the book cannot hold."""
    ids = columns.text("claim_id")
    columns.require("claim_id", ids)
    claim = rows.ids.get_indexer(ids)
    is_unlisted = claim < 0
    if is_unlisted.all():
        columns.fail(is_unlisted, "no claim_id is one of the book's", f"Check {_SECTION}.columns.claim_id.")
    columns.warn(is_unlisted, "an estimate's claim is not listed", "It is not used.")
    time = read_times(columns, ["estimate_date"], rows.calendar).days["estimate_date"]
    columns.require("estimate_date", time)
    is_late = ~is_unlisted & (time > rows.last_time)
    columns.warn(is_late & (time > rows.last_time + 1), "an estimate is later than the extract", "It is not used.")
    parts = {role: columns.category(role, "").codes for role in ("claimant_id", "coverage")}
    part = pd.DataFrame({"claim": claim, **parts}).groupby(["claim", *parts]).ngroup().to_numpy()
    stated = columns.number(roles[0])
    if np.isnan(stated).all():
        columns.require(roles[0], stated)
    return Revisions(
        claim=claim,
        part=part,
        time=time,
        stamp=columns.quiet().raw("estimate_date"),
        stated=np.where(is_unlisted | is_late, np.nan, stated),
        includes_paid=roles[0] == "incurred",
        paid=_paid_on_row(columns, roles, stated),
    )


def _own_table(settings: DataSettings, own_settings: TableSettings) -> Columns:
    """Load the table of estimates. What its settings leave open is as for the claims."""
    if own_settings.path is None and own_settings.table is None:  # another sheet of the same workbook
        own_settings = own_settings.model_copy(update={"path": settings.path})
    own_settings = own_settings.model_copy(update={"date_format": own_settings.date_format or settings.date_format})
    table = without_totals(load_table(own_settings, _SECTION), own_settings, _SECTION, ("estimate_date",))
    return Columns(table, own_settings, _SECTION)


def transaction_estimates(
    columns: Columns, rows: ClaimRows, payments: pd.DataFrame, statuses: pd.DataFrame, settings: DataSettings
) -> pd.DataFrame:
    """Read the case estimates that go with a file of transactions: those of ``data.estimates``, or else its own.

    Args:
        columns: The table of transactions, which takes the record of the reading.
        rows: Its parsed rows.
        payments: The payments that they show.
        statuses: The closings and reopenings that they show.
        settings: The ``[data]`` section.

    Returns:
        A table as ``Tables.incurred``, unsorted.

    Raises:
        InputError: Estimates that the settings name are unreadable, or are not a history.
    """
    if settings.estimates is None:
        incurred = _row_estimates(columns, rows, payments, statuses, settings)
        return empty_table("amount") if incurred is None else incurred
    table = _own_table(settings, settings.estimates)
    roles = _offered_roles(table, DataSettings()) or ["incurred"]  # whose absence is then reported
    incurred = _history(table, roles[0], _own_revisions(table, rows, roles), payments, statuses)
    unread = [role for role in table.settings.columns if role not in table.read_as]
    if unread:
        raise InputError(
            f"{_SECTION}.columns.{unread[0]} has no use. A table of estimates has {', '.join(table.read_as)}."
        )
    columns.read_as |= {f"estimates.{role}": reading for role, reading in table.read_as.items()}
    columns.warnings += table.warnings
    return incurred
