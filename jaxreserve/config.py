"""A run's configuration: a TOML file or a bare claims file, with overrides."""

import datetime
import hashlib
import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from pydantic import Field, PrivateAttr, model_validator

from jaxreserve.errors import InputError, Settings
from jaxreserve.fitting.model import Model, section_of
from jaxreserve.fitting.request import Request
from jaxreserve.machine import Device
from jaxreserve.models.registry import MODELS, default_model, model_named
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.rates import Curve
from jaxreserve.reading.reader import read_portfolio
from jaxreserve.reading.settings import DataSettings
from jaxreserve.reserve.basis import Basis

Input: TypeAlias = str | PathLike[str] | pd.DataFrame
SIDE_TABLES = ("exposure", "payments")


class Layer(Settings):
    retention: float = Field(ge=0)
    limit: float = Field(math.inf, gt=0, allow_inf_nan=True)


class InflationSettings(Settings):
    past: float | dict[str, float]  # a yearly rate, or an index by date
    future: float | dict[float, float] | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_past(cls, values: Any) -> Any:
        if isinstance(values, dict) and set(values) == {"future"}:
            raise ValueError("give past too; or, to have the past estimated, set projection.future_inflation instead")
        return values


class Config(Basis):
    model: str | None = None
    valuation_date: str | float | datetime.date | None = None
    # For back-tests:
    models: list[str] = []
    valuation_dates: list[str | float | datetime.date] = []
    until: str | float | datetime.date | None = None

    seed: int = Field(0, ge=0)
    draws: int = Field(4000, ge=2, le=1_000_000)
    segment: str | None = None
    layer: Layer | None = None
    inflation: InflationSettings | None = None
    out: Path | None = None
    device: Device | None = None
    data: DataSettings = DataSettings()
    _sections: dict[str, dict[str, Any]] = PrivateAttr(default_factory=dict)

    def build_model(self, name: str) -> Model:
        return model_named(name)(**self._sections.get(name, {}))

    @property
    def basis(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Basis.model_fields}

    def sections(self, name: str | None) -> dict[str, dict[str, Any]]:
        """The settings that were given for this model or, without a name, for any."""
        return {own: values for own, values in self._sections.items() if values and name in (None, own)}

    def with_model(self, name: str, settings: dict[str, Any]) -> "Config":
        changed = self.model_copy(update={"model": name})
        changed._sections = self._sections | {name: self._sections.get(name, {}) | settings}
        changed.build_model(name)
        return changed

    def model_for(self, book: Portfolio) -> tuple[Model, Request]:
        """The model and what is asked of it, checked before any work is done."""
        model, layer = self.build_model(self.model or default_model(book, self.sections(None))), self.layer
        request = Request(self.draws, None, (layer.retention, layer.limit) if layer else None, self.segment)
        request.check(book, model.name, model.simulates_claims)
        if not model.takes(book):
            model.require(book)  # for its own account of why not
        return model, request

    def files(self) -> list[Path]:
        tables = [self.data, self.data.payments, self.data.exposure]
        named = [own.path for own in tables if own and own.path and own.table is None]
        return [path for own in named for path in (sorted(own.iterdir()) if own.is_dir() else [own]) if path.is_file()]

    def hashes(self) -> dict[str, str]:
        hashes: dict[str, str] = {}
        for path in self.files():
            with path.open("rb") as file:
                hashes[path.as_posix() if path.name in hashes else path.name] = hashlib.file_digest(
                    file, "sha256"
                ).hexdigest()
        return hashes

    def read_all(self, with_record: bool = True) -> Portfolio:
        book = read_portfolio(self.data)
        if not with_record:
            return book
        frames: Any = {"table": True, "exposure": {"table"}, "payments": {"table"}}
        settings = self.data.model_dump(mode="json", exclude=frames, exclude_defaults=True)
        return replace(book, source=replace(book.source, hashes=self.hashes(), settings=settings))

    def read(self, with_record: bool = True) -> Portfolio:
        """The book at the valuation date."""
        return self.at_valuation(self.read_all(with_record))

    def at_valuation(self, book: Portfolio) -> Portfolio:
        book = book if self.valuation_date is None else book.as_of(self.valuation_date)
        return book if self.inflation is None else book.with_inflation(self.inflation.past, self.inflation.future)


