"""Sections 3.1 and 3.2: a multinomial type, and a logistic model for expenses given the type.

A file's pattern is its type together with whether it has expenses, numbered as in Table 4.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import linalg, special

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, counted, some, suggestion
from jaxreserve.model_parts.regression import categorical
from jaxreserve.model_parts.regression.severity import effect_sd
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.portfolio.covariates import coverages
from samplers.constraints import pieces
from samplers.distributions.elementary import log, softplus
from samplers.distributions.matrices import total
from samplers.distributions.tables import take

IMPOSSIBLE = -40.0
MOST_TYPES = 64
INTERCEPT_SD = 5.0


class Kinds(NamedTuple):
    masks: Any  # (coverages, patterns)
    offset: Any  # (types, leads): IMPOSSIBLE where claims of one coverage never have a type
    prior_sd: Any  # (types, columns); the first type has no coefficients, and its row serves expenses

    @property
    def has_expenses(self) -> bool:
        return self.masks.shape[1] > len(self.offset)

    def split(self, position: Any) -> list[Any]:
        """Coefficients of each type but the first; and of expenses, by column and then by those types."""
        types, size = len(self.offset) - 1, self.prior_sd.shape[1]
        return pieces(position, (types, size), (size * self.has_expenses,), (types * self.has_expenses,))

    def all_prior_sd(self) -> Any:
        xp, types = self.prior_sd.__array_namespace__(), len(self.offset) - 1
        by_type = xp.full(types * self.has_expenses, INTERCEPT_SD)
        return xp.concat([self.prior_sd[1:].ravel(), self.prior_sd[: int(self.has_expenses)].ravel(), by_type])

    def _logits(self, position: Array, x: Array, lead: Array) -> tuple[Array, Array | None, Array]:
        by_type, by_column, effects = self.split(position)
        linear = jnp.concatenate([jnp.zeros((1, len(x))), by_type]) @ x
        logits = linear + (take(self.offset, lead) if self.offset.shape[1] > 1 else self.offset)
        logits = jnp.minimum(
            logits, 600.0
        )  # the first is at least IMPOSSIBLE, so the sum neither overflows nor vanishes
        logs = logits - lax.optimization_barrier(log(total(lax.optimization_barrier(jnp.exp(logits)))))
        return logs, by_column @ x if self.has_expenses else None, jnp.append(0.0, effects)

    def log_chances(self, position: Array, x: Array, lead: Array) -> Array:
        """(patterns, files)"""
        logs, expenses, effects = self._logits(position, x, lead)
        if expenses is None:
            return logs
        odds = expenses + effects[:, None]
        without = logs - softplus(odds)
        return (without[:, None] + odds[:, None] * np.arange(2)[:, None]).reshape(-1, x.shape[1])

    def log_likelihood(self, position: Array, x: Array, lead: Array, pattern: Array) -> Array:
        """By file."""
        logs, expenses, effects = self._logits(position, x, lead)
        own = jnp.arange(len(logs))[:, None] == pattern // (1 + self.has_expenses)
        if expenses is None:
            return total(jnp.where(own, logs, 0.0))
        odds = expenses + total(jnp.where(own, effects[:, None], 0.0))
        return total(jnp.where(own, logs, 0.0)) + odds * (pattern % 2) - softplus(odds)


class Typed(NamedTuple):
    """The block's data."""

    kinds: Kinds
    x: Any
    lead: Any
    pattern: Any
    weight: Any

    def curvature(self, position: Floats) -> Floats:
        kinds, x = self.kinds, self.x
        by_type, by_column, effects = kinds.split(position)
        chance = categorical.chances(np.vstack([np.zeros(len(x)), by_type]), x, kinds.offset[:, self.lead])
        blocks = [categorical.curvature(x, self.weight, chance[1:])]
        if kinds.has_expenses:
            rows = np.vstack([x, np.arange(1, len(chance))[:, None] == self.pattern // 2])
            blocks.append(
                categorical.curvature(rows, self.weight, special.expit(np.append(by_column, effects) @ rows)[None])
            )
        return linalg.block_diag(*blocks) + np.diag(kinds.all_prior_sd() ** -2.0)

    def starting_point(self) -> Floats:
        position, types = np.zeros(len(self.kinds.all_prior_sd())), len(self.kinds.offset)
        counts = np.bincount(self.pattern // (1 + self.kinds.has_expenses), self.weight, types) + 0.5
        self.kinds.split(position)[0][:, 0] = np.log(counts[1:] / counts[0])
        return position


def log_posterior(position: Array, data: Typed) -> Array:
    log_prior = -jnp.sum((position / data.kinds.all_prior_sd()) ** 2) / 2
    return data.kinds.log_likelihood(position, data.x, data.lead, data.pattern) @ data.weight + log_prior


@dataclass(frozen=True)
class Types:
    coverages: tuple[str, ...]
    expenses: int | None
    sets: NDArray[np.bool_]  # (coverages, types), smallest first; the first type is none

    @property
    def masks(self) -> NDArray[np.bool_]:
        if self.expenses is None:
            return self.sets
        masks = np.repeat(self.sets, 2, axis=1)
        masks[self.expenses, 1::2] = True
        return masks

    def _label(self, mask: NDArray[np.bool_]) -> str:
        order = sorted(np.flatnonzero(mask), key=lambda k: (k == self.expenses, -self.sets[k].sum()))
        return " + ".join(self.coverages[k] for k in order) or "none"

    @property
    def names(self) -> list[str]:
        return [self._label(own) for own in self.sets.T]

    @property
    def pattern_names(self) -> list[str]:
        return [self._label(own) for own in self.masks.T]

    def patterns(self, present: NDArray[np.bool_]) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """Each file's smallest pattern that holds what it has paid, or -1; and whether that is exact."""
        bits = 1 << np.arange(len(self.coverages))
        (seen, inverse), codes = np.unique(bits @ present, return_inverse=True), bits @ self.masks
        holds = (seen[:, None] & ~codes) == 0
        pattern = np.where(holds.any(axis=1), np.where(holds, self.masks.sum(axis=0), 99).argmin(axis=1), -1)
        return pattern[inverse].astype(np.int32), (codes[pattern] == seen)[inverse]


def _coverage_number(name: str, names: tuple[str, ...], key: str) -> int:
    if name not in names:
        raise InputError(
            f"multilevel.{key}: there is no coverage {name!r}.{suggestion(name, names)} The book has {some(names, 12)}."
        )
    return names.index(name)


def find_types(files: Files, settings: MultilevelSettings) -> Types:
    names, present = files.coverages, files.paid > settings.threshold / files.money
    named = [name for name in names if name.lower() in ("expense", "expenses", "alae")]
    by_name = named[0] if len(named) == 1 and len(names) > 1 and not coverages(files.book).one_per_claim else ""
    name = by_name if settings.expenses is None else settings.expenses
    expenses = _coverage_number(name, names, "expenses") if name else None
    bits = (1 << np.arange(len(names))) * (np.arange(len(names)) != expenses)
    if settings.types is None:
        final = ~files.is_open | (settings.treatment == "no-censoring")
        codes, counts = np.unique((bits @ present)[final], return_counts=True)
        order = codes[np.argsort(-counts, kind="stable")][:MOST_TYPES].tolist()
        # An open file may be on its way to a type, but there has to be one that holds what it has paid.
        for code in sorted(set((bits @ present)[files.is_open].tolist()), key=lambda code: (-code.bit_count(), code)):
            order += [] if any(code & ~own == 0 for own in order) else [code]
    else:
        order = [int(sum({bits[_coverage_number(name, names, "types")] for name in own})) for own in settings.types]
    order = sorted(dict.fromkeys([0, *order]), key=lambda code: code.bit_count())
    return Types(names, expenses, (np.array(order) & bits[:, None]) > 0)


def check_types(files: Files, pattern: NDArray[np.int32], exact: NDArray[np.bool_]) -> list[str]:
    """Closed files of no type are left out of the fit, as in the paper. An open one could not be predicted."""
    ids = files.book.tables.claims["claim_id"]
    if (stuck := files.is_open & (pattern < 0)).any():
        raise InputError(
            f"multilevel.types has none that holds what {counted(int(stuck.sum()), 'open file')} have paid "
            f"({some(ids.iloc[files.claim[stuck][:6]].tolist())}). Add a type for them, or leave the setting out."
        )
    odd = ~files.is_open & ~exact
    message = (
        f"{counted(int(odd.sum()), 'closed file')} with {files.paid[:, odd].sum() * files.money:,.2f} paid "
        f"({some(ids.iloc[files.claim[odd][:6]].tolist())}) match none of the types, and are left out of the fit."
    )
    return [message] * bool(odd.any())


def leads(files: Files) -> NDArray[np.int32]:
    """Each file's coverage where claims have one of their own, and else zero."""
    split = coverages(files.book)
    return split.lead[files.claim] * np.int32(split.one_per_claim)


def possible_kinds(files: Files, types: Types, pattern: NDArray[np.int32], prior_sd: Floats) -> Kinds:
    lead, count = leads(files), types.sets.shape[1]
    seen, kind = np.zeros((count, lead.max() + 1), bool), np.maximum(pattern, 0) // (1 + (types.expenses is not None))
    seen[kind, lead] = True
    own = np.eye(len(files.coverages), dtype=bool)[: seen.shape[1]]
    seen |= (types.sets.T[:, None] <= own).all(axis=-1) | (not lead.any())
    # A rare type cannot show what it depends on, and its effects are held closer to none.
    support = np.append(1.0, effect_sd(np.bincount(kind, minlength=count)[1:], 1.0))
    prior_sd = np.column_stack([np.full(count, INTERCEPT_SD), np.outer(support, prior_sd[1:])])
    return Kinds(types.masks, np.where(seen, 0.0, IMPOSSIBLE), prior_sd)
