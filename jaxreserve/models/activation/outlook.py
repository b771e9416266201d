"""Arranges a fit and its book for the simulator that the models of ultimates share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.regression.estimates import Estimate
from jaxreserve.model_parts.ultimates.case_reserves import Cases, current_case_reserves
from jaxreserve.model_parts.ultimates.sequences import Runs, default_rounds, spread_along
from jaxreserve.model_parts.ultimates.shares import Shares, variant_of_draws
from jaxreserve.model_parts.ultimates.simulation import new_places, open_places, padded
from jaxreserve.model_parts.ultimates.timing import Pattern
from jaxreserve.model_parts.unreported.claims import Unreported
from jaxreserve.models.activation import future
from jaxreserve.models.activation.fitted import Fitted, room_for
from jaxreserve.models.activation.future import OpenClaims
from jaxreserve.models.activation.inputs import Future, Lanes, Parameters
from jaxreserve.models.activation.patterns import pattern_numbers
from jaxreserve.models.activation.periods import INSTANT, Periods
from jaxreserve.models.activation.regressions import pattern_coefficients
from jaxreserve.models.activation.settings import ActivationSettings
from jaxreserve.models.activation.young import median_scores
from samplers.distributions.families import FAMILIES
from samplers.programs import bucket


@dataclass(frozen=True)
class ActivationOutlook:
    """The activation model's ``Outlook``.

    Attributes:
        settings: The model's.
        periods: The book by development period.
        stabilisation: j*.
        x: The design matrix, as (columns, distinct rows).
        row: Each claim's place in ``x``.
        fitted: The estimates.
    """

    settings: ActivationSettings
    periods: Periods
    stabilisation: int
    x: Floats
    row: Ints
    fitted: Fitted

    advance = staticmethod(future.advance)
    payments = staticmethod(future.payments)

    @cached_property
    def _young_claims(self) -> NDArray[np.intp]:
        """The open claims that have yet to enter j*."""
        return np.flatnonzero(self.periods.files.is_open & (self.periods.lasted < self.stabilisation))

    @property
    def _draws_in_runs(self) -> bool:
        """Whether neighbouring draws share their parameters. Truncation has no chain that could lag them."""
        return self.fitted.shifts is not None and self.settings.parameter_risk

    @property
    def _keeps_best_shares(self) -> bool:
        """Whether the paid-share model stays at its estimate. In fits stored before format 4 it never does."""
        return self.fitted.shifts is not None and not self.settings.parameter_risk

    def _shares(self) -> Shares | None:
        """List the variants of the paid-share model that the draws take."""
        model = self.fitted.shares
        if model is None:
            return None
        if not self._keeps_best_shares:
            return model.with_variants
        cases = None if model.cases is None else model.cases.fits(slice(1))
        return model.best._replace(table=model.best.table[None], cases=cases)

    def _young_cases(self, numbers: NDArray[np.intp], out_of: int) -> Cases | None:
        """Pick some draws' variants of the regression of case reserves before j*."""
        cases = self.fitted.young_cases
        if cases is None:
            return None
        variants = cases.fits(slice(1, None) if self.settings.parameter_risk else slice(1))
        coefficients = spread_along(variants.coefficients, numbers, out_of)
        return Cases(coefficients, knots=np.tile(cases.knots, (len(numbers), 1)))

    def _young_lanes(self) -> Lanes:
        """Lay out the open claims that have yet to enter j*."""
        periods = self.periods
        masks = self.fitted.masks
        claims = self._young_claims
        size = room_for(len(claims))
        active = periods.activated[:, claims] <= periods.lasted[claims]
        pattern = np.zeros_like(claims) if masks is None else pattern_numbers(masks, active)

        def in_lanes(numbers: Ints) -> Ints:
            return padded(numbers.astype(np.int32), size)

        return Lanes(
            row=in_lanes(self.row[claims]),
            next=in_lanes(periods.lasted[claims] + 1),
            calendar=in_lanes(np.ones_like(claims)),
            pattern=in_lanes(pattern),
            active=padded(active, size),
            places=open_places(periods.files, claims, size),
        )

    def _early_families(self) -> Ints:
        """Number the family of each severity before j*, as (periods, coverages)."""
        coverages = range(len(self.periods.files.coverages))
        codes = [
            [FAMILIES.index(self.fitted.families["severity", period, coverage]) for coverage in coverages]
            for period in range(1, self.stabilisation)
        ]
        return np.array(codes, np.int32)

    @cached_property
    def data(self) -> Future:
        """What all draws share, padded so that like books share a program."""
        periods = self.periods
        fitted = self.fitted
        tail = fitted.tail
        later = periods.files_from(self.stabilisation)
        young = self._young_lanes() if self.stabilisation > 1 else None
        ends = periods.ends[periods.now :]
        ends = padded(ends, bucket(len(ends), 128, 2**16), ends[-1])
        x = padded(self.x, bucket(self.x.shape[1], 1024, 2**16))
        timing = Pattern.of(later.subset(periods.seen_from(self.stabilisation)))
        places = open_places(later, tail.rows, len(tail.owed.log_age))
        young_x = None if young is None else self.x[:, young.row]
        young_reserves = None
        if young is not None and fitted.young_cases is not None:
            young_reserves = padded(current_case_reserves(periods.files)[self._young_claims], len(young.row))
        return Future(
            x=x,
            ends=ends - later.book.valuation,
            masks=fitted.masks,
            barred=fitted.barred,
            families=self._early_families(),
            model=fitted.model,
            shares=self._shares(),
            pattern=timing,
            young=young,
            young_x=young_x,
            young_reserves=young_reserves,
            claims=tail.claims,
            owed=tail.owed,
            places=places,
        )

    @property
    def start(self) -> OpenClaims:
        """The imputation of open claims from which the Markov steps start."""
        scores = None if self.fitted.young_cases is None else median_scores(self.data)
        return OpenClaims(self.fitted.tail.latent, scores)

    @property
    def rounds(self) -> int:
        """The number of Markov steps between two draws. By default, truncation takes one."""
        default = default_rounds(len(self.fitted.tail.rows)) if self.fitted.shares else 1
        if self._draws_in_runs:
            default -= 1  # which about pays for the rounds that each run takes to settle
        return self.settings.rounds or default

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> Parameters:
        """Pick the parameters of some draws.

        Args:
            numbers: The draws that are wanted.
            out_of: The number of draws in the whole simulation.

        Returns:
            Arrays that lead with those draws.
        """
        fitted = self.fitted
        coverages = len(self.periods.files.coverages)
        early = self.stabilisation - 1
        settling_rounds = np.zeros(len(numbers), np.int32)
        if self._draws_in_runs:
            numbers, settling_rounds = Runs.of(numbers, out_of)

        def drawn(estimate: Estimate) -> Floats:
            draws = estimate.draws if self.settings.parameter_risk else estimate.best[None]
            return spread_along(draws, numbers, out_of)

        def stacked(part: str, periods: int, per_period: int) -> Floats:
            """Stack a part's regressions, as (draws, periods, per_period, parameters)."""
            if not periods:
                return np.zeros((len(numbers), 0, 1, 0))
            by_period = [
                [drawn(fitted.estimates[part, period, coverage]) for coverage in range(per_period)]
                for period in range(1, periods + 1)
            ]
            return np.moveaxis(np.array(by_period), 2, 0)

        if fitted.masks is None:
            activation = stacked("activation", self.stabilisation, coverages)
        elif fitted.masks.shape[1] > 1:
            positions = stacked("pattern", self.stabilisation, 1)[:, :, 0]
            activation = pattern_coefficients(positions, fitted.masks.shape[1], len(self.x))
        else:
            activation = np.zeros((len(numbers), self.stabilisation, 1, len(self.x)))
        variant = variant_of_draws(None if self._keeps_best_shares else fitted.shares, numbers, out_of)
        remainder = drawn(fitted.remainder)
        if fitted.shifts is not None and self.settings.parameter_risk:
            remainder = remainder + fitted.shifts[variant]
        return Parameters(
            activation=activation,
            payment=stacked("payment", early, coverages),
            severity=stacked("severity", early, coverages),
            closing=stacked("closing", early, 1)[:, :, 0],
            remainder=remainder,
            variant=variant,
            settling_rounds=settling_rounds,
            young_cases=self._young_cases(numbers, out_of),
        )

    def newcomers(self, unreported: Unreported) -> tuple[NDArray[np.intp], Lanes]:
        """Return each unreported claim's draw, and its lane: in period 1, with its donor's covariates."""
        periods = self.periods
        count = len(unreported.draw)
        reported = np.searchsorted(periods.ends, unreported.report - INSTANT)
        calendar = np.maximum(reported - periods.now, 1)
        no_pattern_yet = 0 if self.fitted.masks is None else self.fitted.masks.shape[1]
        active = np.zeros((len(periods.files.coverages), count), bool)
        lanes = Lanes(
            row=self.row[unreported.donor].astype(np.int32),
            next=np.ones(count, np.int32),
            calendar=calendar.astype(np.int32),
            pattern=np.full(count, no_pattern_yet, np.int32),
            active=active,
            places=new_places(periods.files, unreported),
        )
        return unreported.draw, lanes
