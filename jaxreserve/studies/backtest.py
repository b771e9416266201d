"""Back-tests: models fitted at past dates, and scored on what the file shows was paid after them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxreserve.errors import InputError, suggestion
from jaxreserve.fitting.model import Model, fitted
from jaxreserve.portfolio.calendar import Moment
from jaxreserve.portfolio.portfolio import Portfolio
from jaxreserve.portfolio.rates import Inflation
from jaxreserve.reserve.context import versions
from jaxreserve.results.reserve import Reserve
from jaxreserve.seeds import Seeds, Stream
from jaxreserve.storage.folder import write_file
from jaxreserve.studies.scores import crps, pit, score, score_claims

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ["model", "valuation_date", "until", "actual", "mean", "q05", "q95", "pit", "crps", "inside"]
_KEYS += ["claim_mae", "claim_rmse", "claim_crps", "claim_inside", "converged", "seconds", "error", "warnings"]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    scores: pd.DataFrame  # a row per model and date
    details: pd.DataFrame  # the same by origin, coverage and calendar year of payment
    claims: pd.DataFrame  # a row per model, date and open claim
    _record: dict[str, Any] = field(default_factory=dict)

    def ranking(self) -> pd.DataFrame:
        """A row per model, best first by CRPS over the actual. Models that failed at any date come last."""
        scores, size = self.scores, self.scores["actual"].abs().where(lambda actual: actual > 0)
        table = pd.DataFrame(
            {
                "dates": scores["error"].isna(),
                "failed": scores["error"].notna(),
                "ratio": scores["mean"] / scores["actual"].where(size > 0),
                "absolute_error": (scores["mean"] - scores["actual"]).abs() / size,
                "relative_crps": scores["crps"] / size,
                "inside": scores["inside"].astype(float),
            }
        ).groupby(scores["model"], sort=False)
        counts = table[["dates", "failed"]].sum()
        return counts.join(table.mean().drop(columns=counts.columns)).sort_values(["failed", "relative_crps"])

    def calibration(self) -> pd.DataFrame:
        """Open claims in tenths by their predicted amount: what was predicted and paid, and the share inside 90%."""
        claims = self.claims.assign(inside=self.claims["pit"].between(0.05, 0.95))
        tenth = np.ceil(10 * claims.groupby("model")["mean"].rank(method="first", pct=True)).astype(int).rename("tenth")
        return claims.groupby(["model", tenth])[["mean", "actual", "inside"]].mean()

    def comparison(self) -> pd.DataFrame:
        """By coverage and in total: what was paid, and a column for each model with its mean and 95% value at risk."""
        parts = [
            self.details[self.details["by"] == "coverage"],
            self.scores[self.scores["error"].isna()].assign(label="total"),
        ]
        rows = pd.concat([own for own in parts if len(own)] or parts).rename(
            columns={"label": "coverage", "q95": "VaR 95%"}
        )
        keys = ["valuation_date", "coverage", "actual"]
        rows["actual"] = rows.groupby(keys[:2])["actual"].transform("first")
        long = rows.melt([*keys, "model"], ["mean", "VaR 95%"], "figure")
        order = long.groupby(keys, sort=False).ngroup().rename("order")
        wide = long.astype({"value": float}).pivot_table("value", [order, *keys, "figure"], "model", sort=False)
        return (
            wide.reset_index()
            .sort_values(["valuation_date", "order"], kind="stable")
            .iloc[:, 1:]
            .reset_index(drop=True)
            .rename_axis(columns=None)
        )

    def notes(self) -> list[str]:
        return notes(self.scores.astype(object).where(self.scores.notna(), None).to_dict("records"))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Those of its report, by name, with no index."""
        return {
            "ranking": self.ranking().reset_index(),
            "scores": self.scores.drop(columns="seconds").assign(warnings=self.scores["warnings"].str.join(" ")),
            "comparison": self.comparison(),
            "details": self.details,
            "claims": self.claims,
            "calibration": self.calibration().reset_index(),
            "record": pd.DataFrame(
                [(key, str(value)) for key, value in self._record.items()], columns=["item", "value"]
            ),
        }

    def plot(self, name: str = "ratios") -> "Figure":
        """One of the report's pictures, as a matplotlib figure."""
        from jaxreserve.studies.page import pictures  # slow to import

        if name not in (found := pictures(self)):
            raise InputError(f"There is no picture {name!r}.{suggestion(name, found)} Choose from {', '.join(found)}.")
        return found[name]()

    def report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page that works offline."""
        from jaxreserve.studies.page import render

        write_file(Path(path), lambda own: own.write_text(render(self), encoding="utf-8"))

    def _repr_html_(self) -> str:
        return self.ranking().round(3).to_html()

    def to_list(self) -> list[dict[str, Any]]:
        """What ``jaxreserve backtest --json`` prints."""

        def records(table: pd.DataFrame) -> list[dict[str, Any]]:
            return table.astype(object).where(table.notna(), None).to_dict("records")

        rows = records(self.scores)
        for row in rows:
            own = self.details[
                (self.details["model"] == row["model"]) & (self.details["valuation_date"] == row["valuation_date"])
            ]
            for by in ("origin", "coverage", "period"):
                part = own[own["by"] == by]
                figures = records(part.drop(columns=["model", "valuation_date", "by", "label"]))
                row[f"by_{by}"] = dict(zip(part["label"], figures, strict=True)) or None
        return rows

    def __repr__(self) -> str:
        return self.ranking().round(3).to_string()


def notes(rows: list[dict[str, Any]]) -> list[str]:
    """Each warning once, with the cases that gave it; then each failure."""
    cases: dict[str, list[str]] = {}
    for row in rows:
        for warning in row["warnings"]:
            cases.setdefault(warning, []).append(f"{row['model']} at {row['valuation_date']}")
    found = [warning + ("" if len(own) == len(rows) else f" ({', '.join(own)})") for warning, own in cases.items()]
    return found + [
        f"Failed: {row['model']} at {row['valuation_date']}: {row['error']}" for row in rows if row["error"]
    ]


def _paid_later(view: Portfolio, later: Portfolio) -> pd.DataFrame:
    """Payments on claims that had occurred by the view's valuation date, which the view does not yet hold."""

    def payments(book: Portfolio) -> pd.DataFrame:
        claims, table = book.tables.claims, book.tables.payments
        table = table[claims["occurrence"].to_numpy()[table["claim"]] <= view.valuation]
        own = claims.iloc[table["claim"]].set_axis(table.index)
        return table.assign(
            claim_id=own["claim_id"], origin=view.origins[view.origin_of(own["occurrence"])].astype(str)
        )

    paid = payments(later)
    if not view.source.drop_vanished:
        return paid[paid["time"] > view.observed_until]
    # A claim that leaves a loss run takes its paid amount with it, and one that returns brings it back.
    paid = paid[(paid["time"] > view.observed_until) | ~paid["claim_id"].isin(view.tables.claims["claim_id"])]
    gone = payments(view).loc[lambda table: ~table["claim_id"].isin(later.tables.claims["claim_id"])]
    return pd.concat([paid, gone.assign(amount=-gone["amount"], time=later.observed_until)], ignore_index=True)


