"""The exhibits of Haastrup and Arjas (1996), from a fit of ``point-process``."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError
from jaxreserve.model_parts.development.events import gross_events, net_events
from jaxreserve.model_parts.unreported.arrivals import arrival_clock
from jaxreserve.models.point_process.claims import RESERVED
from jaxreserve.models.point_process.model import PointProcessFit
from jaxreserve.models.point_process.sizes import TAIL
from jaxreserve.papers import plots, run_off
from jaxreserve.papers.study import DIAGRAM, Entry, Shown, Study, claim_ids

OCCURRENCE = "occurrence"
UNREPORTED_CLAIMS = "number of unreported claims"
_SIZE = "size_"  # begins the names of the hazards of amounts
_ZONE = r"_zone\d+$"  # ends those of the pieces of one such hazard
_SMALLEST_JUMP = 1e-5  # in a log level: a smaller one is the rounding of single precision
_EXAMPLE_PAYMENTS = 3  # an example has as nearly this many as it can


def size_chances(hazards: Floats, widths: Floats) -> Floats:
    """Turn a step hazard into the chance of each of its cells.

    Args:
        hazards: Its levels, with the cells along the last axis.
        widths: Those of all cells but the last, which has no end.
    """
    survival = np.exp(-np.cumsum(hazards[..., :-1] * widths, axis=-1))
    return -np.diff(survival, prepend=1.0, append=0.0, axis=-1)


def _curve(function: str, axis: str, starts: Floats, draws: Floats, raw: Floats | float = np.nan) -> pd.DataFrame:
    """Tabulate one step function's draws, of shape (draws, cells), for ``plots.steps``."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    cells = {"from": starts, "to": np.append(starts[1:], np.inf)}
    levels = {"mean": draws.mean(axis=0), "q05": low, "q95": high, "raw": raw}
    return pd.DataFrame({"function": function, "curve": "", "axis": axis} | cells | levels)


