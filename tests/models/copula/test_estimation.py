"""The stages against SciPy, the errors against replications, and the posterior against NumPyro."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import special, stats

import jaxreserve as jr
from benchmarks.copula_study import TRUTH, as_sample
from benchmarks.reference import copula as reference
from jaxreserve.model_parts.regression.design import columns
from jaxreserve.models.copula import likelihood
from jaxreserve.models.copula.estimation import repaired
from jaxreserve.models.copula.stages import three_stages
from samplers import diagnose
from samplers.programs import call

PRINTED = {"open_claims": "truncation", "family": "gamma", "time_family": "weibull", "coefficient_sd": 100}


def as_book(book, names="abc"):
    """A claim list in days, whose lives are the book's once the model has allowed for whole days."""
    life = np.maximum(book.value[:, -1], 1.0)
    start = 2000 - np.where(book.is_open, life - 1, life + 100)
    table = {
        "claim_id": np.arange(len(life)),
        "occurrence_date": start,
        "close_date": np.where(book.is_open, np.nan, start + life - 0.5),
    }
    frame = pd.DataFrame(table | dict(zip(["x1", "x2", *names], [*book.x.T[1:], *book.value.T[:-1]], strict=True)))
    return jr.read(
        frame, time_unit="day", extract_date=2000, covariates=["x1", "x2"], paid={name: name for name in names}
    )


def simulated(seed, claims=1000, truth=TRUTH):
    book = reference.simulate(np.random.default_rng(seed), claims, -0.5, 0.5, truth)[0]
    return book._replace(value=np.column_stack([book.value[:, :-1], np.maximum(book.value[:, -1], 1.0)]))


@pytest.mark.slow
def test_the_three_stages_match_scipy():
    book = simulated(0)
    (found, steepest), (margins, with_time, partial) = call(three_stages, as_sample(book)), reference.three_stages(book)
    assert steepest <= 0.01
    assert found.margins[:, :4] == pytest.approx(margins, abs=1e-3)
    assert np.tanh(found.with_time) == pytest.approx(with_time, abs=1e-3)
    assert found.partial == pytest.approx(partial, abs=1e-3)


def test_the_full_likelihood_is_scipys_with_absent_coverages_and_covariates_in_a_shape():
    rng, size = np.random.default_rng(1), 20_000
    x, y, present = (
        np.array([np.ones(size), rng.random(size)]),
        rng.normal(0, 1, (3, size)),
        rng.random((3, size)) < 0.7,
    )
    present[-1], is_open = True, np.arange(size) < 20
    margins = np.array([[0.2, 0.5, 0.1, 0.4, 0.9], [-0.1, 0.3, 0.2, 0, 0], [0.3, -0.2, -0.4, 0, 0]])
    matrix, rows = (
        np.array([[1, 0.3, 0.6], [0.3, 1, -0.2], [0.6, -0.2, 1]]),
        likelihood.Rows(np.arange(size), y, present, 1.0 * ~is_open),
    )
    form = likelihood.Form(np.array([5, 0, 4]), np.array([True, False, False]), None, None, None)
    sample = likelihood.Sample(
        form, x, rows, jax.tree.map(lambda own: own[..., :20], rows._replace(weight=np.ones(size)))
    )
    exact, censored = call(
        lambda own, at, matrix: own.terms(*own.form.tabulate(at, own.x), matrix), sample, margins, matrix
    )

    p, q = np.exp(margins[0, 3:])
    base = np.sqrt(p**-2 + 1 / (p + 0.5) + q**-2 + 1 / (q + 0.5)) / np.exp(0.1)
    a = base * np.exp(0.5 * x[1])
    share = special.expit(a * (y[0] - 0.2 + (np.log((p + 0.5) / (q + 0.5)) - 1 / p + 1 / q) / base))
    laws = [stats.norm(margins[1, :2] @ x, np.exp(0.2)), stats.logistic(margins[2, :2] @ x, np.exp(-0.4))]
    z = stats.norm.ppf([stats.beta.cdf(share, p, q), *(law.cdf(own) for law, own in zip(laws, y[1:], strict=True))])
    f = np.array(
        [stats.beta.logpdf(share, p, q) + np.log(a * share * (1 - share)), laws[0].logpdf(y[1]), laws[1].logpdf(y[2])]
    )
    for row in [*range(30), *range(size - 10, size)]:
        own, joint = (
            z[present[:, row], row],
            stats.multivariate_normal(cov=matrix[np.ix_(*[present[:, row]] * 2)], seed=0),
        )
        if is_open[row]:
            assert np.exp(censored[row]) == pytest.approx(joint.cdf(-own), rel=2e-3, abs=2e-5)
        else:
            assert exact[row] == pytest.approx(
                joint.logpdf(own) - stats.norm.logpdf(own).sum() + f[present[:, row], row].sum(), abs=1e-4
            )


def test_pairwise_correlations_that_form_no_matrix_are_repaired():
    good, bad = 0.5 + 0.5 * np.eye(3), np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    kept, mended = repaired(np.array([good, bad]))
    assert (kept == good).all()
    assert np.linalg.eigvalsh(mended).min() > 0
    assert np.diag(mended) == pytest.approx(1)
    assert (np.sign(mended) == np.sign(bad)).all()


@pytest.mark.long
def test_standard_errors_match_the_spread_over_replications():
    tables = [jr.Copula(**PRINTED).fit(as_book(simulated(seed))).tables["coefficients"] for seed in range(80)]
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "sd"))
    slopes = (tables[0]["term"] != "(intercept)").to_numpy()  # an intercept is at each book's own mean covariates
    ratio = errors.mean(axis=0)[slopes] / estimates.std(axis=0, ddof=1)[slopes]
    assert np.abs(np.log(ratio)).max() < 3.5 / np.sqrt(2 * 79)
    assert np.mean(ratio) == pytest.approx(1, abs=0.08)