def _details(view: Portfolio, window: Reserve, paid: pd.DataFrame, until: float) -> pd.DataFrame:
    calendar, by_period = view.calendar, window.draws("period")
    ends = np.array([calendar.days(label) for label in by_period.columns])
    inside = np.searchsorted(ends, until - 1e-6) + 1
    years = calendar.year(np.minimum(ends, until)[:inside]).astype(str)
    period = years[np.minimum(np.searchsorted(ends, paid["time"] - 1e-6), len(years) - 1)]
    splits = {
        "origin": (window.draws("origin"), paid["origin"]),
        "period": (by_period.iloc[:, :inside].T.groupby(years, sort=False).sum().T, period),
    }
    if window.coverages:
        splits["coverage"] = (window.draws("coverage"), paid["coverage"].astype("str"))
    parts = []
    for by, (draws, labels) in splits.items():
        actual = paid["amount"].groupby(labels).sum()
        # A coverage that the model had never seen is predicted to pay nothing.
        draws = draws.reindex(columns=[*draws.columns, *actual.index.difference(draws.columns)], fill_value=0.0)
        scores = score(draws.to_numpy(), actual.reindex(draws.columns, fill_value=0.0).to_numpy())
        parts.append(pd.concat([pd.DataFrame({"by": by, "label": list(draws.columns)}), scores], axis=1))
    return pd.concat(parts, ignore_index=True)


def _claims(window: Reserve, paid: pd.DataFrame, seed: int) -> pd.DataFrame | None:
    if window.claims is None or window.claim_draws is None or window.claims.empty:
        return None
    claims, draws = window.claims[["claim_id", "mean", "q05", "q95"]], window.claim_draws.astype(float)
    actual = paid.groupby("claim_id")["amount"].sum().reindex(claims["claim_id"], fill_value=0.0).to_numpy()
    # Many claims pay exactly nothing, so only ranks broken at random can be uniform.
    among_ties = Seeds(seed).generator(Stream.TIES).random(len(actual))
    return claims.assign(actual=actual, pit=pit(draws, actual, among_ties), crps=crps(draws, actual))


