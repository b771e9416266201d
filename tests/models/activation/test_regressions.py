"""Each kind of regression against statsmodels, SciPy and NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from numpyro.infer import MCMC, NUTS
from scipy import optimize, special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit

from jaxreserve.fitting.bookkeeping import Fitting
from jaxreserve.model_parts.regression import estimates as regression
from jaxreserve.model_parts.regression import severity
from jaxreserve.models.activation import regressions
from jaxreserve.models.activation.description import independence_tests
from jaxreserve.models.activation.settings import SEVERITIES, ActivationSettings
from jaxreserve.seeds import Seeds
from samplers import diagnose
from samplers.distributions.families import FAMILIES, natural

RNG, SIZE, FLAT = np.random.default_rng(0), 3000, 1e4
X = np.array([np.ones(SIZE), RNG.random(SIZE) < 0.4, RNG.standard_normal(SIZE).round(1)])
DISTINCT, ROW = np.unique(X, axis=1, return_inverse=True)
MASKS = np.array([[0, 1, 1], [1, 0, 1]], bool)  # Appendix A's three patterns
LOGITS = np.array([[0, 0, 0], [0.3, -0.5, 0.4], [-1.0, 0.8, 0.2]]) @ X
FIRST = np.argmax(LOGITS + RNG.gumbel(size=LOGITS.shape), axis=0)
SECOND = np.argmax(
    LOGITS + RNG.gumbel(size=LOGITS.shape) - 99 * ((np.arange(3)[:, None] != FIRST) & (np.arange(3)[:, None] < 2)),
    axis=0,
)
AMOUNTS = np.exp([0.5, 0.4, -0.3] @ X) * stats.betaprime(1.5, 2.5).rvs(SIZE, random_state=RNG) ** 0.8
NEW = np.full(SIZE, 3)


def log_likelihood(found, data):
    return found.log_density - data.prior.log_density(found.mode)


def patterns(before, after, sd=FLAT, rows=SIZE):
    return regressions.fit_patterns(
        DISTINCT, ROW[:rows], before[:rows], after[:rows], regressions.barred_steps(MASKS, before, after), sd
    )


def test_first_patterns_match_mnlogit():
    (found, data), theirs = patterns(NEW, FIRST), sm.MNLogit(FIRST, X.T).fit(disp=False)
    assert found.mode == pytest.approx(theirs.params.T.ravel(), abs=1e-3)
    assert found.sd == pytest.approx(theirs.bse.T.ravel(), rel=1e-3)
    assert log_likelihood(found, data) == pytest.approx(theirs.llf, abs=1e-3)


def test_later_patterns_are_renormalised_over_those_still_possible():
    (found, data), free = patterns(FIRST, SECOND), np.flatnonzero(FIRST < 2)
    claim, option = np.repeat(free, 2), np.column_stack([FIRST[free], 2 + 0 * free]).ravel()
    columns = np.vstack([X[:, claim] * (option == own) for own in (1, 2)]).T
    theirs = ConditionalLogit(1 * (option == SECOND[claim]), columns, groups=claim)
    assert np.abs(theirs.score(found.mode) * found.sd).max() < 0.05
    assert log_likelihood(found, data) == pytest.approx(theirs.loglike(found.mode), abs=1e-3)


def test_patterns_beyond_those_with_effects_have_the_right_curvature(monkeypatch):
    monkeypatch.setattr(regressions, "MOST_WITH_EFFECTS", 1)
    found, data = patterns(NEW, FIRST)

    def plain(position):
        logits = jnp.stack([0 * X[0], position[:3] @ X, position[3] * X[0]])
        return jax.nn.log_softmax(logits, axis=0)[FIRST, np.arange(SIZE)].sum()

    with jax.enable_x64():
        assert log_likelihood(found, data) == pytest.approx(float(plain(found.mode)))
        assert found.factor @ found.factor.T == pytest.approx(
            np.linalg.inv(-jax.jit(jax.hessian(plain))(found.mode)), rel=1e-2, abs=1e-6
        )


def test_a_separated_pattern_stays_finite_under_the_default_prior():
    found, _ = patterns(NEW, np.where(X[1] == 1, np.minimum(FIRST, 1), FIRST), sd=1.0)
    assert found.converged
    assert -8 < found.mode[4] < -3


def test_payments_match_logit():
    extra = (FIRST == 1)[None]
    found, data = regressions.fit_bernoulli(DISTINCT, ROW, extra, SECOND == 2, FLAT)
    theirs = sm.Logit(SECOND == 2, np.vstack([X, extra]).T).fit(disp=False)
    assert found.mode == pytest.approx(theirs.params, abs=1e-3)
    assert found.sd == pytest.approx(theirs.bse, rel=1e-3)
    assert log_likelihood(found, data) == pytest.approx(theirs.llf, abs=1e-3)


@pytest.fixture(scope="module")
def candidates():
    prior = severity.severity_prior(3, SIZE, FLAT, 0.0)
    return regressions.compare_families(X, np.log(AMOUNTS / 100), SEVERITIES, prior, np.log(100))[0]


@pytest.mark.parametrize("number", range(5), ids=SEVERITIES)
def test_each_severity_is_at_the_maximum_of_scipys_likelihood(candidates, number):
    own = candidates[number]
    shapes, shift = natural(own.family, own.position[3:])
    laws = {
        "log-normal": lambda y, sigma: stats.lognorm.logpdf(y, sigma),
        "gamma": lambda y, shape: stats.gamma.logpdf(y, shape, scale=1 / shape),
        "pareto": stats.lomax.logpdf,
        "weibull": stats.weibull_min.logpdf,
        "gb2": lambda y, a, p, q: stats.betaprime.logpdf(y**a, p, q) + np.log(a * y ** (a - 1)),
    }

    def loss(theta):
        return np.sum(theta[:3] @ X - laws[own.family](AMOUNTS * np.exp(-theta[:3] @ X), *np.exp(theta[3:])))

    ours = np.append(own.position[:3] + np.array([shift + np.log(100), 0, 0]), np.log(list(shapes.values())))
    theirs = optimize.minimize(loss, np.zeros(len(ours)))
    assert own.log_likelihood == pytest.approx(-loss(ours), abs=1e-6)
    assert own.log_likelihood == pytest.approx(-theirs.fun, abs=2e-3)
    assert ours == pytest.approx(theirs.x, abs=0.01)
    if own.family == "gamma":
        assert ours[:3] == pytest.approx(
            sm.GLM(AMOUNTS, X.T, sm.families.Gamma(sm.families.links.Log())).fit().params, abs=1e-3
        )


def test_the_choice_of_family_avoids_a_tail_without_a_mean(candidates):
    best, table = severity.choose_family(candidates, 3, SIZE, "aic", "it", [])
    assert best.family == "gb2"
    assert (table["bic"] - table["aic"]).tolist() == pytest.approx(np.array([4, 4, 4, 4, 6]) * (np.log(SIZE) - 2))
    wild, warnings = best._replace(position=best.position + np.array([0, 0, 0, 2, 0, 0])), []
    assert severity.choose_family([candidates[1], wild], 3, SIZE, "aic", "it", warnings)[0].family == "gamma"
    assert not warnings
    severity.choose_family([wild], 3, SIZE, "aic", "it", warnings)
    assert "mean is infinite" in warnings[0]


def test_the_tests_of_independence_match_log_linear_models():
    active = RNG.random((3, 5000)) < special.expit(RNG.standard_normal(5000))
    found = independence_tests(("a", "b", "c"), active).set_index("test")
    cells, counts = np.unique(active, axis=1, return_counts=True)
    terms = [np.ones(8), *cells, cells[0] & cells[1], cells[0] & cells[2], cells[1] & cells[2]]
    first, second = (sm.GLM(counts, np.array(terms[:n], float).T, sm.families.Poisson()).fit().deviance for n in (4, 7))
    assert found["statistic"].tolist()[-2:] == pytest.approx([first - second, second], abs=1e-4)
    assert found["degrees_of_freedom"].tolist() == [1, 1, 1, 3, 1]
    assert found["statistic"].iloc[0] == pytest.approx(5000 * np.corrcoef(active[:2])[0, 1] ** 2)


@pytest.mark.long
def test_the_posteriors_match_numpyro():
    rows, x = 150, X[:, :150]
    prior, ones = severity.severity_prior(3, rows, 1.0, 0.0), np.ones(rows)
    _, rough, chunks = regressions.compare_families(x, np.log(AMOUNTS[:rows]), ["gb2"], prior, 0.0)
    blocks = {
        "pattern": (regressions.pattern_log_posterior, *patterns(FIRST, SECOND, 1.0, rows)),
        "payment": (
            regressions.bernoulli_log_posterior,
            *regressions.fit_bernoulli(DISTINCT, ROW[:rows], X[:0, :rows] > 0, FIRST[:rows] == 2, 1.0),
        ),
    }
    amounts = regressions.Severity(chunks, np.int32(FAMILIES.index("gb2")), prior)
    mode = regressions.find_mode(
        regressions.severity_log_posterior, rough["gb2"].mode, amounts, scale=rough["gb2"].factor
    )
    blocks["severity"] = (regressions.severity_log_posterior, mode, amounts)

    def model():
        own = {name: numpyro.sample(name, dist.Normal(*data.prior)) for name, (_, _, data) in blocks.items()}
        logits = jnp.vstack([0 * ones, own["pattern"].reshape(2, 3) @ x]).T
        possible = (np.arange(3) == FIRST[:rows, None]) | (np.arange(3) == 2)
        numpyro.sample("second", dist.Categorical(logits=jnp.where(possible, logits, -99.0)), obs=SECOND[:rows])
        numpyro.sample("paid", dist.Bernoulli(logits=own["payment"] @ x), obs=FIRST[:rows] == 2)
        sigma, p, q = jnp.exp(own["severity"][3:])
        a = jnp.sqrt(p**-2 + 1 / (p + 0.5) + q**-2 + 1 / (q + 0.5)) / sigma
        centre = jnp.log((p + 0.5) / (q + 0.5)) - 1 / p + 1 / q
        share = jax.nn.sigmoid(a * (np.log(AMOUNTS[:rows]) - own["severity"][:3] @ x) + centre)
        numpyro.factor("amounts", jnp.sum(dist.Beta(p, q).log_prob(share) + jnp.log(a * share * (1 - share))))

    with jax.enable_x64():
        mcmc = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=8000, progress_bar=False)
        mcmc.run(jax.random.key(0))
    fitting = Fitting("activation", None, ActivationSettings(samples=4000), Seeds(0), False)
    for number, (name, block) in enumerate(blocks.items()):
        ours = regression.estimate(fitting, True, name, number, *block).draws
        ours, theirs = ours.reshape(4, -1, ours.shape[1]), np.asarray(mcmc.get_samples(True)[name])
        sd = theirs.std(axis=(0, 1))
        error = sd * np.sqrt(1 / diagnose(ours).ess + 1 / diagnose(theirs).ess)
        assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error).all(), name
        assert ours.std(axis=(0, 1)) == pytest.approx(sd, rel=0.1), name
    assert not fitting.warnings
