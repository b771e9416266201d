"""A batch's own keys. Any other key or section is that of a run, and holds for all of them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from jaxreserve.config import SIDE_TABLES, Date, assign, read_toml
from jaxreserve.errors import InputError, Settings
from jaxreserve.fitting.model import Model
from jaxreserve.machine import Device
from jaxreserve.models.registry import settings_of
from jaxreserve.portfolio.portfolio import Portfolio

_SINGULARS = ("model", "valuation_date", "seed")  # keys of a run, each of which stands for a batch's list of one


def _listed(value: Any) -> list[object]:
    """Make a list of a sequence or an array, or of one value."""
    if isinstance(value, list | tuple | range) or np.ndim(value):
        return list(value)
    return [value]


def _listed_seeds(value: object) -> list[object]:
    """Make a list of seeds, which may also be given by the first and their count."""
    if not isinstance(value, Mapping):
        return _listed(value)
    keys_known = set(value) <= {"first", "count"}
    if not keys_known or not all(type(number) is int for number in value.values()):
        raise ValueError("give a list, or whole numbers as in { first = 0, count = 30 }")
    first = value.get("first", 0)
    return list(range(first, first + value.get("count", 0)))


_SeedList = Annotated[list[Annotated[int, Field(ge=0)]], BeforeValidator(_listed_seeds), Field(min_length=1)]
_DateList = Annotated[list[Date], BeforeValidator(_listed)]


class BookSettings(Settings):
    """One entry of ``books``. It has just one of ``path``, ``table`` and ``scenario``.

    Attributes:
        path: A claims file, a folder of loss runs, a run's configuration, or a pattern of those.
        table: A DataFrame or a book, from Python.
        scenario: The name of a synthetic scenario.
        claims: The number of reported claims in a scenario's book.
        seeds: A scenario gives a book for each of these.
        name: The book's label. By default it is that of the file or the scenario.
        segments: A covariate, or ``coverage``. Each of its values is fitted as a book of its own.
        valuation_dates: Dates for this entry, in place of the batch's.
        data: Keys of ``[data]`` for this entry, laid over the batch's.
    """

    path: Path | None = None
    table: Any = None
    scenario: str | None = None
    claims: int = Field(5000, ge=1)
    seeds: _SeedList = [0]
    name: str | None = None
    segments: str | None = None
    valuation_dates: _DateList = []
    data: dict[str, object] = {}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = [source for source in (self.path, self.table, self.scenario) if source is not None]
        if len(sources) != 1:
            raise ValueError("give either a path or a scenario")
        scenario_keys = self.model_fields_set & {"claims", "seeds"}
        if self.scenario is None and scenario_keys:
            key = min(scenario_keys)
            raise ValueError(f"{key} belongs to a scenario. A run's seeds go at the top, before any section")
        return self


class Options(Settings):
    """The keys of a batch that change no run's figures.

    Attributes:
        out: The output folder. With None, nothing is stored.
        device: Where programs run. By default JAX chooses.
        scheduler: The address of a Dask scheduler. With None, the runs are made in this process.
        memory: In GB. Half is for the runs in hand, and half for the programs on a device.
        checkpoint_seconds: How often a long chain saves its progress.
        reports: Write each run's report and tables too.
    """

    out: Path | None = None
    device: Device | None = None
    scheduler: str | None = None
    memory: float = Field(4.0, gt=0)
    checkpoint_seconds: float = Field(60.0, ge=0)
    reports: bool = False


class _Lists(Settings):
    """The dates and seeds at the top of a batch."""

    valuation_dates: _DateList = []
    seeds: _SeedList | None = None


_TOP_KEYS = ["books", "models", *_Lists.model_fields, *Options.model_fields]
# What to say of a batch's key that turns up among a run's. One with nothing to say can be suggested.
KEYS_ELSEWHERE = dict.fromkeys(["path", "scenario", "claims", "segments"], "It belongs to an entry of books.")
KEYS_ELSEWHERE |= dict.fromkeys(_TOP_KEYS, "")
_KEYS_ABOVE_A_BOOK = dict.fromkeys([*_TOP_KEYS, "draws"], "Move it to the top, before any section.")


@dataclass(frozen=True)
class Variant:
    """One entry of ``models``.

    Attributes:
        label: What the batch's table calls it.
        model: The registered name of the model.
        settings: Its settings, which are laid over those of the model's section.
    """

    label: str
    model: str
    settings: dict[str, object]


@dataclass(frozen=True)
class BatchSettings:
    """All that a batch was given. Make one with ``load_batch``.

    Attributes:
        books: The entries of ``books``.
        variants: The entries of ``models``. If there are none, each book has its own.
        valuation_dates: The dates. If there are none, each book has its own.
        seeds: The seeds of the runs. With None, each book has its own.
        shared: The keys and sections of a run that hold for all runs, not yet checked.
        options: Where and how the runs are made.
    """

    books: list[BookSettings]
    variants: list[Variant]
    valuation_dates: list[Date]
    seeds: list[int] | None
    shared: dict[str, object]
    options: Options


def _labelled(entries: object) -> list[tuple[str | None, object]]:
    """Pair each entry with its label, if it has one. They may be a list, one entry, or entries under labels."""
    if isinstance(entries, list | tuple):
        return [(None, entry) for entry in entries]
    if isinstance(entries, Mapping) and {"path", "scenario", "model"}.isdisjoint(entries):
        return [(str(label), entry) for label, entry in entries.items()]
    return [(None, entries)]


def _absolute(value: object, folder: Path) -> object:
    """Make a path, or that of a table, absolute: a cluster's workers have working directories of their own."""
    if isinstance(value, Mapping):
        return {key: _absolute(setting, folder) if key == "path" else setting for key, setting in value.items()}
    if isinstance(value, str | PathLike):
        return (folder / os.path.expanduser(value)).absolute()
    return value


