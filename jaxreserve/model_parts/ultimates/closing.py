"""How long a file runs, given what it costs in the end: a skew-normal regression of its log life.

The mean has the covariates, each coverage's presence and a quadratic in the log ultimate. The spread depends on
the ultimate too. This is the middle term of the paid-share model, and it dates the payments.

A life can be counted from a later date, by which files have a mean age of ``entry``. The log of what is left of it
has a long left tail, most of all for small files, and fitting that would blur how size goes with the longest lives. So
there the response is log sqrt(life (life + 2 entry)), which for long lives is the log of the whole life. Files that
pay nothing more, many of which are about to close, get a skew of their own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import linalg

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent, Owed, chosen, log_shares
from jaxreserve.model_parts.ultimates.shares import Shares
from samplers.distributions import skew_normal, streams
from samplers.distributions.elementary import log
from samplers.distributions.matrices import total
from samplers.kernel import Key
from samplers.metropolis import pick
from samplers.optimize import inverse_root

_OWN_SD = {"size": 1.0, "size squared": 0.3, "nil": 2.0}
_OWN_SD |= {"log spread": 1.0, "log spread:size": 0.2, "log spread:nil": 0.5, "log skew": 0.32}


def own_terms(entry: Any = None) -> dict[str, float]:
    """The last parameters, with their priors' standard deviations."""
    return _OWN_SD if entry is None else _OWN_SD | {"log skew:nil": 0.5}


def size_scale(totals: Floats) -> Floats:
    """The mean, standard deviation and range of log totals. Beyond that range a larger total says nothing more."""
    logs = np.log(totals[totals > 0] if (totals > 0).any() else [1.0])
    return np.array([logs.mean(), logs.std() + 0.1, np.quantile(logs, 0.002), logs.max()])


class Closing(NamedTuple):
    base: Array  # by file: the covariates' part of the mean
    by_coverage: Array
    own: Array
    scale: Array
    entry: Array | None = None  # days

    @classmethod
    def of(cls, position: Array, x: Array, scale: Array, entry: Any = None, flags: Any = None) -> "Closing":
        """``flags`` are further rows of ``x``, kept apart because joining them is slow."""
        own, base, columns = len(own_terms(entry)), position[: len(x)] @ x, len(x)
        if flags is not None:
            base, columns = base + total(position[columns : columns + len(flags), None] * flags), columns + len(flags)
        return cls(base, position[columns:-own], position[-own:], scale, entry)

    def _response(self, log_life: Array) -> Array:
        if self.entry is None:
            return log_life
        return lax.optimization_barrier((log_life + log(jnp.exp(log_life) + 2 * self.entry)) / 2)

    def _log_life(self, response: Array) -> Array:
        if self.entry is None:
            return response
        response = lax.optimization_barrier(jnp.minimum(response, 100.0))
        return 2 * response - log(self.entry + jnp.sqrt(self.entry**2 + jnp.exp(2 * response)))

    def _by_skew(self, function: Callable[[Array], Array], ultimate: Array) -> Array:
        usual = function(jnp.exp(self.own[6]))
        return usual if self.entry is None else jnp.where(ultimate <= 0, function(jnp.exp(self.own[6:].sum())), usual)

    def _mean_and_log_spread(self, ultimate: Array, present: Array) -> tuple[Array, Array]:
        (centre, sd, low, high), own, nil = self.scale, self.own, ultimate <= 0
        size = jnp.where(nil, 0.0, (jnp.clip(log(jnp.where(nil, 1.0, ultimate)), low, high) - centre) / sd)
        effects = total(self.by_coverage.reshape(-1, *[1] * (present.ndim - 1)) * present)
        base, size = lax.optimization_barrier((self.base + effects, size))
        mean = base + size * (own[0] + own[1] * size) + own[2] * nil
        return mean, own[3] + own[4] * size + own[5] * nil

    def log_density(self, log_life: Array, ultimate: Array, present: Array, is_open: Array | None = None) -> Array:
        """Of the response. Or, where the file ``is_open``, the log chance of a longer life."""
        mean, log_spread = self._mean_and_log_spread(ultimate, present)
        standard = (self._response(log_life) - mean) * jnp.exp(-log_spread)
        density = self._by_skew(partial(skew_normal.log_density, standard), ultimate) - log_spread
        if is_open is None:
            return density
        return jnp.where(is_open, self._by_skew(partial(skew_normal.log_survival, standard), ultimate), density)

    def draw(self, uniform: Array, ultimate: Array, present: Array, log_age: Array | None = None) -> Array:
        (mean, log_spread), skew = self._mean_and_log_spread(ultimate, present), self._by_skew(jnp.asarray, ultimate)
        mean, spread = lax.optimization_barrier((mean, jnp.exp(log_spread)))
        if log_age is None:
            return self._log_life(mean + spread * skew_normal.quantile(uniform, True, skew))
        bound = (self._response(log_age) - mean) / spread
        return self._log_life(mean + spread * skew_normal.above(uniform, bound, skew))

    def redraw_life(self, key: Key, latent: Latent, owed: Owed, shares: Shares | None) -> Latent:
        uniform = streams.uniform(key, (CANDIDATES if shares else 1, len(owed.log_age)))
        fresh = self.draw(uniform[: CANDIDATES - 1], total(latent.ultimates), latent.present, owed.log_age)
        if shares is None:
            return latent._replace(log_life=fresh[0])
        lives = lax.optimization_barrier(jnp.concatenate([latent.log_life[None], lax.optimization_barrier(fresh)]))
        weights = lax.optimization_barrier(log_shares(lives, latent, owed, shares))
        return latent._replace(log_life=chosen(lives, pick(uniform[-1], weights)))


class Lives(NamedTuple):
    """The data of the regression, by file."""

    x: Any  # (columns, files)
    ultimate: Any
    present: Any  # (coverages, files)
    log_life: Any
    is_open: Any  # None where every life is known or imputed
    weight: Any
    scale: Any

    def terms(self, position: Array) -> Array:
        closing = Closing.of(position, self.x, self.scale)
        return closing.log_density(self.log_life, self.ultimate, self.present, self.is_open)


def prior_sd(size: int, entry: Any = None) -> Floats:
    own = own_terms(entry)
    return np.array([10.0, *np.ones(size - len(own) - 1), *own.values()])


def log_prior(position: Array) -> Array:
    return -jnp.sum((position / prior_sd(len(position))) ** 2) / 2


def log_posterior(position: Array, lives: Lives) -> Array:
    return lives.terms(position) @ lives.weight + log_prior(position)


def starting_point(lives: Lives, entry: Any = None) -> tuple[Floats, Floats]:
    """A position, and a rough root of the covariance."""
    rows, own = np.concatenate([lives.x, lives.present]), len(own_terms(entry))
    position, count = np.zeros(len(rows) + own), lives.weight.sum()
    position[0] = lives.log_life @ lives.weight / max(count, 1)
    curvature = linalg.block_diag(rows * lives.weight @ rows.T, count * np.eye(own))
    return position, inverse_root(curvature + np.diag(prior_sd(len(position), entry) ** -2))


def describe(
    table: Coefficients,
    design: Design,
    coverages: tuple[str, ...],
    draws: Floats,
    flags: Sequence[str] = (),
    entry: Any = None,
) -> None:
    """Size is the log ultimate, standardised. ``flags`` name any columns after the design's."""
    terms = [*flags, *(f"pays {name}" for name in coverages), *own_terms(entry)]
    table.regression("log life", "", design, draws[:, : len(design.names)])
    table.add("log life", "", terms, draws[:, len(design.names) :])
