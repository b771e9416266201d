"""Sections 3.1 and 3.2: a multinomial type, and a logistic model for expenses given the type.

A file's pattern is its type together with whether it has expenses, numbered as in Table 4: where the book has
expenses, type t is pattern 2t without them and pattern 2t + 1 with them.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg, special

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.model_parts.regression import categorical
from samplers.constraints import pieces
from samplers.distributions.elementary import log, softplus
from samplers.distributions.matrices import total
from samplers.distributions.tables import take

IMPOSSIBLE = -40.0  # the logit of a type that cannot happen
INTERCEPT_SD = 5.0  # in log odds
# The first type's logit is at least IMPOSSIBLE, so with this cap the odds' sum neither overflows nor vanishes.
_LARGEST_LOGIT = 600.0

_Values = TypeVar("_Values", bound=Tensor)


class KindCoefficients(NamedTuple, Generic[_Values]):
    """The coefficients of both regressions. The last two are empty where the book has no expenses.

    Attributes:
        types: Shape (types - 1, columns), for each type but the first.
        expenses: Shape (columns,), for the log odds of expenses.
        expenses_by_type: Shape (types - 1,), what each type but the first adds to those log odds.
    """

    types: _Values
    expenses: _Values
    expenses_by_type: _Values


class _Predictors(NamedTuple):
    log_type_chances: Float[Array, "types files"]
    expenses: Float[Array, "files"] | None  # the covariates' part of the log odds
    expenses_by_type: Float[Array, "types"]


class Kinds(NamedTuple):
    """What is fixed in the model of types and expenses.

    Attributes:
        masks: The coverages that pay in each pattern.
        offset: ``IMPOSSIBLE`` where the claims of one coverage never have a type, and otherwise zero.
        prior_sd: The standard deviations of the coefficients' priors. The first type has no coefficients, and its
            row serves expenses.
    """

    masks: Bool[Tensor, "coverages patterns"]
    offset: Float[Tensor, "types leads"]
    prior_sd: Float[Tensor, "types columns"]

    @property
    def has_expenses(self) -> bool:
        """Whether a coverage has the logistic model."""
        return self.masks.shape[1] > len(self.offset)

    @property
    def patterns_per_type(self) -> int:
        """Two where a type may come with or without expenses, and otherwise one."""
        return 2 if self.has_expenses else 1

    def split(self, position: _Values) -> KindCoefficients[_Values]:
        """Cut the last axis of a position into the coefficients, as views of it."""
        types = len(self.offset) - 1
        columns = self.prior_sd.shape[1]
        expense_shapes = ((columns,), (types,)) if self.has_expenses else ((0,), (0,))
        return KindCoefficients(*pieces(position, (types, columns), *expense_shapes))

    def all_prior_sd(self) -> Float[Tensor, "parameters"]:
        """Return the prior's standard deviations, in the order of a position."""
        of_types = self.prior_sd[1:].ravel()
        if not self.has_expenses:
            return of_types
        xp = self.prior_sd.__array_namespace__()
        by_type = xp.full(len(self.offset) - 1, INTERCEPT_SD)
        return xp.concat([of_types, self.prior_sd[0], by_type])

    def _predictors(self, position: Tensor, x: Tensor, lead: Tensor) -> _Predictors:
        """Evaluate both regressions, with the first type as the baseline."""
        coefficients = self.split(jnp.asarray(position))
        linear = jnp.concatenate([jnp.zeros((1, len(x))), coefficients.types]) @ x
        offset = take(self.offset, jnp.asarray(lead)) if self.offset.shape[1] > 1 else self.offset
        logits = jnp.minimum(linear + offset, _LARGEST_LOGIT)
        odds = lax.optimization_barrier(jnp.exp(logits))
        log_total = lax.optimization_barrier(log(total(odds)))
        return _Predictors(
            log_type_chances=logits - log_total,
            expenses=coefficients.expenses @ x if self.has_expenses else None,
            expenses_by_type=jnp.append(0.0, coefficients.expenses_by_type),
        )

    def log_chances(
        self, position: Float[Tensor, "parameters"], x: Float[Tensor, "columns files"], lead: Int[Tensor, "files"]
    ) -> Float[Array, "patterns files"]:
        """Return each file's log chance of every pattern."""
        predictors = self._predictors(position, x, lead)
        if predictors.expenses is None:
            return predictors.log_type_chances
        log_odds = predictors.expenses + predictors.expenses_by_type[:, None]
        without_expenses = predictors.log_type_chances - softplus(log_odds)
        with_expenses = np.arange(2)[:, None]
        log_chances = without_expenses[:, None] + log_odds[:, None] * with_expenses
        return log_chances.reshape(-1, x.shape[1])

    def log_likelihood(
        self,
        position: Float[Tensor, "parameters"],
        x: Float[Tensor, "columns files"],
        lead: Int[Tensor, "files"],
        pattern: Int[Tensor, "files"],
    ) -> Float[Array, "files"]:
        """Return each file's log chance of the pattern that it has."""
        predictors = self._predictors(position, x, lead)
        has_type = jnp.arange(len(self.offset))[:, None] == pattern // self.patterns_per_type
        of_type = total(jnp.where(has_type, predictors.log_type_chances, 0.0))
        if predictors.expenses is None:
            return of_type
        type_effect = total(jnp.where(has_type, predictors.expenses_by_type[:, None], 0.0))
        log_odds = predictors.expenses + type_effect
        return of_type + log_odds * (pattern % 2) - softplus(log_odds)


class Typed(NamedTuple):
    """The data of the regressions of types and expenses. Padding has a ``weight`` of zero."""

    kinds: Kinds
    x: Float[Tensor, "columns files"]
    lead: Int[Tensor, "files"]
    pattern: Int[Tensor, "files"]
    weight: Float[Tensor, "files"]

    def curvature(self, position: Floats) -> Floats:
        """Return minus the Hessian of the log posterior, on the host."""
        x = np.asarray(self.x)
        weight = np.asarray(self.weight)
        coefficients = self.kinds.split(position)
        with_baseline = np.vstack([np.zeros(len(x)), coefficients.types])
        chance = categorical.chances(with_baseline, x, np.asarray(self.kinds.offset[:, self.lead]))
        blocks = [categorical.curvature(x, weight, chance[1:])]
        if self.kinds.has_expenses:
            has_type = np.arange(1, len(chance))[:, None] == self.pattern // 2
            regressors = np.vstack([x, has_type])
            log_odds = np.append(coefficients.expenses, coefficients.expenses_by_type) @ regressors
            blocks.append(categorical.curvature(regressors, weight, special.expit(log_odds)[None]))
        return linalg.block_diag(*blocks) + np.diag(self.kinds.all_prior_sd() ** -2.0)

    def starting_point(self) -> Floats:
        """Return a position whose intercepts give the types' observed shares, with no other effect."""
        position = np.zeros(len(self.kinds.all_prior_sd()))
        file_type = self.pattern // self.kinds.patterns_per_type
        counts = np.bincount(file_type, self.weight, len(self.kinds.offset)) + 0.5
        self.kinds.split(position).types[:, 0] = np.log(counts[1:] / counts[0])
        return position


def log_posterior(position: Float[Array, "parameters"], data: Typed) -> Float[Array, ""]:
    """Return the log posterior of the coefficients of types and expenses, up to a constant."""
    log_prior = -jnp.sum((position / data.kinds.all_prior_sd()) ** 2) / 2
    by_file = data.kinds.log_likelihood(position, data.x, data.lead, data.pattern)
    return by_file @ data.weight + log_prior
