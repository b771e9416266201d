"""Each model of ultimates on a small loss run with one coverage, recoveries, and covariates that say nothing."""

import numpy as np
import pandas as pd
import pytest

import jaxreserve as jr
from jaxreserve.synthetic.scenarios import synthetic_book

DATE = pd.Timestamp("2020-12-31")


@pytest.mark.long
@pytest.mark.parametrize("model", [jr.Multilevel, jr.Independence, jr.Copula])
def test_a_loss_run_gives_about_the_reserve_of_its_transactions(model):
    rows = synthetic_book("large-late", 2500, 0).transactions(with_future=True)
    rows = rows[(rows["coverage"] == "injury") & (rows["report_date"] <= DATE)].reset_index(drop=True)
    rows.loc[rows["claim_id"].duplicated() & (rows.index % 9 == 0), "amount"] *= -0.5
    evaluations = [
        rows[rows["report_date"] <= day]
        .assign(paid=lambda own, day=day: own["amount"].where(own["payment_date"] <= day), evaluation_date=day)
        .groupby(["claim_id", "occurrence_date", "report_date", "evaluation_date"], as_index=False)
        .agg(paid=("paid", "sum"), close_date=("close_date", lambda own, day=day: own.where(own <= day).max()))
        for day in pd.date_range("2015-06-30", DATE, freq="6ME")
    ]
    book = jr.read(pd.concat(evaluations).assign(same=1.0, unknown=np.nan), covariates=["same", "unknown"])
    reserve = model(ibnr=False).fit(book).simulate(400, layer=(5000, 20_000))
    daily = model(ibnr=False).fit(jr.read(rows).as_of(DATE)).simulate(400).summary().loc["total"]
    assert abs(reserve.summary().loc["total", "mean"] - daily["mean"]) < daily["sd"]
    assert 0 < reserve.ceded.cube.sum() < reserve.cube.sum()
    assert any("Recoveries" in warning for warning in reserve.warnings)
