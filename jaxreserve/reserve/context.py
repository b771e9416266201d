"""What a reserve keeps of its book: enough to state it beside what is paid, without the claims themselves."""

import hashlib
import platform
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats, Ints
from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import Triangle, build_triangle, default_months
from jaxreserve.records import stored_as

_OPEN_ENDED_YEARS = 2.0  # after its start, when the last period's payments are taken to fall
_LONGEST_DATED_YEARS = 1.5  # a last period that is longer than this belongs to no one year
_NEARLY_A_YEAR = 360  # days
_A_MOMENT = 1e-3  # days: enough to step back over the end of a year
_PACKAGES = ("jaxreserve", "jax", "numpy", "pandas", "scipy")  # those whose versions can change the draws


@stored_as("context")
@dataclass(frozen=True)
class Context:
    """The labels of a reserve's draws, and the figures of its book that are shown beside them.

    Attributes:
        facts: The book's counts, totals and reconciliation, as ``Portfolio.check`` gives them.
        labels: The names along each of ``origin``, ``coverage``, ``period`` and ``segment``. Under ``year`` is the
            year of each period. A period is named by its end, which is a number where the book's times are numbers.
        ends: The ends of the periods, in years after the valuation.
        known: What is paid, and any case reserves, by ``origin``, ``coverage``, ``segment`` and ``year`` of payment.
        triangle: The nominal payments, for chain ladder beside the reserve. None where there is no such comparison.
        record: The input's name and hashes, how it was read, any inflation, layer and segment, and the versions in use.
    """

    facts: dict[str, Any]
    labels: dict[str, tuple[Any, ...]]
    ends: Times
    known: dict[str, pd.DataFrame]
    triangle: Triangle | None
    record: dict[str, Any]

    @property
    def middles(self) -> Times:
        """When each period's payments are taken to fall, in years after the valuation."""
        starts = np.append(0.0, self.ends[:-1])
        return np.minimum((starts + self.ends) / 2, starts + _OPEN_ENDED_YEARS)

    def for_part(self, known: dict[str, pd.DataFrame] | None = None, **record: str) -> "Context":
        """Make the context of a part of the reserve, or of its present value, which chain ladder does not predict.

        Args:
            known: What is paid already within that part. By default nothing is shown as paid.
            **record: Entries for ``record`` that say which part it is.

        Returns:
            A context with the same labels, and no triangle.
        """
        return replace(self, known=known or {}, triangle=None, record=self.record | record)


@cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    """Return the versions of Python, of jaxreserve and of the libraries that it computes with, by name."""
    packages = {name: _version(name) for name in _PACKAGES}
    return {"python": platform.python_version()} | packages


def _digest(book: Portfolio) -> str:
    """Hash the dates and amounts that the model saw, whatever file they came from."""
    hashed_columns = (
        (book.tables.claims, ("occurrence", "report")),
        (book.tables.payments, ("claim", "time", "amount")),
        (book.tables.statuses, ("claim", "time", "closed")),
    )
    digest = hashlib.sha256()
    for table, names in hashed_columns:
        for name in names:
            digest.update(np.ascontiguousarray(table[name].to_numpy(float)).data)
    return digest.hexdigest()


def _in_layer(totals: Floats, layer: tuple[float, float]) -> Floats:
    """The part of each claim's total that is above the retention, up to the limit."""
    retention, limit = layer
    return np.clip(totals - retention, 0, limit)


def _summed(table: pd.DataFrame, codes: Ints, labels: Sequence[str]) -> pd.DataFrame:
    """Add up the rows that share a code, and give a row to every label, even if nothing has its code."""
    sums = table.groupby(codes).sum()
    return sums.reindex(range(len(labels)), fill_value=0.0).set_axis(list(labels))


def _places(wanted: Sequence[str], names: Sequence[str]) -> Ints:
    """The place of each wanted coverage among the reserve's. One that the reserve lacks counts with the first."""
    return np.maximum(pd.Index(list(names)).get_indexer(wanted), 0)


def _known_by_coverage(
    book: Portfolio, by_payment: pd.DataFrame, by_claim: pd.DataFrame, names: Sequence[str]
) -> pd.DataFrame:
    """What is paid on each coverage, and the case reserves too where each claim has only one coverage."""
    paid_on = book.tables.payments["coverage"].cat
    payment_coverage = _places(paid_on.categories, names)[paid_on.codes]
    table = _summed(by_payment, payment_coverage, names)

    split = coverages(book)
    if "case_reserve" in by_claim and (split.one_per_claim or len(names) == 1):
        lead = split.lead if split.one_per_claim else np.zeros_like(split.lead)
        claim_coverage = _places(split.names, names)[lead]
        table["case_reserve"] = _summed(by_claim, claim_coverage, names)["case_reserve"]
    return table


