"""From period j* on: whether each coverage pays, its one remaining severity, and how long the claim runs.

For a claim that is still open these are incomplete. They are imputed under the paid-share model, or by truncating
each remaining severity at what it has paid since j*.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxreserve.model_parts.regression.severity import Prior
from jaxreserve.model_parts.ultimates import imputation
from jaxreserve.model_parts.ultimates.closing import Closing
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent, Law, Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.records import stored_as
from samplers.constraints import pieces
from samplers.distributions import families, normal, streams
from samplers.distributions.elementary import softplus
from samplers.distributions.families import SHAPES, Margins
from samplers.distributions.matrices import total
from samplers.kernel import Key

EXTRAS = 2  # columns of a payment's regression: the coverage is newly active, or is not active
_NEVER = -60.0


@stored_as("activation claims")
class Claims(NamedTuple):
    """As they enter j*, with that period's pattern."""

    x: Any
    newly: Any  # (coverages, claims)
    active: Any


@stored_as("activation remainder")
class Model(NamedTuple):
    """What is fixed."""

    families: Any
    late: Any  # by coverage: whether one that is not active by j* can pay all the same
    sizes: Any  # the closing model's scale
    prior: Prior
    entry: Any = None  # the claims' mean age as they enter j*; None if that is 1, and in fits stored in format 1

    def split(self, position: Any, columns: int) -> list[Any]:
        """The coefficients of paying and of the severities, by coverage, and the closing model's."""
        count = len(self.families)
        first = count * (2 * columns + EXTRAS + SHAPES)
        return pieces(position, (count, columns + EXTRAS), (count, columns + SHAPES), (position.shape[-1] - first,))

    def at(self, position: Array, claims: Claims) -> "Remainder":
        paying, severities, lives = self.split(position, len(claims.x))
        odds = payment_odds(paying, claims)
        odds = jnp.where(claims.active | self.late[:, None], odds, _NEVER)
        # An active coverage keeps a claim open even if it never pays, so a long life is no proof that it will.
        lives = Closing.of(lives, claims.x, self.sizes, self.entry, claims.active)
        return Remainder(odds, severities[:, :-SHAPES] @ claims.x, severities[:, -SHAPES:], self.families, lives)


def payment_odds(coefficients: Array, claims: Claims) -> Array:
    return (
        coefficients[:, :-EXTRAS] @ claims.x
        + coefficients[:, -2:-1] * claims.newly
        + coefficients[:, -1:] * ~claims.active
    )


class Remainder(NamedTuple):
    """At one value of the parameters. Arrays are (coverages, claims)."""

    odds: Array
    predictor: Array
    shapes: Array
    families: Array
    lives: Closing

    def log_likelihood(self, latent: Latent) -> Array:
        """By claim."""
        law = families.Law.of(self.families[:, None], self.shapes.T[:, :, None])
        paying = self.odds + law.log_density(jnp.where(latent.present, latent.log_ultimate - self.predictor, 0.0))
        terms = total(jnp.where(latent.present, paying, 0.0) - softplus(self.odds))
        return terms + self.lives.log_density(latent.log_life, total(latent.ultimates), latent.present)

    def draw(self, key: Key, margins: Margins) -> Latent:
        """For claims that have yet to enter j*."""
        keys, shape = streams.split(key, 3), self.odds.shape
        present = streams.uniform(keys[0], shape) * (1 + jnp.exp(-self.odds)) < 1
        latent = lax.optimization_barrier(
            Latent(self.predictor + margins.residuals(normal.draw(keys[1], shape)), present, None)
        )
        return latent._replace(
            log_life=self.lives.draw(streams.uniform(keys[2], shape[1:]), total(latent.ultimates), present)
        )

    def impute(
        self, key: Key, margins: Margins, latent: Latent, owed: Owed, shares: Shares | None, rounds: Any
    ) -> Latent:
        residual, count = owed.log_paid - self.predictor, len(self.odds)
        paid_score = margins.scores(residual)
        law = Law(
            jnp.zeros((count, 1)),
            None,
            lambda k, score: self.predictor[k] + margins.residual(k, score),
            *lax.optimization_barrier((paid_score, margins.law.log_density(residual) - normal.log_density(paid_score))),
        )
        chance = lax.optimization_barrier(jnp.where(owed.has_paid, 1.0, 1 / (1 + jnp.exp(-self.odds))))

        def one_round(number: Array, latent: Latent) -> Latent:
            keys, log_closing = (
                streams.split(streams.fold_in(key, number), 4),
                partial(self.lives.log_density, latent.log_life),
            )
            fresh = streams.uniform(keys[0], (CANDIDATES - 1, *chance.shape)) < chance
            if shares is None:
                latent = imputation.truncated_amounts(keys[1], 0 * chance, latent, owed, law, jnp.array(False))[1]
                return self.lives.redraw_life(keys[3], latent._replace(present=fresh[0]), owed, None)
            # The coverages are independent, so no draw reads the scores.
            latent = imputation.weighted_amounts(keys[1], 0 * chance, latent, owed, law, shares, log_closing)[1]
            candidates = jnp.concatenate([latent.present[None], lax.optimization_barrier(fresh)])
            choice = imputation.choose_presence(keys[2], candidates, latent, owed, shares, log_closing)
            latent = latent._replace(present=lax.optimization_barrier(imputation.chosen(candidates, choice)))
            return self.lives.redraw_life(keys[3], latent, owed, shares)

        return lax.fori_loop(0, rounds, one_round, latent)


class Rows(NamedTuple):
    claims: Claims
    latent: Latent
    weight: Any


class Complete(NamedTuple):
    """Closed claims, and open ones as they are imputed."""

    model: Model
    closed: Rows
    open: Rows


def log_posterior(position: Array, data: Complete) -> Array:
    terms = sum(data.model.at(position, own.claims).log_likelihood(own.latent) @ own.weight for own in data[1:])
    return terms + data.model.prior.log_density(position)
