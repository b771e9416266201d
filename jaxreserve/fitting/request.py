"""What a user asks of a simulation."""

from dataclasses import dataclass

import numpy as np

from jaxreserve.errors import InputError
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.covariates import segment_values
from jaxreserve.portfolio.portfolio import Portfolio


def _is_layer(layer: tuple[float, float]) -> bool:
    if len(layer) != 2:
        return False
    retention, limit = layer
    return 0 <= retention < np.inf and limit > 0


@dataclass(frozen=True)
class Request:
    """The arguments of ``Fit.simulate``, checked.

    Attributes:
        draws: The number of futures.
        until: The end of a window whose payments are kept apart.
        layer: The retention and the limit of a layer on each claim.
        segment: A covariate to keep totals by.
    """

    draws: int
    until: Moment | None = None
    layer: tuple[float, float] | None = None
    segment: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.draws, int | np.integer) or self.draws < 2:
            raise InputError(f"draws must be a whole number from 2, not {self.draws!r}.")
        if self.layer is not None and not _is_layer(self.layer):
            raise InputError("layer must be (retention, limit), with a retention from 0 and a positive limit.")

    def check(self, book: Portfolio, model: str, simulates_claims: bool) -> None:
        """Refuse what this book or model cannot give, before any work is done.

        Args:
            book: The book to be fitted.
            model: The model's name, for the message.
            simulates_claims: Whether the model draws the payments of single claims.

        Raises:
            InputError: The model cannot give a layer or a segment, or the book has no such covariate.
        """
        if not simulates_claims and (self.layer is not None or self.segment is not None):
            raise InputError(f"{model} knows no single claims, so it takes no layer or segment.")
        if self.segment is not None:
            segment_values(book, self.segment)

    def window_end(self, book: Portfolio) -> float | None:
        """Return ``until`` in the book's days, or None without a window.

        Raises:
            InputError: The window ends no later than the valuation.
        """
        if self.until is None:
            return None
        last_day = book.calendar.days(self.until)
        if last_day <= book.valuation:
            raise InputError(f"until must be after the valuation date, {book.valuation_date}.")
        return last_day
