"""A book as the model sees it: its files, their types and covariates, laid out for the sweep."""

from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.model_parts.regression.design import Design, columns
from jaxreserve.model_parts.ultimates.closing import size_scale
from jaxreserve.model_parts.ultimates.files import Files, default_terms, read_files
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.shares import ShareModel, fit_shares
from jaxreserve.models.multilevel import kinds
from jaxreserve.models.multilevel.accidents import Accidents, Completed, Layout, Missing, Open, Part, Structure
from jaxreserve.models.multilevel.amounts import Family
from jaxreserve.models.multilevel.missing import CovariateModel, check_ordered, covariate_model
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.models.multilevel.sweep import Data
from jaxreserve.models.multilevel.tails import pairwise_fits
from jaxreserve.models.multilevel.transitions import Transitions, fit_transitions
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.seeds import Fixed


@dataclass(frozen=True)
class Problem:
    """Arrays are by file, in the book's order."""

    settings: MultilevelSettings
    files: Files
    types: kinds.Types
    design: Design
    values: Floats  # NaN where missing
    covariate_models: tuple[CovariateModel | None, ...]
    pattern: NDArray[np.int32]
    exact: NDArray[np.bool_]  # the pattern is just what has paid
    owed: Owed
    structure: Structure
    shares: ShareModel | None
    transitions: Transitions | None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def imputes(self) -> bool:
        return self.settings.treatment not in ("closed-only", "no-censoring") and bool(self.files.is_open.any())

    def layout(self, keep: NDArray[np.bool_]) -> Layout:
        return Layout.of(np.flatnonzero(keep), self.files.claim, (self.pattern > 0) | self.files.is_open)

    @property
    def fitted_layout(self) -> Layout:
        closed_only = self.settings.treatment == "closed-only"
        return self.layout(
            np.where(self.files.is_open, (self.imputes or not closed_only) & (self.exact | self.imputes), self.exact)
        )

    @property
    def open_layout(self) -> Layout:
        files = self.files
        return self.layout(files.book.is_open[files.claim] & (self.exact | files.is_open))

    def accidents(self, layout: Layout, with_open: bool) -> Accidents:
        values, missing, facts, real = layout.place(self.values), None, None, layout.file >= 0
        if any(self.covariate_models):
            priors = tuple(model.prior(values) if model else None for model in self.covariate_models)
            missing = Missing(np.isnan(values), priors)
        if with_open:
            own = layout.place((self.owed, self.pattern, self.transitions))
            facts = Open(own[0], own[1], own[2], layout.turns(layout.place(self.files.is_open)))
        x = None if missing else columns(self.design.slots, values).astype(float)
        paying = np.zeros(layout.paying if not with_open else len(real), np.int8)
        return Accidents(layout.groups, paying, x, layout.place(kinds.leads(self.files)), real * 1.0, missing, facts)

    def guess(self) -> Completed:
        """A start: open files a little beyond what they have, and missing covariates as other files have them."""
        values, rng, is_open = self.values.copy(), Fixed.FIRST_GUESS.generator(), self.files.is_open & self.imputes
        for own in values:
            own[np.isnan(own)] = rng.choice(
                np.append(own[~np.isnan(own)], [0.0] * int(np.isnan(own).all())), np.isnan(own).sum()
            )
        latent = Latent.guess(self.owed)
        log_amount = np.where(is_open, latent.log_ultimate, self.owed.log_paid)
        log_life = np.where(self.files.is_open, latent.log_life, self.owed.log_age)
        return Completed(
            values if any(self.covariate_models) else None, np.maximum(self.pattern, 0), log_amount, log_life
        )

    def data(self) -> Data:
        whole, shares = self.fitted_layout, self.shares.best if self.shares else None
        if not self.imputes:
            return Data(self.structure, self.accidents(whole, False), None, None, shares)
        part = self.open_layout
        in_whole, in_part = np.zeros((2, len(self.files) + 1), np.int32)  # the last takes the padding
        in_whole[whole.file], in_part[part.file] = np.arange(len(whole.file)), np.arange(len(part.file))
        link = Part(
            in_whole[part.file], np.where(whole.place(self.files.is_open), in_part[whole.file], -1).astype(np.int32)
        )
        return Data(self.structure, self.accidents(whole, False), self.accidents(part, True), link, shares)

    def by_file(self, laid_out: Completed) -> Completed:
        """The guess, with the fitted files as in ``laid_out``."""
        file = self.fitted_layout.file

        def merged(guess: Floats, own: Floats) -> Floats:
            guess[..., file[file >= 0]] = own[..., file >= 0]
            return guess

        return jax.tree.map(merged, self.guess(), laid_out)


def pose(book: Portfolio, settings: MultilevelSettings, warnings: list[str]) -> Problem:
    files = read_files(book, by_claimant=True)
    threshold, types = settings.threshold / files.money, kinds.find_types(files, settings)
    owed = Owed.of(files.paid, files.life, threshold)
    pattern, exact = types.patterns(owed.has_paid)
    if not (exact & ~files.is_open & (pattern > 0)).any():
        raise InputError(
            "No closed file has paid above multilevel.threshold in one of the types. Change those settings."
        )
    terms = default_terms(files) if settings.covariates is None else settings.covariates
    design = Design.learn(files.covariates, [*terms, *settings.interactions], "multilevel.covariates", imputed=True)
    check_ordered(design, settings.ordered)
    warnings += files.warnings() + kinds.check_types(files, pattern, exact) + design.notes(files.covariates)
    values = design.values(files.covariates, warnings)
    models = tuple(
        covariate_model(design, values, n, settings.ordered) if np.isnan(own).any() else None
        for n, own in enumerate(values)
    )

    closed = ~files.is_open
    x = columns(design.slots, values[:, closed]).astype(float)
    pairs, degrees = pairwise_fits(files.coverages, x, owed.log_paid[:, closed], owed.has_paid[:, closed])
    claimants, size = int(np.bincount(files.claim).max()), len(design.names)
    structure = Structure(
        kinds.possible_kinds(files, types, pattern, np.full(size, 2 * settings.coefficient_sd)),
        Family.of(settings, settings.degrees_of_freedom or degrees, len(files.coverages), size, claimants),
        design.slots,
        size_scale(files.paid.sum(axis=0)),
    )
    shares, transitions, tables = None, None, {"tail-dependence": pairs}
    if settings.treatment == "paid-share":
        shares = fit_shares(files, threshold)
        warnings += shares.warnings
    elif settings.treatment == "censored":
        transitions = Transitions(*np.zeros((3, len(files))))
    else:
        covariates = settings.transition_covariates
        transitions, tables["transitions"] = fit_transitions(files, types, threshold, covariates, warnings)
    tables = {name: table for name, table in tables.items() if len(table)}
    return Problem(
        settings, files, types, design, values, models, pattern, exact, owed, structure, shares, transitions, tables
    )
