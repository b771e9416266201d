"""Fits every regression of the model, period by period, as in section 3.2."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import counted, some
from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression.estimates import Estimate, estimate
from jaxreserve.model_parts.regression.severity import FEW_AMOUNTS, draws_with_means
from jaxreserve.model_parts.ultimates.case_reserves import Cases
from jaxreserve.model_parts.ultimates.files import MOST_COVERAGES
from jaxreserve.models.activation import regressions
from jaxreserve.models.activation.fitted import Fitted, Regression
from jaxreserve.models.activation.observations import FamilyChoices, Observations
from jaxreserve.models.activation.patterns import pattern_codes, pattern_masks, pattern_names, pattern_numbers
from jaxreserve.models.activation.remainder_estimation import RemainderFit, estimate_remainder
from jaxreserve.models.activation.young import fit_young_cases
from jaxreserve.seeds import Stream
from samplers import find_mode
from samplers.distributions.families import SHAPES
from samplers.optimize import Laplace
from samplers.programs import cores, in_threads

PARTS = ("pattern", "activation", "payment", "severity", "closing")  # their order numbers the random streams

Data = TypeVar("Data")
Tasks = dict[Regression, Callable[[Regression], Estimate]]


class _Steps(NamedTuple):
    """The steps between patterns that claims took in one period."""

    row: Ints  # in the design matrix
    before: Ints  # a pattern's number; for a new claim, the number of patterns
    after: Ints


def _stream_of(regression: Regression) -> int:
    """Give a regression a stream of random numbers that no other has."""
    part_number = regression.period * len(PARTS) + PARTS.index(regression.part)
    return Stream.REGRESSIONS + part_number * MOST_COVERAGES + regression.coverage


class Estimation:
    """One fit of the model to a book. Its regressions are independent, and so are fitted side by side."""

    def __init__(self, observations: Observations, fitting: Fitting) -> None:
        """Prepare a fit to these observations, whose seeds, warnings and diagnostics ``fitting`` holds."""
        self._observations = observations
        self._fitting = fitting
        self._families = FamilyChoices(observations, fitting.model, fitting.warnings)

    def fit(self, independent: bool) -> Fitted:
        """Fit all the regressions.

        Args:
            independent: Whether each coverage has a Bernoulli activation, in place of the claim's pattern.

        Returns:
            The estimates, with their draws.
        """
        observations = self._observations
        periods = range(1, observations.stabilisation + 1)
        masks = None if independent else self._masks()
        barred = []
        tasks: Tasks = {}
        for period in periods:
            if masks is None:
                tasks |= self._activation_tasks(period)
            else:
                steps = self._steps(masks, period)
                barred.append(regressions.barred_steps(masks, steps.before, steps.after))
                if masks.shape[1] > 1:
                    tasks[Regression("pattern", period)] = partial(self._pattern, steps=steps, barred=barred[-1])
            if period < observations.stabilisation:
                tasks |= self._development_tasks(period)

        remainder, estimates = self._run(tasks)
        self._families.warn_of_few_amounts()
        families = {regression.key: family for regression, family in self._families.chosen.items()}
        young_cases = None
        if observations.settings.uses_case_reserves:
            young_cases = fit_young_cases(observations.periods, observations.stabilisation)
            self._warn_of_unused_reserves(young_cases, remainder.shares.cases if remainder.shares else None)
        return Fitted(
            masks=masks,
            barred=None if independent else np.array(barred),
            estimates={regression.key: estimates[regression] for regression in tasks},
            families=families,
            model=remainder.model,
            remainder=remainder.estimate,
            shares=remainder.shares,
            tail=remainder.tail,
            family_table=self._families.table(),
            shifts=remainder.shifts,
            young_cases=young_cases,
        )

    def _run(self, tasks: Tasks) -> tuple[RemainderFit, dict[Regression, Estimate]]:
        """Fit the remainder and carry out the tasks, on all cores."""
        jobs: list[Callable[[], RemainderFit | Estimate]]
        jobs = [partial(estimate_remainder, self._observations, self._families, self._fitting)]
        jobs += [partial(task, regression) for regression, task in tasks.items()]
        # Results are taken in order, and the first is the slowest: so each thread is given all that it can take.
        remainder, *results = in_threads(lambda job: job(), jobs, cores(), ahead=len(jobs))
        assert isinstance(remainder, RemainderFit)
        estimates = [result for result in results if isinstance(result, Estimate)]
        return remainder, dict(zip(tasks, estimates, strict=True))

    def _warn_of_unused_reserves(self, young_cases: Cases | None, later_cases: Cases | None) -> None:
        """Say how many open claims hold a case reserve that has no regression to be read by."""
        observations = self._observations
        files = observations.files
        has_entered = observations.periods.lasted >= observations.stabilisation
        lacks_regression = np.where(has_entered, later_cases is None, young_cases is None)
        unused = int(np.sum(files.is_open & lacks_regression & (files.book.case_reserve[files.claim] > 0)))
        if unused:
            self._fitting.warnings.append(
                f"The case reserve is not used for {counted(unused, 'open claim')}, because too few closed claims were "
                "seen with one at a like age."
            )

    def _masks(self) -> Bools:
        """List the patterns seen up to j*, commonest first, and warn of the rare ones."""
        observations = self._observations
        coverages = observations.files.coverages
        seen = [
            pattern_codes(observations.active(period))[observations.periods.lasted >= period]
            for period in range(1, observations.stabilisation + 1)
        ]
        codes, counts = np.unique(np.concatenate(seen), return_counts=True)
        order = np.argsort(-counts, kind="stable")
        masks = pattern_masks(codes[order], len(coverages))
        is_rare = (counts[order] < FEW_AMOUNTS) | (np.arange(len(order)) > regressions.MOST_WITH_EFFECTS)
        rare = pattern_names(coverages, masks[:, is_rare])
        if rare:
            self._fitting.warnings.append(
                f"Few claims show {counted(len(rare), 'pattern')} of coverages ({some(rare, 3)}), so covariates "
                "have little or no effect on those."
            )
        return masks

    def _steps(self, masks: Bools, period: int) -> _Steps:
        """Find each claim's pattern before a period and in it."""
        observations = self._observations
        among = observations.seen(period)
        after = pattern_numbers(masks, observations.active(period)[:, among])
        if period == 1:
            before: Ints = np.full(len(after), masks.shape[1])
        else:
            before = pattern_numbers(masks, observations.active(period - 1)[:, among])
        return _Steps(observations.row[among], before, after)

    def _activation_tasks(self, period: int) -> Tasks:
        """Pose the independence model's regressions: whether each coverage that is not yet active becomes so."""
        was_active = self._observations.active(period - 1)
        active = self._observations.active(period)
        no_extras = active[:0]
        tasks: Tasks = {}
        for coverage, outcome in enumerate(active):
            task = partial(self._bernoulli, among=~was_active[coverage], extras=no_extras, outcome=outcome)
            tasks[Regression("activation", period, coverage)] = task
        return tasks

    def _development_tasks(self, period: int) -> Tasks:
        """Pose the payments, severities and closing of a period before j*."""
        observations = self._observations
        active = observations.active(period)
        newly = observations.newly_active(period)
        paid = observations.periods.paid(period)
        pays = paid > 0
        tasks: Tasks = {}
        for coverage, amounts in enumerate(paid):
            tasks[Regression("payment", period, coverage)] = partial(
                self._bernoulli, among=active[coverage], extras=newly[coverage][None], outcome=pays[coverage]
            )
            tasks[Regression("severity", period, coverage)] = partial(self._severity, amounts=amounts)
        closes = ~observations.files.is_open & (observations.periods.lasted == period)
        tasks[Regression("closing", period)] = partial(
            self._bernoulli, among=np.ones_like(closes), extras=np.vstack([active, pays]), outcome=closes
        )
        return tasks

    def _pattern(self, regression: Regression, steps: _Steps, barred: Floats) -> Estimate:
        """Fit the pattern of one period."""
        x = self._observations.x_of(regression)
        coefficient_sd = self._observations.settings.coefficient_sd
        laplace, data = regressions.fit_patterns(x, steps.row, steps.before, steps.after, barred, coefficient_sd)
        used = regressions.pattern_parameters_used(self._observations.columns_of(regression), len(barred))
        return self._estimate(regression, regressions.pattern_log_posterior, laplace, data).only(used)

    def _bernoulli(self, regression: Regression, among: Bools, extras: Bools, outcome: Bools) -> Estimate:
        """Fit an activation, a payment or a closing, to those of the flagged claims that its period sees."""
        among = among & self._observations.seen(regression.period)
        laplace, data = self._observations.fit_bernoulli(regression, among, extras, outcome)
        used = self._observations.parameters_of(regression, len(laplace.mode))
        return self._estimate(regression, regressions.bernoulli_log_posterior, laplace, data).only(used)

    def _severity(self, regression: Regression, amounts: Floats) -> Estimate:
        """Choose and fit the family of a severity before j*."""
        among = (amounts > 0) & self._observations.seen(regression.period)
        rough, data = self._families.choose(regression, among, amounts)
        log_posterior = regressions.severity_log_posterior
        laplace = find_mode(log_posterior, rough.mode, data, scale=rough.factor, tolerance=regressions.TOLERANCE)
        used = self._observations.parameters_of(regression, len(laplace.mode))
        found = self._estimate(regression, log_posterior, laplace, data).only(used)
        if not self._observations.settings.uses_paid_share:
            return found
        kept = draws_with_means([data.family], found.best[None, -SHAPES:], found.draws[:, None, -SHAPES:])
        return found._replace(draws=found.draws[kept])

    def _estimate(
        self, regression: Regression, log_posterior: Callable[[Array, Data], Array], laplace: Laplace, data: Data
    ) -> Estimate:
        """Go from a regression's mode to draws of its parameters, by the method in the settings."""
        bayes = self._observations.settings.method == "bayes"
        label = self._observations.label(regression)
        return estimate(self._fitting, bayes, label, _stream_of(regression), log_posterior, laplace, data)
