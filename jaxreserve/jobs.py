"""The main jobs, as the command line and Python both call them."""

import json
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, cast

from jaxreserve.config import Config, Input, load_config
from jaxreserve.errors import InputError
from jaxreserve.models.registry import MODELS, Model, models_for
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.report.tables import write_csv
from jaxreserve.reserve.reserve import Reserve
from jaxreserve.studies.backtest import Backtest, run_backtest
from jaxreserve.terminal import say

_BACKTEST_TABLES = ("ranking", "scores", "details", "claims", "calibration")
_HEADERS = {"claims.csv": b"claim_id,origin,paid_to_date,", "left-out.csv": b"file,row,reason,amount left out"}


def read(source: Input, **settings: Any) -> Portfolio:
    """Read a claims file, a DataFrame, or the book that a TOML configuration names, up to its last date.

    Keywords are the settings of a configuration's ``[data]`` section.
    """
    return load_config(source, {f"data.{key}": value for key, value in settings.items()}).read_all()


def check(source: Input, *, valuation_date: Moment | None = None, **settings: Any) -> dict[str, Any]:
    """What ``jaxreserve check --json`` prints. Further keywords are keys or sections of a configuration."""
    return check_config(load_config(source, _overrides(settings, valuation_date)))


def check_config(config: Config) -> dict[str, Any]:
    book = config.read()
    reasons: dict[str, str | None] = dict.fromkeys(MODELS)
    for name in MODELS:
        try:
            config.build_model(name).require(book)
        except InputError as error:
            reasons[name] = str(error)
    _write_left_out(book, config)
    return book.check() | {"models": {name: {"usable": not why, "reason": why} for name, why in reasons.items()}}


def _write_left_out(book: Portfolio, config: Config) -> None:
    if config.out is None:
        return
    path = config.out / "left-out.csv"
    with _writing(config.out):
        _refuse_to_replace(path, not path.exists() or _starts_as_ours(path))
        path.unlink(missing_ok=True)
        if len(book.left_out):
            config.out.mkdir(parents=True, exist_ok=True)
            write_csv(book.left_out, path)
            say(f"The rows that were left out are in {path}")


def run(
    source: Input,
    *,
    model: str | None = None,
    valuation_date: Moment | None = None,
    seed: int | None = None,
    draws: int | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool = False,
    **settings: Any,
) -> Reserve:
    """Read, fit and simulate. With ``out``, write ``summary.json``, ``claims.csv`` and ``report.html`` there.

    Further keywords are sections of a configuration, such as ``point_process={"form": "printed"}``.
    """
    options = {"model": model, "seed": seed, "draws": draws, "out": out}
    return run_config(load_config(source, _overrides(settings, valuation_date) | options), progress)


def _overrides(settings: dict[str, Any], valuation_date: Moment | None) -> dict[str, Any]:
    return settings | {"valuation_date": None if valuation_date is None else str(valuation_date)}


def run_config(config: Config, progress: bool) -> Reserve:
    start = time.perf_counter()
    book = config.read()
    reading = time.perf_counter() - start
    _prepare(config, "summary.json", ["claims.csv", "report.html"])
    _write_left_out(book, config)
    model = config.build_model(config.model or models_for(book)[0])
    reserve = model.fit(book, config.seed, progress=progress).simulate(config.draws, progress=progress)
    reserve._provenance.seconds["read"] = reading
    if config.out:
        with _writing(config.out):
            _write_json(reserve.to_dict(), config.out / "summary.json")
            reserve.report(config.out / "report.html")
            if reserve.claims is None:
                (config.out / "claims.csv").unlink(missing_ok=True)  # an earlier run's
            else:
                write_csv(reserve.claims, config.out / "claims.csv")
    return reserve


def backtest(
    source: Input | Portfolio,
    valuation_dates: Moment | Sequence[Moment] = (),
    models: str | Sequence[str | Model] | Mapping[str, Model] = (),
    *,
    until: Moment | None = None,
    seed: int | None = None,
    draws: int | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool = False,
    **settings: Any,
) -> Backtest:
    """Fit models at past dates, and score them on what was paid from then up to ``until``.

    ``models`` are names or objects, or objects under labels of your own; by default, all that apply.
    Further keywords are sections of a configuration.
    """
    several = isinstance(valuation_dates, Iterable) and not isinstance(valuation_dates, str)
    dates = [str(date) for date in (cast(Iterable[Moment], valuation_dates) if several else [valuation_dates])]
    options = {
        "valuation_dates": dates or None,
        "until": None if until is None else str(until),
        "seed": seed,
        "draws": draws,
        "out": out,
    }
    book = source if isinstance(source, Portfolio) else None
    config = load_config(None if isinstance(source, Portfolio) else source, settings | options)
    if not isinstance(models, Mapping):
        chosen = [
            config.build_model(m) if isinstance(m, str) else m
            for m in ([models] if isinstance(models, str) else models)
        ]
        models = {model.name: model for model in chosen}
        if len(models) < len(chosen):
            raise InputError('Two models have the same name. Give them labels: models={"first": ..., "second": ...}.')
    return backtest_config(config, progress, models, book)


def backtest_config(
    config: Config, progress: bool, models: Mapping[str, Model] | None = None, book: Portfolio | None = None
) -> Backtest:
    book = config.read_all() if book is None else book
    _prepare(config, "backtest.json", [f"backtest-{name}.csv" for name in _BACKTEST_TABLES])
    _write_left_out(book, config)
    models = models or {name: config.build_model(name) for name in config.models or models_for(book)}
    dates = config.valuation_dates or ([] if config.valuation_date is None else [config.valuation_date])
    result = run_backtest(book, models, dates, config.until, config.seed, config.draws, say if progress else None)
    if config.out:
        scores = result.scores.drop(columns="seconds").assign(warnings=result.scores["warnings"].str.join(" "))
        tables = (
            result.ranking().reset_index(),
            scores,
            result.details,
            result.claims,
            result.calibration().reset_index(),
        )
        with _writing(config.out):
            _write_json(result.to_list(), config.out / "backtest.json")
            for name, table in zip(_BACKTEST_TABLES, tables, strict=True):
                write_csv(table, config.out / f"backtest-{name}.csv")
    return result


def _write_json(value: Any, path: Path) -> None:
    path.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n")


@contextmanager
def _writing(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or out}: {error.strerror}. Choose another --out.") from None


def _refuse_to_replace(path: Path, is_ours: bool) -> None:
    if not is_ours:
        raise InputError(f"{path} is not the output of an earlier run, and would be replaced. Choose another --out.")


def _starts_as_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline(200).startswith(_HEADERS.get(path.name, b""))


def _prepare(config: Config, marker: str, names: list[str]) -> None:
    """Fail before the work rather than after it, and never replace a file that no run wrote."""
    if config.out is None:
        return
    with _writing(config.out):
        config.out.mkdir(parents=True, exist_ok=True)
        for path in filter(Path.exists, (config.out / name for name in names)):
            _refuse_to_replace(path, (config.out / marker).exists() and _starts_as_ours(path))
