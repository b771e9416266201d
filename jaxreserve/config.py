"""A run's configuration: a TOML file or a bare claims file, with overrides."""

import codecs
import datetime
import hashlib
import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd
from pydantic import Field, PrivateAttr, model_validator

from jaxreserve.errors import InputError, Settings
from jaxreserve.fitting.model import Model, section_of
from jaxreserve.fitting.request import Request
from jaxreserve.machine import Device
from jaxreserve.models.built_in import default_model
from jaxreserve.models.registry import MODELS, made_from
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.rates import Curve
from jaxreserve.reading.reader import read_portfolio
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reserve.basis import Basis

Input: TypeAlias = str | PathLike[str] | pd.DataFrame
Date: TypeAlias = str | float | datetime.date  # a number, where the book's times are numbers
SIDE_TABLES = ("exposure", "payments", "estimates")  # the sections of [data] that name a further file


class Layer(Settings):
    """The ``[layer]`` section: excess-of-loss reinsurance of each claim's total.

    Attributes:
        retention: What each claim pays before the layer does, in the book's money.
        limit: The most that the layer pays on one claim. By default it has no limit.
    """

    retention: float = Field(ge=0)
    limit: float = Field(math.inf, gt=0, allow_inf_nan=True)


class InflationSettings(Settings):
    """The ``[inflation]`` section.

    Attributes:
        past: A yearly rate, or an index by date.
        future: A yearly rate, or rates by term in years. By default it is the past rate.
    """

    past: float | dict[str, float]
    future: float | dict[float, float] | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_past(cls, values: object) -> object:
        if isinstance(values, dict) and set(values) == {"future"}:
            raise ValueError("give past too; or, to have the past estimated, set projection.future_inflation instead")
        return values


