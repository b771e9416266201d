"""The prior of a function of the calendar: the changes that it could have, and a quick estimate of which it has.

A function may have a *rival*, whose shifts could explain the same data. The volume of claims is one to the speed of
reporting, since fewer recent reports may mean either. Both have the same prior for their shifts, so where the data
cannot tell, some draws take the one and some the other. Evidence is then of twice as many log levels as there are
periods: the function's, and then the rival's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import YEARS_PER_CHANGE, response

DRIFT_SD = 0.02  # of the steady yearly rate of a function that is expected to have none
NOISE_MEAN = 0.1  # of the exponential prior on the standard deviation of a single month's passing effect

# The sizes of the compiled program, which all functions of all books share.
CANDIDATES = 96  # the drift; then the shifts, the bends and any rival's shifts, by date; and then padding
MOST_CHANGES = 10
MOST_RIVALLED_PERIODS = (CANDIDATES - 1) // 3  # for a change to be possible at every edge

DRIFT = 0  # its place among the candidates
_NOISE_SDS = np.append(0, np.geomspace(0.007, 0.45, 7))  # those that are tried
_FREE_LEVEL_VARIANCE = 100.0  # of the function's overall log level, which the evidence is not to speak of


class Approximation(NamedTuple):
    """A quick stand-in for the posterior.

    Attributes:
        log_marginal: About the log of the mean likelihood under the prior, over the likelihood at the prior's mean.
        log_levels: Their estimate. The function's are known only up to a constant.
        noise_sd: That of the passing effect of a single month on the function.
    """

    log_marginal: float
    log_levels: Floats
    noise_sd: float


@dataclass(frozen=True)
class ChangePrior:
    """The periods in which a function is seen, and what is believed of it beforehand.

    Attributes:
        edges: Where the periods begin, and the last ends, in years from the end of the data.
        drift: The prior mean of the steady yearly rate.
        drift_sd: Its standard deviation.
        at_ends: Whether the function is seen at the periods' ends, and not on average within them.
        scale: How many times the usual size its changes are.
        has_rival: Whether a rival's shifts are sampled with it.
    """

    edges: Floats
    drift: float = 0.0
    drift_sd: float = DRIFT_SD
    at_ends: bool = False
    scale: float = 1.0
    has_rival: bool = False

    @property
    def times(self) -> Floats:
        """By period, the time at which the function is seen."""
        return self.edges[1:] if self.at_ends else (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def years(self) -> float:
        """The length of the past."""
        return float(-self.edges[0])

    @property
    def _kinds(self) -> int:
        """The number of candidates at each date."""
        return 2 + self.has_rival

    @cached_property
    def dates(self) -> Floats:
        """The inner edges at which a change can begin. Of very many, all the latest are kept and ever fewer before."""
        inner = self.edges[1:-1]
        rank = np.arange(min(len(inner), (CANDIDATES - 1) // self._kinds))
        skipped = (len(inner) - len(rank)) * (rank / max(len(rank) - 1, 1)) ** 2
        return inner[::-1][rank + skipped.round().astype(int)][::-1]

    def _by_candidate(self, *of_each_kind: Floats) -> Floats:
        """Lay out figures by date, on a last axis, in the candidates' order. The others get zero."""
        figures = np.concatenate(of_each_kind, axis=-1)
        leading_axes = [(0, 0)] * (figures.ndim - 1)
        return np.pad(figures, [*leading_axes, (1, CANDIDATES - 1 - figures.shape[-1])])

    @cached_property
    def terms(self) -> Floats:
        """(log levels, candidates): the effect of one standard deviation of each."""
        since = self.times[:, None] - self.dates
        shifts = self.scale * response(since, False)
        terms = self._by_candidate(shifts, self.scale * response(since, True))
        terms[:, DRIFT] = self.drift_sd * self.times
        if not self.has_rival:
            return terms
        return np.vstack([terms, self._by_candidate(np.zeros_like(shifts), np.zeros_like(shifts), shifts)])

    @cached_property
    def expected_uses(self) -> Floats:
        """By candidate, the mean number of changes that are that one. They come evenly in time, and half are bends."""
        of_one_kind = np.diff(self.dates, append=0.0) / YEARS_PER_CHANGE / 2
        return self._by_candidate(*[of_one_kind] * self._kinds)

    @property
    def _mean(self) -> Floats:
        """That of the log levels."""
        return self.terms[:, DRIFT] * self.drift / self.drift_sd

    @cached_property
    def _covariance(self) -> Floats:
        """That of the log levels."""
        drift = self.terms[:, DRIFT]
        return self.terms * self.expected_uses @ self.terms.T + np.outer(drift, drift)

    def _nuisance(self, noise_sd: float) -> Floats:
        """The covariance of the function's overall level and of its noise, which averages out over a long period."""
        months = 12 * np.diff(self.edges)
        of_function = _FREE_LEVEL_VARIANCE + np.diag(noise_sd**2 / months)
        return np.pad(of_function, (0, len(self.terms) - len(months)))

    def _with_likely_changes(self, departures: Evidence, noise_sd: float) -> Approximation:
        """Take the prior as normal, and add the likeliest change for as long as the odds favour one more."""
        covariance = self._covariance
        left, log_marginal = departures.blurred(covariance + self._nuisance(noise_sd))
        log_marginal -= noise_sd / NOISE_MEAN
        is_possible = self.expected_uses > 0
        terms = self.terms[:, is_possible]
        log_prior_odds = np.log(self.expected_uses[is_possible] / (1 + self.expected_uses.sum()))
        for _ in range(MOST_CHANGES):
            shared = left.information @ terms
            precision = 1 + np.maximum(np.sum(terms * shared, axis=0), 0)
            score = left.score @ terms
            log_odds = log_prior_odds + (score**2 / precision - np.log(precision)) / 2
            of_any = np.logaddexp.reduce(log_odds)
            log_marginal += np.logaddexp(0, of_any)
            if of_any < 0:
                break
            best = np.argmax(log_odds)
            covariance = covariance + np.outer(terms[:, best], terms[:, best])
            gain = shared[:, best] / precision[best]
            left = Evidence(left.information - np.outer(gain, shared[:, best]), left.score - gain * score[best])
        return Approximation(log_marginal, self._mean + covariance @ left.score, noise_sd)

    def approximation(self, evidence: Evidence) -> Approximation:
        """Find the likely changes and the noise of single periods together. A regression is linearised there.

        A normal prior alone spreads its variance over many small changes. It would smear a large one and take the rest
        of it for noise, which would then blunt the evidence that the chains are given.
        """
        departures = evidence.around(self._mean)
        tried = [self._with_likely_changes(departures, sd) for sd in _NOISE_SDS]
        return max(tried, key=lambda approximation: approximation.log_marginal)

    def smoothed(self, evidence: Evidence) -> Floats:
        """Estimate the log levels of a function with no rival quickly, as differences from the last."""
        log_levels = self.approximation(evidence).log_levels
        return log_levels - log_levels[-1]

    def lasting(self, evidence: Evidence) -> Evidence:
        """Return the evidence of departures from the prior's mean, less the likeliest noise of single periods."""
        nuisance = self._nuisance(self.approximation(evidence).noise_sd)
        left, _ = evidence.around(self._mean).blurred(nuisance)
        return left
