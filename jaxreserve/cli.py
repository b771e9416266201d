"""The ``jaxreserve`` command."""

import gc
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from jaxreserve import jobs, terminal
from jaxreserve.batching.job import run_batch
from jaxreserve.batching.results import TABLE
from jaxreserve.batching.settings import load_batch
from jaxreserve.config import Config, load_config, parse_override
from jaxreserve.errors import InputError
from jaxreserve.machine import keep_programs
from jaxreserve.models.built_in import BUILT_IN
from jaxreserve.papers.exhibit import PAGE
from jaxreserve.papers.job import exhibits_of_plan, load_plan
from jaxreserve.reading.starter import write_starter
from jaxreserve.report.content import Content
from jaxreserve.report.tables import as_records
from jaxreserve.reserve.context import versions
from jaxreserve.results.reserve import Reserve
from jaxreserve.synthetic.scenarios import SCENARIOS, synthetic_book, write_table

DEFAULT_OUT = Path("runs")
BAD_INPUT = 2  # the exit code

_COMPILING_COMMANDS = {"run", "backtest", "batch", "exhibits", "demo"}  # those that gain by the cache of programs
_OPTIONS_WITH_SEVERAL_VALUES = ("--valuation-date", "--model")  # of backtest
_MODEL_HELP = f"One of: {', '.join(model.name for model in BUILT_IN)}; or an installed model."

app = typer.Typer(
    help="Claim-by-claim insurance reserving.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A claims file, a folder of loss runs, or a TOML configuration.")
]
Valuation = Annotated[str | None, typer.Option(metavar="D", help="By default, the last date in the file.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set any configuration key.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The output folder; by default runs/ and the input's name.")
]
Seed = Annotated[int, typer.Option(metavar="N", min=0)]
RunSeed = Annotated[int | None, typer.Option(metavar="N", help="By default 0.")]
Draws = Annotated[int | None, typer.Option(metavar="N", help="Simulated futures; by default 4,000.")]
Discount = Annotated[float | None, typer.Option(metavar="RATE", help="A yearly rate for present values, such as 0.03.")]
Confidence = Annotated[float | None, typer.Option(metavar="LEVEL", help="Of the risk adjustment; by default 0.75.")]
Booked = Annotated[float | None, typer.Option(metavar="AMOUNT", help="A reserve whose confidence level to give.")]
Device = Annotated[str | None, typer.Option(metavar="cpu|gpu", help="By default a GPU, if JAX has one.")]
Claims = Annotated[int, typer.Option(metavar="N", min=1, help="Claims reported by the valuation date.")]


def _settings(overrides: list[str] | None, **options: object) -> dict[str, object]:
    """Gather the keys of ``--set`` and the options that were given. An option wins over ``--set``."""
    settings = dict(map(parse_override, overrides or []))
    given = {key: value for key, value in options.items() if value is not None}
    return settings | given


def _name_of(source: Path) -> str:
    """A file's name without any of its suffixes."""
    name, _, _ = source.name.partition(".")
    return name


def _with_folder(config: Config, source: Path) -> Config:
    """Unlike a call from Python, a command always has an output folder."""
    out = config.out or DEFAULT_OUT / (_name_of(source) or "run")
    return config.model_copy(update={"out": out})


def _configured(source: Path, settings: dict[str, object]) -> Config:
    return _with_folder(load_config(source, settings), source)


def _split_at_commas(values: list[str] | None) -> list[str] | None:
    if not values:
        return None
    return [part.strip() for value in values for part in value.split(",")]


def _print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def _show_versions(asked: bool) -> None:
    if asked:
        print(", ".join(f"{name} {version}" for name, version in versions().items()))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the versions in use.", callback=_show_versions)
    ] = False,
) -> None:
    pass  # it declares the options that come before any command


