"""``exhibits``: a paper's tables and figures, from a fit or from a configuration."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from jaxreserve.config import Config, Input, assign, load_config, read_toml
from jaxreserve.errors import InputError, Settings, some
from jaxreserve.fitting.fit import Fit
from jaxreserve.fitting.model import fitted
from jaxreserve.fitting.request import Request
from jaxreserve.machine import using
from jaxreserve.papers.exhibit import Exhibits, prepare_exhibits
from jaxreserve.papers.study import Study, window_to
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reading.reader import read_portfolio
from jaxreserve.synthetic.scenarios import synthetic_book

_SECTION = "synthetic"


class SyntheticSettings(Settings):
    """The ``[synthetic]`` section: a book to draw, with its future, in place of a file.

    Attributes:
        scenario: One of those of ``jaxreserve simulate``.
        claims: The number of claims that are reported by the scenario's own valuation date.
        seed: The seed of the book, which has nothing to do with that of the fit.
    """

    scenario: str
    claims: int = Field(5000, ge=1)
    seed: int = Field(0, ge=0)


class Plan(NamedTuple):
    """A configuration, and the synthetic book that it asks for, if any."""

    config: Config
    synthetic: SyntheticSettings | None


def load_plan(source: Input, overrides: Mapping[str, object]) -> Plan:
    """Load a configuration that may have a ``[synthetic]`` section, as ``load_config`` loads any other.

    Raises:
        InputError: The file cannot be read, a setting is not valid, or both a file and a synthetic book are named.
    """
    is_toml = isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"
    if not isinstance(source, str | PathLike) or not is_toml:
        return Plan(load_config(source, overrides), None)
    values = read_toml(Path(source))
    for key, value in overrides.items():
        if value is not None:
            assign(values, key, value)
    section = values.pop(_SECTION, None)
    config = load_config(None, values)
    if section is None:
        return Plan(config, None)
    if not isinstance(section, dict):
        raise InputError('synthetic must be a table of settings, such as synthetic.scenario = "dental".')
    if config.data.path is not None:
        raise InputError("The configuration names both a file and a synthetic book. Take out [synthetic] or data.path.")
    return Plan(config, SyntheticSettings.parse(section, _SECTION))


def _drawn(config: Config, settings: SyntheticSettings) -> tuple[Config, Portfolio]:
    """Draw a book with its future, and read it as a user's would be. The scenario supplies what is not configured."""
    synthetic = synthetic_book(settings.scenario, settings.claims, settings.seed)
    data = {"covariates": list(synthetic.covariates)} | config.data.model_dump(exclude_unset=True)
    if synthetic.exposure is not None:
        data.setdefault("exposure", synthetic.exposure)
    book = read_portfolio(load_config(synthetic.extract(with_future=True), {"data": data}).data)
    name = f"the synthetic book {settings.scenario}, of {settings.claims:,} claims and seed {settings.seed}"
    if config.valuation_date is None:
        config = config.model_copy(update={"valuation_date": synthetic.valuation_date})
    return config, replace(book, source=replace(book.source, name=name))


def _later_view(config: Config, whole: Portfolio, book: Portfolio) -> Portfolio | None:
    """The book at ``until`` or else at its last date, unless it shows nothing after the valuation."""
    if config.until is None:
        return whole if whole.observed_until > book.valuation else None
    if whole.calendar.days(config.until) > whole.valuation:
        raise InputError(f"{whole.source.name} ends on {whole.valuation_date}. Choose an until that is no later.")
    return whole.as_of(config.until)


def exhibits_of_plan(plan: Plan, refit: bool, progress: bool) -> Exhibits:
    """Do what ``exhibits`` does, for a configuration that is loaded already."""
    from jaxreserve.papers import catalogue  # Matplotlib would slow every start-up

    config = plan.config
    catalogue.require_paper(config.model)
    if plan.synthetic is None:
        whole = config.read_all()
    else:
        config, whole = _drawn(config, plan.synthetic)
    book = config.at_valuation(whole)
    later = _later_view(config, whole, book)
    window = None if later is None else window_to(book, later)
    model, _ = config.model_for(book)
    if config.out:
        prepare_exhibits(config.out)
    with using(config.device):
        fit = fitted(model, book, config.seed, progress)
        made = catalogue.exhibits_of(Study(fit, window, config.draws, refit, progress))
    if config.out:
        made.write(config.out)
    return made


def exhibits(
    source: Fit | Input,
    later: Portfolio | None = None,
    *,
    draws: int | None = None,
    refit: bool = True,
    out: str | PathLike[str] | None = None,
    progress: bool = False,
    **settings: object,
) -> Exhibits:
    """Make the tables and figures of a model's paper, for your own book.

    Args:
        source: A fit of ``point-process``, ``multilevel``, ``activation`` or ``copula``. Or else a claims file, a
            folder of loss runs, a DataFrame or a TOML configuration, to which its ``model`` is fitted first.
        later: With a fit, a later view of its book, for the exhibits that show what then happened. With any other
            source, that view is the book at ``until``, or at its last date if that is after the valuation.
        draws: The number of draws behind each distribution. The default is the configuration's, or else 4,000.
        refit: Whether to make the exhibits that compare the fit with others. They need up to five further fits.
        out: A folder for ``exhibits.html``, and the CSV and PNG files. By default nothing is written.
        progress: Name each further fit, and show progress bars, on standard error.
        **settings: With a source that is not a fit, further keys or sections of a configuration, such as ``model``
            and ``valuation_date``.

    Returns:
        The exhibits by their numbers in the paper, and the reason for each one that is missing.

    Raises:
        InputError: The model has no such paper, the input cannot be read, a setting is not valid, ``later`` is not a
            later view of the fit's book, or ``out`` cannot be written to.
    """
    if not isinstance(source, Fit):
        if later is not None:
            raise InputError("later goes with a fit. With a file, give valuation_date and until.")
        return exhibits_of_plan(load_plan(source, settings | {"draws": draws, "out": out}), refit, progress)

    from jaxreserve.papers import catalogue  # Matplotlib would slow every start-up

    if settings:
        raise InputError(f"A fit has its settings already, and takes no {some(list(settings))}. Fit the model again.")
    catalogue.require_paper(source.provenance.model)
    window = None if later is None else window_to(source.book, later)
    request = Request(Config().draws if draws is None else draws)
    if out is not None:
        prepare_exhibits(Path(out))
    made = catalogue.exhibits_of(Study(source, window, request.draws, refit, progress))
    if out is not None:
        made.write(out)
    return made
