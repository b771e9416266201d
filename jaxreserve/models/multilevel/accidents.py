"""Files laid out by accident as the copula needs them, with what is fixed and what the sweep imputes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.model_parts.regression.design import Slots, columns
from jaxreserve.model_parts.ultimates import closing
from jaxreserve.model_parts.ultimates.imputation import Owed
from jaxreserve.model_parts.ultimates.simulation import padded
from jaxreserve.models.multilevel import amounts, kinds
from jaxreserve.models.multilevel.missing import Choice, Number, draw_covariates
from jaxreserve.models.multilevel.transitions import Transitions
from jaxreserve.records import stored_as
from samplers.distributions.copulas import Groups
from samplers.distributions.matrices import total
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import Acceptance, Impute
from samplers.programs import bucket


class Structure(NamedTuple):
    """The parts of the model that no file changes."""

    kinds: kinds.Kinds
    family: amounts.Family
    slots: Slots
    sizes: Any  # the closing model's scale


@stored_as("multilevel position")
class Position(NamedTuple):
    kinds: Any
    amounts: Any
    closing: Any


@stored_as("multilevel files")
class Completed(NamedTuple):
    """By file: what it has, or is imputed to have in the end."""

    values: Any  # (variables, files), or None where no covariate is missing
    pattern: Any
    log_amount: Any
    log_life: Any


class Turns(NamedTuple):
    """The open files of each accident take turns: two of one accident cannot be redrawn at once."""

    rank: Any  # by file; -1 for the others
    count: Any  # by file, of its accident

    def now(self, turn: Array) -> Array:
        return self.rank == turn % self.count


class Missing(NamedTuple):
    where: Any  # (variables, files)
    priors: tuple[Choice | Number | None, ...]


class Open(NamedTuple):
    owed: Owed
    pattern: Any  # now
    transitions: Transitions | None
    turns: Turns


class Accidents(NamedTuple):
    groups: Groups
    paying: Any  # zeros, one for each of the leading files, which are all that can have an amount
    x: Any  # (columns, files), or None where it is made from imputed values
    lead: Any
    weight: Any  # 0 for padding
    missing: Missing | None
    open: Open | None

    def matrix(self, structure: Structure, files: Completed) -> Array:
        return self.x if self.missing is None else columns(structure.slots, files.values)

    def typed(self, structure: Structure, files: Completed, x: Any) -> kinds.Typed:
        return kinds.Typed(structure.kinds, x, self.lead, files.pattern, self.weight)

    def amounts(self, structure: Structure, files: Completed, x: Any, log_scales: Any) -> amounts.Amounts:
        x, log_amount, pattern = (own[..., : len(self.paying)] for own in (x, files.log_amount, files.pattern))
        return amounts.Amounts(structure.family, structure.kinds.masks, self.groups, x, log_amount, pattern, log_scales)

    def lives(self, structure: Structure, files: Completed, x: Any) -> closing.Lives:
        xp, present = files.pattern.__array_namespace__(), structure.kinds.masks[:, files.pattern]
        ultimate = total(xp.where(present, xp.exp(files.log_amount), 0.0))
        return closing.Lives(x, ultimate, present, files.log_life, None, self.weight, structure.sizes)

    def impute_covariates(
        self, key: Key, structure: Structure, position: Position, files: Completed, with_lives: bool
    ) -> tuple[Completed, Acceptance]:
        """Propose an accident's missing values from their priors, and accept by all that the covariates explain."""
        assert self.missing is not None
        missing, parameters = self.missing, structure.family.parameters(position.amounts)
        lives = self.lives(structure, files, None)

        def propose(key: Key, _: None) -> Array:
            return draw_covariates(key, missing.priors, files.values, missing.where)

        def log_likelihood(values: Array, _: None) -> Array:
            x = jax.lax.optimization_barrier(columns(structure.slots, values))
            terms = structure.kinds.log_likelihood(position.kinds, x, self.lead, files.pattern)
            terms += lives._replace(x=x).terms(position.closing) if with_lives else 0.0
            by_accident = self.amounts(structure, files, x, None).log_likelihood(parameters)
            by_accident = jnp.pad(jax.lax.optimization_barrier(by_accident), (0, len(terms) - len(self.paying)))
            return jax.lax.optimization_barrier(self.groups.sum(terms * self.weight) + by_accident)

        values, info = Impute(propose, log_likelihood, self.groups.spread)(key, files.values, None)
        return files._replace(values=values), info


@dataclass(frozen=True)
class Layout:
    file: NDArray[np.intp]  # at each place, or -1 for padding
    accident: NDArray[np.intp]
    groups: Groups
    paying: int

    @classmethod
    def of(cls, files: NDArray[np.intp], claim: NDArray[np.intp], may_pay: NDArray[np.bool_]) -> "Layout":
        """For these ``files``, given each file's claim and whether it can have an amount."""
        _, first, accident, size = np.unique(claim[files], return_index=True, return_inverse=True, return_counts=True)
        rank = np.where(size > 1, 0, np.where(may_pay[files[first]], 1, 2))
        order = np.argsort(rank, kind="stable")
        accident, further = np.argsort(order)[accident], np.setdiff1d(np.arange(len(files)), first)
        room, large = (
            bucket(int(count), 32, 256) if len(further) else 0 for count in (len(further), np.sum(rank == 0))
        )
        paying = max(bucket(int(np.sum(rank < 2)), 64, 512), large)
        firsts = padded(files[first[order]], max(bucket(len(first), 64, 512), paying), -1)
        groups = Groups(padded(accident[further], room).astype(np.int32), np.zeros(large, np.int8))
        places = np.append(padded(files[further], room, -1), firsts)
        return cls(places, np.append(groups.of_further, np.arange(len(firsts))), groups, room + paying)

    def place(self, arrays: Any) -> Any:
        """Arrays by file, in this layout. Padding is zero."""
        return jax.tree.map(lambda own: np.where(self.file >= 0, own[..., self.file], own.dtype.type(0)), arrays)

    def turns(self, taking: NDArray[np.bool_]) -> Turns:
        """``taking`` is by place."""
        by_accident = pd.Series(taking * 1).groupby(self.accident)
        rank, count = np.where(taking, by_accident.cumsum() - 1, -1), np.maximum(by_accident.transform("sum"), 1)
        return Turns(rank.astype(np.int32), np.asarray(count, np.int32))


class Part(NamedTuple):
    """Where the accidents with an open file lie among all."""

    places: Any  # in the whole, for each place in the part
    back: Any  # in the part, for each open file of the whole; -1 for the others

    def of(self, whole: Completed, weight: Array) -> Completed:
        own = jax.tree.map(lambda values: take(values, self.places), whole)
        return own._replace(pattern=jnp.where(weight > 0, own.pattern, 0))

    def into(self, whole: Completed, part: Completed) -> Completed:
        index = jnp.maximum(self.back, 0)
        merged = [
            jnp.where(self.back >= 0, take(new, index), old) for new, old in zip(part[1:], whole[1:], strict=True)
        ]
        return Completed(whole.values, *merged)
