"""The mean that the estimates give each closed claim's amounts, given its settlement time, beside what was paid."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.ultimates.closed_means import SCORES, WEIGHTS, check_closed_means
from jaxreserve.models.copula.likelihood import Form, Parameters, Rows, marginals
from jaxreserve.models.copula.outlook import CopulaOutlook
from samplers.programs import call


def _means(form: Form, parameters: Parameters, x: Tensor, rows: Rows) -> Float[Array, "coverages claims"]:
    """Average each amount over its score's normal distribution, given the score of the time."""
    margins, predictor = form.tabulate(parameters.margins, x, quantiles=True)
    predictor = predictor.of_rows(rows)
    time_score = marginals(margins, predictor, rows).score[-1]
    correlation = jnp.append(jnp.tanh(parameters.with_time), 0.0)[:, None]

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        noise, weight = node
        scores = correlation * time_score + jnp.sqrt(1 - correlation**2) * noise
        return total + weight * jnp.exp(predictor.value(slice(None), margins.residuals(scores))), None

    means, _ = lax.scan(add, jnp.zeros(rows.log_value.shape), (jnp.asarray(SCORES), jnp.asarray(WEIGHTS)))
    return means[:-1]


def fitted_means(outlook: CopulaOutlook, warnings: list[str]) -> dict[str, pd.DataFrame]:
    """Compare fitted and observed means by coverage, for short claims and long ones, as ``check_closed_means`` does."""
    claims = outlook.claims
    files = claims.files
    form = outlook.fitted.form
    best, _ = outlook.fitted.best
    closed = ~files.is_open
    fitted = np.zeros(files.paid.shape)
    fitted[:, closed] = call(_means, form, best, claims.x, form.prepared(claims.closed))[:, : closed.sum()]
    return check_closed_means(files, fitted, (files.paid > 0) & closed, True, warnings)
