"""The multilevel model in NumPyro, written from the paper: whole Kronecker submatrices, and its own density.

Only the table of t quantiles is the product's, since JAX has none.
"""

from collections import defaultdict
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import erfc
from scipy.special import gammaln

from samplers.distributions.student import Student


def by_dimension(accident: Any, present: Any) -> tuple[Any, Any, list[tuple[Any, ...]]]:
    """The file and coverage of each amount, and for each number of amounts: the accidents' entries, which of the
    distinct matrices each has, and those matrices' claimants and coverages."""
    file, coverage = np.nonzero(present)
    entries, batches = defaultdict(list), defaultdict(list)
    for number, of_file in enumerate(accident[file]):
        entries[of_file].append(number)
    for numbers in entries.values():
        batches[len(numbers)].append(numbers)
    result = []
    for size, rows in sorted(batches.items()):
        index = np.array(rows)
        claimant = np.cumsum(np.diff(file[index], prepend=-1) != 0, axis=1)
        kinds, which = np.unique(np.hstack([claimant, coverage[index]]), axis=0, return_inverse=True)
        result.append((index, which, kinds[:, :size], kinds[:, size:]))
    return file, coverage, result


def _margin(y: Any, mu: Any, sigma: Any, xi: Any) -> tuple[Any, Any, Any]:
    """Section 3.3: the log density, the smaller tail, and whether that is the upper one."""
    sigma_star = jnp.sqrt((1 - 2 / np.pi) * (xi**2 + xi**-2) + 4 / np.pi - 1) / sigma
    raw = (y - mu) * sigma_star + (xi - 1 / xi) * np.sqrt(2 / np.pi)
    z = jnp.where(raw > 0, raw / xi, raw * xi)
    outer = erfc(jnp.abs(z) / np.sqrt(2)) * jnp.where(raw > 0, xi**2, 1.0) / (1 + xi**2)
    log_density = jnp.log(2 * sigma_star / (xi + 1 / xi)) - z**2 / 2 - np.log(2 * np.pi) / 2
    return log_density, jnp.minimum(outer, 1 - outer), (raw > 0) != (outer > 0.5)


def amounts(x: Any, y: Any, layout: Any, censored: Any, law: Student, prior: dict[str, Any]) -> None:
    """``x`` is (files, columns), and ``y`` has the log amounts that ``layout`` lists; ``censored`` indexes it."""
    (file, coverage, batches), size, nu = layout, len(prior["scale"]), float(law.degrees)
    beta = numpyro.sample("beta", dist.Normal(0.0, prior["sd"]).expand([size, x.shape[1]]).to_event(2))
    sigma = numpyro.deterministic("sigma", numpyro.sample("precision", dist.Gamma(4.0, 4.5).expand([size])) ** -0.5)
    xi = numpyro.sample("xi", dist.Gamma(10.0, 10.0).expand([size]))
    gamma = numpyro.sample("gamma", dist.Uniform(prior["lowest"], 1.0))
    numpyro.factor("gamma_prior", dist.Beta(8.0, 4.0).log_prob((gamma + 1) / 2))
    root = numpyro.sample("root", dist.LKJCholesky(size, 1.0))  # uniform on correlation matrices
    a = numpyro.sample("a", dist.ImproperUniform(dist.constraints.positive, (), (size,)))
    within, df = numpyro.deterministic("within", root @ root.T), prior["degrees"]
    trace = jnp.trace(prior["scale"] @ jnp.linalg.inv(within * jnp.outer(a, a)))
    numpyro.factor(
        "wishart", -(df + size + 1) * jnp.log(jnp.diag(root)).sum() - (df + 1) * jnp.log(a).sum() - trace / 2
    )
    if len(censored):
        more = numpyro.sample("more", dist.ImproperUniform(dist.constraints.positive, (), (len(censored),)))
        y = jnp.asarray(y).at[censored].add(more)

    spread = sigma[coverage]
    if "spread_columns" in prior:
        by_life = numpyro.sample("by_life", dist.Normal(0.0, 1.0).expand([size, 4]).to_event(2))
        spread = spread * jnp.exp(by_life @ prior["spread_columns"])[coverage, file]

    log_density, tail, upper = _margin(y, (x @ beta.T)[file, coverage], spread, xi[coverage])
    score = law.score(tail, upper)
    total = jnp.sum(log_density - dist.StudentT(nu).log_prob(score))
    for index, which, claimant, kind in batches:
        same, d = claimant[:, :, None] == claimant[:, None], index.shape[1]
        matrices = within[kind[:, :, None], kind[:, None]] * jnp.where(same, 1.0, gamma)
        z, inverse = score[index], jnp.linalg.inv(matrices)[which]
        form = jnp.sum(z[:, :, None] * inverse * z[:, None], axis=(1, 2))
        total += len(index) * (gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi))
        total -= np.bincount(which) @ jnp.linalg.slogdet(matrices)[1] / 2 + (nu + d) / 2 * jnp.log1p(form / nu).sum()
    numpyro.factor("amounts", total)


def whole(x: Any, missing: Any, kind: Any, expenses: Any, type_sd: Any, *rest: Any) -> None:
    """With types and expenses. ``missing`` is None, or the rows, the column and the truncated normal prior."""
    if missing is not None:
        rows, column, mean, sd, (low, high) = missing
        x = jnp.asarray(x).at[rows, column].set(numpyro.sample("x", dist.TruncatedNormal(mean, sd, low=low, high=high)))
    by_type = numpyro.sample("by_type", dist.Normal(0.0, type_sd[1:]))
    numpyro.sample("type", dist.Categorical(logits=jnp.pad(x @ by_type.T, ((0, 0), (1, 0)))), obs=kind)
    by_column = numpyro.sample("by_column", dist.Normal(0.0, type_sd[0]))
    alpha = numpyro.sample("alpha", dist.Normal(0.0, 5.0).expand([len(by_type)]))
    numpyro.sample("expenses", dist.Bernoulli(logits=x @ by_column + jnp.append(0.0, alpha)[kind]), obs=expenses)
    amounts(x, *rest)


def amount_arguments(problem: Any) -> tuple[Any, ...]:
    """The plain arrays of a posed book, for ``amounts``."""
    owed, family, files = problem.owed, problem.structure.family, problem.files
    layout = by_dimension(files.claim, owed.has_paid.T)
    prior = {"sd": family.prior_sd, "lowest": family.lowest_between, "degrees": family.degrees, "scale": family.centre}
    return owed.log_paid[layout[1], layout[0]], layout, np.flatnonzero(files.is_open[layout[0]]), family.law, prior
