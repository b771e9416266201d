"""Samples a function of the calendar from its evidence, by reversible jump over its changes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.calendar.evidence import Evidence
from jaxreserve.model_parts.calendar.function import CalendarFunction
from jaxreserve.model_parts.calendar.prior import CANDIDATES, DRIFT, MOST_CHANGES, ChangePrior
from samplers import Samples, sample
from samplers.reversible_jump.selection import EMPTY, Candidates, Selection, SelectTerms

DRAWS = 250  # of each chain, which is usually enough to converge
ROUGH_DRAWS = 50  # likewise, where they need not converge. It is also the warm-up.
_CHAINS = 4
_KEPT = 500  # draws in all, for simulations


class SampledFunction(NamedTuple):
    """A function's posterior.

    Attributes:
        function: The draws that are kept.
        rival: Any rival's log levels in the same draws, as (draws, periods). Without one, there are no periods.
        run: The chains.
        log_likelihood: That of each of their draws, as (chains, draws).
    """

    function: CalendarFunction
    rival: Floats
    run: Samples[Selection]
    log_likelihood: Floats


def _candidates(prior: ChangePrior, evidence: Evidence) -> Candidates:
    lasting = prior.lasting(evidence)
    expected = prior.expected_uses.sum()
    return Candidates(
        information=prior.terms.T @ lasting.information @ prior.terms,
        score=prior.terms.T @ lasting.score,
        chance=prior.expected_uses / expected,
        # A Poisson count whose rate has an exponential prior is geometric.
        log_count=np.log(expected / (expected + 1)) * np.arange(MOST_CHANGES + 1),
    )


def _starts(candidates: Candidates, rng: np.random.Generator) -> Selection:
    """Chains begin apart, with from no changes to most that there is room for. The first slot holds the drift."""
    term = rng.choice(CANDIDATES, (_CHAINS, MOST_CHANGES + 1), p=np.asarray(candidates.chance))
    is_used = rng.random(term.shape) < np.arange(_CHAINS)[:, None] / _CHAINS
    term = np.where(is_used, term, EMPTY).astype(np.int32)
    term[:, 0] = DRIFT
    return Selection(term, np.zeros(term.shape))


def _by_term(draws: Selection) -> Floats:
    """(..., candidates): the sum of the coefficients of the slots that hold each."""
    leading_shape = draws.term.shape[:-1]
    count = int(np.prod(leading_shape))
    place = np.arange(count).reshape(*leading_shape, 1) * CANDIDATES + np.maximum(draws.term, 0)
    held = np.where(draws.term == EMPTY, 0.0, draws.coefficient)
    return np.bincount(place.ravel(), held.ravel(), count * CANDIDATES).astype(float).reshape(*leading_shape, -1)


def _monitored(prior: ChangePrior, candidates: Candidates, draws: Selection) -> Floats:
    """The log likelihood, and the latest level against those of the start, the middle and the period before."""
    coefficients = _by_term(draws)
    last = len(prior.times) - 1
    contrasts = prior.terms[[0, last // 2, last - 1]] - prior.terms[last]
    slope = np.asarray(candidates.score) - coefficients @ np.asarray(candidates.information) / 2
    return np.dstack([np.sum(slope * coefficients, axis=-1), coefficients @ contrasts.T])


def _function(prior: ChangePrior, draws: Selection) -> CalendarFunction:
    """Describe (draws, slots) of the chains by when the function's own changes begin."""
    kind, date = np.divmod(np.asarray(draws.term)[:, 1:] - 1, len(prior.dates))
    is_bend = kind == 1
    is_held = (draws.term[:, 1:] != EMPTY) & (kind <= 1)
    return CalendarFunction(
        drift=prior.drift + prior.drift_sd * np.asarray(draws.coefficient)[:, 0],
        start=prior.dates[date],
        is_bend=is_bend,
        size=np.where(is_held, prior.scale * draws.coefficient[:, 1:], 0.0),
        years=prior.years,
    )


def sample_function(
    prior: ChangePrior, evidence: Evidence, seed: tuple[int, ...], max_steps: int, draws: int = DRAWS
) -> SampledFunction:
    """Sample a function's posterior.

    Args:
        prior: Its periods and its prior.
        evidence: What the book says of its log level in each period, and of any rival's.
        seed: The words of its random stream.
        max_steps: The most steps of each chain, when it has to run on to converge.
        draws: The least that each chain keeps.
    """
    candidates = _candidates(prior, evidence)
    monitor = partial(_monitored, prior, candidates)
    run = sample(
        SelectTerms(fixed=1),
        _starts(candidates, np.random.default_rng(seed)),
        candidates,
        seed=seed,
        warmup=ROUGH_DRAWS,
        draws=draws,
        monitor=monitor,
        max_steps=max_steps,
        threads=1,
        stream=0,
        warn=False,  # the fit words its own warnings
    )
    term, coefficient = (np.concatenate(field) for field in run.draws)
    evenly = np.arange(_KEPT) * len(term) // _KEPT
    kept = Selection(term[evenly], coefficient[evenly])
    rival = _by_term(kept) @ prior.terms[len(prior.times) :].T
    return SampledFunction(_function(prior, kept), rival, run, monitor(run.draws)[..., 0])
