"""How long a file runs, given what it costs in the end: a skew-normal regression of its log life.

The mean has the covariates, each coverage's presence and a quadratic in the log ultimate. The spread depends on
the ultimate too. This is the middle term of the paid-share model, and it dates the payments.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import linalg

from jaxreserve.models.shared.design import Design
from jaxreserve.models.shared.grids import Floats
from jaxreserve.models.shared.ultimates.coefficients import Coefficients
from jaxreserve.models.shared.ultimates.imputation import CANDIDATES, Latent, Owed, chosen, log_shares
from jaxreserve.models.shared.ultimates.shares import Shares
from samplers.distributions import skew_normal, streams
from samplers.distributions.elementary import log
from samplers.distributions.matrices import total
from samplers.kernel import Key
from samplers.metropolis import pick
from samplers.optimize import inverse_root

OWN = 7  # size, its square and nil in the mean; then a constant, size and nil in the log spread; then the log skew
_OWN_SD = np.array([1.0, 0.3, 2.0, 1.0, 0.2, 0.5, 0.32])


def size_scale(totals: Floats) -> Floats:
    """The mean, standard deviation and range of log totals. Beyond that range a larger total says nothing more."""
    logs = np.log(totals[totals > 0] if (totals > 0).any() else [1.0])
    return np.array([logs.mean(), logs.std() + 0.1, np.quantile(logs, 0.002), logs.max()])


class Closing(NamedTuple):
    base: Array  # by file: the covariates' part of the mean
    by_coverage: Array
    own: Array
    scale: Array

    @classmethod
    def of(cls, position: Array, x: Array, scale: Array) -> "Closing":
        return cls(position[: len(x)] @ x, position[len(x) : -OWN], position[-OWN:], scale)

    def _mean_and_log_spread(self, ultimate: Array, present: Array) -> tuple[Array, Array]:
        (centre, sd, low, high), own, nil = self.scale, self.own, ultimate <= 0
        size = jnp.where(nil, 0.0, (jnp.clip(log(jnp.where(nil, 1.0, ultimate)), low, high) - centre) / sd)
        effects = total(self.by_coverage.reshape(-1, *[1] * (present.ndim - 1)) * present)
        base, size = lax.optimization_barrier((self.base + effects, size))
        mean = base + size * (own[0] + own[1] * size) + own[2] * nil
        return mean, own[3] + own[4] * size + own[5] * nil

    def log_density(self, log_life: Array, ultimate: Array, present: Array, is_open: Array | None = None) -> Array:
        """Or, where the file ``is_open``, the log chance of a longer life."""
        (mean, log_spread), skew = self._mean_and_log_spread(ultimate, present), jnp.exp(self.own[6])
        standard = (log_life - mean) * jnp.exp(-log_spread)
        density = skew_normal.log_density(standard, skew) - log_spread
        return density if is_open is None else jnp.where(is_open, skew_normal.log_survival(standard, skew), density)

    def draw(self, uniform: Array, ultimate: Array, present: Array, log_age: Array | None = None) -> Array:
        (mean, log_spread), skew = self._mean_and_log_spread(ultimate, present), jnp.exp(self.own[6])
        mean, spread = lax.optimization_barrier((mean, jnp.exp(log_spread)))
        if log_age is None:
            return mean + spread * skew_normal.quantile(uniform, True, skew)
        return mean + spread * skew_normal.above(uniform, (log_age - mean) / spread, skew)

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


def prior_sd(size: int) -> Floats:
    return np.concatenate([[10.0], np.ones(size - OWN - 1), _OWN_SD])


def log_prior(position: Array) -> Array:
    return -jnp.sum((position / prior_sd(len(position))) ** 2) / 2


def log_posterior(position: Array, lives: Lives) -> Array:
    return lives.terms(position) @ lives.weight + log_prior(position)


def starting_point(lives: Lives) -> tuple[Floats, Floats]:
    """A position, and a rough root of the covariance."""
    rows = np.concatenate([lives.x, lives.present])
    position, count = np.zeros(len(rows) + OWN), lives.weight.sum()
    position[0] = lives.log_life @ lives.weight / max(count, 1)
    curvature = linalg.block_diag(rows * lives.weight @ rows.T, count * np.eye(OWN))
    return position, inverse_root(curvature + np.diag(prior_sd(len(position)) ** -2))


def describe(
    table: Coefficients, design: Design, coverages: tuple[str, ...], draws: Floats, flags: Sequence[str] = ()
) -> None:
    """Size is the log ultimate, standardised. ``flags`` name any columns after the design's."""
    own = ["size", "size squared", "nil", "log spread", "log spread:size", "log spread:nil", "log skew"]
    table.regression("log life", "", design, draws[:, : len(design.names)])
    table.add("log life", "", [*flags, *(f"pays {name}" for name in coverages), *own], draws[:, len(design.names) :])
