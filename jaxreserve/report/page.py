"""``report.html``: one file, with its pictures inside it."""

import base64
import io

import jinja2
from matplotlib.figure import Figure

from jaxreserve.report import plots
from jaxreserve.reserve.reserve import Reserve

LARGEST_CLAIMS = 15


def _image(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()


def render(reserve: Reserve) -> str:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("jaxreserve.report", "."), autoescape=True)
    summary = reserve.to_dict()
    decimals = 0 if summary["paid_to_date"] >= 1e5 else 2
    environment.filters["money"] = lambda value: f"{value:,.{decimals}f}"
    return environment.get_template("page.html.jinja").render(
        summary=summary,
        tables={
            by: reserve.summary(by)
            for by in ("status", "origin", "coverage")
            if by != "coverage" or summary["by_coverage"]
        },
        claims=() if reserve.claims is None else reserve.claims.nlargest(LARGEST_CLAIMS, "mean"),
        distribution=_image(plots.distribution(reserve)),
        origins=_image(plots.origins(reserve)),
    )
