"""A batch's books: where each comes from, a digest of what it holds, and its segments."""

import glob
import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.batching.settings import KEYS_ELSEWHERE, BookSettings
from jaxreserve.config import Config, load_config
from jaxreserve.errors import InputError
from jaxreserve.portfolio.covariates import MISSING, segment_values
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reading.reader import read_portfolio
from jaxreserve.synthetic.scenarios import require_scenario, synthetic_book

KEPT_BOOKS = 4  # held in memory once they are read

# Rough figures, which only put books in order of size.
_ROWS_PER_CLAIM = 3.0
_BYTES_PER_ROW = 60
_GZIPPED_BYTES_PER_ROW = 12


def _as_json_value(value: object) -> object:
    """Stand in for a value that JSON cannot hold. A path counts only by its name, so that a batch can be moved."""
    if isinstance(value, pd.DataFrame):
        row_hashes = pd.util.hash_pandas_object(value).to_numpy() if value.size else None
        return [list(map(str, value.columns)), row_hashes]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if hasattr(value, "__dataclass_fields__"):
        return [getattr(value, name) for name in value.__dataclass_fields__]
    if hasattr(value, "model_dump"):
        return value.model_dump()
    if isinstance(value, Path):
        return value.name
    return str(value)


def digest(value: object) -> str:
    """Return the SHA-256 of settings, arrays and tables, in any containers.

    Runs' folders are named by it, so a change in how it is found would make every stored batch start again.
    """
    text = json.dumps(value, default=_as_json_value)
    return hashlib.sha256(text.encode()).hexdigest()


class Scenario(NamedTuple):
    """What a synthetic book is made from.

    Attributes:
        name: The name of the scenario.
        claims: The number of claims reported by its valuation date.
        seed: The seed of the book, which has nothing to do with that of a run.
    """

    name: str
    claims: int
    seed: int


class Loaded(NamedTuple):
    """A book that has been read, with its outcome.

    Attributes:
        portfolio: The claims.
        actual: What was really paid after the portfolio's valuation date. It is known only of a whole synthetic book.
    """

    portfolio: Portfolio
    actual: float | None


@dataclass(frozen=True, eq=False)
class Book:
    """One of a batch's books, which need not have been read yet.

    Attributes:
        name: Its label in the batch's table.
        config: How to read it, and the settings of its runs.
        source: A scenario to make it from, or the book itself. None where the configuration names it.
        fault: Why it cannot be used, if it cannot. Each of its runs then fails with this reason.
        digest: The digest of its contents and of how they are read.
    """

    name: str
    config: Config
    source: Scenario | Portfolio | None = None
    fault: str | None = None
    digest: str = ""

    @cached_property
    def size(self) -> float:
        """Roughly the number of its rows, found without reading it."""
        if isinstance(self.source, Scenario):
            return _ROWS_PER_CLAIM * self.source.claims
        if self.source is not None:
            return _ROWS_PER_CLAIM * len(self.source)
        if self.config.data.table is not None:
            return float(len(self.config.data.table))
        return sum(_rows_in(path) for path in self.config.files())

    def read(self) -> Loaded:
        """Read or make the book, up to its last date.

        Raises:
            InputError: It has a fault, or cannot be read.
        """
        if self.fault:
            raise InputError(self.fault)
        if self.source is None:
            return Loaded(self.config.read_all(), actual=None)
        if isinstance(self.source, Scenario):
            return self._synthesise(self.source)
        return Loaded(self.source, actual=None)

    def _synthesise(self, scenario: Scenario) -> Loaded:
        """Make a scenario's extract, and read it as a user's would be read."""
        synthetic = synthetic_book(scenario.name, scenario.claims, scenario.seed)
        covariates = self.config.data.covariates or list(synthetic.covariates)
        data = self.config.data.model_copy(update={"table": synthetic.extract(), "covariates": covariates})
        portfolio = read_portfolio(data)
        portfolio = replace(portfolio, source=replace(portfolio.source, name=self.name))
        return Loaded(portfolio.as_of(synthetic.valuation_date), actual=synthetic.outcome()["total"])


def _rows_in(path: Path) -> float:
    bytes_per_row = _GZIPPED_BYTES_PER_ROW if path.suffix == ".gz" else _BYTES_PER_ROW
    return path.stat().st_size / bytes_per_row


@dataclass
class _Place:
    """A book's place on the shelf. Whoever holds its lock reads the book, and other threads wait for that."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    loaded: Loaded | None = None


class Shelf:
    """Keeps the books that were used most lately, since the runs of one book come together. Threads may share it."""

    def __init__(self) -> None:
        self._places: OrderedDict[tuple[str, str], _Place] = OrderedDict()  # the one used longest ago comes first
        self._lock = threading.Lock()

    def load(self, book: Book) -> Loaded:
        """Return what ``book.read`` does, without reading it again if it is still kept."""
        key = (book.name, book.digest)
        with self._lock:
            place = self._places.setdefault(key, _Place())
            self._places.move_to_end(key)
            if len(self._places) > KEPT_BOOKS:
                self._places.popitem(last=False)
        with place.lock:
            if place.loaded is None:
                place.loaded = book.read()
            return place.loaded


class Segment(NamedTuple):
    """A part of a book that is fitted as a book of its own.

    Attributes:
        column: A covariate, or ``coverage``.
        value: What the segment's claims have in that column.
    """

    column: str
    value: str


def _exposure_of(exposure: pd.DataFrame | None, segment: Segment) -> pd.DataFrame | None:
    """Take a segment's rows of the exposure table. If the table has none, the whole of it serves."""
    if exposure is None or segment.column not in exposure:
        return exposure
    in_segment = exposure[segment.column].fillna(MISSING).str.lower() == segment.value.lower()
    if not in_segment.any():
        return exposure
    return exposure[in_segment].drop(columns=segment.column).reset_index(drop=True)


