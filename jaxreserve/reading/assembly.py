"""From what was saved to one table of data: totals rows go, and a table of payments joins its claims."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Ints
from jaxreserve.errors import InputError
from jaxreserve.reading.columns import Columns, as_text
from jaxreserve.reading.files import load_table
from jaxreserve.reading.names import USUAL, plain
from jaxreserve.reading.settings import DataSettings, TableSettings
from jaxreserve.reading.table import FILE_STRIDE, Table

_TOTAL = r"(?i)\s*((grand|sub|overall)\W?)?(totals?|sum)\b.*|.*\btotals?:?\s*"
_ABSOLUTE_TOLERANCE = 0.5  # a stated total may be rounded to whole units of money
_RELATIVE_TOLERANCE = 1e-6  # or to about seven digits


def _is_empty_or_total(text: pd.Series) -> Bools:
    """Mark the cells that are empty, or that announce a total."""
    return (text.isna() | text.str.fullmatch(_TOTAL)).to_numpy(bool)


def _says_total(frame: pd.DataFrame) -> Bools:
    """Mark the rows in which any cell announces a total."""
    texts = (as_text(column) for _, column in frame.items())
    return np.any([text.str.fullmatch(_TOTAL).to_numpy(bool) for text in texts], axis=0)


def _lacks_anchor(columns: Columns, anchors: tuple[str, ...]) -> Bools:
    """Mark the rows without a value for the first anchor that is a column, or else in the first column."""
    roles = [role for role in anchors if columns.has_saved(role)]
    anchor = columns.raw(roles[0]) if roles else columns.frame.iloc[:, 0]
    codes, distinct = pd.factorize(anchor)
    is_lacking = _is_empty_or_total(as_text(pd.Series(distinct)))
    return np.append(is_lacking, True)[codes]  # an empty cell has the code -1


def _labelled_totals(columns: Columns, lacks_anchor: Bools) -> Bools:
    """Mark the rows that lack the anchor and say that they are totals."""
    is_total = lacks_anchor.copy()
    is_total[lacks_anchor] = _says_total(columns.frame[lacks_anchor])
    if is_total.any() and columns.has_saved("claim_id"):
        # A row with an id of its own is a claim, though its cause be "Total loss". A count of claims is no id.
        ids = as_text(columns.raw("claim_id")[is_total])
        is_count = pd.to_numeric(ids, errors="coerce") == len(is_total) - is_total.sum()
        is_total[is_total] = _is_empty_or_total(ids) | is_count.to_numpy(bool)
    return is_total


def _totalled_role(columns: Columns) -> str | None:
    """Give the role whose total a last row would state. A table of several files has no one last row."""
    if columns.table.files:
        return None
    money = "amount" if columns.has("payment_date") else "paid"
    return next(filter(columns.has_saved, (money, "exposure")), None)


def without_totals(table: Table, settings: TableSettings, section: str, anchors: tuple[str, ...]) -> Table:
    """Drop the rows of totals from a table.

    Such a row lacks what every row of data has. Besides, it either says that it is a total, or comes last and holds
    the sum of the rest.

    Args:
        table: The table as it was saved.
        settings: How to read it.
        section: The section of the configuration that holds those settings.
        anchors: Roles that every row of data fills. The first that is a column is used.

    Returns:
        The other rows, with a warning if a lone totals row disagrees with them.
    """
    columns = Columns(table, settings, section)
    lacks_anchor = _lacks_anchor(columns, anchors)
    if not lacks_anchor.any():
        return table
    is_total = _labelled_totals(columns, lacks_anchor)
    warnings = list(table.warnings)
    role = _totalled_role(columns)
    if role is not None:
        amounts = np.nan_to_num(columns.number(role))
        stated = amounts[-1]
        summed = amounts[:-1][~is_total[:-1]].sum()
        agrees = abs(stated - summed) <= _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * abs(summed)
        if lacks_anchor[-1] and agrees and stated != 0 and len(amounts) > 2:
            is_total[-1] = True
        if is_total[-1] and is_total.sum() == 1 and stated != 0 and not agrees:
            warnings.append(
                f"{table.name}: its totals row gives {stated:,.2f} for {role}, but the rows add up to {summed:,.2f}."
            )
    return replace(table.without(is_total, "totals"), warnings=tuple(warnings))


def _payment_cells(columns: Columns, claim_ids: pd.Series) -> pd.DataFrame:
    """Take the columns of a table of payments under the names of their roles, labelled as a second file."""
    cells = {"claim_id": claim_ids, "payment_date": columns.raw("payment_date"), "amount": columns.number("amount")}
    cells |= {role: columns.raw(role) for role in ("coverage", "claimant_id") if columns.has(role)}
    labels = columns.frame.index
    return pd.DataFrame(cells, labels).set_axis(labels + FILE_STRIDE)


def _beside_claims(claims: pd.DataFrame, payments: pd.DataFrame, claim_row: Ints) -> pd.DataFrame:
    """Put each payment's claim beside it, less the claims' columns for roles that the payments fill."""
    replaced = {name for role in payments.columns for name in USUAL[role]}
    is_kept = [plain(name) not in replaced for name in claims.columns]
    claim_cells = claims.loc[:, is_kept].reset_index(drop=True).reindex(claim_row)
    return pd.concat([claim_cells.set_axis(payments.index), payments], axis=1)


def _join_payments(
    claims: Table, settings: DataSettings, payment_settings: TableSettings
) -> tuple[Table, DataSettings]:
    """Make a row for each payment, and each claim without any. An unlisted claim's payment keeps only its own cells."""
    section = "data.payments"
    if payment_settings.path is None and payment_settings.table is None:  # another sheet of the same workbook
        payment_settings = payment_settings.model_copy(update={"path": settings.path})
    table = without_totals(load_table(payment_settings, section), payment_settings, section, ("payment_date",))
    claim_columns = Columns(claims, settings)
    payment_columns = Columns(table, payment_settings, section)
    listed_ids = claim_columns.text("claim_id")
    paying_ids = payment_columns.text("claim_id")
    claim_columns.require("claim_id", listed_ids)
    is_repeat = listed_ids.duplicated().to_numpy()
    claim_columns.refuse(is_repeat, "a claim_id is listed again", "Payments can join only one row for each claim.")
    payments = _payment_cells(payment_columns, paying_ids)
    if payment_settings.date_format or payment_settings.missing:
        raise InputError("Give date_format and missing under [data]: they hold for the payments too.")

    claim_row = pd.Index(listed_ids).get_indexer(paying_ids)  # -1 where the claim is not listed
    n_payments = np.bincount(claim_row[claim_row >= 0], minlength=len(listed_ids))
    unpaid = np.flatnonzero(n_payments == 0)
    payments = pd.concat([payments, pd.DataFrame({"claim_id": listed_ids.iloc[unpaid]})])
    claim_row = np.append(claim_row, unpaid)

    claim_labels = pd.Series(claims.frame.index[claim_row], payments.index)
    kinds = claims.skipped | table.skipped
    skipped = {kind: claims.skipped.get(kind, 0) + table.skipped.get(kind, 0) for kind in kinds}
    frame = _beside_claims(claims.frame, payments, claim_row)
    merged = Table(
        frame,
        name=f"{claims.name} with {table.name}",
        files=(claims.name, table.name),
        joined=claim_labels[claim_row >= 0],
        delimiter=claims.delimiter,
        skipped=skipped,
        warnings=claims.warnings + table.warnings,
    )
    rules = {role: rule for role, rule in settings.columns.items() if role not in payments.columns}
    return merged, settings.model_copy(update={"columns": rules, "layout": "transactions"})


def assemble(settings: DataSettings) -> tuple[Table, DataSettings]:
    """Load a book's rows of data as one table.

    Args:
        settings: The ``[data]`` section.

    Returns:
        The table, and the settings by which to read it. Where payments have joined their claims, those describe
        a file of transactions.
    """
    table = without_totals(load_table(settings, "data"), settings, "data", ("occurrence_date", "origin"))
    if settings.payments is None:
        return table, settings
    return _join_payments(table, settings, settings.payments)
