"""Files grouped by accident as the copula needs them, with what is fixed and what the sweep imputes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.regression.design import Slots, columns
from jaxreserve.model_parts.ultimates.closing import Closing, Lives
from jaxreserve.model_parts.ultimates.hazard import Hazard
from jaxreserve.model_parts.ultimates.imputation import Owed
from jaxreserve.model_parts.ultimates.life_spline import LifeSpline
from jaxreserve.models.multilevel.amounts import Amounts, Family, Parameters
from jaxreserve.models.multilevel.kinds import Kinds, Typed
from jaxreserve.models.multilevel.missing import CovariatePriors, draw_covariates
from jaxreserve.models.multilevel.transitions import Transitions
from jaxreserve.records import stored_as
from samplers.distributions.copulas import Groups
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import Acceptance, Impute


class Structure(NamedTuple):
    """The parts of the model that no file changes.

    Attributes:
        kinds: The possible types, and the priors of their regression.
        family: The copula's degrees of freedom, and the priors of the amounts.
        slots: How the columns of the design are made from the covariates.
        sizes: The scale on which the closing model reads a file's size.
        life_columns: Whether each column of the design bears on the life, or None if all do.
        hazard: One value of the closing hazard, where there is a spline.
    """

    kinds: Kinds
    family: Family
    slots: Slots
    sizes: Float[Tensor, "4"]
    life_columns: Bool[Tensor, "columns"] | None = None
    hazard: Hazard | None = None

    @property
    def spline(self) -> LifeSpline | None:
        """What a file's life adds to the design, or None where the life is regressed on the cost."""
        return self.family.spline

    def with_life(
        self, x: Float[Tensor, "columns files"], log_life: Float[Tensor, "files"]
    ) -> Float[Tensor, "columns+spline files"]:
        """Add the life's columns, if the model has any, to those of the covariates."""
        if self.spline is None:
            return x
        return log_life.__array_namespace__().concat([x, self.spline.columns(log_life)])

    def of_life(self, x: Float[Tensor, "columns files"]) -> Float[Tensor, "columns files"]:
        """Blank the columns that the regression of the life does not use."""
        return x if self.life_columns is None else x * self.life_columns[:, None]

    def closing(self, position: Float[Tensor, "parameters"], x: Float[Array, "columns files"]) -> Closing:
        """Return the closing model of some files, at a position of its parameters."""
        return Closing.of(jnp.asarray(position), self.of_life(x), jnp.asarray(self.sizes))


@stored_as("multilevel position")
class Position(NamedTuple):
    """The free parameters of the three regressions: types, amounts and lives.

    ``closing`` is None within a sweep that has no lives in its likelihood, and wherever lives have a hazard.
    """

    kinds: Float[Tensor, "... kind_parameters"]
    amounts: Float[Tensor, "... amount_parameters"]
    closing: Float[Tensor, "... closing_parameters"] | None


@stored_as("multilevel files")
class Completed(NamedTuple):
    """What each file has, or is imputed to have in the end.

    Attributes:
        values: The covariates with their gaps filled, or None where no covariate is missing.
        pattern: The number of the file's type together with whether it has expenses.
        log_amount: The log ultimate of each coverage. It is finite, and ignored, where the pattern has no amount.
        log_life: The log of the file's life, as the closing model measures it.
    """

    values: Float[Tensor, "variables files"] | None
    pattern: Int[Tensor, "files"]
    log_amount: Float[Tensor, "coverages files"]
    log_life: Float[Tensor, "files"]


class Turns(NamedTuple):
    """The open files of each accident take turns, because two of one accident cannot be redrawn at once.

    Attributes:
        rank: A file's place among its accident's open files, or -1 if it is not open.
        takers: The number of open files in its accident, and at least 1.
    """

    rank: Int[Tensor, "files"]
    takers: Int[Tensor, "files"]

    def now(self, turn: Int[Array, ""]) -> Bool[Array, "files"]:
        """Flag the files that are redrawn at this turn."""
        return turn % self.takers == self.rank


class Missing(NamedTuple):
    """Where covariates are missing, and the priors from which they are proposed."""

    where: Bool[Tensor, "variables files"]
    priors: CovariatePriors


class Open(NamedTuple):
    """What is known of the open files at the valuation.

    Attributes:
        owed: What each has paid, and its age.
        pattern: The smallest pattern that holds what each has paid.
        transitions: The paper's fixed chances of change, or None under the paid-share model.
        turns: When each is redrawn.
    """

    owed: Owed
    pattern: Int[Tensor, "files"]
    transitions: Transitions | None
    turns: Turns


