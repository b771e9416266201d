"""The exhibits of Côté, Genest and Stephens (2022), from a fit of ``multilevel``."""

import itertools
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats

from jaxreserve.arrays import Bools, Floats
from jaxreserve.errors import InputError
from jaxreserve.model_parts.ultimates.files import read_files
from jaxreserve.model_parts.ultimates.prediction import Prediction
from jaxreserve.models.multilevel.model import MultilevelFit
from jaxreserve.models.multilevel.settings import CorrelationPrior, MultilevelSettings
from jaxreserve.papers import plots, run_off
from jaxreserve.papers.claimant_files import ClaimantFiles, density
from jaxreserve.papers.study import DIAGRAM, Entry, Shown, Study, claim_ids, with_claims
from jaxreserve.portfolio.portfolio import Portfolio

TREATMENTS = ("closed-only", "no-censoring", "imputation")  # those of section 5
TARGET = "target, from the later view"
_FEWEST_IN_GROUP = 11  # files with the same covariates, as in Figure 7
_MOST_GROUPING_VALUES = 12  # of a covariate by which files are grouped
_LISTED_CLAIMS = 15
_MOST_PAIRS = 6  # of coverages, in one picture
_FEWEST_JOINT_DRAWS = 10  # in which both coverages of a pair pay
_PRIOR_DRAWS = 4000
_BETWEEN = "between claimants: gamma"  # the label of that parameter's draws
_INTERVALS = ["q25", "q75", "q10", "q90", "q005", "q995"]

_distributions = partial(plots.distributions, quantiles={})


def _claim_totals(prediction: Prediction) -> Floats:
    """The draws of each claim's cost, as (draws, claims). For a large book they are a subsample."""
    return prediction._kept[:, prediction.draws.shape[1] - 1]


def _portfolios(prediction: Prediction, book: Portfolio, parts: dict[str, Bools]) -> tuple[pd.DataFrame, pd.Series]:
    """Sum the predicted cost of some sets of a book's claims, and what they have paid. An empty set is left out."""
    totals = _claim_totals(prediction)
    parts = {name: among for name, among in parts.items() if among.any()}
    draws = pd.DataFrame({name: totals[:, among].sum(axis=1, dtype=float) for name, among in parts.items()})
    return draws, pd.Series({name: book.paid[among].sum() for name, among in parts.items()})


def within_prior(prior: CorrelationPrior, coverages: int, rng: np.random.Generator) -> Floats:
    """Draw the prior of the correlation between two of so many coverages, which is the same for every pair."""
    degrees = coverages + prior.weight
    scale = degrees * (prior.centre + (1 - prior.centre) * np.eye(coverages))
    covariance = stats.invwishart(degrees, scale).rvs(_PRIOR_DRAWS, rng)
    return covariance[:, 0, 1] / np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])


def between_prior(prior: CorrelationPrior, most_claimants: int) -> pd.DataFrame:
    """Tabulate the prior density of gamma, above the value at which the largest accident's matrix is singular."""
    law = stats.beta(*prior.between, loc=-1, scale=2)
    lowest = -1 / max(most_claimants - 1, 1)
    grid = np.linspace(lowest, 1, 202)[1:-1]
    return pd.DataFrame({"value": grid, "density": law.pdf(grid) / law.sf(lowest)})


