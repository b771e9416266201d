"""Appendix A's examples, and the activation model as users meet it."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxreserve as jr
from jaxreserve.model_parts.ultimates.closing import Closing
from jaxreserve.model_parts.ultimates.files import read_files
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.models.activation import course, regressions, remainder
from jaxreserve.models.activation.periods import by_period
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.distributions.families import Margins
from samplers.programs import call

MADE = synthetic_book("activation-patterns", 12_000, 2)
ROWS, SETTINGS = MADE.transactions(with_future=True), {"covariates": ["gender", "mileage"], "ibnr": False}


def book_of(rows, date=MADE.valuation_date):
    return jr.read(rows, covariates=SETTINGS["covariates"]).as_of(date)


def appendix_periods(date):
    """The claim of A.1, which pays 300 more in its third year; and two others, so that the book has both kinds."""
    rows = [
        ("i", "2020-03-01", None, "2020-03-05", "second", 0),
        ("i", "2020-03-01", None, "2020-09-01", "second", 1000),
        ("i", "2020-03-01", None, "2021-04-01", "first", 500),
        ("i", "2020-03-01", None, "2021-06-01", "second", 200),
        ("i", "2020-03-01", None, "2022-06-01", "second", 300),
        ("j", "2019-01-10", "2019-05-02", "2019-02-01", "first", 70),
        ("j", "2019-01-10", "2019-05-02", "2019-02-02", "second", 5),
        ("k", "2019-01-11", None, None, "first", None),
    ]
    frame = pd.DataFrame(rows, columns=["claim_id", "report_date", "close_date", "payment_date", "coverage", "amount"])
    book = jr.read(frame.assign(occurrence_date=frame["report_date"]), extract_date="2022-12-31")
    return by_period(read_files(book.as_of(date)), "year")


def test_appendix_a1_is_read_as_its_patterns_and_severities():
    periods = appendix_periods("2022-12-31")
    money = periods.files.money
    assert [periods.active(j)[:, 2].tolist() for j in (1, 2)] == [[False, True], [True, True]]
    assert [(periods.paid(j)[:, 2] * money).round().tolist() for j in (1, 2)] == [[0, 1000], [500, 200]]
    assert (periods.paid(2, onwards=True)[:, 2] * money).tolist() == pytest.approx([500, 500])
    assert periods.lasted.tolist() == [1, 4, 3]
    assert periods.active(1)[:, 1].tolist() == [True, False], "a row with no amount makes a coverage active"


def test_appendix_a2_stages_and_a_valuation_in_mid_year():
    reported = appendix_periods("2020-06-30")  # t2: active, and not paid
    assert (reported.lasted[2], reported.active(1)[1, 2], reported.files.paid[:, 2].sum()) == (1, True, 0)
    assert reported.files.book.calendar.show(reported.ends[reported.now - 1]) == "2019-06-30"
    assert len(appendix_periods("2020-02-01").files) == 2  # t1: it is among the unreported
    assert appendix_periods("2021-12-31").lasted[2] == 2  # t3


def test_appendix_a1_patterns_only_grow_with_renormalised_chances():
    masks, size = np.array([[0, 1, 1], [1, 0, 1]], bool), 40_000
    barred = regressions.barred_steps(masks, np.full(3, 3), np.arange(3))
    arguments = (np.log([[0.5], [0.3], [0.2]]), np.ones((1, size)), masks, barred, np.zeros(size, np.int32), None)
    pattern, active = call(course.activate, np.random.default_rng(0).random(size), *arguments)
    assert np.bincount(pattern) / size == pytest.approx([5 / 7, 0, 2 / 7], abs=0.008)
    assert active[1].all()


def test_appendix_a1_remainder_is_truncated_at_what_was_paid_since_j_star():
    size = 20_000
    owed = Owed.of(np.repeat([[500.0], [200.0]], size, axis=1), np.full(size, 365.0))

    def impute(key, owed, predictor, zeros):
        lives = Closing(zeros[0], zeros[:, 0], jax.numpy.zeros(7), np.array([0.0, 1, -9, 9]))
        own = remainder.Remainder(zeros, predictor, zeros[:, :3], np.zeros(2, np.int32), lives)
        return own.impute(key, Margins.of(own.families, own.shapes), Latent.guess(owed), owed, None, 1).ultimates

    drawn, law = (
        call(impute, jax.random.key(0), owed, np.full((2, size), 6.0), np.zeros((2, size))),
        stats.lognorm(1, scale=np.exp(6)),
    )
    for own, bound in zip(drawn, (500, 200), strict=True):  # and not the 1,200 that the appendix prints
        assert stats.kstest(law.sf(own) / law.sf(bound), "uniform").pvalue > 1e-3


def test_remaining_lives_are_drawn_from_the_density_that_is_fitted():
    size, own = 20_000, np.array([0.3, 0.0, -0.5, -0.2, 0.0, 0.2, 0.1, -0.4])
    ultimate, grid = np.repeat([0.0, 5.0], size // 2), np.linspace(-8, 12, size // 2)

    def lives(uniform, grid, own):
        closing = Closing(5.0, own[:1] * 0, own, np.array([0.0, 1, -9, 9]), 150.0)
        drawn = closing.draw(uniform, ultimate, ultimate[None] > 0, np.log(np.full(size, 30.0)))
        return drawn, closing.log_density(grid, ultimate, ultimate[None] > 0)

    found = call(lives, np.random.default_rng(0).random(size), np.tile(grid, 2), own)
    slope = (np.exp(grid) + 150) / (np.exp(grid) + 300)  # of the response in the log life
    for drawn, log_density in zip(*(values.reshape(2, -1) for values in found), strict=True):
        assert np.trapezoid(np.exp(log_density) * slope, grid) == pytest.approx(1, abs=1e-4)
        mass = np.cumsum(np.exp(log_density) * slope * (grid > np.log(30)))
        assert stats.kstest(np.interp(drawn, grid, mass / mass[-1]), "uniform").pvalue > 1e-3


def test_the_descriptive_tables_look_like_the_papers():
    tables = jr.Activation().describe(book_of(ROWS))
    weights = tables["coverages"].set_index("coverage")["share_of_claims"]
    assert weights.tolist() == pytest.approx([0.0942, 0.057, 0.5189, 0.9639], abs=0.015)
    assert tables["patterns"]["share"][:2].tolist() == pytest.approx([0.4295, 0.4272], abs=0.015)
    assert tables["periods"].iloc[0].tolist() == ["year", 2]
    delays = tables["activation-delays"].set_index("coverage")
    assert delays.sum(axis=1).tolist() == pytest.approx([1] * 4)
    assert delays["none"].idxmin() == tables["payment-delays"].set_index("coverage")["none"].idxmin() == "bodily injury"
    assert tables["independence-tests"]["p_value"][0] < 1e-6
    assert tables["open-claims"]["claims"].min() > 100
    assert jr.Activation(period="quarter").describe(book_of(ROWS))["periods"]["stabilisation"][0] > 2
    with pytest.raises(jr.InputError, match=r"Lower activation\.stabilisation"):
        jr.Activation(stabilisation=9).describe(book_of(ROWS))


@pytest.fixture(scope="module")
def reserve():
    return jr.Activation(**SETTINGS).fit(book_of(ROWS)).simulate(400)


def test_each_coverages_future_is_found(reserve):
    reported = ROWS[(ROWS["report_date"] <= MADE.valuation_date) & (ROWS["payment_date"] > MADE.valuation_date)]
    table, actual = reserve.summary("coverage"), reported.groupby(reported["coverage"].astype("str"))["amount"].sum()
    assert ((table["mean"] - actual).abs() < 2.5 * table["sd"]).all()
    assert (table["q95"] < 2 * table["mean"]).all()
    assert reserve.diagnostics["converged"]
    assert (reserve.claims["mean"] > 0).mean() > 0.99, "every kind of open claim is simulated"
    assert (
        reserve.tables["families"]
        .groupby(["coverage", "period"])["chosen"]
        .agg(["sum", "size"])
        .eq([1, 5])
        .all(axis=None)
    )


def test_neither_the_future_nor_the_unit_changes_a_draw(reserve):
    rows = ROWS.assign(amount=ROWS["amount"] * 1024)  # a power of two, so that no rounding differs
    rows.loc[rows["payment_date"] > MADE.valuation_date, ["amount", "coverage"]] = [-5.0, "loss of use"]
    rows.loc[rows["close_date"] > MADE.valuation_date, "close_date"] = pd.NaT
    changed = jr.Activation(**SETTINGS).fit(book_of(rows)).simulate(400)
    np.testing.assert_allclose(changed.cube, 1024 * reserve.cube, rtol=1e-9)


def test_parameter_risk_widens_the_reserve(reserve):
    certain = jr.Activation(**SETTINGS, parameter_risk=False).fit(book_of(ROWS)).simulate(400)
    assert (
        certain.summary("coverage").loc["vehicle damage", "sd"]
        < 0.95 * reserve.summary("coverage").loc["vehicle damage", "sd"]
    )


@pytest.mark.long
def test_bayes_and_independence_give_about_the_same_reserve(reserve):
    total = reserve.summary().loc["total"]
    for model in (jr.Activation(**SETTINGS, method="bayes"), jr.Independence(**SETTINGS)):
        other = model.fit(book_of(ROWS)).simulate(400)
        assert other.diagnostics["converged"]
        assert abs(other.summary().loc["total", "mean"] - total["mean"]) < 0.6 * total["sd"]


@pytest.mark.long
@pytest.mark.parametrize("count", [1, 8])
def test_one_coverage_and_eight_with_some_almost_unseen(count, reserve):
    rows = ROWS.assign(coverage=ROWS["coverage"].astype("str"))
    if count == 8:
        rows.loc[rows["claim_id"].str[-1] < "5", "coverage"] += " too"
        rows = rows[(rows["coverage"] != "bodily injury too") | (rows["claim_id"].str[-2:] == "00")]
    else:
        rows = rows.drop(columns="coverage")
    found = (
        jr.Activation(**SETTINGS, period="half-year", stabilisation=3).fit(book_of(rows, "2020-10-17")).simulate(200)
    )
    later = rows[(rows["report_date"] <= "2020-10-17") & (rows["payment_date"] > "2020-10-17")]["amount"].sum()
    total = found.summary().loc["total"]
    assert len(found.coverages) == count
    assert abs(total["mean"] - later) < 3 * total["sd"] < total["mean"]
    assert any("Fewer than 30 amounts" in warning for warning in found.warnings) == (count == 8)


def test_a_later_recovery_is_set_against_earlier_periods_and_rare_patterns_are_named(reserve):
    rows = pd.DataFrame({"payment_date": ["2019-02-01", "2020-02-01", "2021-02-01"], "amount": [1000, 100, -400]})
    book = jr.read(rows.assign(claim_id=1, occurrence_date="2019-01-01", close_date="2021-12-31"))
    periods = by_period(read_files(book), "year")
    assert [periods.paid(j).item() * periods.files.money for j in (1, 2, 3)] == pytest.approx([700, 0, 0])
    assert any("patterns of coverages" in warning for warning in reserve.warnings)


@pytest.mark.slow
def test_a_part_with_covariates_of_its_own_is_fitted_as_if_there_were_no_others():
    book = book_of(ROWS)
    settings = SETTINGS | {"estimate_inflation": False, "open_claims": "settled-only", "family": "log-normal"}
    by_part = {"pattern": [], "severity": ["gender"], "severity:loss of use": ["gender", "mileage"], "life": []}
    chosen = jr.Activation(**settings, covariates_by_part=by_part).fit(book).tables
    terms = chosen["coefficients"].groupby(["part", "outcome"])["term"].agg(" ".join)
    has_mileage = terms.str.contains("mileage")
    expected = [
        part.startswith(("payment", "closing")) or (part.startswith("severity") and outcome == "loss of use")
        for part, outcome in terms.index
    ]
    assert has_mileage.tolist() == expected
    assert not terms["log life"].str.contains("gender").any()

    # The log-normal's coefficients are those of least squares on the one covariate, before j* and from it.
    periods = by_period(read_files(book), "year")
    gender = periods.files.covariates["gender"]
    found = chosen["coefficients"].set_index(["part", "outcome", "term"])["estimate"]
    for part, paid in (("period 1", periods.paid(1)), ("from period 2", periods.paid(2, onwards=True))):
        amounts = paid[periods.files.coverages.index("vehicle damage")]
        pays = (amounts > 0) & ~periods.files.is_open
        means = pd.Series(np.log(amounts[pays])).groupby(gender[pays].to_numpy()).mean()
        effect = found[f"severity, {part}", "vehicle damage", "gender=female"]
        assert effect == pytest.approx(means["female"] - means["male"], abs=0.003)
    with pytest.raises(jr.InputError, match="there is no part 'pattern'"):
        jr.Independence(**settings, covariates_by_part=by_part).fit(book)
