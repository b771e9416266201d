"""The main jobs, as the command line and Python both call them."""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

from jaxreserve.config import Config, Input, load_config
from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import DrawsFit, Fit
from jaxreserve.fitting.given_draws import GivenDraws
from jaxreserve.fitting.model import Model, fitted, section_of
from jaxreserve.fitting.request import Request
from jaxreserve.machine import using
from jaxreserve.models.registry import MODELS, models_for, settings_of
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.rates import Inflation
from jaxreserve.reserve.basis import Basis
from jaxreserve.results import run_folder
from jaxreserve.results.reserve import Reserve
from jaxreserve.storage.archive import damaged, read_archive
from jaxreserve.storage.files import locate
from jaxreserve.studies.backtest import Backtest
from jaxreserve.studies.folder import prepare_backtest, write_backtest
from jaxreserve.studies.running import run_backtest
from jaxreserve.terminal import say


def read(source: Input, **settings: object) -> Portfolio:
    """Read a book of claims, up to the last date that it shows.

    Args:
        source: A claims file, a folder of loss runs, a DataFrame, or a TOML configuration that names one. Only a
            configuration's ``[data]`` section is used.
        **settings: Keys of that section, such as ``covariates`` or ``date_format``. They win over the file's.

    Returns:
        The book. Its ``as_of`` gives it as it was known on an earlier date.

    Raises:
        InputError: The input cannot be read, or a setting is not valid. The message names the rows or the key.
    """
    overrides = {f"data.{key}": value for key, value in settings.items()}
    return load_config(source, overrides).read_all()


def _as_setting(date: object) -> str | None:
    """Write a date of any type as the text that a configuration takes."""
    return None if date is None else str(date)


def check(source: Input, *, valuation_date: Moment | None = None, **settings: object) -> dict[str, Any]:
    """Read a book, and say how it was read, what it holds and which models can use it. Nothing is fitted.

    Args:
        source: A claims file, a folder of loss runs, a DataFrame, or a TOML configuration.
        valuation_date: The date at which to describe the book. By default it is the configuration's, or else the last
            in the file.
        **settings: Further keys or sections of a configuration. With ``out``, any rows that were left out are written
            to that folder.

    Returns:
        What ``jaxreserve check --json`` prints: ``valuation_date``, ``layout``, ``claims``, ``paid_to_date``,
        ``paid_by_origin``, ``columns``, ``reconciliation``, ``warnings``, and ``models``, which says of each model
        whether it is ``usable`` and, if not, the ``reason``.

    Raises:
        InputError: The input cannot be read, or a setting is not valid.
    """
    overrides = settings | {"valuation_date": _as_setting(valuation_date)}
    return check_config(load_config(source, overrides))


def check_config(config: Config) -> dict[str, Any]:
    """Do what ``check`` does, for a configuration that is loaded already."""
    book = config.read(with_record=False)
    verdicts = {}
    for name in MODELS:
        reason = None
        try:
            config.build_model(name).require(book)
        except InputError as error:
            reason = str(error)
        verdicts[name] = {"usable": not reason, "reason": reason}
    run_folder.write_left_out(book, config.out)
    return {**book.check(), "models": verdicts}


def run(
    source: Input,
    *,
    model: str | Model | None = None,
    valuation_date: Moment | None = None,
    seed: int | None = None,
    draws: int | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool = False,
    **settings: object,
) -> Reserve:
    """Read a book, fit a model to it, and simulate what is still to be paid.

    An argument that is left as None takes the configuration's value, if there is one, before its default.

    Args:
        source: A claims file, a folder of loss runs, a DataFrame, or a TOML configuration.
        model: A registered model, or its name. The default is ``blend``; but ``mack`` for a triangle, and
            ``point-process`` for a claim list or a book with too little history.
        valuation_date: The model sees only what was known on this date. By default it is the last in the file.
        seed: Decides every random number. The default is 0.
        draws: The number of simulated futures. The default is 4,000.
        out: A folder for the summary, the report, its tables and the stored run. By default nothing is written.
        progress: Show progress bars on standard error.
        **settings: Further keys or sections of a configuration, such as ``discount=0.03``, ``device="cpu"`` or
            ``point_process={"form": "printed"}``.

    Returns:
        The reserve, on the basis that the settings give.

    Raises:
        InputError: The input cannot be read, a setting is not valid, the model cannot use the book, or ``out`` cannot
            be written to.
    """
    if isinstance(model, Model):
        section = section_of(model.name)
        if section in settings:
            raise InputError(f"Give the settings of {model.name} either to the model or as {section}, not both.")
        settings[section] = settings_of(model)
        model = model.name
    options = {"valuation_date": _as_setting(valuation_date), "model": model, "seed": seed, "draws": draws, "out": out}
    return run_config(load_config(source, settings | options), progress)


def fit_and_simulate(
    config: Config,
    book: Portfolio,
    model: Model,
    request: Request,
    *,
    progress: bool = False,
    while_fitting: AbstractContextManager[object] | None = None,
) -> tuple[Fit, Reserve]:
    """Do the work of one run. A run in a batch comes through here too, and so has the same draws as it has alone.

    Args:
        config: For the seed and the basis.
        book: The book at its valuation date.
        model: The model that ``Config.model_for`` gave.
        request: What it gave as asked of that model.
        progress: Show progress bars on standard error.
        while_fitting: A context for the fit alone, such as one that keeps checkpoints.

    Returns:
        The fit, and its reserve on the configuration's basis.

    Raises:
        InputError: The model cannot use the book.
    """
    with while_fitting or nullcontext():
        fit = fitted(model, book, config.seed, progress)
    reserve = fit.simulate(request.draws, layer=request.layer, segment=request.segment, progress=progress)
    return fit, reserve.with_basis(**config.basis)


