"""``Multilevel``: fit to a book, then predict its open claims, new ones, and its reserve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.ultimates.files import read_files, require_files
from jaxreserve.model_parts.ultimates.prediction import Prediction, predict_open
from jaxreserve.model_parts.ultimates.simulation import UltimateFit
from jaxreserve.model_parts.unreported.fit import beside_arrivals, unreported_from
from jaxreserve.models.multilevel import summaries
from jaxreserve.models.multilevel.outlook import MultilevelOutlook
from jaxreserve.models.multilevel.posterior import sample_posterior
from jaxreserve.models.multilevel.prediction import emit_open, predict_new
from jaxreserve.models.multilevel.problem import pose
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance

TREATMENTS = ("closed-only", "no-censoring", "imputation", "paid-share")


@dataclass(frozen=True, repr=False)
class MultilevelFit(UltimateFit):
    _outlook: MultilevelOutlook

    def _coefficients(self) -> Coefficients:
        return summaries.coefficients(self._outlook.problem, self._outlook.posterior)

    def _estimates(self) -> dict[str, Any]:
        return {"posterior": self._outlook.posterior, "arrivals": self._arrival_draws}

    def predict_open(self, draws: int = 4000, *, seed: int | None = None) -> Prediction:
        """What each open claim has still to pay, by coverage."""
        return predict_open(self._outlook, emit_open, self._files, self._settings, draws, self._reseeded(seed).seeds)

    def predict(self, claims: pd.DataFrame | Portfolio, draws: int = 4000, *, seed: int | None = None) -> Prediction:
        """The whole cost of claims, from their covariates alone.

        ``claims`` is a book, or has a row per claimant, with ``claim_id`` where some share an accident. A covariate
        may be empty. ``report_delay`` is in days, and is imputed if it is not given.
        """
        limit: Any = np.inf
        if isinstance(claims, Portfolio):
            files, limit = read_files(claims, by_claimant=True), claims.tables.claims["limit"].to_numpy()
            claims = files.covariates.assign(claim_id=claims.tables.claims["claim_id"].to_numpy()[files.claim])
        elif not isinstance(claims, pd.DataFrame) or not len(claims):
            raise InputError("Give a book, or a DataFrame with a row for each claimant.")
        elif "report_delay" not in self.book.tables.covariates:
            days = pd.to_numeric(claims.get("report_delay", np.nan), errors="coerce")
            claims = claims.assign(report_delay=np.log1p(np.maximum(days, 0.0)))
        return predict_new(self._outlook, claims, draws, self._reseeded(seed).seeds, limit)

    def type_counts(self, by: Sequence[str] = (), book: Portfolio | None = None, fewest: int = 10) -> pd.DataFrame:
        """Files of each type, observed and predicted, for each combination of ``by`` with at least ``fewest``.

        ``book`` is by default the fitted one. Of another, only files with every covariate are counted.
        """
        problem, posterior, by = (
            self._outlook.problem,
            self._outlook.posterior,
            [by] if isinstance(by, str) else list(by),
        )
        files, values = problem.files, problem.values if posterior.files.values is None else posterior.files.values
        if book is not None:
            files = read_files(book, by_claimant=True, like=files)
            values = problem.design.values(files.covariates, [])
            complete = np.isnan(values).sum(axis=0) == 0
            files, values = files.subset(complete), values[:, complete]
        return summaries.type_counts(problem, posterior, files, values, by, fewest)


class Multilevel(Model):
    """Côté, Genest and Stephens (2022), sampled by Metropolis-within-Gibbs.

    Keywords are the settings of a configuration's ``[multilevel]`` section. ``treatment="imputation"`` gives the
    paper's own model.
    """

    name = "multilevel"
    Settings = MultilevelSettings
    settings: MultilevelSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        require_files(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> MultilevelFit:
        require_files(book)
        fitting = Fitting(self.name, book, self.settings, seed, progress)
        problem = pose(book, self.settings, fitting.warnings)
        posterior, unreported = beside_arrivals(fitting, lambda: sample_posterior(problem, fitting))
        values = problem.values if posterior.files.values is None else posterior.files.values
        tables = {
            "coefficients": summaries.coefficients(problem, posterior).table(),
            "types": summaries.type_counts(problem, posterior, problem.files, values, [], 1),
        }
        outlook = MultilevelOutlook(problem, posterior)
        provenance = fitting.provenance(tables | problem.tables)
        return MultilevelFit(book, provenance, problem.files, self.settings, outlook, unreported)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> MultilevelFit:
        outlook = MultilevelOutlook(pose(book, self.settings, []), estimates["posterior"])
        unreported = unreported_from(book, estimates["arrivals"])
        return MultilevelFit(book, provenance, outlook.problem.files, self.settings, outlook, unreported)

    def compare(
        self, book: Portfolio, treatments: Sequence[str] = TREATMENTS, seed: int = 0, draws: int = 1000
    ) -> pd.DataFrame:
        """Section 5, with a row for each treatment of open files and each of two figures.

        ``cost`` is that of the book's claims from their covariates alone, and ``reserve`` is the total reserve.
        """
        rows = {}
        for treatment in treatments:
            fit = Multilevel(**self.settings.model_dump() | {"treatment": treatment}).fit(book, seed)
            figures = {
                "cost": fit.predict(book, draws).summary().iloc[-1],
                "reserve": fit.simulate(draws).summary().loc["total"],
            }
            for name, row in figures.items():
                rows[name, treatment] = dict(row) | {"converged": fit.diagnostics["converged"]}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["figure", "treatment"])
        return table.sort_index(level="figure", sort_remaining=False, kind="stable")