def segment_of(book: Portfolio, segment: Segment) -> Portfolio:
    """Make a book of one segment's claims. The figures that reconcile it to the file are then the segment's alone."""
    nominal = book.nominal
    rows = np.flatnonzero(segment_values(nominal, segment.column) == segment.value)
    paid = float(nominal.paid[rows].sum())
    name = f"{nominal.source.name} ({segment.column} = {segment.value})"
    source = replace(
        nominal.source, name=name, rows={}, money_used=paid, money_read=paid, left_out=nominal.left_out[:0]
    )
    exposure = _exposure_of(book.exposure, segment)
    part = replace(nominal, ledger=nominal.tables.select(rows), source=source, exposure=exposure)
    return part if book.inflation is None else part._restated(book.inflation)


def _matching_paths(pattern: Path) -> list[Path]:
    """Expand a pattern. The part of it that exists is taken as it is, since a folder's name may look like a pattern."""
    folder = next(path for path in (pattern, *pattern.parents) if path.exists())
    rest = pattern.relative_to(folder).as_posix()
    if not any(wildcard in rest for wildcard in "*?["):
        return [pattern]
    paths = sorted(folder / name for name in glob.glob(rest, root_dir=folder, recursive=True))
    if not paths:
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    return paths


def _names(paths: list[Path], entry: BookSettings) -> list[str]:
    """Name an entry's files without their suffixes or, if some would then be alike, with their folders."""
    if entry.name and paths == [entry.path]:
        return [entry.name]
    names = [path.name.split(".")[0] for path in paths]
    if len(set(names)) < len(names):
        names = [f"{path.parent.name}/{path.name}" for path in paths]
    if entry.name:
        names = [f"{entry.name}-{name}" for name in names]
    return names


def _contents(config: Config) -> list[object]:
    """All that decides what a configuration's book holds: its files, and how they are read."""
    return [list(config.hashes().values()), config.data]


def _names_claims(entry: BookSettings) -> bool:
    """Whether an entry is bare claims, and not a scenario or a configuration, which list their own covariates."""
    is_configuration = entry.path is not None and entry.path.suffix.lower() == ".toml"
    return entry.scenario is None and not is_configuration


def _file_book(name: str, path: Path, overrides: Mapping[str, object], bare: Config) -> Book:
    """A file that cannot be opened gives a book with a fault, so that it fails alone."""
    try:
        config = load_config(path, overrides)
        return Book(name, config, digest=digest(_contents(config)))
    except (InputError, OSError) as error:
        return Book(name, bare, fault=str(error))


def books_of(entry: BookSettings, shared: dict[str, object], number: int) -> Iterator[Book]:
    """Find the books of one entry of ``books``, without reading them.

    Args:
        entry: A path or pattern, a scenario, or a table.
        shared: The batch's settings for every run.
        number: The entry's place in the list, from 1, which names a table that has no other name.

    Yields:
        A book for each file that matches, for each seed of the scenario, or for the table.

    Raises:
        InputError: A setting is not valid, there is no such scenario, or a pattern matches nothing.
    """
    overrides = shared | {f"data.{key}": value for key, value in entry.data.items()}
    bare = load_config(None, overrides, KEYS_ELSEWHERE)  # a wrong setting is named before any work is done
    if bare.data.path is not None:
        raise InputError("data.path would replace the books of a batch. Name each file in books, and leave it out.")
    splits_by_covariate = entry.segments not in (None, "coverage")
    if splits_by_covariate and _names_claims(entry) and not bare.data.covariates:
        overrides["data.covariates"] = [entry.segments]

    table_name = entry.name or f"book-{number}"
    if entry.scenario is not None:
        require_scenario(entry.scenario)
        for seed in dict.fromkeys(entry.seeds):
            scenario = Scenario(entry.scenario, entry.claims, seed)
            name = f"{entry.name or entry.scenario}-{seed}"
            yield Book(name, bare, source=scenario, digest=digest([scenario, _contents(bare)]))
    elif isinstance(entry.table, Portfolio):
        yield Book(table_name, bare, source=entry.table, digest=digest(entry.table))
    elif entry.path is None:
        config = load_config(entry.table, overrides)
        yield Book(table_name, config, digest=digest(_contents(config)))
    else:
        paths = _matching_paths(entry.path)
        for name, path in zip(_names(paths, entry), paths, strict=True):
            yield _file_book(name, path, overrides, bare)