def run_config(config: Config, progress: bool) -> Reserve:
    """Do what ``run`` does, for a configuration that is loaded already."""
    start = time.perf_counter()
    book = config.read()
    reading_seconds = time.perf_counter() - start
    model, request = config.model_for(book)
    with using(config.device):
        if config.out:
            run_folder.prepare_run(config.out)
        fit, reserve = fit_and_simulate(config, book, model, request, progress=progress)
    reserve.provenance.seconds["read"] = reading_seconds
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


def report(folder: Path, basis: Mapping[str, object], out: Path | None = None) -> Reserve:
    """Write a stored run's files again, without fitting or simulating.

    Args:
        folder: The output folder of the run.
        basis: New values for any of ``discount``, ``confidence`` and ``booked``.
        out: Where to write. By default it is the same folder.

    Returns:
        The stored reserve, on that basis.

    Raises:
        InputError: The folder holds no sound run, a key is not one of a basis, or the files cannot be written.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the --out folder of jaxreserve run.")
    for key in basis:
        if key not in Basis.model_fields:
            raise InputError(f"A report can change {', '.join(Basis.model_fields)}, but not {key}. Run again for that.")
    reserve = load(folder).with_basis(**basis)
    run_folder.write_run(out or folder, reserve, None)
    return reserve


def _date_settings(dates: object) -> list[str]:
    """Write one date, or several, as a list of texts."""
    if isinstance(dates, Iterable) and not isinstance(dates, str):
        return [str(date) for date in dates]
    return [str(dates)]


def _labelled_models(config: Config, models: str | Sequence[str | Model] | Mapping[str, Model]) -> Mapping[str, Model]:
    """Build the models that are only named, and label by its name each one that has no label."""
    if isinstance(models, Mapping):
        return models
    entries = [models] if isinstance(models, str) else models
    built = [config.build_model(entry) if isinstance(entry, str) else entry for entry in entries]
    labelled = {model.name: model for model in built}
    if len(labelled) < len(built):
        raise InputError('Two models have the same name. Give them labels: models={"first": ..., "second": ...}.')
    return labelled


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
    **settings: object,
) -> Backtest:
    """Fit models to a book as it was on past dates, and score them on what it shows was paid afterwards.

    Each prediction and outcome covers the payments after the valuation date and up to ``until``, on the claims that had
    occurred by the valuation date. An argument that is left out takes the configuration's value, if there is one.

    Args:
        source: A claims file, a folder of loss runs, a DataFrame, a TOML configuration, or a book.
        valuation_dates: One past date, or several.
        models: Names or objects of models, or objects under labels of your own. By default they are all the models that
            can use a book of this layout.
        until: The end of the window. By default it is the last date in the file. In a loss run or a triangle it moves
            back to the last evaluation that is in step with those before the valuation.
        seed: Decides every random number. The default is 0.
        draws: The number of simulated futures for each model and date. The default is 4,000.
        out: A folder for the report and its tables. By default nothing is written.
        progress: Name each case, and show progress bars, on standard error.
        **settings: Further keys or sections of a configuration. A model's section applies where the model is given by
            name, and ``inflation`` applies at each date.

    Returns:
        The scores. A model that fails has a row with the reason, and does not stop the others.

    Raises:
        InputError: The input cannot be read, a setting is not valid, there is no date or nothing is observed after one,
            two models have the same label, or ``out`` cannot be written to.
    """
    options = {
        "valuation_dates": _date_settings(valuation_dates) or None,
        "until": _as_setting(until),
        "seed": seed,
        "draws": draws,
        "out": out,
    }
    if isinstance(source, Portfolio):
        book = source
        config = load_config(None, settings | options)
    else:
        book = None
        config = load_config(source, settings | options)
    return backtest_config(config, progress, _labelled_models(config, models), book)


def backtest_config(
    config: Config, progress: bool, models: Mapping[str, Model] | None = None, book: Portfolio | None = None
) -> Backtest:
    """Do what ``backtest`` does, for a configuration that is loaded already.

    Args:
        config: The dates, and all other settings.
        progress: Name each case, and show progress bars, on standard error.
        models: Models by label, in place of the configuration's.
        book: A book that is read already, in place of the configuration's.
    """
    if book is None:
        book = config.read_all()
    if config.out:
        prepare_backtest(config.out)
    run_folder.write_left_out(book, config.out)

    if not models:
        names = config.models or models_for(book)
        models = {name: config.build_model(name) for name in names}
    dates = config.valuation_dates
    if not dates and config.valuation_date is not None:
        dates = [config.valuation_date]
    inflation = book.inflation
    if config.inflation is not None:
        inflation = Inflation.of(config.inflation.past, config.inflation.future, book.calendar)

    with using(config.device):
        result = run_backtest(
            book.nominal,
            models,
            dates,
            until=config.until,
            seed=config.seed,
            draws=config.draws,
            announce=say if progress else None,
            inflation=inflation,
        )
    if config.out:
        write_backtest(config.out, result)
    return result
