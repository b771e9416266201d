"""Results as text for a terminal."""

from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from jaxreserve.errors import counted
from jaxreserve.reserve.basis import Basis

_BATCH_ROWS = 40
_LINES = {"total": "Total", "rbns": "  Reported (RBNS)", "reopened": "    after closing", "ibnr": "  Unreported (IBNR)"}


def _console(stderr: bool = False) -> Console:
    """Users' text is never read as markup, and figures are never cut short to fit."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.width = max(console.width, 160)
    return console


def _table(*headers: str, figures: bool = True) -> Table:
    table = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False)
    for column in table.columns[1:]:
        column.justify = "right" if figures else "left"
    return table


def _book_line(facts: dict[str, Any]) -> str:
    claims = facts["claims"]
    if claims["reported"] is None:
        return f"At {facts['valuation_date']}: {facts['paid_to_date']:,.2f} paid."
    return (
        f"At {facts['valuation_date']}: {claims['reported']:,} claims reported, {claims['open']:,} open, "
        f"{facts['paid_to_date']:,.2f} paid."
    )


def say(text: str) -> None:
    _console(stderr=True).print(text)


def show_warnings(warnings: list[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def show_check(facts: dict[str, Any]) -> None:
    columns, origins = _table("Role", "Read from", figures=False), _table("Origin", "Paid to date")
    for role, reading in facts["columns"].items():
        columns.add_row(role, reading)
    for origin, paid in facts["paid_by_origin"].items():
        origins.add_row(origin, f"{paid:,.2f}")
    totals, models = _table("Reconciliation", ""), _table("Model", "Can it use this book?", figures=False)
    for name, form in (("rows", ",d"), ("money", ",.2f")):
        for place, (kind, figure) in enumerate(facts["reconciliation"][name].items()):
            totals.add_row(
                f"{'  ' if place else name.capitalize() + ' '}{kind.replace('_', ' ')}", format(figure, form)
            )
    for name, verdict in facts["models"].items():
        models.add_row(name, "yes" if verdict["usable"] else f"no: {verdict['reason']}")
    for part in (f"Layout: {facts['layout']}. {_book_line(facts)}", columns, totals, origins, models):
        _console().print(part)


def _statement(summary: dict[str, Any], decimals: int) -> list[Table]:
    basis, rows = summary["basis"], summary["statement"]
    booked = ["Confidence of booked"] * (basis["booked"] is not None)
    table = _table("Statement", "Mean", f"Risk adjustment at {100 * basis['confidence']:g}%", *booked)
    for row in rows:
        amounts = [f"{row[name]:,.{decimals}f}" for name in ("mean", "risk_adjustment")]
        table.add_row(
            f"{row['part']}, {row['value']}".capitalize(),
            *amounts,
            *(_figure(row["confidence_of_booked"], ".1%") for _ in booked),
        )
    return [table] if len(rows) > 1 or booked or basis != Basis().model_dump() else []


def show_summary(summary: dict[str, Any], outcome: dict[str, float] | None = None) -> None:
    """``outcome`` is what really followed, where that is known."""
    table = _table("Reserve", "Mean", "5%", "95%", "99.5%", *(["Really followed"] if outcome else []))
    decimals = 0 if summary["paid_to_date"] >= 1e5 else 2

    def add(label: str, figures: dict[str, Any], name: str = "", decimals: int = decimals) -> None:
        values = [figures["mean"], *(figures["quantiles"][level] for level in ("0.05", "0.95", "0.995"))]
        values += [outcome[name]] if outcome and name in outcome else []
        table.add_row(label, *(f"{value:,.{decimals}f}" for value in values))

    for name, label in _LINES.items():
        if summary["reserve"][name] and (name != "reopened" or summary["reserve"][name]["mean"]):
            add(label, summary["reserve"][name], name)
    if summary["ibnr_count"]:
        add("Unreported claims", summary["ibnr_count"], "ibnr_count", 0)
    for key, word in (
        () if outcome else (("by_origin", "Origin"), ("by_coverage", "Coverage"), ("by_segment", "Segment"))
    ):
        table.add_section()
        for label, figures in summary[key].items() if len(summary[key] or ()) > 1 else ():
            add(f"{word} {label}", figures)
    diagnostics = summary["diagnostics"]
    seconds = ", ".join(f"{name} {value:.1f}" for name, value in summary["seconds"].items() if value is not None)
    state = (
        f"Model {summary['model']}"
        + {True: ". Converged", False: ". NOT converged", None: ""}[diagnostics["converged"]]
    )
    if diagnostics["max_rhat"] is not None:
        state += f": R-hat {diagnostics['max_rhat']:.3f}, ESS {diagnostics['min_ess']:,.0f}"
    for part in (_book_line(summary), table, *_statement(summary, decimals), f"{state}. Seconds: {seconds}."):
        _console().print(part)


def _figure(value: Any, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)


def show_backtest(rows: list[dict[str, Any]], ranking: pd.DataFrame) -> None:
    cases = _table(
        "Model", "Valuation", "Until", "Actual", "Predicted", "5%", "95%", "Ratio", "PIT", "CRPS", "Claims inside 90%"
    )
    for row in rows:
        money = ",.0f" if abs(row["actual"]) >= 1e4 else ",.2f"
        figures = [_figure(row[key], money) for key in ("actual", "mean", "q05", "q95")]
        ratio = row["mean"] / row["actual"] if row["actual"] and not row["error"] else None
        figures += [_figure(ratio, ".2f"), _figure(row["pit"], ".2f"), _figure(row["crps"], money)]
        figures = [figures[0], "failed"] if row["error"] else [*figures, _figure(row["claim_inside"], ".0%")]
        cases.add_row(row["model"], str(row["valuation_date"]), str(row["until"]), *figures)
    ranks = _table(
        "Model, best first", "CRPS / actual", "Absolute error", "Mean ratio", "Inside 90%", "Dates", "Failed"
    )
    for model, line in ranking.iterrows():
        forms = {
            "relative_crps": ".1%",
            "absolute_error": ".1%",
            "ratio": ".2f",
            "inside": ".0%",
            "dates": ".0f",
            "failed": ".0f",
        }
        ranks.add_row(model, *(_figure(line[key], form) for key, form in forms.items()))
    for part in (
        "Payments after each valuation date, on claims that had occurred by then.",
        cases,
        ranks,
    ):
        _console().print(part)


def show_backtest_notes(notes: list[str]) -> None:
    for note in notes:
        say(note if note.startswith("Failed: ") else f"Warning: {note}")


def show_batch(table: pd.DataFrame) -> None:
    labels = [name for name in ("book", "segment", "valuation_date", "model", "seed") if table[name].notna().any()]
    shown = _table(*(name.replace("_", " ").capitalize() for name in labels), "Mean", "5%", "95%", "")
    for _, row in table.head(_BATCH_ROWS).iterrows():
        state = "failed" if pd.notna(row["error"]) else "NOT converged" if row["converged"] is False else ""
        figures = (
            _figure(row[name], ",.0f" if row["paid_to_date"] >= 1e5 else ",.2f") for name in ("mean", "q05", "q95")
        )
        shown.add_row(*(_figure(row[name], "") for name in labels), *figures, state)
    _console().print(shown)
    if len(table) > _BATCH_ROWS:
        _console().print(f"These are the first {_BATCH_ROWS} of {len(table):,} runs.")


def show_batch_notes(table: pd.DataFrame) -> None:
    for (book, error), own in table.groupby(["book", "error"], sort=False):
        say(f"Failed: {book} ({counted(len(own), 'run')}): {error}")
    if doubted := int(table["warnings"].fillna("").ne("").sum()):
        say(f"Warning: {doubted:,} of {counted(len(table), 'run')} gave warnings. They are in the table.")
