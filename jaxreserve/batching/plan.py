"""From a batch's settings to its runs, each with an identity that its place in the batch has no part in."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from jaxreserve.batching.books import Book, Loaded, Segment, Shelf, books_of, digest, segment_of
from jaxreserve.batching.settings import BatchSettings, BookSettings, Variant
from jaxreserve.config import Config, Date
from jaxreserve.errors import InputError, some
from jaxreserve.portfolio.covariates import segment_values

_WORD_LENGTH = 30  # characters of each word in the name of a run's folder
_DIGEST_LENGTH = 10  # hexadecimal digits there
# These keys change no figure of a run, but for data, which is in the digest of its book.
_KEYS_NOT_IN_NAME = {"data", "out", "device", "models", "valuation_dates"}


def _safe_word(word: object) -> str:
    """Write a label so that any file system takes it in a name."""
    return re.sub(r"[^A-Za-z0-9.]+", "-", str(word)).strip("-.")[:_WORD_LENGTH]


@dataclass(frozen=True, eq=False)
class Run:
    """One row of a batch, before it is made.

    Attributes:
        book: The book to read.
        segment: The part of the book that is fitted, or None for all of it.
        label: What the table calls the model. None where the model is the book's default.
        config: The run's valuation date, model, seed and other settings.
    """

    book: Book
    segment: Segment | None
    label: str | None
    config: Config

    @property
    def _segment_label(self) -> str | None:
        return None if self.segment is None else self.segment.value

    @cached_property
    def name(self) -> str:
        """The name of its folder: words for people, and a digest of all that its figures depend on."""
        config = self.config
        words = (self.book.name, self._segment_label, config.valuation_date, self.label, config.seed)
        slug = "_".join(_safe_word(word) for word in words if word is not None)
        keys = config.model_dump(exclude=_KEYS_NOT_IN_NAME, exclude_defaults=True)
        sections = config.sections(config.model)
        identity = digest([self.book.name, self.book.digest, self.segment, self.label, keys, sections])
        return f"{slug}_{identity[:_DIGEST_LENGTH]}"

    def view(self, shelf: Shelf) -> Loaded:
        """Return the book that is fitted, and what really followed it where that is known.

        Raises:
            InputError: The book cannot be read, or cannot be cut at this date.
        """
        whole = shelf.load(self.book)
        portfolio = self.config.at_valuation(whole.portfolio)
        if self.segment is not None:
            return Loaded(segment_of(portfolio, self.segment), actual=None)
        at_last_date = portfolio.valuation == whole.portfolio.valuation
        return Loaded(portfolio, actual=whole.actual if at_last_date else None)

    @property
    def labels(self) -> dict[str, object]:
        """The columns that name the run in the batch's table, as far as they are known without reading the book."""
        date = self.config.valuation_date
        if date is not None and not isinstance(date, float):
            date = str(date)
        return {
            "book": self.book.name,
            "segment": self._segment_label,
            "valuation_date": date,
            "model": self.label,
            "seed": self.config.seed,
        }


def _views(book: Book, entry: BookSettings, batch_dates: Sequence[Date], shelf: Shelf) -> Iterator[Run]:
    """Make a run, with no model yet, for each date and segment. Segments are those that the book shows on that date."""
    listed_dates = entry.valuation_dates or batch_dates or book.config.valuation_dates
    dates: list[Date | None] = [*listed_dates] or [book.config.valuation_date]
    for date in dict.fromkeys(dates):
        config = book.config.model_copy(update={"valuation_date": date})
        run = Run(book=book, segment=None, label=None, config=config)
        if entry.segments is None:
            yield run
            continue
        try:
            values = segment_values(run.view(shelf).portfolio, entry.segments).cat.categories
        except InputError as error:
            yield replace(run, book=replace(book, fault=str(error), digest=""))
        else:
            for value in values:
                yield replace(run, segment=Segment(entry.segments, value))


def _variants(book: Book, settings: BatchSettings) -> Sequence[Variant | None]:
    """The batch's models, or else those of the book's configuration. None stands for the book's default."""
    if settings.variants:
        return settings.variants
    names = book.config.models or [book.config.model or ""]
    return [Variant(label=name, model=name, settings={}) if name else None for name in names]


def _runs_of(book: Book, entry: BookSettings, settings: BatchSettings, shelf: Shelf) -> Iterator[Run]:
    """Make a book's runs: every date and segment, with every model and seed."""
    views = _views(book, entry, settings.valuation_dates, shelf)
    seeds = dict.fromkeys(settings.seeds or [book.config.seed])
    for view, variant, seed in product(views, _variants(book, settings), seeds):
        config = view.config.model_copy(update={"seed": seed})
        if variant is None:
            yield replace(view, config=config)
        else:
            yield replace(view, label=variant.label, config=config.with_model(variant.model, variant.settings))


def plan(settings: BatchSettings, shelf: Shelf) -> list[Run]:
    """List a batch's runs.

    Args:
        settings: The batch.
        shelf: Where to read the books that have to be read now, to find their segments.

    Returns:
        Each run once, in the order of the configuration.

    Raises:
        InputError: Two books have the same name, a pattern matches nothing, or a setting is not valid.
    """
    books = []
    for number, entry in enumerate(settings.books, 1):
        books += [(book, entry) for book in books_of(entry, settings.shared, number)]
    counts = Counter(book.name for book, _ in books)
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated:
        raise InputError(f"Several books are called {some(repeated)}. Give each entry of books a name of its own.")

    runs = {}  # by name, because a date may be written in two ways
    for book, entry in books:
        for run in _runs_of(book, entry, settings, shelf):
            runs[run.name] = run
    return list(runs.values())
