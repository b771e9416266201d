"""Turcotte and Shi's gamma and Weibull model, written again: in SciPy for its three stages, and in NumPyro."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special


class Book(NamedTuple):
    x: Any  # (claims, columns)
    value: Any  # (claims, coverages + 1): ultimates and the time or, if open, what is paid and the age
    is_open: Any


def simulate(rng: np.random.Generator, claims: int, with_time: float, between: float, truth: Any) -> tuple[Book, Any]:
    """Section 4, and the ultimates. ``truth`` has a row for each margin: coefficients, then the CV or Weibull shape."""
    x, size = np.column_stack([np.ones(claims), rng.random(claims) < 0.4, rng.standard_normal(claims)]), len(truth) - 1
    matrix = np.pad(between + (1 - between) * np.eye(size), (0, 1), constant_values=with_time)
    matrix[-1, -1] = 1
    tails, scale = (
        special.ndtr(-rng.multivariate_normal(np.zeros(size + 1), matrix, claims)),
        np.exp(x @ truth[:, :3].T),
    )
    amounts = special.gammainccinv(truth[:-1, 3] ** -2, tails[:, :-1]) * truth[:-1, 3] ** 2
    whole, age = (
        scale * np.column_stack([amounts, (-np.log(tails[:, -1])) ** (1 / truth[-1, 3])]),
        rng.uniform(0, 1095, claims),
    )
    seen = np.column_stack([whole[:, :-1] * rng.random((claims, size)), age])
    return Book(x, np.where((whole[:, -1] > age)[:, None], seen, whole), whole[:, -1] > age), whole


def bivariate_tail(a: Any, b: Any, r: Any) -> Any:
    """P(X > a, Y > b), by Owen's T function."""
    root = np.sqrt(1 - r**2)
    owen = special.owens_t(a, (b - r * a) / (a * root)) + special.owens_t(b, (a - r * b) / (b * root))
    return np.maximum((special.ndtr(-a) + special.ndtr(-b)) / 2 - owen - 0.5 * (a * b < 0), 1e-300)


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


def _trivariate_tail(a: Any, b: Any, time: Any, r_a: float, r_b: float, partial: float) -> Any:
    t = -special.ndtri(special.ndtr(_NODES)[:, None] * special.ndtr(-time))
    given = bivariate_tail((a - r_a * t) / np.sqrt(1 - r_a**2), (b - r_b * t) / np.sqrt(1 - r_b**2), partial)
    return special.ndtr(-time) * (_WEIGHTS @ given) / _WEIGHTS.sum()


def _log_copula(a: Any, b: Any, r: float) -> Any:
    return (b**2 - (b - r * a) ** 2 / (1 - r**2) - np.log(1 - r**2)) / 2


def _gamma(x: Any, y: Any, theta: Any) -> tuple[Any, Any]:
    shape = np.exp(-2 * theta[3])
    scaled = shape * y * np.exp(-x @ theta[:3])
    score = special.ndtri(np.clip(special.gammainc(shape, scaled), 1e-32, 1 - 1e-16))
    return shape * np.log(scaled) - scaled - special.gammaln(shape), np.clip(score, -12, 12)


def three_stages(book: Book) -> tuple[Any, Any, Any]:
    """Margins with the log of their CV or inverse shape, correlations with the time, and partial correlations.

    Each stage starts from least squares, and is scaled so that the optimiser sees a round problem.
    """
    x, closed, size = book.x, ~book.is_open, book.value.shape[1] - 1

    def maximise(log_likelihood: Any, y: Any, *further: float) -> Any:
        fitted = np.linalg.lstsq(x[closed], y[closed])[0]
        sd = np.std(y[closed] - x[closed] @ fitted)
        start, scale = (
            np.array([*fitted, np.log(sd), *further]),
            np.array([sd] * 3 + [0.7] + [1.0] * len(further)) / np.sqrt(len(y)),
        )
        found = optimize.minimize(
            lambda u: -log_likelihood(start + scale * u),
            0 * start,
            method="L-BFGS-B",
            options={"gtol": 0.01, "ftol": 0, "eps": 1e-6},
        )
        return start + scale * found.x

    log_time = np.log(book.value[:, -1])

    def weibull(theta: Any) -> float:
        w = (log_time - x @ theta[:3]) * np.exp(-theta[3])
        return np.sum((w - theta[3]) * closed - np.exp(w))

    timing = maximise(weibull, log_time)
    time = -special.ndtri(np.exp(-np.exp((log_time - x @ timing[:3]) * np.exp(-timing[3]))))
    margins, scores = [], []
    for y in book.value.T[:-1]:

        def pair(theta: Any, y: Any = y) -> float:
            (density, z), r = _gamma(x, y, theta), np.tanh(theta[4])
            return (
                np.sum((density + _log_copula(time, z, r))[closed])
                + np.log(bivariate_tail(z[~closed], time[~closed], r)).sum()
            )

        residual = np.log(y[closed]) - x[closed] @ np.linalg.lstsq(x[closed], np.log(y[closed]))[0]
        margins.append(maximise(pair, np.log(y), np.arctanh(np.corrcoef(residual, time[closed])[0, 1])))
        scores.append(_gamma(x, y, margins[-1])[1])
    with_time, partial = np.tanh([own[4] for own in margins]), np.eye(size)
    residuals = [((z - r * time) / np.sqrt(1 - r**2))[closed] for z, r in zip(scores, with_time, strict=True)]
    for j, k in itertools.combinations(range(size), 2):

        def loss(r: float, j: int = j, k: int = k) -> float:
            tails = _trivariate_tail(
                scores[j][~closed], scores[k][~closed], time[~closed], with_time[j], with_time[k], r
            )
            return -_log_copula(residuals[j], residuals[k], r).sum() - np.log(tails).sum()

        options = {"xatol": 0.01 / np.sqrt(len(time))}
        partial[j, k] = partial[k, j] = optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), options=options).x
    return np.array([*(own[:4] for own in margins), timing]), with_time, partial


