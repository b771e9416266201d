"""Section 3.4: an open claim's settlement time and ultimates, given its age and what each coverage has paid."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxreserve.model_parts.ultimates import imputation
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent, Law, Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Parameters, Predictor, Rows, scores_and_densities
from samplers.distributions import normal, streams
from samplers.distributions.elementary import softplus
from samplers.distributions.families import Margins
from samplers.distributions.matrices import complete, invert, total
from samplers.distributions.orthants import UNBOUNDED, draw_above
from samplers.kernel import Key
from samplers.metropolis import pick


class OpenClaims(NamedTuple):
    row: Any  # in the matrix
    triggered: Any
    owed: Owed
    weight: Any  # 0 for padding

    def completed(self, latent: Latent) -> Rows:
        xp = latent.log_life.__array_namespace__()
        present = xp.concat([latent.present, xp.ones((1, len(self.row)), bool)])
        return Rows(self.row, xp.concat([latent.log_ultimate, latent.log_life[None]]), present, self.weight)

    @property
    def bounds(self) -> Rows:
        return self.completed(Latent(self.owed.log_paid, self.owed.has_paid, self.owed.log_age))


class Joint(NamedTuple):
    """The model at one value of its parameters, for some claims."""

    margins: Margins
    predictor: Predictor
    correlation: Array
    hurdle: Hurdle
    base: Array  # (coverages, claims): the log odds of paying
    by_time: Array  # and the time's effect on them

    @classmethod
    def of(cls, form: Form, hurdle: Hurdle, at: tuple[Parameters, Array], x: Array, triggered: Array) -> "Joint":
        """``at`` has the parameters, and the hurdle's coefficients."""
        own, paying = at
        return cls(
            *form.tabulate(own.margins, x, True),
            own.correlation,
            hurdle,
            hurdle.base(paying, x, triggered),
            paying[:, -1:],
        )

    def odds(self, log_life: Array) -> Array:
        return self.base + self.by_time * self.hurdle.timing(log_life)

    def value(self, coordinate: Any, score: Array) -> Array:
        return self.predictor.value(coordinate, self.margins.residual(coordinate, score))

    def _from_scores(self, key: Key, scores: Array, lowest: Any, has_paid: Any) -> Latent:
        values = jnp.maximum(self.predictor.value(slice(None), self.margins.residuals(scores)), lowest)
        values = lax.optimization_barrier(values)
        pays = streams.uniform(key, self.base.shape) * (1 + jnp.exp(-self.odds(values[-1]))) < 1
        return Latent(values[:-1], pays | has_paid, values[-1])

    def draw_new(self, key: Key) -> Latent:
        scores_key, paying_key = streams.split(key)
        scores = jnp.linalg.cholesky(self.correlation) @ normal.draw(scores_key, self.predictor.location.shape)
        return self._from_scores(paying_key, scores, -jnp.inf, False)

    def draw_truncated(self, key: Key, claims: OpenClaims) -> Latent:
        """Equation (7), exactly."""
        (scores_key, paying_key), rows = streams.split(key), claims.bounds
        bounds = scores_and_densities(self.margins, self.predictor, rows.log_value, rows.present)[0]
        scores = draw_above(scores_key, jnp.where(rows.present, bounds, UNBOUNDED), self.correlation)
        return self._from_scores(
            paying_key, scores, jnp.where(rows.present, rows.log_value, -jnp.inf), claims.owed.has_paid
        )

    def _redraw_life(
        self, key: Key, scores: Array, latent: Latent, owed: Owed, law: Law, shares: Shares
    ) -> tuple[Array, Latent]:
        time, uniform = len(owed.paid), streams.uniform(key, (CANDIDATES, len(owed.log_age)))
        mean, sd = law.conditional(scores, time)
        bound = lax.optimization_barrier((law.paid_score[time] - mean) / sd)
        fresh = lax.optimization_barrier(mean + sd * normal.above(uniform[1:], bound))
        later = lax.optimization_barrier(jnp.maximum(self.value(time, fresh), owed.log_age))
        lives = lax.optimization_barrier(jnp.concatenate([latent.log_life[None], later]))
        odds = self.base[:, None] + self.by_time[:, None] * self.hurdle.timing(lives)
        paying = lax.optimization_barrier(total(odds * latent.present[:, None] - softplus(odds)))
        choice = pick(uniform[0], lax.optimization_barrier(paying + imputation.log_shares(lives, latent, owed, shares)))
        return scores.at[time].set(imputation.chosen([scores[time], *fresh], choice)), latent._replace(
            log_life=imputation.chosen(lives, choice)
        )

    def redraw(self, key: Key, claims: OpenClaims, latent: Latent, shares: Shares | None, rounds: Any) -> Latent:
        if shares is None:
            return self.draw_truncated(key, claims)
        owed, bounds, now = claims.owed, claims.bounds, claims.completed(latent)
        paid_score, paid_density = scores_and_densities(self.margins, self.predictor, bounds.log_value, bounds.present)
        slopes = lax.optimization_barrier((paid_score, paid_density - normal.log_density(paid_score)))
        law = Law(np.zeros((len(paid_score), 1)), invert(self.correlation[:, :, None])[0], self.value, *slopes)

        def one_round(number: Array, carry: tuple[Array, Latent]) -> tuple[Array, Latent]:
            (scores, latent), keys = carry, streams.split(streams.fold_in(key, number), 4)
            scores = complete(keys[0], scores, claims.completed(latent).present, 0.0, self.correlation[:, :, None])
            scores, latent = imputation.weighted_amounts(keys[1], scores, latent, owed, law, shares, None)
            odds = self.odds(latent.log_life) + imputation.log_unpaid(latent, owed, shares)
            pays = streams.uniform(keys[2], odds.shape) * (1 + jnp.exp(-odds)) < 1
            latent = latent._replace(present=lax.optimization_barrier(pays | owed.has_paid))
            return self._redraw_life(keys[3], scores, latent, owed, law, shares)

        scores = scores_and_densities(self.margins, self.predictor, now.log_value, now.present)[0]
        return lax.fori_loop(0, rounds, one_round, (scores, latent))[1]
