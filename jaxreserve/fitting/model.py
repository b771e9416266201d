"""``Model``: all that a model offers its callers, and all that it needs of them."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxreserve import errors
from jaxreserve.arrays import Ints
from jaxreserve.errors import InputError
from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.fit import EstimatesFit, Fit
from jaxreserve.portfolio.portfolio import Portfolio, require_book
from jaxreserve.reserve.provenance import Provenance
from jaxreserve.seeds import Stream
from samplers.programs import Stopwatch


def section_of(name: str) -> str:
    """Return the section of a configuration that holds the settings of the model with this name."""
    return name.replace("-", "_")


class Model(ABC):
    """A way to turn a book of claims into draws of what is still to be paid.

    A subclass needs a ``name`` and ``fit``. Once it is given to ``register``, ``run``, ``backtest``, ``batch``, the
    report and stored runs all work for it. To simulate single claims, it also needs ``payments``.

    Attributes:
        name: What configurations, ``--model`` and stored runs call it.
        Settings: The class of its settings. To have some, nest a subclass of ``Model.Settings`` under this name, with
            a typed field and a default for each. They are checked, recorded, and read from the configuration's section
            of the model's name.
        settings: An instance's own values of those.
        simulates_claims: Whether it draws single claims, and so gives layers, segments and figures by claim. It is
            true of any class that has ``payments``.
        takes_triangles: Whether it can fit a file that is only a triangle. By default, unless it simulates claims.
        takes_claim_lists: Whether it can fit a file with a row per claim, and no dates of payments.
    """

    name: ClassVar[str]
    Settings: ClassVar[type[errors.Settings]] = errors.Settings
    settings: errors.Settings = errors.Settings()
    simulates_claims: ClassVar[bool] = False
    takes_triangles: ClassVar[bool] = True
    takes_claim_lists: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.payments is not Model.payments:
            cls.simulates_claims = True
        if cls.simulates_claims:
            cls.takes_triangles = False

    def __init__(self, **settings: Any) -> None:
        """Check and keep the model's settings.

        Args:
            **settings: Those of the configuration's section of the model's name.

        Raises:
            InputError: A setting is unknown, or its value is not valid.
        """
        if not isinstance(getattr(self, "name", None), str):
            raise InputError(f'{type(self).__name__} has no name. Give the class one, as in name = "guess".')
        self.settings = self.Settings.parse(settings, section_of(self.name))

    @abstractmethod
    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> Fit:
        """Fit the model to a book.

        Args:
            book: The book as it was known on its valuation date.
            seed: Decides every random number of the fit.
            progress: Show progress bars on standard error.

        Returns:
            The fit. A model of your own makes it with ``Fit.from_draws`` or ``Fit.from_estimates``.

        Raises:
            InputError: The book cannot feed this model.
        """

    def _rough_fit(self, book: Portfolio, seed: int) -> Fit:
        """Fit only well enough for a mean and a variance, as a blend's back-tests need. By default it is ``fit``."""
        return self.fit(book, seed)

    def payments(self, book: Portfolio, estimates: Any, draws: Ints, rng: np.random.Generator) -> pd.DataFrame:
        """Draw the future payments of single claims, for a fit that ``Fit.from_estimates`` made.

        It is called many times, each time for a few draws. Each draw should take its own parameters.

        Args:
            book: The book that was fitted.
            estimates: What ``fit`` gave to ``Fit.from_estimates``.
            draws: The numbers of the draws that are wanted.
            rng: The source of all their random numbers.

        Returns:
            A row per payment, with the columns ``draw`` (one of ``draws``), ``claim_id``, ``days`` (after the valuation
            date, above 0) and ``amount``, and optionally ``coverage``. A claim that the book lacks is unreported. It
            needs an ``origin``, one of ``book.origins``, and may name in ``like`` the reported claim whose segment and
            coverage it takes; otherwise one is picked at random.
        """
        raise NotImplementedError(f"{self.name} does not list its payments")

    @staticmethod
    def generator(book: Portfolio, seed: int) -> np.random.Generator:
        """Start the random numbers of a fit.

        Args:
            book: The book to be fitted.
            seed: The seed that ``fit`` was given.

        Returns:
            NumPy's generator. Each book has one of its own, so that draws can be added across books. It owes nothing
            to the unit of money, the order of rows or the file's form.

        Raises:
            InputError: The seed is not a whole number from 0.
        """
        return seeds_for(book, seed).generator(Stream.MAIN_BLOCK)

    @classmethod
    def takes(cls, book: Portfolio) -> bool:
        """Say whether the model can use a book of this layout, without looking at its claims.

        Args:
            book: The book, of which only the layout of its source is read.

        Returns:
            ``takes_triangles`` for a triangle, ``takes_claim_lists`` for a list of claims, and true for any other
            layout.
        """
        layout = book.source.layout
        if layout == "triangle":
            return cls.takes_triangles
        return cls.takes_claim_lists or layout != "claim-list"

    def require(self, book: Portfolio) -> None:
        """Refuse a book that the model cannot fit. ``jaxreserve check`` reports the reason.

        Args:
            book: The book to be fitted.

        Raises:
            InputError: The book cannot feed this model. By default only its layout is looked at.
        """
        require_book(book)
        if not self.takes(book):
            layout = book.source.layout.replace("-", " ")
            raise InputError(f"{book.source.name} is a {layout}, which {self.name} cannot use. Choose another model.")

    def restore(self, book: Portfolio, provenance: Provenance, estimates: Any) -> Fit:
        """Make a stored fit again, for ``jaxreserve.load``. Only a model with its own kind of fit overrides it.

        Args:
            book: The stored book.
            provenance: The stored name, settings, seed, warnings and tables.
            estimates: What the fit stored of itself. A model that stores nothing is fitted again.

        Returns:
            A fit that simulates what the stored one did.
        """
        if type(self).payments is not Model.payments:
            return EstimatesFit(book, provenance, self, estimates)
        return replace(self.fit(book, provenance.seed), provenance=provenance)


def fitted(model: Model, book: Portfolio, seed: int, progress: bool = False) -> Fit:
    """Fit a model for a job. If the fit has not recorded its own time and seed, record the job's.

    Raises:
        InputError: The book cannot feed the model, or the model returns no fit.
    """
    watch = Stopwatch()
    fit = model.fit(book, seed, progress=progress)
    if not hasattr(fit, "simulate"):
        raise InputError(
            f"The method fit of {model.name} returned a {type(fit).__name__}. "
            "Return Fit.from_draws(...) or Fit.from_estimates(...)."
        )
    if not isinstance(fit, Fit) or fit.provenance.seconds:
        return fit
    seconds = {"compile": watch.compiling, "fit": watch.running}
    return replace(fit, provenance=replace(fit.provenance, seed=seed, seconds=seconds))