@pytest.mark.long
def test_refinements_climb_the_full_likelihood_and_the_switches_hold():
    book, values = simulated(0), {}
    variants = {
        "pairwise": {},
        "last": {"last_stage": "full"},
        "iterated": {"iterations": 2},
        "full": {"method": "full"},
    }
    for name, settings in variants.items():
        fit = jr.Copula(**PRINTED, **settings).fit(as_book(book))
        own = fit._outlook
        sample = likelihood.Sample(own.fitted.form, own.claims.x, own.claims.closed, own.claims.open.bounds)
        values[name] = call(likelihood.log_posterior, likelihood.flatten(own.fitted.best[0]), sample)
    assert values["pairwise"] <= values["last"] < values["iterated"] < values["full"] < values["pairwise"] + 8
    for switch in ("time_dependence", "coverage_dependence"):
        draws = jr.Copula(**PRINTED, **{switch: False}).fit(as_book(book))._outlook.fitted.draws[0]
        assert (not draws.with_time.any(), (draws.partial == np.eye(3)).all()) == (switch[0] == "t", switch[0] == "c")


@pytest.mark.long
def test_the_posterior_matches_numpyro_on_a_small_censored_book():
    made = simulated(3, 120, np.array([[5, 0.5, 0.3, 0.8], [4, 1, 0.2, 0.6], [5.5, 0.25, 0.05, 1.5]]))
    settings = PRINTED | {
        "family": {"a": "log-normal", "b": "gamma"},
        "coefficient_sd": 1,
        "method": "bayes",
        "samples": 2000,
    }
    fit = jr.Copula(**settings).fit(as_book(made, "ab"))
    files, fitted = fit._files, fit._outlook.fitted
    x = columns(fit._design.slots, fit._design.values(files.covariates, [])).T
    book, (draws, _) = reference.Book(x, np.column_stack([files.paid.T, files.life]), files.is_open), fitted.draws
    assert book.is_open.sum() > 20
    with jax.enable_x64():
        start = init_to_value(
            values={
                "margins": fitted.best[0].margins[:, :4],
                "z": np.zeros(3),
                "more": np.full((book.is_open.sum(), 3), 0.1),
            }
        )
        kernel = NUTS(
            lambda: reference.numpyro_model(book, fitted.form.prior.centre[:, :4], fitted.form.prior.sd[:, :4], 1.0),
            init_strategy=start,
        )
        mcmc = MCMC(kernel, num_warmup=400, num_samples=3000, progress_bar=False)
        mcmc.run(jax.random.key(0))
    theirs = np.hstack([np.reshape(mcmc.get_samples()["margins"], (-1, 12)), mcmc.get_samples()["z"]])[None]
    ours = np.column_stack(
        [draws.margins[:, :, :4].reshape(-1, 12), draws.with_time, np.arctanh(draws.partial[:, 0, 1])]
    ).reshape(4, -1, 15)
    sd = theirs.std(axis=(0, 1))
    error = sd * np.sqrt(1 / diagnose(ours).ess + 1 / diagnose(theirs).ess)
    assert fit.diagnostics["converged"]
    assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error).all()
    assert ours.std(axis=(0, 1)) == pytest.approx(sd, rel=0.1)


@pytest.mark.long
def test_the_posterior_with_splines_and_vague_closings_matches_numpyro():
    rng = np.random.default_rng(0)
    start = rng.integers(0, 12, 400)
    life = rng.lognormal(1.0, 0.8, 400)
    paid = np.exp(np.log(life) + np.maximum(np.log(life) - 1.5, 0) + rng.normal(size=400))
    table = {"claim_id": np.arange(400), "occurrence_date": start, "close_date": start + np.ceil(life), "paid": paid}
    book = jr.read(pd.DataFrame(table), time_unit="month", extract_date=200)
    settings = {"family": "log-normal", "time_family": "log-normal", "covariates": [], "ibnr": False}
    fit = jr.Copula(**settings, method="bayes", samples=2000).fit(book)
    form = fit._outlook.fitted.form
    bounds = fit._outlook.claims.closing_bounds[:, :400]
    assert np.mean(bounds[1] > bounds[0]) > 0.9

    of_amount = [0, *range(2, 11)]
    of_time = [0, 10]
    priors = [(values[0, of_amount], values[1, of_time]) for values in form.prior]
    with jax.enable_x64():
        kernel = NUTS(
            lambda: reference.by_life_model(
                np.log(fit._files.paid[0]), bounds + np.array([[0], [1e-9]]), form.spline.knots, *priors
            )
        )
        mcmc = MCMC(kernel, num_warmup=400, num_samples=3000, progress_bar=False)
        mcmc.run(jax.random.key(0))
    theirs = np.column_stack([mcmc.get_samples()[name] for name in ("amount", "time", "z")])[None]
    draws, _ = fit._outlook.fitted.draws
    ours = np.hstack([draws.margins[:, 0, of_amount], draws.margins[:, 1, of_time], draws.with_time]).reshape(4, -1, 13)
    sd = theirs.std(axis=(0, 1))
    error = sd * np.sqrt(1 / diagnose(ours).ess + 1 / diagnose(theirs).ess)
    assert fit.diagnostics["converged"]
    assert (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error).all()
    assert ours.std(axis=(0, 1)) == pytest.approx(sd, rel=0.1)
