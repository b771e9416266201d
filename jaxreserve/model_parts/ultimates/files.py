"""A book as files, one for each claim or claimant: what each coverage has paid, and how long the file has run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, counted, some
from jaxreserve.model_parts.development.spells import MATERIAL_RECOVERIES, require_histories
from jaxreserve.portfolio.covariates import claim_covariates, coverages, typed_covariates
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.records import stored_as
from jaxreserve.seeds import Fixed

MOST_COVERAGES = 12
DUST = 1e-9  # of the unit of money: what is left of a payment that a recovery cancels


class Ledger(NamedTuple):
    file: NDArray[np.intp]
    coverage: NDArray[np.intp]
    time: Floats
    amount: Floats

    def where(self, keep: Any) -> "Ledger":
        return Ledger(*(values[keep] for values in self))


@stored_as("units")
class Units(NamedTuple):
    coverages: tuple[str, ...]
    money: float


@dataclass(frozen=True)
class Files:
    """Amounts are in units of ``money``, and times in days. Arrays are by file, or (coverages, files)."""

    book: Portfolio
    coverages: tuple[str, ...]
    money: float
    claim: NDArray[np.intp]
    covariates: pd.DataFrame
    report: Floats
    close: Floats  # the last closing, or infinity if the file is open
    start: Floats  # the report, placed within its period if dates stand for periods
    life: Floats  # from the start to the closing or, if open, to the valuation
    ledger: Ledger

    def __len__(self) -> int:
        return len(self.claim)

    @property
    def is_open(self) -> NDArray[np.bool_]:
        return np.isinf(self.close)

    @property
    def has_histories(self) -> bool:
        return self.book.source.layout != "claim-list"

    @cached_property
    def paid(self) -> Floats:
        """Net of recoveries, and never below zero."""
        shape, ledger = (len(self.coverages), len(self)), self.ledger
        net = np.bincount(ledger.coverage * len(self) + ledger.file, ledger.amount, np.prod(shape)).reshape(shape)
        return np.where(net > DUST, net, 0.0)

    def subset(self, keep: NDArray[np.bool_]) -> "Files":
        ledger = self.ledger.where(keep[self.ledger.file])
        arrays: Any = {name: getattr(self, name)[keep] for name in ("claim", "report", "close", "start", "life")}
        return replace(
            self,
            **arrays,
            covariates=self.covariates[keep].reset_index(drop=True),
            ledger=ledger._replace(file=(np.cumsum(keep) - 1)[ledger.file]),
        )

    def since(self, time: Floats) -> "Files":
        """The files as if each had been reported just after its ``time``, with only what it paid from then on."""
        life = np.maximum(self.start + self.life - (time + 1), 0.5)
        later = self.ledger.where(self.ledger.time > time[self.ledger.file] + 1e-6)
        return replace(self, report=time + 1e-3, start=time + 1, life=life, ledger=later)

    def warnings(self) -> list[str]:
        amount = self.ledger.amount
        recovered = -amount[amount < 0].sum() / amount[amount > 0].sum()
        message = (
            f"Recoveries are {recovered:.0%} of payments. Ultimates are net of them, but no open claim is predicted "
            "to end below what it has paid."
        )
        return [message] if recovered > MATERIAL_RECOVERIES else []


def require_files(book: Portfolio) -> None:
    require_histories(book)
    if not (book.paid[~book.is_open] > 0).any():
        raise InputError(
            f"{book.source.name} has no closed claim that paid by {book.valuation_date}, so nothing shows what claims "
            "cost.\nChoose a later valuation date."
        )
    if (count := len(coverages(book).names)) > MOST_COVERAGES:
        raise InputError(
            f"{book.source.name} has {count} coverages, and this model takes up to {MOST_COVERAGES}.\n"
            "Group them, or choose point-process."
        )


def within_periods(book: Portfolio, times: Floats, earliest: Any, stream: Fixed) -> Floats:
    """Dates that stand for a month or for the span between two evaluations, each placed at random within it."""
    clock = book.clock
    tick = np.clip(clock.tick(times), 1, None)
    stamped = np.abs(clock.ends[tick] - times) < 1e-6
    if clock.days_per_tick <= 1 or 2 * stamped.sum() <= len(times):
        return times
    room = times - np.minimum(np.maximum(clock.ends[tick - 1], earliest), times)
    return times - stamped * room * stream.generator().random(len(times))


def _last_closing(file: NDArray[np.integer], statuses: pd.DataFrame, count: int) -> Floats:
    close = np.full(count, np.inf)
    close[file] = np.where(statuses["closed"], statuses["time"], np.inf)  # a file's last row is the last assigned
    return close


def _claimants(book: Portfolio, covariates: pd.DataFrame) -> tuple[Any, ...]:
    """Each file's claim, covariates, report and closing, and each payment's file."""
    tables, claims = book.tables, book.tables.claims

    def keys(table: pd.DataFrame) -> NDArray[np.int64]:
        claimant = table["claimant"].cat
        return table["claim"].to_numpy(np.int64) * (len(claimant.categories) + 1) + claimant.codes.to_numpy() + 1

    order = np.argsort(keys(tables.claimants))
    key, claim = keys(tables.claimants)[order], tables.claimants["claim"].to_numpy(np.intp)[order]

    def file_of(table: pd.DataFrame) -> NDArray[np.intp]:
        """A row dated before its claimant is known goes to a neighbour in the claim."""
        own = table["claim"].to_numpy()
        return np.clip(
            np.searchsorted(key, keys(table)), np.searchsorted(claim, own), np.searchsorted(claim, own + 1) - 1
        )

    report = np.maximum(tables.claimants["report"].to_numpy()[order], claims["report"].to_numpy()[claim])
    close = _last_closing(file_of(tables.claimant_statuses), tables.claimant_statuses, len(claim))
    whole = _last_closing(tables.statuses["claim"].to_numpy(), tables.statuses, len(book))[claim]
    latest = pd.Series(close).groupby(claim).transform("max").to_numpy()
    close = np.where(close == latest, whole, np.minimum(close, whole))  # the claim's own status has the last word
    own = typed_covariates(book, tables.claimant_covariates.iloc[order].reset_index(drop=True))
    shared = covariates.iloc[claim].reset_index(drop=True)
    return claim, shared.assign(**dict(own.items())), report, close, file_of(tables.payments)


def read_files(book: Portfolio, by_claimant: bool = False, like: Files | Units | None = None) -> Files:
    """``like`` is an earlier view, whose coverages and unit of money are kept."""
    tables, claims, covariates = book.tables, book.tables.claims, claim_covariates(book)
    if by_claimant and len(tables.claimants):
        claim, covariates, report, close, file = _claimants(book, covariates)
    else:
        claim, report, file = np.arange(len(book)), claims["report"].to_numpy(), tables.payments["claim"].to_numpy()
        close = _last_closing(tables.statuses["claim"].to_numpy(), tables.statuses, len(book))
    occurrence = claims["occurrence"].to_numpy()[claim]
    built_in = {"occurrence_time": occurrence / book.calendar.days_per_year}
    if book.source.has_report_dates:
        built_in["report_delay"] = np.log1p(np.round(np.maximum(report - occurrence, 0)))
    covariates = covariates.assign(**{name: values for name, values in built_in.items() if name not in covariates})

    names, payments = coverages(book).names if like is None else like.coverages, tables.payments
    coverage = pd.Index(names).get_indexer(payments["coverage"].cat.categories)[payments["coverage"].cat.codes]
    amount = payments["amount"].to_numpy()
    if (new := (coverage < 0) & (amount != 0)).any():
        raise InputError(
            f"{book.source.name} has {counted(int(new.sum()), 'payment')} under a coverage that the fit has not seen "
            f"({some(list(payments['coverage'][new].unique()))}). Fit the model again."
        )
    money = float(np.median(book.paid[book.paid > 0])) if like is None else like.money
    ledger = Ledger(file.astype(np.intp), coverage, payments["time"].to_numpy(), amount / money).where(coverage >= 0)

    start, closed = within_periods(book, report, -np.inf, Fixed.REPORT_DATES), np.isfinite(close)
    # A closing is taken at its day's middle, and the valuation at its day's end.
    life = np.maximum(book.observed_until - start, 0) + 1
    life[closed] = (
        np.maximum(within_periods(book, close[closed], start[closed], Fixed.CLOSING_DATES) - start[closed], 0) + 0.5
    )
    return Files(book, names, money, claim, covariates, report, close, start, life, ledger)


def default_terms(files: Files) -> list[str]:
    """Every covariate of the book, with coverage where each claim has one, and the reporting delay."""
    return [name for name in files.covariates if name != "occurrence_time" or name in files.book.tables.covariates]
