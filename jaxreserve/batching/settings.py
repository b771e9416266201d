"""A batch's own keys. Any other key or section is that of a run, and holds for all of them."""

import datetime
import os
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from jaxreserve.config import SIDE_TABLES, assign, read_toml
from jaxreserve.errors import InputError, Settings, some
from jaxreserve.fitting.model import Model
from jaxreserve.machine import Device
from jaxreserve.models.registry import MODELS
from jaxreserve.portfolio.portfolio import Portfolio


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple | range) or np.ndim(value) else [value]


def _seeds(value: Any) -> Any:
    if isinstance(value, Mapping):
        if not set(value) <= {"first", "count"} or not all(type(own) is int for own in value.values()):
            raise ValueError("give a list, or whole numbers as in { first = 0, count = 30 }")
        return list(range(value.get("first", 0), value.get("first", 0) + value.get("count", 0)))
    return _listed(value)


Seeds = Annotated[list[Annotated[int, Field(ge=0)]], BeforeValidator(_seeds), Field(min_length=1)]
Dates = Annotated[list[str | float | datetime.date], BeforeValidator(_listed)]


class BookSettings(Settings):
    path: Path | None = None  # a claims file, a folder of loss runs, a configuration, or a pattern of those
    table: Any = None  # from Python: a DataFrame or a book
    scenario: str | None = None
    claims: int = Field(5000, ge=1)  # these two are of a scenario, which gives a book for each seed
    seeds: Seeds = [0]
    name: str | None = None
    segments: str | None = None  # a covariate, or coverage: each of its values is a book
    valuation_dates: Dates = []
    data: dict[str, Any] = {}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(own is not None for own in (self.path, self.table, self.scenario)) != 1:
            raise ValueError("give either a path or a scenario")
        if self.scenario is None and (stray := self.model_fields_set & {"claims", "seeds"}):
            raise ValueError(f"{min(stray)} belongs to a scenario. A run's seeds go at the top, before any section")
        return self


class Options(Settings):
    """What does not change any run's figures."""

    out: Path | None = None
    device: Device | None = None
    scheduler: str | None = None
    memory: float = Field(4.0, gt=0)  # GB
    checkpoint_seconds: float = Field(60.0, ge=0)
    reports: bool = False


class _Lists(Settings):
    valuation_dates: Dates = []
    seeds: Seeds | None = None


_TOP_KEYS = ["books", "models", *_Lists.model_fields, *Options.model_fields]
KEYS_ELSEWHERE = dict.fromkeys(["path", "scenario", "claims", "segments"], "It belongs to an entry of books.")
KEYS_ELSEWHERE |= dict.fromkeys(_TOP_KEYS, "")


@dataclass(frozen=True)
class Variant:
    """A model with settings, under a label."""

    label: str
    model: str
    settings: dict[str, Any]


@dataclass(frozen=True)
class BatchSettings:
    books: list[BookSettings]
    variants: list[Variant]
    valuation_dates: list[Any]
    seeds: list[int] | None
    shared: dict[str, Any]
    options: Options


def _labelled(entries: Any) -> list[tuple[str | None, Any]]:
    """A list, one entry, or entries under labels."""
    if isinstance(entries, Mapping) and not {"path", "scenario", "model"} & set(entries):
        return [(str(label), own) for label, own in entries.items()]
    return [(None, own) for own in (entries if isinstance(entries, list | tuple) else [entries])]


def _placed(value: Any, folder: Path) -> Any:
    """A path, or a table with one, made absolute: a cluster's workers have working directories of their own."""
    if isinstance(value, Mapping):
        return {key: _placed(own, folder) if key == "path" else own for key, own in value.items()}
    return (folder / os.path.expanduser(value)).absolute() if isinstance(value, str | PathLike) else value