@app.command()
def check(
    source: Source,
    valuation_date: Valuation = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where any rows left out are written.")] = None,
    write_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="First write a configuration to start from.")
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Read a book, and show how it was read, what it holds and which models it can feed."""
    config = _configured(source, _settings(overrides, valuation_date=valuation_date, out=out))
    if write_config:
        write_starter(config.data, write_config)
        terminal.say(f"Wrote {write_config}")
    facts = jobs.check_config(config)
    if as_json:
        _print_json(facts)
    else:
        terminal.show_check(facts)
    terminal.show_warnings(facts["warnings"])


@app.command()
def run(
    source: Source,
    model: Annotated[str | None, typer.Option(metavar="M", help=_MODEL_HELP)] = None,
    valuation_date: Valuation = None,
    seed: RunSeed = None,
    draws: Draws = None,
    segment: Annotated[str | None, typer.Option(metavar="NAME", help="A covariate to split the reserve by.")] = None,
    discount: Discount = None,
    confidence: Confidence = None,
    booked: Booked = None,
    device: Device = None,
    out: Out = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model and simulate the reserve. Writes a summary, a report, its tables and the stored run."""
    settings = _settings(
        overrides,
        model=model,
        valuation_date=valuation_date,
        seed=seed,
        draws=draws,
        out=out,
        segment=segment,
        discount=discount,
        confidence=confidence,
        booked=booked,
        device=device,
    )
    config = _configured(source, settings)
    reserve = jobs.run_config(config, progress=True)
    _show_run(reserve, config.out, as_json)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="RUN_DIR", help="The output folder of a run.")],
    discount: Discount = None,
    confidence: Confidence = None,
    booked: Booked = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, the same folder.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Write a stored run's summary, report and tables again, without fitting or simulating."""
    basis = _settings(overrides, discount=discount, confidence=confidence, booked=booked)
    reserve = jobs.report(folder, basis, out)
    _show_run(reserve, out or folder, as_json)


def _show_run(reserve: Reserve, out: Path | None, as_json: bool) -> None:
    """Print a reserve, with all the reasons for doubt that its report gives."""
    summary = reserve.to_dict()
    if as_json:
        _print_json(summary)
    else:
        terminal.show_summary(summary)
    terminal.show_warnings(Content(reserve).warnings)
    terminal.say(f"Wrote the summary and report.html to {out}")


