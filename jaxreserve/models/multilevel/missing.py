"""Section 4.1: priors for missing covariates, each fitted to the records that have it, given the complete ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jax import lax
from jaxtyping import Array, Bool, Float
from scipy import optimize, special

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.model_parts.regression import categorical
from jaxreserve.model_parts.regression.design import ONE, OTHER, Design, Slots, Variable, columns
from samplers.distributions import normal, streams
from samplers.distributions.tables import take
from samplers.kernel import Key

MOST_RECORDS = 20_000  # a prior is fitted to an even sample of at most this many
MOST_ORDERED_LEVELS = 30  # distinct values of a number that is treated as ordered
_INTERCEPT_PRECISION = 0.04  # of a multinomial's prior: a standard deviation of 5 in log odds
_SMALLEST_CHANCE = 1e-300  # keeps logs and ratios finite


class Choice(NamedTuple):
    """A prior on a few ``values``, with each file's ``cumulative`` chances of all but the last."""

    values: Float[Tensor, "values"]
    cumulative: Float[Tensor, "values-1 files"]

    def draw(self, uniform: Float[Array, "files"]) -> Float[Array, "files"]:
        """Turn a uniform number for each file into a value."""
        index = jnp.zeros(len(uniform), jnp.int32)
        for chance in self.cumulative:
            index += chance < uniform
        return take(self.values, index)


class Number(NamedTuple):
    """A normal prior with a mean for each file, truncated to the ``span`` of the values seen."""

    mean: Float[Tensor, "files"]
    sd: float
    span: Float[Tensor, "2"]

    def draw(self, uniform: Float[Array, "files"]) -> Float[Array, "files"]:
        """Turn a uniform number for each file into a value."""
        lowest, highest = self.span
        low = (lowest - self.mean) / self.sd
        high = (highest - self.mean) / self.sd
        return self.sd * normal.between(uniform, low, high) + self.mean


CovariatePriors: TypeAlias = tuple[Choice | Number | None, ...]
"""A prior for each variable of a design, or None for one that is never missing."""


def draw_covariates(
    key: Key, priors: CovariatePriors, values: Float[Array, "variables files"], redraw: Bool[Tensor, "variables files"]
) -> Float[Array, "variables files"]:
    """Return ``values`` with draws from the priors in the places to ``redraw``."""
    for variable, prior in enumerate(priors):
        if prior is None:
            continue
        uniform = streams.uniform(streams.fold_in(key, variable), values.shape[1:])
        filled = jnp.where(redraw[variable], prior.draw(uniform), values[variable])
        values = values.at[variable].set(lax.optimization_barrier(filled))
    return values


def _minimise(loss: Callable[[Floats], tuple[float, Floats]], start: Floats) -> Floats:
    """Find the minimum of a function that also returns its gradient."""
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x


def proportional_odds(x: Floats, rank: Ints, count: int) -> tuple[Floats, Floats]:
    """Fit P(rank <= r) = expit(cut_r - slopes @ x), under standard normal priors on the slopes.

    Args:
        x: Shape (columns, records), without an intercept.
        rank: Each record's level, from 0.
        count: The number of levels.

    Returns:
        The slopes, and the ascending cuts.
    """
    size = len(x)  # a position holds this many slopes, the first cut, and the logs of the gaps between cuts

    def loss(position: Floats) -> tuple[float, Floats]:
        slopes = position[:size]
        gaps = np.append(1.0, np.exp(position[size + 1 :]))
        cuts = np.concatenate([[-np.inf], position[size] + np.cumsum(gaps) - 1, [np.inf]])
        predictor = slopes @ x
        low = special.expit(cuts[rank] - predictor)
        high = special.expit(cuts[rank + 1] - predictor)
        chance = np.maximum(high - low, _SMALLEST_CHANCE)
        value = slopes @ slopes / 2 - np.log(chance).sum()

        below = low * (1 - low) / chance
        above = high * (1 - high) / chance
        by_cut = np.bincount(rank, below, count + 1) - np.bincount(rank + 1, above, count + 1)
        by_gap = np.cumsum(by_cut[1:-1][::-1])[::-1] * gaps  # a gap moves every later cut
        gradient = np.append(x @ (above - below) + slopes, by_gap)
        return value / len(rank), gradient / len(rank)

    counts = np.bincount(rank, minlength=count) + 0.5
    crude_cuts = special.logit(np.cumsum(counts)[:-1] / (len(rank) + count / 2))
    start = np.concatenate([np.zeros(size), crude_cuts[:1], np.log(np.diff(crude_cuts))])
    mode = _minimise(loss, start)
    above_first_cut = np.append(0, np.cumsum(np.exp(mode[size + 1 :])))
    return mode[:size], mode[size] + above_first_cut


def _normal_mass(low: Floats, high: Floats) -> Floats:
    """Return the standard normal chance of each interval, from the tail in which it is the more accurate."""
    from_above = special.ndtr(-low) - special.ndtr(-high)
    from_below = special.ndtr(high) - special.ndtr(low)
    return np.maximum(np.where(low > 0, from_above, from_below), _SMALLEST_CHANCE)


