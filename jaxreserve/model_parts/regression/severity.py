"""For regressions of amounts and payments: weak priors that tighten where claims are few, and choosing a family.

A position holds the coefficients of the log scale, and then ``SHAPES`` free shapes, of which the first is a log spread.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln

from jaxreserve.arrays import Floats, Tensor
from jaxreserve.errors import InputError, suggestion
from jaxreserve.model_parts.regression.coefficients import Coefficients
from jaxreserve.model_parts.regression.design import Design
from jaxreserve.records import stored_as
from samplers.distributions.families import FAMILIES, SHAPE_COUNTS, SHAPES, Law, natural

FEW_AMOUNTS = 30  # with fewer than this, the prior is informative
ENOUGH_FOR_EFFECTS = 100  # observations, from which effects have their full prior spread
LIGHTEST_UNSAFE_TAIL = 1.5  # a tail index up to this has no mean, or is too near to having none
LOG_ODDS_SD = 5.0  # of an intercept's prior, in units of `coefficient_sd`
_TYPICAL_SD = 1.3  # of log amounts
_LEAST_EFFECT_SHARE = 0.05  # of the full prior spread, however few the observations
_FEW_OUTCOMES = 3  # successes or failures, below which a posterior of log odds is one-sided
_INFORMED_INTERCEPT_SD = 0.7  # in logs or log odds, where the data are too few to place an intercept
_INFORMED_SHAPE_SD = 0.2
_INFORMED_EXTRA_SD = 0.5

Values = TypeVar("Values", bound=Tensor)


@stored_as("prior")
class Prior(NamedTuple):
    """Independent normal priors, with a ``centre`` and a standard deviation ``sd`` for each parameter."""

    centre: Float[Tensor, "parameters"]
    sd: Float[Tensor, "parameters"]

    def log_density(self, position: Values) -> Values:
        """Return the log density of a position as a scalar, up to a constant, in NumPy or in JAX."""
        xp = position.__array_namespace__()
        standard = xp.subtract(position, self.centre) / self.sd
        return -(standard**2).sum() / 2


def effect_sd(count: ArrayLike, coefficient_sd: float) -> Floats:
    """Return the prior standard deviation of covariates' effects, for each ``count`` of observations.

    Few observations cannot show what they depend on, so their effects are held closer to none.
    """
    return coefficient_sd * np.clip(np.asarray(count) / ENOUGH_FOR_EFFECTS, _LEAST_EFFECT_SHARE, 1)


def severity_prior(columns: int, count: int, coefficient_sd: float, typical: float) -> Prior:
    """Set the prior of a regression of amounts.

    Args:
        columns: The number of coefficients, which the shapes follow.
        count: The number of amounts. With few, the prior is informative.
        coefficient_sd: The setting of that name.
        typical: The log amount around which an informative prior lies.
    """
    centre = np.zeros(columns + SHAPES)
    sd = np.full(columns + SHAPES, effect_sd(count, coefficient_sd))
    if count < FEW_AMOUNTS:
        centre[0] = typical
        centre[columns] = np.log(_TYPICAL_SD)
        sd[0] = _INFORMED_INTERCEPT_SD
        sd[columns:] = _INFORMED_SHAPE_SD
    else:
        sd[0] = 10 * coefficient_sd
        sd[columns:] = 2 * coefficient_sd
    return Prior(centre, sd)


def bernoulli_prior(columns: int, extras: int, successes: float, trials: float, coefficient_sd: float) -> Prior:
    """Set the prior of a logistic regression.

    An outcome that nearly always, or hardly ever, happens has a narrower intercept: its posterior is one-sided.

    Args:
        columns: The number of the design's coefficients.
        extras: The number of further coefficients, which follow them.
        successes: How often the outcome happened.
        trials: How often it could have.
        coefficient_sd: The setting of that name.
    """
    failures = trials - successes
    rarer = min(successes, failures)
    centre = np.zeros(columns + extras)
    sd = np.full(columns + extras, effect_sd(rarer, 2 * coefficient_sd))
    if rarer < _FEW_OUTCOMES:
        centre[0] = np.log((successes + 0.2) / (failures + 0.2))
        sd[0] = _INFORMED_INTERCEPT_SD
        sd[columns:] = _INFORMED_EXTRA_SD
    else:
        sd[0] = LOG_ODDS_SD * coefficient_sd
        sd[columns:] = 3 * coefficient_sd
    return Prior(centre, sd)


def _spread_and_drop(family: int | Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """Find a family's first shape that gives about this ``sd`` of logs, and how far the mean log is below the scale.

    Both tables are in the order of ``FAMILIES``, because the family's number may be traced.
    """
    xp = sd.__array_namespace__()
    zero = 0 * sd
    gamma_spread = sd / (1 + sd**2) ** 0.25
    spreads = xp.stack([sd, gamma_spread, xp.clip(sd - 0.8, 0.3, 1.2), sd / 1.28, sd / 1.81, sd])
    drops = xp.stack([zero, gamma_spread**2 / 2, 0.4 + zero, 0.45 * sd, zero, zero])
    return spreads[family], drops[family]


def first_guess(
    family: int | Tensor, gram: Values, moments: Tensor, squares: Tensor | float, prior: Prior
) -> tuple[Values, Values]:
    """Start a regression of amounts from least squares on their logs, in NumPy or in JAX.

    Args:
        family: Its number in ``FAMILIES``.
        gram: X X', where the first column of the design X is the intercept.
        moments: X y, for the log amounts y.
        squares: y'y.
        prior: The regression's prior.

    Returns:
        A position, and a rough curvature of the log posterior there.
    """
    xp = gram.__array_namespace__()
    columns = len(gram)
    count = gram[0, 0]
    precision = prior.sd**-2.0
    prior_moments = (precision * prior.centre)[:columns]
    fitted = xp.linalg.solve(gram + xp.diag(precision[:columns]), moments + prior_moments)
    residual_squares = xp.maximum(squares - 2 * fitted @ moments + fitted @ gram @ fitted, 0)
    sd = xp.sqrt((residual_squares + 0.01) / (count + 0.01))  # which is 1 where there are no amounts

    spread, drop = _spread_and_drop(family, sd)
    coefficients = fitted + drop * (xp.arange(columns) == 0)
    position = xp.concat([coefficients, xp.log(spread)[None], xp.zeros(SHAPES - 1)])

    # The information in one amount is rough: it only scales the first steps towards the mode.
    of_spread = 1.7 + 0 * sd
    of_further_shape = 0.05 * (family == FAMILIES.index("gb2")) + 0 * sd
    of_shapes = count * xp.stack([of_spread, *[of_further_shape] * (SHAPES - 1)])
    effective_sd = sd * xp.where(family == FAMILIES.index("log-normal"), 1.0, 0.85)
    curvature = xp.pad(gram / effective_sd**2, (0, SHAPES))
    diagonal = precision + xp.concat([xp.zeros(columns), of_shapes])
    return position, curvature + xp.diag(diagonal)


def wanted_families(
    setting: str | Mapping[str, str], coverages: Sequence[str], choices: Sequence[str], key: str
) -> list[tuple[str, ...]]:
    """List, for each coverage, the families to choose from.

    Args:
        setting: A family or ``"auto"``, for all coverages or for some by name.
        coverages: The book's coverages.
        choices: The families that ``"auto"`` stands for.
        key: The setting's name, for messages.

    Raises:
        InputError: The setting names a coverage that the book does not have.
    """
    if isinstance(setting, str):
        wishes = [setting] * len(coverages)
    else:
        for name in setting:
            if name not in coverages:
                raise InputError(f"{key}: there is no coverage {name!r}.{suggestion(name, coverages)}")
        wishes = [setting.get(name, "auto") for name in coverages]
    return [tuple(choices) if wish == "auto" else (wish,) for wish in wishes]


class Candidate(NamedTuple):
    """One family's fit to some amounts.

    Attributes:
        family: Its name.
        position: The parameters at the mode.
        log_likelihood: That of the amounts in the user's unit of money.
    """

    family: str
    position: Floats
    log_likelihood: float

    @property
    def tail_index(self) -> float:
        """The power from which the fitted distribution's moments are infinite."""
        return float(Law.of(FAMILIES.index(self.family), self.position[-SHAPES:]).tail_index)


