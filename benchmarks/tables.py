"""A study's results as Markdown."""

from typing import Any

import pandas as pd

Tables = dict[str, pd.DataFrame]  # by title, which may be empty


def percent(share: float) -> str:
    return "" if pd.isna(share) else f"{share:.1%}"


def _cell(value: Any) -> str:
    if isinstance(value, str | bool):
        return {True: "yes", False: "no"}.get(value, str(value))  # type: ignore[call-overload]
    if pd.isna(value):
        return ""
    return (
        f"{value:,.0f}" if abs(value) >= 100 or value == round(value) else f"{value:.{4 if 0.9 < value < 1.1 else 3}g}"
    )


def markdown(table: pd.DataFrame) -> str:
    cells = table.astype(object).map(_cell).to_numpy().tolist()
    return "".join(
        f"| {' | '.join(row)} |\n" for row in [list(map(str, table.columns)), ["---"] * table.shape[1], *cells]
    )


def as_text(tables: Tables) -> str:
    return "\n".join(f"{title}:\n\n" * bool(title) + markdown(table) for title, table in tables.items())


def show(tables: Tables) -> None:
    print(as_text(tables), flush=True)
