"""Results as text for a terminal. Tables go to standard output, and remarks to standard error."""

from collections.abc import Mapping
from typing import Any, TypedDict

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from jaxreserve.errors import counted
from jaxreserve.reserve.basis import Basis
from jaxreserve.reserve.provenance import Diagnostics

_LEAST_WIDTH = 160  # characters: in a narrower terminal lines wrap, where Rich would cut their figures short
_BATCH_ROWS = 40  # the most runs of a batch that are shown
_WHOLE_AMOUNTS = 1e5  # a book that has paid this much is shown without cents
_WHOLE_BACKTEST_AMOUNTS = 1e4  # and so is a back-test whose window holds this much

_LINES = {"total": "Total", "rbns": "  Reported (RBNS)", "reopened": "    after closing", "ibnr": "  Unreported (IBNR)"}
_SPLITS = {"by_origin": "Origin", "by_coverage": "Coverage", "by_segment": "Segment"}
_QUANTILES = {"0.05": "5%", "0.95": "95%", "0.995": "99.5%"}
_PREDICTION_HEADERS = ("Actual", "Predicted", "5%", "95%", "Ratio", "PIT", "CRPS")
_RANKING_FORMATS = {
    "relative_crps": ".1%",
    "absolute_error": ".1%",
    "ratio": ".2f",
    "inside": ".0%",
    "dates": ".0f",
    "failed": ".0f",
}


class _Figures(TypedDict):
    """What is shown of the figures that a summary has for each amount."""

    mean: float
    quantiles: dict[str, float]


def _console(stderr: bool = False) -> Console:
    """Users' text is never read as markup, and figures are never cut short to fit."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.width = max(console.width, _LEAST_WIDTH)
    return console


def _print(*parts: str | Table) -> None:
    for part in parts:
        _console().print(part)


def _table(*headers: str, figures: bool = True) -> Table:
    """Start a table whose first column has labels, and whose others have figures or else words."""
    table = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False)
    for column in table.columns[1:]:
        column.justify = "right" if figures else "left"
    return table


def _figure(value: object, form: str) -> str:
    """Format a value, or leave a blank if it is missing."""
    return "" if pd.isna(value) else format(value, form)


def _money_format(size: float, whole_from: float = _WHOLE_AMOUNTS) -> str:
    return ",.0f" if size >= whole_from else ",.2f"


def _book_line(valuation_date: str, claims: Mapping[str, int | None], paid: float) -> str:
    """Describe a book in a sentence. A triangle has no counts of claims."""
    if claims["reported"] is None:
        return f"At {valuation_date}: {paid:,.2f} paid."
    return f"At {valuation_date}: {claims['reported']:,} claims reported, {claims['open']:,} open, {paid:,.2f} paid."


def say(text: str) -> None:
    """Tell the user something on standard error, which leaves standard output to the results."""
    _console(stderr=True).print(text)


def show_warnings(warnings: list[str]) -> None:
    """Print each warning on a line of standard error."""
    for warning in warnings:
        say(f"Warning: {warning}")


def _reconciliation_table(reconciliation: Mapping[str, Mapping[str, float]]) -> Table:
    """Show the rows and the money that were read, each followed by the indented parts of which it is the sum."""
    table = _table("Reconciliation", "")
    for name, form in (("rows", ",d"), ("money", ",.2f")):
        prefix = f"{name.capitalize()} "
        for kind, figure in reconciliation[name].items():
            table.add_row(prefix + kind.replace("_", " "), format(figure, form))
            prefix = "  "
    return table


def show_check(facts: Mapping[str, Any]) -> None:
    """Print how a book was read, what it holds and which models can use it, from what ``jaxreserve.check`` returns."""
    columns = _table("Role", "Read from", figures=False)
    for role, reading in facts["columns"].items():
        columns.add_row(role, reading)

    origins = _table("Origin", "Paid to date")
    for origin, paid in facts["paid_by_origin"].items():
        origins.add_row(origin, f"{paid:,.2f}")

    models = _table("Model", "Can it use this book?", figures=False)
    for name, verdict in facts["models"].items():
        models.add_row(name, "yes" if verdict["usable"] else f"no: {verdict['reason']}")

    book = _book_line(facts["valuation_date"], facts["claims"], facts["paid_to_date"])
    reconciliation = _reconciliation_table(facts["reconciliation"])
    layout = facts["layout"] + (", of claims that have paid" if facts["payments_only"] else "")
    _print(f"Layout: {layout}. {book}", columns, reconciliation, origins, models)


def _reserve_cells(figures: _Figures, form: str, actual: float | None = None) -> list[str]:
    """Format a mean, its quantiles, and what really followed if that is known."""
    values = [figures["mean"]]
    values += [figures["quantiles"][level] for level in _QUANTILES]
    if actual is not None:
        values.append(actual)
    return [format(value, form) for value in values]


def _reserve_table(summary: Mapping[str, Any], outcome: Mapping[str, float], money: str) -> Table:
    """Show the reserve by status, and then either what really followed or the reserve's other splits."""
    headers = ["Reserve", "Mean", *_QUANTILES.values()]
    if outcome:
        headers.append("Really followed")
    table = _table(*headers)

    for name, label in _LINES.items():
        figures = summary["reserve"][name]
        if figures and (name != "reopened" or figures["mean"]):
            table.add_row(label, *_reserve_cells(figures, money, outcome.get(name)))
    if summary["ibnr_count"]:
        table.add_row("Unreported claims", *_reserve_cells(summary["ibnr_count"], ",.0f", outcome.get("ibnr_count")))
    if outcome:
        return table

    for key, word in _SPLITS.items():
        table.add_section()
        parts = summary[key] or {}
        if len(parts) > 1:
            for label, figures in parts.items():
                table.add_row(f"{word} {label}", *_reserve_cells(figures, money))
    return table


