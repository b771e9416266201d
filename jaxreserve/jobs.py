"""The main jobs, as the command line and Python both call them."""

import time
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, cast

from jaxreserve.config import Config, Input, load_config
from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import DrawsFit
from jaxreserve.fitting.given_draws import GivenDraws
from jaxreserve.fitting.model import Model, fitted
from jaxreserve.machine import using
from jaxreserve.models.registry import MODELS, models_for
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.rates import Inflation
from jaxreserve.reserve.basis import Basis
from jaxreserve.results import run_folder
from jaxreserve.results.reserve import Reserve
from jaxreserve.storage.archive import damaged, read_archive
from jaxreserve.storage.files import locate
from jaxreserve.studies.backtest import Backtest, run_backtest
from jaxreserve.studies.folder import prepare_backtest, write_backtest
from jaxreserve.terminal import say


def read(source: Input, **settings: Any) -> Portfolio:
    """Read a claims file, a DataFrame, or the book that a TOML configuration names, up to its last date.

    Keywords are the settings of a configuration's ``[data]`` section.
    """
    return load_config(source, {f"data.{key}": value for key, value in settings.items()}).read_all()


def check(source: Input, *, valuation_date: Moment | None = None, **settings: Any) -> dict[str, Any]:
    """What ``jaxreserve check --json`` prints. Further keywords are keys or sections of a configuration."""
    return check_config(load_config(source, _overrides(settings, valuation_date)))


def check_config(config: Config) -> dict[str, Any]:
    book = config.read(with_record=False)
    reasons: dict[str, str | None] = dict.fromkeys(MODELS)
    for name in MODELS:
        try:
            config.build_model(name).require(book)
        except InputError as error:
            reasons[name] = str(error)
    run_folder.write_left_out(book, config.out)
    return book.check() | {"models": {name: {"usable": not why, "reason": why} for name, why in reasons.items()}}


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
    """Read, fit and simulate. With ``out``, write the summary, report, tables and stored run there.

    Further keywords are keys or sections of a configuration, such as ``point_process={"form": "printed"}``.
    """
    options = {"model": model, "seed": seed, "draws": draws, "out": out}
    return run_config(load_config(source, _overrides(settings, valuation_date) | options), progress)


def _overrides(settings: dict[str, Any], valuation_date: Moment | None) -> dict[str, Any]:
    return settings | {"valuation_date": None if valuation_date is None else str(valuation_date)}


def run_config(config: Config, progress: bool) -> Reserve:
    start = time.perf_counter()
    book = config.read()
    reading = time.perf_counter() - start
    model, request = config.model_for(book)
    with using(config.device):
        if config.out:
            run_folder.prepare_run(config.out)
        fit = fitted(model, book, config.seed, progress)
        reserve = fit.simulate(config.draws, layer=request.layer, segment=request.segment, progress=progress)
    reserve = reserve.with_basis(**config.basis)
    reserve.provenance.seconds["read"] = reading
    if config.out:
        run_folder.write_run(config.out, reserve, fit)
        run_folder.write_left_out(book, config.out)
    return reserve


def load(path: str | PathLike[str]) -> Any:
    """Open a stored fit or reserve, of this release or of any earlier one.

    Args:
        path: A file that ``Fit.save`` or ``Reserve.save`` wrote, or the output folder of a run.

    Returns:
        The ``Fit`` or the ``Reserve``. A folder gives its reserve.

    Raises:
        InputError: The file is missing, damaged or from a newer release, or is a fit that needs an unregistered model.
    """
    file = locate(Path(path))
    kind, content = read_archive(file)
    try:
        if kind == "reserve":
            content.draws()  # fails if its parts do not fit together
            return content
        book = content["book"]
        provenance = content["provenance"]
        estimates = content["estimates"]
        if isinstance(estimates, GivenDraws):
            return DrawsFit(book, provenance, estimates)
        if provenance.model in MODELS:
            return MODELS[provenance.model](**provenance.settings).restore(book, provenance, estimates)
    except Exception as error:  # its parts do not fit together
        raise damaged(file, error) from None
    raise InputError(
        f"{file} is a fit of {provenance.model!r}, which is not registered here.\n"
        "Install the package that has it, or call jaxreserve.register on its class first."
    )


def report(folder: Path, basis: Mapping[str, Any], out: Path | None = None) -> Reserve:
    """Write a stored run's files again, perhaps on another basis or in another folder."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the --out folder of jaxreserve run.")
    if unknown := [key for key in basis if key not in Basis.model_fields]:
        raise InputError(
            f"A report can change {', '.join(Basis.model_fields)}, but not {unknown[0]}. Run again for that."
        )
    reserve, out = load(folder).with_basis(**basis), out or folder
    run_folder.write_run(out, reserve, None)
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
    if config.out:
        prepare_backtest(config.out)
    run_folder.write_left_out(book, config.out)
    models = models or {name: config.build_model(name) for name in config.models or models_for(book)}
    dates = config.valuation_dates or ([] if config.valuation_date is None else [config.valuation_date])
    inflation = (
        book.inflation
        if config.inflation is None
        else Inflation.of(config.inflation.past, config.inflation.future, book.calendar)
    )
    with using(config.device):
        result = run_backtest(
            book.nominal, models, dates, config.until, config.seed, config.draws, say if progress else None, inflation
        )
    if config.out:
        write_backtest(config.out, result)
    return result
