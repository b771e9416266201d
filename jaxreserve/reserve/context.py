"""What a reserve keeps of its book: enough to state it beside what is paid, without the claims themselves."""

import hashlib
import platform
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Times
from jaxreserve.portfolio.covariates import coverages
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.triangles import Triangle, build_triangle, default_months
from jaxreserve.records import stored_as

_OPEN_ENDED_YEARS = 2.0  # after its start, when the last period's payments are taken to fall


@stored_as("context")
@dataclass(frozen=True)
class Context:
    facts: dict[str, Any]  # as Portfolio.check gives them
    labels: dict[str, tuple[Any, ...]]  # of origins, coverages, periods and segments; and each period's year
    ends: Times  # of the periods, in years after the valuation
    known: dict[str, pd.DataFrame]  # paid, and any case reserves, by origin, coverage, segment and year of payment
    triangle: Triangle | None  # of nominal payments, for chain ladder beside the reserve
    record: dict[str, Any]  # the input's hashes, how it was read, any inflation and layer, and versions

    @property
    def middles(self) -> Times:
        starts = np.append(0.0, self.ends[:-1])
        return np.minimum((starts + self.ends) / 2, starts + _OPEN_ENDED_YEARS)

    def for_part(self, known: dict[str, pd.DataFrame] | None = None, **record: str) -> "Context":
        """For a part of the reserve, which chain ladder does not predict."""
        return replace(self, known=known or {}, triangle=None, record=self.record | record)


@cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    packages = ("jaxreserve", "jax", "numpy", "pandas", "scipy")
    return {"python": platform.python_version()} | {name: _version(name) for name in packages}


def _digest(book: Portfolio) -> str:
    """Of the dates and amounts that the model saw, whatever file they came from."""
    tables, digest = book.tables, hashlib.sha256()
    parts = (
        (tables.claims, "occurrence report"),
        (tables.payments, "claim time amount"),
        (tables.statuses, "claim time closed"),
    )
    for table, names in parts:
        for name in names.split():
            digest.update(np.ascontiguousarray(table[name].to_numpy(float)).data)
    return digest.hexdigest()


def in_layer(totals: Any, layer: tuple[float, float]) -> Any:
    return np.clip(totals - layer[0], 0, layer[1])


def known_amounts(
    book: Portfolio,
    labels: dict[str, tuple[str, ...]],
    segment: NDArray[np.integer] | None,
    layer: tuple[float, float] | None = None,
) -> dict[str, pd.DataFrame]:
    """With a ``layer``, what lies in it. A claim's part is then spread over its payments in proportion."""
    restated, book, paid = book.paid, book.nominal, book.nominal.paid
    payments, split, case = book.tables.payments, coverages(book), np.nan_to_num(book.case_reserve) * book.is_open
    claim, amount = payments["claim"].to_numpy(), payments["amount"].to_numpy()
    if layer is not None:
        ceded = in_layer(restated, layer)  # the layer is in the money of the valuation date
        share = ceded / np.where(restated > 0, restated, 1)
        amount, paid, case = amount * share[claim], paid * share, in_layer(restated + case, layer) - ceded
    by_claim = pd.DataFrame({"paid": paid, "case_reserve": case}).iloc[:, : 1 + bool(len(book.tables.incurred))]

    def summed(table: pd.DataFrame, codes: Any, by: str) -> pd.DataFrame:
        return table.groupby(codes).sum().reindex(range(len(labels[by])), fill_value=0.0).set_axis(list(labels[by]))

    known = {"origin": summed(by_claim, book.origin_of(book.tables.claims["occurrence"]), "origin")}
    if segment is not None:
        known["segment"] = summed(by_claim, segment, "segment")
    if names := list(labels["coverage"]):
        own = payments["coverage"].cat
        codes = np.maximum(pd.Index(names).get_indexer(own.categories), 0)[own.codes]
        known["coverage"] = summed(pd.DataFrame({"paid": amount}), codes, "coverage")
        if "case_reserve" in by_claim and (split.one_per_claim or len(names) == 1):
            lead = np.maximum(pd.Index(names).get_indexer(split.names), 0)[split.lead * split.one_per_claim]
            known["coverage"]["case_reserve"] = summed(by_claim, lead, "coverage")["case_reserve"]
    known["year"] = pd.DataFrame({"paid": amount}).groupby(book.calendar.year(payments["time"])).sum().rename(index=str)
    return known


def paid_triangle(book: Portfolio) -> Triangle | None:
    """Build the paid triangle at the default grain, or return None if the book shows no development."""
    try:
        triangle = build_triangle(book, default_months(book))
    except InputError:
        return None
    return triangle if triangle.cumulative.shape[2] > 1 else None


def context(
    book: Portfolio,
    names: tuple[str, ...],
    ends: Times,
    segments: pd.Series | None = None,
    layer: tuple[float, float] | None = None,
) -> Context:
    """``names`` are the reserve's coverages, ``ends`` its periods' ends, and ``segments`` each claim's."""
    calendar, source, years = book.calendar, book.source, (ends - book.valuation) / book.calendar.days_per_year
    # Among numbers of years, 2021.0 ends the year 2020; but where all are whole, it names the year 2021.
    shift = 0.0 if calendar.unit != "year" else 360 * (book.clock.days_per_tick >= 360) - 1e-3
    of_period = list(map(str, calendar.year(ends + shift)))
    if len(ends) > 1 and years[-1] - years[-2] > 1.5:
        of_period[-1] = f"after {of_period[-2]}"
    labels: dict[str, tuple[Any, ...]] = {
        "origin": tuple(map(str, book.origins)),
        "coverage": names,
        "period": tuple(map(calendar.show, ends)),
        "segment": () if segments is None else tuple(segments.cat.categories),
        "year": tuple(of_period),
    }
    record = {
        "source": source.name,
        "files": dict(source.hashes),
        "book": _digest(book.nominal),
        "data": source.settings,
        "inflation": None if book.inflation is None else str(book.inflation),
        "layer": None if layer is None else [float(own) for own in layer],
        "segment": None if segments is None else segments.name,
        "versions": versions(),
    }
    known = known_amounts(book, labels, None if segments is None else segments.cat.codes.to_numpy())
    return Context(book.check(), labels, years, known, paid_triangle(book.nominal), record)
