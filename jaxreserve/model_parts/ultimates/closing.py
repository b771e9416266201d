"""How long a file runs, given what it costs in the end: a skew-normal regression of its log life.

The mean has the covariates, each coverage's presence and a quadratic in the log ultimate. The spread depends on
the ultimate too. This is the middle term of the paid-share model, and it dates the payments.

A life can be counted from a later date, by which files have a mean age of ``entry``. The log of what is left of it
has a long left tail, most of all for small files, and fitting that would blur how size goes with the longest lives. So
there the response is log sqrt(life (life + 2 entry)), which for long lives is the log of the whole life. Files that
pay nothing more, many of which are about to close, get a skew of their own.

That response levels off for small files, while the lives of large ones may level off too. One quadratic cannot bend
both ways, so files above a size ``bend`` can have a curvature of their own.

A position holds the effects of the covariates, of any flags and of each coverage's presence, and then the terms of
size and shape.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped
from scipy import linalg

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.development.hazards import select
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent, Owed, log_shares
from jaxreserve.model_parts.ultimates.shares import Shares
from samplers.distributions import skew_normal, streams
from samplers.distributions.elementary import log
from samplers.distributions.matrices import total
from samplers.kernel import Key
from samplers.metropolis import pick
from samplers.optimize import inverse_root

Entry: TypeAlias = Tensor | np.floating | float | None
"""The files' mean age in days at the date from which lives are counted, or None if they are counted from the report."""
Bend: TypeAlias = Tensor | float | None
"""The standardised size above which files have a curvature of their own, or None if none have."""

# The terms of size and shape, with their priors' standard deviations. Size is the log ultimate, standardised, and a
# nil file is one whose ultimate is zero.
_TERM_SD = {
    "size": 1.0,
    "size squared": 0.3,
    "nil": 2.0,
    "log spread": 1.0,
    "log spread:size": 0.2,
    "log spread:nil": 0.5,
    "log skew": 0.32,
}
_ENTRY_TERM_SD = {"log skew:nil": 0.5}
_BEND_TERM_SD = {"size squared:large": 0.3}
_SIZE, _SIZE_SQUARED, _NIL, _SPREAD, _SPREAD_BY_SIZE, _SPREAD_IF_NIL, _SKEW = range(len(_TERM_SD))
_INTERCEPT_SD = 10.0  # in log days; every other effect has 1
_LARGEST_RESPONSE = 100.0  # log days: beyond any life, and its square does not overflow


def _term_sd(entry: Entry, bend: Bend) -> dict[str, float]:
    """Name the last parameters of a position, with their priors' standard deviations."""
    term_sd = _TERM_SD if entry is None else _TERM_SD | _ENTRY_TERM_SD
    return term_sd if bend is None else term_sd | _BEND_TERM_SD


def size_scale(totals: Float[Tensor, "files"]) -> Floats:
    """Find how to standardise files' totals.

    Args:
        totals: What files have paid. Only the positive ones count.

    Returns:
        The mean and the standard deviation of their logs, and the two ends of their range. Beyond that range a larger
        or smaller total says nothing more. The deviation has 0.1 added, so that it is never zero.
    """
    positive = totals[totals > 0]
    logs = np.log(positive if len(positive) else [1.0])
    return np.array([logs.mean(), logs.std() + 0.1, np.quantile(logs, 0.002), logs.max()])