def criteria(log_likelihood: Floats | float, size: Floats | float, count: int) -> dict[str, Floats | float]:
    """Return the ``aic`` and the ``bic`` of fits with so many parameters, to ``count`` observations."""
    return {"aic": 2 * size - 2 * log_likelihood, "bic": np.log(max(count, 1)) * size - 2 * log_likelihood}


def mean_amounts(family: str, position: Floats, x: Floats) -> Floats:
    """Return the means of a regression of amounts, which are infinite where its tail has none.

    Args:
        family: The family's name.
        position: The coefficients, and then the shapes.
        x: The design matrix, as (columns, rows).
    """
    law = Law.of(FAMILIES.index(family), position[-SHAPES:])
    if law.tail_index <= 1:
        return np.full(x.shape[1], np.inf)
    p, q, spread = float(law.p), float(law.q), float(law.spread)
    log_moment = spread**2 / 2 if family == "log-normal" else gammaln(p + spread) - gammaln(p)
    if np.isfinite(law.tail_index):  # a logit beta is the difference of two log gammas
        log_moment += gammaln(q - spread) - gammaln(q)
    return np.exp(position[:-SHAPES] @ x + float(law.shift) + log_moment)


def choose_family(
    candidates: Sequence[Candidate],
    columns: int,
    count: int,
    criterion: str,
    name: str,
    warnings: list[str],
) -> tuple[Candidate, pd.DataFrame]:
    """Choose the best family of those whose mean is safely finite.

    Args:
        candidates: The fits.
        columns: The number of coefficients in each.
        count: The number of amounts.
        criterion: ``"aic"`` or ``"bic"``.
        name: What the amounts are, for the warning.
        warnings: Takes a warning if no candidate has a safe mean.

    Returns:
        The chosen candidate, and a table of them all.
    """
    families = [candidate.family for candidate in candidates]
    sizes = np.array([columns + SHAPE_COUNTS[FAMILIES.index(family)] for family in families])
    log_likelihood = np.array([candidate.log_likelihood for candidate in candidates])
    table = pd.DataFrame({"family": families, "amounts": count, "log_likelihood": log_likelihood})
    table = table.assign(**criteria(log_likelihood, sizes, count))
    table["tail_index"] = [candidate.tail_index for candidate in candidates]
    unsafe = (table["tail_index"] <= LIGHTEST_UNSAFE_TAIL).to_numpy()
    best = int(np.lexsort([table[criterion].fillna(np.inf), unsafe])[0])
    chosen = candidates[best]
    if unsafe[best]:
        warnings.append(
            f"The {chosen.family} fit for {name} has a tail index of {chosen.tail_index:.2f}, "
            "so its mean is infinite or nearly so. The reserve then rests on the cap (largest_multiple): "
            "choose another family."
        )
    return chosen, table.assign(chosen=np.arange(len(table)) == best)