def _book(label: str | None, entry: Any, folder: Path, key: str) -> BookSettings:
    if not isinstance(entry, Mapping | str | PathLike | pd.DataFrame | Portfolio):
        raise InputError(f"{key} must be a path, a table of settings, a DataFrame or a book.")
    values: Any = (
        dict(entry) if isinstance(entry, Mapping) else {"path" if isinstance(entry, str | PathLike) else "table": entry}
    )
    values = values | {key: _placed(values[key], folder) for key in ["path"] if key in values}
    if isinstance(data := values.get("data"), Mapping):
        values["data"] = {key: _placed(own, folder) if key in SIDE_TABLES else own for key, own in data.items()}
    at_the_top = dict.fromkeys([*_TOP_KEYS, "draws"], "Move it to the top, before any section.")
    return BookSettings.parse(({"name": label} if label else {}) | values, key, at_the_top)


def _variant(label: str | None, entry: Any, key: str) -> Variant:
    if isinstance(entry, Model):
        # A run may be made in another process, from nothing but the model's name and settings.
        if MODELS.get(entry.name) is not type(entry):
            raise InputError(f"{key} is a {type(entry).__name__}, which is not registered. Call jaxreserve.register.")
        if unrecorded := sorted(set(vars(entry)) - {"settings"}):
            raise InputError(f"{key} holds {some(unrecorded)}, which a batch would lose. Declare them as its Settings.")
        return Variant(label or entry.name, entry.name, entry.settings.model_dump())
    values = {"model": entry} if isinstance(entry, str) else dict(entry) if isinstance(entry, Mapping) else {}
    if not isinstance(model := values.pop("model", None), str):
        raise InputError(f'{key} must be a model, its name, or a table such as {{ model = "mack", grain = 3 }}.')
    described = ", ".join([model, *(f"{name}={value}" for name, value in values.items())])
    return Variant(str(values.pop("name", label or described)), model, values)


def _taken(values: dict[str, Any], kind: type[Settings]) -> dict[str, Any]:
    return {key: values.pop(key) for key in kind.model_fields if key in values}


def load_batch(source: str | PathLike[str] | None, overrides: Mapping[str, Any]) -> BatchSettings:
    """Paths in a file are relative to the file; those in ``overrides``, to the working directory."""
    if source is not None and not (isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"):
        raise InputError('A batch is a TOML file that lists its books, as in books = ["claims/*.csv"].')
    values = {} if source is None else read_toml(Path(source))
    folder = Path(source).parent if source is not None and overrides.get("books") is None else Path()
    for key, value in overrides.items():
        if value is not None:
            # These replace the file's, where other tables are merged.
            if (one := key.removesuffix("s")) in ("book", "model", "valuation_date", "seed"):
                values = {name: own for name, own in values.items() if name not in (one, f"{one}s")}
            assign(values, key, value)
    for key in ("model", "valuation_date", "seed"):
        if key in values and f"{key}s" in values:
            raise InputError(f"The batch has both {key} and {key}s. Keep one.")
        if key in values:
            values[f"{key}s"] = [values.pop(key)]
    if isinstance(data := values.get("data"), Mapping):
        values["data"] = {key: _placed(own, Path()) if key in SIDE_TABLES else own for key, own in data.items()}
    if not (books := _labelled(values.pop("books", []))):
        raise InputError('The batch has no books. List them, as in books = ["claims/*.csv"].')
    variants = [_variant(*own, f"models.{n}") for n, own in enumerate(_labelled(values.pop("models", [])), 1)]
    if len({own.label for own in variants}) < len(variants):
        raise InputError('Two models have the same name. Give each its own, as in { name = "first", model = "mack" }.')
    lists, options = _Lists.parse(_taken(values, _Lists)), Options.parse(_taken(values, Options))
    if "until" in values:
        raise InputError("until belongs to a back-test. Leave it out, or use jaxreserve backtest.")
    return BatchSettings(
        [_book(*own, folder, f"books.{n}") for n, own in enumerate(books, 1)],
        variants,
        lists.valuation_dates,
        lists.seeds,
        values,
        options.model_copy(update={"out": options.out and options.out.absolute()}),
    )
