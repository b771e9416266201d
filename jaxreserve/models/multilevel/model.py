"""``Multilevel``: fit to a book, then predict its open claims, new ones, and its reserve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.book_keys import seeds_for
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.ultimates.files import read_files, require_files
from jaxreserve.model_parts.ultimates.fit import UltimateFit
from jaxreserve.model_parts.ultimates.prediction import Prediction, predict_open
from jaxreserve.model_parts.ultimates.prices import effects_of, estimate_history
from jaxreserve.model_parts.unreported.fit import beside_arrivals, tables_with_reporting, unreported_from
from jaxreserve.models.multilevel import summaries
from jaxreserve.models.multilevel.means import fitted_means
from jaxreserve.models.multilevel.outlook import MultilevelOutlook
from jaxreserve.models.multilevel.posterior import sample_posterior
from jaxreserve.models.multilevel.prediction import emit_open, predict_new
from jaxreserve.models.multilevel.problem import pose
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.provenance import Provenance

TREATMENTS = ("closed-only", "no-censoring", "imputation", "paid-share")  # those that are compared by default


@dataclass(frozen=True, repr=False)
class MultilevelFit(UltimateFit):
    """The posterior of the multilevel model, given one book.

    Its ``tables`` hold ``"coefficients"``, ``"types"`` and ``"fitted-means"``, and where they apply
    ``"closing-hazard"``, ``"tail-dependence"`` and ``"transitions"``.
    """

    _outlook: MultilevelOutlook

    def _coefficients(self) -> Coefficients:
        return summaries.coefficients(self._outlook.problem, self._outlook.posterior)

    def _estimates(self) -> dict[str, object]:
        return {"posterior": self._outlook.posterior, "history": self._files.history, "arrivals": self._arrival_draws}

    def predict_open(self, draws: int = 4000, *, seed: int | None = None) -> Prediction:
        """Predict what each open claim has still to pay.

        Args:
            draws: The number of draws, each with its own parameters.
            seed: The seed of the draws. By default it is the fit's.

        Returns:
            The distribution of each open claim's future payments by coverage, and of their sum.
        """
        seeds = self._reseeded(seed).seeds
        return predict_open(self._outlook, emit_open, self._files, self._settings, draws, seeds)

    def predict(self, claims: pd.DataFrame | Portfolio, draws: int = 4000, *, seed: int | None = None) -> Prediction:
        """Predict the whole cost of claims from their covariates alone, as in Table 5 of the paper.

        Args:
            claims: A book, or a row for each claimant, with ``claim_id`` where some share an accident. A covariate
                may be empty. ``report_delay`` is in days, and is imputed if it is not given.
            draws: The number of draws, each with its own parameters.
            seed: The seed of the draws. By default it is the fit's.

        Returns:
            The distribution of each claim's cost by coverage, and of their sum.

        Raises:
            InputError: There are no claims, or they lack a column that the fit needs.
        """
        if isinstance(claims, Portfolio):
            files = read_files(claims, by_claimant=True)
            table = claims.tables.claims
            claimants = files.covariates.assign(claim_id=table["claim_id"].to_numpy()[files.claim])
            return predict_new(self._outlook, claimants, draws, self._reseeded(seed).seeds, table["limit"].to_numpy())
        if not isinstance(claims, pd.DataFrame) or not len(claims):
            raise InputError("Give a book, or a DataFrame with a row for each claimant.")
        if "report_delay" not in self.book.tables.covariates:
            days = pd.to_numeric(claims.get("report_delay", np.nan), errors="coerce")
            claims = claims.assign(report_delay=np.log1p(np.maximum(days, 0.0)))
        return predict_new(self._outlook, claims, draws, self._reseeded(seed).seeds)

    def type_counts(self, by: Sequence[str] = (), book: Portfolio | None = None, fewest: int = 10) -> pd.DataFrame:
        """Count the files of each type, observed and predicted, as in Table 4 of the paper.

        Args:
            by: The covariates by whose combinations the files are grouped.
            book: By default the fitted one. Of another, only files with every covariate are counted.
            fewest: A group with fewer files than this is left out.

        Returns:
            A row for each group and type, with ``observed``, ``of_which_open``, ``predicted``, and the 95% interval
            of the expected count in ``q025`` and ``q975``.

        Raises:
            InputError: ``by`` names something that is not a covariate.
        """
        problem = self._outlook.problem
        posterior = self._outlook.posterior
        names = [by] if isinstance(by, str) else list(by)
        if book is None:
            files = problem.files
            values = posterior.completed_values(problem)
        else:
            files = read_files(book, by_claimant=True, like=problem.files)
            values = problem.design.values(files.covariates, [])
            complete = np.isnan(values).sum(axis=0) == 0
            files = files.subset(complete)
            values = values[:, complete]
        return summaries.type_counts(problem, posterior, files, values, names, fewest)


class Multilevel(Model):
    """The Bayesian multilevel model of Côté, Genest and Stephens (2022), sampled by Metropolis-within-Gibbs.

    Its unit is a file, which is one claimant on one accident. The set of coverages that pay is multinomial, and
    whether there are expenses is logistic. Each log amount is skew-normal, and a t copula joins the amounts within a
    file and between the files of an accident. Missing covariates and the ends of open files are imputed. By default a
    file's life, from a piecewise-constant closing hazard, is a covariate of its type and its amounts.

    Args:
        **settings: Those of a configuration's ``[multilevel]`` section, which ``MultilevelSettings`` lists.
            ``treatment="imputation"`` gives the model of the paper itself.

    Raises:
        InputError: A setting is unknown, or out of its range.
    """

    name = "multilevel"
    Settings = MultilevelSettings
    settings: MultilevelSettings
    simulates_claims = True

    def require(self, book: Portfolio) -> None:
        """Check that a book has what a model of ultimates needs.

        Raises:
            InputError: It does not, and the message says what is lacking.
        """
        require_files(book)

    def fit(self, book: Portfolio, seed: int = 0, *, progress: bool = False) -> MultilevelFit:
        """Sample the posterior of types and amounts, and beside it that of occurrence and reporting.

        Args:
            book: The claims, as they are known at the valuation date.
            seed: The seed of the chains, and by default of what the fit simulates.
            progress: Whether to show the chains' progress.

        Returns:
            The fit, with its diagnostics, warnings and tables.

        Raises:
            InputError: The book does not suit the model, or a setting does not suit the book.
        """
        require_files(book)
        fitting = Fitting(self.name, book, self.settings, seeds_for(book, seed), progress)
        history = estimate_history(fitting)
        problem = pose(book, self.settings, fitting.warnings, history)
        posterior, unreported = beside_arrivals(fitting, lambda: sample_posterior(problem, fitting))
        values = posterior.completed_values(problem)
        tables = {
            "coefficients": summaries.coefficients(problem, posterior).table(),
            "types": summaries.type_counts(problem, posterior, problem.files, values, by=[], fewest=1),
        }
        tables |= fitted_means(problem, posterior, fitting.warnings)
        if posterior.hazard is not None:
            tables["closing-hazard"] = posterior.hazard.baseline.table(problem.files.life.max())
        tables |= problem.tables | tables_with_reporting(book, unreported, effects_of(history))
        outlook = MultilevelOutlook(problem, posterior)
        provenance = fitting.provenance(tables)
        return MultilevelFit(book, provenance, problem.files, self.settings, outlook, unreported)

    def restore(self, book: Portfolio, provenance: Provenance, estimates: dict[str, Any]) -> MultilevelFit:
        """Make a stored fit again, without sampling.

        Args:
            book: The book that was fitted.
            provenance: The fit's seed, diagnostics, warnings and tables.
            estimates: Its stored draws.

        Returns:
            A fit that simulates what the stored one did.
        """
        problem = pose(book, self.settings, [], estimates.get("history"))
        outlook = MultilevelOutlook(problem, estimates["posterior"])
        unreported = unreported_from(book, estimates["arrivals"])
        return MultilevelFit(book, provenance, problem.files, self.settings, outlook, unreported)

    def compare(
        self, book: Portfolio, treatments: Sequence[str] = TREATMENTS, seed: int = 0, draws: int = 1000
    ) -> pd.DataFrame:
        """Fit a book under several treatments of its open files, as in section 5 of the paper.

        Args:
            book: The claims.
            treatments: Values of the setting ``treatment``. The other settings are this model's.
            seed: The seed of every fit.
            draws: The number of draws behind each figure.

        Returns:
            A row for each of two figures and each treatment. ``cost`` is that of the book's claims from their
            covariates alone, and ``reserve`` is the total reserve.
        """
        rows = {}
        for treatment in treatments:
            settings = self.settings.model_dump() | {"treatment": treatment}
            fit = Multilevel(**settings).fit(book, seed)
            figures = {
                "cost": fit.predict(book, draws).summary().iloc[-1],
                "reserve": fit.simulate(draws).summary().loc["total"],
            }
            for name, row in figures.items():
                rows[name, treatment] = dict(row) | {"converged": fit.diagnostics["converged"]}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["figure", "treatment"])
        return table.sort_index(level="figure", sort_remaining=False, kind="stable")
