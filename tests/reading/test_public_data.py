from pathlib import Path

import pandas as pd
import pytest

import jaxreserve as jr

CONFIGS = Path(__file__).parents[2] / "configs"
KNOWN = {
    "anu-travel": [("2022-08-03", 2107, 23, 3_150_575)],
    "lossrx": [
        ("2015-12-31", 3113, 361, 20_065_106),
        ("2016-12-31", 3943, 377, 26_670_273),
        ("2017-12-31", 4645, 323, 33_110_399),
    ],
    "lossdb": [("2011-06-30", 2266, 331, 8_997_569), ("2012-06-30", 2978, 364, 14_083_042)],
    "splice-1": [(32, 2882, 981, 250_802_770), (40, 3571, 962, 367_836_421)],
    "splice-2": [(32, 2795, 991, 270_391_262), (40, 3462, 943, 410_011_936)],
    "splice-5": [(32, 2795, 882, 403_085_598), (40, 3462, 821, 644_964_593)],
    "lossdevt": [("2019-12-31", 9430, 978, 470_495_748)],
}
KNOWN |= {f"splice-{scenario}-cases": KNOWN[f"splice-{scenario}"] for scenario in (1, 2, 5)}


@pytest.mark.parametrize("name", KNOWN)
def test_counts_and_paid_agree_with_the_source(public_data, name):
    book = jr.read(CONFIGS / f"{name}.toml")
    for date, *figures in KNOWN[name]:
        view = book.as_of(date)
        assert [len(view), view.is_open.sum(), round(view.paid_to_date)] == figures


def test_every_phoenix_claimant_is_read(public_data):
    book = jr.read(CONFIGS / "phoenix.toml")
    rows = pd.read_csv(public_data / "phoenix" / "claims.csv.gz")
    assert book.check()["reconciliation"]["rows"] == {"in_file": 12_608, "used": 12_608}
    assert book.paid_to_date == pytest.approx(rows[["pd_injury", "pd_property"]].sum().sum(), abs=0.005)


@pytest.mark.parametrize("scenario", [1, 2, 5])
def test_splice_case_reserves_are_those_of_the_source(public_data, scenario):
    view = jr.read(CONFIGS / f"splice-{scenario}-cases.toml").as_of(32)
    rows = pd.read_csv(public_data / "splice" / f"incurred_{scenario}.csv.gz")
    latest = rows[rows["txn_time"] <= 32].groupby("claim_no")["OCL"].last()
    assert view.case_reserve == pytest.approx(latest[view.tables.claims["claim_id"].astype(int)], abs=0.05)
