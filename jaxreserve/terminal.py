"""Results as text for a terminal."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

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
    for part in (f"Layout: {facts['layout']}. {_book_line(facts)}", columns, origins):
        _console().print(part)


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
    for key, word in () if outcome else (("by_origin", "Origin"), ("by_coverage", "Coverage")):
        table.add_section()
        for label, figures in summary[key].items() if len(summary[key]) > 1 else ():
            add(f"{word} {label}", figures)
    diagnostics = summary["diagnostics"]
    seconds = ", ".join(f"{name} {value:.1f}" for name, value in summary["seconds"].items() if value is not None)
    state = "Converged" if diagnostics["converged"] else "NOT converged"
    if diagnostics["max_rhat"] is not None:
        state += f": R-hat {diagnostics['max_rhat']:.3f}, ESS {diagnostics['min_ess']:,.0f}"
    for part in (_book_line(summary), table, f"{state}. Seconds: {seconds}."):
        _console().print(part)