@app.command()
def backtest(
    source: Source,
    valuation_date: Annotated[list[str] | None, typer.Option(metavar="D ...", help="One or more past dates.")] = None,
    model: Annotated[list[str] | None, typer.Option(metavar="M ...", help="By default, all that apply.")] = None,
    until: Annotated[str | None, typer.Option(metavar="D", help="By default, the last date in the file.")] = None,
    seed: RunSeed = None,
    draws: Draws = None,
    device: Device = None,
    out: Out = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Fit models at past dates, and rank them by how well they predicted what was paid afterwards."""
    settings = _settings(
        overrides,
        valuation_dates=_split_at_commas(valuation_date),
        models=_split_at_commas(model),
        until=until,
        seed=seed,
        draws=draws,
        device=device,
        out=out,
    )
    config = _configured(source, settings)
    result = jobs.backtest_config(config, progress=True)
    if as_json:
        _print_json(result.to_list())
    else:
        terminal.show_backtest(result.scores, result.by_status(), result.ranking())
    terminal.show_backtest_notes(result.notes())
    terminal.say(f"Wrote backtest.html and its tables to {config.out}")
    if result.scores["error"].notna().all():
        raise InputError("No model could be fitted at any date.")


@app.command()
def batch(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file that lists books, models and seeds.")],
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster to run on.")] = None,
    device: Device = None,
    draws: Draws = None,
    out: Out = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run many books, dates, models and seeds. Writes one table, and a stored run for each. Run it again to resume."""
    settings = load_batch(config, _settings(overrides, scheduler=scheduler, device=device, draws=draws, out=out))
    folder = settings.options.out or (DEFAULT_OUT / _name_of(config)).absolute()
    options = settings.options.model_copy(update={"out": folder})
    table = run_batch(replace(settings, options=options), progress=True)
    if as_json:
        _print_json(as_records(table))
    else:
        terminal.show_batch(table)
    terminal.show_batch_notes(table)
    terminal.say(f"Wrote {TABLE} and the stored runs to {folder}")
    if table["error"].notna().all():
        raise InputError("No run succeeded.")


@app.command()
def exhibits(
    source: Source,
    model: Annotated[
        str | None, typer.Option(metavar="M", help="One of: point-process, multilevel, activation, copula.")
    ] = None,
    valuation_date: Valuation = None,
    until: Annotated[str | None, typer.Option(metavar="D", help="The end of the outcomes that are shown.")] = None,
    seed: RunSeed = None,
    draws: Draws = None,
    refit: Annotated[bool, typer.Option(help="Also fit the models that the paper compares with.")] = True,
    device: Device = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Fit a published model, and write its paper's tables and figures for this book."""
    settings = _settings(
        overrides,
        model=model,
        valuation_date=valuation_date,
        until=until,
        seed=seed,
        draws=draws,
        device=device,
        out=out,
    )
    plan = load_plan(source, settings)
    config = _with_folder(plan.config, source)
    made = exhibits_of_plan(plan._replace(config=config), refit, progress=True)
    print(made)
    terminal.show_warnings(made.warnings)
    terminal.say(f"Wrote {PAGE}, with its tables and figures, to {config.out}")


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
    """Write a synthetic book, as extracted on its valuation date."""
    book = synthetic_book(scenario, claims, seed)
    if exposure_out:
        if book.exposure is None:
            raise InputError(f"The {scenario} scenario has no exposure table. Leave out --exposure-out.")
        write_table(book.exposure, exposure_out)
    write_table(book.extract(with_future), out)
    unpaid = book.outcome()["total"]
    terminal.say(
        f"Wrote {out}. At {book.valuation_date}, {claims:,} claims are reported and {unpaid:,.2f} is still to be paid."
    )


@app.command()
def demo(
    claims: Claims = 5000,
    seed: Seed = 0,
    device: Device = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = DEFAULT_OUT / "demo",
) -> None:
    """Reserve a synthetic book, and show the result beside the future that really followed."""
    book = synthetic_book("large-late", claims, seed)
    terminal.say(
        "Reserving a synthetic motor book in which large claims settle late. Its future is hidden from the model."
    )
    reserve = jobs.run(
        book.transactions(), valuation_date=book.valuation_date, seed=seed, device=device, out=out, progress=True
    )
    terminal.show_summary(reserve.to_dict(), book.outcome())
    terminal.show_warnings(reserve.warnings)
    terminal.say(f"Open {out / 'report.html'} for the report.")


def _repeat_options(words: list[str]) -> list[str]:
    """Let ``backtest`` take several values after one option, which the parser knows only as a repeated option."""
    if words[:1] != ["backtest"]:
        return words
    repeated: list[str] = []
    for word in words:
        last_option = repeated[-2] if len(repeated) > 2 else ""
        follows_value = last_option in _OPTIONS_WITH_SEVERAL_VALUES
        # A word that names a file is the command's input, and not one more value.
        if follows_value and not word.startswith("-") and not Path(word).exists():
            repeated.append(last_option)
        repeated.append(word)
    return repeated


def main() -> None:
    """Run the command that the process was given. Bad input ends it with a message and the exit code 2."""
    gc.freeze()  # what is imported stays to the end, and searching it for garbage takes a second
    words = sys.argv[1:]
    try:
        if words and words[0] in _COMPILING_COMMANDS:
            keep_programs()
        app(_repeat_options(words), prog_name="jaxreserve")
    except InputError as error:
        terminal.say(str(error))
        sys.exit(BAD_INPUT)