def _statement_table(statement: pd.DataFrame, basis: Basis, money: str) -> Table:
    """Show each part's mean and risk adjustment, and the confidence of any booked figure."""
    headers = ["Statement", "Mean", f"Risk adjustment at {100 * basis.confidence:g}%"]
    if basis.booked is not None:
        headers.append("Confidence of booked")
    table = _table(*headers)
    for row in statement.itertuples():
        label = f"{row.part}, {row.value}".capitalize()
        cells = [format(row.mean, money), format(row.risk_adjustment, money)]
        if basis.booked is not None:
            cells.append(_figure(row.confidence_of_booked, ".1%"))
        table.add_row(label, *cells)
    return table


def _fit_line(model: str, diagnostics: Diagnostics, seconds: Mapping[str, float | None]) -> str:
    """Name the model, and say how its fit went and how long each stage took."""
    line = f"Model {model}"
    if diagnostics["converged"] is not None:
        line += ". Converged" if diagnostics["converged"] else ". NOT converged"
    if diagnostics["max_rhat"] is not None:
        line += f": R-hat {diagnostics['max_rhat']:.3f}, ESS {diagnostics['min_ess']:,.0f}"
    stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in seconds.items() if spent is not None)
    return f"{line}. Seconds: {stages}."


def show_summary(summary: Mapping[str, Any], outcome: dict[str, float] | None = None) -> None:
    """Print a reserve. Its statement is shown only if a layer or a basis was asked for.

    Args:
        summary: What ``Reserve.to_dict`` returns.
        outcome: What really followed, under the keys of the summary's lines, where that is known.
    """
    money = _money_format(summary["paid_to_date"])
    _print(_book_line(summary["valuation_date"], summary["claims"], summary["paid_to_date"]))
    _print(_reserve_table(summary, outcome or {}, money))
    basis = Basis.parse(summary["basis"])
    statement = pd.DataFrame(summary["statement"])
    if len(statement) > 1 or basis != Basis():
        _print(_statement_table(statement, basis, money))
    _print(_fit_line(summary["model"], summary["diagnostics"], summary["seconds"]))