def known_amounts(
    book: Portfolio,
    labels: dict[str, tuple[str, ...]],
    segment: Ints | None,
    layer: tuple[float, float] | None = None,
) -> dict[str, pd.DataFrame]:
    """Tabulate what is already paid, and the case reserves, in nominal money.

    Args:
        book: The book that was fitted.
        labels: The reserve's origins, coverages and segments, as in ``Context.labels``.
        segment: Each claim's place among the segments, or None without segments.
        layer: A retention and a limit, to count only what lies in that layer. A claim's part is then spread over its
            payments in proportion.

    Returns:
        The tables of ``Context.known``.
    """
    nominal = book.nominal
    payments = nominal.tables.payments
    amount = payments["amount"].to_numpy()
    paid = nominal.paid
    case_reserve = np.nan_to_num(nominal.case_reserve) * nominal.is_open
    if layer is not None:
        restated = book.paid  # the layer is in the money of the valuation date
        ceded = _in_layer(restated, layer)
        ceded_share = ceded / np.where(restated > 0, restated, 1)
        amount = amount * ceded_share[payments["claim"].to_numpy()]
        paid = paid * ceded_share
        case_reserve = _in_layer(restated + case_reserve, layer) - ceded

    by_payment = pd.DataFrame({"paid": amount})
    by_claim = pd.DataFrame({"paid": paid})
    if len(nominal.tables.incurred):
        by_claim["case_reserve"] = case_reserve

    origin = nominal.origin_of(nominal.tables.claims["occurrence"])
    known = {"origin": _summed(by_claim, origin, labels["origin"])}
    if segment is not None:
        known["segment"] = _summed(by_claim, segment, labels["segment"])
    if labels["coverage"]:
        known["coverage"] = _known_by_coverage(nominal, by_payment, by_claim, labels["coverage"])
    payment_year = nominal.calendar.year(payments["time"])
    known["year"] = by_payment.groupby(payment_year).sum().rename(index=str)
    return known


def paid_triangle(book: Portfolio) -> Triangle | None:
    """Build the paid triangle at the default grain, or return None if the book shows no development."""
    try:
        triangle = build_triangle(book, default_months(book))
    except InputError:
        return None
    _, _, ages = triangle.cumulative.shape
    return triangle if ages > 1 else None


def _year_labels(book: Portfolio, ends: Times, years_ahead: Times) -> tuple[str, ...]:
    """Name the year in which each period ends. An open-ended last period is named by the year before it."""
    # Among numbers of years, 2021.0 ends the year 2020; but where all are whole, it names the year 2021.
    if book.calendar.unit != "year":
        shift = 0.0
    elif book.clock.days_per_tick >= _NEARLY_A_YEAR:
        shift = _NEARLY_A_YEAR - _A_MOMENT
    else:
        shift = -_A_MOMENT
    labels = [str(year) for year in book.calendar.year(ends + shift)]
    if len(ends) > 1 and years_ahead[-1] - years_ahead[-2] > _LONGEST_DATED_YEARS:
        labels[-1] = f"after {labels[-2]}"
    return tuple(labels)


def _input_record(book: Portfolio) -> dict[str, object]:
    """The entries of ``Context.record`` that say what was read, and how."""
    source = book.source
    inflation = None if book.inflation is None else str(book.inflation)
    return {
        "source": source.name,
        "files": dict(source.hashes),
        "book": _digest(book.nominal),
        "data": source.settings,
        "inflation": inflation,
    }


def context(
    book: Portfolio,
    names: tuple[str, ...],
    ends: Times,
    segments: pd.Series | None = None,
    layer: tuple[float, float] | None = None,
) -> Context:
    """Take from a book what its reserve keeps.

    Args:
        book: The book that was fitted.
        names: The reserve's coverages. Empty if it is not split by coverage.
        ends: The ends of the reserve's periods, in the book's days.
        segments: Each claim's segment, as a categorical that is named for its covariate.
        layer: The retention and limit that were asked for. They are only recorded.

    Returns:
        The context of the whole, gross reserve.
    """
    years_ahead = (ends - book.valuation) / book.calendar.days_per_year
    labels: dict[str, tuple[Any, ...]] = {
        "origin": tuple(map(str, book.origins)),
        "coverage": names,
        "period": tuple(map(book.calendar.show, ends)),
    }
    labels["segment"] = () if segments is None else tuple(segments.cat.categories)
    labels["year"] = _year_labels(book, ends, years_ahead)

    record = _input_record(book)
    record["layer"] = None if layer is None else [float(amount) for amount in layer]
    record["segment"] = None if segments is None else segments.name
    record["versions"] = versions()

    segment_codes = None if segments is None else segments.cat.codes.to_numpy()
    return Context(
        facts=book.check(),
        labels=labels,
        ends=years_ahead,
        known=known_amounts(book, labels, segment_codes),
        triangle=paid_triangle(book.nominal),
        record=record,
    )
