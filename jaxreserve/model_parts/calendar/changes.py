"""Samples a function of the calendar from its evidence, by reversible jump over its changes."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Bools, Floats
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import YEARS_PER_CHANGE, CalendarFunction, response
from samplers import Samples, sample
from samplers.reversible_jump.selection import EMPTY, Candidates, Selection, SelectTerms

DRIFT_SD = 0.02  # of the steady yearly rate of a function that is expected to have none

# The sizes of the compiled program, which all functions of all books share.
_MOST_DATES = 47  # at which a change can begin
_CANDIDATES = 2 * _MOST_DATES + 2  # a shift and a bend at each, the drift, and one to round up
_MOST_CHANGES = 10
_CHAINS = 4
_WARMUP = 50
DRAWS = 250  # of each chain, at the least
ROUGH_DRAWS = 50  # likewise, where they need not converge
_KEPT = 500  # draws in all, for simulations

_DRIFT = 0  # the drift's place among the candidates, and among the slots
_NOISE_SDS = np.append(0, np.geomspace(0.005, 0.64, 15))  # tried for the passing effect of a single period


class SampledFunction(NamedTuple):
    """A function's posterior, with the run that gave it and each draw's log likelihood as (chains, draws)."""

    function: CalendarFunction
    run: Samples[Selection]
    log_likelihood: Floats


@dataclass(frozen=True)
class ChangePrior:
    """The periods in which a function is seen, and what is believed of it beforehand.

    Attributes:
        edges: Where the periods begin, and the last ends, in years from the end of the data.
        drift: The prior mean of the steady yearly rate.
        drift_sd: Its standard deviation.
        at_ends: Whether the function is seen at the periods' ends, and not on average within them.
    """

    edges: Floats
    drift: float = 0.0
    drift_sd: float = DRIFT_SD
    at_ends: bool = False

    @property
    def times(self) -> Floats:
        """By period, the time at which the function is seen."""
        return self.edges[1:] if self.at_ends else (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def years(self) -> float:
        """The length of the past."""
        return float(-self.edges[0])

    @cached_property
    def _dates(self) -> Floats:
        """The inner edges at which a change can begin. Of very many, all the latest are kept and ever fewer before."""
        inner = self.edges[1:-1]
        rank = np.arange(min(len(inner), _MOST_DATES))
        skipped = (len(inner) - len(rank)) * (rank / max(len(rank) - 1, 1)) ** 2
        return inner[::-1][rank + skipped.round().astype(int)][::-1]

    def _by_candidate(self, of_shifts: Floats, of_bends: Floats) -> Floats:
        """Lay out figures by date, on a last axis, in the candidates' order. The drift and the padding get zero."""
        figures = np.concatenate([of_shifts, of_bends], axis=-1)
        leading_axes = [(0, 0)] * (figures.ndim - 1)
        return np.pad(figures, [*leading_axes, (1, _CANDIDATES - 1 - figures.shape[-1])])

    @cached_property
    def _terms(self) -> Floats:
        """(periods, candidates): the effect of one standard deviation of each."""
        since = self.times[:, None] - self._dates
        terms = self._by_candidate(response(since, False), response(since, True))
        terms[:, _DRIFT] = self.drift_sd * self.times
        return terms

    @cached_property
    def _chance(self) -> Floats:
        """By candidate, the chance that a change is that one: changes come evenly in time, and half are bends."""
        share = np.diff(self._dates, append=0.0) / -self._dates[0] / 2
        return self._by_candidate(share, share)

    @cached_property
    def _covariance(self) -> Floats:
        """That of the log levels under the prior."""
        expected_uses = self._chance * self.years / YEARS_PER_CHANGE
        expected_uses[_DRIFT] = 1.0
        return self._terms * expected_uses @ self._terms.T

    def _beyond_drift(self, evidence: Evidence) -> Evidence:
        """The evidence of departures from the prior's mean, allowing for the likeliest noise of single periods."""
        departures = evidence.around(self.drift * self.times)
        identity = np.eye(len(self.times))
        fits = [departures.log_marginal(self._covariance + sd**2 * identity) for sd in _NOISE_SDS]
        return departures.with_noise(_NOISE_SDS[np.argmax(fits)] ** 2)

    def smoothed(self, evidence: Evidence) -> Floats:
        """Estimate the log levels quickly, as if the prior were normal. A regression is linearised there."""
        levels = self.drift * self.times + self._beyond_drift(evidence).posterior_mean(self._covariance)
        return levels - levels[-1]

    def _candidates(self, evidence: Evidence) -> Candidates:
        departures = self._beyond_drift(evidence)
        # A Poisson count whose rate has an exponential prior is geometric.
        log_ratio = np.log(self.years / (self.years + YEARS_PER_CHANGE))
        return Candidates(
            information=self._terms.T @ departures.information @ self._terms,
            score=self._terms.T @ departures.score,
            chance=self._chance,
            log_count=log_ratio * np.arange(_MOST_CHANGES + 1),
        )

    def _starts(self, rng: np.random.Generator) -> Selection:
        """Chains begin apart, with from no changes to nearly all that there is room for."""
        term = rng.choice(_CANDIDATES, (_CHAINS, _MOST_CHANGES + 1), p=self._chance)
        is_used = rng.random(term.shape) < np.arange(_CHAINS)[:, None] / _CHAINS
        term = np.where(is_used, term, EMPTY).astype(np.int32)
        term[:, _DRIFT] = _DRIFT
        return Selection(term, np.zeros(term.shape))

    def _monitored(self, candidates: Candidates, draws: Selection) -> Floats:
        """The log likelihood, and the latest level against those of the period before, the middle and the start."""
        coefficients = _by_term(draws)
        periods = len(self.times)
        contrasts = self._terms[[0, (periods - 1) // 2, periods - 2]] - self._terms[-1]
        log_likelihood = coefficients @ candidates.score
        log_likelihood -= np.sum(coefficients @ candidates.information * coefficients, axis=-1) / 2
        return np.dstack([log_likelihood, coefficients @ contrasts.T])

    def _function(self, draws: Selection) -> CalendarFunction:
        """Keep evenly spaced draws, by when their changes begin."""
        term, coefficient = (np.reshape(field, (-1, _MOST_CHANGES + 1)) for field in draws)
        kept = np.arange(_KEPT) * len(term) // _KEPT
        change = term[kept, 1:]
        is_bend: Bools = change > len(self._dates)
        return CalendarFunction(
            drift=self.drift + self.drift_sd * coefficient[kept, _DRIFT],
            start=self._by_candidate(self._dates, self._dates)[change],
            is_bend=is_bend,
            size=np.where(change == EMPTY, 0.0, coefficient[kept, 1:]),
            years=self.years,
        )

    def sample(self, evidence: Evidence, seed: tuple[int, ...], max_steps: int, draws: int = DRAWS) -> SampledFunction:
        """Sample the function's posterior.

        Args:
            evidence: What the book says of its log level in each period.
            seed: The words of its random stream.
            max_steps: The most steps of each chain, when it has to run on to converge.
            draws: The least that each chain keeps.
        """
        candidates = self._candidates(evidence)
        monitor = partial(self._monitored, candidates)
        run = sample(
            SelectTerms(fixed=1),
            self._starts(np.random.default_rng(seed)),
            candidates,
            seed=seed,
            warmup=_WARMUP,
            draws=draws,
            monitor=monitor,
            max_steps=max_steps,
            threads=1,
            stream=0,
            warn=False,  # the fit words its own warnings
        )
        return SampledFunction(self._function(run.draws), run, monitor(run.draws)[..., 0])


def _by_term(draws: Selection) -> Floats:
    """(chains, draws, candidates): the sum of the coefficients of the slots that hold each."""
    chains, length, _ = draws.term.shape
    place = np.arange(chains * length).reshape(chains, length, 1) * _CANDIDATES + np.maximum(draws.term, 0)
    held = np.where(draws.term == EMPTY, 0.0, draws.coefficient)
    return np.bincount(place.ravel(), held.ravel(), chains * length * _CANDIDATES).reshape(chains, length, -1)
