"""Section 4.1: priors for missing covariates, each fitted to the records that have it, given the complete ones."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jax import lax
from jaxtyping import Array
from scipy import optimize, special

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.model_parts.regression import categorical
from jaxreserve.model_parts.regression.design import ONE, OTHER, Design, Slots, Variable, columns
from samplers.distributions import normal, streams
from samplers.distributions.tables import take
from samplers.kernel import Key

MOST_RECORDS, MOST_ORDERED_LEVELS = 20_000, 30


class Choice(NamedTuple):
    values: Any
    cumulative: Any  # (values - 1, files)

    def draw(self, uniform: Array) -> Array:
        return take(self.values, sum((own < uniform for own in self.cumulative), jnp.zeros(len(uniform), jnp.int32)))


class Number(NamedTuple):
    mean: Any  # by file
    sd: Any
    span: Any

    def draw(self, uniform: Array) -> Array:
        low, high = ((bound - self.mean) / self.sd for bound in self.span)
        return self.mean + self.sd * normal.between(uniform, low, high)


def draw_covariates(key: Key, priors: tuple[Choice | Number | None, ...], values: Array, redraw: Array) -> Array:
    """``values`` (variables, files), with draws from the priors in the places to ``redraw``."""
    for number, prior in enumerate(priors):
        if prior is not None:
            drawn = prior.draw(streams.uniform(streams.fold_in(key, number), values.shape[1:]))
            values = values.at[number].set(lax.optimization_barrier(jnp.where(redraw[number], drawn, values[number])))
    return values


def _minimise(loss: Any, start: Floats) -> Floats:
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x


def proportional_odds(x: Floats, rank: Any, count: int) -> tuple[Floats, Floats]:
    """Slopes and ascending cuts, with P(rank <= r) = expit(cut_r - slopes @ x). Slopes have standard normal priors."""

    def loss(flat: Floats) -> tuple[float, Floats]:
        slopes, gaps = flat[: len(x)], np.append(1.0, np.exp(flat[len(x) + 1 :]))
        cuts = np.concatenate([[-np.inf], flat[len(x)] + np.cumsum(gaps) - 1, [np.inf]])
        low, high = (special.expit(cuts[rank + side] - slopes @ x) for side in (0, 1))
        chance = np.maximum(high - low, 1e-300)
        below, above = low * (1 - low) / chance, high * (1 - high) / chance
        by_cut = (np.bincount(rank, below, count + 1) - np.bincount(rank + 1, above, count + 1))[1:-1]
        gradient = np.append(x @ (above - below) + slopes, np.cumsum(by_cut[::-1])[::-1] * gaps)
        return (slopes @ slopes / 2 - np.log(chance).sum()) / len(rank), gradient / len(rank)

    cuts = special.logit(np.cumsum(np.bincount(rank, minlength=count) + 0.5)[:-1] / (len(rank) + count / 2))
    found = _minimise(loss, np.concatenate([np.zeros(len(x)), cuts[:1], np.log(np.diff(cuts))]))
    return found[: len(x)], found[len(x)] + np.append(0, np.cumsum(np.exp(found[len(x) + 1 :])))


def truncated_regression(x: Floats, y: Floats, span: tuple[float, float]) -> tuple[Floats, float]:
    """Coefficients and the standard deviation, under standard normal priors on them and on its log."""

    def loss(flat: Floats) -> tuple[float, Floats]:
        mean, sd = flat[:-1] @ x, np.exp(flat[-1])
        z, low, high = ((value - mean) / sd for value in (y, *span))
        mass = np.maximum(
            np.where(low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)), 1e-300
        )
        at_low, at_high = scipy.stats.norm.pdf(low) / mass, scipy.stats.norm.pdf(high) / mass
        gradient = np.append(x @ (at_low - at_high - z) / sd, np.sum(1 - z**2 + low * at_low - high * at_high))
        return (np.sum(z**2 / 2 + flat[-1] + np.log(mass)) + flat @ flat / 2) / len(y), (gradient + flat) / len(y)

    found = _minimise(loss, np.zeros(len(x) + 1))
    return found[:-1], float(np.exp(found[-1]))


@dataclass(frozen=True)
class CovariateModel:
    kind: str  # "proportional odds", "truncated regression" or "multinomial"
    slots: Slots  # of its predictors
    coefficients: Floats
    rest: Floats  # the cuts, or the standard deviation
    values: Floats  # those that it can take, or a number's span

    def prior(self, values: Floats) -> Choice | Number:
        x = columns(self.slots, values).astype(float)
        if self.kind == "truncated regression":
            return Number(self.coefficients @ x, self.rest[0], self.values)
        if self.kind == "proportional odds":
            return Choice(self.values, special.expit(self.rest[:, None] - self.coefficients @ x[1:]))
        return Choice(self.values, np.cumsum(categorical.chances(self.coefficients, x), axis=0)[:-1])


def _in_order(variable: Variable, seen: Floats, levels: list[str]) -> Floats:
    if not variable.levels:
        if len(distinct := np.unique(seen)) > MOST_ORDERED_LEVELS:
            raise InputError(f"multilevel.ordered: {variable.name} has {len(distinct):,} values. Leave it a number.")
        return distinct
    if unlisted := [level for level in variable.levels if level not in (*levels, OTHER)]:
        raise InputError(
            f"multilevel.ordered.{variable.name} must list its levels in order, and lacks {some(unlisted)}."
        )
    return np.array([variable.levels.index(level) for level in (*levels, OTHER) if level in variable.levels], float)


def check_ordered(design: Design, ordered: dict[str, list[str]]) -> None:
    names = [variable.name for variable in design.variables]
    for name in ordered:
        if name not in names:
            raise InputError(f"multilevel.ordered: {name!r} is not a covariate of the model.{suggestion(name, names)}")


def covariate_model(design: Design, values: Floats, number: int, ordered: dict[str, list[str]]) -> CovariateModel:
    variable, slots = design.variables[number], design.slots
    usable = (np.isnan(values).sum(axis=1) == 0) & (np.arange(len(values)) != number)
    kept = (usable[slots.variable] | (slots.level == ONE)).all(axis=0)
    slots, known = Slots(slots.variable[:, kept], slots.level[:, kept]), np.flatnonzero(~np.isnan(values[number]))
    known = known[:: len(known) // MOST_RECORDS + 1]
    x, y = columns(slots, values[:, known]).astype(float), values[number, known]
    if len(np.unique(y)) < 2:
        return CovariateModel("multinomial", slots, np.zeros((1, len(x))), np.zeros(0), np.append(y, 0.0)[:1])
    if variable.name in ordered:
        order = _in_order(variable, y, ordered[variable.name])
        rank = np.argmax(y[:, None] == order, axis=1)
        return CovariateModel("proportional odds", slots, *proportional_odds(x[1:], rank, len(order)), order)
    if not variable.levels:
        coefficients, sd = truncated_regression(x, y, variable.span)
        return CovariateModel("truncated regression", slots, coefficients, np.array([sd]), np.array(variable.span))
    codes = np.arange(len(variable.levels), dtype=float)
    precision = np.diag(np.tile(np.append(0.04, np.ones(len(x) - 1)), len(codes)))
    return CovariateModel(
        "multinomial", slots, categorical.newton(x, 1.0 * (y == codes[:, None]), precision)[0], codes[:0], codes
    )
