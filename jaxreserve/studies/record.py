"""The record of a back-test's scores, from which its tables, pictures and page are made."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxreserve.report.tables import as_records, record_table
from jaxreserve.studies.scores import INTERVAL, SCORES

CASE = ["model", "valuation_date"]  # the columns that say which fit a row is of


@dataclass(frozen=True, eq=False, repr=False)
class BacktestRecord:
    """How well some models, fitted at past dates, predicted what was paid afterwards.

    Attributes:
        scores: A row per model and date.
        details: The same by origin, coverage, calendar year of payment, and claims' status at the valuation.
        claims: A row per model, date and open claim.
    """

    scores: pd.DataFrame
    details: pd.DataFrame
    claims: pd.DataFrame
    _provenance: dict[str, object] = field(default_factory=dict)  # the input, settings and versions

    def ranking(self) -> pd.DataFrame:
        """Rank the models by their mean CRPS over the actual. Models that failed at any date come last.

        Returns:
            A row per model, best first. ``dates`` and ``failed`` count its cases that were scored and that failed.
            The rest are means over its dates: ``ratio`` of predicted to actual, ``absolute_error`` and
            ``relative_crps`` as shares of the actual, and ``inside``, the share of 90% intervals that held it. A date
            after which nothing was paid counts only in the last.
        """
        scores = self.scores
        actual = scores["actual"].where(scores["actual"].abs() > 0)
        size = actual.abs()
        outcomes = pd.DataFrame({"dates": scores["error"].isna(), "failed": scores["error"].notna()})
        measures = pd.DataFrame({"ratio": scores["mean"] / actual})
        measures["absolute_error"] = (scores["mean"] - actual).abs() / size
        measures["relative_crps"] = scores["crps"] / size
        measures["inside"] = scores["inside"].astype(float)

        counts = outcomes.groupby(scores["model"], sort=False).sum()
        means = measures.groupby(scores["model"], sort=False).mean()
        return counts.join(means).sort_values(["failed", "relative_crps"])

    def calibration(self) -> pd.DataFrame:
        """Compare prediction and outcome for open claims, grouped in tenths by their predicted amount.

        Returns:
            A row per model and ``tenth``, from 1 for the smallest. It has the predicted ``mean`` and the ``actual`` per
            claim, and the share of claims ``inside`` their 90% intervals. Models that predict no claims have no rows.
        """
        claims = self.claims.assign(inside=self.claims["pit"].between(*INTERVAL))
        rank = claims.groupby("model")["mean"].rank(method="first", pct=True)
        tenth = np.ceil(10 * rank).astype(int).rename("tenth")
        return claims.groupby(["model", tenth])[["mean", "actual", "inside"]].mean()

    def by_status(self) -> pd.DataFrame:
        """Show where each model goes wrong: on the claims that were open, closed or unreported at the valuation.

        Returns:
            The rows of ``details`` whose ``by`` is ``status``, with their label as ``status``, and the ``ratio`` of
            predicted to actual where that is positive. A case's three actuals add up to its total. A model that knows
            no claims has no rows, and one that leaves out unreported claims has only the actual for them.
        """
        details = self.details.reindex(columns=[*CASE, "by", "label", *SCORES])
        rows = details[details["by"] == "status"].drop(columns="by").rename(columns={"label": "status"})
        ratio = rows["mean"] / rows["actual"].where(rows["actual"] > 0)
        return rows.assign(ratio=ratio).reset_index(drop=True)

    def _by_coverage_and_in_total(self) -> pd.DataFrame:
        """The scores of each case's coverages, and then those of the totals, as a coverage of that name."""
        coverages = self.details[self.details["by"] == "coverage"]
        totals = self.scores[self.scores["error"].isna()].assign(label="total")
        parts = [coverages, totals]
        filled = [part for part in parts if len(part)]
        return pd.concat(filled or parts).rename(columns={"label": "coverage"})

    def comparison(self) -> pd.DataFrame:
        """Set the models side by side, for each coverage and in total.

        Returns:
            Two rows for each ``valuation_date`` and ``coverage``, whose ``figure`` is the mean and the 95% value at
            risk. They have the ``actual``, and a column for each model.
        """
        rows = self._by_coverage_and_in_total().rename(columns={"q95": "VaR 95%"})
        # One actual for all models, so that their figures fall in one row.
        rows["actual"] = rows.groupby(["valuation_date", "coverage"])["actual"].transform("first")
        keys = ["valuation_date", "coverage", "actual"]
        long = rows.melt(id_vars=[*keys, "model"], value_vars=["mean", "VaR 95%"], var_name="figure")
        long = long.astype({"value": float})

        order = long.groupby(keys, sort=False).ngroup().rename("order")  # keeps each date's total after its coverages
        wide = long.pivot_table(values="value", index=[order, *keys, "figure"], columns="model", sort=False)
        wide = wide.reset_index().sort_values(["valuation_date", "order"], kind="stable")
        return wide.drop(columns="order").reset_index(drop=True).rename_axis(columns=None)

    def notes(self) -> list[str]:
        """List the reasons for doubt.

        Returns:
            Each warning once, with the cases that gave it unless all did; and then each failure, with its reason.
        """
        cases_by_warning: dict[str, list[str]] = {}
        failures = []
        for row in as_records(self.scores):
            case = f"{row['model']} at {row['valuation_date']}"
            for warning in row["warnings"]:
                cases_by_warning.setdefault(warning, []).append(case)
            if row["error"]:
                failures.append(f"Failed: {case}: {row['error']}")

        warnings = []
        for warning, cases in cases_by_warning.items():
            given_by_all = len(cases) == len(self.scores)
            warnings.append(warning if given_by_all else f"{warning} ({', '.join(cases)})")
        return warnings + failures

    def tables(self) -> dict[str, pd.DataFrame]:
        """Gather the tables of the report and the workbook.

        Returns:
            ``ranking``, ``scores``, ``comparison``, ``details``, ``claims`` and ``calibration``, and the ``record`` of
            the input, settings and versions. None has an index.
        """
        scores = self.scores.drop(columns="seconds")
        scores["warnings"] = scores["warnings"].str.join(" ")
        return {
            "ranking": self.ranking().reset_index(),
            "scores": scores,
            "comparison": self.comparison(),
            "details": self.details,
            "claims": self.claims,
            "calibration": self.calibration().reset_index(),
            "record": record_table(self._provenance),
        }

    def to_list(self) -> list[dict[str, Any]]:
        """Give the scores in plain values, as ``jaxreserve backtest --json`` prints them.

        Returns:
            A dictionary for each row of ``scores``, with its details under ``by_origin``, ``by_coverage``,
            ``by_period`` and ``by_status``. What a model cannot give is None.
        """
        rows = as_records(self.scores)
        for row in rows:
            same_model = self.details["model"] == row["model"]
            same_date = self.details["valuation_date"] == row["valuation_date"]
            details = self.details[same_model & same_date]
            for by in ("origin", "coverage", "period", "status"):
                split = details[details["by"] == by]
                figures = as_records(split.drop(columns=[*CASE, "by", "label"]))
                row[f"by_{by}"] = dict(zip(split["label"], figures, strict=True)) or None
        return rows