def _prediction_cells(row: pd.Series, money: str) -> list[str]:
    """Format an actual, its prediction and its scores, in the order of ``_PREDICTION_HEADERS``."""
    ratio = row["mean"] / row["actual"] if row["actual"] else None
    cells = [_figure(row[key], money) for key in ("actual", "mean", "q05", "q95")]
    return [*cells, _figure(ratio, ".2f"), _figure(row["pit"], ".2f"), _figure(row["crps"], money)]


def _score_cells(case: pd.Series) -> list[str]:
    """Format what was paid in one case of a back-test, and how well it was predicted."""
    money = _money_format(abs(case["actual"]), _WHOLE_BACKTEST_AMOUNTS)
    if pd.notna(case["error"]):
        return [_figure(case["actual"], money), "failed"]
    return [*_prediction_cells(case, money), _figure(case["claim_inside"], ".0%")]


def _status_table(by_status: pd.DataFrame) -> Table:
    """Show each case's prediction of the claims that were open, closed and unreported."""
    table = _table("Model, by claims' status", "Valuation", "At the valuation", *_PREDICTION_HEADERS)
    money = _money_format(by_status["actual"].abs().max(), _WHOLE_BACKTEST_AMOUNTS)
    for _, part in by_status.iterrows():
        table.add_row(part["model"], str(part["valuation_date"]), part["status"], *_prediction_cells(part, money))
    return table


def show_backtest(scores: pd.DataFrame, by_status: pd.DataFrame, ranking: pd.DataFrame) -> None:
    """Print a back-test's ``scores`` of each model and date, any split of them ``by_status``, and its ``ranking``."""
    cases = _table("Model", "Valuation", "Until", *_PREDICTION_HEADERS, "Claims inside 90%")
    for _, case in scores.iterrows():
        cases.add_row(case["model"], str(case["valuation_date"]), str(case["until"]), *_score_cells(case))

    ranks = _table(
        "Model, best first", "CRPS / actual", "Absolute error", "Mean ratio", "Inside 90%", "Dates", "Failed"
    )
    for model, line in ranking.iterrows():
        cells = [_figure(line[key], form) for key, form in _RANKING_FORMATS.items()]
        ranks.add_row(model, *cells)
    statuses = [_status_table(by_status)] if len(by_status) else []
    _print("Payments after each valuation date, on claims that had occurred by then.", cases, *statuses, ranks)


def show_backtest_notes(notes: list[str]) -> None:
    """Print a back-test's warnings and failures on standard error."""
    for note in notes:
        say(note if note.startswith("Failed: ") else f"Warning: {note}")


def _run_state(run: pd.Series) -> str:
    if pd.notna(run["error"]):
        return "failed"
    return "NOT converged" if run["converged"] is False else ""


def show_batch(table: pd.DataFrame) -> None:
    """Print the first rows of a batch's table, without the labels that no run has."""
    labels = [name for name in ("book", "segment", "valuation_date", "model", "seed") if table[name].notna().any()]
    headers = [name.replace("_", " ").capitalize() for name in labels]
    shown = _table(*headers, "Mean", "5%", "95%", "")
    for _, run in table.head(_BATCH_ROWS).iterrows():
        money = _money_format(run["paid_to_date"])
        cells = [_figure(run[name], "") for name in labels]
        cells += [_figure(run[name], money) for name in ("mean", "q05", "q95")]
        shown.add_row(*cells, _run_state(run))
    _print(shown)
    if len(table) > _BATCH_ROWS:
        _print(f"These are the first {_BATCH_ROWS} of {len(table):,} runs.")


def show_batch_notes(table: pd.DataFrame) -> None:
    """Print each book's failures once, and the number of runs that gave warnings, on standard error."""
    for (book, error), runs in table.groupby(["book", "error"], sort=False):
        say(f"Failed: {book} ({counted(len(runs), 'run')}): {error}")
    with_warnings = int(table["warnings"].fillna("").ne("").sum())
    if with_warnings:
        say(f"Warning: {with_warnings:,} of {counted(len(table), 'run')} gave warnings. They are in the table.")
