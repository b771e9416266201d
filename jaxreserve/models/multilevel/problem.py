"""A book as the model sees it: its files, their types and covariates, laid out for the sweep."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError
from jaxreserve.model_parts.regression.design import Design, columns
from jaxreserve.model_parts.regression.selection import Selection, pinned
from jaxreserve.model_parts.ultimates.closing import size_scale
from jaxreserve.model_parts.ultimates.files import Files, default_terms, read_files
from jaxreserve.model_parts.ultimates.hazard import Hazard
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.life_spline import LOCATION_TERMS, LifeSpline
from jaxreserve.model_parts.ultimates.prices import PriceHistory
from jaxreserve.model_parts.ultimates.shares import ShareModel, fit_shares
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Missing, Open, Part, Structure
from jaxreserve.models.multilevel.amounts import Family
from jaxreserve.models.multilevel.file_types import Types, check_types, find_types, leads, possible_kinds
from jaxreserve.models.multilevel.layout import Layout
from jaxreserve.models.multilevel.missing import CovariateModel, check_ordered, covariate_model, covariate_priors
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.models.multilevel.sweep import Data
from jaxreserve.models.multilevel.tails import pairwise_fits
from jaxreserve.models.multilevel.transitions import Transitions, fit_transitions
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Fixed


@dataclass(frozen=True)
class Problem:
    """All that is known before sampling. Arrays have the files on their last axis, in the book's order.

    Attributes:
        settings: The model's settings.
        files: The book, claimant by claimant.
        types: The sets of coverages that can pay together.
        selection: The covariates' columns, and those that each regression uses.
        values: The covariates, of shape (variables, files), with NaN where missing.
        covariate_models: The model of each variable that is ever missing, and None for the others.
        pattern: The smallest pattern that holds what each file has paid, or -1.
        exact: Whether that pattern holds nothing more.
        owed: What each file has paid, and its age.
        structure: The fixed parts of the model.
        shares: The paid-share model, under that treatment.
        transitions: The fixed chances of change, under the other treatments.
        tables: The auxiliary fits, for the user.
    """

    settings: MultilevelSettings
    files: Files
    types: Types
    selection: Selection
    values: Floats
    covariate_models: tuple[CovariateModel | None, ...]
    pattern: Ints
    exact: Bools
    owed: Owed
    structure: Structure
    shares: ShareModel | None
    transitions: Transitions | None
    tables: dict[str, pd.DataFrame]

    @property
    def design(self) -> Design:
        """The columns that any regression uses."""
        return self.selection.design

    def with_hazard(self, hazard: Hazard | None) -> "Problem":
        """Hold the closing hazard at the mean of its draws, if the model has one."""
        if hazard is None:
            return self
        return replace(self, structure=self.structure._replace(hazard=hazard.mean))

    @property
    def imputes(self) -> bool:
        """Whether the fit imputes how open files end."""
        return self.settings.treatment not in ("closed-only", "no-censoring") and bool(self.files.is_open.any())

    def _layout(self, keep: Bools) -> Layout:
        may_pay = (self.pattern > 0) | self.files.is_open
        return Layout.of(np.flatnonzero(keep), self.files.claim, may_pay)

    @property
    def fitted_layout(self) -> Layout:
        """The layout of the files in the likelihood."""
        if self.imputes:
            return self._layout(self.exact | self.files.is_open)
        if self.settings.treatment == "closed-only":
            return self._layout(self.exact & ~self.files.is_open)
        return self._layout(self.exact)

    @property
    def open_layout(self) -> Layout:
        """The layout of the open claims' files, with the closed ones that their open ones depend on."""
        files = self.files
        return self._layout(files.book.is_open[files.claim] & (self.exact | files.is_open))

    def place_of_files(self, layout: Layout) -> Ints:
        """Return each file's place in a layout, or 0 if it has none. One more entry, the last, serves padding."""
        place = np.zeros(len(self.files) + 1, np.int32)
        place[layout.file] = np.arange(len(layout.file))
        return place

    def accidents(self, layout: Layout, with_open: bool) -> Accidents:
        """Gather a layout's fixed data. ``with_open`` adds what is needed to impute its open files."""
        values = layout.place(self.values)
        x = None
        missing = None
        if any(self.covariate_models):
            missing = Missing(np.isnan(values), covariate_priors(self.covariate_models, values))
        else:
            x = columns(self.design.slots, values).astype(float)
        open_files = None
        if with_open:
            open_files = Open(
                owed=layout.place(self.owed),
                pattern=layout.place(self.pattern),
                transitions=layout.place(self.transitions),
                turns=layout.turns(layout.place(self.files.is_open)),
            )
        return Accidents(
            groups=layout.groups,
            paying=np.zeros(len(layout.file) if with_open else layout.paying, np.int8),
            x=x,
            lead=layout.place(leads(self.files)),
            weight=(layout.file >= 0).astype(float),
            missing=missing,
            open=open_files,
        )

    def guessed_values(self) -> Floats:
        """Fill each missing covariate with another file's value, or with zero if no file has one."""
        rng = Fixed.FIRST_GUESS.generator()
        values = self.values.copy()
        for variable in values:
            is_missing = np.isnan(variable)
            choices = np.zeros(1) if is_missing.all() else variable[~is_missing]
            variable[is_missing] = rng.choice(choices, is_missing.sum())
        return values

    def guess(self) -> Completed:
        """Make a start, with open files a little beyond what they have, and no covariate missing."""
        latent = Latent.guess(self.owed)
        is_open = self.files.is_open
        return Completed(
            values=self.guessed_values() if any(self.covariate_models) else None,
            pattern=np.maximum(self.pattern, 0),
            log_amount=np.where(is_open & self.imputes, latent.log_ultimate, self.owed.log_paid),
            log_life=np.where(is_open, latent.log_life, self.owed.log_age),
        )

    def data(self) -> Data:
        """Gather the sweep's data."""
        whole = self.fitted_layout
        book = self.accidents(whole, with_open=False)
        shares = self.shares.best if self.shares else None
        if not self.imputes:
            return Data(self.structure, book, open_book=None, part=None, shares=shares)
        part = self.open_layout
        places = self.place_of_files(whole)[part.file]
        back = np.where(whole.place(self.files.is_open), self.place_of_files(part)[whole.file], -1)
        open_book = self.accidents(part, with_open=True)
        return Data(self.structure, book, open_book, Part(places, back.astype(np.int32)), shares)

    def by_file(self, laid_out: Completed) -> Completed:
        """Put the fitted files back in the book's order. The others are as ``guess`` has them."""
        file = self.fitted_layout.file
        is_file = file >= 0

        def merged(guessed: Floats, fitted: Floats) -> Floats:
            guessed[..., file[is_file]] = fitted[..., is_file]
            return guessed

        return jax.tree.map(merged, self.guess(), laid_out)


