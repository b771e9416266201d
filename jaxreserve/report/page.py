"""Pages of HTML: each is one file, with its pictures inside it, no script, and all of its text escaped."""

import base64
import io
import warnings
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from jaxreserve.report import findings
from jaxreserve.report.content import Content
from jaxreserve.report.tables import holds_shares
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
    "min_tail_ess": "Smallest tail ESS",
    "relative_crps": "CRPS over actual",
    "inside": "Inside 90%",
    "claim_inside": "Claims inside 90%",
    "claim_id": "Claim",
}
_ACRONYMS = ("rbns", "ibnr", "aic", "bic", "pit", "crps")
_PLAIN_INTEGERS = ("origin", "period", "step")  # columns whose numbers are labels, and get no separators
_WHOLE_AMOUNTS = 1e5  # a page whose amounts reach this size shows no cents


class Cells(NamedTuple):
    """A table as text, for the macro ``table`` of the templates.

    Attributes:
        headings: The heading of each column.
        numeric: Whether each column holds figures, which are set to the right.
        rows: The text of each cell, row by row.
    """

    headings: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]


def _heading(name: str) -> str:
    """Turn a column's name into words."""
    if name in _HEADINGS:
        return _HEADINGS[name]
    if name in _ACRONYMS:
        return name.upper()
    initial = name[:1]
    rest = name[1:]
    if initial == "q" and rest.isdigit():
        return f"{int(rest)}%"
    return initial.upper() + rest.replace("_", " ")


def _holds_figures(name: str, column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and name not in _PLAIN_INTEGERS


def _figure_text(value: float, as_share: bool, decimals: int | None) -> str:
    """Write a share as a percentage, an amount with its decimals, and any other figure to about four digits."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞"
    if as_share:
        return f"{value:.1%}"
    if decimals is not None:
        rounded = round(value, decimals) + 0.0  # adding zero takes the sign off a negative zero
        return f"{rounded:,.{decimals}f}"
    if abs(value) >= 1000 or value == round(value):
        return f"{value:,.0f}"
    return f"{value:.4g}"


def _column_text(name: str, column: pd.Series, decimals: int | None) -> list[str]:
    if pd.api.types.is_bool_dtype(column):
        return list(column.map({True: "yes", False: "no"}).fillna(""))
    if not _holds_figures(name, column):
        return ["" if pd.isna(value) else str(value) for value in column]
    if not pd.api.types.is_float_dtype(column):
        decimals = None  # counts are not amounts
    as_share = holds_shares(name, column)
    return [_figure_text(value, as_share, decimals) for value in column]


def cells(table: pd.DataFrame, decimals: int | None = None) -> Cells:
    """Write a table as text.

    Args:
        table: Its index is not shown.
        decimals: The decimals of its amounts. With None it is a table of other figures, each of about four digits.

    Returns:
        The headings and cells, not yet escaped.
    """
    headings = []
    numeric = []
    columns = []
    for label, column in table.items():
        name = str(label)
        headings.append(_heading(name))
        numeric.append(_holds_figures(name, column))
        columns.append(_column_text(name, column, decimals))
    return Cells(headings, numeric, rows=list(zip(*columns, strict=True)))


def image(figure: "Figure") -> str:
    """Turn a figure into an SVG inside a data URL. The same figure always gives the same text."""
    import matplotlib  # with its figures, it would add 0.8 s to a start-up of 3.8 s

    svg = io.BytesIO()
    no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
    # The browser sets the text, in any script, so a glyph that matplotlib's font lacks is no loss.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(svg, format="svg", metadata=no_metadata)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("jaxreserve.report", ".")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def decimals_for(size: float) -> int:
    """Choose the decimals of a page whose amounts are of this size."""
    return 0 if abs(size) >= _WHOLE_AMOUNTS else 2


def fill(template: str, size: float, **values: object) -> str:
    """Fill in a template, which may call ``money`` on an amount, and ``amounts`` or ``figures`` on a table.

    Args:
        template: The name of a file in this package.
        size: The size of the page's amounts, which decides whether they show cents.
        **values: The template's variables.

    Returns:
        The HTML.
    """
    decimals = decimals_for(size)
    helpers = {
        "money": lambda value: f"{value:,.{decimals}f}",
        "amounts": partial(cells, decimals=decimals),
        "figures": cells,
    }
    return _environment().get_template(template).render(**helpers, **values)


def _fill_for_reserve(template: str, reserve: ReserveRecord, **values: object) -> str:
    """Fill in a template that also takes a reserve's ``total``, ``facts`` and ``provenance``."""
    total = reserve.summary().loc["total"]
    facts = reserve.context.facts
    size = max(facts["paid_to_date"], total["mean"])
    return fill(template, size, total=total, facts=facts, provenance=reserve.provenance, **values)


def render(content: Content) -> str:
    """Make the report of a reserve, as the text of one HTML file."""
    reserve = content.reserve
    images = {name: image(draw()) for name, draw in content.pictures.items()}
    unreported = None if reserve.ibnr_count is None else reserve.ibnr_count.mean()
    recognised = findings.recognised(reserve.provenance.tables)
    return _fill_for_reserve(
        "page.html.jinja",
        reserve,
        tables=content.tables,
        pictures=images,
        ladder=content.ladder,
        warnings=content.warnings,
        basis=reserve.basis,
        record=reserve.context.record,
        draws=len(reserve.cube),
        unreported=unreported,
        recognised=recognised,
        changes=findings.calendar_sentences(recognised, content.time_unit),
        track_record=findings.track_record_by_date(recognised),
        model_risk=findings.model_risk(recognised),
    )


def in_notebook(reserve: ReserveRecord) -> str:
    """Make the HTML that a notebook shows for a reserve: a sentence, its summary and its warnings."""
    table = reserve.summary().reset_index()
    return _fill_for_reserve("notebook.html.jinja", reserve, table=table, warnings=reserve.warnings)
