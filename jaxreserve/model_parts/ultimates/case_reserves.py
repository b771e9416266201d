"""Case reserves as evidence: the density of an open file's reserve, given what it goes on to pay.

The reserve is regressed on the outcome, and not the other way round. Closed files are the quicker and cheaper ones, but
that selects only on what is conditioned on, and so does not bias the fit. A reserve is nothing, by a logistic
regression, or else its log is Student's t. Its tails are heavy, so that one stale reserve cannot decide a claim.

Three linear predictors share the features: the log reserve's centre, its log spread, and the log odds of nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import optimize, special

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.model_parts.ultimates.files import DUST, SAME_TIME, Files
from jaxreserve.model_parts.ultimates.snapshots import Snapshots, variant_signs, weight_of_snapshot
from jaxreserve.records import stored_as
from samplers.distributions.elementary import softplus

UNKNOWN = -1.0  # stands for the case reserve of a file that has none on record
NOTHING_MORE = 5e-4  # of a file's ultimate: if no more is outstanding, it counts as finished
FEWEST_RESERVED = 30  # closed files that were seen with a case reserve: with fewer, reserves are not used
DEGREES = 5.0  # of freedom of the t distribution

_KNOTS = (0.005, 0.5, 0.9, 0.995)  # quantiles of the log outstanding: its floor, two bends, and the spread's ceiling
_CENTRE, _LOG_SPREAD, _NONE_HELD = range(3)
_LEAST_SPREAD = 0.15  # of a log reserve; an imputation could not find the outcomes that a narrower density allows
# The prior standard deviation of each feature's effect on the three predictors. Zero leaves it out.
_PRIOR_SD = np.array(
    [
        [5.0, 2.0, 5.0],  # 1
        [5.0, 1.0, 3.0],  # nothing is outstanding
        [2.0, 0.0, 0.0],  # log outstanding
        [0.5, 0.0, 0.0],  # its excess over the first bend
        [0.5, 0.0, 0.0],  # and over the second
        [0.0, 0.2, 1.0],  # log outstanding, held within the range seen
        [1.0, 0.2, 1.0],  # log (1 + paid)
        [0.5, 0.0, 0.0],  # the same, where nothing is outstanding
        [0.5, 0.2, 1.0],  # log (1 + age in years)
        [0.5, 0.0, 1.0],  # log (1 + years to closing)
        [2.0, 1.0, 3.0],  # the share of the ultimate that is paid
        [1.0, 0.5, 2.0],  # the share of the life that has run
    ]
).T
_DAYS_PER_YEAR = 365.25


class Standing(NamedTuple):
    """What a case reserve is regressed on. Amounts are in the files' unit of money, and all four broadcast.

    Attributes:
        outstanding: What the file goes on to pay.
        paid: What it has paid.
        age: The days that it has run.
        life: The days that it runs in all.
    """

    outstanding: Float[Tensor, "... files"]
    paid: Float[Tensor, "files"]
    age: Float[Tensor, "files"]
    life: Float[Tensor, "... files"]

    @property
    def is_finished(self) -> Tensor:
        """Whether the file pays next to nothing more."""
        return self.outstanding <= NOTHING_MORE * (self.paid + self.outstanding)

    def features(self, knots: Float[Tensor, "4"]) -> list[Tensor | float]:
        """List the features, in the order of ``_PRIOR_SD``, for NumPy or JAX arrays."""
        xp = self.outstanding.__array_namespace__()
        floor, first_bend, second_bend, ceiling = knots
        finished = self.is_finished
        log_outstanding = xp.log(xp.maximum(self.outstanding, xp.exp(floor)))
        size = xp.where(finished, 0.0, log_outstanding - first_bend)
        log_paid = xp.log1p(self.paid)
        to_closing = xp.maximum(self.life - self.age, 0.0)
        return [
            1.0,
            1.0 * finished,
            size,
            xp.maximum(size, 0.0),
            xp.maximum(size - (second_bend - first_bend), 0.0),
            xp.minimum(size, ceiling - first_bend),
            log_paid,
            log_paid * finished,
            xp.log1p(self.age / _DAYS_PER_YEAR),
            xp.log1p(to_closing / _DAYS_PER_YEAR),
            self.paid / (self.paid + self.outstanding + DUST),
            self.age / (self.age + to_closing),
        ]


@stored_as("case reserve regression")
class Cases(NamedTuple):
    """The regression of case reserves.

    Attributes:
        coefficients: By predictor and feature. As fitted, they lead with the best estimate and then its variants.
        knots: The log outstanding amounts of ``_KNOTS``.
    """

    coefficients: Float[Tensor, "*fits 3 features"]
    knots: Float[Tensor, "4"]

    def fits(self, which: int | slice | Tensor) -> "Cases":
        """Select one of the fits, or a slice of them."""
        return self._replace(coefficients=self.coefficients[which])

    def log_density(self, reserve: Float[Tensor, "files"], standing: Standing) -> Float[Array, "... files"]:
        """Return the log density of each log reserve, or the log chance of none, up to a constant; 0 if unknown."""
        features = standing._replace(outstanding=jnp.asarray(standing.outstanding)).features(self.knots)

        def predictor(number: int) -> Array:
            used = np.flatnonzero(_PRIOR_SD[number])
            return sum((self.coefficients[number, each] * features[each] for each in used), jnp.zeros(()))

        is_held = reserve > 0
        spread = _LEAST_SPREAD + jnp.exp(predictor(_LOG_SPREAD))
        residual = (jnp.log(jnp.where(is_held, reserve, 1.0)) - predictor(_CENTRE)) / spread
        of_amount = -(DEGREES + 1) / 2 * jnp.log1p(residual**2 / DEGREES) - jnp.log(spread)
        log_odds_of_none = predictor(_NONE_HELD)
        log_density = jnp.where(is_held, of_amount, log_odds_of_none) - softplus(log_odds_of_none)
        return jnp.where(reserve < 0, 0.0, log_density)


def _latest(table: pd.DataFrame, claim: Ints, time: Floats) -> Floats:
    """Look up each claim's last ``amount`` up to a time, or NaN if it has none."""
    wanted = pd.DataFrame({"claim": claim.astype(np.int64), "time": time + SAME_TIME}).sort_values("time")
    known = table[["claim", "time", "amount"]].astype({"claim": np.int64}).sort_values("time", kind="stable")
    found = pd.merge_asof(wanted, known, on="time", by="claim")
    return found["amount"].set_axis(wanted.index).sort_index().to_numpy()


