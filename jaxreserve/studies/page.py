"""A back-test's page of HTML."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxreserve.report.page import cells, decimals_for, fill, image
from jaxreserve.studies.record import BacktestRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPARISON_KEYS = 4  # columns of the comparison before the models' own: the date, coverage, actual and figure


def pictures(result: BacktestRecord) -> dict[str, Callable[[], "Figure"]]:
    """Return the pictures that a back-test has something to show in, by name, each as a function that draws it."""
    from jaxreserve.studies import plots  # matplotlib would add 0.8 s to a start-up of 3.8 s

    return plots.available(result)


def render(result: BacktestRecord) -> str:
    """Make the report of a back-test, as the text of one HTML file."""
    tables = result.tables()
    size = float(result.scores["actual"].abs().max())
    comparison = tables["comparison"]
    by_coverage = cells(comparison, decimals_for(size))
    by_coverage.headings[_COMPARISON_KEYS:] = comparison.columns[_COMPARISON_KEYS:]  # as the user spelt them
    images = {name: image(draw()) for name, draw in pictures(result).items()}
    return fill(
        "backtest.html.jinja",
        size,
        tables=tables,
        pictures=images,
        warnings=result.notes(),
        until=result.scores["until"].max(),
        by_coverage=by_coverage,
        by_status=result.by_status().drop(columns=["pit", "ratio"]),
    )
