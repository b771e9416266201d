"""Monthly rates of occurrence, and a Weibull reporting delay with free masses on its first days."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import approx_fprime, minimize

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.unreported.arrivals import arrival_clock
from jaxreserve.model_parts.unreported.claims import Donors, Unreported, poisson_cells
from jaxreserve.models.antonio_plat.pooling import pool
from jaxreserve.portfolio.portfolio import Portfolio

FEWEST_IN_A_MONTH = 10  # months with fewer reports are pooled, or their rate would rest on next to nothing
_PRIOR_SD = 3.0  # on the log hazards: it keeps a day without reports finite
_SHAPE_PRIOR_SD = 1.0


class Reporting:
    """Parameters are the log hazards of the first ticks, then the Weibull's log integral and log shape."""

    def __init__(self, book: Portfolio, mass_days: int, draws: int, rng: np.random.Generator) -> None:
        self.clock, claims = arrival_clock(book), book.tables.claims
        clock, occurred = self.clock, self.clock.tick(claims["occurrence"])
        delay = clock.tick(claims["report"]) - occurred
        self.donors = Donors(np.zeros(len(book), np.intp), delay, 1)
        self.masses = int(min(np.ceil(mass_days / clock.days_per_tick), max(delay.max() - 1, 0)))
        self.typical = float(delay[delay >= self.masses].mean() + 1)  # where the integral is pinned

        self.ticks = np.arange(occurred.min(), np.searchsorted(clock.ends, book.valuation + 1e-9))
        self.at_risk = np.maximum(clock.now + 1 - self.ticks, 0)
        month = (np.maximum(self.at_risk - 1, 0) * clock.days_per_tick * 12 / book.calendar.days_per_year + 0.1).astype(
            int
        )
        month = month[0] - month
        self.month = pool(np.bincount(month[occurred - self.ticks[0]], minlength=month[-1] + 1), FEWEST_IN_A_MONTH)[
            month
        ]
        self.reports = np.bincount(self.month[occurred - self.ticks[0]])
        self.delays, self.counts = np.unique(delay, return_counts=True)

        start = np.append(np.full(self.masses, -np.log(delay.mean() + 1)), [0.0, 0.0])
        scale = len(book)
        found = minimize(
            lambda x: self._loss(x, start) / scale, start, method="BFGS", jac="3-point", options={"gtol": 1e-7}
        )
        hessian = approx_fprime(found.x, lambda x: approx_fprime(x, self._loss, 1e-4, start), 1e-4)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        self.converged = bool(values.min() > 0 and np.abs(found.jac).max() < 1e-4)
        spread = vectors / np.sqrt(np.maximum(values, _PRIOR_SD**-2))
        self.parameters = found.x + rng.standard_normal((draws, len(start))) @ spread.T
        self.rate_noise = rng.gamma(self.reports, size=(draws, len(self.reports)))

    def _weibull(self, parameters: Floats, ticks: Floats) -> Floats:
        return np.exp(parameters[..., -2:-1]) * (ticks / self.typical) ** np.exp(parameters[..., -1:])

    def _integral(self, parameters: Floats, ticks: NDArray[np.integer]) -> Floats:
        """The integrated hazard over this many ticks."""
        early = np.cumsum(np.exp(parameters[..., : self.masses]), axis=-1)
        early = np.concatenate([np.zeros((*early.shape[:-1], 1)), early], axis=-1)[..., np.minimum(ticks, self.masses)]
        later = self._weibull(parameters, np.maximum(ticks, self.masses) * 1.0)
        return early + later - self._weibull(parameters, np.array([self.masses * 1.0]))

    def _loss(self, parameters: Floats, centre: Floats) -> float:
        """Minus the log-likelihood of the truncated delays, with each month's rate at its best."""
        before, after = (self._integral(parameters, self.delays + step) for step in (0, 1))
        reported = np.bincount(self.month, -np.expm1(-self._integral(parameters, self.at_risk)))
        fit = self.counts @ (np.log(-np.expm1(before - after) + 1e-300) - before) - self.reports @ np.log(
            reported + 1e-300
        )
        sd = np.append(np.full(len(centre) - 1, _PRIOR_SD), _SHAPE_PRIOR_SD)
        return float(0.5 * np.sum(((parameters - centre) / sd) ** 2) - fit)

    def _rates(self, numbers: NDArray[np.integer], out_of: int) -> tuple[Floats, Floats, Floats]:
        """Unreported claims expected by draw and tick, the integrals that they have survived, and the parameters."""
        picked = numbers * len(self.parameters) // out_of
        integral = self._integral(self.parameters[picked], self.at_risk)
        starts = np.flatnonzero(np.diff(self.month, prepend=-1))
        reported = np.add.reduceat(-np.expm1(-integral), starts, axis=1)[:, ::-1]  # months are numbered from the last
        return (
            (self.rate_noise[picked] / reported)[:, self.month] * np.exp(-integral),
            integral,
            self.parameters[picked],
        )

    def expected_count(self) -> float:
        return float(self._rates(np.arange(64), 64)[0].sum() / 64)

    def draw(self, rng: np.random.Generator, numbers: NDArray[np.integer], out_of: int) -> Unreported:
        rates, integral, parameters = self._rates(numbers, out_of)
        draw, place = poisson_cells(rng, rates)
        target = integral[draw, place] + rng.standard_exponential(len(draw))
        early = self._integral(parameters, np.arange(self.masses + 1))[draw]
        beyond = (
            np.maximum(target - early[:, -1], 0) + self._weibull(parameters, np.array([self.masses * 1.0]))[draw, 0]
        )
        late = self.typical * (beyond / np.exp(parameters[draw, -2])) ** np.exp(-parameters[draw, -1])
        delay = np.where(
            target < early[:, -1], np.sum(early[:, 1:] <= target[:, None], axis=1), np.maximum(late, self.masses)
        )
        occurred, ends = self.ticks[place], self.clock.ends
        delay = np.clip(delay, self.at_risk[place], len(ends) - 1 - occurred).astype(np.int64)
        return Unreported(
            draw, ends[occurred], ends[occurred + delay], self.donors.draw(rng, np.zeros_like(draw), delay)
        )