def numpyro_model(book: Book, centre: Any, sd: Any, dependence_sd: float) -> None:
    """Two coverages, log-normal and gamma, and a Weibull time. Open claims' values are latent, above their bounds."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from jax.scipy.special import gammainc, gammaincc, ndtri

    margins = numpyro.sample("margins", dist.Normal(centre, sd))
    first, second, partial = jnp.tanh(numpyro.sample("z", dist.Normal(0.0, dependence_sd).expand([3])))
    between = first * second + partial * jnp.sqrt((1 - first**2) * (1 - second**2))
    matrix = jnp.array([[1, between, first], [between, 1, second], [first, second, 1]])
    more = numpyro.sample("more", dist.ImproperUniform(dist.constraints.positive, (), (int(book.is_open.sum()), 3)))
    y = jnp.log(book.value).at[np.flatnonzero(book.is_open)].add(more)
    scale, spread, value = jnp.exp(book.x @ margins[:, :-1].T), jnp.exp(margins[:, -1]), jnp.exp(y)
    laws = [
        dist.LogNormal(jnp.log(scale[:, 0]), spread[0]),
        dist.Gamma(spread[1] ** -2, spread[1] ** -2 / scale[:, 1]),
        dist.Weibull(scale[:, 2], 1 / spread[2]),
    ]
    scaled, hazard = laws[1].rate * value[:, 1], (value[:, 2] / scale[:, 2]) ** (1 / spread[2])
    tails = [
        (gammainc(spread[1] ** -2, scaled), gammaincc(spread[1] ** -2, scaled)),
        (-jnp.expm1(-hazard), jnp.exp(-hazard)),
    ]
    scores = [jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above)) for below, above in tails]
    z = jnp.stack([(y[:, 0] - laws[0].loc) / spread[0], *scores], axis=1)
    copula = dist.MultivariateNormal(jnp.zeros(3), matrix).log_prob(z).sum() - dist.Normal().log_prob(z).sum()
    numpyro.factor(
        "claims", copula + y.sum() + sum(law.log_prob(own).sum() for law, own in zip(laws, value.T, strict=True))
    )


def by_life_model(log_amount: Any, log_bounds: Any, knots: Any, centre: Any, sd: Any) -> None:
    """One log-normal coverage with splines of a log-normal time, which is latent within each closed claim's bounds."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    of_amount = numpyro.sample("amount", dist.Normal(centre[0], sd[0]))
    of_time = numpyro.sample("time", dist.Normal(centre[1], sd[1]))
    correlation = jnp.tanh(numpyro.sample("z", dist.Normal(0.0, 1.0)))
    log_time = numpyro.sample("log_time", dist.Uniform(*log_bounds))
    time_score = (log_time - of_time[0]) / jnp.exp(of_time[1])
    numpyro.factor("times", dist.Normal(of_time[0], jnp.exp(of_time[1])).log_prob(log_time).sum())

    intercept, bends, spread_slope, spread_bends, log_sd = jnp.split(of_amount, [1, 5, 6, 9])
    held = jnp.minimum(log_time, knots[-1])
    location = intercept + 0.5 * bends @ jnp.maximum(log_time - knots[:, None], 0)
    widening = 0.2 * (
        spread_slope * (held - knots[-1]) + spread_bends @ (jnp.maximum(held, knots[:3, None]) - knots[-1])
    )
    spread = jnp.exp(log_sd + widening)
    given_time = dist.Normal(location + spread * correlation * time_score, spread * jnp.sqrt(1 - correlation**2))
    numpyro.sample("amounts", given_time, obs=log_amount)
