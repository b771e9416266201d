"""Section 3.4: an open claim's settlement time and ultimates, given its age and what each coverage has paid."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.hazards import select
from jaxreserve.model_parts.ultimates import imputation
from jaxreserve.model_parts.ultimates.imputation import CANDIDATES, Latent, Law, Owed
from jaxreserve.model_parts.ultimates.shares import Shares
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Marginals, Parameters, Predictor, Rows, marginals
from samplers.distributions import normal, streams
from samplers.distributions.elementary import softplus
from samplers.distributions.families import Margins
from samplers.distributions.matrices import complete, invert, total
from samplers.distributions.orthants import UNBOUNDED, draw_above
from samplers.kernel import Key
from samplers.metropolis import accept, pick


class OpenClaims(NamedTuple):
    """What is known of some claims.

    Attributes:
        row: Each claim's place in the design matrix.
        triggered: Whether the coverage can pay.
        owed: What each coverage has paid, and the claim's age.
        weight: In the likelihood; 0 for padding.
    """

    row: Int[Tensor, "claims"]
    triggered: Bool[Tensor, "coverages claims"]
    owed: Owed
    weight: Float[Tensor, "claims"]

    def completed(self, latent: Latent) -> Rows:
        """Make rows of the likelihood, for claims that end in this way."""
        xp = latent.log_life.__array_namespace__()
        has_time = xp.ones((1, len(self.row)), bool)
        present = xp.concat([latent.present, has_time])
        log_value = xp.concat([latent.log_ultimate, latent.log_life[None]])
        return Rows(self.row, log_value, present, self.weight)

    def ending_at(self, log_life: Float[Tensor, "claims"]) -> Rows:
        """Make rows of the likelihood, for claims that end at these times with what they have paid."""
        return self.completed(Latent(self.owed.log_paid, self.owed.has_paid, log_life))

    @property
    def bounds(self) -> Rows:
        """The amounts paid and the ages, which the claims' final values cannot be below."""
        return self.ending_at(self.owed.log_age)


class _Imputation(NamedTuple):
    """How open claims end, with the normal scores of those values."""

    scores: Float[Array, "coordinates claims"]
    latent: Latent


def _happens(key: Key, log_odds: Array) -> Array:
    """Draw Bernoulli outcomes."""
    return streams.uniform(key, log_odds.shape) * (1 + jnp.exp(-log_odds)) < 1


