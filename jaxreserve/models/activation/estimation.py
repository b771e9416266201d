"""Fits every regression of the model, period by period."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from jaxreserve.arrays import Floats
from jaxreserve.errors import counted, some
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression import severity
from jaxreserve.model_parts.regression.estimates import Estimate, estimate
from jaxreserve.model_parts.regression.severity import FEW_AMOUNTS, Prior
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.files import MOST_COVERAGES
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.shares import ShareModel, fit_shares
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.activation import incomplete, regressions
from jaxreserve.models.activation.periods import NEVER, Periods
from jaxreserve.models.activation.remainder import Claims, Complete, Model, Rows
from jaxreserve.models.activation.settings import SEVERITIES, ActivationSettings
from jaxreserve.records import stored_as
from jaxreserve.seeds import Stream
from samplers import find_mode
from samplers.distributions.families import FAMILIES
from samplers.optimize import Laplace
from samplers.programs import bucket, cores, in_threads

PARTS = ("pattern", "activation", "payment", "severity", "closing")
Name = tuple[str, int, int]  # the part, the period, and the coverage or 0


@stored_as("activation tail")
class Tail(NamedTuple):
    """The open claims that have entered j*, padded."""

    rows: NDArray[np.intp]
    claims: Claims
    owed: Owed
    latent: Latent


@stored_as("activation fit")
@dataclass(frozen=True)
class Fitted:
    masks: NDArray[np.bool_] | None  # (coverages, patterns), commonest first; None where coverages are independent
    barred: Floats | None  # (periods, patterns, patterns + 1)
    estimates: dict[Name, Estimate]
    families: dict[Name, str]
    model: Model  # of the remainder
    remainder: Estimate
    shares: ShareModel | None
    tail: Tail
    family_table: pd.DataFrame


def room_for(claims: int) -> int:
    """Like sizes share a program. Among many claims, padding soon costs more than compiling again."""
    return min(bucket(claims, 256, 2048), -(-claims // 512) * 512 if claims > 8192 else 8192)


def pattern_numbers(masks: NDArray[np.bool_], active: NDArray[np.bool_]) -> NDArray[np.intp]:
    bits, table = 1 << np.arange(len(masks)), np.zeros(2 ** len(masks), np.intp)
    table[bits @ masks] = np.arange(masks.shape[1])
    return table[bits @ active]


class Estimation:
    def __init__(
        self,
        periods: Periods,
        last: int,
        x: Floats,
        row: NDArray[np.intp],
        settings: ActivationSettings,
        fitting: Fitting,
    ) -> None:
        """``last`` is j*, and ``row`` each claim's place in the matrix ``x``."""
        self.periods, self.last, self.x, self.row, self.settings, self.fitting = (
            periods,
            last,
            x,
            row,
            settings,
            fitting,
        )
        self.files, self.sd, self.bayes = periods.files, settings.coefficient_sd, settings.method == "bayes"
        self.counted = ~self.files.is_open | (settings.open_claims != "settled-only")
        self.choices = severity.wanted_families(
            settings.family, self.files.coverages, SEVERITIES, f"{fitting.model}.family"
        )
        self.families: dict[Name, str] = {}
        self.family_tables: dict[Name, pd.DataFrame] = {}
        self.thin: list[Name] = []

    def active(self, period: int) -> NDArray[np.bool_]:
        """The paper's rule has no activation after j*, so there any later one is counted at j*."""
        folded = period == self.last and self.settings.open_claims != "paid-share"
        return self.periods.active(NEVER - 1 if folded else period)

    def _label(self, name: Name) -> str:
        part, period, coverage = name
        whose = "" if part in ("pattern", "closing") else f" of {self.files.coverages[coverage]}"
        return f"the {part}{whose} {'from' if part == 'severity' and period == self.last else 'in'} period {period}"

    def _estimate(self, name: Name, log_density: Any, mode: Laplace, data: Any) -> Estimate:
        number = Stream.REGRESSIONS + (name[1] * len(PARTS) + PARTS.index(name[0])) * MOST_COVERAGES + name[2]
        return estimate(self.fitting, self.bayes, self._label(name), number, log_density, mode, data)

    def _bernoulli(self, name: Name, among: Any, extras: NDArray[np.bool_], outcome: NDArray[np.bool_]) -> Estimate:
        among = among & self.periods.seen(name[1]) & self.counted
        found = regressions.fit_bernoulli(self.x, self.row[among], extras[:, among], outcome[among], self.sd)
        return self._estimate(name, regressions.bernoulli_log_posterior, *found)

    def _steps(self, masks: NDArray[np.bool_], period: int) -> tuple[Any, ...]:
        among = self.periods.seen(period) & self.counted
        before, after = (pattern_numbers(masks, self.active(own)[:, among]) for own in (period - 1, period))
        return self.row[among], before if period > 1 else np.full(len(after), masks.shape[1]), after

    def _pattern(self, name: Name, masks: NDArray[np.bool_], barred: Floats) -> Estimate:
        found = regressions.fit_patterns(self.x, *self._steps(masks, name[1]), barred, self.sd)  # type: ignore[call-arg]
        return self._estimate(name, regressions.pattern_log_posterior, *found)

    def _family(
        self, name: Name, among: NDArray[np.bool_], amounts: Floats, unfinished: int = 0
    ) -> tuple[Laplace, regressions.Severity]:
        """The chosen family's rough fit. Few amounts get a log-normal near the coverage's usual amount."""
        whole, count = self.files.paid[name[2]], int(among.sum())
        typical = float(np.log(whole[whole > 0]).mean()) if whole.any() else 0.0
        prior, log_unit = (
            severity.severity_prior(len(self.x), count + unfinished, self.sd, typical),
            np.log(self.files.money),
        )
        choices = self.choices[name[2]] if count >= FEW_AMOUNTS else ("log-normal",)
        self.thin += [name] * (count < FEW_AMOUNTS)
        candidates, rough, rows = regressions.compare_families(
            self.x[:, self.row[among]], np.log(amounts[among]), choices, prior, log_unit
        )
        best, self.family_tables[name] = severity.choose_family(
            candidates, len(self.x), count, self.settings.criterion, self._label(name), self.fitting.warnings
        )
        self.families[name] = best.family
        return rough[best.family], regressions.Severity(rows, np.int32(FAMILIES.index(best.family)), prior)

    def _severity(self, name: Name, amounts: Floats) -> Estimate:
        rough, data = self._family(name, (amounts > 0) & self.periods.seen(name[1]) & self.counted, amounts)
        mode = find_mode(
            regressions.severity_log_posterior, rough.mode, data, scale=rough.factor, tolerance=regressions.TOLERANCE
        )
        return self._estimate(name, regressions.severity_log_posterior, mode, data)

    def _tasks(self, period: int, masks: Any, barred: Any) -> dict[Name, Callable[[Name], Estimate]]:
        before, active, tasks = self.active(period - 1), self.active(period), dict[Name, Any]()
        if masks is None:
            for k, own in enumerate(active):
                tasks["activation", period, k] = partial(
                    self._bernoulli, among=~before[k], extras=active[:0], outcome=own
                )
        elif masks.shape[1] > 1:
            tasks["pattern", period, 0] = partial(self._pattern, masks=masks, barred=barred[period - 1])
        if period == self.last:
            return tasks
        paid, closes = self.periods.paid(period), ~self.files.is_open & (self.periods.lasted == period)
        for k, own in enumerate(paid):
            newly = (active[k] & ~before[k] & (period > 1))[None]
            tasks["payment", period, k] = partial(self._bernoulli, among=active[k], extras=newly, outcome=own > 0)
            tasks["severity", period, k] = partial(self._severity, amounts=own)
        tasks["closing", period, 0] = partial(
            self._bernoulli, among=True, extras=np.vstack([active, paid > 0]), outcome=closes
        )
        return tasks

    def _rows(self, rows: NDArray[np.intp], claims: tuple[Any, ...], owed: Owed, weight: Any) -> tuple[Rows, Owed]:
        size = room_for(len(rows))
        flags, owed, weight = jax.tree.map(lambda own: padded(own[..., rows], size), (claims, owed, weight * 1.0))
        return Rows(
            Claims(padded(self.x[:, self.row[rows]], size), *flags),
            Latent(owed.log_paid, owed.has_paid, owed.log_age),
            weight,
        ), owed

    def _remainder(self) -> tuple[Model, Estimate, ShareModel | None, Tail]:
        periods, files, last = self.periods, self.files, self.last
        later = files if last == 1 else files.since(periods.start_of(last))
        owed, active, seen = (
            Owed.of(periods.paid(last, True), later.life),
            self.active(last),
            periods.seen_from(last) & self.counted,
        )
        flags, closed = (active & ~self.active(last - 1) & (last > 1), active), seen & ~files.is_open
        shares = (
            fit_shares(later.subset(periods.seen_from(last)), by_age=True)
            if self.settings.open_claims == "paid-share"
            else None
        )
        self.fitting.warnings += shares.warnings if shares else []

        late, starts = (owed.has_paid & ~active & (periods.lasted >= last)).any(axis=1), list[Any]()
        for k, pays in enumerate(owed.has_paid):
            among, extras = closed & (active[k] | late[k]), np.array([flags[0][k], ~active[k]])
            mode, data = regressions.fit_bernoulli(self.x, self.row[among], extras[:, among], pays[among], self.sd)
            starts.append((mode.mode, mode.factor, data.prior))
        for k, pays in enumerate(owed.has_paid):
            mode, own = self._family(
                ("severity", last, k), closed & pays, owed.paid[k], int(np.sum(seen & ~closed & pays))
            )
            starts.append((mode.mode, mode.factor, own.prior))
        done, _ = self._rows(np.flatnonzero(closed), flags, owed, seen)
        sizes = closing.size_scale(owed.paid[:, seen].sum(axis=0))
        lives = closing.Lives(
            np.vstack([done.claims.x, done.claims.active]),
            None,
            done.latent.present,
            done.latent.log_life,
            None,
            done.weight,
            sizes,
        )
        entry = None if last == 1 else np.mean((later.start - files.start)[seen])
        start, scale = closing.starting_point(lives, entry)
        starts.append((start, scale, Prior(0 * start, closing.prior_sd(len(start), entry))))

        positions, scales, priors = zip(*starts, strict=True)
        codes = np.array([FAMILIES.index(self.families["severity", last, k]) for k in range(len(active))], np.int32)
        model = Model(codes, late, sizes, Prior(*map(np.concatenate, zip(*priors, strict=True))), entry)
        rows = np.flatnonzero(files.is_open & (periods.lasted >= last))
        unfinished, owing = self._rows(rows, flags, owed, seen)
        complete = Complete(model, done, unfinished._replace(latent=Latent.guess(owing)))
        given = incomplete.Data(complete, owing, shares.best if shares else None)
        found, latent = incomplete.fit_remainder(
            self.fitting, self.bayes, given, np.concatenate(positions), linalg.block_diag(*scales)
        )
        return model, found, shares, Tail(rows, unfinished.claims, owing, latent)

    def _masks(self) -> NDArray[np.bool_]:
        bits = 1 << np.arange(len(self.files.coverages))
        seen = [(bits @ self.active(period))[self.periods.lasted >= period] for period in range(1, self.last + 1)]
        codes, counts = np.unique(np.concatenate(seen), return_counts=True)
        order = np.argsort(-counts, kind="stable")
        masks = (codes[order] & bits[:, None]) > 0
        simple = (counts[order] < FEW_AMOUNTS) | (np.arange(len(order)) > regressions.MOST_WITH_EFFECTS)
        names = [" + ".join(compress(self.files.coverages, own)) or "none" for own in masks.T[simple]]
        if names:
            self.fitting.warnings.append(
                f"Few claims show {counted(len(names), 'pattern')} of coverages ({some(names, 3)}), so covariates "
                "have little or no effect on those."
            )
        return masks

    def fit(self, independent: bool) -> Fitted:
        masks, periods, barred = None if independent else self._masks(), range(1, self.last + 1), None
        if masks is not None:
            barred = np.array([regressions.barred_steps(masks, *self._steps(masks, period)[1:]) for period in periods])
        tasks = {name: task for period in periods for name, task in self._tasks(period, masks, barred).items()}
        jobs: list[Callable[[], Any]] = [self._remainder, *(partial(task, name) for name, task in tasks.items())]
        # Results are taken in order, and the first is the slowest: so each thread is given all that it can take.
        rest, *found = in_threads(lambda job: job(), jobs, cores(), ahead=len(jobs))
        if self.thin:
            self.fitting.warnings.append(
                f"Fewer than {FEW_AMOUNTS} amounts show {some([self._label(name) for name in sorted(self.thin)], 4)}. "
                "Each gets a log-normal with little effect of covariates."
            )
        tables = [
            table.assign(coverage=self.files.coverages[k], period=period)
            for (_, period, k), table in sorted(self.family_tables.items())
        ]
        table = pd.concat(tables, ignore_index=True).set_index(["coverage", "period"]).reset_index()
        return Fitted(masks, barred, dict(zip(tasks, found, strict=True)), self.families, *rest, table)  # type: ignore[call-arg]
