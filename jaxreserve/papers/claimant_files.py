"""The descriptions of claimants' files in Côté, Genest and Stephens (2022), sections 2 and 4.2. They need no fit."""

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.model_parts.ultimates.files import DUST, read_files
from jaxreserve.models.multilevel.file_types import find_types
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.models.multilevel.transitions import fit_transitions
from jaxreserve.papers import description, plots
from jaxreserve.papers.study import Shown
from jaxreserve.portfolio.portfolio import Portfolio

NO_TYPE = "(of no type)"
QUARTERS = 20  # since occurrence, for which open files are followed
_DENSITY_POINTS = 200
_MOST_SPLITS = 4  # levels of the covariate by which Figure 4 is split


def density(values: Floats) -> pd.DataFrame:
    """Estimate a density by a normal kernel, as its height ``density`` at each of a grid of ``value``."""
    kernel = stats.gaussian_kde(values)
    margin = 3 * kernel.factor * values.std()
    grid = np.linspace(values.min() - margin, values.max() + margin, _DENSITY_POINTS)
    return pd.DataFrame({"value": grid, "density": kernel(grid)})


def _shares(rows: pd.DataFrame, groups: list[str], outcome: str) -> pd.DataFrame:
    """Count the ``files`` of each group with each outcome, and give their ``share`` of the group."""
    table = rows.groupby([*groups, outcome], observed=True).size().reset_index(name="files")
    table["share"] = table["files"] / table.groupby(groups, observed=True)["files"].transform("sum")
    return table


