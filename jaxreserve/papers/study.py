"""What a paper's exhibits are made from: a fit, what happened afterwards, and further fits to compare it with."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools
from jaxreserve.errors import InputError
from jaxreserve.fitting.fit import Fit
from jaxreserve.fitting.model import Model
from jaxreserve.models.registry import MODELS
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.windows import Window, windows
from jaxreserve.results.reserve import Reserve
from jaxreserve.seeds import Stream
from jaxreserve.terminal import say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIAGRAM = "It is a diagram of the method, and holds no data."
_LEAST_OVERLAP = 0.5  # of the fitted claims, which a later view must list to count as the same book

FitType = TypeVar("FitType", bound=Fit)


class Shown(NamedTuple):
    """The contents of an exhibit.

    Attributes:
        table: The table, or the numbers of a figure.
        note: How to read it.
        draw: Draws a figure from that table.
    """

    table: pd.DataFrame
    note: str = ""
    draw: Callable[[pd.DataFrame], "Figure"] | None = None


def claim_ids(book: Portfolio) -> pd.Series:
    """Return the id of each of a book's claims."""
    return book.tables.claims["claim_id"]


def with_claims(book: Portfolio, keep: Bools) -> Portfolio:
    """Keep the flagged claims of a book whose payments are not restated."""
    return replace(book, ledger=book.tables.select(np.flatnonzero(keep)))


def window_to(book: Portfolio, later: Portfolio) -> Window:
    """Make the window from a fitted book to a later view of it, both with their payments as they were made.

    Raises:
        InputError: The view is not later, or is of another book.
    """
    if not isinstance(later, Portfolio):
        raise InputError(f"later must be a book, not a {type(later).__name__}. Make one with jaxreserve.read(...).")
    if later.calendar != book.calendar or claim_ids(book).isin(claim_ids(later)).mean() < _LEAST_OVERLAP:
        raise InputError("later does not have the claims that were fitted. Give a later view of the same book.")
    (window,) = windows(later.nominal, [book.valuation_date], until=None)
    return window._replace(before=book.nominal)


@dataclass
class Study(Generic[FitType]):
    """A fit, with all that its paper's exhibits share. What is slow is worked out once, when it is first needed.

    Attributes:
        fit: The fit of the paper's model.
        window: The time from its valuation to a later view of the book, if there is one.
        draws: The number of draws behind each distribution.
        refit: Whether further models may be fitted.
        progress: Name each further fit, and show progress bars, on standard error.
        warnings: The doubts of the further fits.
    """

    fit: FitType
    window: Window | None
    draws: int
    refit: bool
    progress: bool
    warnings: list[str] = field(default_factory=list)

    @property
    def book(self) -> Portfolio:
        """The fitted book, with its payments as they were made."""
        return self.fit.book.nominal

    @property
    def later(self) -> Portfolio:
        """The book at the end of the window, for an exhibit that cannot do without one."""
        if self.window is None:
            raise InputError("It needs what happened after the valuation. Give a later view, or an earlier valuation.")
        return self.window.after

    @property
    def latest(self) -> Portfolio:
        """The later view if there is one, and else the fitted book."""
        return self.book if self.window is None else self.window.after

    def generator(self) -> np.random.Generator:
        """Start the random numbers by which an exhibit picks its examples."""
        return self.fit.provenance.seeds.generator(Stream.EXAMPLES)

    def table(self, name: str, why_not: str) -> pd.DataFrame:
        """Return one of the fit's tables.

        Raises:
            InputError: The fit has no such table, or it has no rows. The message is ``why_not``.
        """
        table = self.fit.provenance.tables.get(name)
        if table is None or table.empty:
            raise InputError(why_not)
        return table.copy()

    def model(self, name: str | None = None, /, **changes: object) -> Model:
        """Make the fit's model, or another that takes the same settings, with some of the settings changed."""
        provenance = self.fit.provenance
        return MODELS[name or provenance.model](**provenance.settings | changes)

    def simulate(self, fit: Fit) -> Reserve:
        """Draw a fit's reserve, and keep apart what it pays within the window."""
        until = None if self.window is None else self.book.calendar.show(self.window.last_day)
        return fit.simulate(self.draws, until=until, progress=self.progress)

    @cached_property
    def reserve(self) -> Reserve:
        """The fit's reserve."""
        reserve = self.simulate(self.fit)
        self.warnings += reserve.warnings
        return reserve

    def further_fit(self, label: str, model: Model, book: Portfolio | None = None) -> Any:
        """Fit a model to compare with, on reported claims.

        Args:
            label: What messages call the fit.
            model: The model.
            book: By default, the fitted one.

        Returns:
            The fit, of the model's own class.

        Raises:
            InputError: Further fits are switched off, or the book cannot feed this model.
        """
        if not self.refit:
            raise InputError("It needs further fits, which were switched off.")
        if self.progress:
            say(f"Fitting {label}, to compare with")
        book = self.fit.book if book is None else book
        fit = model.fit(book, self.fit.provenance.seed, progress=self.progress)
        doubts = [warning for warning in fit.warnings if warning not in self.fit.warnings]
        self.warnings += [f"{doubt} ({label})" for doubt in doubts if "unreported" not in doubt]
        return fit


class Entry(NamedTuple):
    """A line of a paper's list of exhibits.

    Attributes:
        number: What the paper calls it.
        title: What it shows.
        make: Makes it, or raises an ``InputError`` that says why this book cannot give it. For an exhibit that no
            book can give, it is the reason.
    """

    number: str
    title: str
    make: Callable[[], Shown] | str
