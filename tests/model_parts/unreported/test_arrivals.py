import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS

import jaxreserve as jr
from benchmarks.reference.numpyro_models import truncated_reports
from jaxreserve.model_parts.intensities.components import STEP_DEGREES, STEP_SCALE
from jaxreserve.model_parts.intensities.settings import StepSettings
from jaxreserve.model_parts.unreported.arrivals import CALENDAR_STEP_SCALE, tabulate_arrivals
from jaxreserve.model_parts.unreported.claims import UnreportedClaims
from jaxreserve.model_parts.unreported.ridge import along_ridge
from jaxreserve.portfolio.covariates import claim_covariates
from samplers import diagnose
from samplers.reversible_jump import step_function

TICKS = 10


def book_of(occurred, delay, now, **settings):
    rows = pd.DataFrame(
        {"claim_id": range(len(occurred)), "occurrence_date": occurred, "report_date": occurred + delay}
    )
    return jr.read(
        rows.assign(close_date=np.nan, paid=0.0)[occurred + delay <= now], time_unit="day", **settings
    ).as_of(now)


@pytest.mark.long
def test_imputing_unreported_claims_gives_numpyros_posterior_of_the_truncated_counts():
    rng = np.random.default_rng(0)
    occurred = np.repeat(np.arange(TICKS), rng.poisson(np.linspace(40, 60, TICKS)))
    delay = rng.geometric(0.45, len(occurred)) - 1
    book = book_of(occurred, delay, TICKS - 1)
    settings = StepSettings(samples=4000, max_steps=0, priors={"all": {"jump_spacing": 1e-6}})
    arrivals = tabulate_arrivals(book, claim_covariates(book), [], settings)
    draws = arrivals.block.sample((0,), False).draws
    new = UnreportedClaims(arrivals, draws).draw(rng, np.arange(16_000), 16_000)
    ours = np.bincount(new.draw, minlength=16_000).reshape(4, -1)
    assert new.occurrence.max() == TICKS - 1 < new.report.min()

    prior, reports = arrivals.components.data.intercept, np.zeros((TICKS, TICKS))
    np.add.at(reports, (occurred[occurred + delay < TICKS], delay[occurred + delay < TICKS]), 1)
    priors = [(prior.mean[s, 0], prior.precision[s, 0] ** -0.5) for s in range(2)]
    last_cell = len(arrivals.components.strata[1].edges) - 1
    with jax.enable_x64():
        mcmc = MCMC(
            NUTS(truncated_reports, dense_mass=True, target_accept_prob=0.9),
            num_warmup=700,
            num_samples=12000,
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0), reports, *priors, last_cell, STEP_DEGREES, (CALENDAR_STEP_SCALE, STEP_SCALE))
        theirs = rng.poisson(np.asarray(mcmc.get_samples(True)["unreported"]))

    levels = np.quantile(theirs, [0.1, 0.5, 0.9])
    ours, theirs = ((x[..., None] <= levels) * 1.0 for x in (ours, theirs))
    error = np.sqrt(sum(x.var((0, 1)) / diagnose(x).ess for x in (ours, theirs)))
    assert np.all(np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) < 4 * error)
    assert error.max() < 0.015


def test_exposure_tells_what_the_reports_cannot_yet():
    """The book triples in its last days, before any of their claims is reported."""
    rng, now = np.random.default_rng(1), 400
    volume = np.where(np.arange(now + 1) > now - 10, 30.0, 10.0)
    occurred = np.repeat(np.arange(now + 1), rng.poisson(volume))
    exposure = pd.DataFrame({"start_date": [-1, now - 10], "end_date": [now - 10, now], "exposure": [391.0, 30.0]})
    book = book_of(occurred, rng.integers(12, 20, len(occurred)), now, exposure=exposure)
    arrivals = tabulate_arrivals(book, claim_covariates(book), [], StepSettings(max_steps=0))
    expected = UnreportedClaims(arrivals, arrivals.block.sample((0,), False).draws).expected_count()
    assert expected == pytest.approx(30 * 10 + 10 * 5.5, rel=0.07)


def test_exposure_must_cover_every_claim():
    exposure = pd.DataFrame({"start_date": [2], "end_date": [9], "exposure": [1.0]})
    book = book_of(np.arange(10), 1, 9, exposure=exposure)
    with pytest.raises(jr.InputError, match=r"no exposure for 3 claims \(0, 1, 2\)"):
        tabulate_arrivals(book, claim_covariates(book), [], StepSettings())


def test_the_ridge_proposal_is_reversible_and_has_the_jacobian_that_it_claims():
    ticks = np.array([1.0, 1, 2, 4, 8, 30])

    def move(levels, step):
        hazard = step_function(6, 5, 0.0, [1, 3, 4])._replace(log_level=jnp.pad(levels, (0, 2)))
        moved, _, log_jacobian = along_ridge(jax.tree.map(jnp.asarray, hazard), ticks, step)
        return moved[:4], log_jacobian

    with jax.enable_x64():
        levels = jnp.array([-1.0, -2.0, -2.5, -3.0])
        moved, claimed = move(levels, -1.3)
        assert np.asarray(move(moved, 1.3)[0]) == pytest.approx(levels)
        assert claimed == pytest.approx(np.linalg.slogdet(jax.jacfwd(lambda x: move(x, -1.3)[0])(levels))[1])
