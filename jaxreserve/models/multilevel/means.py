"""The mean that the posterior's centre gives each closed file's amounts, beside what was paid."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from jaxreserve.model_parts.regression.design import columns
from jaxreserve.model_parts.ultimates.closed_means import SCORES, WEIGHTS, check_closed_means
from jaxreserve.models.multilevel.amounts import Family
from jaxreserve.models.multilevel.posterior import Posterior
from jaxreserve.models.multilevel.problem import Problem
from samplers.distributions import skew_normal
from samplers.programs import call

_RUN_OFF = 0.99  # the quantile of files' lives after which those reported together count as all closed


def _means(family: Family, position: Array, x: Array) -> Float[Array, "coverages files"]:
    """Average each amount over its skew-normal margin."""
    margins = family.margins(family.parameters(position), x)
    sd = margins.sd if margins.log_widening is None else margins.sd * jnp.exp(margins.log_widening)
    standard = skew_normal.quantile(jnp.asarray(special.ndtr(-np.abs(SCORES))), jnp.asarray(SCORES > 0), margins.skew)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        residual, weight = node
        return total + weight * jnp.exp(margins.mean + sd * residual[:, None]), None

    means, _ = lax.scan(add, jnp.zeros_like(margins.mean), (standard.T, jnp.asarray(WEIGHTS)))
    return means


def fitted_means(problem: Problem, posterior: Posterior, warnings: list[str]) -> dict[str, pd.DataFrame]:
    """Compare fitted and observed means by coverage, as ``check_closed_means`` does.

    Where amounts are not given the life, closed files are too cheap a sample, and only those long run off are compared.
    """
    files = problem.files
    structure = problem.structure
    covariates = columns(structure.slots, posterior.completed_values(problem)).astype(float)
    x = structure.with_life(covariates, np.log(files.life))
    fitted = call(_means, structure.family, posterior.flat.amounts.mean(axis=0), x)
    compared = np.asarray(problem.owed.has_paid) & problem.exact & ~files.is_open
    by_life = structure.spline is not None
    if not by_life:
        compared &= files.book.valuation - files.start > np.quantile(files.life, _RUN_OFF)
    return check_closed_means(files, np.asarray(fitted), compared, by_life, warnings)
