"""What covariates, triangles and cautions read of a ``Portfolio``, which is itself built on them."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxreserve.arrays import Bools
from jaxreserve.portfolio.calendar import Calendar, Times
from jaxreserve.portfolio.clock import Clock
from jaxreserve.portfolio.rates import Inflation
from jaxreserve.portfolio.tables import Source, Tables


class Book(Protocol):
    """A view of a book of claims at one date. Every ``Portfolio`` is one, and describes each member in full."""

    @property
    def tables(self) -> Tables:
        """The facts that models see."""

    @property
    def source(self) -> Source:
        """How the book was read."""

    @property
    def calendar(self) -> Calendar:
        """How days map to the user's dates."""

    @property
    def clock(self) -> Clock:
        """The moments at which the book can show a payment."""

    @property
    def valuation(self) -> float:
        """The valuation date, in days."""

    @property
    def observed_until(self) -> float:
        """The valuation or, in a loss run, the last evaluation by then, in days."""

    @property
    def evaluations(self) -> Times | None:
        """A loss run's evaluations up to the valuation, in days."""

    @property
    def inflation(self) -> Inflation | None:
        """The price index by which payments are restated, if they are."""

    @property
    def nominal(self) -> "Book":
        """The book with its payments as they were made."""

    @property
    def is_open(self) -> Bools:
        """Whether each claim is open."""

    def origin_of(self, occurrence: ArrayLike) -> NDArray[np.int64]:
        """Place times of occurrence among the book's origin years."""

    def __len__(self) -> int:
        """Count the reported claims."""
