"""A batch's books: where each comes from, a digest of what it holds, and its segments."""

import glob
import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.batching.settings import KEYS_ELSEWHERE, BookSettings
from jaxreserve.config import Config, load_config
from jaxreserve.errors import InputError
from jaxreserve.portfolio.covariates import MISSING, segment_values
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reading.reader import read_portfolio
from jaxreserve.synthetic.scenarios import require_scenario, synthetic_book

KEPT_BOOKS = 4


def digest(value: Any) -> str:
    """Of settings, arrays and tables, in any containers."""

    def plain(own: Any) -> Any:
        if isinstance(own, pd.DataFrame):
            return [list(map(str, own.columns)), pd.util.hash_pandas_object(own).to_numpy() if own.size else None]
        if isinstance(own, np.ndarray):
            return hashlib.sha256(own.tobytes()).hexdigest()
        if hasattr(own, "__dataclass_fields__"):
            return [getattr(own, name) for name in own.__dataclass_fields__]
        return own.model_dump() if hasattr(own, "model_dump") else own.name if isinstance(own, Path) else str(own)

    return hashlib.sha256(json.dumps(value, default=plain).encode()).hexdigest()


class Scenario(NamedTuple):
    name: str
    claims: int
    seed: int


class Loaded(NamedTuple):
    whole: Portfolio
    actual: float | None  # what really followed a synthetic book's last date


@dataclass(frozen=True, eq=False)
class Book:
    name: str
    config: Config  # how to read it, and the settings of its runs
    source: Scenario | Portfolio | None = None  # None where the configuration names it
    fault: str | None = None  # why it cannot be used
    digest: str = ""

    @cached_property
    def size(self) -> float:
        """Roughly its rows, without reading it."""
        if self.source is not None:
            return 3.0 * (self.source.claims if isinstance(self.source, Scenario) else len(self.source))
        if self.config.data.table is not None:
            return float(len(self.config.data.table))
        return sum(path.stat().st_size / (12 if path.suffix == ".gz" else 60) for path in self.config.files())

    def _load(self) -> Loaded:
        if self.fault:
            raise InputError(self.fault)
        if not isinstance(self.source, Scenario):
            return Loaded(self.config.read_all() if self.source is None else self.source, None)
        made, data = synthetic_book(*self.source), self.config.data
        covariates = data.covariates or list(made.covariates)
        whole = read_portfolio(data.model_copy(update={"table": made.extract(), "covariates": covariates}))
        whole = replace(whole, source=replace(whole.source, name=self.name))
        return Loaded(whole.as_of(made.valuation_date), made.outcome()["total"])


@dataclass
class Shelf:
    """The books read most lately, since runs of one book come together."""

    _kept: OrderedDict[tuple[str, str], tuple[threading.Lock, list[Loaded]]] = field(default_factory=OrderedDict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def load(self, book: Book) -> Loaded:
        key = (book.name, book.digest)
        with self._lock:
            self._kept[key] = reading, loaded = self._kept.pop(key, (threading.Lock(), []))
            if len(self._kept) > KEPT_BOOKS:
                self._kept.popitem(last=False)
        with reading:
            if not loaded:
                loaded.append(book._load())
        return loaded[0]


def segment_of(book: Portfolio, column: str, value: str) -> Portfolio:
    """Its claims with this value. The figures that reconcile it to the file are then its own."""
    restated, book, exposure = book.inflation, book.nominal, book.exposure
    rows = np.flatnonzero(segment_values(book, column) == value)
    if exposure is not None and column in exposure:
        own = exposure[column].fillna(MISSING).str.lower() == value.lower()
        exposure = exposure[own].drop(columns=column).reset_index(drop=True) if own.any() else exposure
    paid, name = float(book.paid[rows].sum()), f"{book.source.name} ({column} = {value})"
    source = replace(book.source, name=name, rows={}, money_used=paid, money_read=paid, left_out=book.left_out[:0])
    part = replace(book, ledger=book.tables.select(rows), source=source, exposure=exposure)
    return part if restated is None else part._restated(restated)


def _paths(pattern: Path) -> list[Path]:
    folder = next(own for own in (pattern, *pattern.parents) if own.exists())  # its name may look like a pattern
    rest = pattern.relative_to(folder).as_posix()
    if not any(sign in rest for sign in "*?["):
        return [pattern]
    found = sorted(folder / name for name in glob.glob(rest, root_dir=folder, recursive=True))
    if not found:
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    return found


def _contents(config: Config) -> list[Any]:
    return [list(config.hashes().values()), config.data]


def books_of(entry: BookSettings, shared: dict[str, Any], number: int) -> Iterator[Book]:
    """A file that cannot be opened gives a book with a fault, so that it fails alone."""
    overrides = shared | {f"data.{key}": value for key, value in entry.data.items()}
    plain = load_config(None, overrides, KEYS_ELSEWHERE)  # a wrong setting is named before any work is done
    if plain.data.path is not None:
        raise InputError("data.path would replace the books of a batch. Name each file in books, and leave it out.")
    is_claims_file = entry.scenario is None and (entry.path is None or entry.path.suffix.lower() != ".toml")
    if is_claims_file and entry.segments not in (None, "coverage") and not plain.data.covariates:
        overrides["data.covariates"] = [entry.segments]
    if entry.scenario is not None:
        require_scenario(entry.scenario)
        for seed in dict.fromkeys(entry.seeds):
            source = Scenario(entry.scenario, entry.claims, seed)
            yield Book(
                f"{entry.name or entry.scenario}-{seed}", plain, source, None, digest([source, _contents(plain)])
            )
    elif isinstance(entry.table, Portfolio):
        yield Book(entry.name or f"book-{number}", plain, entry.table, None, digest(entry.table))
    elif entry.path is None:
        config = load_config(entry.table, overrides)
        yield Book(entry.name or f"book-{number}", config, None, None, digest(_contents(config)))
    else:
        paths = _paths(entry.path)
        alike = len({path.name.split(".")[0] for path in paths}) < len(paths)
        for path in paths:
            name = f"{path.parent.name}/{path.name}" if alike else path.name.split(".")[0]
            name = name if not entry.name else entry.name if paths == [entry.path] else f"{entry.name}-{name}"
            try:
                config = load_config(path, overrides)
                yield Book(name, config, None, None, digest(_contents(config)))
            except (InputError, OSError) as error:
                yield Book(name, plain, None, str(error))