def _selection(files: Files, settings: MultilevelSettings) -> Selection:
    """Learn the columns that the settings ask for, for each regression."""
    terms = default_terms(files) if settings.covariates is None else settings.covariates
    parts = [("type",), ("expenses",), ("life",), *[("amount", name) for name in files.coverages]]
    all_terms = [*terms, *settings.interactions]
    by_part = settings.covariates_by_part
    selection = Selection.learn(files.covariates, all_terms, by_part, parts, "multilevel", imputed=True)
    check_ordered(selection.design, settings.ordered)
    return selection


def _structure(
    files: Files, types: Types, pattern: Ints, selection: Selection, degrees: float, settings: MultilevelSettings
) -> Structure:
    """Set the priors, and whatever else is fixed. ``degrees`` are the copula's."""
    spline = LifeSpline.of(files) if settings.cost_by_life and settings.uses_paid_share else None

    def used(*part: str) -> Bools:
        return np.append(selection.mask(*part), np.ones(0 if spline is None else LOCATION_TERMS, bool))

    width = len(used("type"))
    kinds = possible_kinds(files, types, pattern, np.full(width, 2 * settings.coefficient_sd))
    by_kind = [used("expenses"), *[used("type")] * (len(kinds.prior_sd) - 1)]
    most_claimants = int(np.bincount(files.claim).max())
    family = Family.of(settings, degrees, len(files.coverages), width, most_claimants)
    by_coverage = [used("amount", name) for name in files.coverages]
    return Structure(
        kinds=kinds._replace(prior_sd=pinned(np.asarray(kinds.prior_sd), np.array(by_kind))),
        family=family._replace(prior_sd=pinned(np.asarray(family.prior_sd), np.array(by_coverage)), spline=spline),
        slots=selection.design.slots,
        sizes=size_scale(files.paid.sum(axis=0)),
        life_columns=None if selection.mask("life").all() else selection.mask("life"),
    )


def pose(
    book: Portfolio, settings: MultilevelSettings, warnings: list[str], history: PriceHistory | None = None
) -> Problem:
    """Read a book as files, and make the auxiliary fits that the sampler takes as fixed.

    Args:
        book: The claims.
        settings: The model's settings.
        warnings: Takes whatever the user should know about the book.
        history: The prices by which payments are restated, if they are estimated.

    Raises:
        InputError: The settings do not suit the book.
    """
    files = read_files(book, by_claimant=True, history=history)
    threshold = settings.threshold / files.money
    types = find_types(files, settings)
    owed = Owed.of(files.paid, files.life, threshold)
    has_paid = np.asarray(owed.has_paid)
    pattern, exact = types.patterns(has_paid)
    closed = ~files.is_open
    if not (exact & closed & (pattern > 0)).any():
        raise InputError(
            "No closed file has paid above multilevel.threshold in one of the types. Change those settings."
        )
    selection = _selection(files, settings)
    design = selection.design
    warnings += files.warnings() + check_types(files, pattern, exact) + design.notes(files.covariates)
    values = design.values(files.covariates, warnings)
    covariate_models = tuple(
        covariate_model(design, values, number, settings.ordered) if np.isnan(variable).any() else None
        for number, variable in enumerate(values)
    )

    x = columns(design.slots, values[:, closed]).astype(float)
    pairs, degrees = pairwise_fits(files.coverages, x, np.asarray(owed.log_paid)[:, closed], has_paid[:, closed])
    structure = _structure(files, types, pattern, selection, settings.degrees_of_freedom or degrees, settings)

    shares = None
    transitions = None
    tables = {"tail-dependence": pairs}
    if settings.treatment == "paid-share":
        shares = fit_shares(files, threshold, case_reserves=settings.case_reserves)
        owed = owed.with_case_reserves(files, shares)
        warnings += shares.notes(files, settings.case_reserves)
    elif settings.treatment == "censored":
        never = np.zeros(len(files))
        transitions = Transitions(finished=never, moves=never, gains=never)
    else:
        transitions, tables["transitions"] = fit_transitions(files, types, threshold, settings, warnings)
    return Problem(
        settings=settings,
        files=files,
        types=types,
        selection=selection,
        values=values,
        covariate_models=covariate_models,
        pattern=pattern,
        exact=exact,
        owed=owed,
        structure=structure,
        shares=shares,
        transitions=transitions,
        tables={name: table for name, table in tables.items() if len(table)},
    )
