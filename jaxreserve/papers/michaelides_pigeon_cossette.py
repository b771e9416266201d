"""The exhibits of Michaelides, Pigeon and Cossette (2022), from a fit of ``activation``."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError
from jaxreserve.fitting.model import Model
from jaxreserve.model_parts.ultimates.files import read_files
from jaxreserve.models.activation.model import Activation, ActivationFit
from jaxreserve.models.antonio_plat.model import AntonioPlat
from jaxreserve.models.baselines.odp import OverdispersedPoisson
from jaxreserve.papers import description, plots, run_off
from jaxreserve.papers.study import DIAGRAM, Entry, Shown, Study, with_claims
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.reserve.reducers import UNREPORTED

VAR_LEVEL = 0.95
_VAR = {"95% value at risk": VAR_LEVEL}
_OTHER_MODELS = ("odp", "independence", "antonio-plat")
_HISTOGRAM_BINS = 40
_HISTOGRAM_END = 0.95  # the quantile beyond which amounts are left off
_RUNNING_POINTS = 50  # numbers of draws at which the value at risk is shown
_COVERAGE_WEIGHTS = ["share_of_claims", "share_of_cost"]
_LESS_UNREPORTED = (
    "A triangle's reserve includes unreported claims. The paper takes off what they went on to pay; here this fit's "
    "mean for them is taken off odp's draws, where the fit has one."
)


def under_coverage(book: Portfolio, coverage: str) -> Portfolio:
    """Keep the claims that have activated a coverage, with only their payments under it."""
    files = read_files(book.nominal)
    active = with_claims(book.nominal, description.active_coverages(files)[files.coverages.index(coverage)])
    payments = active.ledger.payments
    payments = payments[payments["coverage"] == coverage].reset_index(drop=True)
    # Case estimates are of whole claims, and say nothing of one coverage.
    ledger = replace(active.ledger, payments=payments, incurred=active.ledger.incurred.iloc[:0])
    alone = replace(active, ledger=ledger)
    return alone if book.inflation is None else alone._restated(book.inflation)


class MichaelidesPigeonCossette:
    """Makes the paper's exhibits."""

    paper = "Michaelides, Pigeon and Cossette (2022)"

    def __init__(self, study: Study[ActivationFit]) -> None:
        self._study = study
        self._draws_by_model: dict[str, pd.DataFrame] = {}

    def entries(self) -> list[Entry]:
        """List the exhibits in the paper's order."""
        study = self._study
        independence_tests = partial(self._described, "independence-tests")
        families = "No severity had enough amounts to compare distributions."
        return [
            Entry("Figure 1", "A claim's development", DIAGRAM),
            Entry("Figure 2", "The possible patterns of two coverages", DIAGRAM),
            Entry("Figure 3", "The model", DIAGRAM),
            Entry("Table 1", "The risk factors", lambda: Shown(description.covariate_list(study.book))),
            Entry("Table 2", "The weight of each coverage", self._weights),
            Entry("Table 3", "What claims have paid under each coverage", self._amounts),
            Entry("Table 4", "Delays from the report to a coverage's activation", self._activation_delays),
            Entry("Figure 4", "Delays from a coverage's activation to its first payment", self._payment_delays),
            Entry("Figure 5", "The open claims at each stage", self._stages),
            Entry("Table 5", "The chance that an active coverage pays", self._payment_chances),
            Entry("Figure 6", "What claims have paid, as histograms", self._histograms),
            Entry("Figure 7", "The reserve of reported claims", partial(self._distributions, in_total=True)),
            Entry("Figure 8", "That reserve by coverage", partial(self._distributions, in_total=False)),
            Entry("Table 6", "That reserve in figures", self._reserve),
            Entry("Table 7", "Against the over-dispersed Poisson model", partial(self._comparison, ["odp"])),
            Entry("Section 3.3.2", "Tests of independent activation", lambda: Shown(independence_tests())),
            Entry("Table 8", "Against independent activation", partial(self._comparison, ["independence"])),
            Entry("Figure 9", "Against the model of Antonio and Plat", self._against_antonio_plat),
            Entry("Table 9", "All four models", partial(self._comparison, _OTHER_MODELS)),
            Entry("Figure 10", "An example with two coverages", DIAGRAM),
            Entry("Figure 11", "A claim at three valuation dates", DIAGRAM),
            Entry("Figure 12", "The levels of the risk factors", self._risk_factors),
            Entry("Table 10", "The patterns of the first period", lambda: Shown(study.fit.tables["patterns"])),
            Entry("Table 11", "Claims by their years of report and of closing", self._closing_years),
            Entry("Table 12", "The regression of patterns", self._pattern_coefficients),
            Entry("Table 13", "The choice of severities", lambda: Shown(study.table("families", families))),
            Entry("Figure 13", "The value at risk by the number of draws", self._stability),
        ]

    @cached_property
    def _description(self) -> dict[str, pd.DataFrame]:
        """The model's descriptive tables, of amounts as they were paid."""
        stabilisation = int(self._study.fit.tables["periods"]["stabilisation"].iloc[0])
        model = self._study.model(stabilisation=stabilisation)
        assert isinstance(model, Activation)
        return model.describe(self._study.book)

    def _described(self, name: str) -> pd.DataFrame:
        if name not in self._description:
            raise InputError("It needs claims with several coverages.")
        return self._description[name]

    @property
    def _period(self) -> str:
        period, stabilisation = self._described("periods").iloc[0][["period", "stabilisation"]]
        return f"A period is one {period}, and j* is {stabilisation}."

    def _weights(self) -> Shown:
        return Shown(self._described("coverages")[["coverage", *_COVERAGE_WEIGHTS]])

    def _amounts(self) -> Shown:
        table = self._described("coverages").drop(columns=_COVERAGE_WEIGHTS)
        return Shown(table, "Totals to date, of the claims that have paid under the coverage.")

    def _activation_delays(self) -> Shown:
        table = self._described("activation-delays").melt("coverage", var_name="delay", value_name="share")
        return Shown(table.sort_values("coverage", kind="stable", ignore_index=True), self._period)

    def _payment_delays(self) -> Shown:
        table = self._described("payment-delays").melt("coverage", var_name="delay", value_name="share")
        return Shown(table, self._period, partial(plots.bars, label="delay", value="share", series="coverage"))

    def _stages(self) -> Shown:
        note = f"The paper draws one claim of each kind, and this counts them. {self._period}"
        return Shown(self._described("open-claims"), note, partial(plots.bars, label="kind", value="claims"))

    def _payment_chances(self) -> Shown:
        table = self._described("payment-chances")
        names = {"of_all": "share_of_all_claims", "if_open": "share_of_open_claims"}
        note = (
            "These are the observed shares, where the paper averages its fitted chances. Those are of all "
            "claims, and this model's are of those still open. The last period includes all later ones."
        )
        return Shown(table.rename(columns=names), note)

    def _histograms(self) -> Shown:
        files = read_files(self._study.book)
        tables = []
        for name, paid in zip(files.coverages, files.paid * files.money, strict=True):
            amounts = paid[paid > 0]
            if len(amounts):
                counts, edges = np.histogram(amounts, _HISTOGRAM_BINS, (0, np.quantile(amounts, _HISTOGRAM_END)))
                tables.append(pd.DataFrame({"coverage": name, "from": edges[:-1], "to": edges[1:], "claims": counts}))
        note = f"The largest {1 - _HISTOGRAM_END:.0%} of each coverage's amounts are left off."
        return Shown(pd.concat(tables, ignore_index=True), note, plots.histograms)

    @cached_property
    def _run_off(self) -> run_off.RunOff:
        return run_off.of_reported(self._study.reserve, self._study.window)

    @property
    def _observed_note(self) -> str:
        return "" if self._study.window is None else run_off.OBSERVED_SO_FAR

    def _distributions(self, in_total: bool) -> Shown:
        draws = self._run_off.draws
        draws = draws.loc[:, (draws.columns == run_off.ALL_COVERAGES) == in_total]
        if draws.columns.empty:
            raise InputError("The book has one coverage.")
        table = run_off.stacked({self._study.fit.provenance.model: draws}, self._run_off.observed)
        return Shown(table, self._observed_note, partial(plots.distributions, quantiles=_VAR))

    def _reserve(self) -> Shown:
        table = self._run_off.summary("coverage", {"q95": VAR_LEVEL})
        return Shown(table, self._observed_note and f"{self._observed_note} {run_off.LIKE_FOR_LIKE}")

    def _chain_ladder(self) -> pd.DataFrame:
        """Bootstrap each coverage's triangle and, as the paper does, the whole book's apart from those."""
        study = self._study
        whole = study.further_fit("odp", OverdispersedPoisson()).simulate(study.draws)
        draws = run_off.by_coverage(whole.cube, coverages=())
        if len(study.reserve.coverages) > 1:
            split = study.further_fit("odp by coverage", OverdispersedPoisson(by_coverage=True)).simulate(study.draws)
            draws = run_off.by_coverage(split.cube, split.coverages).assign(**draws)
        unreported = run_off.by_coverage(study.reserve.cube[:, UNREPORTED:], study.reserve.coverages)
        return draws - unreported.mean()

    def _reported(self, label: str, model: Model, book: Portfolio | None = None) -> pd.DataFrame:
        """Fit another model of single claims, and draw its reserve of reported claims by coverage."""
        reserve = self._study.further_fit(label, model, book).simulate(self._study.draws)
        return run_off.of_reported(reserve, window=None).draws

    def _antonio_plat(self) -> pd.DataFrame:
        """That model knows no coverages. Fit it to the one with the largest reserve, and to the whole book."""
        total = run_off.ALL_COVERAGES
        draws = {}
        means = self._run_off.draws.mean().drop(total)
        if len(means):
            coverage = means.idxmax()
            book = under_coverage(self._study.fit.book, coverage)
            draws[coverage] = self._reported(f"antonio-plat on {coverage}", AntonioPlat(), book)[total]
        draws[total] = self._reported("antonio-plat", AntonioPlat())[total]
        return pd.DataFrame(draws)

    def _draws_of(self, name: str) -> pd.DataFrame:
        """Give a model's draws for reported claims by coverage, and fit it first if need be."""
        study = self._study
        if name == study.fit.provenance.model:
            return self._run_off.draws
        if name not in self._draws_by_model:
            if name == "odp":
                draws = self._chain_ladder()
            elif name == "antonio-plat":
                draws = self._antonio_plat()
            else:
                draws = self._reported(name, study.model(name, ibnr=False))
            self._draws_by_model[name] = draws
        return self._draws_by_model[name]

    def _comparison(self, others: Sequence[str]) -> Shown:
        observed = self._run_off.observed
        parts = self._run_off.draws.columns
        rows = pd.MultiIndex.from_product([parts, ["mean", "VaR 95%"]], names=["coverage", "figure"])
        table = pd.DataFrame(index=rows)
        if observed is not None:
            table["observed"] = observed.repeat(2).to_numpy()
        for name in ("activation", *others):
            draws = self._draws_of(name).reindex(columns=parts)
            table[name] = np.column_stack([draws.mean(), draws.quantile(VAR_LEVEL)]).ravel()
        notes = ["The reserve of reported claims.", _LESS_UNREPORTED * ("odp" in others), self._observed_note]
        return Shown(table.reset_index(), " ".join(filter(None, notes)))

    def _against_antonio_plat(self) -> Shown:
        theirs = self._draws_of("antonio-plat")
        draws = {"activation": self._draws_of("activation")[theirs.columns], "antonio-plat": theirs}
        note = f"That model is fitted to the coverage with the largest reserve, and to all. {self._observed_note}"
        table = run_off.stacked(draws, self._run_off.observed)
        return Shown(table, note.strip(), partial(plots.distributions, quantiles=_VAR))

    def _risk_factors(self) -> Shown:
        draw = partial(plots.bars, label="level", value="share", panel="covariate")
        return Shown(description.covariate_levels(self._study.book), draw=draw)

    def _closing_years(self) -> Shown:
        study = self._study
        book = study.latest
        files = read_files(book)
        had_occurred = book.tables.claims["occurrence"].to_numpy() <= study.book.valuation
        closing = pd.Series(book.calendar.year(np.minimum(files.close, book.valuation))).mask(files.is_open, np.inf)
        shares = pd.crosstab(book.calendar.year(files.report)[had_occurred], closing[had_occurred], normalize=True)
        table = (100 * shares).round(2).rename(columns=lambda year: "open" if year == np.inf else f"{year:.0f}")
        note = (
            f"Percentages of the claims that had occurred by {study.book.valuation_date}, with a column for each year "
            f"of closing, as known on {book.valuation_date}."
        )
        return Shown(table.rename(index=str).rename_axis(index="reported", columns=None).reset_index(), note)

    def _pattern_coefficients(self) -> Shown:
        table = self._study.fit.tables["coefficients"]
        table = table[table["part"].str.match("pattern|activation")].reset_index(drop=True)
        if table.empty:
            raise InputError("Every claim has the same pattern of coverages.")
        return Shown(table, "Log odds against the commonest pattern, or of each activation in the independence model.")

    def _stability(self) -> Shown:
        # Neighbouring draws have like parameters, so the first few would not stand for a shorter simulation.
        draws = self._study.generator().permutation(self._run_off.draws[run_off.ALL_COVERAGES].to_numpy())
        counts = np.unique(np.ceil(np.linspace(0, len(draws), _RUNNING_POINTS + 1)[1:]).astype(int))
        table = pd.DataFrame({"draws": counts, "value_at_risk": [np.quantile(draws[:n], VAR_LEVEL) for n in counts]})
        note = "The 95% value at risk of reported claims, from the first so many draws in a random order."
        return Shown(table, note, partial(plots.curves, x="draws", y="value_at_risk"))
