"""The main jobs, as the command line and Python both call them."""

import json
import time
from os import PathLike
from pathlib import Path
from typing import Any

from jaxreserve.config import Config, Input, load_config
from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.report.tables import write_csv
from jaxreserve.reserve.reserve import Reserve


def read(source: Input, **settings: Any) -> Portfolio:
    """Read a claims file, a DataFrame, or the book that a TOML configuration names, up to its last date.

    Keywords are the settings of a configuration's ``[data]`` section.
    """
    return load_config(source, {f"data.{key}": value for key, value in settings.items()}).read_all()


def check(source: Input, *, valuation_date: Moment | None = None, **settings: Any) -> dict[str, Any]:
    """What ``jaxreserve check --json`` prints. Further keywords are keys or sections of a configuration."""
    return check_config(load_config(source, _overrides(settings, valuation_date)))


def check_config(config: Config) -> dict[str, Any]:
    config.build_model()
    return config.read().check()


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
    model, start = config.build_model(), time.perf_counter()
    book = config.read()
    reading = time.perf_counter() - start
    if config.out:
        _prepare(config.out, config)
    reserve = model.fit(book, config.seed, progress=progress).simulate(config.draws, progress=progress)
    reserve._provenance.seconds["read"] = reading
    if config.out:
        try:
            write_csv(reserve.claims, config.out / "claims.csv")
            reserve.report(config.out / "report.html")
            (config.out / "summary.json").write_text(json.dumps(reserve.to_dict(), indent=2, allow_nan=False) + "\n")
        except OSError as error:
            raise InputError(
                f"Cannot write {error.filename or config.out}: {error.strerror}. Choose another --out."
            ) from None
    return reserve


def _prepare(out: Path, config: Config) -> None:
    """Fail before the work rather than after it, and never replace a file that no run wrote."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        claims = out / "claims.csv"
        is_input = claims.exists() and config.data.path and claims.samefile(config.data.path)
        if is_input or (claims.exists() and not (out / "summary.json").exists()):
            raise InputError(
                f"{claims} is not the output of an earlier run, and would be replaced. Choose another --out."
            )
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another --out.") from None
