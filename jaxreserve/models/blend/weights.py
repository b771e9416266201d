"""From the members' reserves and track record to their weights, and to the risk that all of them are wrong.

A member's weight is in inverse proportion to its expected squared error. Errors are logarithms of ratios.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxreserve.models.blend.members import LEAD
from jaxreserve.models.blend.track_record import Trial

LEAD_ERROR = 0.06  # expected of the projection before any back-test, beyond the book's own chance
OTHER_ERROR = 0.1  # likewise of any other member, which gives one of them about a quarter of the weight
PRIOR_BACKTESTS = 4  # that those count for, since a few overlapping windows say little and nothing of the tail
PRIOR_RISK = 0.03  # the model risk that is expected before any back-test
_LEAST_RATIO = 0.01  # stands for that of a forecast of nothing, or less


class Weighing(NamedTuple):
    """The blend of some members. Its dictionaries are by member, but for the last.

    Attributes:
        reserves: Their mean reserves today.
        trials: Their back-tests.
        prior_weights: What they would have had with no record, if they had agreed.
        weights: What they have.
        model_risk: The standard deviation of the log reserve from each source, and in ``total``.
    """

    reserves: dict[str, float]
    trials: Sequence[Trial]
    prior_weights: dict[str, float]
    weights: dict[str, float]
    model_risk: dict[str, float]

    @property
    def factor(self) -> float:
        """The blend's reserve over the first member's."""
        return blended(self.weights, self.reserves) / self.reserves[LEAD] if self.reserves[LEAD] else 1.0


def blended(weights: Mapping[str, float], means: Mapping[str, float]) -> float:
    """Return the weighted mean of those members that have one."""
    return float(np.average(list(means.values()), weights=[weights[name] for name in means]))


def _log_ratio(amount: float, base: float) -> float:
    return float(np.log(max(amount / base, _LEAST_RATIO)))


def past_errors(trials: Sequence[Trial], member: str) -> list[float]:
    """Return a member's error in each back-test that it took part in. A forecast that was too high has one above 0."""
    return [_log_ratio(trial.predicted[member].mean, trial.actual) for trial in trials if member in trial.predicted]


def _prior_variance(member: str) -> float:
    return (LEAD_ERROR if member == LEAD else OTHER_ERROR) ** 2


def _by_record(trials: Sequence[Trial], member: str) -> float:
    """A member's mean squared error, shrunk towards its prior one."""
    errors = np.array(past_errors(trials, member))
    return float((PRIOR_BACKTESTS * _prior_variance(member) + errors @ errors) / (PRIOR_BACKTESTS + len(errors)))


def _gap(amount: float, base: float) -> float:
    """The distance between two amounts, over the smaller. So a wild member's weight falls faster than it can pull."""
    return abs(amount - base) / np.clip(amount, _LEAST_RATIO * base, base)


def _unexplained(reserves: Mapping[str, float], trials: Sequence[Trial], member: str) -> float:
    """How far a member is from the projection, beyond what the projection's own past errors would have it be.

    Chain ladder is far off when the pace, the speed of reporting or case reserves have just changed, too lately for its
    record to show. The projection allows for those, so such a gap is counted against the other member.
    """
    lead_bias = float(np.mean(past_errors(trials, LEAD))) if trials else 0.0
    corrected = reserves[LEAD] * np.exp(-lead_bias)
    return min(_gap(reserves[member], reserves[LEAD]), _gap(reserves[member], corrected))


def _shares(variances: Mapping[str, float]) -> dict[str, float]:
    total = sum(1 / variance for variance in variances.values())
    return {name: 1 / variance / total for name, variance in variances.items()}


def _excess_variance(weights: Mapping[str, float], trials: Sequence[Trial]) -> float:
    """How far the blend's past squared errors were beyond what the projection's ranges allowed for, with a prior."""
    excess = 0.0
    for trial in trials:
        lead = trial.predicted[LEAD]
        mean = blended(weights, {name: forecast.mean for name, forecast in trial.predicted.items()})
        excess += _log_ratio(mean, trial.actual) ** 2 - np.log1p((lead.sd / lead.mean) ** 2)
    return (PRIOR_BACKTESTS * PRIOR_RISK**2 + max(excess, 0.0)) / (PRIOR_BACKTESTS + len(trials))


def _disagreement(weights: Mapping[str, float], reserves: Mapping[str, float]) -> float:
    """The variance of the log reserve if each member's weight could as well be nothing or twice as much."""
    if len(reserves) == 1:
        return 0.0
    mean = blended(weights, reserves)
    return sum((weights[name] * (reserve / mean - 1)) ** 2 for name, reserve in reserves.items())


def weigh(
    reserves: dict[str, float], unseen: Mapping[str, float], trials: Sequence[Trial], model_risk: float | None
) -> Weighing:
    """Weigh the members, and measure the model risk.

    Args:
        reserves: By member, its mean reserve today. If there are several, the projection's is positive.
        unseen: By member, the share of the projection's reserve that falls at ages at which this one stops.
        trials: The back-tests.
        model_risk: A standard deviation to use in place of the measured one.
    """
    prior_weights = _shares({name: _prior_variance(name) for name in reserves})
    variances = {name: _by_record(trials, name) for name in reserves}
    for name in reserves.keys() - {LEAD}:
        variances[name] += unseen[name] ** 2 + _unexplained(reserves, trials, name) ** 2
    weights = _shares(variances)

    if model_risk is not None:
        return Weighing(reserves, trials, prior_weights, weights, {"total": model_risk})
    sources = {"past errors": _excess_variance(weights, trials), "disagreement": _disagreement(weights, reserves)}
    sources["total"] = sum(sources.values())
    risks = {source: float(np.sqrt(variance)) for source, variance in sources.items()}
    return Weighing(reserves, trials, prior_weights, weights, risks)