def draws_with_means(families: ArrayLike, best: Floats, draws: Floats) -> NDArray[np.intp]:
    """Choose the draws of some regressions' parameters in which every tail is safe, as ``choose_family`` has it.

    An estimate can be safe while a tenth of the draws around it have no mean. Those few would then decide the reserve.

    Args:
        families: Each regression's number in ``FAMILIES``.
        best: Their estimated shapes, as (regressions, SHAPES). Where a tail is unsafe even there, draws are only kept
            from being heavier; and where it has no mean, they are left alone.
        draws: Draws of the same, as (draws, regressions, SHAPES).

    Returns:
        As many numbers of draws as there were, in order, spread evenly over the safe ones.
    """
    estimated = Law.of(np.asarray(families), best.T).tail_index
    least = np.where(estimated > 1, np.minimum(estimated, LIGHTEST_UNSAFE_TAIL), 0.0)
    safe = np.flatnonzero((Law.of(np.asarray(families), np.moveaxis(draws, -1, 0)).tail_index >= least).all(axis=1))
    numbers = np.arange(len(draws))
    return safe[numbers * len(safe) // len(draws)] if len(safe) else numbers


class _UsualParameters(NamedTuple):
    coefficients: Floats  # (draws, columns)
    shapes: Floats  # (draws, shapes)
    shape_names: list[str]


def _usual_parameters(family: str, positions: Floats) -> _UsualParameters:
    """Restate positions, of shape (draws, parameters), in the family's usual parameters."""
    shapes, intercept_shift = natural(family, positions[:, -SHAPES:].T)
    coefficients = positions[:, :-SHAPES]
    is_intercept = np.arange(coefficients.shape[1]) == 0
    shifted = coefficients + np.outer(intercept_shift, is_intercept)
    return _UsualParameters(shifted, np.column_stack(list(shapes.values())), list(shapes))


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
    """Add a regression of amounts to a table, with its scale and shapes as its family usually has them.

    Args:
        table: Takes the parameters.
        part: The part of the model.
        outcome: What the amounts are.
        design: The regression's columns.
        family: The family's name.
        draws: Positions, of shape (draws, parameters).
        estimate: The position to report, or None for the mean of the draws.
        log_unit: The log of the model's unit of money, in the user's.
    """
    usual = _usual_parameters(family, draws)
    best_coefficients = None
    best_shapes = None
    if estimate is not None:
        best = _usual_parameters(family, estimate[None])
        best_coefficients = best.coefficients[0]
        best_shapes = best.shapes[0]
    table.regression(part, outcome, design, usual.coefficients, log_unit, best_coefficients)
    table.add(part, outcome, [f"{family} {name}" for name in usual.shape_names], usual.shapes, best_shapes)
