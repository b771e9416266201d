"""Samples a function of the calendar together with a rival, whose shifts could explain the same data.

The volume of claims is a rival to the speed of reporting: fewer recent reports may mean either. Both have the same
prior for their shifts, so where the data cannot tell, some draws take the one and some the other.

Evidence here is of twice as many log levels as there are periods: the function's, and then the rival's.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar import changes
from jaxreserve.model_parts.calendar.changes import ChangePrior, SampledFunction
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import YEARS_PER_CHANGE
from samplers import sample
from samplers.reversible_jump.selection import EMPTY, Candidates, Selection, SelectTerms

MOST_PERIODS = (changes._CANDIDATES - 1) // 3  # each has a shift and a bend of the function, and a shift of the rival
NOISE_MEAN = 0.1  # of the exponential prior on the standard deviation of a single month's passing effect
_MOST_DRAWS = 250  # of each chain before any running on, which is enough to converge
_FREE_LEVEL_VARIANCE = 100.0  # of the function's overall log level, which the evidence is not to speak of


class Approximation(NamedTuple):
    """A quick stand-in for the posterior.

    Attributes:
        log_marginal: About the log of the mean likelihood under the prior, over the likelihood of zero log levels.
        log_levels: Their estimate. The function's are known only up to a constant.
        noise_sd: That of the passing effect of a single month on the function.
    """

    log_marginal: float
    log_levels: Floats
    noise_sd: float


def _blurred(evidence: Evidence, covariance: Floats) -> tuple[Evidence, float]:
    """Integrate out normal effects on the log levels. Return what evidence is left, and the log marginal likelihood."""
    blur = np.eye(len(covariance)) + evidence.information @ covariance
    solved = np.linalg.solve(blur, np.column_stack([evidence.information, evidence.score])).astype(float)
    information = solved[:, :-1]
    score = solved[:, -1]
    log_marginal = (evidence.score @ covariance @ score - np.linalg.slogdet(blur)[1]) / 2
    return Evidence((information + information.T) / 2, score), log_marginal


@dataclass(frozen=True)
class RivalledPrior:
    """The prior of a function and of its rival's shifts.

    Attributes:
        own: The function's prior. It expects no drift, and has at most ``MOST_PERIODS`` periods.
        scale: How many times as large changes of both are as that prior has them.
    """

    own: ChangePrior
    scale: float

    @property
    def _periods(self) -> int:
        return len(self.own.times)

    @property
    def _own_shifts(self) -> slice:
        return slice(1, 1 + len(self.own._dates))

    @property
    def _of_rival(self) -> slice:
        """The candidates that are the rival's shifts, in the room that is left after the function's bends."""
        return slice(1 + 2 * len(self.own._dates), 1 + 3 * len(self.own._dates))

    @cached_property
    def _terms(self) -> Floats:
        """(log levels, candidates): the effect of one standard deviation of each."""
        of_rival = np.zeros_like(self.own._terms)
        of_rival[:, self._of_rival] = self.own._terms[:, self._own_shifts]
        return self.scale * np.vstack([self.own._terms, of_rival])

    @cached_property
    def _expected_uses(self) -> Floats:
        """By candidate, the prior's mean number of changes that are that one."""
        chance = self.own._chance.copy()
        chance[self._of_rival] = chance[self._own_shifts]
        return chance * self.own.years / YEARS_PER_CHANGE

    def _nuisance(self, noise_sd: float) -> Floats:
        """The covariance of the function's overall level and of its noise, which averages out over a long period."""
        months = 12 * np.diff(self.own.edges)
        of_function = _FREE_LEVEL_VARIANCE + np.diag(noise_sd**2 / months)
        return np.pad(of_function, (0, self._periods))

    @cached_property
    def _covariance(self) -> Floats:
        """That of the log levels under the prior."""
        drift = self._terms[:, changes._DRIFT]
        return self._terms * self._expected_uses @ self._terms.T + np.outer(drift, drift)

    def _with_likely_changes(self, evidence: Evidence, noise_sd: float) -> Approximation:
        """Take the prior as normal, and add the likeliest change for as long as the odds favour one more."""
        covariance = self._covariance
        left, log_marginal = _blurred(evidence, covariance + self._nuisance(noise_sd))
        log_marginal -= noise_sd / NOISE_MEAN
        is_possible = self._expected_uses > 0
        terms = self._terms[:, is_possible]
        log_prior_odds = np.log(self._expected_uses[is_possible] / (1 + self._expected_uses.sum()))
        for _ in range(changes._MOST_CHANGES):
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
        return Approximation(log_marginal, covariance @ left.score, noise_sd)

    def approximation(self, evidence: Evidence) -> Approximation:
        """Find the likely changes and the noise of single periods together. A regression is linearised there.

        A normal prior alone spreads its variance over many small changes. It would smear a large one and take the rest
        of it for noise, which would then blunt the evidence that the chains are given.
        """
        tried = [self._with_likely_changes(evidence, sd) for sd in changes._NOISE_SDS[::2]]
        return max(tried, key=lambda approximation: approximation.log_marginal)

    def _candidates(self, evidence: Evidence) -> Candidates:
        left, _ = _blurred(evidence, self._nuisance(self.approximation(evidence).noise_sd))
        expected = self._expected_uses.sum()
        return Candidates(
            information=self._terms.T @ left.information @ self._terms,
            score=self._terms.T @ left.score,
            chance=self._expected_uses / expected,
            log_count=np.log(expected / (expected + 1)) * np.arange(changes._MOST_CHANGES + 1),
        )

    def sample(
        self, evidence: Evidence, seed: tuple[int, ...], max_steps: int, draws: int
    ) -> tuple[SampledFunction, Floats]:
        """Sample the posterior, with the compiled program that ``ChangePrior.sample`` uses.

        Args:
            evidence: What the book says of the log levels.
            seed: The words of its random stream.
            max_steps: The most steps of each chain, when it has to run on to converge.
            draws: The least that each chain keeps, unless that is more than is needed.

        Returns:
            The function, and the rival's log levels in the same draws, as (draws, periods).
        """
        candidates = self._candidates(evidence)
        monitor = partial(self.own._monitored, candidates)
        run = sample(
            SelectTerms(fixed=1),
            self.own._starts(np.random.default_rng(seed)),
            candidates,
            seed=seed,
            warmup=changes._WARMUP,
            draws=min(draws, _MOST_DRAWS),
            monitor=monitor,
            max_steps=max_steps,
            threads=1,
            stream=0,
            warn=False,  # the fit words its own warnings
        )
        term = np.where(run.draws.term >= self._of_rival.start, EMPTY, run.draws.term)
        function = self.own._function(Selection(term, self.scale * run.draws.coefficient))
        coefficients = np.concatenate(changes._by_term(run.draws))
        kept = np.arange(changes._KEPT) * len(coefficients) // changes._KEPT
        rival = coefficients[kept] @ self._terms[self._periods :].T
        return SampledFunction(function, run, monitor(run.draws)[..., 0]), rival
