"""The severity families and their tables against SciPy, and orthants against SciPy and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from samplers.chunks import Chunks, chunked_sum
from samplers.distributions.families import FAMILIES, Law, Margins, natural
from samplers.distributions.orthants import UNBOUNDED, draw_above, log_orthant
from samplers.programs import call

CASES = [
    ("log-normal", [0.4, 0, 0]),
    ("gamma", [-2.3, 0, 0]),
    ("gamma", [0.4, 0, 0]),
    ("gamma", [1.2, 0, 0]),
    ("pareto", [-0.3, 0, 0]),
    ("weibull", [0.5, 0, 0]),
    ("log-logistic", [-0.7, 0, 0]),
    ("gb2", [0.1, -1.0, 0.5]),
    ("gb2", [0.3, 4.6, 2.3]),
]


def scipy_law(family, free):
    """Of the variable, or for the GB2 of a power of it; and the map to that from the residual."""
    shapes, shift = natural(family, np.array(free, float))
    laws = {
        "log-normal": lambda sigma: stats.lognorm(sigma),
        "gamma": lambda shape: stats.gamma(shape, scale=1 / shape),
        "pareto": lambda index: stats.lomax(index),
        "weibull": lambda shape: stats.weibull_min(shape),
        "log-logistic": lambda shape: stats.fisk(shape),
        "gb2": lambda a, p, q: stats.betaprime(p, q),
    }
    return laws[family](**shapes), shift, shapes.get("a", 1.0)


def tabulated(families, free, residuals, scores):
    margins = Margins.of(families, free)
    return margins.law.log_density(residuals), margins.scores(residuals), margins.residuals(scores)


def test_densities_scores_and_quantiles_match_scipy_far_into_both_tails():
    scores, laws = np.array([-7, -4, -1, 0, 0.5, 2, 5, 7.0]), [scipy_law(*case) for case in CASES]
    values = np.array(
        [np.where(scores < 0, law.ppf(stats.norm.cdf(scores)), law.isf(stats.norm.sf(scores))) for law, _, _ in laws]
    )
    residuals = np.array([shift + np.log(own) / power for own, (_, shift, power) in zip(values, laws, strict=True)])
    families, free = np.array([FAMILIES.index(name) for name, _ in CASES]), np.array([own for _, own in CASES], float)
    densities, forward, back = call(tabulated, families, free, residuals, np.tile(scores, (len(CASES), 1)))
    expected = [law.logpdf(own) + np.log(power * own) for own, (law, _, power) in zip(values, laws, strict=True)]
    assert densities == pytest.approx(np.array(expected), abs=1e-7)
    assert forward == pytest.approx(np.tile(scores, (len(CASES), 1)), abs=2e-4)
    assert back == pytest.approx(residuals, abs=2e-4, rel=1e-4)


def test_scores_are_differentiable_in_the_shapes():
    def score(free):
        return Margins.of(np.array([FAMILIES.index("gb2")]), free[None], False).scores(jnp.array([[2.5]]))[0, 0]

    def exact(free):
        law, shift, power = scipy_law("gb2", free)
        return stats.norm.isf(law.sf(np.exp(power * (2.5 - shift))))

    free = np.array([0.1, -0.5, 0.8])
    expected = [(exact(free + 1e-5 * axis) - exact(free - 1e-5 * axis)) / 2e-5 for axis in np.eye(3)]
    assert call(jax.grad(score), free) == pytest.approx(expected, rel=1e-4)


def test_tail_indices():
    free = np.log([0.5, 2.0, 2.0])
    indices = [float(Law.of(number, free).tail_index) for number in range(len(FAMILIES))]
    assert indices == pytest.approx([np.inf, np.inf, 4, np.inf, 2, 4 * np.sqrt(2 * (1 / 4 + 1 / 2.5))])


def test_a_chunked_sum_and_its_gradient_are_the_plain_ones():
    x, at = np.random.default_rng(0).standard_normal((3, 40_000)), np.array([0.1, -0.2, 0.3])
    chunks = Chunks.of((x, np.ones(40_000)))
    total = jax.value_and_grad(
        lambda at, own: chunked_sum(lambda b, _, rows: rows[1] @ jnp.exp(b @ rows[0]), at, None, own)
    )
    value, gradient = jax.jit(total)(at, chunks)
    assert [value, *gradient] == pytest.approx([np.exp(at @ x).sum(), *(x @ np.exp(at @ x))])


def one_factor(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def by_quadrature(bounds, loadings):
    """Exact for a matrix with one factor, however far out."""
    f = np.linspace(-40, 40, 40_001)
    logs = stats.norm.logpdf(f) + stats.norm.logsf(
        (bounds[:, None] - np.outer(loadings, f)) / np.sqrt(1 - loadings**2)[:, None]
    ).sum(axis=0)
    return logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=f))


@pytest.mark.parametrize(("size", "error"), [(2, 2e-4), (3, 2e-3), (4, 5e-3), (7, 2e-2)])
def test_orthants_are_accurate_in_the_middle_and_far_out(size, error):
    rng = np.random.default_rng(size)
    bounds = np.hstack([rng.normal(0, 1.5, (size, 12)), rng.normal(5, 2, (size, 8))])
    bounds[0, 0] = UNBOUNDED
    for loadings in (np.full(size, 0.92), np.resize([0.92, -0.92], size), rng.uniform(-0.8, 0.8, size)):
        expected = [by_quadrature(own, loadings) for own in bounds.T]
        assert call(log_orthant, bounds, one_factor(loadings)) == pytest.approx(expected, abs=error)
    matrix = stats.random_correlation.rvs(size * rng.dirichlet(np.full(size, 4.0)), random_state=rng, tol=1e-9)
    theirs = stats.multivariate_normal(cov=matrix, seed=0).cdf(-bounds[:, :12].T / 3)
    assert np.exp(call(log_orthant, bounds / 3, matrix))[:12] == pytest.approx(theirs, rel=error, abs=2e-5)


def test_the_conditional_orthant_that_section_3_2_gets_wrong():
    """Whitening would give 1/8 for three scores that have a correlation of 1/3 given a fourth at zero."""
    assert np.exp(call(log_orthant, np.zeros((3, 1)), one_factor(np.full(3, 3**-0.5)))) == pytest.approx(
        [0.206], abs=5e-4
    )


@pytest.mark.parametrize("size", [2, 3, 4])
def test_orthants_have_the_right_gradients(size):
    bounds, loadings = np.array([1.0, 6.0, -0.5, 3.0])[:size], np.array([0.8, 0.6, -0.5, 0.3])[:size]

    def ours(point):
        own = point[size:]
        return log_orthant(point[:size, None], jnp.outer(own, own) + jnp.diag(1 - own**2))[0]

    point = np.append(bounds, loadings)
    ends = [[by_quadrature(*np.split(point + step * axis, 2)) for step in (1e-4, -1e-4)] for axis in np.eye(2 * size)]
    assert call(jax.grad(ours), point) == pytest.approx([(a - b) / 2e-4 for a, b in ends], rel=5e-3, abs=5e-3)


def test_draws_above_bounds_match_brute_force_and_hold_far_out():
    matrix = np.array([[1, 0.8, -0.4, 0.3], [0.8, 1, -0.5, 0.2], [-0.4, -0.5, 1, 0.1], [0.3, 0.2, 0.1, 1]])
    bounds, rng = np.array([0.3, 1.0, -0.2, UNBOUNDED]), np.random.default_rng(0)
    many = rng.multivariate_normal(np.zeros(4), matrix, 1_000_000)
    kept = many[(many > bounds).all(axis=1)].T
    both = np.repeat(np.column_stack([bounds, [9.0, 8.0, 2.0, UNBOUNDED]]), 20_000, axis=1)
    near, far = np.split(call(draw_above, jax.random.key(0), both, matrix), 2, axis=1)
    mixtures = np.vstack([np.eye(4), [1, 1, 1, 1], [1, -1, 0, 0]])
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(mixtures @ near, mixtures @ kept, strict=True)) > 1e-3
    # The share above a further bound is a ratio of orthants.
    logs = call(log_orthant, both[:, -1:] + np.array([[0, 0.2], [0, 0], [0, 0], [0, 0]]), matrix)
    assert (far > both[:, -1:]).all()
    assert np.mean(far[0] > 9.2) == pytest.approx(np.exp(logs[1] - logs[0]), abs=0.015)