class ClaimantFiles:
    """A book's files, each with its type, at the amounts that were paid.

    Args:
        book: The claims.
        settings: The model's, which say what the types are and what counts as unpaid.
    """

    def __init__(self, book: Portfolio, settings: MultilevelSettings) -> None:
        self._files = read_files(book, by_claimant=True)
        self._types = find_types(self._files, settings)
        self._settings = settings
        self._paid = self._files.paid * self._files.money
        self._pays = self._paid > settings.threshold
        self._status = np.where(self._files.is_open, "open", "closed")
        self._occurrence = book.tables.claims["occurrence"].to_numpy()[self._files.claim]
        self._type = self._type_of(self._paid)

    def _type_of(self, paid: Floats) -> pd.Series:
        """Name the type of each file that has paid these amounts, as categories in the model's order."""
        types = self._types
        pattern, is_exact = types.patterns(paid > max(self._settings.threshold, DUST * self._files.money))
        code = np.where(is_exact, pattern // types.patterns_per_type, len(types.names))
        return pd.Series(pd.Categorical.from_codes(code, [*types.names, NO_TYPE]))

    def _few_types(self, types: pd.Series) -> pd.Series:
        """Pool the rarest types, so that each of the rest can have a colour."""
        labels = description.pooled(types, len(plots.COLOURS))
        return labels.astype(pd.CategoricalDtype([*types.cat.categories, description.OTHERS]))

    def types(self) -> Shown:
        """Make Table 1."""
        counts = self._type.value_counts(sort=False)
        counts = counts[(counts.index != NO_TYPE) | (counts > 0)]
        table = pd.DataFrame({"type": counts.index.astype("str"), "files": counts.to_numpy()})
        note = (
            f"A type is the coverages that have paid over {self._settings.threshold:g}. Open files count as they stand."
        )
        if self._types.expenses is not None:
            note += f" Expenses, which {self._pays[self._types.expenses].mean():.1%} of files have, are no part of it."
        return Shown(table.assign(share=table["files"] / len(self._files)), note)

    def by_year(self) -> Shown:
        """Make Figure 1."""
        years = self._files.book.calendar.year(self._occurrence)
        rows = pd.DataFrame({"status": self._status, "accident_year": years})
        table = rows.groupby(["status", "accident_year"]).size().reset_index(name="files")
        return Shown(table, draw=partial(plots.stacks, x="accident_year", value="files", series="status"))

    def types_by_status(self) -> Shown:
        """Make the left half of Figure 2."""
        table = _shares(pd.DataFrame({"status": self._status, "type": self._few_types(self._type)}), ["status"], "type")
        draw = partial(plots.bars, label="type", value="share", series="status")
        return Shown(table, "Open files count as they stand.", draw)

    def amounts_by_status(self) -> Shown:
        """Make the right half of Figure 2, for the coverage that pays most often."""
        coverage = self._pays.sum(axis=1).argmax()
        tables = []
        for status in ("closed", "open"):
            amounts = self._paid[coverage, self._pays[coverage] & (self._status == status)]
            if len(np.unique(amounts)) > 1:
                tables.append(density(np.log(amounts)).rename(columns={"value": "log_amount"}).assign(status=status))
        if not tables:
            raise InputError("Too few files have paid.")
        note = f"What files have paid so far under {self._files.coverages[coverage]}, which pays most often."
        draw = partial(plots.curves, x="log_amount", y="density", series="status")
        return Shown(pd.concat(tables, ignore_index=True), note, draw)

    def log_amounts(self) -> Shown:
        """Make Table 2."""
        rows = []
        for name, paid, pays in zip(self._files.coverages, self._paid, self._pays, strict=True):
            logs = pd.Series(np.log(paid[pays]))
            order_statistics = {"smallest": logs.min(), "q50": logs.median(), "largest": logs.max()}
            rows.append(
                {"coverage": name, "files": len(logs), **order_statistics, "mean": logs.mean(), "sd": logs.std()}
            )
        return Shown(pd.DataFrame(rows), "Natural logarithms of the amounts paid so far, of open and closed files.")

    @cached_property
    def _quarter_ends(self) -> pd.DataFrame:
        """A row for each closed file and each quarter since its occurrence at whose end it was open."""
        files = self._files
        if not files.has_histories:
            raise InputError("A claim list has no dates of payments.")
        ledger = files.ledger
        final = self._few_types(self._type)
        tables = []
        for quarter in range(1, QUARTERS + 1):
            end = self._occurrence + quarter * files.book.calendar.days_per_year / 4
            known = ledger.where(ledger.time <= end[ledger.file])
            paid = np.zeros(self._paid.shape)
            np.add.at(paid, (known.coverage, known.file), known.amount * files.money)
            was_open = ~files.is_open & (files.report <= end) & (end < files.close)
            types = {"type_while_open": self._type_of(paid), "final_type": final}
            tables.append(pd.DataFrame({"file": np.arange(len(files)), "quarter": quarter} | types)[was_open])
        table = pd.concat(tables, ignore_index=True)
        if table.empty:
            raise InputError("No closed file was open for as long as a quarter.")
        return table

    def final_types_by_quarter(self) -> Shown:
        """Make Figure 4, for the paying type that open files have most often."""
        rows = self._quarter_ends
        paying = rows["type_while_open"].value_counts().drop([self._types.names[0], NO_TYPE])
        if not paying.any():
            raise InputError("No closed file had paid while it was open.")
        rows = rows[rows["type_while_open"] == paying.idxmax()].assign(group="all files")
        covariates = self._files.covariates
        split = next((name for name in self._settings.transition_covariates if name in covariates), None)
        if split is not None:
            levels = description.pooled(covariates[split], _MOST_SPLITS)
            rows["group"] = (f"{split}: " + levels).to_numpy()[rows["file"]]
        table = _shares(rows, ["group", "quarter"], "final_type").sort_values("final_type", kind="stable")
        note = f"Closed files that were open, and of the type {paying.idxmax()}, so many quarters after the accident."
        draw = partial(plots.stacks, x="quarter", value="share", series="final_type", panel="group")
        return Shown(table.reset_index(drop=True), note, draw)

    def transitions(self) -> Shown:
        """Make Figure 5, from the changes of type that closed files have shown."""
        rows = self._quarter_ends
        rows = rows.assign(type_while_open=self._few_types(rows["type_while_open"]))
        note = (
            "The paper draws the possible moves as arrows. These are their observed shares: a row is a file's type at "
            "the end of a quarter in which it was open, and a colour is its final type."
        )
        draw = partial(plots.bars, label="type_while_open", value="share", series="final_type")
        return Shown(_shares(rows, ["type_while_open"], "final_type"), note, draw)

    def fixed_chances(self) -> Shown:
        """Fit equation (3), and the like chances of section 4.2, whether or not the model's treatment uses them."""
        files = self._files
        threshold = self._settings.threshold / files.money
        _, table = fit_transitions(files, self._types, threshold, self._settings, [])
        if table.empty:
            raise InputError("The book has too few histories of closed files.")
        return Shown(table, "The coefficients of logistic regressions on closed files, as they stood while open.")
