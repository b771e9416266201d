"""Section 2.3: the future of unreported claims, of open ones before j*, and of those that have reached it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression.estimates import Estimate
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.model_parts.ultimates.sequences import default_rounds, spread_along
from jaxreserve.model_parts.ultimates.shares import Shares, variant_of_draws
from jaxreserve.model_parts.ultimates.simulation import new_places, open_places, padded
from jaxreserve.model_parts.ultimates.timing import Pattern, Places, as_payments, dated
from jaxreserve.model_parts.unreported.claims import Unreported
from jaxreserve.models.activation.estimation import Fitted, pattern_numbers, room_for
from jaxreserve.models.activation.incomplete import redraw
from jaxreserve.models.activation.periods import Periods
from jaxreserve.models.activation.regressions import pattern_coefficients
from jaxreserve.models.activation.remainder import Claims, Model
from jaxreserve.models.activation.settings import ActivationSettings
from jaxreserve.reserve.reducers import OPEN, UNREPORTED, Payments
from samplers.distributions import normal, streams
from samplers.distributions.families import FAMILIES, SHAPES, Margins
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick
from samplers.programs import bucket


class Parameters(NamedTuple):
    """Of one draw. The first four lead with the development period."""

    activation: Any  # (patterns, columns) or, if independent, (coverages, columns); up to j*
    payment: Any  # these three stop before j*
    severity: Any
    closing: Any
    remainder: Any
    variant: Any  # of the paid-share model


class Lanes(NamedTuple):
    """Claims that have yet to enter j*."""

    row: Any  # in the matrix
    next: Any  # the first development period to simulate; 0 for padding
    calendar: Any  # and the calendar period that it is, counted from the valuation's
    pattern: Any  # its number, where there are patterns
    active: Any
    places: Places


class Future(NamedTuple):
    x: Any
    ends: Any  # of calendar periods, in days after the valuation
    masks: Any
    barred: Any
    families: Any  # (periods before j*, coverages)
    model: Model
    shares: Shares | None  # its table holds every variant
    pattern: Pattern
    young: Lanes | None
    young_x: Any
    claims: Claims  # these three are of the open claims that have reached j*
    owed: Owed
    places: Places


def _happens(key: Key, odds: Array) -> Array:
    return lax.optimization_barrier(streams.uniform(key, odds.shape) * (1 + jnp.exp(-odds)) < 1)


def activate(
    key: Key, coefficients: Array, x: Array, masks: Any, barred: Any, pattern: Array, active: Array
) -> tuple[Array, Array]:
    """The next period's pattern, which holds the last."""
    if masks is None:
        return pattern, active | _happens(key, coefficients @ x)
    # As a product, since looking up columns does not vectorise.
    steps = barred @ (pattern == jnp.arange(barred.shape[1], dtype=pattern.dtype)[:, None]).astype(barred.dtype)
    pattern = pick(streams.uniform(key, pattern.shape), lax.optimization_barrier(coefficients @ x + steps))
    return pattern, take(masks, pattern)


def _develop(
    key: Key, parameters: Parameters, data: Future, lanes: Lanes, x: Array, status: int, margins: Margins
) -> list[Payments]:
    """An open claim has finished its first period, so only an unreported one starts there."""
    first, last, size = int(status == OPEN), len(parameters.activation), len(x)
    places, keys = lanes.places, streams.split(key, 4)

    def span(period: Any) -> tuple[Array, Array]:
        number = jnp.clip(lanes.calendar + period - lanes.next, 1, len(data.ends) - 1)
        return jnp.maximum(take(data.ends, number - 1), places.start - 1), take(data.ends, number)

    def one_period(carry: Any, own: Any) -> tuple[Any, Any]:
        (alive, pattern, before), (period, activation, payment, severity, closing, barred, families) = carry, own
        draws, due = streams.split(streams.fold_in(keys[0], period), 5), alive & (lanes.next <= period)
        grown, active = activate(draws[0], activation, x, data.masks, barred, pattern, before)
        newly = active & ~before & (period > 1)
        pays = _happens(draws[1], payment[:, :size] @ x + payment[:, size:] * newly) & active
        log_amount = severity[:, :size] @ x + Margins.of(families, severity[:, size:]).residuals(
            normal.draw(draws[2], pays.shape)
        )
        effects = total(closing[size:, None] * jnp.concatenate([active, pays]))
        closes, (low, high) = _happens(draws[3], closing[:size] @ x + effects), span(period)
        days = low + (high - low) * streams.uniform(draws[4], pays.shape)
        state = (alive & ~(due & closes), jnp.where(due, grown, pattern), jnp.where(due, active, before))
        return state, (jnp.where(due & pays, jnp.exp(log_amount), 0.0), days)

    state, parts = (lanes.next > 0, lanes.pattern, lanes.active), []
    if last - 1 > first:
        by_period = (jnp.arange(1, last + 1), *parameters[:4], data.barred, data.families)
        state, (amounts, days) = lax.scan(one_period, state, jax.tree.map(lambda own: own[first : last - 1], by_period))
        parts.append(as_payments(status, places, amounts, days))
        places = places._replace(paid=places.paid + amounts.sum(axis=(0, 1)))
    (alive, pattern, before), barred = state, None if data.barred is None else data.barred[-1]
    active = activate(keys[1], parameters.activation[-1], x, data.masks, barred, pattern, before)[1]
    latent = data.model.at(parameters.remainder, Claims(x, active & ~before & (last > 1), active)).draw(
        keys[2], margins
    )
    places = places._replace(start=span(last)[0] + 1, age=0 * places.age)
    return [
        *parts,
        dated(keys[3], data.pattern, status, places, jnp.where(alive, latent.ultimates, 0.0), latent.log_life),
    ]