class HaastrupArjas:
    """Makes the paper's exhibits."""

    paper = "Haastrup and Arjas (1996)"

    def __init__(self, study: Study[PointProcessFit]) -> None:
        self._study = study
        self._intensities = study.fit.intensities()
        self._settings = study.fit.provenance.settings

    def entries(self) -> list[Entry]:
        """List the exhibits in the paper's order."""
        return [
            Entry("Section 2.2", "The book", self._book),
            Entry("Figure 1", "The model's graph", DIAGRAM),
            Entry("Section 4.1", "The events of each kind", self._event_counts),
            Entry("Figure 2", "The payments of two claims", self._examples),
            Entry("Table 1", "The hyperparameters of each step function", self._hyperparameters),
            Entry("Figure 3", "Occurrence and reporting", self._arrivals),
            Entry("Figure 4", "The hazards of a claim's events, and the sizes of its payments", self._development),
            Entry("Figure 5", "The distribution of what is outstanding", self._distributions),
            Entry("Table 2", "What is outstanding, and what has been paid since", self._liabilities),
        ]

    @cached_property
    def _levels(self) -> dict[str, Floats]:
        """The draws of each function's levels, as (draws, cells), by its component and factor."""
        posterior = self._study.fit._posterior()
        return {name: draws.reshape(-1, draws.shape[-1]) for name, (draws, _) in posterior.items()}

    def _draws_of(self, component: str, factor: str = "") -> Floats:
        return self._levels[f"{component} {factor}".strip()]

    @cached_property
    def _events(self) -> pd.DataFrame:
        """The book's events as the model merges and nets them, each with the state that it came from."""
        book = self._study.book
        if book.source.layout == "claim-list":
            raise InputError("A claim list has no dates of payments.")
        events = pd.DataFrame(net_events(gross_events(book))._asdict())
        by_claim = events.groupby("claim")
        was_closed = by_claim["closed"].shift(fill_value=False)
        has_paid = by_claim["amount"].shift(fill_value=0.0).groupby(events["claim"]).cummax() > 0
        states = np.select([was_closed, has_paid], ["closed", "open, after a payment"], "open, before any payment")
        return events.assign(was_closed=was_closed, state=states)

    def _book(self) -> Shown:
        book = self._study.book
        figures = {
            "reported claims": len(book),
            "settled claims": np.sum(~book.is_open),
            "open claims": np.sum(book.is_open),
            "payments": np.sum(book.tables.payments["amount"] > 0),
            "recoveries": np.sum(book.tables.payments["amount"] < 0),
            "paid": book.paid_to_date,
        }
        if book.exposure is not None:
            rows = book.exposure
            elapsed = (book.valuation - rows["start"]) / (rows["end"] - rows["start"])
            figures["exposure"] = rows["exposure"] @ elapsed.clip(0, 1)
        return Shown(pd.DataFrame({"item": list(figures), "figure": np.array(list(figures.values()), float)}))

    def _event_counts(self) -> Shown:
        events = self._events
        pays = events["amount"] > 0
        changes = events["closed"] != events["was_closed"]
        change = pd.Series(np.where(events["closed"], "settles", "reopens"))
        kind = change.where(~pays, change + " with a payment").where(changes, "pays")
        amounts = events["amount"].groupby([events["state"], kind.rename("event")])
        table = amounts.agg(events="size", mean_amount="mean").sort_index(ascending=False)
        note = "A claim's payments of one date are one event, and recoveries are set against its earlier payments."
        return Shown(table.reset_index(), note)

    def _examples(self) -> Shown:
        book = self._study.book
        events = self._events
        payments = np.bincount(events["claim"], events["amount"] > 0, len(book))
        distance = np.abs(payments - _EXAMPLE_PAYMENTS)
        tables = []
        for status, among in (("settled", ~book.is_open), ("open", book.is_open)):
            if not among.any():
                continue
            claim = np.flatnonzero(among)[distance[among].argmin()]
            of_claim = events[events["claim"] == claim]
            report = book.tables.claims["report"].iloc[claim]
            days = np.append(0.0, book.clock.ends[of_claim["tick"]] - report)
            paid = np.append(0.0, of_claim["amount"].cumsum())
            path = pd.DataFrame({"days": days, "paid": paid, "closed": np.append(False, of_claim["closed"])})
            if status == "open":
                path.loc[len(path)] = {"days": book.observed_until - report, "paid": paid[-1], "closed": False}
            path.insert(0, "claim", f"{claim_ids(book).iloc[claim]}, {status}")
            tables.append(path)
        note = "A cross marks a settlement. The open claim's line ends at the valuation."
        return Shown(pd.concat(tables, ignore_index=True), note, plots.paths)

    def _fixed(self, component: str, factor: str) -> str:
        """Word the hyperparameters that the settings fix for a function."""
        priors = self._settings["priors"]
        name = f"{component}.{factor}" if factor else component
        given = [*priors.get("all", {}).items(), *priors.get(name, {}).items()]
        fixed = {key: value for key, value in given if value is not None}
        return ", ".join(f"{key} = {value:g}" for key, value in fixed.items()) or "none"

    def _hyperparameters(self) -> Shown:
        rows = []
        for (component, factor), cells in self._intensities.groupby(["component", "factor"], sort=False):
            is_category = isinstance(cells["from"].iloc[0], str)
            if is_category or (factor and component != OCCURRENCE) or not cells["events"].any():
                continue
            starts = cells["from"].to_numpy(float)
            log_levels = np.log(self._draws_of(component, factor))
            steps = np.diff(log_levels, axis=1)
            jumps = steps[np.abs(steps) > _SMALLEST_JUMP]
            mean_jumps = len(jumps) / len(log_levels)
            rows.append(
                {
                    "function": f"{component} {factor}".strip(),
                    "first_mean": log_levels[:, 0].mean(),
                    "first_variance": log_levels[:, 0].var(),
                    "jumps": mean_jumps,
                    "jump_spacing": np.ptp(starts[np.isfinite(starts)]) / mean_jumps if len(jumps) else np.nan,
                    "step_variance": np.mean(jumps**2) if len(jumps) else np.nan,
                    "fixed": self._fixed(component, factor),
                }
            )
        note = (
            "The paper sets its hyperparameters by hand. Here they are learned unless the settings fix them, so the "
            "table has what the posterior shows: the mean and variance of the first log level, the mean number of "
            "jumps, the length of the axis for each jump, and the mean square of a jump in the log level."
        )
        return Shown(pd.DataFrame(rows), note)

    def _first_axes(self) -> dict[str, pd.DataFrame]:
        """The cells of each component that has events, along its first axis. A size's zones are joined."""
        table = self._intensities
        cells = table[(table["factor"] == "") & ~table["component"].str.startswith(RESERVED)]
        name = cells["component"].str.replace(_ZONE, "", regex=True)
        axes = {name: rows for name, rows in cells.groupby(name, sort=False) if rows["events"].any()}
        tail = axes.pop(TAIL, None)
        return {name: pd.concat([rows, tail]) if name.startswith(_SIZE) else rows for name, rows in axes.items()}

    def _hazard(self, name: str, cells: pd.DataFrame) -> pd.DataFrame:
        return _curve(name, plots.DAYS, cells["from"].to_numpy(float), self._draws_of(name), cells["raw"].to_numpy())

    def _calendar_effect(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Tabulate the rate of occurrence over its mean, since a factor of a product has no level of its own."""
        book = self._study.book
        clock = arrival_clock(book)
        end = (clock.now + 1) * clock.days_per_tick
        years = (cells["from"].to_numpy(float) - end) / book.calendar.days_per_year
        draws = self._draws_of(OCCURRENCE)
        means = np.average(draws, axis=1, weights=np.diff(years, append=0.0))
        curve = _curve("occurrence over time", "years from the valuation", years, draws / means[:, None])
        return curve.assign(to=curve["to"].clip(upper=0.0))

    def _crossed_effects(self, number: str, category: str, levels: list[str]) -> dict[str, Floats]:
        """Draw the whole effect of a number at each level of a category.

        The model gives each level a function of the number, in whose middle cell it puts the other levels' claims.
        """
        functions = [self._draws_of(OCCURRENCE, f"{number}:{level}") for level in levels]
        middles = np.column_stack([draws[:, draws.shape[1] // 2] for draws in functions])
        of_others = middles.prod(axis=1, keepdims=True) / middles
        scales = self._draws_of(OCCURRENCE, category) * of_others
        return {level: functions[place] * scales[:, [place]] for place, level in enumerate(levels)}

    def _covariate_effects(self) -> list[pd.DataFrame]:
        """Tabulate occurrence along each number, over its geometric mean, with a curve for each crossed level."""
        table = self._intensities
        cells = table[(table["component"] == OCCURRENCE) & (table["factor"] != "")]
        by_factor = dict(list(cells.groupby("factor", sort=False)["from"]))
        categories = {name: list(levels) for name, levels in by_factor.items() if isinstance(levels.iloc[0], str)}
        numbers = {name.partition(":")[0]: starts for name, starts in by_factor.items() if name not in categories}

        tables = []
        for number, starts in numbers.items():
            curves = {"": self._draws_of(OCCURRENCE, number)} if number in by_factor else {}
            for category, levels in categories.items():
                if all(f"{number}:{level}" in by_factor for level in levels):
                    curves = self._crossed_effects(number, category, levels)
            if not curves:
                continue
            typical = np.exp(np.log(np.hstack(list(curves.values()))).mean(axis=1, keepdims=True))
            for level, draws in curves.items():
                curve = _curve(f"occurrence by {number}", number, starts.to_numpy(float), draws / typical)
                tables.append(curve.assign(curve=level))
        return tables

    def _arrivals(self) -> Shown:
        components = self._first_axes()
        if OCCURRENCE not in components:
            raise InputError("The book shows no reporting delays, so occurrence and reporting are not fitted.")
        tables = [self._calendar_effect(components[OCCURRENCE]), *self._covariate_effects()]
        tables += [self._hazard(name, cells) for name, cells in components.items() if name.startswith("report_delay")]
        note = (
            "Posterior means with their 90% bands. Occurrence is relative to its average, and the hazard of reporting "
            "is per day. Dots are raw rates, which leave out unreported claims."
        )
        return Shown(pd.concat(tables, ignore_index=True), note, partial(plots.steps, columns=3))

    def _size_density(self, name: str, cells: pd.DataFrame) -> pd.DataFrame:
        """Tabulate the density of a payment's log size. The first and last cells have no finite width in logs."""
        starts = cells["from"].to_numpy(float)
        log_widths = np.diff(np.log(np.where(starts > 0, starts, np.nan)))
        widths = log_widths if self._settings["size_scale"] == "log" else np.diff(starts)
        hazards = np.hstack([self._draws_of(zone) for zone in cells["component"].unique()])
        per_log = np.append(1 / log_widths, np.nan)
        raw = size_chances(cells["raw"].fillna(0.0).to_numpy(), widths) * per_log
        curve = _curve(name, plots.AMOUNT, starts, size_chances(hazards, widths) * per_log, raw)
        return curve.dropna(subset="mean")

    def _development(self) -> Shown:
        tables = [
            self._size_density(name, cells) if name.startswith(_SIZE) else self._hazard(name, cells)
            for name, cells in self._first_axes().items()
            if name != OCCURRENCE and not name.startswith("report_delay")
        ]
        note = (
            "Posterior means with their 90% bands, over the raw rates. Hazards are per day since the report or the "
            "last event. A size is shown by the density of its logarithm, with any tall peak cut off."
        )
        if self._settings["timing_factors"] or self._settings["size_factors"]:
            note += " They are for a claim with no case reserve, whose other factors are all 1."
        return Shown(pd.concat(tables, ignore_index=True), note, partial(plots.steps, columns=3))

    def _distributions(self) -> Shown:
        study = self._study
        draws, _, observed = run_off.by_status(study.reserve, study.window)
        if study.reserve.ibnr_count is not None:
            draws.insert(0, UNREPORTED_CLAIMS, study.reserve.ibnr_count)
            if observed is not None:
                had_occurred = study.later.tables.claims["occurrence"] <= study.book.valuation
                observed[UNREPORTED_CLAIMS] = np.sum(had_occurred & ~claim_ids(study.later).isin(claim_ids(study.book)))
        table = run_off.stacked({study.fit.provenance.model: draws}, observed)
        note = "" if observed is None else run_off.OBSERVED_SO_FAR
        return Shown(table, note, partial(plots.distributions, quantiles={}))

    def _liabilities(self) -> Shown:
        study = self._study
        table = run_off.by_status(study.reserve, study.window).summary("claims", {"q05": 0.05, "q95": 0.95})
        return Shown(table, "" if study.window is None else f"{run_off.OBSERVED_SO_FAR} {run_off.LIKE_FOR_LIKE}")