def parse_override(text: str) -> tuple[str, Any]:
    """``key=value``. The value is TOML if it reads as TOML, and else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write it as key=value, such as data.time_unit=month.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def assign(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. A table is merged into the one that is there."""
    head, _, rest = key.partition(".")
    head = head.replace("-", "_") if head in MODELS else head
    if not rest and not (isinstance(value, Mapping) and isinstance(values.get(head), dict)):
        values[head] = dict(value) if isinstance(value, Mapping) else value
        return
    if not isinstance(values.get(head), dict):
        values[head] = {}
    if rest:
        assign(values[head], rest, value)
    else:
        values[head] = values[head] | dict(value)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        values = tomllib.loads(raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Text needs straight quotes, and paths / for \\."
        ) from None
    data = values.get("data")
    tables = [data, *(data.get(name) for name in SIDE_TABLES)] if isinstance(data, dict) else []
    for section, key in [(values, "out"), *((table, "path") for table in tables)]:
        if isinstance(section, dict) and isinstance(section.get(key), str):
            section[key] = path.parent / os.path.expanduser(section[key])
    return {name.replace("-", "_") if name in MODELS else name: value for name, value in values.items()}


def _keys_elsewhere() -> dict[str, str]:
    """The models' sections, and where to put a key of one of them or of a batch."""
    sections = {name.replace("-", "_"): model for name, model in reversed(list(MODELS.items()))}
    inner = {
        key: f"Put it in a model's section, as in {section}.{key}."
        for section, model in sections.items()
        for key in model.Settings.model_fields
    }
    return inner | dict.fromkeys(sections, "") | {"books": "To run a batch, use jaxreserve batch."}


def load_config(source: Input | None, overrides: Mapping[str, Any], also: Mapping[str, str] | None = None) -> Config:
    """Paths in a file are relative to the file; those in ``overrides``, to the working directory.

    ``also`` are further keys to name in a message, as ``Settings.parse`` takes them.
    """
    values: dict[str, Any] = {}
    if not isinstance(source, str | PathLike | pd.DataFrame | None):
        raise InputError(f"Give the path of a file or a DataFrame, not a {type(source).__name__}.")
    if isinstance(source, str | PathLike):
        path = Path(source)
        values = read_toml(path) if path.suffix.lower() == ".toml" else {"data": {"path": path}}
    for key, value in overrides.items():
        if value is not None:
            assign(values, key, value)
    sections = {
        name: values.pop(section_of(name), {}) for name in MODELS if section_of(name) not in Config.model_fields
    }
    for name, section in sections.items():
        if not isinstance(section, dict):
            raise InputError(f"{name.replace('-', '_')} must be a table of settings.")
    data = values.pop("data", {})
    if not isinstance(data, dict):
        raise InputError('data must be a table of settings, such as data.path = "claims.csv".')
    for name in SIDE_TABLES:
        if isinstance(data.get(name), pd.DataFrame | str | PathLike):
            data = data | {name: {"table" if isinstance(data[name], pd.DataFrame) else "path": data[name]}}
    data = data | ({"table": source} if isinstance(source, pd.DataFrame) else {})
    config = Config.parse(
        values | {"data": DataSettings.parse(data, "data")}, also={**_keys_elsewhere(), **(also or {})}
    )
    config._sections = sections
    if config.discount is not None:
        Curve.of(config.discount, "discount")
    for name in filter(None, [config.model, *config.models, *config.sections(None)]):
        config.build_model(name)  # a wrong setting is named before any work is done
    return config