class Joint(NamedTuple):
    """The model at one value of its parameters, for some claims.

    Attributes:
        form: What is fixed in the margins and the copula.
        margins: Tables of the residuals' distributions.
        predictor: The covariates' effects on each claim's margins. ``at_life`` adds those of any spline.
        correlation: The copula's matrix.
        hurdle: What is fixed in the chances of paying.
        base: The log odds of paying, before the time's effect.
        by_time: The time's coefficient in those log odds.
    """

    form: Form
    margins: Margins
    predictor: Predictor
    correlation: Float[Array, "coordinates coordinates"]
    hurdle: Hurdle
    base: Float[Array, "coverages claims"]
    by_time: Float[Tensor, "coverages 1"]

    @classmethod
    def of(cls, form: Form, hurdle: Hurdle, at: tuple[Parameters, Tensor], x: Tensor, triggered: Tensor) -> "Joint":
        """Evaluate the model for some claims.

        Args:
            form: What is fixed in the margins and the copula.
            hurdle: What is fixed in the chances of paying.
            at: The parameters, and the hurdle's coefficients.
            x: (columns, claims) The claims' rows of the design matrix.
            triggered: (coverages, claims) Whether the coverage can pay.

        Returns:
            The claims' joint distribution.
        """
        parameters, paying = at
        margins, predictor = form.tabulate(parameters.margins, x, quantiles=True)
        return cls(
            form=form,
            margins=margins,
            predictor=predictor,
            correlation=jnp.asarray(parameters.correlation),
            hurdle=hurdle,
            base=hurdle.base(paying, x, triggered),
            by_time=paying[:, -1:],
        )

    def at_life(self, log_life: Float[Tensor, "claims"]) -> "Joint":
        """Move the amounts' margins by the spline of these settlement times, if there is one."""
        if self.form.spline is None:
            return self
        return self._replace(predictor=self.predictor.given(self.form.spline.all_columns(log_life)))

    def marginals(self, rows: Rows) -> Marginals:
        """Evaluate the margins at these claims' values, whose times are in log days."""
        return marginals(self.margins, self.predictor, self.form.on_clock(rows))

    def _in_days(self, log_time: Array) -> Array:
        """Turn times as their margin counts them into log days."""
        baseline = self.form.baseline
        return log_time if baseline is None else jnp.asarray(baseline.log_life(log_time))

    def log_life(self, score: Array) -> Array:
        """Turn scores of the settlement time into log days."""
        return self._in_days(self._log_value(len(self.base), score))

    def with_absent(self, key: Key, scores: Array, present: Tensor) -> Array:
        """Draw the scores of the coverages that pay nothing, given the others."""
        return complete(key, scores, present, 0.0, self.correlation[:, :, None])

    def paying_odds(self, log_life: Tensor) -> Array:
        """Compute each coverage's log odds of paying, given the settlement time."""
        return self.base + self.by_time * self.hurdle.timing(log_life)

    def _log_value(self, coordinate: int | Array, score: Array) -> Array:
        """Turn one coordinate's scores into log values."""
        return self.predictor.value(coordinate, self.margins.residual(coordinate, score))

    def _from_scores(self, key: Key, scores: Array, lowest: Array | float, has_paid: Tensor | bool) -> Latent:
        """Turn all coordinates' scores into log values no less than ``lowest``, and draw which coverages pay."""
        residuals = self.margins.residuals(scores)
        log_life = self._in_days(self.predictor.value(len(self.base), residuals[-1]))
        log_values = self.at_life(log_life).predictor.value(slice(None), residuals).at[-1].set(log_life)
        log_values = lax.optimization_barrier(jnp.maximum(log_values, lowest))
        log_life = log_values[-1]
        pays = _happens(key, self.paying_odds(log_life))
        return Latent(log_ultimate=log_values[:-1], present=pays | has_paid, log_life=log_life)

    def draw_new(self, key: Key) -> Latent:
        """Draw how claims end, where nothing is known of them but their covariates and coverages."""
        scores_key, paying_key = streams.split(key)
        scores = jnp.linalg.cholesky(self.correlation) @ normal.draw(scores_key, self.predictor.location.shape)
        return self._from_scores(paying_key, scores, lowest=-jnp.inf, has_paid=False)

    def _draw_truncated(self, key: Key, claims: OpenClaims) -> Latent:
        """Draw from equation (7), exactly."""
        scores_key, paying_key = streams.split(key)
        bounds = claims.bounds
        bound_scores = self.marginals(bounds).score
        scores = draw_above(scores_key, jnp.where(bounds.present, bound_scores, UNBOUNDED), self.correlation)
        lowest = jnp.where(bounds.present, bounds.log_value, -jnp.inf)
        return self._from_scores(paying_key, scores, lowest, claims.owed.has_paid)

    def law_of_scores(self, claims: OpenClaims) -> Law:
        """Describe the scores' normal distribution, and where each claim's bounds lie in it."""
        at_bounds = self.marginals(claims.bounds)
        log_slope = at_bounds.log_density - normal.log_density(at_bounds.score)
        paid_score, log_slope = lax.optimization_barrier((at_bounds.score, log_slope))
        precision, _ = invert(self.correlation[:, :, None])
        return Law(
            mean=np.zeros((len(paid_score), 1)),
            precision=precision,
            log_amount=self._log_value,
            paid_score=paid_score,
            paid_log_slope=log_slope,
        )

    def redraw_amounts(
        self, keys: Sequence[Key], claims: OpenClaims, scores: Array, latent: Latent, law: Law, shares: Shares
    ) -> _Imputation:
        """Redraw the ultimates and then which coverages pay, given the settlement time, with three random keys."""
        absent_key, amount_key, paying_key = keys
        owed = claims.owed
        scores = self.with_absent(absent_key, scores, claims.completed(latent).present)
        scores, latent = imputation.weighted_amounts(amount_key, scores, latent, owed, law, shares, None)
        log_odds = self.paying_odds(latent.log_life) + imputation.log_unpaid(latent, owed, shares)
        proposed = latent._replace(present=lax.optimization_barrier(_happens(paying_key, log_odds) | owed.has_paid))
        if shares.cases is None:
            return _Imputation(scores, proposed)

        # The case reserve is of all coverages together, so it accepts or rejects their pattern as a whole.
        totals = jnp.stack([total(latent.ultimates), total(proposed.ultimates)])
        log_weights = jnp.asarray(owed.log_case_density(shares, totals, latent.log_life))
        accepted, _ = accept(streams.fold_in(paying_key, 1), log_weights[1] - log_weights[0])
        return _Imputation(scores, latent._replace(present=jnp.where(accepted, proposed.present, latent.present)))

    def _redraw_life(
        self, key: Key, scores: Array, latent: Latent, owed: Owed, law: Law, shares: Shares
    ) -> _Imputation:
        """Choose among the present settlement time and fresh ones, by how well each explains what has been paid."""
        time = len(owed.paid)
        uniform = streams.uniform(key, (CANDIDATES, len(owed.log_age)))

        # Fresh times come from the copula, given the amounts and that the claim is still open.
        mean, sd = law.conditional(scores, time)
        bound = lax.optimization_barrier((law.paid_score[time] - mean) / sd)
        fresh_scores = lax.optimization_barrier(mean + sd * normal.above(uniform[1:], bound))
        fresh_lives = lax.optimization_barrier(jnp.maximum(self.log_life(fresh_scores), owed.log_age))
        lives = lax.optimization_barrier(jnp.concatenate([latent.log_life[None], fresh_lives]))

        # What is left of the posterior is the hurdle and the shares paid.
        log_odds = self.base[:, None] + self.by_time[:, None] * self.hurdle.timing(lives)
        of_hurdle = lax.optimization_barrier(total(log_odds * latent.present[:, None] - softplus(log_odds)))
        log_weights = lax.optimization_barrier(of_hurdle + imputation.log_shares(lives, latent, owed, shares))
        choice = pick(uniform[0], log_weights)
        scores = scores.at[time].set(select(choice, [scores[time], *fresh_scores]))
        return _Imputation(scores, latent._replace(log_life=select(choice, lives)))

    def redraw(
        self, key: Key, claims: OpenClaims, latent: Latent, shares: Shares | None, rounds: int | Array
    ) -> Latent:
        """Redraw how open claims end, given their ages and what they have paid. ``lives.redraw`` allows a spline too.

        Args:
            key: The source of random numbers.
            claims: Those for which this distribution was made.
            latent: The last imputation.
            shares: The paid-share model. With None the draw is the paper's, and owes nothing to ``latent``.
            rounds: The number of Markov steps under the paid-share model.

        Returns:
            The next imputation.
        """
        if shares is None:
            return self._draw_truncated(key, claims)
        owed = claims.owed
        law = self.law_of_scores(claims)

        def one_round(number: Array, state: _Imputation) -> _Imputation:
            *amounts_keys, life_key = streams.split(streams.fold_in(key, number), 4)
            scores, latent = self.redraw_amounts(amounts_keys, claims, state.scores, state.latent, law, shares)
            return self._redraw_life(life_key, scores, latent, owed, law, shares)

        scores = self.marginals(claims.completed(latent)).score
        return lax.fori_loop(0, rounds, one_round, _Imputation(scores, latent)).latent
