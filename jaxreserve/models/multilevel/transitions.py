"""Sections 4.2 and 4.3: the paper's fixed chances that an open file is finished, changes type, or gains expenses."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from jaxreserve.arrays import Bools, Floats, Ints, Tensor
from jaxreserve.model_parts.regression.categorical import logistic
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.shares import FEWEST_SNAPSHOTS, NEARLY_ALL
from jaxreserve.model_parts.ultimates.snapshots import snapshots
from jaxreserve.models.multilevel.file_types import Types
from jaxreserve.models.multilevel.kinds import Kinds
from jaxreserve.models.multilevel.settings import MultilevelSettings
from samplers.distributions import streams
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick

_YEAR = 365.25  # days
_QUARTER = _YEAR / 4
_NO_ROOM = 1e-12  # a file whose larger types have no more chance than this keeps its type
_CLOCK_TERMS = ("quarters without payment", "development year", "development year squared")


class Transitions(NamedTuple):
    """Each file's chances of change.

    Attributes:
        finished: That it pays nothing more.
        moves: That it changes type, given that it is not finished. It is -1 in a book without histories, where a
            file is never finished and its pattern follows the model of types.
        gains: That it gains expenses, given that it is not finished and has none.
    """

    finished: Float[Tensor, "files"]
    moves: Float[Tensor, "files"]
    gains: Float[Tensor, "files"]

    def draw(
        self, key: Key, kinds: Kinds, current: Int[Array, "files"], log_chances: Float[Array, "patterns files"]
    ) -> tuple[Bool[Array, "files"], Int[Array, "files"]]:
        """Draw whether each file is finished, and its final pattern, from its ``current`` one.

        A move goes to a larger type, in proportion to the model's ``log_chances``, as in Figure 5.
        """
        for_finishing, for_pattern = streams.uniform(key, (2, len(current)))
        finished = for_finishing < self.finished
        includes = jnp.all(kinds.masks[:, :, None] >= kinds.masks[:, None], axis=0)
        holds_current = take(includes, current)

        chances = jnp.exp(log_chances).reshape(-1, kinds.patterns_per_type, len(current))
        is_same = jnp.arange(len(chances))[:, None] == current // kinds.patterns_per_type
        is_larger = holds_current.reshape(chances.shape)[:, -1] & ~is_same
        of_larger = chances.sum(axis=1) * is_larger
        room = of_larger.sum(axis=0)
        of_staying = 1 - self.moves * (room > _NO_ROOM)
        of_moving = self.moves * of_larger / jnp.maximum(room, _NO_ROOM)
        fixed_chances = jnp.where(is_same, of_staying, of_moving)
        if kinds.has_expenses:
            gains = jnp.where(current % 2 == 1, 1.0, self.gains)
            fixed_chances = (fixed_chances[:, None] * jnp.stack([1 - gains, gains])).reshape(holds_current.shape)

        by_model = jnp.where(holds_current, log_chances, -jnp.inf)
        log_weights = jnp.where(self.moves < 0, by_model, jnp.log(jnp.abs(fixed_chances)))
        return finished, jnp.where(finished, current, pick(for_pattern, log_weights))


def _patterns(types: Types, paid: Floats, threshold: float) -> Ints:
    """Find the pattern of what has been paid, taking the first where none holds it."""
    pattern, _ = types.patterns(paid > threshold)
    return np.maximum(pattern, 0)


def _days_since_payment(files: Files) -> Floats:
    """Measure the time since each file's last payment, or since its report if it has had none."""
    last = files.report.copy()
    payments = files.ledger.where(files.ledger.amount > 0)
    np.maximum.at(last, payments.file, payments.time)
    return files.book.observed_until - last


def fit_transitions(
    files: Files, types: Types, threshold: float, settings: MultilevelSettings, warnings: list[str]
) -> tuple[Transitions, pd.DataFrame]:
    """Fit logistic regressions to snapshots of the closed files' histories. The first is equation (3).

    Args:
        files: The book's files.
        types: Their possible types.
        threshold: The most that counts as unpaid, in the model's unit of money.
        settings: The model's, for the regressions' covariates and their clock.
        warnings: Takes a warning if the book has too few histories.

    Returns:
        Every file's chances at the valuation, and a table of the coefficients.
    """
    seen = snapshots(files)
    never = np.zeros(len(files))
    if len(np.unique(seen.file)) < FEWEST_SNAPSHOTS:
        warnings.append(
            "The book has too few development histories to show how open files change. Each is assumed to pay more "
            "under every coverage that has paid, and to end in any type that holds those, by the model's chances."
        )
        no_table = pd.DataFrame(columns=["model", "term", "coefficient"])
        return Transitions(finished=never, moves=never - 1, gains=never), no_table

    design = Design.learn(files.covariates, settings.transition_covariates, "multilevel.transition_covariates")
    matrix, row = design.collapsed(files.covariates, [])
    per_type = types.patterns_per_type
    head_start = np.zeros(len(files))  # the days that the clock has run when a file's life starts
    if settings.transition_clock == "occurrence":
        head_start = np.maximum(files.start - files.book.tables.claims["occurrence"].to_numpy()[files.claim], 0)
    longest_clock = np.max(head_start[seen.file] + seen.age)

    def features(file: Ints, age: Floats, quiet: Floats, pattern: Ints) -> Floats:
        # Neither clock is carried beyond what closed files have shown.
        year = np.ceil(np.minimum(head_start[file] + age, longest_clock) / _YEAR)
        quarters = np.minimum(quiet, seen.quiet.max()) // _QUARTER
        has_type = np.arange(1, types.sets.shape[1])[:, None] == pattern // per_type
        return np.vstack([matrix[:, row[file]], quarters, year, year**2, has_type])

    pattern_then = _patterns(types, seen.paid, threshold)
    pattern_now = _patterns(types, files.paid, threshold)
    features_then = features(seen.file, seen.age, seen.quiet, pattern_then)
    features_now = features(np.arange(len(files)), files.life, _days_since_payment(files), pattern_now)
    tables = []

    def fitted_chances(name: str, outcome: Bools, among: Bools, terms: list[str]) -> Floats:
        coefficients = logistic(features_then[: len(terms), among], outcome[among])
        tables.append(pd.DataFrame({"model": name, "term": terms, "coefficient": coefficients}))
        return special.expit(coefficients @ features_now[: len(terms)])

    final_pattern = pattern_now[seen.file]
    was_finished = seen.paid.sum(axis=0) >= NEARLY_ALL * files.paid.sum(axis=0)[seen.file]
    is_gained = types.sets[:, final_pattern // per_type] > types.sets[:, pattern_then // per_type]
    grew = is_gained.sum(axis=0) > 0
    terms = [*design.names, *_CLOCK_TERMS]
    terms_with_type = terms + [f"type={name}" for name in types.names[1:]]

    finished = fitted_chances("no further payment", was_finished, np.ones_like(was_finished), terms)
    moves = fitted_chances("change of type", grew, ~was_finished, terms_with_type)
    gains = never
    if types.expenses is not None:
        could_gain = ~was_finished & (pattern_then % 2 == 0)
        gains = fitted_chances("expenses to come", final_pattern % 2 == 1, could_gain, terms_with_type)
    return Transitions(finished, moves, gains), pd.concat(tables, ignore_index=True)
