"""From period j* on: whether each coverage pays, its one remaining severity, and how long the claim runs.

For a claim that is still open these are incomplete. They are imputed under the paid-share model, or by truncating
each remaining severity at what it has paid since j*.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.development.hazards import select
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
_NEVER = -60.0  # the log odds of paying, for a coverage that cannot


@stored_as("activation claims")
class Claims(NamedTuple):
    """Claims as they enter j*, with that period's pattern.

    Attributes:
        x: Their rows of the design matrix.
        newly: Whether the coverage became active in j* itself. It is false throughout where j* is 1.
        active: Whether the coverage is active in j*.
    """

    x: Float[Tensor, "columns claims"]
    newly: Bool[Tensor, "coverages claims"]
    active: Bool[Tensor, "coverages claims"]


class Blocks(NamedTuple):
    """The remainder's parameters, by regression.

    Attributes:
        paying: The coefficients of whether each coverage pays.
        severities: The coefficients and shapes of each remaining severity.
        closing: The parameters of the remaining life.
    """

    paying: Float[Tensor, "*draws coverages columns+extras"]
    severities: Float[Tensor, "*draws coverages columns+shapes"]
    closing: Float[Tensor, "*draws closing"]


@stored_as("activation remainder")
class Model(NamedTuple):
    """What is held fixed while the remainder's parameters are fitted.

    Attributes:
        families: Each remaining severity's place in ``FAMILIES``.
        late: Whether a coverage that is not active by j* can pay all the same.
        sizes: The closing model's scale of log totals.
        prior: Of all the parameters.
        entry: The claims' mean age in days as they enter j*. It is None if j* is 1, and in fits stored in format 1.
        used: Whether each parameter is used, or None if all are. One that is not feels only its prior.
        bend: The standardised size above which a life's mean has a curvature of its own. It is None under the paper's
            rules, and in fits stored before format 4.
    """

    families: Int[Tensor, "coverages"]
    late: Bool[Tensor, "coverages"]
    sizes: Float[Tensor, "4"]
    prior: Prior
    entry: float | None = None
    used: Bool[Tensor, "parameters"] | None = None
    bend: float | None = None

    def split(self, position: Float[Tensor, "*draws parameters"], columns: int) -> Blocks:
        """Divide the parameters among the regressions, for a design matrix of so many columns."""
        count = len(self.families)
        closing_size = position.shape[-1] - count * (2 * columns + EXTRAS + SHAPES)
        return Blocks(*pieces(position, (count, columns + EXTRAS), (count, columns + SHAPES), (closing_size,)))

    def at(self, position: Float[Tensor, "parameters"], claims: Claims) -> "Remainder":
        """Evaluate the regressions for these claims, at one value of the parameters."""
        if self.used is not None:
            position = position * self.used
        blocks = self.split(position, len(claims.x))
        can_pay = claims.active | self.late[:, None]
        odds = jnp.where(can_pay, _payment_odds(blocks.paying, claims), _NEVER)
        # An active coverage keeps a claim open even if it never pays, so a long life is no proof that it will.
        lives = Closing.of(jnp.asarray(blocks.closing), claims.x, self.sizes, self.entry, claims.active, self.bend)
        return Remainder(
            odds=odds,
            predictor=blocks.severities[:, :-SHAPES] @ claims.x,
            shapes=blocks.severities[:, -SHAPES:],
            families=self.families,
            lives=lives,
        )


def _payment_odds(coefficients: Tensor, claims: Claims) -> Tensor:
    """Compute the log odds that each coverage pays from j* on."""
    of_covariates = coefficients[:, :-EXTRAS] @ claims.x
    if_newly_active = coefficients[:, -2:-1] * claims.newly
    if_not_active = coefficients[:, -1:] * ~claims.active
    return of_covariates + if_newly_active + if_not_active


class RemainderLuck(NamedTuple):
    """The uniform numbers that decide some claims' remainders.

    Attributes:
        paying: Of whether each coverage pays.
        amount: Of how much.
        life: Of how long the claim runs.
    """

    paying: Float[Tensor, "coverages claims"]
    amount: Float[Tensor, "coverages claims"]
    life: Float[Tensor, "claims"]

    @classmethod
    def draw(cls, key: Key, shape: tuple[int, ...]) -> "RemainderLuck":
        """Draw them for so many coverages and claims."""
        paying_key, amount_key, life_key = streams.split(key, 3)
        paying = streams.uniform(paying_key, shape)
        return cls(paying, amount=streams.uniform(amount_key, shape), life=streams.uniform(life_key, shape[1:]))


class Remainder(NamedTuple):
    """The distribution of what follows j* for some claims, at one value of the parameters.

    Attributes:
        odds: The log odds that the coverage pays.
        predictor: The location of its log remaining severity.
        shapes: The free shape parameters of that severity.
        families: Its place in ``FAMILIES``.
        lives: The distribution of the claims' lives from j*.
    """

    odds: Float[Array, "coverages claims"]
    predictor: Float[Tensor, "coverages claims"]
    shapes: Float[Tensor, "coverages shapes"]
    families: Int[Tensor, "coverages"]
    lives: Closing

    def log_likelihood(self, latent: Latent) -> Float[Array, "claims"]:
        """Return each claim's log density of its known or imputed payments, severities and life."""
        law = families.Law.of(self.families[:, None], self.shapes.T[:, :, None])
        residual = jnp.where(latent.present, latent.log_ultimate - self.predictor, 0.0)
        if_paying = self.odds + law.log_density(residual)
        of_amounts = total(jnp.where(latent.present, if_paying, 0.0) - softplus(self.odds))
        of_life = self.lives.log_density(latent.log_life, total(latent.ultimates), latent.present)
        return of_amounts + of_life

    def draw(self, luck: RemainderLuck, margins: Margins) -> Latent:
        """Draw the remainder of claims that have yet to enter j*. ``margins`` tabulates the severities."""
        present = luck.paying * (1 + jnp.exp(-self.odds)) < 1
        log_ultimate = self.predictor + margins.residuals(normal.upper_quantile(jnp.asarray(luck.amount)))
        log_ultimate, present = lax.optimization_barrier((log_ultimate, present))
        latent = Latent(log_ultimate, present, log_life=jnp.zeros(luck.life.shape))
        log_life = self.lives.draw(jnp.asarray(luck.life), total(latent.ultimates), present)
        return latent._replace(log_life=log_life)

    def _law_of_scores(self, margins: Margins, owed: Owed) -> Law:
        """Describe the severities' normal scores, which are independent and standard."""
        residual = jnp.asarray(owed.log_paid) - self.predictor
        paid_score = margins.scores(residual)
        log_slope = margins.law.log_density(residual) - normal.log_density(paid_score)
        paid_score, log_slope = lax.optimization_barrier((paid_score, log_slope))

        def log_amount(coverage: Array, score: Array) -> Array:
            return self.predictor[coverage] + margins.residual(coverage, score)

        mean = jnp.zeros((len(self.odds), 1))
        return Law(mean=mean, precision=None, log_amount=log_amount, paid_score=paid_score, paid_log_slope=log_slope)

    def impute(
        self, key: Key, margins: Margins, latent: Latent, owed: Owed, shares: Shares | None, rounds: int | Array
    ) -> Latent:
        """Redraw how open claims end, given what they have paid since j*.

        Args:
            key: The source of random numbers.
            margins: Tables of the severities' distributions.
            latent: The last imputation.
            owed: What the claims have paid since j*, and their ages from then.
            shares: The paid-share model, or None to truncate.
            rounds: The number of Markov steps.

        Returns:
            The next imputation.
        """
        law = self._law_of_scores(margins, owed)
        chance = lax.optimization_barrier(jnp.where(owed.has_paid, 1.0, 1 / (1 + jnp.exp(-self.odds))))

        def one_round(number: Array, latent: Latent) -> Latent:
            proposal_key, amount_key, presence_key, life_key = streams.split(streams.fold_in(key, number), 4)
            proposed = streams.uniform(proposal_key, (CANDIDATES - 1, *chance.shape)) < chance
            scores = 0 * chance  # the coverages are independent, so no draw reads the scores
            if shares is None:
                _, latent = imputation.truncated_amounts(amount_key, scores, latent, owed, law, jnp.array(False))
                return self.lives.redraw_life(life_key, latent._replace(present=proposed[0]), owed, None)
            log_closing = partial(self.lives.log_density, latent.log_life)
            _, latent = imputation.weighted_amounts(amount_key, scores, latent, owed, law, shares, log_closing)
            candidates = jnp.concatenate([latent.present[None], lax.optimization_barrier(proposed)])
            choice = imputation.choose_presence(presence_key, candidates, latent, owed, shares, log_closing)
            present = lax.optimization_barrier(select(choice, candidates))
            return self.lives.redraw_life(life_key, latent._replace(present=present), owed, shares)

        return lax.fori_loop(0, rounds, one_round, latent)


class Rows(NamedTuple):
    """Claims with their outcomes from j* on.

    Attributes:
        claims: As they enter j*.
        latent: How they end, whether known or imputed.
        weight: In the likelihood. It is 0 for padding, and for a claim that the fit leaves out.
    """

    claims: Claims
    latent: Latent
    weight: Float[Tensor, "claims"]


class Complete(NamedTuple):
    """The complete data of the remainder.

    Attributes:
        model: What is held fixed.
        closed: The closed claims.
        open: The open ones, as they are imputed.
    """

    model: Model
    closed: Rows
    open: Rows


def log_posterior(position: Float[Array, "parameters"], data: Complete) -> Float[Array, ""]:
    """Return the complete-data log posterior of the remainder's parameters, up to a constant."""

    def log_likelihood(rows: Rows) -> Array:
        return data.model.at(position, rows.claims).log_likelihood(rows.latent) @ rows.weight

    return log_likelihood(data.closed) + log_likelihood(data.open) + data.model.prior.log_density(position)
