"""From what was saved to one table of data: totals rows go, and a table of payments joins its claims."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.reading.columns import Columns, as_text
from jaxreserve.reading.files import load_table
from jaxreserve.reading.names import USUAL, plain
from jaxreserve.reading.settings import DataSettings, Derived, TableSettings
from jaxreserve.reading.table import FILE_STRIDE, Table

_TOTAL = r"(?i)\s*((grand|sub|overall)\W?)?(totals?|sum)\b.*|.*\btotals?:?\s*"


def _says_total(frame: pd.DataFrame) -> NDArray[np.bool_]:
    return np.any(
        [as_text(frame.iloc[:, n]).str.fullmatch(_TOTAL).to_numpy(bool) for n in range(frame.shape[1])], axis=0
    )


def without_totals(table: Table, settings: TableSettings, section: str, anchors: tuple[str, ...]) -> Table:
    """A totals row says so, or comes last, and lacks what every row of data has: the first anchor that is a column."""
    columns = Columns(table, settings, section)
    named = [role for role in anchors if columns.has(role) and not isinstance(settings.columns.get(role), Derived)]
    codes, values = pd.factorize(columns.raw(named[0]) if named else table.frame.iloc[:, 0])
    text = as_text(pd.Series(values))
    lacking = np.append((text.isna() | text.str.fullmatch(_TOTAL)).to_numpy(bool), True)[codes]
    if not lacking.any():
        return table
    totals = lacking.copy()
    totals[lacking] = _says_total(table.frame[lacking])
    if totals.any() and isinstance(settings.columns.get("claim_id", ""), str) and columns.has("claim_id"):
        # A row with an id of its own is a claim, though its cause be "Total loss". A count of claims is no id.
        ids = as_text(columns.raw("claim_id")[totals])
        counts = pd.to_numeric(ids, errors="coerce") == len(totals) - totals.sum()
        totals[totals] = (ids.isna() | ids.str.fullmatch(_TOTAL) | counts).to_numpy(bool)
    warnings = list(table.warnings)
    for role in ("amount" if columns.has("payment_date") else "paid", "exposure"):
        if columns.has(role) and not isinstance(settings.columns.get(role), Derived) and not table.files:
            amounts = np.nan_to_num(columns.number(role))
            stated, summed = amounts[-1], amounts[:-1][~totals[:-1]].sum()
            agrees = abs(stated - summed) <= 0.5 + 1e-6 * abs(summed)
            totals[-1] |= lacking[-1] and agrees and stated != 0 and len(amounts) > 2
            if totals[-1] and totals.sum() == 1 and stated and not agrees:
                warnings.append(
                    f"{table.name}: its totals row gives {stated:,.2f} for {role}, but the rows "
                    f"add up to {summed:,.2f}."
                )
            break
    return replace(table.without(totals, "totals"), warnings=tuple(warnings))


def _join_payments(claims: Table, settings: DataSettings) -> tuple[Table, DataSettings]:
    """One row per payment, or per claim without any. A payment whose claim is not listed keeps only its own cells."""
    assert settings.payments is not None
    own = settings.payments
    if own.path is None and own.table is None:
        own = own.model_copy(update={"path": settings.path})  # another sheet of the same workbook
    table = without_totals(load_table(own, "data.payments"), own, "data.payments", ("payment_date",))
    listed, paid = Columns(claims, settings), Columns(table, own, "data.payments")
    ids, theirs = listed.text("claim_id"), paid.text("claim_id")
    listed.require("claim_id", ids)
    listed.refuse(
        ids.duplicated().to_numpy(), "a claim_id is listed again", "Payments can join only one row for each claim."
    )
    place = pd.Index(ids).get_indexer(theirs)
    cells = {"claim_id": theirs, "payment_date": paid.raw("payment_date"), "amount": paid.number("amount")}
    cells |= {role: paid.raw(role) for role in ("coverage", "claimant_id") if paid.has(role)}
    if own.date_format or own.missing:
        raise InputError("Give date_format and missing under [data]: they hold for the payments too.")

    unpaid = np.flatnonzero(np.bincount(place[place >= 0], minlength=len(ids)) == 0)
    payments = pd.DataFrame(cells, table.frame.index).set_axis(table.frame.index + FILE_STRIDE)
    payments = pd.concat([payments, pd.DataFrame({"claim_id": ids.iloc[unpaid]})])
    place = np.append(place, unpaid)
    replaced = set().union(*(USUAL[role] for role in cells))
    kept = claims.frame.loc[:, [plain(name) not in replaced for name in claims.frame.columns]]
    frame = pd.concat([kept.reset_index(drop=True).reindex(place).set_axis(payments.index), payments], axis=1)
    joined = pd.Series(claims.frame.index[place], payments.index)[place >= 0]
    skipped = {
        kind: claims.skipped.get(kind, 0) + table.skipped.get(kind, 0) for kind in claims.skipped | table.skipped
    }
    merged = Table(
        frame,
        f"{claims.name} with {table.name}",
        (claims.name, table.name),
        joined,
        claims.delimiter,
        skipped,
        claims.warnings + table.warnings,
    )
    mapping = {role: rule for role, rule in settings.columns.items() if role not in cells}
    return merged, settings.model_copy(update={"columns": mapping, "layout": "transactions"})


def assemble(settings: DataSettings) -> tuple[Table, DataSettings]:
    """The table, and the settings by which to read it."""
    table = without_totals(load_table(settings, "data"), settings, "data", ("occurrence_date", "origin"))
    return _join_payments(table, settings) if settings.payments else (table, settings)