def case_reserves_at(files: Files, file: Ints, time: Floats) -> Floats:
    """Find the case reserves that files held at some times, at today's prices and strength.

    Args:
        files: The book's files.
        file: Some of their numbers.
        time: A time for each, in days.

    Returns:
        The reserves, in the files' unit of money. One is ``UNKNOWN`` if the claim had no estimate by then, or has
        several files, among which its reserve cannot be divided.
    """
    book = files.book
    tables = book.nominal.tables
    claim = files.claim[file]
    paid_so_far = tables.payments.assign(amount=tables.payments.groupby("claim")["amount"].cumsum())
    estimate = _latest(tables.incurred.dropna(), claim, time)
    reserve = (estimate - np.nan_to_num(_latest(paid_so_far, claim, time))) / files.money
    reserve = reserve / (files.prices(time) * files.strength(time))
    if book.inflation is not None:
        reserve *= book.inflation.to_valuation(time, book.valuation, book.calendar)
    is_known = ~np.isnan(reserve) & (np.bincount(files.claim)[claim] == 1)
    return np.where(is_known, np.where(reserve > DUST, reserve, 0.0), UNKNOWN)


def current_case_reserves(files: Files) -> Floats:
    """Find every file's case reserve at the valuation, as ``case_reserves_at`` gives them."""
    return case_reserves_at(files, np.arange(len(files)), np.full(len(files), files.book.valuation))


class _Terms(NamedTuple):
    """Each observation's log-likelihood, and its derivatives in the three predictors."""

    log_likelihood: Floats
    slopes: Floats  # (3, observations)
    information: Floats  # (3, observations): the expected curvature


