"""From a batch's settings to its runs, each with an identity that its place in the batch has no part in."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

from jaxreserve.batching.books import Book, Shelf, books_of, digest, segment_of
from jaxreserve.batching.settings import BatchSettings, BookSettings, Variant
from jaxreserve.config import Config
from jaxreserve.errors import InputError, some
from jaxreserve.portfolio.covariates import segment_values
from jaxreserve.portfolio.portfolio import Portfolio


@dataclass(frozen=True, eq=False)
class Run:
    book: Book
    segment: tuple[str, str] | None  # a column and its value
    label: str | None  # of the model; None for the book's default
    config: Config

    @cached_property
    def name(self) -> str:
        """Of its folder: words for people, and a digest of all that its figures depend on."""
        config = self.config
        keys = config.model_dump(exclude={"data", "out", "device", "models", "valuation_dates"}, exclude_defaults=True)
        sections = config.sections(config.model)
        words = (self.book.name, self.segment and self.segment[1], config.valuation_date, self.label, config.seed)
        slug = "_".join(re.sub(r"[^A-Za-z0-9.]+", "-", str(own)).strip("-.")[:30] for own in words if own is not None)
        return f"{slug}_{digest([self.book.name, self.book.digest, self.segment, self.label, keys, sections])[:10]}"

    def view(self, shelf: Shelf) -> tuple[Portfolio, float | None]:
        """The book that is fitted, and what really followed it where that is known."""
        whole, actual = shelf.load(self.book)
        book = self.config.at_valuation(whole)
        if self.segment is not None:
            return segment_of(book, *self.segment), None
        return book, actual if book.valuation == whole.valuation else None

    @property
    def labels(self) -> dict[str, Any]:
        date = self.config.valuation_date
        return {
            "book": self.book.name,
            "segment": self.segment and self.segment[1],
            "valuation_date": date if date is None or isinstance(date, float) else str(date),
            "model": self.label,
            "seed": self.config.seed,
        }


def _views(book: Book, entry: BookSettings, dates: list[Any], shelf: Shelf) -> Iterator[Run]:
    """A run for each date and segment. Segments are those that the book shows on that date."""
    for date in dict.fromkeys(
        entry.valuation_dates or dates or book.config.valuation_dates or [book.config.valuation_date]
    ):
        run = Run(book, None, None, book.config.model_copy(update={"valuation_date": date}))
        if entry.segments is None:
            yield run
            continue
        try:
            values = segment_values(run.view(shelf)[0], entry.segments).cat.categories
        except InputError as error:
            yield replace(run, book=replace(book, fault=str(error), digest=""))
        else:
            yield from (replace(run, segment=(entry.segments, value)) for value in values)


def plan(settings: BatchSettings, shelf: Shelf) -> list[Run]:
    books = [(book, entry) for n, entry in enumerate(settings.books, 1) for book in books_of(entry, settings.shared, n)]
    if twice := [name for name, count in Counter(book.name for book, _ in books).items() if count > 1]:
        raise InputError(f"Several books are called {some(twice)}. Give each entry of books a name of its own.")
    runs = []
    for book, entry in books:
        named: list[Any] = book.config.models or [book.config.model]
        variants: list[Any] = settings.variants or [name and Variant(name, name, {}) for name in named]
        seeds = dict.fromkeys(settings.seeds or [book.config.seed])
        for view, variant, seed in product(_views(book, entry, settings.valuation_dates, shelf), variants, seeds):
            config = view.config.model_copy(update={"seed": seed})
            config = config.with_model(variant.model, variant.settings) if variant else config
            runs.append(replace(view, label=variant and variant.label, config=config))
    return list({run.name: run for run in runs}.values())  # a date may be written in two ways
