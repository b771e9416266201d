"""Section 2.3: the future of unreported claims, of open ones before j*, and of those that have reached it.

These functions run inside the compiled simulator, for one draw. ``outlook`` prepares their arguments.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxreserve.model_parts.ultimates.imputation import Latent
from jaxreserve.model_parts.ultimates.prices import PricePath
from jaxreserve.model_parts.ultimates.timing import Places, as_payments, dated
from jaxreserve.models.activation import young
from jaxreserve.models.activation.course import Course, Luck, course
from jaxreserve.models.activation.incomplete import redraw
from jaxreserve.models.activation.inputs import Future, Lanes, Parameters
from jaxreserve.reserve.reducers import OPEN, UNREPORTED, Payments
from samplers.distributions import streams
from samplers.distributions.families import SHAPES, Margins
from samplers.distributions.tables import take
from samplers.kernel import Key

_DATES = 3  # the child of a group's key that dates its remainders; ``Luck.draw`` takes those before it
_YOUNG = 2**31  # the child of a draw's key that renews young claims, beyond those that the rounds of imputation take


class OpenClaims(NamedTuple):
    """The state of the simulator's chain.

    Attributes:
        latent: How the open claims that have entered j* end.
        scores: The normal scores of the other open claims' luck, or None if each draw takes that afresh.
    """

    latent: Latent
    scores: Luck | None


def _margins(parameters: Parameters, data: Future) -> Margins:
    """Tabulate the distributions of the remaining severities."""
    severities = data.model.split(parameters.remainder, len(data.x)).severities
    return Margins.of(data.model.families, severities[:, -SHAPES:])


def _booked(
    key: Key, data: Future, ahead: Course, places: Places, status: int, prices: PricePath | None
) -> list[Payments]:
    """Turn some claims' courses into dated payments."""
    parts = []
    if ahead.early is not None:
        early = as_payments(status, places, ahead.early.amounts, ahead.early.days, prices)
        parts.append(early)
        places = places._replace(paid=places.paid + early.amount.reshape(ahead.early.amounts.shape).sum(axis=(0, 1)))
    places = places._replace(start=ahead.remainder_start + 1, age=0 * places.age)
    dates_key = streams.fold_in(key, _DATES)
    return [*parts, dated(dates_key, data.pattern, status, places, ahead.remainder, ahead.log_life, prices)]


def advance(key: Key, parameters: Parameters, state: OpenClaims, data: Future, rounds: Array) -> OpenClaims:
    """Move the open claims' ends to this draw's parameters, by Markov steps."""
    rounds = rounds + parameters.settling_rounds
    shares = data.shares
    if shares is not None:
        shares = shares.variant(parameters.variant)
    latent = redraw(key, parameters.remainder, state.latent, data.model, data.claims, data.owed, shares, rounds)
    scores = state.scores
    if scores is not None:
        scores = young.renew(streams.fold_in(key, _YOUNG), parameters, scores, data, _margins(parameters, data), rounds)
    return OpenClaims(latent, scores)


def payments(
    key: Key,
    parameters: Parameters,
    state: OpenClaims,
    data: Future,
    new: tuple[Lanes, Array] | None,
    prices: PricePath | None,
) -> list[Payments]:
    """Draw one future of the book.

    Args:
        key: The source of random numbers.
        parameters: This draw's.
        state: How the open claims end.
        data: What all draws share.
        new: This draw's unreported claims, and flags of those that are no padding; or None to leave them out.
        prices: This draw's, or None if they are not estimated.

    Returns:
        Dated payments, in the model's unit of money.
    """
    tail_key, young_key, unreported_key = streams.split(key, 3)
    margins = _margins(parameters, data)
    outstanding = jnp.where(data.places.age > 0, state.latent.outstanding(data.owed), 0.0)
    parts = [dated(tail_key, data.pattern, OPEN, data.places, outstanding, state.latent.log_life, prices)]
    if data.young is not None and data.young_x is not None:
        if state.scores is None:
            luck = Luck.draw(young_key, data, data.young, young.FIRST_PERIOD)
        else:
            luck = young.luck_of(state.scores)
        ahead = course(luck, parameters, data, data.young, data.young_x, margins)
        parts += _booked(young_key, data, ahead, data.young.places, OPEN, prices)
    if new is not None:
        lanes, _ = new
        luck = Luck.draw(unreported_key, data, lanes, first=1)
        ahead = course(luck, parameters, data, lanes, take(data.x, lanes.row), margins)
        parts += _booked(unreported_key, data, ahead, lanes.places, UNREPORTED, prices)
    return parts