def _terms(predictors: Floats, reserve: Floats) -> _Terms:
    """Evaluate on the host what ``Cases.log_density`` does."""
    is_held = reserve > 0
    free_spread = np.exp(np.minimum(predictors[_LOG_SPREAD], 20.0))  # a search may try a step that would overflow
    spread = _LEAST_SPREAD + free_spread
    residual = (np.log(np.where(is_held, reserve, 1.0)) - predictors[_CENTRE]) / spread
    of_amount = -(DEGREES + 1) / 2 * np.log1p(residual**2 / DEGREES) - np.log(spread)
    log_odds = predictors[_NONE_HELD]
    chance = special.expit(log_odds)

    pull = (DEGREES + 1) * residual / (DEGREES + residual**2)
    free_share = free_spread / spread
    of_centre = (DEGREES + 1) / (DEGREES + 3) / spread**2
    of_log_spread = 2 * DEGREES / (DEGREES + 3) * free_share**2
    return _Terms(
        log_likelihood=np.where(is_held, of_amount, log_odds) - np.logaddexp(0, log_odds),
        slopes=np.array([is_held * pull / spread, is_held * (pull * residual - 1) * free_share, ~is_held - chance]),
        information=np.array([is_held * of_centre, is_held * of_log_spread, chance * (1 - chance)]),
    )


def regress_case_reserves(reserve: Floats, standing: Standing, file: Ints, files: int) -> Cases | None:
    """Fit the regression to snapshots of closed files.

    Args:
        reserve: Each snapshot's case reserve, which must be known.
        standing: How the file stood then, and how it ended.
        file: The file's number.
        files: The number of the book's files.

    Returns:
        The best fit and then its variants, or None if too few files held a reserve and went on to pay.
    """
    goes_on = ~standing.is_finished
    if len(np.unique(file[(reserve > 0) & goes_on])) < FEWEST_RESERVED:
        return None
    knots = np.quantile(np.log(standing.outstanding[goes_on]), _KNOTS)
    features = np.array(np.broadcast_arrays(*standing.features(knots)))
    weight = weight_of_snapshot(len(np.unique(file)), len(file))

    def inverse_curvatures(terms: _Terms) -> Floats:
        """One matrix for each predictor, in units of the prior, in which it has the identity."""
        scaled = _PRIOR_SD[:, :, None] * features
        curvatures = weight * (scaled * terms.information[:, None]) @ scaled.swapaxes(1, 2)
        return np.linalg.inv(curvatures + np.eye(len(features)))

    # The search runs along the axes of the curvature at the start, in which it takes few steps.
    axes = np.linalg.cholesky(inverse_curvatures(_terms(np.zeros((3, len(file))), reserve)))

    def in_prior_units(position: Floats) -> Floats:
        return np.einsum("pij,pj->pi", axes, position.reshape(_PRIOR_SD.shape))

    def loss(position: Floats) -> tuple[float, Floats]:
        standard = in_prior_units(position)
        terms = _terms(_PRIOR_SD * standard @ features, reserve)
        value = np.sum(standard**2) / 2 - weight * terms.log_likelihood.sum()
        gradient = standard - weight * _PRIOR_SD * (terms.slopes @ features.T)
        return value, np.einsum("pij,pi->pj", axes, gradient).ravel()

    found = optimize.minimize(loss, np.zeros(_PRIOR_SD.size), jac=True, method="BFGS", options={"gtol": 1e-6})
    best = _PRIOR_SD * in_prior_units(found.x)

    # Each variant is one Newton step towards the fit that the paid-share model's variant reweights the files for.
    terms = _terms(best @ features, reserve)
    inverses = inverse_curvatures(terms)
    fits = [best]
    for signs in variant_signs(files):
        gradient = weight * _PRIOR_SD * (terms.slopes * signs[file] @ features.T)
        step = _PRIOR_SD * np.einsum("pij,pj->pi", inverses, gradient)
        fits += [best + step, best - step]
    return Cases(np.array(fits), knots)


def fit_cases(files: Files, seen: Snapshots, given_paid: bool = True) -> Cases | None:
    """Fit the regression to closed files, as they stood on earlier dates.

    Args:
        files: The book's files.
        seen: Their snapshots.
        given_paid: Whether to condition on what was paid. A model whose outstanding amounts owe nothing to that must
            not, and then takes what is paid as zero when it evaluates the density too.

    Returns:
        What ``regress_case_reserves`` does.
    """
    if files.book.tables.incurred.empty:
        return None
    reserve = case_reserves_at(files, seen.file, files.start[seen.file] + seen.age - 1)
    standing = Standing(
        outstanding=np.maximum(files.paid[:, seen.file] - seen.paid, 0).sum(axis=0),
        paid=seen.paid.sum(axis=0) * given_paid,
        age=seen.age,
        life=files.life[seen.file],
    )
    known = reserve >= 0
    standing = Standing._make(values[known] for values in standing)
    return regress_case_reserves(reserve[known], standing, seen.file[known], len(files))