class CoteGenestStephens:
    """Makes the paper's exhibits."""

    paper = "Côté, Genest and Stephens (2022)"

    def __init__(self, study: Study[MultilevelFit]) -> None:
        self._study = study
        self._settings = MultilevelSettings(**study.fit.provenance.settings)

    def entries(self) -> list[Entry]:
        """List the exhibits in the paper's order."""
        files = ClaimantFiles(self._study.book, self._settings)
        return [
            Entry("Table 1", "The types of file", files.types),
            Entry("Figure 1", "Open and closed files by accident year", files.by_year),
            Entry("Figure 2a", "The types of open and of closed files", files.types_by_status),
            Entry("Figure 2b", "The amounts of open and of closed files", files.amounts_by_status),
            Entry("Table 2", "Log amounts by coverage", files.log_amounts),
            Entry("Figure 3", "The model", DIAGRAM),
            Entry("Table 3", "The t copula of each pair of coverages", self._tail_dependence),
            Entry("Figure 4", "How open files of one type ended", files.final_types_by_quarter),
            Entry("Figure 5", "Changes of type", files.transitions),
            Entry("Equation 3", "The fixed chances that an open file is finished or changes", files.fixed_chances),
            Entry("Figure 6", "The predicted cost under each treatment of open files", self._treatments),
            Entry("Table 4", "Observed and predicted types in one group of files", self._largest_group),
            Entry("Figure 7", "Observed and predicted types in every group", self._all_groups),
            Entry("Table 5", "Predictive intervals of single claims", self._intervals),
            Entry("Figure 8", "Three portfolios of 25 claims", partial(self._random_portfolios, 3, 25)),
            Entry("Figure 9", "A portfolio of 500 claims", partial(self._random_portfolios, 1, 500)),
            Entry("Figure 10", "The cost of all, open and closed claims", self._by_status),
            Entry("Figure 11", "The prior and posterior of the correlations", self._correlations),
            Entry("Figure 12", "Joint draws of one claim's amounts", self._joint_draws),
            Entry(
                "Supplement", "The posterior of every parameter", lambda: Shown(self._study.fit.tables["coefficients"])
            ),
        ]

    def _tail_dependence(self) -> Shown:
        table = self._study.table("tail-dependence", "No two coverages have paid together on enough closed files.")
        return Shown(table, "Fitted to the ranks of closed files' residuals.")

    def _treatments(self) -> Shown:
        study = self._study
        fits = {}
        for name in dict.fromkeys([*TREATMENTS, self._settings.treatment]):
            is_fitted = name == self._settings.treatment
            fits[name] = study.fit if is_fitted else study.further_fit(name, study.model(treatment=name, ibnr=False))

        latest = study.latest
        was_fitted = claim_ids(latest).isin(claim_ids(study.book)).to_numpy()
        if study.window is not None:
            fits[TARGET] = study.further_fit("the target", study.model(ibnr=False), with_claims(latest, was_fitted))
        occurrence = latest.tables.claims["occurrence"].to_numpy()
        quarter_end = latest.calendar.add_months(study.book.valuation, 3)
        is_next = (occurrence > study.book.valuation) & (occurrence <= quarter_end)
        is_shown = was_fitted | is_next
        book = with_claims(latest, is_shown)
        parts = {"the fitted claims": was_fitted[is_shown], "the next quarter's claims": is_next[is_shown]}

        draws = {}
        for name, fit in fits.items():
            draws[name], observed = _portfolios(fit.predict(book, study.draws), book, parts)
        note = f"Whole costs, predicted from covariates alone. What is observed was paid by {latest.valuation_date}."
        return Shown(run_off.stacked(draws, observed), note, _distributions)

    @cached_property
    def _holdout(self) -> Portfolio:
        """The claims that were reported after the valuation or, if none is known, the fitted ones."""
        study = self._study
        is_new = ~claim_ids(study.latest).isin(claim_ids(study.book)).to_numpy()
        return with_claims(study.latest, is_new) if study.latest.paid[is_new].any() else study.book

    @property
    def _holdout_note(self) -> str:
        if self._holdout is self._study.book:
            return "No later claims are known, so these are claims that were fitted. Open ones count as they stand."
        return "These claims were reported after the valuation, and not fitted. Open ones count as they stand."

    @cached_property
    def _prediction(self) -> Prediction:
        prediction = self._study.fit.predict(self._holdout, self._study.draws)
        self._study.warnings += prediction.warnings
        return prediction

    def _grouping(self) -> list[str]:
        """Take the fit's covariates of few values in turn, while most files stay in groups that are large enough."""
        covariates = read_files(self._holdout, by_claimant=True).covariates
        fitted = covariates.columns if self._settings.covariates is None else self._settings.covariates
        names: list[str] = []
        for name in fitted:
            if name in covariates and 1 < covariates[name].nunique() <= _MOST_GROUPING_VALUES:
                sizes = covariates.groupby([*names, name], observed=True).size()
                if sizes[sizes >= _FEWEST_IN_GROUP].sum() >= len(covariates) / 2:
                    names.append(name)
        return names

    @cached_property
    def _type_counts(self) -> pd.DataFrame:
        by = self._grouping()
        book = None if self._holdout is self._study.book else self._holdout
        counts = self._study.fit.type_counts(by, book, _FEWEST_IN_GROUP)
        if counts.empty:
            raise InputError(f"No {_FEWEST_IN_GROUP} files have the same covariates, with none missing.")
        groups = [
            ", ".join(f"{name}={value}" for name, value in zip(by, values, strict=True)) or "all files"
            for values in counts.iloc[:, : len(by)].to_numpy()
        ]
        table = counts.iloc[:, len(by) :].copy()
        table.insert(0, "group", groups)
        return table

    def _largest_group(self) -> Shown:
        counts = self._type_counts
        group = counts.groupby("group")["observed"].sum().idxmax()
        table = counts[counts["group"] == group].drop(columns="group").reset_index(drop=True)
        return Shown(table, f"The largest group: {group}. The interval is of the mean count. {self._holdout_note}")

    def _all_groups(self) -> Shown:
        note = f"A dot is a group of more than {_FEWEST_IN_GROUP - 1} files with like covariates. {self._holdout_note}"
        if self._holdout is not self._study.book:
            note += " Files that lack a covariate are left out."
        return Shown(self._type_counts, note, plots.counts_against_counts)

    def _intervals(self) -> Shown:
        book = self._holdout
        claims = self._prediction.claims
        totals = claims[claims["coverage"] == "total"].drop_duplicates("claim_id", keep="last")
        claimants = np.bincount(read_files(book, by_claimant=True).claim)
        facts = {"claim_id": claim_ids(book), "claimants": claimants, "open": book.is_open, "paid": book.paid}
        table = pd.DataFrame(facts).merge(totals[["claim_id", *_INTERVALS]], on="claim_id")
        picked = table.sample(min(_LISTED_CLAIMS, len(table)), random_state=self._study.generator())
        note = f"The 50%, 80% and 99% intervals of the whole cost of claims picked at random. {self._holdout_note}"
        return Shown(picked.sort_values("paid", kind="stable", ignore_index=True), note)

    def _costs(self, parts: dict[str, Bools], note: str = "") -> Shown:
        draws, observed = _portfolios(self._prediction, self._holdout, parts)
        note = f"Whole costs, predicted from covariates alone. {self._holdout_note} {note}"
        return Shown(run_off.stacked({"multilevel": draws}, observed), note.strip(), _distributions)

    def _random_portfolios(self, count: int, size: int) -> Shown:
        book = self._holdout
        if len(book) < count * size:
            raise InputError(f"It needs {count * size} claims to predict, and there are {len(book)}.")
        portfolio = self._study.generator().permutation(len(book)) // size
        parts = {}
        for number in range(count):
            among = portfolio == number
            name = f"portfolio {number + 1}" if count > 1 else f"{size} claims"
            parts[f"{name}, with {book.is_open[among].sum()} open"] = among
        return self._costs(parts)

    def _by_status(self) -> Shown:
        is_open = self._holdout.is_open
        parts = {"all claims": np.ones_like(is_open), "open claims": is_open, "closed claims": ~is_open}
        return self._costs(parts, "The prediction does not know the status, and claims that close soon cost less.")

    def _correlations(self) -> Shown:
        posterior = self._study.fit._posterior()
        if "correlation" not in posterior:
            raise InputError("The book has one coverage, and one claimant on each claim.")
        draws, terms = posterior["correlation"]
        by_term = dict(zip(map(str, terms), draws.reshape(-1, draws.shape[-1]).T, strict=True))
        between = by_term.pop(_BETWEEN, None)
        files = read_files(self._study.book, by_claimant=True)
        prior = self._settings.correlation_prior

        curves = {}
        if by_term:
            prior_draws = within_prior(prior, len(files.coverages), self._study.generator())
            curves["within a file", "prior"] = density(prior_draws).query("-1 <= value <= 1")
            for term, values in itertools.islice(by_term.items(), len(plots.COLOURS) - 1):
                curves["within a file", term.replace(": ", " and ")] = density(values)
        if between is not None:
            curves["between claimants", "prior"] = between_prior(prior, np.bincount(files.claim).max())
            curves["between claimants", "posterior"] = density(between)
        table = pd.concat(curves, names=["parameter", "curve", None]).reset_index(["parameter", "curve"])
        table = table.rename(columns={"value": "correlation"}).reset_index(drop=True)
        return Shown(table, draw=partial(plots.curves, x="correlation", y="density", series="curve", panel="parameter"))

    def _joint_draws(self) -> Shown:
        book = self._holdout
        files = read_files(book)
        pays = files.paid * files.money > self._settings.threshold
        # The claim that has paid under most coverages: a closed one if there is a choice, and then the costliest.
        claim = np.lexsort([_claim_totals(self._prediction).mean(axis=0), ~book.is_open, pays.sum(axis=0)])[-1]
        claim_id = claim_ids(book).iloc[claim]
        draws = self._prediction.claim_draws(claim_id)
        paid = pd.Series(files.paid[:, claim] * files.money, files.coverages)[pays[:, claim]]

        tables = []
        for first, second in itertools.combinations(paid.index.intersection(draws.columns), 2):
            x, y = np.log(draws.loc[(draws[first] > 0) & (draws[second] > 0), [first, second]].to_numpy().T)
            if len(x) >= _FEWEST_JOINT_DRAWS:
                names = {"pair": f"{first} and {second}", "first": first, "second": second}
                observed = {"first_observed": np.log(paid[first]), "second_observed": np.log(paid[second])}
                amounts = {"first_log_amount": x, "second_log_amount": y}
                tables.append(pd.DataFrame(names | amounts | observed).assign(kendall_tau=stats.kendalltau(x, y)[0]))
        if not tables:
            raise InputError("No claim has paid under two coverages that often pay together.")
        note = (
            f"Log amounts of claim {claim_id}, summed over its claimants, in the draws in which both coverages pay. "
            "The lines cross at what it has paid."
        )
        return Shown(pd.concat(tables[:_MOST_PAIRS], ignore_index=True), note, plots.pairs)