class Closing(NamedTuple):
    """The distribution of some files' lives, at one position.

    In its methods, ``ultimate`` is a file's total over its coverages, and ``present`` says which of them pay. Both may
    have an axis of candidates before the files.

    Attributes:
        base: The part of the mean that the covariates and the flags give.
        by_coverage: The effect of each coverage's presence.
        size_and_shape: The effects of the ultimate, the spread and the skew.
        scale: What ``size_scale`` gave.
        entry: The mean age in days from which lives are counted, or None.
        bend: The size above which the curvature changes, or None.
    """

    base: Float[Array, "files"]
    by_coverage: Float[Array, "coverages"]
    size_and_shape: Float[Array, "terms"]
    scale: Float[Tensor, "4"]
    entry: Entry = None
    bend: Bend = None

    @classmethod
    def of(
        cls,
        position: Float[Array, "parameters"],
        x: Float[Tensor, "columns files"],
        scale: Float[Tensor, "4"],
        entry: Entry = None,
        flags: Bool[Tensor, "flags files"] | None = None,
        bend: Bend = None,
    ) -> "Closing":
        """Apply a position to some files.

        Args:
            position: The parameters.
            x: The files' covariates.
            scale: What ``size_scale`` gave.
            entry: The mean age in days from which lives are counted, or None.
            flags: Further rows of ``x``, kept apart because joining them is slow.
            bend: The size above which the curvature changes, or None.

        Returns:
            The distribution of their lives, given their ultimates.
        """
        columns = len(x)
        base = position[:columns] @ x
        if flags is not None:
            flag_effects = position[columns : columns + len(flags), None]
            base += total(flag_effects * flags)
            columns += len(flags)
        terms = len(_term_sd(entry, bend))
        return cls(
            base,
            by_coverage=position[columns:-terms],
            size_and_shape=position[-terms:],
            scale=scale,
            entry=entry,
            bend=bend,
        )

    def _response(self, log_life: Tensor) -> Tensor:
        """Turn a log life into what is regressed."""
        if self.entry is None:
            return log_life
        return lax.optimization_barrier((log_life + log(jnp.exp(log_life) + 2 * self.entry)) / 2)

    def _log_life(self, response: Array) -> Array:
        """Invert ``_response``, by the form of the quadratic's root in which nothing cancels."""
        if self.entry is None:
            return response
        response = lax.optimization_barrier(jnp.minimum(response, _LARGEST_RESPONSE))
        root = jnp.sqrt(self.entry**2 + jnp.exp(2 * response))
        return 2 * response - log(jnp.add(self.entry, root))

    def _by_skew(self, function: Callable[[Array], Array], ultimate: Tensor) -> Array:
        """Evaluate a function of the skew at each file's skew. There are at most two, so each is taken once."""
        usual = function(jnp.exp(self.size_and_shape[_SKEW]))
        if self.entry is None:
            return usual
        if_nil = function(jnp.exp(self.size_and_shape[_SKEW : _SKEW + 2].sum()))
        return jnp.where(ultimate <= 0, if_nil, usual)

    def _mean_and_log_spread(self, ultimate: Tensor, present: Tensor) -> tuple[Array, Array]:
        """Return the response's mean, and the log of its standard deviation."""
        centre, sd, low, high = self.scale
        nil = ultimate <= 0
        log_ultimate = jnp.clip(log(jnp.where(nil, 1.0, ultimate)), low, high)
        size = jnp.where(nil, 0.0, (log_ultimate - centre) / sd)
        by_coverage = jnp.expand_dims(self.by_coverage, range(1, present.ndim))
        base = self.base + total(by_coverage * present)
        base, size = lax.optimization_barrier((base, size))

        effect = self.size_and_shape
        mean = base + size * (effect[_SIZE] + effect[_SIZE_SQUARED] * size) + effect[_NIL] * nil
        if self.bend is not None:
            mean += effect[-1] * jnp.maximum(size - self.bend, 0.0) ** 2
        log_spread = effect[_SPREAD] + effect[_SPREAD_BY_SIZE] * size + effect[_SPREAD_IF_NIL] * nil
        return mean, log_spread

    def log_density(
        self,
        log_life: Float[Tensor, "files"],
        ultimate: Float[Tensor, "*candidates files"],
        present: Shaped[Tensor, "coverages ..."],
        is_open: Bool[Tensor, "files"] | None = None,
    ) -> Float[Array, "*candidates files"]:
        """Return the response's log density or, where a file ``is_open``, the log chance of a longer life."""
        mean, log_spread = self._mean_and_log_spread(ultimate, present)
        standard = jnp.subtract(self._response(log_life), mean) * jnp.exp(-log_spread)
        density = self._by_skew(partial(skew_normal.log_density, standard), ultimate) - log_spread
        if is_open is None:
            return density
        survival = self._by_skew(partial(skew_normal.log_survival, standard), ultimate)
        return jnp.where(is_open, survival, density)

    def draw(
        self,
        uniform: Float[Array, "*candidates files"],
        ultimate: Float[Tensor, "files"],
        present: Bool[Tensor, "coverages files"],
        log_age: Float[Tensor, "files"] | None = None,
    ) -> Float[Array, "*candidates files"]:
        """Turn uniform numbers into log lives, in days. With ``log_age``, they are drawn beyond it."""
        mean, log_spread = self._mean_and_log_spread(ultimate, present)
        skew = self._by_skew(jnp.asarray, ultimate)
        mean, spread = lax.optimization_barrier((mean, jnp.exp(log_spread)))
        if log_age is None:
            standard = skew_normal.quantile(uniform, True, skew)
        else:
            bound = jnp.subtract(self._response(log_age), mean) / spread
            standard = skew_normal.above(uniform, bound, skew)
        return self._log_life(mean + spread * standard)

    def redraw_life(self, key: Key, latent: Latent, owed: Owed, shares: Shares | None) -> Latent:
        """Redraw open files' lives beyond their ages.

        Args:
            key: The source of random numbers.
            latent: The current ends of the files.
            owed: What is known of them.
            shares: The paid-share model, which chooses among the current life and new candidates. Without it, one new
                life is an exact draw.

        Returns:
            The ends, with their new lives.
        """
        rows = 1 if shares is None else CANDIDATES
        uniform = streams.uniform(key, (rows, len(owed.log_age)))
        drawn = self.draw(uniform[: CANDIDATES - 1], total(latent.ultimates), latent.present, owed.log_age)
        if shares is None:
            return latent._replace(log_life=drawn[0])
        drawn = lax.optimization_barrier(drawn)
        log_lives = lax.optimization_barrier(jnp.concatenate([latent.log_life[None], drawn]))
        log_weights = lax.optimization_barrier(log_shares(log_lives, latent, owed, shares))
        choice = pick(uniform[-1], log_weights)
        return latent._replace(log_life=select(choice, log_lives))


