"""What a reserve's report holds: one set of tables for the page, the workbook and CSV, and its pictures."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from jaxreserve.portfolio.rates import Curve
from jaxreserve.report.comparison import chain_ladder, doubts
from jaxreserve.report.tables import record_table
from jaxreserve.reserve import figures
from jaxreserve.reserve.record import ReserveRecord, Split

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _dotted(settings: Mapping[str, object], prefix: str) -> dict[str, str]:
    """Write nested settings as text under dotted keys, without those that are None."""
    flat: dict[str, str] = {}
    for name, value in settings.items():
        key = f"{prefix}.{name}"
        if isinstance(value, dict):
            flat |= _dotted(value, key)
        elif isinstance(value, str):
            flat[key] = value
        elif value is not None:
            flat[key] = json.dumps(value, ensure_ascii=False)
    return flat


def _layer_in_words(layer: Sequence[float] | None) -> str | None:
    if layer is None:
        return None
    retention, limit = layer
    return f"{limit:,.10g} in excess of {retention:,.10g}".replace("inf", "unlimited")


def _record(reserve: ReserveRecord) -> pd.DataFrame:
    """Tabulate all that is needed to make the reserve again: the input, the settings and the versions."""
    provenance = reserve.provenance
    record = reserve.context.record
    basis = reserve.basis
    entries = {
        "model": provenance.model,
        "valuation date": reserve.context.facts["valuation_date"],
        "seed": provenance.seed,
        "draws": len(reserve.cube),
        "input": record["source"],
    }
    for name, digest in record["files"].items():
        entries[f"SHA-256 of {name}"] = digest
    entries["SHA-256 of the book's dates and amounts"] = record["book"]
    entries["segment"] = record["segment"]
    entries["layer"] = _layer_in_words(record["layer"])
    entries["inflation"] = record["inflation"]
    if basis.discount is not None:
        entries["discount"] = Curve.of(basis.discount, "discount")
    entries["discounted at"] = record.get("discounted")
    entries["confidence"] = basis.confidence
    entries["booked"] = basis.booked
    entries.update(_dotted(record["data"], "data"))
    entries.update(_dotted(provenance.settings, provenance.model.replace("-", "_")))
    for name, version in record["versions"].items():
        entries[f"version of {name}"] = version
    return record_table(entries)


def _reconciliation(reserve: ReserveRecord) -> pd.DataFrame:
    """Tabulate the rows and the money that were read, and what became of them."""
    rows = []
    for name, part in reserve.context.facts["reconciliation"].items():
        for kind, figure in part.items():
            rows.append((name, kind.replace("_", " "), float(figure)))
    return pd.DataFrame(rows, columns=["of", "item", "figure"])


def _splits(reserve: ReserveRecord) -> list[Split]:
    """The splits by which a reserve's position can be stated."""
    splits: list[Split] = ["origin", "coverage"]
    if reserve.segments is not None:
        splits.append("segment")
    return [by for by in splits if reserve.context.labels[by]]


class Content:
    """The parts of one reserve's report. Tables and pictures are made when they are first asked for.

    Attributes:
        reserve: What is reported on.
        ladder: Chain ladder on the same book, or None where there is nothing to compare with.
        warnings: The reserve's reasons for doubt, and those that the report adds.
        time_unit: What one stands for, where the book's times are numbers.
    """

    def __init__(self, reserve: ReserveRecord) -> None:
        self.reserve = reserve
        self.ladder = chain_ladder(reserve)
        self.warnings = doubts(reserve, self.ladder)
        self.time_unit: str | None = reserve.context.record["data"].get("time_unit")

    def _tables_of_amounts(self) -> dict[str, pd.DataFrame]:
        """The tables of the reserve itself, each with its labels as the index."""
        reserve = self.reserve
        tables = {"summary": reserve.summary(), "statement": figures.statement(reserve)}
        for by in _splits(reserve):
            tables[f"by-{by}"] = figures.position(reserve, by)
        if self.ladder is not None:
            tables["by-origin"]["chain_ladder"] = [*self.ladder.by_origin, self.ladder.mean]
        if reserve.process_variance is not None:
            tables["risk"] = figures.risk_split(reserve)
        tables["cash-flows"] = figures.cash_flows(reserve)
        tables["cash-flows-by-period"] = figures.cash_flows(reserve, "period")

        if reserve.basis.discount is not None:
            discounted = reserve.discounted(reserve.basis.discount)
            tables["cash-flows"]["present_value"] = figures.cash_flows(discounted)["mean"]
            for by in _splits(discounted):
                tables[f"by-{by}"]["present_value"] = figures.position(discounted, by)["reserve"].to_numpy()
        if reserve.ceded is not None:
            tables["ceded-by-origin"] = figures.position(reserve.ceded, "origin")
        if reserve.net is not None:
            tables["net-by-origin"] = figures.position(reserve.net, "origin")
        return tables

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, without an index, under the name of its sheet and its CSV file, in the workbook's order."""
        reserve = self.reserve
        tables = {name: table.reset_index() for name, table in self._tables_of_amounts().items()}
        if reserve.claims is not None:
            tables["largest-claims"] = figures.largest_claims(reserve)
        for name, table in reserve.provenance.tables.items():
            tables[f"model-{name}"] = table
        tables["reconciliation"] = _reconciliation(reserve)
        tables["columns"] = pd.DataFrame(reserve.context.facts["columns"].items(), columns=["role", "read_from"])
        tables["warnings"] = pd.DataFrame({"warning": self.warnings})
        tables["record"] = _record(reserve)
        return tables

    @cached_property
    def pictures(self) -> dict[str, Callable[[], "Figure"]]:
        """The pictures that this reserve allows, by name, each as a function that draws it."""
        from jaxreserve.report import history_plots, model_plots, plots  # matplotlib would slow every start by 0.8 s

        pictures = dict(plots.available(self.reserve, self.ladder))
        pictures.update(history_plots.available(self.reserve.provenance.tables, self.time_unit))
        pictures.update(model_plots.available(self.reserve.provenance.tables))
        return pictures
