"""Pages of HTML: each is one file, with its pictures inside it, no script, and all of its text escaped."""

import base64
import io
import warnings
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from jaxreserve.report.content import Content
from jaxreserve.report.tables import is_share
from jaxreserve.reserve.record import ReserveRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADINGS = {
    "sd": "Std. dev.",
    "mcse": "MC error",
    "q005": "0.5%",
    "q025": "2.5%",
    "q975": "97.5%",
    "q995": "99.5%",
    "q50": "Median",
    "tvar99": "TVaR 99%",
    "max_rhat": "Largest R-hat",
    "min_ess": "Smallest ESS",
    "relative_crps": "CRPS over actual",
    "inside": "Inside 90%",
    "claim_inside": "Claims inside 90%",
    "claim_id": "Claim",
} | {name: name.upper() for name in ("rbns", "ibnr", "aic", "bic", "pit", "crps")}
_PLAIN_INTEGERS = ("origin", "period", "step")


def heading(name: Any) -> str:
    name = str(name)
    if name not in _HEADINGS and name[:1] == "q" and name[1:].isdigit():
        return f"{int(name[1:])}%"
    return _HEADINGS.get(name, name[:1].upper() + name[1:].replace("_", " "))


def _text(name: str, column: pd.Series, decimals: int | None) -> list[str]:
    """Amounts have ``decimals``; in a table of other figures each has about four digits."""
    if pd.api.types.is_bool_dtype(column):
        return ["yes" if value else "no" for value in column]
    if not pd.api.types.is_numeric_dtype(column) or name in _PLAIN_INTEGERS:
        return ["" if pd.isna(value) else str(value) for value in column]

    def shown(value: float) -> str:
        if not np.isfinite(value):
            return "" if np.isnan(value) else "∞"
        if is_share(name):
            return f"{value:.1%}"
        if decimals is not None and pd.api.types.is_float_dtype(column):
            return f"{round(value, decimals) + 0.0:,.{decimals}f}"
        return f"{value:,.0f}" if abs(value) >= 1000 or value == round(value) else f"{value:.4g}"

    return [shown(value) for value in column]


def cells(table: pd.DataFrame, decimals: int | None = None) -> dict[str, Any]:
    numeric = [pd.api.types.is_numeric_dtype(column) and name not in _PLAIN_INTEGERS for name, column in table.items()]
    columns = [_text(str(name), column, decimals) for name, column in table.items()]
    return {"headings": list(map(heading, table.columns)), "numeric": numeric, "rows": list(zip(*columns, strict=True))}


def image(figure: "Figure") -> str:
    import matplotlib

    picture = io.BytesIO()
    # The browser sets the text, in any script, so a glyph that matplotlib's font lacks is no loss.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(picture, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("jaxreserve.report", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def fill(template: str, size: float, **values: Any) -> str:
    """``size`` is that of the amounts, which decides whether they show cents."""
    decimals = 0 if abs(size) >= 1e5 else 2
    helpers = {
        "money": lambda value: f"{value:,.{decimals}f}",
        "amounts": partial(cells, decimals=decimals),
        "figures": cells,
    }
    return _environment().get_template(template).render(**helpers, **values)


def _values(reserve: ReserveRecord) -> dict[str, Any]:
    total, facts = reserve.summary().loc["total"], reserve.context.facts
    return {
        "size": max(facts["paid_to_date"], total["mean"]),
        "total": total,
        "facts": facts,
        "own": reserve.provenance,
    }


def render(content: Content) -> str:
    reserve = content.reserve
    return fill(
        "page.html.jinja",
        **_values(reserve),
        tables=content.tables,
        pictures={name: image(draw()) for name, draw in content.pictures.items()},
        ladder=content.ladder,
        warnings=content.warnings,
        basis=reserve.basis,
        record=reserve.context.record,
        draws=len(reserve.cube),
        unreported=None if reserve.ibnr_count is None else reserve.ibnr_count.mean(),
    )


def in_notebook(reserve: ReserveRecord) -> str:
    return fill(
        "notebook.html.jinja", **_values(reserve), table=reserve.summary().reset_index(), warnings=reserve.warnings
    )
