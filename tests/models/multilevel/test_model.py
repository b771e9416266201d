"""The multilevel model as users meet it, and the facts that its paper states."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxreserve as jr
from jaxreserve.models.multilevel import amounts, file_types, missing, tails
from jaxreserve.models.multilevel.problem import pose
from jaxreserve.synthetic.accident_benefits import BETWEEN, SD, SKEW
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.distributions.copulas import Groups, Nested
from samplers.distributions.student import student

MADE = synthetic_book("accident-benefits", 2500, 1)
COVARIATES = ["gravity", "reform", "pain", "age"]
# The 5% point of the effect of age lies 0.4 posterior deviations above zero, which shorter chains cannot resolve.
SETTINGS = {"ordered": {"pain": []}, "chains": 2, "warmup": 25, "samples": 600, "max_steps": 0, "ibnr": False}


def crowded(rows):
    """Fifteen claimants on one accident, most of them open."""
    files = rows[rows["report_date"].between("2015-03-01", "2015-06-01")]
    files = files[files["claim_id"].isin(files["claim_id"].unique()[:15]) & (files["claimant_id"] == 1)]
    moved = files.assign(
        claimant_id=pd.factorize(files["claim_id"])[0] + 1,
        claim_id="crowd",
        occurrence_date=files["occurrence_date"].min(),
    )
    return pd.concat([rows.drop(files.index), moved])


ROWS = crowded(MADE.transactions(with_future=True))


def book_of(rows):
    return jr.read(rows, covariates=COVARIATES).as_of(MADE.valuation_date)


def posed(rows=ROWS, **settings):
    warnings = []
    return pose(book_of(rows), jr.Multilevel(**settings).settings, warnings), warnings


@pytest.fixture(scope="module")
def fit():
    return jr.Multilevel(**SETTINGS).fit(book_of(ROWS))


@pytest.fixture(scope="module")
def reserve(fit):
    return fit.simulate(200)


@pytest.mark.slow
def test_the_generators_parameters_are_found_by_the_papers_regressions():
    fit = jr.Multilevel(**SETTINGS, cost_by_life=False).fit(book_of(ROWS))
    table = fit.tables["coefficients"].set_index(["part", "outcome", "term"]).sort_index()
    truth = {("log amount", "medical", "sigma"): SD[0], ("log amount", "income", "xi"): SKEW[1]}
    truth |= {("log amount", "medical", "age"): 0.008, ("correlation", "between claimants", "gamma"): BETWEEN}
    truth[("correlation", "caregiver", "medical")] = 0.5
    for name, value in truth.items():
        assert abs(table.loc[name, "estimate"] - value) < 3 * table.loc[name, "sd"]
        assert table.loc[name, "q05"] > 0


@pytest.mark.slow
def test_the_generators_future_is_found(fit, reserve):
    assert not fit.tables["fitted-means"]["far"].any()
    total = reserve.summary().loc["total"]
    assert abs(total["mean"] - MADE.outcome()["rbns"]) < 2.5 * total["sd"] < 0.6 * total["mean"]
    assert np.bincount(fit._files.claim).max() == 15
    assert reserve.claims.set_index("claim_id").loc["crowd", "mean"] > 5 * reserve.claims["mean"].median()
    assert reserve.claims["mean"].sum() == pytest.approx(total["mean"])


@pytest.mark.slow
def test_neither_the_future_nor_the_unit_changes_a_draw(reserve):
    rows = ROWS.assign(amount=ROWS["amount"] * 1024)  # a power of two, so that no rounding differs
    rows.loc[rows["payment_date"] > MADE.valuation_date, ["amount", "coverage"]] = [-5.0, "income"]
    rows.loc[rows["close_date"] > MADE.valuation_date, "close_date"] = pd.NaT
    rows.loc[rows["report_date"] > MADE.valuation_date, "age"] = 500
    changed = jr.Multilevel(**SETTINGS).fit(book_of(rows.sample(frac=1, random_state=0))).simulate(200)
    np.testing.assert_allclose(changed.cube, 1024 * reserve.cube, rtol=1e-9)


@pytest.mark.slow
def test_new_claims_and_portfolios_are_predicted_from_covariates_alone(fit):
    new = pd.DataFrame(
        {"claim_id": [*"abbc"], "gravity": ["minor", "minor", "minor", "catastrophic"], "reform": "after"}
    )
    found = fit.predict(new.assign(pain=[3, 3, None, 9], age=40), draws=2000)
    totals = found.claims[found.claims["coverage"] == "total"].set_index("claim_id")
    assert totals.loc["a", "mean"] < totals.loc["b", "mean"] < totals.loc["c", "mean"]
    assert totals.loc["a", "chance_of_nothing"] > 0.4 > totals.loc["c", "chance_of_nothing"]
    assert found.summary().loc["total", "mean"] == pytest.approx(totals["mean"].sum())
    assert found.draws.drop(columns="total").sum(axis=1).to_numpy() == pytest.approx(found.draws["total"].to_numpy())
    unseen = fit.predict(new.assign(pain=3, age=40, gravity="unheard of"), draws=2)
    assert "has not seen gravity = unheard of" in unseen.warnings[0]
    with pytest.raises(jr.InputError, match="needs the covariate 'pain'"):
        fit.predict(new)


@pytest.mark.slow
def test_counts_of_types_are_laid_out_as_table_4(fit):
    counts = fit.type_counts(["gravity", "reform"], fewest=50)
    first = counts[(counts["gravity"] == "minor") & (counts["reform"] == "before")]
    assert first["type"].tolist()[:4] == ["none", "expenses", "medical", "medical + expenses"]
    assert len(first) == 10
    assert first["predicted"].sum() == pytest.approx(first["observed"].sum(), rel=0.01)
    assert (np.abs(first["predicted"] - first["observed"]) < 4 * np.sqrt(first["predicted"])).all()
    assert (counts["q025"] < counts["predicted"]).all()
    assert (counts["predicted"] < counts["q975"]).all()


@pytest.mark.long
def test_open_claims_by_coverage_add_up_to_the_reserve(fit, reserve):
    found = fit.predict_open(200)
    assert found.summary()["mean"].to_numpy()[:-1] == pytest.approx(reserve.summary("coverage")["mean"].to_numpy())
    assert found.claims["mean"].to_numpy()[4::5] == pytest.approx(reserve.claims["mean"].to_numpy())


@pytest.mark.long
def test_closed_only_and_no_censoring_understate():
    model = jr.Multilevel(**SETTINGS | {"covariates": ["gravity", "reform"], "ordered": {}})
    table = model.compare(book_of(ROWS).as_of("2008-12-31"), draws=400)["mean"]
    naive = max(table["cost", "closed-only"], table["cost", "no-censoring"])
    assert naive < 0.92 * table["cost", "paid-share"]
    assert naive < table["cost", "imputation"]


def test_the_skew_prior_is_as_the_paper_says():
    prior = stats.gamma(amounts.SKEW_PRIOR[0], scale=1 / amounts.SKEW_PRIOR[1])
    assert (prior.cdf(1), prior.cdf(2) - prior.cdf(0.5)) == pytest.approx((0.542, 0.963), abs=5e-4)


def test_claim_5123_has_the_matrix_of_section_3_4():
    sets = np.array([[0, 1, 1, 1, 1], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1], [0] * 5], bool)
    types = file_types.Types(("medical", "income", "caregiver", "expenses"), 3, sets)
    pattern, exact = types.patterns(np.array([[9399.86, 0, 3306.82, 6600.47], [2122.74, 0, 0, 0]]).T > 100)
    assert (pattern // 2 + 1).tolist() == [4, 2]
    assert exact.all()
    g, r13, r14, r34 = 0.364, 0.5, 0.35, 0.3
    within = np.array([[1, 0.4, r13, r14], [0.4, 1, 0.2, 0.1], [r13, 0.2, 1, r34], [r14, 0.1, r34, 1]])
    printed = [[1, g, g * r13, g * r14], [g, 1, r13, r14], [g * r13, r13, 1, r34], [g * r14, r14, r34, 1]]
    z = np.array([-0.4, 0.7, -0.2, 1.1])
    with jax.enable_x64():
        copula = Nested(within, np.float64(g), types.masks, Groups(np.zeros(1, np.int32), np.zeros(1)))
        found = jax.jit(Nested.log_density)(
            copula, np.array([[z[1], 0, z[2], z[3]], [z[0], 0, 0, 0]]).T, pattern, student(10.0)
        )
    assert float(found[0]) == pytest.approx(
        stats.multivariate_t(shape=printed, df=10).logpdf(z) - stats.t.logpdf(z, 10).sum()
    )


def test_pairwise_fits_find_the_degrees_of_freedom_and_table_3s_tail_dependence():
    scores = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=4, seed=0).rvs(4000).T
    table, degrees = tails.pairwise_fits(("a", "b"), np.ones((1, 4000)), scores, np.ones((2, 4000), bool))
    assert degrees in (4, 5)
    assert table["correlation"][0] == pytest.approx(0.5, abs=0.03)
    assert tails.tail_dependence(0.5, 4) == pytest.approx(0.2532, abs=1e-4)


def test_the_priors_of_missing_covariates_match_statsmodels_and_their_generator():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, 6000))
    rank = np.searchsorted([-1, 0.5, 2], [0.8, -0.4] @ x + rng.logistic(size=6000))
    theirs = OrderedModel(rank, x.T, distr="logit").fit(method="newton", disp=False).params
    slopes, cuts = missing.proportional_odds(x, rank, 4)
    assert [*slopes, cuts[0], *np.log(np.diff(cuts))] == pytest.approx(theirs, abs=2e-3)
    mean = 0.3 + 0.5 * x[0]
    y = stats.truncnorm.rvs(-1 - mean, 2 - mean, mean, random_state=rng)
    coefficients, sd = missing.truncated_regression(np.array([x[0] ** 0, x[0]]), y, (-1, 2))
    assert [*coefficients, sd] == pytest.approx([0.3, 0.5, 1.0], abs=0.06)


def test_transitions_are_learned_from_histories_or_else_assumed():
    problem, _ = posed(treatment="imputation", transition_covariates=["gravity"])
    table = problem.tables["transitions"].set_index(["model", "term"])["coefficient"]
    assert table["no further payment", "quarters without payment"] > 0.1
    assert table["no further payment", "gravity=catastrophic"] < 0
    listed = ROWS[ROWS["report_date"] <= MADE.valuation_date].drop_duplicates(["claim_id", "claimant_id"])
    listed = listed.assign(close_date=listed["close_date"].where(listed["close_date"] <= MADE.valuation_date))
    listed = listed.drop(columns=["payment_date", "coverage"]).rename(columns={"amount": "paid"})
    assert any("Each is assumed to pay more" in warning for warning in posed(listed, treatment="imputation")[1])
    assert any("a claim list has no payment dates" in warning for warning in posed(listed)[1])


def test_transitions_count_years_from_the_occurrence():
    earlier = ROWS.assign(
        occurrence_date=ROWS["occurrence_date"] - pd.to_timedelta(ROWS["claim_id"].str[-1].isin([*"012"]) * 500, "D")
    )

    def chances(rows, **settings):
        return posed(rows, treatment="imputation", **settings)[0].tables["transitions"]["coefficient"].to_numpy()

    assert np.abs(chances(earlier) - chances(ROWS)).max() > 0.05
    assert chances(earlier, transition_clock="report") == pytest.approx(chances(ROWS, transition_clock="report"))


@pytest.mark.slow
def test_each_regression_takes_its_own_covariates():
    by_part = {
        "type": ["gravity"],
        "expenses": [],
        "amount": ["age"],
        "amount:medical": ["reform"],
        "life": ["gravity"],
    }
    settings = SETTINGS | {"ordered": {}, "samples": 50}
    table = jr.Multilevel(**settings, covariates_by_part=by_part).fit(book_of(ROWS)).tables["coefficients"]
    table = table.assign(covariate=table["term"].str.split("=").str[0]).query("covariate in @COVARIATES")
    used = table.groupby(["part", "outcome"])["covariate"].agg(set)
    assert used["log amount"].to_dict() == {"medical": {"reform"}} | {
        name: {"age"} for name in ("caregiver", "expenses", "income")
    }
    assert used["type"].tolist() == [{"gravity"}] * 4
    assert used["log closing hazard", ""] == {"gravity"}
    assert "expenses" not in used


def test_types_and_the_threshold_are_settings():
    types = [["medical"], ["medical", "income", "caregiver"]]
    problem, warnings = posed(types=types, threshold=100)
    assert problem.types.names == ["none", "medical", "medical + caregiver + income"]
    assert any("match none of the types" in warning for warning in warnings)
    assert (problem.owed.has_paid == (problem.files.paid * problem.files.money > 100)).all()
    for settings, message in [
        ({"types": types[:1]}, "Add a type for them"),
        ({"types": [["medicl"]]}, "Did you mean 'medical'"),
        ({"interactions": ["age:sex"]}, "'sex' is not a covariate"),
        ({"ordered": {"gravity": ["minor"]}, "covariates": ["age"]}, "not a covariate of the model"),
    ]:
        with pytest.raises(jr.InputError, match=message):
            posed(**settings)