def truncated_regression(x: Floats, y: Floats, span: tuple[float, float]) -> tuple[Floats, float]:
    """Fit a normal regression of ``y``, truncated to ``span``, on ``x`` of shape (columns, records).

    Returns:
        The coefficients and the standard deviation, under standard normal priors on them and on its log.
    """
    lowest, highest = span

    def loss(position: Floats) -> tuple[float, Floats]:
        mean = position[:-1] @ x
        log_sd = position[-1]
        sd = np.exp(log_sd)
        z = (y - mean) / sd
        low = (lowest - mean) / sd
        high = (highest - mean) / sd
        mass = _normal_mass(low, high)
        value = np.sum(z**2 / 2 + log_sd + np.log(mass)) + position @ position / 2

        at_low = scipy.stats.norm.pdf(low) / mass
        at_high = scipy.stats.norm.pdf(high) / mass
        by_coefficient = x @ (at_low - at_high - z) / sd
        by_log_sd = np.sum(1 - z**2 + low * at_low - high * at_high)
        gradient = np.append(by_coefficient, by_log_sd) + position
        return value / len(y), gradient / len(y)

    mode = _minimise(loss, np.zeros(len(x) + 1))
    return mode[:-1], float(np.exp(mode[-1]))


@dataclass(frozen=True)
class _Multinomial:
    """The model of a category, with a row of coefficients for each of its codes."""

    slots: Slots
    coefficients: Floats
    codes: Floats

    def prior(self, values: Floats) -> Choice:
        """Return the prior for files with these covariates."""
        chances = categorical.chances(self.coefficients, columns(self.slots, values).astype(float))
        return Choice(self.codes, np.cumsum(chances, axis=0)[:-1])


@dataclass(frozen=True)
class _ProportionalOdds:
    """The model of a covariate that takes the values of ``order``."""

    slots: Slots
    slopes: Floats
    cuts: Floats
    order: Floats

    def prior(self, values: Floats) -> Choice:
        """Return the prior for files with these covariates."""
        x = columns(self.slots, values).astype(float)
        return Choice(self.order, special.expit(self.cuts[:, None] - self.slopes @ x[1:]))


@dataclass(frozen=True)
class _TruncatedRegression:
    """The model of a number."""

    slots: Slots
    coefficients: Floats
    sd: float
    span: Floats

    def prior(self, values: Floats) -> Number:
        """Return the prior for files with these covariates."""
        x = columns(self.slots, values).astype(float)
        return Number(self.coefficients @ x, np.float64(self.sd), self.span)


CovariateModel: TypeAlias = _Multinomial | _ProportionalOdds | _TruncatedRegression


def _in_order(variable: Variable, seen: Floats, levels: list[str]) -> Floats:
    """List an ordered covariate's values, from the lowest up."""
    if not variable.levels:
        distinct = np.unique(seen)
        if len(distinct) > MOST_ORDERED_LEVELS:
            raise InputError(f"multilevel.ordered: {variable.name} has {len(distinct):,} values. Leave it a number.")
        return distinct
    listed = (*levels, OTHER)
    unlisted = [level for level in variable.levels if level not in listed]
    if unlisted:
        raise InputError(
            f"multilevel.ordered.{variable.name} must list its levels in order, and lacks {some(unlisted)}."
        )
    return np.array([variable.levels.index(level) for level in listed if level in variable.levels], float)


def check_ordered(design: Design, ordered: dict[str, list[str]]) -> None:
    """Raise ``InputError`` if the setting ``ordered`` names anything but a covariate of the design."""
    names = [variable.name for variable in design.variables]
    for name in ordered:
        if name not in names:
            raise InputError(f"multilevel.ordered: {name!r} is not a covariate of the model.{suggestion(name, names)}")


def _predictor_slots(slots: Slots, values: Floats, number: int) -> Slots:
    """Keep the columns that are made only of other variables, none of them ever missing."""
    is_complete = np.isnan(values).sum(axis=1) == 0
    usable = is_complete & (np.arange(len(values)) != number)
    kept = (usable[slots.variable] | (slots.level == ONE)).all(axis=0)
    return Slots(slots.variable[:, kept], slots.level[:, kept])


def covariate_model(design: Design, values: Floats, number: int, ordered: dict[str, list[str]]) -> CovariateModel:
    """Fit the model of one covariate to the records that have it.

    Args:
        design: The model's design.
        values: Shape (variables, files), with NaN where missing.
        number: The covariate's place among the variables.
        ordered: The setting of that name.

    Raises:
        InputError: The covariate is ordered, but has too many values, or levels that are not listed.
    """
    variable = design.variables[number]
    slots = _predictor_slots(design.slots, values, number)
    known = np.flatnonzero(~np.isnan(values[number]))
    known = known[:: len(known) // MOST_RECORDS + 1]
    x = columns(slots, values[:, known]).astype(float)
    y = values[number, known]

    if len(np.unique(y)) < 2:
        only_value = y[:1] if len(y) else np.zeros(1)
        return _Multinomial(slots, np.zeros((1, len(x))), only_value)
    if variable.name in ordered:
        order = _in_order(variable, y, ordered[variable.name])
        rank = np.argmax(y[:, None] == order, axis=1)
        slopes, cuts = proportional_odds(x[1:], rank, len(order))
        return _ProportionalOdds(slots, slopes, cuts, order)
    if not variable.levels:
        coefficients, sd = truncated_regression(x, y, variable.span)
        return _TruncatedRegression(slots, coefficients, sd, np.array(variable.span))
    codes = np.arange(len(variable.levels), dtype=float)
    by_column = np.append(_INTERCEPT_PRECISION, np.ones(len(x) - 1))
    precision = np.diag(np.tile(by_column, len(codes)))
    coefficients, _ = categorical.newton(x, (y == codes[:, None]).astype(float), precision)
    return _Multinomial(slots, coefficients, codes)


def covariate_priors(models: tuple[CovariateModel | None, ...], values: Floats) -> CovariatePriors:
    """Evaluate the covariates' models for files with these ``values``, of shape (variables, files)."""
    return tuple(None if model is None else model.prior(values) for model in models)
