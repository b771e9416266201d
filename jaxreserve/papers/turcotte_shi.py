"""The exhibits of Turcotte and Shi, from a fit of ``copula``."""

import itertools
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats

from jaxreserve.arrays import Bools
from jaxreserve.errors import InputError
from jaxreserve.model_parts.ultimates.files import Files, read_files
from jaxreserve.models.activation.patterns import pattern_names
from jaxreserve.models.copula.model import CopulaFit
from jaxreserve.models.copula.summaries import TIME
from jaxreserve.papers import description, plots, run_off
from jaxreserve.papers.study import Entry, Shown, Study, claim_ids
from jaxreserve.report.model_plots import transforms

_SIMULATION_STUDY = (
    "It measures the estimator on simulated claims whose true parameters are known, which a book's are not. "
    "The manual's page of benchmarks repeats that study, and Tables 8 and 9 have this fit's standard errors."
)
_AS_THEY_STAND = "As in the paper, open claims count as they stand, and a triggered coverage that has not paid as 0."


class TurcotteShi:
    """Makes the paper's exhibits."""

    paper = "Turcotte and Shi"

    def __init__(self, study: Study[CopulaFit]) -> None:
        self._study = study

    def entries(self) -> list[Entry]:
        """List the exhibits in the paper's order."""
        without_time = partial(self._without, "time_dependence", "amounts independent of the time")
        without_coverages = partial(self._without, "coverage_dependence", "coverages independent given the time")
        return [
            Entry("Table 1", "Claims by their coverages", self._combinations),
            Entry("Table 2", "Settlement times and amounts", self._statistics),
            Entry("Table 3", "Rank correlations", self._rank_correlations),
            Entry("Table 4", "The covariates", lambda: Shown(description.covariate_levels(self._study.book))),
            Entry("Table 5", "The estimator's bias with 500 claims", _SIMULATION_STUDY),
            Entry("Table 6", "The estimator's bias with 1,000 claims", _SIMULATION_STUDY),
            Entry("Figure 1", "Calibration of the settlement time", partial(self._calibration, of_time=True)),
            Entry("Figure 2", "Calibration of the amounts", partial(self._calibration, of_time=False)),
            Entry("Figure 3", "The reserve with and without dependence on the settlement time", without_time),
            Entry("Figure 4", "The reserve with and without dependence between coverages", without_coverages),
            Entry("Table 7", "What the open claims have paid since", self._development),
            Entry("Table 8", "The margins' parameters", partial(self._parameters, of_copula=False)),
            Entry("Table 9", "The copula's correlations", partial(self._parameters, of_copula=True)),
            Entry("Figure 5", "The reserve of reported claims", self._distributions),
            Entry("Section 5", "That reserve in figures", self._reserve),
        ]

    @cached_property
    def _files(self) -> Files:
        return read_files(self._study.book)

    @cached_property
    def _triggered(self) -> Bools:
        return description.active_coverages(self._files)

    @cached_property
    def _outcomes(self) -> list[tuple[str, pd.Series]]:
        """The days that each claim has run, and what it has paid under each coverage, by claim where it has those."""
        files = self._files
        days = np.minimum(files.close, files.book.observed_until) - files.report
        amounts = zip(files.coverages, files.paid * files.money, self._triggered, strict=True)
        return [(TIME, pd.Series(days)), *((name, pd.Series(paid)[triggered]) for name, paid, triggered in amounts)]

    def _combinations(self) -> Shown:
        masks, counts = np.unique(self._triggered, axis=1, return_counts=True)
        names = pattern_names(self._files.coverages, masks)
        table = pd.DataFrame({"coverages": names, "claims": counts, "share": counts / counts.sum()})
        note = "A coverage counts from its first row, even one with no amount."
        return Shown(table.sort_values("claims", ascending=False, kind="stable", ignore_index=True), note)

    def _statistics(self) -> Shown:
        headings = ["claims", "mean", "sd", "smallest", "q25", "q50", "q75", "largest"]
        rows = [[name, *values.describe()] for name, values in self._outcomes]
        table = pd.DataFrame(rows, columns=["variable", *headings]).astype({"claims": int})
        return Shown(table, f"Time is in days. {_AS_THEY_STAND}")

    def _rank_correlations(self) -> Shown:
        rows = []
        for (first, of_first), (second, of_second) in itertools.combinations(self._outcomes, 2):
            x, y = of_first.align(of_second, join="inner")
            if x.nunique() > 1 and y.nunique() > 1:
                ranks = {"kendall_tau": stats.kendalltau(x, y).statistic, "spearman_rho": stats.spearmanr(x, y)[0]}
                rows.append({"first": first, "second": second, "claims": len(x)} | ranks)
        return Shown(pd.DataFrame(rows), f"Each pair is over the claims that have both. {_AS_THEY_STAND}")

    @cached_property
    def _transforms(self) -> pd.DataFrame:
        study = self._study
        return study.fit.pit(None if study.window is None else study.later, study.draws)

    def _calibration(self, of_time: bool) -> Shown:
        table = self._transforms
        note = "A good fit has a flat histogram, and normal scores on the line. "
        if self._study.window is None:
            note += "Without a later view, these are the closed claims that were fitted."
        else:
            note += "Each open claim that has since closed is ranked among the draws in which it closes by then."
        return Shown(table[(table["margin"] == TIME) == of_time].reset_index(drop=True), note, transforms)

    @cached_property
    def _run_off(self) -> run_off.RunOff:
        return run_off.of_reported(self._study.reserve, self._study.window)

    def _without(self, setting: str, label: str) -> Shown:
        """Set the reserve beside that of a fit with one kind of dependence switched off."""
        study = self._study
        if not study.fit.provenance.settings[setting]:
            raise InputError(f"The fit has none of that dependence. Set {setting} = true.")
        if setting == "coverage_dependence" and not (self._triggered.sum(axis=0) > 1).any():
            raise InputError("No claim has more than one coverage.")
        other = study.further_fit(label, study.model(**{setting: False, "ibnr": False}))
        models = {"as fitted": self._run_off, label: run_off.of_reported(study.simulate(other), study.window)}
        totals = {name: parts.draws[[run_off.ALL_COVERAGES]] for name, parts in models.items()}
        note = (
            f"The paper simulates books of each sign of dependence. This is one book, fitted again with {setting} off."
        )
        return Shown(run_off.stacked(totals, self._run_off.observed), note, partial(plots.distributions, quantiles={}))

    def _development(self) -> Shown:
        study = self._study
        later = study.later
        assert study.window is not None
        ids = claim_ids(study.book)
        has_closed = ids.isin(claim_ids(later)[~later.is_open]).to_numpy()
        is_open = study.book.is_open
        open_claims = dict(zip(self._files.coverages, self._triggered & is_open, strict=True))
        open_claims[run_off.ALL_COVERAGES] = is_open
        paid = study.window.paid()
        parts = self._run_off.draws.columns
        totals = run_off.totals_by_coverage(paid[paid["claim_id"].isin(ids[is_open])], parts)
        rows = [
            {
                "coverage": name,
                "open_claims": open_claims[name].sum(),
                "share_settled_since": pd.Series(has_closed)[open_claims[name]].mean(),
                "paid_since": totals[name],
            }
            for name in parts
        ]
        return Shown(pd.DataFrame(rows), f"From {study.book.valuation_date} to {later.valuation_date}.")

    def _parameters(self, of_copula: bool) -> Shown:
        table = self._study.fit.tables["coefficients"]
        table = table[(table["part"] == "correlation") == of_copula].reset_index(drop=True)
        if of_copula:
            return Shown(table.drop(columns="part").rename(columns={"outcome": "first", "term": "second"}))
        return Shown(table, "An effect is per unit, and an intercept is at the numbers' means and commonest levels.")

    def _distributions(self) -> Shown:
        table = run_off.stacked({"copula": self._run_off.draws}, self._run_off.observed)
        quantiles = {"Median": 0.5, "95%": 0.95, "99%": 0.99}
        note = "" if self._study.window is None else run_off.OBSERVED_SO_FAR
        return Shown(table, note, partial(plots.distributions, quantiles=quantiles))

    def _reserve(self) -> Shown:
        table = self._run_off.summary("coverage", {"q50": 0.5, "q95": 0.95, "q99": 0.99})
        return Shown(table, "" if self._study.window is None else f"{run_off.OBSERVED_SO_FAR} {run_off.LIKE_FOR_LIKE}")