def advance(key: Key, parameters: Parameters, latent: Latent, data: Future, rounds: Array) -> Latent:
    shares = data.shares and data.shares._replace(table=data.shares.table[parameters.variant])
    return redraw(key, parameters.remainder, latent, data.model, data.claims, data.owed, shares, rounds)


def payments(key: Key, parameters: Parameters, latent: Latent, data: Future, new: Any) -> list[Payments]:
    keys, shapes = streams.split(key, 3), data.model.split(parameters.remainder, len(data.x))[1][:, -SHAPES:]
    margins, outstanding = (
        Margins.of(data.model.families, shapes),
        jnp.where(data.places.age > 0, latent.outstanding(data.owed), 0.0),
    )
    parts = [dated(keys[0], data.pattern, OPEN, data.places, outstanding, latent.log_life)]
    if data.young is not None:
        parts += _develop(keys[1], parameters, data, data.young, data.young_x, OPEN, margins)
    if new is not None:
        parts += _develop(keys[2], parameters, data, new[0], take(data.x, new[0].row), UNREPORTED, margins)
    return parts


@dataclass(frozen=True)
class ActivationOutlook:
    settings: ActivationSettings
    periods: Periods
    last: int  # j*
    x: Floats
    row: NDArray[np.intp]
    fitted: Fitted

    advance = staticmethod(advance)
    payments = staticmethod(payments)

    @property
    def _young(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.periods.files.is_open & (self.periods.lasted < self.last))

    def _young_lanes(self) -> Lanes:
        periods, rows, masks = self.periods, self._young, self.fitted.masks
        size, active = room_for(len(rows)), periods.activated[:, rows] <= periods.lasted[rows]
        pattern = 0 * rows if masks is None else pattern_numbers(masks, active)
        numbers = (
            padded(own.astype(np.int32), size)
            for own in (self.row[rows], periods.lasted[rows] + 1, 1 + 0 * rows, pattern)
        )
        return Lanes._make([*numbers, padded(active, size), open_places(periods.files, rows, size)])

    @cached_property
    def data(self) -> Future:
        periods, fitted, last, tail = self.periods, self.fitted, self.last, self.fitted.tail
        later = periods.files if last == 1 else periods.files.since(periods.start_of(last))
        coverages, young = range(len(later.coverages)), self._young_lanes() if last > 1 else None
        codes = [[FAMILIES.index(fitted.families["severity", j, k]) for k in coverages] for j in range(1, last)]
        return Future(
            padded(self.x, bucket(self.x.shape[1], 1024, 2**16)),
            padded(periods.ends[periods.now :], bucket(len(periods.ends) - periods.now, 128, 2**16), periods.ends[-1])
            - later.book.valuation,
            fitted.masks,
            fitted.barred,
            np.array(codes, np.int32),
            fitted.model,
            fitted.shares.with_variants if fitted.shares else None,
            Pattern.of(later.subset(periods.seen_from(last))),
            young,
            young and self.x[:, young.row],
            tail.claims,
            tail.owed,
            open_places(later, tail.rows, len(tail.owed.log_age)),
        )

    @property
    def start(self) -> Latent:
        return self.fitted.tail.latent

    @property
    def rounds(self) -> int:
        return self.settings.rounds or (default_rounds(len(self.fitted.tail.rows)) if self.fitted.shares else 1)

    def parameters(self, numbers: NDArray[np.intp], out_of: int) -> Parameters:
        fitted, risky, coverages = self.fitted, self.settings.parameter_risk, range(len(self.periods.files.coverages))

        def drawn(own: Estimate) -> Floats:
            return spread_along(own.draws if risky else own.best[None], numbers, out_of)

        def stacked(part: str, periods: int, which: Any) -> Floats:
            own = [[drawn(fitted.estimates[part, j, k]) for k in which] for j in range(1, periods + 1)]
            return np.moveaxis(np.array(own), 2, 0) if own else np.zeros((len(numbers), 0, 1, 0))

        if fitted.masks is None:
            activation = stacked("activation", self.last, coverages)
        elif (count := fitted.masks.shape[1]) > 1:
            activation = pattern_coefficients(stacked("pattern", self.last, [0])[:, :, 0], count, len(self.x))
        else:
            activation = np.zeros((len(numbers), self.last, 1, len(self.x)))
        early = [stacked(part, self.last - 1, coverages) for part in ("payment", "severity")]
        variant = variant_of_draws(fitted.shares, numbers, out_of)
        return Parameters._make(
            [activation, *early, stacked("closing", self.last - 1, [0])[:, :, 0], drawn(fitted.remainder), variant]
        )

    def newcomers(self, unreported: Unreported) -> tuple[NDArray[np.intp], Lanes]:
        periods, ones, masks = self.periods, np.ones(len(unreported.draw), np.int32), self.fitted.masks
        calendar = np.maximum(np.searchsorted(periods.ends, unreported.report - 1e-6) - periods.now, 1).astype(np.int32)
        pattern, active = (
            ones * (0 if masks is None else masks.shape[1]),
            np.zeros((len(periods.files.coverages), len(ones)), bool),
        )
        row = self.row[unreported.donor].astype(np.int32)
        return unreported.draw, Lanes(row, ones, calendar, pattern, active, new_places(periods.files, unreported))
