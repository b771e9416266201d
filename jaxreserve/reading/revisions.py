"""From rows that revise case estimates to each claim's estimate at the end of each day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.tables import sorting
from jaxreserve.reading.rows import ROUNDING

_TIME_OF_DAY = r"(?i)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
_DIGITS = 4  # decimals of money that are more than rounding error


class Revisions(NamedTuple):
    """Case estimates as they were written. Each array has a value for each row of the table, which may hold none.

    Attributes:
        claim: The row's claim.
        part: A number that only the estimates of one claim, claimant and coverage share.
        time: When the estimate was made, in days.
        stamp: That time as it was saved, which may give the time of day.
        stated: The estimate, or NaN.
        includes_paid: Whether estimates are incurred amounts, and not case reserves.
        paid: What the row itself takes to have been paid so far, or NaN if it does not say.
    """

    claim: Ints
    part: Ints
    time: Times
    stamp: pd.Series
    stated: Floats
    includes_paid: bool
    paid: Floats


def paid_by(payments: pd.DataFrame, claim: Ints, time: Times) -> Floats:
    """Give what each of these claims had paid by its time, from a table of ``claim``, ``time`` and ``amount``."""
    order = sorting(*(payments[name].to_numpy() for name in ("claim", "time", "amount")))
    running = payments.iloc[order].astype({"claim": np.int64})
    running = running.assign(paid=running.groupby("claim")["amount"].cumsum()).sort_values("time", kind="stable")
    asked = pd.DataFrame({"claim": claim.astype(np.int64), "time": time + ROUNDING}).sort_values("time")
    matched = pd.merge_asof(asked, running[["claim", "time", "paid"]], on="time", by="claim")
    paid = np.zeros(len(claim))
    paid[asked.index] = matched["paid"].fillna(0.0)
    return paid


def _seconds(stamps: pd.Series) -> Floats:
    """Give the time of day in each saved date or spreadsheet's serial number, or 0 if it has none."""
    parts = stamps.astype("str").str.extract(_TIME_OF_DAY)
    hour, minute, second = (pd.to_numeric(parts[name]).fillna(0.0) for name in ("hour", "minute", "second"))
    half = parts["half"].fillna("").str.lower()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    serial = pd.to_numeric(stamps.astype("str").str.replace(",", "."), errors="coerce").fillna(0.0)
    return np.asarray(3600 * hour + 60 * minute + second + 86_400 * (serial % 1), float)


def _last_of_day(revisions: Revisions, payments: pd.DataFrame, statuses: pd.DataFrame) -> tuple[pd.DataFrame, Bools]:
    """Keep each part's last estimate of each day, and mark the rows among which that had to be guessed.

    The time of day decides, and then what a row takes to have been paid. Failing both, a reserve is taken to run
    down, and an incurred amount to rise, unless its claim closes that day and it is what was paid.
    """
    cells = {name: getattr(revisions, name) for name in ("claim", "part", "time", "stated", "paid")}
    rows = pd.DataFrame(cells).dropna(subset=["stated", "time"])
    day = ["part", "time"]
    is_rival = rows.duplicated(day, keep=False)
    rivals = rows[is_rival]
    paid = paid_by(payments, rivals["claim"].to_numpy(), rivals["time"].to_numpy())
    closings = pd.MultiIndex.from_frame(statuses.loc[statuses["closed"], ["claim", "time"]])
    closes = pd.MultiIndex.from_frame(rivals[["claim", "time"]]).isin(closings)
    guess = -rivals["stated"]
    if revisions.includes_paid:
        guess = rivals["stated"].mask(closes, -(rivals["stated"] - paid).abs())
    rivals = rivals.assign(
        seconds=_seconds(revisions.stamp.iloc[rivals.index]),
        agreement=-(rivals["paid"] - paid).abs().round(_DIGITS).fillna(np.inf),
        guess=guess,
    )
    evidence = [*day, "seconds", "agreement"]
    last = rivals.sort_values([*evidence, "guess", "stated"]).drop_duplicates(day, keep="last")
    is_in_doubt = rivals.groupby(evidence)["stated"].transform("nunique") > 1
    was_guessed = np.zeros(len(revisions.claim), bool)
    was_guessed[last.index] = is_in_doubt[last.index]
    return pd.concat([rows[~is_rival], last[rows.columns]]).sort_values(day), was_guessed


def _added_over_parts(latest: pd.DataFrame) -> pd.DataFrame:
    """Add up, whenever a part of a claim is revised, the latest estimates of all its parts."""
    moments = latest[["claim", "time"]].drop_duplicates()
    parts = latest[["claim", "part"]].drop_duplicates()
    if not parts["claim"].duplicated().any():
        return latest[["claim", "time", "stated"]]
    asked = moments.merge(parts).sort_values("time")
    held = pd.merge_asof(asked, latest[["part", "time", "stated"]].sort_values("time"), on="time", by="part")
    return held.sort_values("stated").groupby(["claim", "time"], as_index=False)["stated"].sum()


def incurred_by_day(revisions: Revisions, payments: pd.DataFrame, statuses: pd.DataFrame) -> tuple[pd.DataFrame, Bools]:
    """Work out each claim's incurred amount at the end of each day on which it was revised.

    Args:
        revisions: The estimates as they were written.
        payments: The claims' payments.
        statuses: Their closings and reopenings.

    Returns:
        A table as ``Tables.incurred``, and a mark on each row that was guessed to be the last of its day.
    """
    latest, was_guessed = _last_of_day(revisions, payments, statuses)
    totals = _added_over_parts(latest)
    claim = totals["claim"].to_numpy()
    time = totals["time"].to_numpy()
    amount = totals["stated"].to_numpy()
    if not revisions.includes_paid:
        amount = amount + paid_by(payments, claim, time)
    return pd.DataFrame({"claim": claim, "time": time, "amount": amount}), was_guessed
