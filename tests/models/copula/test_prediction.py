"""Open claims' draws against brute force, and the copula model as users meet it."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxreserve as jr
from jaxreserve.model_parts.ultimates import shares
from jaxreserve.model_parts.ultimates.imputation import Latent, Owed
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Parameters
from jaxreserve.models.copula.open_claims import Joint, OpenClaims
from jaxreserve.synthetic.scenarios import synthetic_book
from samplers.programs import call

SIZE, PAID, AGE = 12_000, np.array([1.2, 0.0]), 0.8
PARAMETERS = Parameters(
    np.array([[0.3, 0.2, 0, 0], [-0.2, 0.0, 0, 0], [0.0, -0.3, 0, 0]]),
    np.arctanh([0.6, 0.4]),
    np.array([[1, 0.5], [0.5, 1]]),
)
PAYING = np.array([[1.0, 0.7], [0.2, 0.9]])


def brute_force(rng, count=1_500_000):
    """Gamma, log-normal and Weibull margins, with hurdles on the log time."""
    z = rng.multivariate_normal(np.zeros(3), PARAMETERS.correlation, count).T
    grid, shape = np.linspace(-6, 6, 4001), np.exp(-0.4)
    first = np.interp(z[0], grid, np.log(stats.gamma.isf(special.ndtr(-grid), shape) / shape)) + 0.3
    life = np.exp(-0.3) * np.log(-special.log_ndtr(-z[2]))
    return (
        np.array([first, z[1] - 0.2]),
        rng.random((2, count)) < special.expit(PAYING[:, :1] + PAYING[:, 1:] * life),
        life,
    )


def drawn(table, by_time):
    claims = OpenClaims(
        None, np.ones((2, SIZE), bool), Owed.of(np.repeat(PAID[:, None], SIZE, 1), np.full(SIZE, AGE)), np.ones(SIZE)
    )

    def run(key, form, hurdle, own, paying, claims, table):
        joint = Joint.of(form, hurdle, (own, paying), np.ones((1, SIZE)), claims.triggered)
        return joint.redraw(key, claims, Latent.guess(claims.owed), table, 40)

    form, hurdle = (
        Form(np.array([1, 0, 3]), None, None, None, None),
        Hurdle(np.zeros(2, bool), np.array([0, by_time, -99, 99.0]), None),
    )
    return call(run, jax.random.key(0), form, hurdle, PARAMETERS, PAYING, claims._replace(row=np.zeros(SIZE)), table)


def same_law(ours, theirs):
    def figures(amounts, present, life):
        return [amounts[0].round(9), np.exp(amounts[1]) * present[1], life, amounts[0] - life]

    return min(stats.ks_2samp(a, b).pvalue for a, b in zip(figures(*ours), figures(*theirs), strict=True))


def test_the_printed_rule_matches_rejection():
    rng = np.random.default_rng(0)
    amounts, _, life = brute_force(rng, 200_000)
    kept = (amounts[0] > np.log(PAID[0])) & (life > np.log(AGE))
    present = rng.random((2, kept.sum())) < special.expit(PAYING[:, :1])
    assert same_law(drawn(None, 0.0), (amounts[:, kept], present, life[kept])) > 1e-3


def test_the_paid_share_model_matches_rejection_on_what_is_paid():
    """Claims are given shares, and kept if what they have paid is within 2% of ours."""
    rng = np.random.default_rng(1)
    amounts, present, life = brute_force(rng, 4_000_000)
    kept = present[0] & (life > np.log(AGE)) & (amounts[0] > np.log(PAID[0]) - 0.02)
    amounts, present, life = amounts[:, kept], present[:, kept], life[kept]
    size, kind, _, stage = np.indices((2 * shares.SIZES, shares.CLASSES, shares.LIVES, shares.STAGES))
    widths = np.array([1, *shares._WIDTHS, 1])
    chances = special.softmax(kind / 15 * ((size % 24 - 12) / 4 - (stage - 12) / 2) + 2 * (widths[kind] == 1), axis=1)
    table = shares.Shares(
        np.log(chances / widths[:, None, None]).astype(np.float32).ravel(),
        np.array([[-3.0] * 2, [3.0] * 2]),
        np.array([-2.0, 2]),
    )
    cell = table.cell(np.arange(2)[:, None], 0, amounts) + table.place(np.log(AGE), life)
    uniform, running, kind = rng.random(cell.shape), 0, 0
    for number in range(shares.CLASSES - 1):
        running = running + chances.ravel()[cell + 96 * number]
        kind = kind + (running < uniform)
    share = np.where(
        kind[0] == 0,
        1,
        np.append(1, 1 - np.cumsum([0, *shares._WIDTHS]))[kind[0]] - widths[kind[0]] * rng.random(len(life)),
    )
    kept = (
        (kind[0] != shares.NOTHING)
        & (np.abs(np.log(np.abs(share) / PAID[0]) + amounts[0]) < 0.02)
        & (~present[1] | (kind[1] == shares.NOTHING))
    )
    amounts[0] = np.log(PAID[0] / np.abs(share))
    theirs = (amounts[:, kept], present[:, kept], life[kept])
    assert kept.sum() > 5000
    assert same_law(drawn(table, 1.0), theirs) > 1e-3
    assert same_law(drawn(table._replace(table=0 * table.table), 1.0), theirs) < 1e-6


MADE = synthetic_book("gradual-gamma", 3000, 4)
ROWS, SETTINGS = MADE.transactions(with_future=True), {"covariates": ["x1", "x2"], "ibnr": False}
WHOLE, DATE = jr.read(ROWS, covariates=["x1", "x2"]), "2024-08-17"


def still_to_pay(date):
    return ROWS["amount"][(ROWS["report_date"] <= date) & (ROWS["payment_date"] > date)].sum()


@pytest.fixture(scope="module")
def fit():
    return jr.Copula(**SETTINGS).fit(WHOLE.as_of(DATE))


@pytest.fixture(scope="module")
def reserve(fit):
    return fit.simulate(200)


@pytest.mark.slow
def test_the_generators_families_dependence_and_future_are_found(fit, reserve):
    families, table = fit.tables["families"], fit.tables["coefficients"]
    assert families[families["chosen"]]["family"].tolist()[-1] == "weibull"
    assert "log-normal" not in families[families["chosen"]]["family"].tolist()
    correlations = table[table["part"] == "correlation"]
    assert ((correlations["estimate"] - 0.5).abs() < 3 * correlations["sd"]).all()
    assert correlations.query("term != 'settlement time'")["sd"].max() < 0.03
    total = reserve.summary().loc["total"]
    assert abs(total["mean"] - still_to_pay(DATE)) < 2.5 * total["sd"] < 0.3 * total["mean"]
    assert fit.diagnostics["converged"]
    assert not fit.tables["fitted-means"]["far"].any()


@pytest.mark.slow
def test_without_the_splines_all_claims_show_the_correlations_with_the_time():
    table = jr.Copula(**SETTINGS, cost_by_life=False).fit(WHOLE.as_of(DATE)).tables["coefficients"]
    correlations = table[table["part"] == "correlation"]
    assert ((correlations["estimate"] - 0.5).abs() < 3 * correlations["sd"]).all()
    assert correlations["sd"].max() < 0.03


@pytest.mark.slow
def test_each_margin_takes_its_own_covariates(fit):
    first, second, third = fit._files.coverages
    by_part = {"life": [], f"amount:{first}": ["x1"], f"amount:{second}": ["x2"]}
    chosen = jr.Copula(**SETTINGS, covariates_by_part=by_part).fit(WHOLE.as_of(DATE))
    table = chosen.tables["coefficients"].query("term in ['x1', 'x2']")
    assert table.groupby("outcome")["term"].agg(list).to_dict() == {first: ["x1"], second: ["x2"], third: ["x1", "x2"]}
    best, _ = chosen._outlook.fitted.best
    assert np.abs(best.margins[[0, 1, 3, 3], [2, 1, 1, 2]]).max() < 1e-5
    with pytest.raises(jr.InputError, match="there is no part 'amounts'"):
        jr.Copula(**SETTINGS, covariates_by_part={"amounts": []}).fit(WHOLE.as_of(DATE))


@pytest.mark.slow
def test_neither_the_future_nor_the_unit_changes_a_draw(reserve):
    rows = ROWS.assign(amount=ROWS["amount"] * 1024)  # a power of two, so that no rounding differs
    rows.loc[rows["payment_date"] > DATE, "amount"] = -5.0
    rows.loc[rows["close_date"] > DATE, "close_date"] = pd.NaT
    changed = jr.Copula(**SETTINGS).fit(jr.read(rows, covariates=["x1", "x2"]).as_of(DATE)).simulate(200)
    np.testing.assert_allclose(changed.cube, 1024 * reserve.cube, rtol=1e-9)


@pytest.mark.slow
def test_a_fit_predicts_a_later_view_without_refitting(fit):
    later = fit.at(WHOLE.as_of("2024-09-30"))
    total = later.simulate(200).summary().loc["total"]
    assert abs(total["mean"] - still_to_pay("2024-09-30")) < 2.5 * total["sd"]
    assert later.tables["coefficients"].equals(fit.tables["coefficients"])
    with pytest.raises(jr.InputError, match="from then on"):
        fit.at(WHOLE.as_of("2023-12-31"))


@pytest.mark.slow
def test_transforms_are_uniform_for_closed_claims_and_for_those_that_close_later(fit):
    for table in (fit.pit(), fit.pit(WHOLE.as_of("2025-03-31"), draws=400)):
        assert table["margin"].nunique() == 4
        assert table.groupby("margin")["pit"].agg(lambda own: stats.kstest(own, "uniform").pvalue).min() > 1e-3
    assert len(fit.plot_pit().axes) == 8
    found = fit.predict_open(400)
    joint = found.claim_draws(found.claims["claim_id"].iloc[-1])
    assert joint["total"].corr(joint["days to settlement"], method="spearman") > 0.2


@pytest.mark.long
def test_the_printed_rule_overstates_and_the_other_fits_agree(reserve):
    total = reserve.summary().loc["total"]

    def mean(**settings):
        found = jr.Copula(**SETTINGS, **settings).fit(WHOLE.as_of(DATE)).simulate(200)
        assert found.diagnostics["converged"]
        return found.summary().loc["total", "mean"]

    assert mean(open_claims="truncation") > 1.4 * total["mean"]
    assert abs(mean(method="bayes") - total["mean"]) < 0.7 * total["sd"]
    assert abs(mean(family="gb2", gb2_covariates="shape", method="full") - total["mean"]) < 3 * total["sd"]


@pytest.mark.long
def test_six_coverages_with_nil_amounts_and_one_almost_unseen():
    made = synthetic_book("auto-coverages", 6000, 0)
    rows = made.transactions()
    copy = rows[rows["claim_id"].str[-1] < "3"]
    rows = pd.concat(
        [
            rows,
            copy.assign(
                coverage=copy["coverage"].astype("str") + " too",
                amount=copy["amount"] * np.random.default_rng(0).lognormal(size=len(copy)),
            ),
        ]
    )
    rows = rows[(rows["coverage"] != "injury too") | (rows["claim_id"].str[-2] == "0")]
    fit = jr.Copula().fit(jr.read(rows))
    reserve, table = fit.simulate(200), fit.tables["coefficients"].set_index(["part", "outcome", "term"]).sort_index()
    assert len(reserve.coverages) == 6
    assert any("closed claims show injury too" in warning for warning in reserve.warnings)
    assert table.loc[("log odds of paying", "damage", "(intercept)"), "estimate"] == pytest.approx(1.7, abs=0.2)
    damage = reserve.summary("coverage").loc["damage"]
    assert abs(damage["mean"] - made.outcome_by_coverage()["damage"]) < 3 * damage["sd"]
    assert reserve.summary().loc["ibnr", "mean"] > 0
