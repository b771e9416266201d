"""For regressions of amounts and payments: weak priors that tighten where claims are few, and choosing a family."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxreserve.arrays import Floats
from jaxreserve.errors import InputError, suggestion
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.records import stored_as
from samplers.distributions.families import FAMILIES, SHAPE_COUNTS, SHAPES, Law, natural

FEW_AMOUNTS, ENOUGH_FOR_EFFECTS = 30, 100
LIGHTEST_UNSAFE_TAIL = 1.5  # a tail index up to this has no mean, or is too near to having none
LOG_ODDS_SD = 5.0  # of an intercept's prior, in units of `coefficient_sd`
_TYPICAL_SD = 1.3  # of log amounts


@stored_as("prior")
class Prior(NamedTuple):
    """Independent normals."""

    centre: Any
    sd: Any

    def log_density(self, position: Any) -> Any:
        return -(((position - self.centre) / self.sd) ** 2).sum() / 2


def effect_sd(count: Any, coefficient_sd: float) -> Any:
    """Few observations cannot show what they depend on, so their effects are held closer to none."""
    return coefficient_sd * np.clip(np.asarray(count) / ENOUGH_FOR_EFFECTS, 0.05, 1)


def severity_prior(columns: int, count: int, coefficient_sd: float, typical: float) -> Prior:
    """Of coefficients and then shapes. With few amounts it is informative, around a ``typical`` log amount."""
    centre, few = np.zeros(columns + SHAPES), count < FEW_AMOUNTS
    sd = np.append(np.full(columns, effect_sd(count, coefficient_sd)), [0.2 if few else 2 * coefficient_sd] * SHAPES)
    centre[0], sd[0] = (typical, 0.7) if few else (0.0, 10 * coefficient_sd)
    centre[columns] = np.log(_TYPICAL_SD) * few
    return Prior(centre, sd)


def bernoulli_prior(columns: int, extras: int, successes: float, trials: float, coefficient_sd: float) -> Prior:
    """An outcome that nearly always, or hardly ever, happens has a narrower intercept: its posterior is one-sided."""
    rarer = min(successes, trials - successes)
    sd = np.append(np.full(columns, effect_sd(rarer, 2 * coefficient_sd)), np.full(extras, 3 * coefficient_sd))
    centre, sd[0] = np.zeros(len(sd)), LOG_ODDS_SD * coefficient_sd
    if rarer < 3:
        centre[0], sd[0], sd[columns:] = np.log((successes + 0.2) / (trials - successes + 0.2)), 0.7, 0.5
    return Prior(centre, sd)


def first_guess(family: int, gram: Any, moments: Any, squares: Any, prior: Prior) -> tuple[Any, Any]:
    """A position from least squares on the logs, and a rough curvature, in NumPy or JAX.

    ``gram`` is X X', ``moments`` is X y and ``squares`` is y'y. The first column is the intercept.
    """
    xp, size, count = gram.__array_namespace__(), len(gram), gram[0, 0]
    precision = prior.sd**-2.0
    fitted = xp.linalg.solve(gram + xp.diag(precision[:size]), moments + (precision * prior.centre)[:size])
    sd = xp.sqrt((xp.maximum(squares - 2 * fitted @ moments + fitted @ gram @ fitted, 0) + 0.01) / (count + 0.01))
    # By family: the first shape that has about this spread of logs, and how far the mean log is below the predictor.
    gamma_spread = sd / (1 + sd**2) ** 0.25
    spread = xp.stack([sd, gamma_spread, xp.clip(sd - 0.8, 0.3, 1.2), sd / 1.28, sd / 1.81, sd])[family]
    drop = xp.stack([0 * sd, gamma_spread**2 / 2, 0.4 + 0 * sd, 0.45 * sd, 0 * sd, 0 * sd])[family]
    position = xp.concat([fitted + drop * (xp.arange(size) == 0), xp.log(spread)[None], xp.zeros(SHAPES - 1)])
    shapes = count * xp.stack([1.7 + 0 * sd, *[0.05 * (family == FAMILIES.index("gb2")) + 0 * sd] * (SHAPES - 1)])
    curvature = xp.pad(gram / (sd * xp.where(family == 0, 1.0, 0.85)) ** 2, (0, SHAPES))
    return position, curvature + xp.diag(precision + xp.concat([xp.zeros(size), shapes]))


def wanted_families(
    setting: str | Mapping[str, str], coverages: Sequence[str], choices: Sequence[str], key: str
) -> list[tuple[str, ...]]:
    """By coverage, the families to choose from."""
    named = {} if isinstance(setting, str) else setting
    for name in named:
        if name not in coverages:
            raise InputError(f"{key}: there is no coverage {name!r}.{suggestion(name, coverages)}")
    wishes = [setting if isinstance(setting, str) else named.get(name, "auto") for name in coverages]
    return [tuple(choices) if wish == "auto" else (wish,) for wish in wishes]


class Candidate(NamedTuple):
    family: str
    position: Floats
    log_likelihood: float  # of the amounts in the user's own unit

    @property
    def tail_index(self) -> float:
        return float(Law.of(FAMILIES.index(self.family), self.position[-SHAPES:]).tail_index)


def choose_family(
    candidates: Sequence[Candidate],
    columns: int,
    count: int,
    criterion: str,
    name: str,
    warnings: list[str],
    needs_mean: bool = True,
) -> tuple[Candidate, pd.DataFrame]:
    """The best by AIC or BIC of those with a safe mean, and the table of them all."""
    sizes = np.array([columns + SHAPE_COUNTS[FAMILIES.index(own.family)] for own in candidates])
    values = np.array([own.log_likelihood for own in candidates])
    table = pd.DataFrame({"family": [own.family for own in candidates], "amounts": count, "log_likelihood": values})
    table = table.assign(aic=2 * sizes - 2 * values, bic=np.log(max(count, 1)) * sizes - 2 * values)
    table["tail_index"] = [own.tail_index for own in candidates]
    unsafe = (table["tail_index"] <= LIGHTEST_UNSAFE_TAIL).to_numpy() & needs_mean
    best = int(np.lexsort([table[criterion].fillna(np.inf), unsafe])[0])
    if unsafe[best]:
        warnings.append(
            f"The {candidates[best].family} fit for {name} has a tail index of {candidates[best].tail_index:.2f}, "
            "so its mean is infinite or nearly so. The reserve then rests on the cap (largest_multiple): "
            "choose another family."
        )
    return candidates[best], table.assign(chosen=np.arange(len(table)) == best)


def describe(
    table: Coefficients,
    part: str,
    outcome: str,
    design: Design,
    family: str,
    draws: Floats,
    estimate: Floats | None,
    log_unit: float,
) -> None:
    """The coefficients of the log scale, and the shapes, as each family usually has them."""

    def usual(positions: Floats) -> tuple[Floats, dict[str, Floats]]:
        shapes, shift = natural(family, positions[:, -SHAPES:].T)
        return positions[:, :-SHAPES] + np.outer(shift, np.arange(len(design.names)) == 0), shapes

    (coefficients, shapes), best = usual(draws), None if estimate is None else usual(estimate[None])
    table.regression(part, outcome, design, coefficients, log_unit, best and best[0][0])
    labels = [f"{family} {name}" for name in shapes]
    table.add(
        part, outcome, labels, np.column_stack(list(shapes.values())), best and np.concatenate(list(best[1].values()))
    )