class Accidents(NamedTuple):
    """The fixed data of some accidents, with their files in the order of a ``Layout``.

    Attributes:
        groups: The accident of each file.
        paying: Zeros, one for each of the leading files, which are all that can have an amount. Only the length is
            used, because a length is static in a compiled program.
        x: The design matrix, or None where it has to be made from imputed values.
        lead: Each file's coverage where claims have one each, and otherwise zero.
        weight: 1 for a file, and 0 for padding.
        missing: The missing covariates, if there are any.
        open: The open files' state, if they are to be imputed.
    """

    groups: Groups
    paying: Int[Tensor, "paying"]
    x: Float[Tensor, "columns files"] | None
    lead: Int[Tensor, "files"]
    weight: Float[Tensor, "files"]
    missing: Missing | None
    open: Open | None

    def covariates(self, structure: Structure, files: Completed) -> Float[Tensor, "columns files"]:
        """Return the covariates' columns, with any missing values as they are now imputed."""
        if self.missing is None:
            assert self.x is not None
            return self.x
        assert files.values is not None
        return columns(structure.slots, files.values)

    def matrix(self, structure: Structure, files: Completed) -> Float[Tensor, "columns+spline files"]:
        """Return the design matrix of types and amounts, as the files now stand."""
        return structure.with_life(self.covariates(structure, files), files.log_life)

    def typed(self, structure: Structure, files: Completed, x: Float[Tensor, "columns files"]) -> Typed:
        """Gather the data of the regression of types."""
        return Typed(kinds=structure.kinds, x=x, lead=self.lead, pattern=files.pattern, weight=self.weight)

    def amounts(
        self,
        structure: Structure,
        files: Completed,
        x: Float[Tensor, "columns files"],
        log_scales: Float[Tensor, "coverages"] | None,
    ) -> Amounts:
        """Gather the data of the regression of amounts. Only its prior needs ``log_scales``."""
        paying = slice(len(self.paying))
        return Amounts(
            family=structure.family,
            masks=structure.kinds.masks,
            groups=self.groups,
            x=x[..., paying],
            log_amount=files.log_amount[..., paying],
            pattern=files.pattern[..., paying],
            log_scales=log_scales,
        )

    def lives(self, structure: Structure, files: Completed, x: Float[Tensor, "columns files"]) -> Lives:
        """Gather the data of the closing model, with every life taken as known."""
        xp = files.pattern.__array_namespace__()
        present = structure.kinds.masks[:, files.pattern]
        ultimate = total(xp.where(present, xp.exp(files.log_amount), 0.0))
        return Lives(structure.of_life(x), ultimate, present, files.log_life, None, self.weight, structure.sizes)

    def log_likelihood(
        self,
        structure: Structure,
        position: Position,
        parameters: Parameters,
        files: Completed,
        x: Float[Tensor, "columns+spline files"],
        further: Float[Tensor, "files"] | float,
    ) -> Float[Array, "accidents"]:
        """Return each accident's log-likelihood of types and amounts, plus any ``further`` terms of its files.

        ``parameters`` are those of the amounts at this ``position``.
        """
        by_file = structure.kinds.log_likelihood(position.kinds, x, self.lead, files.pattern) + further
        of_amounts = self.amounts(structure, files, x, None).log_likelihood(parameters)
        unpaid = len(by_file) - len(self.paying)
        of_amounts = jnp.pad(lax.optimization_barrier(of_amounts), (0, unpaid))
        return lax.optimization_barrier(self.groups.sum(by_file * self.weight) + of_amounts)

    def impute_covariates(
        self, key: Key, structure: Structure, position: Position, files: Completed, with_lives: bool
    ) -> tuple[Completed, Acceptance]:
        """Propose each accident's missing values from their priors, and accept by all that the covariates explain.

        Args:
            key: The step's random key.
            structure: The fixed parts of the model.
            position: The present parameters.
            files: The present state of the files.
            with_lives: Whether the files' lives are a part of the likelihood.

        Returns:
            The files with their new covariates, and how the proposals fared.
        """
        missing = self.missing
        values = files.values
        assert missing is not None and values is not None
        parameters = structure.family.parameters(position.amounts)

        def propose(key: Key, _: None) -> Array:
            return draw_covariates(key, missing.priors, jnp.asarray(values), missing.where)

        def log_likelihood(values: Array, _: None) -> Float[Array, "accidents"]:
            covariates = lax.optimization_barrier(columns(structure.slots, values))
            of_life: Tensor | float = 0.0
            if structure.hazard is not None:
                of_life = structure.hazard.log_likelihood(covariates, files.log_life)
            elif with_lives:
                assert position.closing is not None
                of_life = self.lives(structure, files, covariates).terms(jnp.asarray(position.closing))
            x = structure.with_life(covariates, files.log_life)
            return self.log_likelihood(structure, position, parameters, files, x, of_life)

        imputed, info = Impute(propose, log_likelihood, self.groups.spread)(key, values, None)
        return files._replace(values=imputed), info


class Part(NamedTuple):
    """Where the accidents with an open file lie among all the fitted accidents.

    Attributes:
        places: The place in the whole of each place in the part.
        back: The place in the part of each open file of the whole, and -1 for the other files.
    """

    places: Int[Tensor, "part"]
    back: Int[Tensor, "whole"]

    def of(self, whole: Completed, weight: Float[Tensor, "part"]) -> Completed:
        """Take the part's files from the whole. Padding, whose ``weight`` is 0, gets the pattern with no amounts."""
        places = jnp.asarray(self.places)
        return Completed(
            values=None if whole.values is None else take(whole.values, places),
            pattern=jnp.where(weight > 0, take(whole.pattern, places), 0),
            log_amount=take(whole.log_amount, places),
            log_life=take(whole.log_life, places),
        )

    def into(self, whole: Completed, part: Completed) -> Completed:
        """Put the part's open files back into the whole."""
        index = jnp.maximum(self.back, 0)

        def merged(new: Tensor, old: Tensor) -> Array:
            return jnp.where(self.back >= 0, take(new, index), old)

        return whole._replace(
            pattern=merged(part.pattern, whole.pattern),
            log_amount=merged(part.log_amount, whole.log_amount),
            log_life=merged(part.log_life, whole.log_life),
        )
