"""The ``jaxreserve`` command."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxreserve import jobs, terminal
from jaxreserve.config import load_config, parse_override
from jaxreserve.errors import InputError
from jaxreserve.models.registry import MODELS
from jaxreserve.synthetic.scenarios import SCENARIOS, synthetic_book, write_table

DEFAULT_OUT = Path("runs")

app = typer.Typer(
    help="Claim-by-claim insurance reserving.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[Path, typer.Argument(metavar="INPUT", help="A claims file, or a TOML configuration.")]
Valuation = Annotated[str | None, typer.Option(metavar="D", help="By default, the last date in the file.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set any configuration key.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The output folder; by default runs/ and the input's name.")
]
Seed = Annotated[int, typer.Option(metavar="N", min=0)]
Claims = Annotated[int, typer.Option(metavar="N", min=1, help="Claims reported by the valuation date.")]


def _settings(overrides: list[str] | None, **options: Any) -> dict[str, Any]:
    return dict(map(parse_override, overrides or [])) | {
        key: value for key, value in options.items() if value is not None
    }


@app.command()
def check(
    source: Source, valuation_date: Valuation = None, overrides: Overrides = None, as_json: AsJson = False
) -> None:
    """Read a book, and show how it was read and what it holds."""
    facts = jobs.check_config(load_config(source, _settings(overrides, valuation_date=valuation_date)))
    if as_json:
        print(json.dumps(facts, indent=2, allow_nan=False))
    else:
        terminal.show_check(facts)
    terminal.show_warnings(facts["warnings"])


@app.command()
def run(
    source: Source,
    model: Annotated[str | None, typer.Option(metavar="M", help=f"One of: {', '.join(MODELS)}.")] = None,
    valuation_date: Valuation = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="By default 0.")] = None,
    draws: Annotated[int | None, typer.Option(metavar="N", help="Simulated futures; by default 4,000.")] = None,
    out: Out = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model and simulate the reserve. Writes summary.json, claims.csv and report.html."""
    settings = _settings(overrides, model=model, valuation_date=valuation_date, seed=seed, draws=draws, out=out)
    config = load_config(source, settings)
    config = config.model_copy(update={"out": config.out or DEFAULT_OUT / (source.name.split(".")[0] or "run")})
    summary = jobs.run_config(config, progress=True).to_dict()
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False))
    else:
        terminal.show_summary(summary)
    terminal.show_warnings(summary["warnings"])
    terminal.say(f"Wrote summary.json, claims.csv and report.html to {config.out}")


@app.command()
def simulate(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help=f"One of: {', '.join(SCENARIOS)}.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    claims: Claims = 5000,
    seed: Seed = 0,
    with_future: Annotated[
        bool, typer.Option("--with-future", help="Include all that follows the valuation date.")
    ] = False,
    exposure_out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the exposure table.")] = None,
) -> None:
    """Write a synthetic book as transactions, as extracted on its valuation date."""
    book = synthetic_book(scenario, claims, seed)
    if exposure_out:
        if book.exposure is None:
            raise InputError(f"The {scenario} scenario has no exposure table. Leave out --exposure-out.")
        write_table(book.exposure, exposure_out)
    write_table(book.transactions(with_future), out)
    terminal.say(
        f"Wrote {out}. At {book.valuation_date}, {claims:,} claims are reported and "
        f"{book.outcome()['total']:,.2f} is still to be paid."
    )


@app.command()
def demo(
    claims: Claims = 5000,
    seed: Seed = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = DEFAULT_OUT / "demo",
) -> None:
    """Reserve a synthetic book, and show the result beside the future that really followed."""
    book = synthetic_book("large-late", claims, seed)
    terminal.say(
        "Reserving a synthetic motor book in which large claims settle late. Its future is hidden from the model."
    )
    reserve = jobs.run(book.transactions(), valuation_date=book.valuation_date, seed=seed, out=out, progress=True)
    terminal.show_summary(reserve.to_dict(), book.outcome())
    terminal.show_warnings(reserve.warnings)
    terminal.say(f"Open {out / 'report.html'} for the report.")


def main() -> None:
    try:
        app(prog_name="jaxreserve")
    except InputError as error:
        terminal.say(str(error))
        sys.exit(2)