class Config(Basis):
    """All the settings of a run or a back-test, checked. Make one with ``load_config``.

    Beside the keys below, it has those of a ``Basis``, and a section of settings for each model.

    Attributes:
        model: The model of a run. By default it is chosen to suit the book.
        valuation_date: The date of a run. By default it is the last in the file.
        models: The models of a back-test. By default they are all that can use the book.
        valuation_dates: The dates of a back-test.
        until: The end of a back-test's window. By default it is the last date in the file.
        seed: Decides every random number.
        draws: The number of simulated futures.
        segment: A covariate, or ``coverage``, to split the reserve by.
        layer: Reinsurance, to split the reserve into ceded and net.
        inflation: Past and future inflation, where the user gives them.
        out: The output folder. With None, nothing is written.
        device: Where programs run. By default JAX chooses.
        data: Where the book is, and how to read it.
    """

    model: str | None = None
    valuation_date: Date | None = None
    models: list[str] = []
    valuation_dates: list[Date] = []
    until: Date | None = None
    seed: int = Field(0, ge=0)
    draws: int = Field(4000, ge=2, le=1_000_000)
    segment: str | None = None
    layer: Layer | None = None
    inflation: InflationSettings | None = None
    out: Path | None = None
    device: Device | None = None
    data: DataSettings = DataSettings()
    _sections: dict[str, dict[str, object]] = PrivateAttr(default_factory=dict)  # by the name of the model

    def build_model(self, name: str) -> Model:
        """Make the model of this name, with the settings of its section.

        Raises:
            InputError: There is no such model, or one of its settings is not valid.
        """
        return made_from(name, self._sections.get(name, {}))

    @property
    def basis(self) -> dict[str, object]:
        """The keys that say how to state the reserve, as keywords for ``Reserve.with_basis``."""
        return {name: getattr(self, name) for name in Basis.model_fields}

    def sections(self, name: str | None) -> dict[str, dict[str, object]]:
        """Return the settings that were given for this model or, without a name, for any, by the model's name."""
        return {model: settings for model, settings in self._sections.items() if settings and name in (None, model)}

    def with_model(self, name: str, settings: dict[str, object]) -> "Config":
        """Return a copy that runs this model, with these settings laid over those of its section.

        Raises:
            InputError: There is no such model, or one of its settings is not valid.
        """
        section = self._sections.get(name, {}) | settings
        changed = self.model_copy(update={"model": name})
        changed._sections = self._sections | {name: section}
        changed.build_model(name)  # a wrong setting is named before any work is done
        return changed

    def model_for(self, book: Portfolio) -> tuple[Model, Request]:
        """Make a run's model and what is asked of it, and check both before any work is done.

        Raises:
            InputError: The model cannot use a book of this layout, or cannot give the layer or the segment.
        """
        model = self.build_model(self.model or default_model(book, self.sections(None)))
        layer = (self.layer.retention, self.layer.limit) if self.layer else None
        request = Request(self.draws, layer=layer, segment=self.segment)
        request.check(book, model.name, model.simulates_claims)
        if not model.takes(book):
            model.require(book)  # for the model's own account of why not
        return model, request

    def files(self) -> list[Path]:
        """List the files that the book is read from. A folder of loss runs stands for every file in it."""
        paths: list[Path] = []
        for source in (self.data, self.data.payments, self.data.estimates, self.data.exposure):
            if source and source.path and source.table is None:
                paths += sorted(source.path.iterdir()) if source.path.is_dir() else [source.path]
        return [path for path in paths if path.is_file()]

    def hashes(self) -> dict[str, str]:
        """Return the SHA-256 of each of ``files``, under its name or, if that is taken, under its path."""
        hashes: dict[str, str] = {}
        for path in self.files():
            key = path.as_posix() if path.name in hashes else path.name
            with path.open("rb") as file:
                hashes[key] = hashlib.file_digest(file, "sha256").hexdigest()
        return hashes

    def read_all(self, with_record: bool = True) -> Portfolio:
        """Read the book up to the last date in its file.

        Args:
            with_record: Note the files' hashes and the reading settings in the book, for the record of a result.

        Raises:
            InputError: The book cannot be read.
        """
        book = read_portfolio(self.data)
        if not with_record:
            return book
        settings = self.data.model_dump(
            mode="json",
            exclude={"table": True, "exposure": {"table"}, "payments": {"table"}, "estimates": {"table"}},
            exclude_defaults=True,
        )
        source = replace(book.source, hashes=self.hashes(), settings=settings)
        return replace(book, source=source)

    def read(self, with_record: bool = True) -> Portfolio:
        """Read the book as ``read_all`` does, and return it as a run's model sees it."""
        return self.at_valuation(self.read_all(with_record))

    def at_valuation(self, book: Portfolio) -> Portfolio:
        """Return a book as it was known on the valuation date, restated for any inflation that was given."""
        if self.valuation_date is not None:
            book = book.as_of(self.valuation_date)
        if self.inflation is not None:
            book = book.with_inflation(self.inflation.past, self.inflation.future)
        return book


def parse_override(text: str) -> tuple[str, object]:
    """Split the ``key=value`` of a ``--set``. The value is TOML if it reads as TOML, and else plain text.

    Raises:
        InputError: The text has no key, or no equals sign.
    """
    key, equals, value = text.partition("=")
    key = key.strip()
    if not equals or not key:
        raise InputError(f"--set {text}: write it as key=value, such as data.time_unit=month.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value.strip()


def _spelt_as_key(name: str) -> str:
    """Let a model's section be written with the hyphens of the model's name too."""
    return section_of(name) if name in MODELS else name


def assign(values: dict[str, object], key: str, value: object) -> None:
    """Set a dotted key, such as ``data.path``, in nested settings. A table is merged into the one that is there."""
    head, _, rest = key.partition(".")
    head = _spelt_as_key(head)
    existing = values.get(head)
    section = existing if isinstance(existing, dict) else {}
    if rest:
        assign(section, rest, value)
        values[head] = section
    elif isinstance(value, Mapping):
        values[head] = section | dict(value)
    else:
        values[head] = value


def _parse_toml(path: Path) -> dict[str, object]:
    """Parse a file in UTF-8, or in the UTF-16 that Windows tools may write."""
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Text needs straight quotes, and paths / for \\."
        ) from None


def _anchor_path(section: object, key: str, folder: Path) -> None:
    """Make a section's path start from this folder. A value of the wrong type is left for validation to name."""
    if isinstance(section, dict) and isinstance(section.get(key), str):
        section[key] = folder / os.path.expanduser(section[key])


