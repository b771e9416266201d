"""What a reserve's report holds: one set of tables for the page, the workbook and CSV, and its pictures."""

import json
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxreserve.portfolio.rates import Curve
from jaxreserve.report.comparison import chain_ladder, doubts
from jaxreserve.reserve import figures
from jaxreserve.reserve.record import ReserveRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _flat(values: dict[str, Any], prefix: str) -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}.{key}")
        elif value is not None:
            flat[f"{prefix}.{key}"] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return flat


class Content:
    def __init__(self, reserve: ReserveRecord) -> None:
        self.reserve, self.ladder = reserve, chain_ladder(reserve)
        self.warnings = doubts(reserve, self.ladder)

    def _record(self) -> pd.DataFrame:
        reserve, record, basis = self.reserve, self.reserve.context.record, self.reserve.basis
        own = reserve.provenance
        items = {"model": own.model, "valuation date": reserve.context.facts["valuation_date"], "seed": own.seed}
        items |= {"draws": len(reserve.cube), "input": record["source"]}
        items |= {f"SHA-256 of {name}": digest for name, digest in record["files"].items()}
        items |= {"SHA-256 of the book's dates and amounts": record["book"], "segment": record["segment"]}
        items |= {
            "layer": record["layer"]
            and "{1:,.10g} in excess of {0:,.10g}".format(*record["layer"]).replace("inf", "unlimited"),
            "inflation": record["inflation"],
        }
        items |= {
            "discount": None if basis.discount is None else Curve.of(basis.discount, "discount"),
            "discounted at": record.get("discounted"),
        }
        items |= {"confidence": basis.confidence, "booked": basis.booked}
        items |= _flat(record["data"], "data") | _flat(own.settings, own.model.replace("-", "_"))
        items |= {f"version of {name}": version for name, version in record["versions"].items()}
        return pd.DataFrame(
            [(key, str(value)) for key, value in items.items() if value is not None], columns=["item", "value"]
        )

    def _reconciliation(self) -> pd.DataFrame:
        parts = self.reserve.context.facts["reconciliation"]
        rows = [
            (name, kind.replace("_", " "), float(figure))
            for name, part in parts.items()
            for kind, figure in part.items()
        ]
        return pd.DataFrame(rows, columns=["of", "item", "figure"])

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """By name, with no index."""
        reserve, labels = self.reserve, self.reserve.context.labels
        splits: list[Any] = [
            by
            for by in ("origin", "coverage", "segment")
            if labels[by] and (by != "segment" or reserve.segments is not None)
        ]
        tables = {"summary": reserve.summary(), "statement": figures.statement(reserve)} | {
            f"by-{by}": figures.position(reserve, by) for by in splits
        }
        if self.ladder is not None:
            tables["by-origin"]["chain_ladder"] = [*self.ladder.by_origin, self.ladder.mean]
        if reserve.process_variance is not None:
            tables["risk"] = figures.risk_split(reserve)
        tables |= {
            "cash-flows": figures.cash_flows(reserve),
            "cash-flows-by-period": figures.cash_flows(reserve, "period"),
        }
        if reserve.basis.discount is not None:
            discounted = reserve.discounted(reserve.basis.discount)
            tables["cash-flows"]["present_value"] = figures.cash_flows(discounted)["mean"]
            for by in splits if discounted.segments is not None else set(splits) - {"segment"}:
                tables[f"by-{by}"]["present_value"] = figures.position(discounted, by)["reserve"].to_numpy()
        for name, part in (("ceded", reserve.ceded), ("net", reserve.net)):
            tables |= {} if part is None else {f"{name}-by-origin": figures.position(part, "origin")}
        tables = {name: table.reset_index() for name, table in tables.items()}
        if reserve.claims is not None:
            tables["largest-claims"] = figures.largest_claims(reserve)
        tables |= {f"model-{name}": table for name, table in reserve.provenance.tables.items()}
        columns = pd.DataFrame(reserve.context.facts["columns"].items(), columns=["role", "read_from"])
        rest = {
            "reconciliation": self._reconciliation(),
            "columns": columns,
            "warnings": pd.DataFrame({"warning": self.warnings}),
        }
        return tables | rest | {"record": self._record()}

    @cached_property
    def pictures(self) -> dict[str, Callable[[], "Figure"]]:
        """By name, not yet drawn."""
        from jaxreserve.report import model_plots, plots  # slow to import

        reserve, ladder = self.reserve, self.ladder
        found: dict[str, Callable[[], Figure]] = {
            "distribution": partial(plots.distribution, reserve, ladder),
            "origins": partial(plots.origins, reserve, ladder),
            "cash-flows": partial(plots.cash_flows, reserve),
        }
        if reserve.claims is not None and len(reserve.claims):
            found["largest-claims"] = partial(plots.largest_claims, reserve)
        if ladder is not None:
            found["development"] = partial(plots.development, reserve, ladder)
        return found | dict(model_plots.available(reserve.provenance.tables))
