"""The sizes of payments, on books in which what each open claim will pay is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxreserve as jr
from jaxreserve.models.antonio_plat.families import FAMILIES, fit_families
from jaxreserve.models.antonio_plat.quantiles import SCORES, limited_means

CLAIMS = 4000
STEADY = {"estimate_inflation": False, "estimate_pace": False}
# Each family with a mean of 1 and a spread of 0.4.
LAWS = {
    "log-normal": stats.lognorm(0.4, scale=np.exp(-0.08)),
    "gamma": stats.gamma(6.25, scale=0.16),
    "weibull": stats.weibull_min(2.5, scale=1 / stats.weibull_min.mean(2.5)),
    "pareto": stats.lomax(2.5, scale=1.5),
}


def paid_at_closing(rng, amount_of, days=300, life=60, claims=CLAIMS):
    """Claims that pay once, as they close. ``amount_of`` takes their lives and their closings, in days."""
    report = rng.uniform(1, days, claims)
    close = report + rng.exponential(life, claims)
    dates = {"occurrence_date": report, "report_date": report, "close_date": close, "payment_date": close}
    return pd.DataFrame({"claim_id": range(claims), "amount": amount_of(close - report, close)} | dates)


def at(rows, day=300):
    return jr.read(rows, time_unit="day").as_of(day)


def misfits(fit):
    return [warning for warning in fit.warnings if "fitted mean" in warning]


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_is_scipys_and_is_chosen_for_its_own_amounts(name):
    law, family = LAWS[name], FAMILIES[name]
    scores = np.linspace(-4, 6, 11)
    ratios = np.exp(family.log_quantile(scores, 0.4))
    assert ratios == pytest.approx(law.isf(stats.norm.sf(scores)), rel=1e-6)
    assert family.log_density(np.log(ratios), 0.4) == pytest.approx(law.logpdf(ratios) + np.log(ratios))
    assert family.chance_below(0.7, 0.4) == pytest.approx(law.cdf(0.7))
    limited = limited_means(family.log_quantile(SCORES, 0.4), np.array([1.0, np.inf]))
    assert limited == pytest.approx([law.expect(lambda ratio: min(ratio, 1.0)), 1.0], rel=1e-3)

    candidates = fit_families(70 * law.rvs(5000, random_state=0), list(FAMILIES))
    chosen = max(candidates, key=lambda candidate: candidate.log_likelihood)
    assert chosen.family == name
    assert chosen.spread == pytest.approx(0.4, rel=0.1)


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    tiny = rng.random(CLAIMS) < 0.3
    return at(paid_at_closing(rng, lambda *_: np.where(tiny, 100.0, rng.lognormal(9, 0.7, CLAIMS))))


@pytest.mark.parametrize("family", ["auto", "log-normal"])
def test_tiny_payments_do_not_raise_the_size_of_large_ones(mixed, family):
    fit = jr.AntonioPlat(family=family, **STEADY).fit(mixed)
    expected = 30 + 0.7 * np.exp(9 + 0.7**2 / 2)
    assert fit.simulate(200).claims["mean"].mean() == pytest.approx(expected, rel=0.05)
    assert not misfits(fit)
    assert set(fit.tables["families"]["family"]) == (set(FAMILIES) if family == "auto" else {family})


def test_the_printed_form_keeps_its_log_normal_and_says_how_far_out_that_is(mixed):
    fit = jr.AntonioPlat(form="printed").fit(mixed)
    paid = mixed.paid[~mixed.is_open]
    mean = np.exp(np.log(paid).mean() + np.log(paid).var() / 2)
    assert fit.simulate(200).claims["mean"].mean() == pytest.approx(mean, rel=0.1)
    (warning,) = misfits(fit)
    assert f"for payments it is {mean / paid.mean():.2f} times" in warning
    with pytest.raises(jr.InputError, match="printed form is log-normal"):
        jr.AntonioPlat(form="printed", family="gamma")


@pytest.mark.parametrize("every", [3, 300])
def test_payments_after_closing_have_their_own_size_however_few_they_are(every):
    rng = np.random.default_rng(1)
    rows = paid_at_closing(rng, lambda *_: rng.gamma(4, 2500, CLAIMS))
    fees = rows.iloc[::every].assign(amount=50.0)
    fees["payment_date"] += 1 + rng.exponential(30, len(fees))
    fit = jr.AntonioPlat(**STEADY).fit(at(pd.concat([rows, fees])))
    reserve = fit.simulate(200)
    fees_to_come = fees["amount"][fees["payment_date"] > 300].sum()
    assert fees_to_come / 4 < reserve.draws()["reopened"].mean() < 4 * fees_to_come
    assert reserve.claims["mean"].mean() == pytest.approx(10_000, rel=0.04)


def test_a_mean_that_limits_have_cut_is_not_cut_again():
    rng = np.random.default_rng(2)
    book = at(paid_at_closing(rng, lambda *_: np.minimum(rng.exponential(1000, CLAIMS), 1500)))
    reserve = jr.AntonioPlat(limit=1500, **STEADY).fit(book).simulate(200)
    assert reserve.claims["mean"].mean() == pytest.approx(book.paid[~book.is_open].mean(), rel=0.01)


def test_payments_go_on_growing_with_age_through_the_periods_that_are_pooled():
    rng = np.random.default_rng(3)
    rows = paid_at_closing(rng, lambda life, _: (1 + life / 365) ** 2 * rng.gamma(50, 2, 1500), 3650, 500, 1500)
    book = at(rows, 3650)
    fit = jr.AntonioPlat(**STEADY).fit(book)
    age = pd.Series((book.valuation - book.tables.claims["report"].to_numpy()) / 365, book.tables.claims["claim_id"])
    claims = fit.simulate(400).claims.set_index("claim_id")
    old = claims[age[claims.index].between(4, 6).to_numpy()]
    life = 500 / 365
    expected = 100 * ((1 + age[old.index] + life) ** 2 + life**2)
    assert old["mean"].sum() == pytest.approx(expected.sum(), rel=0.12)


def test_inflation_is_estimated_and_stored(tmp_path):
    rng = np.random.default_rng(4)
    rows = paid_at_closing(rng, lambda _, close: 1.08 ** (close / 365) * rng.gamma(10, 100, CLAIMS), 2555, 300)
    book = at(rows, 2555)
    fit = jr.AntonioPlat().fit(book)
    reserve = fit.simulate(200)
    expected = 1000 * 1.08**7 / (1 - np.log(1.08) * 300 / 365)
    assert reserve.claims["mean"].mean() == pytest.approx(expected, rel=0.04)
    fit.save(tmp_path / "fit.zip")
    assert jr.load(tmp_path / "fit.zip").simulate(200).draws().equals(reserve.draws())
