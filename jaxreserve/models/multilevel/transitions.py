"""Sections 4.2 and 4.3: the paper's fixed chances that an open file is finished, changes type, or gains expenses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from jaxreserve.arrays import Floats
from jaxreserve.model_parts.regression.categorical import logistic
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.model_parts.ultimates.shares import FEWEST_SNAPSHOTS, NEARLY_ALL
from jaxreserve.model_parts.ultimates.snapshots import snapshots
from jaxreserve.models.multilevel.kinds import Kinds, Types
from samplers.distributions import streams
from samplers.distributions.tables import take
from samplers.kernel import Key
from samplers.metropolis import pick

_QUARTER = 365.25 / 4


class Transitions(NamedTuple):
    """By file. Without histories a file is never finished, and its pattern follows the model: ``moves`` is -1."""

    finished: Any
    moves: Any  # given that it is not finished
    gains: Any

    def draw(self, key: Key, kinds: Kinds, current: Array, log_chances: Array) -> tuple[Array, Array]:
        """Whether each file is finished, and its pattern. A move goes by the multinomial model, as in Figure 5."""
        finishing, choosing = streams.uniform(key, (2, len(current)))
        finished, step = finishing < self.finished, 1 + kinds.has_expenses
        holds = take((kinds.masks[:, :, None] >= kinds.masks[:, None]).all(axis=0), current)
        chances = jnp.exp(log_chances).reshape(-1, step, len(current))
        same = jnp.arange(len(chances))[:, None] == current // step
        larger = chances.sum(axis=1) * (holds.reshape(chances.shape)[:, -1] & ~same)
        room = larger.sum(axis=0)
        by_type = jnp.where(same, 1 - self.moves * (room > 1e-12), self.moves * larger / jnp.maximum(room, 1e-12))
        gains = jnp.where(current % 2 == 1, 1.0, self.gains)
        fixed = (by_type[:, None] * (jnp.stack([1 - gains, gains]) if step == 2 else 1.0)).reshape(holds.shape)
        logs = jnp.where(self.moves < 0, jnp.where(holds, log_chances, -jnp.inf), jnp.log(jnp.abs(fixed)))
        return finished, jnp.where(finished, current, pick(choosing, logs))


def fit_transitions(
    files: Files, types: Types, threshold: float, covariates: list[str], warnings: list[str]
) -> tuple[Transitions, pd.DataFrame]:
    """Logistic regressions on closed files' histories, and their coefficients. The first is equation (3)."""
    seen, zeros = snapshots(files), np.zeros(len(files))
    if len(np.unique(seen.file)) < FEWEST_SNAPSHOTS:
        warnings.append(
            "The book has too few development histories to show how open files change. Each is assumed to pay more "
            "under every coverage that has paid, and to end in any type that holds those, by the model's chances."
        )
        return Transitions(zeros, zeros - 1, zeros), pd.DataFrame(columns=["model", "term", "coefficient"])
    design, step = (
        Design.learn(files.covariates, covariates, "multilevel.transition_covariates"),
        1 + (types.expenses is not None),
    )
    matrix, row = design.collapsed(files.covariates, [])
    then, final = (np.maximum(types.patterns(paid > threshold)[0], 0) for paid in (seen.paid, files.paid))
    last, paying = files.report.copy(), files.ledger.where(files.ledger.amount > 0)
    np.maximum.at(last, paying.file, paying.time)

    def features(file: Any, age: Floats, quiet: Floats, pattern: Any) -> Floats:
        # Neither clock is carried beyond what closed files have shown.
        year, periods = (
            np.ceil(np.minimum(age, seen.age.max()) / 365.25),
            np.minimum(quiet, seen.quiet.max()) // _QUARTER,
        )
        kind = np.arange(1, types.sets.shape[1])[:, None] == pattern // step
        return np.vstack([matrix[:, row[file]], periods, year, year**2, kind])

    past = features(seen.file, seen.age, seen.quiet, then)
    now = features(np.arange(len(files)), files.life, files.book.observed_until - last, final)
    names = [*design.names, "quarters without payment", "development year", "development year squared"]
    finished, final = seen.paid.sum(axis=0) >= NEARLY_ALL * files.paid.sum(axis=0)[seen.file], final[seen.file]
    grows = (types.masks[:, final // step * step] > types.masks[:, then // step * step]).any(axis=0)
    models = {
        "no further payment": (finished, finished | True, len(names)),
        "change of type": (grows, ~finished, len(past)),
        "expenses to come": (final % step == 1, ~finished & (then % step == 0), len(past)),
    }
    chances, tables, names = [], [], names + [f"type={name}" for name in types.names[1:]]
    for name, (outcome, among, size) in list(models.items())[: 1 + step]:
        coefficients = logistic(past[:size, among], outcome[among])
        chances.append(special.expit(coefficients @ now[:size]))
        tables.append(pd.DataFrame({"model": name, "term": names[:size], "coefficient": coefficients}))
    return Transitions._make([*chances, zeros][:3]), pd.concat(tables, ignore_index=True)
