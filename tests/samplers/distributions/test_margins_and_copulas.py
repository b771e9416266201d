"""Tables, truncated draws, the skew normal and the copulas, against SciPy far into the tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from samplers.distributions import copulas, elementary, matrices, normal, skew_normal
from samplers.distributions.student import student

WITHIN = np.array([[1, 0.45, 0.5, 0.35], [0.45, 1, 0.38, 0.2], [0.5, 0.38, 1, -0.3], [0.35, 0.2, -0.3, 1]])
MASKS = (np.arange(16) >> np.arange(4)[:, None]) % 2 == 1


@given(st.lists(st.floats(1e-300, 1e300), min_size=8, max_size=8))
def test_the_logarithm_is_numpys(values):
    assert np.asarray(elementary.log(np.array(values))) == pytest.approx(np.log(values), rel=5e-16, abs=3e-16)


def test_the_logarithm_at_its_edges():
    np.testing.assert_equal(
        np.asarray(elementary.log(np.array([0, -1, np.inf, np.nan]))), [-np.inf, np.nan, np.inf, np.nan]
    )


def test_normal_tails_and_quantiles():
    x = np.array([-5, -1, 0, 0.3, 5, 20, 24.9, 25.1, 37, 200])
    assert np.asarray(normal.log_tail(x)) == pytest.approx(stats.norm.logsf(x), rel=1e-12, abs=1e-15)
    assert np.asarray(normal.upper_quantile(stats.norm.sf(x[:-1]))) == pytest.approx(x[:-1], abs=2e-8)
    assert np.isfinite(jax.vmap(jax.grad(normal.log_tail))(np.array([-40.0, 0, 30, 1e4]))).all()


@pytest.mark.parametrize("bound", [-30.0, -1.0, 3.0, 24.0, 26.0, 40.0, 1000.0])
def test_truncated_draws_invert_their_tail(bound):
    share = np.array([1e-15, 1e-4, 0.3, 0.99])
    draws = np.asarray(normal.above(share, np.float64(bound)))
    assert stats.norm.logsf(draws) - stats.norm.logsf(bound) == pytest.approx(np.log(share), rel=1e-5)
    for low, high in ((bound, bound + 0.05), (-bound - 0.05, -bound)):
        found = stats.truncnorm.sf(normal.between(share[1:], np.float64(low), np.float64(high)), low, high)
        assert np.sort([found, 1 - found], axis=0)[0] == pytest.approx(np.minimum(share, 1 - share)[1:], rel=1e-2)


@pytest.mark.parametrize("degrees", [2.0, 4.5, 10.0, 200.0])
def test_t_tables_hold_far_into_both_tails(degrees):
    law, tail = student(degrees), np.array([0.499, 0.3, 0.01, 1e-6, 1e-14, 1e-25])
    score = np.asarray(law.score(tail, np.array([[True], [False]])))
    assert stats.t.sf(score[0], degrees) == pytest.approx(tail, rel=1e-5)
    assert (score[1] == -score[0]).all()
    assert np.asarray(law.smaller_tail(score)[0]) == pytest.approx(np.array([tail, tail]), rel=1e-5)
    assert np.asarray(law.log_density(score**2)) == pytest.approx(stats.t.logpdf(score, degrees))


@pytest.mark.parametrize("skew", [0.5, 1.0, 1.7])
def test_the_skew_normal_has_mean_zero_variance_one_and_consistent_tails(skew):
    x = np.linspace(-16, 16, 64_001)
    density = np.exp(jax.jit(skew_normal.log_density)(x, skew))
    assert [integrate.simpson(density * x**power, x=x) for power in range(3)] == pytest.approx([1, 0, 1], abs=1e-8)
    points = x[20_000:44_001:2000]
    above = np.array([integrate.simpson(density[n:], x=x[n:]) for n in range(20_000, 44_001, 2000)])
    assert np.exp(skew_normal.log_survival(points, skew)) == pytest.approx(above, rel=1e-6)
    assert np.asarray(skew_normal.quantile(*skew_normal.smaller_tail(points, skew), skew)) == pytest.approx(
        points, abs=1e-7
    )
    bounds = np.array([-2.0, 0.5, 8.0, 100.0])
    drop = skew_normal.log_survival(skew_normal.above(0.25, bounds, skew), skew) - skew_normal.log_survival(
        bounds, skew
    )
    assert np.asarray(drop) == pytest.approx(np.log(0.25), rel=1e-4)


def nested_book(seed, groups=3000):
    """Groups of up to 15 units, in the order that the copula asks for."""
    rng = np.random.default_rng(seed)
    of_further = np.append(np.zeros(14, np.int32), rng.integers(1, groups // 4, groups // 3).astype(np.int32))
    pattern = rng.integers(16, size=len(of_further) + groups).astype(np.int32)
    scores = rng.standard_t(5, (4, len(pattern))) * MASKS[:, pattern]
    return copulas.Groups(of_further, np.zeros(groups // 3)), pattern, scores, np.append(of_further, np.arange(groups))


def full_matrix(within, between, units):
    return jnp.kron(between + (1 - between) * jnp.eye(units), within)


@pytest.mark.parametrize("between", [0.364, -0.06])
def test_the_nested_t_copula_equals_scipys_on_each_submatrix_at_full_size(between):
    groups, pattern, scores, group = nested_book(0, 20_000)
    copula = copulas.Nested(WITHIN, np.float64(between), MASKS, groups)
    found = np.asarray(jax.jit(copulas.Nested.log_density)(copula, scores, pattern, student(10.0)))
    for number in [*range(12), *range(6660, 6672), *range(19_990, 20_000)]:
        kept = MASKS[:, pattern[group == number]].T.ravel()
        z, matrix = scores[:, group == number].T.ravel()[kept], np.asarray(full_matrix(WITHIN, between, len(kept) // 4))
        joint = stats.multivariate_t(shape=matrix[np.ix_(kept, kept)], df=10).logpdf(z) if kept.any() else 0
        assert found[number] == pytest.approx(joint - stats.t.logpdf(z, 10).sum(), abs=1e-9)


def test_the_copulas_own_derivatives_equal_differences():
    (groups, pattern, scores, _), law, rng = nested_book(1, 60), student(7.0), np.random.default_rng(2)
    weights, bump = rng.random(60), rng.standard_normal((4, 4))
    directions = (bump + bump.T, 1.0, rng.standard_normal(scores.shape) * MASKS[:, pattern])

    @jax.jit
    def along(steps):
        within, between, z = (x + s * d for x, s, d in zip((WITHIN, 0.3, scores), steps, directions, strict=True))
        return weights @ copulas.Nested(within, between, MASKS, groups).log_density(z, pattern, law)

    differences = [(along(1e-6 * axis) - along(-1e-6 * axis)) / 2e-6 for axis in np.eye(3)]
    assert np.asarray(jax.jit(jax.grad(along))(np.zeros(3))) == pytest.approx(np.array(differences), rel=1e-5)


def test_one_unit_given_the_others_has_the_usual_conditional_law():
    groups, pattern, scores, group = nested_book(3, 60)
    copula, unit = copulas.Nested(WITHIN, np.float64(0.4), MASKS, groups), len(groups.of_further) + np.arange(60)
    mean, covariance = jax.jit(lambda c: c.given_others(c.solve(scores, pattern), pattern, unit))(copula)
    for number in (0, 1, 5, 59):
        present = MASKS[:, pattern[group == number]].T.ravel()
        given, matrix = np.flatnonzero(present[:-4]), np.asarray(full_matrix(WITHIN, 0.4, len(present) // 4))
        gain = matrix[-4:, given] @ np.linalg.inv(matrix[np.ix_(given, given)])
        assert np.asarray(mean[:, number]) == pytest.approx(gain @ scores[:, group == number].T.ravel()[given])
        assert np.asarray(covariance[..., number]) == pytest.approx(WITHIN - gain @ matrix[given, -4:])


def test_the_gaussian_copula_and_completed_vectors():
    z, known = np.array([0.3, 0.0, -2.0, 1.0]), np.array([True, False, True, True])
    part = WITHIN[np.ix_(known, known)]
    expected = stats.multivariate_normal(cov=part).logpdf(z[known]) - stats.norm.logpdf(z[known]).sum()
    assert jax.jit(copulas.gaussian_log_density)(z[:, None], WITHIN, MASKS, np.array([13]))[0] == pytest.approx(
        expected
    )
    values = np.repeat(z[:, None], 40_000, axis=1)
    drawn = np.asarray(matrices.complete(jax.random.key(0), values, known[:, None], 0.0, WITHIN[:, :, None]))
    gain = np.linalg.solve(part, WITHIN[1, known])
    assert (drawn[known] == values[known]).all()
    assert stats.kstest(drawn[1], stats.norm(gain @ z[known], np.sqrt(1 - gain @ WITHIN[1, known])).cdf).pvalue > 1e-3


def test_the_correlation_prior_is_the_inverse_wisharts():
    def difference(within, scales):
        jacobian = 4 * np.log(scales).sum() + np.log(scales).sum()  # of (R, a), and then of log a
        theirs = stats.invwishart(7, 3 * WITHIN).logpdf(within * np.outer(scales, scales)) + jacobian
        return theirs - copulas.correlation_log_prior(within, np.log(scales), 7.0, 3 * WITHIN)

    assert difference(np.eye(4), np.ones(4)) == pytest.approx(difference(WITHIN, np.array([0.5, 1, 2, 3])))