def _window(book: Portfolio, dates: Sequence[Moment], until: Moment | None) -> tuple[Portfolio, list[Portfolio]]:
    if not dates:
        raise InputError("A back-test needs a past date. Give --valuation-date, or valuation_dates in a configuration.")
    if until is not None and book.calendar.days(until) > book.valuation:
        raise InputError(
            f"{book.source.name} ends on {book.valuation_date}, so it cannot show what was paid up to {until}."
        )
    later = book if until is None else book.as_of(until)
    by_day = {book.calendar.days(date): date for date in dates}
    if max(by_day) >= later.observed_until:
        end = book.calendar.show(later.observed_until)
        raise InputError(
            f"Nothing is observed after {by_day[max(by_day)]}: the window ends on {end}. "
            "Choose an earlier valuation date."
        )
    return later, [book.as_of(by_day[day]) for day in sorted(by_day)]


def _whole_ticks(view: Portfolio, later: Portfolio) -> tuple[Portfolio, float]:
    """The book at the end of the window, and the day up to which predictions count.

    Models fitted to a loss run step from one evaluation to the next, so the window ends on one in step with them.
    """
    if later.evaluations is None or view.evaluations is None or len(view.evaluations) < 2:
        return later, later.observed_until
    ticks = view.clock.ends[view.clock.now + 1 :]
    for evaluation in later.evaluations[later.evaluations > view.valuation][::-1]:
        nearest = ticks[np.abs(ticks - evaluation).argmin()]
        if abs(nearest - evaluation) <= view.clock.days_per_tick / 10:
            book = later if evaluation == later.observed_until else later.as_of(later.calendar.show(evaluation))
            return book, max(float(nearest), book.observed_until)
    raise InputError(
        f"{view.source.name} has no evaluation a whole number of its usual steps after {view.valuation_date}. "
        "Choose an earlier valuation date."
    )


def run_backtest(
    book: Portfolio,
    models: Mapping[str, Model],
    dates: Sequence[Moment],
    until: Moment | None,
    seed: int,
    draws: int,
    announce: Callable[[str], None] | None = None,
    inflation: Inflation | None = None,
) -> Backtest:
    last, views = _window(book, dates, until)
    windows, rows = [_whole_ticks(view, last) for view in views], []
    record = {"input": book.source.name, "seed": seed, "draws": draws, "data": json.dumps(book.source.settings)}
    record |= {f"SHA-256 of {name}": digest for name, digest in book.source.hashes.items()} | (
        {"inflation": inflation} if inflation else {}
    )
    details = [pd.DataFrame(columns=["model", "valuation_date", "by", "label"])]
    claims = [pd.DataFrame({"model": [], "valuation_date": [], "claim_id": [], "mean": [], "actual": [], "pit": []})]
    for view, (later, last_day) in zip(views, windows, strict=True):
        paid, end = _paid_later(view, later), book.calendar.show(later.observed_until)
        restated = view if inflation is None else view._restated(inflation)
        for name, model in models.items():
            case = {"model": name, "valuation_date": view.valuation_date}
            row: dict[str, Any] = case | {"until": end, "actual": float(paid["amount"].sum()), "warnings": []}
            rows.append(row)
            if announce:
                announce(f"{name} at {view.valuation_date}")
            try:
                reserve = fitted(model, restated, seed, bool(announce)).simulate(
                    draws, until=book.calendar.show(last_day), progress=bool(announce)
                )
                window = reserve.window
                assert window is not None
                if not np.isfinite(window.cube).all():
                    raise InputError("Some of its draws are not finite.")
            except Exception as error:  # whatever it was, the other models go on
                row["error"] = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                continue
            row |= score(window.draws()[["total"]].to_numpy(), np.array([row["actual"]])).to_dict("records")[0]
            row |= {"converged": reserve.diagnostics["converged"], "warnings": reserve.warnings}
            record[f"settings of {name}"] = json.dumps(reserve.provenance.settings)
            row["seconds"] = dict(reserve.provenance.seconds)
            details.append(_details(view, window, paid, last_day).assign(**case))
            if (own := _claims(window, paid, seed)) is not None:
                row |= score_claims(own)
                claims.append(own.assign(**case))

    def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables[1:] or tables, ignore_index=True)
        return table[["model", "valuation_date", *table.columns.drop(["model", "valuation_date"])]]

    record |= {f"version of {name}": version for name, version in versions().items()}
    return Backtest(pd.DataFrame(rows, columns=_KEYS), joined(details), joined(claims), record)