class Lives(NamedTuple):
    """The data of the regression.

    Attributes:
        x: The covariates.
        ultimate: Each file's total in the end. ``starting_point`` alone can do without it.
        present: Which coverages pay.
        log_life: The log of the file's life in days or, where it is open, of its age.
        is_open: Which lives are censored, or None where every life is known or imputed.
        weight: What each file counts for; 0 for padding.
        scale: What ``size_scale`` gave.
    """

    x: Float[Tensor, "columns files"]
    ultimate: Float[Tensor, "files"] | None
    present: Bool[Tensor, "coverages files"]
    log_life: Float[Tensor, "files"]
    is_open: Bool[Tensor, "files"] | None
    weight: Float[Tensor, "files"]
    scale: Float[Tensor, "4"]

    def terms(self, position: Float[Array, "parameters"]) -> Float[Array, "files"]:
        """Return each file's log-likelihood, before its weight, for lives counted from the report."""
        assert self.ultimate is not None
        closing = Closing.of(position, self.x, self.scale)
        return closing.log_density(self.log_life, self.ultimate, self.present, self.is_open)


def prior_sd(size: int, entry: Entry = None, bend: Bend = None) -> Floats:
    """Return the standard deviations of the independent normal priors, for a position of this length."""
    term_sd = _term_sd(entry, bend)
    effects = size - len(term_sd) - 1
    return np.array([_INTERCEPT_SD, *np.ones(effects), *term_sd.values()])


def log_prior(position: Float[Array, "parameters"]) -> Float[Array, ""]:
    """Return the log prior density up to a constant, for lives counted from the report."""
    return -jnp.sum((position / prior_sd(len(position))) ** 2) / 2


def log_posterior(position: Float[Array, "parameters"], lives: Lives) -> Float[Array, ""]:
    """Return the log posterior density up to a constant, for lives counted from the report."""
    return lives.terms(position) @ lives.weight + log_prior(position)


def starting_point(lives: Lives, entry: Entry = None, bend: Bend = None) -> tuple[Floats, Floats]:
    """Find where to start a search for the mode.

    Args:
        lives: The data.
        entry: The mean age in days from which lives are counted, or None.
        bend: The size above which the curvature changes, or None.

    Returns:
        A position with the mean log life and no effects, and a rough root of the posterior's covariance.
    """
    regressors = np.concatenate([lives.x, lives.present])
    terms = len(_term_sd(entry, bend))
    files = lives.weight.sum()
    position = np.zeros(len(regressors) + terms)
    position[0] = lives.log_life @ lives.weight / max(files, 1)

    # The curvature of least squares with unit variance; each term of size and shape gets 1 from each file.
    curvature = linalg.block_diag(regressors * lives.weight @ regressors.T, files * np.eye(terms))
    prior_precision = np.diag(prior_sd(len(position), entry, bend) ** -2)
    return position, inverse_root(curvature + prior_precision)


def describe(
    table: Coefficients,
    design: Design,
    coverages: tuple[str, ...],
    draws: Floats,
    flags: Sequence[str] = (),
    entry: Entry = None,
    bend: Bend = None,
) -> None:
    """Add the regression's parameters to a table of coefficients, as the part ``log life``.

    Args:
        table: The table to add to.
        design: The covariates' columns.
        coverages: The coverages' names.
        draws: Positions, as (draws, parameters).
        flags: The names of any columns after the design's.
        entry: The mean age in days from which lives are counted, or None.
        bend: The size above which the curvature changes, or None.
    """
    columns = len(design.names)
    presence = [f"pays {name}" for name in coverages]
    table.regression("log life", "", design, draws[:, :columns])
    table.add("log life", "", [*flags, *presence, *_term_sd(entry, bend)], draws[:, columns:])