def read_toml(path: Path) -> dict[str, object]:
    """Read a configuration's values, unchecked. Its output folder and the paths of its data start from its folder.

    Raises:
        InputError: The file cannot be read, or is not TOML.
    """
    values = _parse_toml(path)
    _anchor_path(values, "out", path.parent)
    data = values.get("data")
    if isinstance(data, dict):
        _anchor_path(data, "path", path.parent)
        for name in SIDE_TABLES:
            _anchor_path(data.get(name), "path", path.parent)
    return {_spelt_as_key(name): value for name, value in values.items()}


def _keys_elsewhere() -> dict[str, str]:
    """Say where a key of a model or of a batch belongs. The models' sections have no remark, and can be suggested."""
    # Last model first, so that a key which several models have is shown in the section of the first.
    sections = {section_of(name): MODELS[name] for name in reversed(list(MODELS))}
    remarks = {}
    for section, model in sections.items():
        for key in model.Settings.model_fields:
            remarks[key] = f"Put it in a model's section, as in {section}.{key}."
    remarks |= dict.fromkeys(sections, "")
    remarks["books"] = "To run a batch, use jaxreserve batch."
    remarks["synthetic"] = "Only jaxreserve exhibits draws its own book. Write one with jaxreserve simulate."
    return remarks


def _values_of(source: Input | None) -> dict[str, object]:
    """The settings that an input brings. A claims file stands for a configuration that only names it."""
    if not isinstance(source, str | PathLike | pd.DataFrame | None):
        raise InputError(f"Give the path of a file or a DataFrame, not a {type(source).__name__}.")
    if not isinstance(source, str | PathLike):
        return {}
    path = Path(source)
    if path.suffix.lower() == ".toml":
        return read_toml(path)
    return {"data": {"path": path}}


def _pop_model_sections(values: dict[str, object]) -> dict[str, dict[str, object]]:
    """Take out each model's section. A model that is named like a key of the configuration can have none."""
    sections = {}
    for name in MODELS:
        key = section_of(name)
        if key in Config.model_fields:
            continue
        section = values.pop(key, {})
        if not isinstance(section, dict):
            raise InputError(f"{key} must be a table of settings.")
        sections[name] = section
    return sections


def _data_settings(section: object, source: Input | None) -> DataSettings:
    """Check the ``[data]`` section. A bare path or DataFrame may stand for the section of a side table."""
    if not isinstance(section, dict):
        raise InputError('data must be a table of settings, such as data.path = "claims.csv".')
    data = dict(section)
    for name in SIDE_TABLES:
        side_table = data.get(name)
        if isinstance(side_table, pd.DataFrame):
            data[name] = {"table": side_table}
        elif isinstance(side_table, str | PathLike):
            data[name] = {"path": side_table}
    if isinstance(source, pd.DataFrame):
        data["table"] = source
    return DataSettings.parse(data, "data")


def load_config(source: Input | None, overrides: Mapping[str, object], also: Mapping[str, str] | None = None) -> Config:
    """Gather and check the settings of a run, without reading its book.

    Args:
        source: A TOML configuration, a claims file, a folder of loss runs or a DataFrame. None names no book.
        overrides: Values by dotted key, which win over the file's. A value of None is passed over. Paths in a file are
            relative to the file, and those here to the working directory.
        also: Further keys to name in a message, as ``Settings.parse`` takes them.

    Returns:
        The configuration.

    Raises:
        InputError: The file cannot be read, or a key is unknown, or its value is not valid.
    """
    values = _values_of(source)
    for key, value in overrides.items():
        if value is not None:
            assign(values, key, value)
    sections = _pop_model_sections(values)
    values["data"] = _data_settings(values.pop("data", {}), source)
    config = Config.parse(values, also={**_keys_elsewhere(), **(also or {})})
    config._sections = sections

    # A wrong rate or setting is named before any work is done.
    if config.discount is not None:
        Curve.of(config.discount, "discount")
    for name in [config.model, *config.models, *config.sections(None)]:
        if name:
            config.build_model(name)
    return config