def _anchor_side_tables(values: dict[str, object], folder: Path) -> None:
    """Make the paths of the side tables in these settings' ``data`` absolute."""
    data = values.get("data")
    if isinstance(data, Mapping):
        side_tables = {name: _absolute(data[name], folder) for name in SIDE_TABLES if name in data}
        values["data"] = {**data, **side_tables}


def _book(label: str | None, entry: object, folder: Path, key: str) -> BookSettings:
    """Check an entry of ``books``, whose paths start from this folder. Messages call it ``key``."""
    values: dict[str, object] = {"name": label} if label else {}
    if isinstance(entry, Mapping):
        values.update(entry)
    elif isinstance(entry, str | PathLike):
        values["path"] = entry
    elif isinstance(entry, pd.DataFrame | Portfolio):
        values["table"] = entry
    else:
        raise InputError(f"{key} must be a path, a table of settings, a DataFrame or a book.")
    if "path" in values:
        values["path"] = _absolute(values["path"], folder)
    _anchor_side_tables(values, folder)
    return BookSettings.parse(values, key, _KEYS_ABOVE_A_BOOK)


def _variant(label: str | None, entry: object, key: str) -> Variant:
    """Read an entry of ``models``. Without a name or a label, it is called by its model and its settings."""
    if isinstance(entry, Model):
        return Variant(label=label or entry.name, model=entry.name, settings=settings_of(entry))
    settings = dict(entry) if isinstance(entry, Mapping) else {"model": entry}
    model = settings.pop("model", None)
    if not isinstance(model, str):
        raise InputError(f'{key} must be a model, its name, or a table such as {{ model = "mack", grain = 3 }}.')
    assignments = [f"{name}={value}" for name, value in settings.items()]
    description = ", ".join([model, *assignments])
    name = settings.pop("name", label or description)
    return Variant(label=str(name), model=model, settings=settings)


def _variants(entries: object) -> list[Variant]:
    """Read ``models``."""
    variants = []
    for number, (label, entry) in enumerate(_labelled(entries), 1):
        variants.append(_variant(label, entry, f"models.{number}"))
    labels = {variant.label for variant in variants}
    if len(labels) < len(variants):
        raise InputError('Two models have the same name. Give each its own, as in { name = "first", model = "mack" }.')
    return variants


def _pop_fields(values: dict[str, object], kind: type[Settings]) -> dict[str, object]:
    return {key: values.pop(key) for key in kind.model_fields if key in values}


def _apply_overrides(values: dict[str, object], overrides: Mapping[str, object]) -> None:
    """Change a file's values. Books, models, dates and seeds replace the file's, and other tables are merged."""
    for key, value in overrides.items():
        if value is None:
            continue
        singular = key.removesuffix("s")
        if singular in ("book", *_SINGULARS):
            values.pop(singular, None)
            values.pop(f"{singular}s", None)
        assign(values, key, value)


def _make_plural(values: dict[str, object]) -> None:
    """Turn a single model, date or seed into a list of one."""
    for singular in _SINGULARS:
        plural = f"{singular}s"
        if singular in values and plural in values:
            raise InputError(f"The batch has both {singular} and {plural}. Keep one.")
        if singular in values:
            values[plural] = [values.pop(singular)]


def _read_batch_file(source: object) -> tuple[dict[str, object], Path]:
    """Return a batch's values and the folder that its paths start from. None stands for an empty file."""
    if source is None:
        return {}, Path()
    if not isinstance(source, str | PathLike) or Path(source).suffix.lower() != ".toml":
        raise InputError('A batch is a TOML file that lists its books, as in books = ["claims/*.csv"].')
    return read_toml(Path(source)), Path(source).parent


def load_batch(source: str | PathLike[str] | None, overrides: Mapping[str, object]) -> BatchSettings:
    """Gather and check a batch's own keys, without looking for its books.

    Args:
        source: A TOML file, or None.
        overrides: Values by dotted key, which win over the file's. A value of None is passed over. Paths in a file are
            relative to the file, and those here to the working directory.

    Returns:
        The settings, with the paths of books and of the output folder made absolute.

    Raises:
        InputError: The file cannot be read, there are no books, or one of the batch's keys is not valid.
    """
    values, books_folder = _read_batch_file(source)
    if overrides.get("books") is not None:
        books_folder = Path()
    _apply_overrides(values, overrides)
    _make_plural(values)
    _anchor_side_tables(values, Path())

    book_entries = _labelled(values.pop("books", []))
    if not book_entries:
        raise InputError('The batch has no books. List them, as in books = ["claims/*.csv"].')
    variants = _variants(values.pop("models", []))
    lists = _Lists.parse(_pop_fields(values, _Lists))
    options = Options.parse(_pop_fields(values, Options))
    if options.out:
        options = options.model_copy(update={"out": options.out.absolute()})
    if "until" in values:
        raise InputError("until belongs to a back-test. Leave it out, or use jaxreserve backtest.")

    books = []
    for number, (label, entry) in enumerate(book_entries, 1):
        books.append(_book(label, entry, books_folder, f"books.{number}"))
    return BatchSettings(
        books=books,
        variants=variants,
        valuation_dates=lists.valuation_dates,
        seeds=lists.seeds,
        shared=values,
        options=options,
    )
